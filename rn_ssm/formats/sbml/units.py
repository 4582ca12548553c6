"""The file's units: the molecules in each species' unit of substance, and the unit of time."""

import math
from typing import Any

import libsbml

from rn_ssm.errors import InputError
from rn_ssm.formats.sbml.counts import ASK_FOR_MOLECULES
from rn_ssm.formats.sbml.mathml import SBML_AVOGADRO
from rn_ssm.model.dates import TIME_UNITS

AVOGADRO = 6.02214076e23
_MOLECULES_IN = {"mole": AVOGADRO, "avogadro": SBML_AVOGADRO, "item": 1.0}
# Some tools write an item as 1/6.022e23 of a mole, to as few as four digits.
_SAME_UNIT = 1e-3


def declared_unit(model: Any, species: Any) -> str | None:
    """The identifier of a species' unit of substance, if the file itself gives one."""
    if species.isSetSubstanceUnits() and species.getSubstanceUnits() != "substance":
        return str(species.getSubstanceUnits())
    if model.getLevel() == 2:
        return "substance" if model.getUnitDefinition("substance") else None
    return (
        species.getSubstanceUnits() or model.getSubstanceUnits() or model.getExtentUnits() or None
    )


def molecules_in(model: Any, unit: str) -> float | None:
    """The number of molecules in one of this unit, or None if it is no amount, as a gram is not."""
    molecules = _measure(model, unit, _MOLECULES_IN)
    return 1.0 if molecules and math.isclose(molecules, 1, rel_tol=_SAME_UNIT) else molecules


def seconds_in_time(model: Any) -> float | None:
    """The length of the unit of time, if the file itself gives one."""
    unit = model.getTimeUnits() if model.getLevel() > 2 else "time"
    return _measure(model, unit, {"second": 1.0})


def time_unit(model: Any) -> str | None:
    """That unit as `time in` names it, if it has a name."""
    seconds = seconds_in_time(model) or 0
    named = (x for x, y in TIME_UNITS.items() if math.isclose(y.total_seconds(), seconds))
    return next(named, None)


def _measure(model: Any, unit: str, bases: dict[str, float]) -> float | None:
    """A unit's size, by those of its base units, or None if it measures something else."""
    definition = model.getUnitDefinition(unit)
    if definition is None:
        return bases.get(unit)
    size = 1.0
    dimension = 0.0
    for factor in definition.getListOfUnits():
        kind = libsbml.UnitKind_toString(factor.getKind())
        exponent = factor.getExponentAsDouble() if factor.isSetExponent() else 1.0
        if kind in bases:
            dimension += exponent
        elif kind != "dimensionless":
            return None
        try:
            size *= math.pow(_size_of(factor) * bases.get(kind, 1.0), exponent)
        except (OverflowError, ValueError):
            return None
    return size if dimension == 1 and 0 < size < math.inf else None


def _size_of(factor: Any) -> float:
    multiplier = factor.getMultiplier() if factor.isSetMultiplier() else 1.0
    scale = factor.getScale() if factor.isSetScale() else 0
    return float(multiplier * math.pow(10, scale))


def conversion(model: Any, species: Any) -> float:
    """The molecules in one unit of a species, for `molecules="units"`."""
    unit = declared_unit(model, species)
    if unit is None and model.getLevel() == 2:
        unit = "mole"  # the level's default
    if unit is None:
        problem = "it has no unit of substance"
    elif not _has_its_compartments_units(model, species):
        problem = "its spatialSizeUnits are not those of its compartment"
    else:
        molecules = molecules_in(model, unit)
        if molecules is not None:
            return molecules
        problem = f"its unit {unit!r} is no number of moles or items"
    raise InputError(f"{problem}, so it cannot be converted to molecules. {ASK_FOR_MOLECULES}")


def _has_its_compartments_units(model: Any, species: Any) -> bool:
    compartment = model.getCompartment(species.getCompartment())
    if compartment is None or not species.isSetSpatialSizeUnits():
        return True
    default = {1: "length", 2: "area", 3: "volume"}.get(compartment.getSpatialDimensions())
    return bool(species.getSpatialSizeUnits() == (compartment.getUnits() or default))


def needs_conversion(model: Any, species: Any) -> bool:
    """Whether its declared unit is more than a molecule, for a user who gives no `molecules`."""
    unit = declared_unit(model, species)
    definition = model.getUnitDefinition(unit or "")
    is_plain = unit == "dimensionless" or (definition and definition.isVariantOfDimensionless())
    if unit and not is_plain:
        return molecules_in(model, unit) != 1
    is_assigned = model.getInitialAssignmentBySymbol(species.getId()) is not None
    is_concentration = species.isSetInitialConcentration() or (
        is_assigned and not (species.getHasOnlySubstanceUnits() or species.isSetInitialAmount())
    )
    if is_concentration and not (species.getBoundaryCondition() or species.getConstant()):
        raise InputError(
            f"it starts at a concentration, in no declared unit of substance. {ASK_FOR_MOLECULES}"
        )
    return False
