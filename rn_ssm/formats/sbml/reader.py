"""An SBML model as the lines of a `.rn` file."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from rn_ssm.errors import InputError, listing
from rn_ssm.formats.rn.lines import DefinitionLine, EventLine, Line, SpeciesLine
from rn_ssm.formats.sbml.counts import ADVICE, Count
from rn_ssm.formats.sbml.document import open_document
from rn_ssm.formats.sbml.events import Effect
from rn_ssm.formats.sbml.reactions import (
    OneWay,
    local_definitions,
    one_way_reactions,
    unmentioned_reactants,
)
from rn_ssm.formats.sbml.symbols import Symbols
from rn_ssm.formats.sbml.terms import ZERO, Term, apply, names_of
from rn_ssm.formats.sbml.triggers import event_effects
from rn_ssm.formats.sbml.units import unconverted_unit

_MOST_LISTED = 5


class Translation(NamedTuple):
    """The lines, what to warn of if they make a model, and the counts that were asked for."""

    lines: list[Line]
    warnings: list[str]
    counts: list[Count]


def read_sbml(text: str, source: str, molecules: float | str | None) -> Translation:
    """Translate an SBML document.

    Args:
        text: The XML.
        source: The file's name, for messages.
        molecules: How many there are in a unit of substance, or "units" to convert by the declared
            units. With None, amounts are counts as they stand.
    """
    document = open_document(text, source)
    try:
        return _Reader(Symbols(document.getModel(), source, molecules)).translation()
    except RecursionError:
        raise InputError(
            f"{source}: its formulas refer to each other in too long a chain."
        ) from None


class _Reader:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.is_scaled = symbols.molecules is not None
        self.reactions: list[OneWay] = []
        self.counts: list[Count] = []

    def translation(self) -> Translation:
        self._check_targets()
        # Definitions come last, since a parameter with no value is left out unless it is used.
        lines = [*self._species(), *self._reactions(), *self._events(), *self._definitions()]
        return Translation(lines, list(self._warnings()), self.counts)

    def _check_targets(self) -> None:
        symbols = self.symbols
        for key, setter in (symbols.rules | symbols.initial).items():
            if key in symbols.species or key in symbols.constants:
                continue
            if symbols.model.getSpeciesReference(key) is None:
                raise InputError(f"{symbols.where(setter)}: setting {key!r} cannot be honoured.")

    def _species(self) -> Iterator[Line]:
        symbols = self.symbols
        for key, species in symbols.species.items():
            with symbols.inside(species, "species"):
                symbols.unit(key)  # so that a fault in it is blamed on the species
                if symbols.is_species(key):
                    yield SpeciesLine((symbols.name(key),), symbols.where(species))

    def _reactions(self) -> Iterator[Line]:
        for reaction in self.symbols.reactions.values():
            with self.symbols.inside(reaction, "reaction"):
                yield from local_definitions(self.symbols, reaction)
                directions = one_way_reactions(self.symbols, reaction)
            self.reactions += directions
            yield from (each.line() for each in directions)

    def _events(self) -> Iterator[Line]:
        for effect in event_effects(self.symbols, self.reactions):
            yield self._event_line(effect)

    def _event_line(self, effect: Effect) -> EventLine:
        changes = tuple((name, str(self._new_value(effect, name))) for name in effect.changes)
        trigger = effect.trigger if effect.is_timed else effect.as_written[effect.trigger]
        return EventLine(effect.is_timed, str(trigger), changes, effect.where)

    def _new_value(self, effect: Effect, name: str) -> Term:
        symbols = self.symbols
        value = effect.changes[name]
        if not symbols.is_species(symbols.key(name)):
            return value  # a parameter's new value cannot name a rule
        written = effect.as_written.get(value, value)
        if any(symbols.is_species(symbols.key(used)) for used in names_of(value)):
            return written  # it is rounded as the event fires
        self.counts.append(
            Count(name, value, effect.where, is_start=False, is_rounded=self.is_scaled)
        )
        return self._rounded(written)

    def _definitions(self) -> Iterator[Line]:
        symbols = self.symbols
        elements = symbols.species | symbols.constants
        lines = {key: self._definition(key, element) for key, element in elements.items()}
        for key, line in lines.items():
            if line.formula or key in symbols.used or key in symbols.species:
                yield line

    def _definition(self, key: str, element: Any) -> DefinitionLine:
        symbols = self.symbols
        name = symbols.name(key)
        where = symbols.where(element)
        with symbols.inside(element, "definition of"):
            if key in symbols.rules:
                where = symbols.where(symbols.rules[key])
                return DefinitionLine(name, ":=", str(symbols.rule(key)), where)
            start = symbols.start(key)
            if start is None:
                return DefinitionLine(name, "=", "", where)
            if symbols.is_species(key):
                self.counts.append(
                    Count(name, start, where, is_start=True, is_rounded=self.is_scaled)
                )
                start = self._rounded(start)
            return DefinitionLine(name, "=", str(start), where)

    def _rounded(self, count: Term) -> Term:
        if self.is_scaled and count != ZERO:
            return apply("round", count)
        return count

    def _warnings(self) -> Iterator[str]:
        symbols = self.symbols
        unit = unconverted_unit(symbols.model)
        if unit is not None and not self.is_scaled:
            yield (
                f"{symbols.source}: its amounts are declared in {unit}, but were read as numbers "
                f"of molecules. {ADVICE}"
            )
        two_way = [x for x in self.reactions if x.is_unannounced_reverse]
        if two_way:
            names = listing((repr(reaction.name) for reaction in two_way), _MOST_LISTED)
            yield (
                f"{two_way[0].where}: a reaction is marked as irreversible, but its law is a "
                f"forward rate minus a backward rate. The law was followed, which adds {names}."
            )
        held_back = [
            (reaction, name)
            for reaction in self.reactions
            for name in unmentioned_reactants(symbols, reaction)
        ]
        if held_back:
            pairs = (f"{reaction.name!r} by {name!r}" for reaction, name in held_back)
            yield (
                f"{held_back[0][0].where}: a reaction is held back by a reactant that its law does "
                f"not mention: {listing(pairs, _MOST_LISTED)}. It stops when that reactant runs "
                "out, where the file's equations would go on below 0. If the reactant is a supply "
                "that never runs out, make it a boundary species."
            )
