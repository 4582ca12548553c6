"""What each identifier of an SBML model stands for, in molecules and in the names of a `.rn` file.

With Ω molecules in a unit of substance, a species whose count is X has the amount X / Ω, and in a
compartment of size V the concentration X / (Ω V). Parameters keep the file's own units.
"""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.lines import located
from rn_ssm.formats.sbml.mathml import Meanings, translate
from rn_ssm.formats.sbml.terms import (
    CLOCK,
    ONE,
    Term,
    apply,
    evaluate,
    names_of,
    number,
    product,
    substitute,
)
from rn_ssm.formats.sbml.units import conversion, needs_conversion
from rn_ssm.formats.sbml.whole_values import snap_to_whole, with_whole_values
from rn_ssm.model.domains import COUNT

Result = TypeVar("Result")


class Symbols:
    """The identifiers of one model. A `key` is an identifier, and a `name` is what we call it.

    The two differ only for `time`, and for the local parameters of kinetic laws.

    Args:
        model: A libsbml model.
        source: The file's name, for messages.
        molecules: Ω, or "units", or None to convert only if the file declares other units than
            molecules. Otherwise amounts are counts, and nothing is rounded.
        start_time: When initial assignments are worked out.
    """

    def __init__(
        self, model: Any, source: str, molecules: float | str | None, start_time: float = 0
    ) -> None:
        self.model = model
        self.source = source
        self.start_time = start_time
        self.species = self._index(model.getListOfSpecies())
        self.molecules = molecules or self._default_molecules()
        self.constants = self._index([*model.getListOfCompartments(), *model.getListOfParameters()])
        self.reactions = self._index(model.getListOfReactions())
        self.rules = self._index(model.getListOfRules(), "getVariable")
        self.initial = self._index(model.getListOfInitialAssignments(), "getSymbol")
        self._index([*self.species.values(), *self.constants.values(), *self.reactions.values()])
        self.set_by_events = {
            change.getVariable()
            for event in model.getListOfEvents()
            for change in event.getListOfEventAssignments()
        }
        # The keys that some formula has used so far.
        self.used: set[str] = set()

        self._functions = self._index(model.getListOfFunctionDefinitions())
        self._taken = {CLOCK.head, *self.species, *self.constants, *self.reactions}
        self._time_alias = self.fresh_name(CLOCK.head)
        self.local_names = {
            (key, parameter.getId()): self.fresh_name(f"{key}_{parameter.getId()}")
            for key, reaction in self.reactions.items()
            for parameter in local_parameters(reaction)
        }
        # Each is asked for again by every formula that depends on it.
        self.rule = _once_each(self._rule)
        self.law = _once_each(self._law)
        self.start = _once_each(self._start)
        self.is_species = functools.cache(self._is_species)
        self._expanded = _once_each(self._expand_name)
        self._value_of = _once_each(self._value_of_name)

    def _default_molecules(self) -> str | None:
        for species in self.species.values():
            with self.inside(species, "species"):
                if needs_conversion(self.model, species):
                    return "units"
        return None

    def _index(self, elements: Any, getter: str = "getId") -> dict[str, Any]:
        found: dict[str, Any] = {}
        for element in elements:
            key = getattr(element, getter)()
            if key in found:
                raise InputError(f"{self.where(element)}: {key!r} is defined twice.")
            found[key] = element
        return found

    def where(self, element: Any) -> str:
        """An element that was added to the file's own has no line."""
        return f"{self.source}, line {element.getLine()}" if element.getLine() else self.source

    def inside(self, element: Any, kind: str) -> AbstractContextManager[None]:
        """Names the element in the message of any InputError."""
        return located(f"{self.where(element)}: in the {kind} {element.getId()!r}")

    def fresh_name(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def name(self, key: str) -> str:
        return self._time_alias if key == CLOCK.head else key

    def key(self, name: str) -> str | None:
        """The identifier behind a name, or None for the clock."""
        if name == CLOCK.head:
            return None
        return CLOCK.head if name == self._time_alias else name

    def is_fixed(self, key: str) -> bool:
        """Whether reactions leave this species as it is."""
        species = self.species[key]
        return species.getBoundaryCondition() or species.getConstant() or key in self.rules

    def _is_species(self, key: str | None) -> bool:
        """A fixed species that nothing sets, and that is not whole, becomes a parameter."""
        if key is None or key not in self.species:
            return False
        if key in self.rules or key in self.set_by_events or not self.is_fixed(key):
            return True
        if key in self.initial:
            return False
        species = self.species[key]
        amount = species.getInitialAmount() if species.isSetInitialAmount() else math.nan
        if species.isSetInitialConcentration():
            if self.molecules is not None and self._has_computed_size(species):
                return False
            amount = species.getInitialConcentration() * self._stated_size(species)
        count = amount * self.molecules_per_unit(key)
        return bool(COUNT.holds(count)) and not 0 < count < 0.5

    def is_count(self, name: str) -> bool:
        return self.is_species(self.key(name))

    def first_count(self) -> str | None:
        """The name of some species that the state holds."""
        keys = (key for key in self.species if self.is_species(key) and key not in self.rules)
        return next(map(self.name, keys), None)

    def _stated_size(self, species: Any) -> float:
        compartment = self.constants.get(species.getCompartment())
        if compartment is None or not compartment.isSetSize():
            return 1.0
        return float(compartment.getSize())

    def molecules_per_unit(self, key: str) -> float:
        """Ω for this species."""
        if isinstance(self.molecules, str):
            return conversion(self.model, self.species[key])
        return self.molecules or 1.0

    def unit(self, key: str) -> Term:
        """The count at which the identifier has the value 1: Ω V, or Ω, or 1 if no species."""
        species = self.species.get(key)
        if species is None:
            return ONE
        molecules = number(self.molecules_per_unit(key))
        compartment = self.model.getCompartment(species.getCompartment())
        is_point = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        if species.getHasOnlySubstanceUnits() or is_point:
            return molecules
        is_unsaid = self.model.getLevel() > 2 and not species.isSetHasOnlySubstanceUnits()
        if is_unsaid and (self._has_computed_size(species) or self._stated_size(species) != 1):
            raise InputError(
                f"{key!r} lacks hasOnlySubstanceUnits, which decides whether it stands for an "
                "amount or a concentration, since its compartment's size is not 1."
            )
        return product(molecules, self.running(species.getCompartment()))

    def _has_computed_size(self, species: Any) -> bool:
        setters = (self.rules, self.initial, self.set_by_events)
        return any(species.getCompartment() in each for each in setters)

    def formula(self, node: Any, meaning: Meanings | None = None) -> Term:
        """A piece of MathML as it holds during a run."""
        term = translate(node, meaning or self.running, self._functions)
        return with_whole_values(term, self.expand)

    def running(self, key: str) -> Term:
        """What an identifier stands for during a run."""
        if key in self.reactions:
            return self.law(key)
        if key not in self.species and key not in self.constants:
            raise InputError(f"{key!r} is not a species, a compartment or a parameter.")
        self.used.add(key)
        count, unit = Term(self.name(key)), self.unit(key)
        return count if unit == ONE else apply("/", count, unit)

    def _law(self, key: str) -> Term:
        """A reaction's kinetic law, in the file's units."""

        def meaning(word: str) -> Term:
            if (key, word) in self.local_names:
                return Term(self.local_names[key, word])
            return self.running(word)

        return self.formula(self.reactions[key].getKineticLaw().getMath(), meaning)

    def _rule(self, key: str) -> Term:
        """The formula of our name for the variable of an assignment rule."""
        return product(self.formula(self.rules[key].getMath()), self.unit(key))

    def expand(self, term: Term) -> Term:
        """The term with every rule written out."""
        return substitute(term, {name: self._expanded(name) for name in names_of(term)})

    def _expand_name(self, name: str) -> Term:
        key = self.key(name)
        return self.expand(self.rule(key)) if key in self.rules else Term(name)

    def _start(self, key: str) -> Term | None:
        """Our name's value at the start, in terms of parameters and starts, before any rounding."""
        if key in self.initial:
            value = snap_to_whole(self.formula(self.initial[key].getMath()))
            return self._at_start(product(value, self.unit(key)))
        if key in self.constants:
            return _stated_value(self.constants[key])
        species = self.species[key]
        molecules = number(self.molecules_per_unit(key))
        if species.isSetInitialConcentration():
            volume = self._at_start(self.running(species.getCompartment()))
            return product(number(species.getInitialConcentration()), molecules, volume)
        if species.isSetInitialAmount():
            return product(number(species.getInitialAmount()), molecules)
        return None

    def _at_start(self, term: Term) -> Term:
        return substitute(self.expand(term), {CLOCK.head: number(self.start_time)})

    def value(self, term: Term) -> float:
        """The term at the start, with the file's own values. It is NaN if one is missing."""
        values = {name: self._value_of(name) for name in names_of(term)}
        return math.nan if any(map(math.isnan, values.values())) else evaluate(term, values)

    def _value_of_name(self, name: str) -> float:
        key = self.key(name)
        if key is None:
            return self.start_time
        if key in self.rules:
            return self.value(self.rule(key))
        if key in self.species or key in self.constants:
            start = self.start(key)
            return math.nan if start is None else self.value(start)
        reaction, word = next(pair for pair, local in self.local_names.items() if local == name)
        return float(self.reactions[reaction].getKineticLaw().getParameter(word).getValue())


def _once_each(work_out: Callable[[str], Result]) -> Callable[[str], Result]:
    """Remembers results, and refuses a name whose result needs itself."""
    under_way: set[str] = set()

    @functools.cache
    def remembered(name: str) -> Result:
        if name in under_way:
            raise InputError(f"{name!r} depends on itself.")
        under_way.add(name)
        return work_out(name)

    return remembered


def local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [law.getParameter(i) for i in range(law.getNumParameters())]


def _stated_value(element: Any) -> Term | None:
    if element.getElementName() == "compartment":
        return number(element.getSize()) if element.isSetSize() else ONE
    return number(element.getValue()) if element.isSetValue() else None
