"""An SBML model as the lines of a `.rn` file."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from rn_ssm.errors import InputError, listing
from rn_ssm.formats.rn.inventory import LIMITS
from rn_ssm.formats.rn.lines import DefinitionLine, EventLine, Line, SettingLine, SpeciesLine
from rn_ssm.formats.sbml import reactions, units
from rn_ssm.formats.sbml.counts import Count
from rn_ssm.formats.sbml.document import open_document
from rn_ssm.formats.sbml.events import Effect, Event, count_effects, read_events
from rn_ssm.formats.sbml.symbols import Symbols
from rn_ssm.formats.sbml.terms import CLOCK, ZERO, Term, apply, names_of, substitute
from rn_ssm.formats.sbml.timed_events import Firing, timed_effects, timed_firings
from rn_ssm.formats.sbml.timetable import moving_firings, timetable_members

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
            units. With None, declared units are converted, and other amounts are counts.
    """
    document = open_document(text, source)
    return translated(Symbols(document.getModel(), source, molecules))


def translated(
    symbols: Symbols, events: Iterable[Event] = (), lines: Iterable[Line] = ()
) -> Translation:
    """The lines of a model, with any further events and lines that use its symbols."""
    try:
        return _Reader(symbols).translation(events, lines)
    except RecursionError:
        raise InputError(
            f"{symbols.source}: its formulas refer to each other in too long a chain."
        ) from None


