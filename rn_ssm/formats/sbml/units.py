"""How many molecules there are in each species' unit of substance."""

import math
from typing import Any

import libsbml

from rn_ssm.errors import InputError
from rn_ssm.formats.sbml.mathml import SBML_AVOGADRO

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
    definition = model.getUnitDefinition(unit)
    if definition is None:
        return _MOLECULES_IN.get(unit)
    molecules = 1.0
    dimension = 0.0
    for factor in definition.getListOfUnits():
        kind = libsbml.UnitKind_toString(factor.getKind())
        exponent = factor.getExponentAsDouble() if factor.isSetExponent() else 1.0
        if kind in _MOLECULES_IN:
            dimension += exponent
        elif kind != "dimensionless":
            return None
        try:
            molecules *= math.pow(_size_of(factor) * _MOLECULES_IN.get(kind, 1.0), exponent)
        except (OverflowError, ValueError):
            return None
    if dimension != 1 or not 0 < molecules < math.inf:
        return None
    return 1.0 if math.isclose(molecules, 1, rel_tol=_SAME_UNIT) else molecules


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
    raise InputError(
        f"{problem}, so molecules='units' cannot convert it. Give a number, as in molecules=600."
    )


def _has_its_compartments_units(model: Any, species: Any) -> bool:
    compartment = model.getCompartment(species.getCompartment())
    if compartment is None or not species.isSetSpatialSizeUnits():
        return True
    default = {1: "length", 2: "area", 3: "volume"}.get(compartment.getSpatialDimensions())
    return bool(species.getSpatialSizeUnits() == (compartment.getUnits() or default))


def unconverted_unit(model: Any) -> str | None:
    """Words for a declared unit of substance that is not one molecule, if there is any."""
    for unit in dict.fromkeys(declared_unit(model, each) for each in model.getListOfSpecies()):
        if unit is None:
            continue
        molecules = molecules_in(model, unit)
        if molecules == AVOGADRO:
            return "moles"
        if molecules is not None and molecules != 1:
            return f"units of {molecules / AVOGADRO:.3g} moles"
    return None