class _Reader:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.reactions: list[reactions.OneWay] = []
        self.counts: list[Count] = []

    def translation(self, events: Iterable[Event], more: Iterable[Line]) -> Translation:
        symbols = self.symbols
        for key, setter in (symbols.rules | symbols.initial).items():
            is_variable = key in symbols.species or key in symbols.constants
            if not is_variable and symbols.model.getSpeciesReference(key) is None:
                raise InputError(f"{symbols.where(setter)}: setting {key!r} cannot be honoured.")
        # Definitions come last, since a parameter with no value is left out unless it is used.
        lines = [*self._species(), *self._reactions(), *self._events(events), *more]
        lines += self._definitions()
        if unit := units.time_unit(symbols.model):
            lines.append(SettingLine("time in", unit, symbols.where(symbols.model)))
        return Translation(lines, list(self._warnings()), self.counts)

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
                yield from reactions.local_definitions(self.symbols, reaction)
                directions = reactions.one_way_reactions(self.symbols, reaction)
            self.reactions += directions
            yield from (each.line() for each in directions)

    def _events(self, more: Iterable[Event]) -> Iterator[Line]:
        """What a trigger depends on decides the lines that its event becomes."""
        symbols = self.symbols
        self._check_limit("events", symbols.model.getNumEvents())
        events = [*more, *read_events(symbols)]
        set_by_events = {name for event in events for name in event.values}
        counted = _counted(symbols, events)
        self._check_limit("'when' events", len(counted))
        timed = [event for event in events if event not in counted]
        moving = [x for x in timed if not set_by_events.isdisjoint(names_of(x.trigger))]
        members, names = timetable_members(moving, timed)
        firings: list[Firing] = []
        for event in events:
            if event in counted and event.fires_at_start:
                firings.append(Firing(event, ZERO, test=event.trigger))
            elif event not in counted and event not in members:
                firings += timed_firings(event)
        firings += moving_firings(symbols, members, names) if members else []
        steps = [*(set(reaction.change()) for reaction in self.reactions), set_by_events]
        effects, keepers = count_effects(symbols, counted, steps)
        yield from map(self._event_line, timed_effects(symbols, firings, counted) + effects)
        yield from (DefinitionLine(name, "=", "0", effects[0].where) for name in keepers)

    def _check_limit(self, what: str, size: int) -> None:
        """The model would be refused in the end, but events are compared in pairs before that."""
        if size > LIMITS[what]:
            source = self.symbols.source
            raise InputError(f"{source}: has {size:,} {what}; the limit is {LIMITS[what]:,}.")

    def _event_line(self, effect: Effect) -> EventLine:
        changes = tuple((name, str(self._new_value(effect, name))) for name in effect.changes)
        trigger = effect.trigger if effect.is_timed else effect.as_written[effect.trigger]
        return EventLine(effect.is_timed, str(trigger), changes, effect.where)

    def _new_value(self, effect: Effect, name: str) -> Term:
        value = effect.changes[name]
        if not self.symbols.is_count(name):
            return value  # a parameter's new value cannot name a rule
        written = effect.as_written.get(value, value)
        if any(map(self.symbols.is_count, names_of(value))):
            return written  # it is rounded as the event fires
        return self._whole(name, value, written, effect.where, is_start=False)

    def _definitions(self) -> Iterator[Line]:
        symbols = self.symbols
        elements = symbols.species | symbols.constants
        lines = {key: self._definition(key, element) for key, element in elements.items()}
        for key, line in lines.items():
            if line.formula or key in symbols.used or key in symbols.species:
                yield line

    def _definition(self, key: str, element: Any) -> DefinitionLine:
        symbols = self.symbols
        name, where = symbols.name(key), symbols.where(symbols.rules.get(key, element))
        with symbols.inside(element, "definition of"):
            if key in symbols.rules:
                return DefinitionLine(name, ":=", str(symbols.rule(key)), where)
            start = symbols.start(key)
            if start and symbols.is_species(key):
                start = self._whole(name, start, start, where, is_start=True)
            elif start:
                counts = filter(symbols.is_count, names_of(start))
                start = substitute(start, {x: apply("initial", Term(x)) for x in counts})
            return DefinitionLine(name, "=", str(start or ""), where)

    def _whole(self, name: str, count: Term, written: Term, where: str, is_start: bool) -> Term:
        """A count as its line has it. It is noted, to be judged once the model is assembled."""
        is_scaled = self.symbols.molecules is not None
        self.counts.append(Count(name, count, where, is_start, is_scaled))
        return apply("round", written) if is_scaled and written != ZERO else written

    def _warnings(self) -> Iterator[str]:
        symbols = self.symbols
        seconds = units.seconds_in_time(symbols.model)
        if seconds and not units.time_unit(symbols.model):
            yield (
                f"{symbols.source}: its unit of time, {seconds:g} s, is none that 'time in' has. "
                "Give all times as plain numbers in that unit."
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
            for name in reactions.unmentioned_reactants(symbols, reaction)
        ]
        if held_back:
            pairs = (f"{reaction.name!r} by {name!r}" for reaction, name in held_back)
            yield (
                f"{held_back[0][0].where}: a reaction is held back by a reactant that its law does "
                f"not mention: {listing(pairs, _MOST_LISTED)}. It stops when that reactant runs "
                "out, where the file's equations would go on below 0. If the reactant is a supply "
                "that never runs out, make it a boundary species."
            )


def _counted(symbols: Symbols, events: list[Event]) -> list[Event]:
    """Those whose triggers use the counts, or parameters that events make depend on them."""
    random: set[str] = set()
    found = {symbols.name(key) for key in symbols.species if symbols.is_species(key)}
    while not found <= random:
        random |= found
        found = {
            name
            for event in events
            for name, value in event.values.items()
            if not random.isdisjoint(names_of(value, event.trigger))
        }
    scheduled = {CLOCK.head}.union(*(event.values for event in events)) - random
    counted = [event for event in events if not random.isdisjoint(names_of(event.trigger))]
    for event in counted:
        names = names_of(event.trigger)
        if moving := names & scheduled:
            clock = f"{min(moving)!r}, which changes at set times,"
            raise InputError(
                f"{event.where}: a trigger that uses both "
                f"{'the time' if CLOCK.head in moving else clock} and {min(names & random)!r}, "
                "which is or depends on a count, cannot be honoured."
            )
    return counted
