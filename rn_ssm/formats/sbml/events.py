"""SBML events: what each one tests and sets, and those that the counts trigger as `when` lines.

SBML executes simultaneous events one at a time, in any order, and tests all triggers after each.
So do the lines of a `.rn` file, which are persistent, and work out their values as they execute.
An event that is not persistent tests its trigger again, and one that uses the values from its
trigger's time must keep them from the events that go before it.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from rn_ssm.errors import InputError
from rn_ssm.formats.sbml.onsets import as_test
from rn_ssm.formats.sbml.symbols import Symbols
from rn_ssm.formats.sbml.terms import Term, choice, names_of, product

_DIRECTIONS = {"<": -1, "<=": -1, ">": 1, ">=": 1}


class Event(NamedTuple):
    """An SBML event, with all rules written out.

    The new value of a name is `values[name] * units[name]`. The unit of a concentration holds its
    compartment's size, which is taken when the event is executed. `as_written` gives the trigger
    and each new value back with the names of its rules, which an importing file may replace.
    """

    name: str
    where: str
    trigger: Term
    values: dict[str, Term]
    units: dict[str, Term]
    as_written: dict[Term, Term]
    fires_at_start: bool = True
    is_persistent: bool = True
    uses_trigger_values: bool = True

    @property
    def reads_at_trigger(self) -> set[str]:
        return names_of(*self.values.values()) if self.uses_trigger_values else set()

    @property
    def reads_at_execution(self) -> set[str]:
        values = () if self.uses_trigger_values else self.values.values()
        return names_of(*self.units.values(), *values, *[self.trigger] * (not self.is_persistent))

    def sets_any(self, names: set[str]) -> bool:
        return not names.isdisjoint(self.values)


class Effect(NamedTuple):
    """What one line does: at `trigger`, which is a time or a test, it sets `changes` at once."""

    is_timed: bool
    trigger: Term
    changes: dict[str, Term]
    where: str
    as_written: dict[Term, Term]


def read_events(symbols: Symbols) -> Iterator[Event]:
    """The model's events, but for those that can do nothing."""
    for element in symbols.model.getListOfEvents():
        trigger, assignments = element.getTrigger(), element.getListOfEventAssignments()
        changes = {each.getVariable(): each.getMath() for each in assignments if each.isSetMath()}
        if trigger is None or not trigger.isSetMath() or not changes:
            continue
        where = f"{symbols.where(element)}: in the event {element.getId()!r}"
        with symbols.inside(element, "event"):
            test = symbols.formula(trigger.getMath())
            event = event_of(symbols, test, changes, element.getId(), where)
            if element.getLevel() > 2 and not trigger.isSetInitialValue():
                at_start = symbols.value(event.trigger)
                if at_start or math.isnan(at_start):
                    raise InputError(
                        "its trigger lacks initialValue, which decides whether it fires at the "
                        "start."
                    )
        # Level 2 lacks these three attributes, and behaves as if they were true.
        yield event._replace(
            fires_at_start=trigger.isSetInitialValue() and not trigger.getInitialValue(),
            is_persistent=trigger.getPersistent() or not trigger.isSetPersistent(),
            uses_trigger_values=element.getUseValuesFromTriggerTime(),
        )


def event_of(
    symbols: Symbols, trigger: Term, changes: Mapping[str, Any], name: str, where: str
) -> Event:
    """The event that gives these identifiers the values of their MathML."""
    test = as_test(symbols.expand(trigger))
    event = Event(name, where, test, {}, {}, {test: as_test(trigger)})
    for key, node in changes.items():
        if key in symbols.rules or not (key in symbols.species or key in symbols.constants):
            raise InputError(f"setting {key!r} cannot be honoured.")
        symbols.used.add(key)
        written = symbols.formula(node), symbols.unit(key)
        value, unit = map(symbols.expand, written)
        event.values[symbols.name(key)], event.units[symbols.name(key)] = value, unit
        event.as_written[product(value, unit)] = product(*written)
    return event


def count_effects(
    symbols: Symbols, events: list[Event], steps: Sequence[Collection[str]]
) -> tuple[list[Effect], list[str]]:
    """The `when` lines, and the new parameters in which they keep values from a trigger's time.

    Args:
        symbols: Those of the model.
        events: In the order of the file. One goes ahead of those that could change what it does.
        steps: For each reaction, the names that it changes, and then all those that events set.
    """

    def affects(first: Event, second: Event, names: set[str]) -> bool:
        return first.sets_any(names) and _can_coincide(first.trigger, second.trigger, steps)

    def can_go(event: Event) -> bool:
        others = (other for other in waiting if other.trigger != event.trigger)
        return not any(affects(event, other, other.reads_at_execution) for other in others)

    waiting = list(events)
    done: list[Event] = []
    keepers, effects = [], []
    while waiting:
        event = next(filter(can_go, waiting), waiting[0])
        waiting.remove(event)
        line = Effect(False, event.trigger, {}, event.where, event.as_written)
        values = event.values
        if any(affects(other, event, event.reads_at_trigger) for other in done):
            kept = {name: symbols.fresh_name(f"{event.name or 'event'}_{name}") for name in values}
            keepers.append(line._replace(changes={kept[x]: values[x] for x in values}))
            values = {name: Term(kept[name]) for name in values}
        is_sure = event.is_persistent or not any(
            affects(other, event, names_of(event.trigger)) for other in done
        )
        for name, value in values.items():
            new = product(value, event.units[name])
            line.changes[name] = new if is_sure else choice(new, event.trigger, Term(name))
        effects.append(line)
        done.append(event)
    return keepers + effects, [name for each in keepers for name in each.changes]


def _can_coincide(a: Term, b: Term, steps: Sequence[Collection[str]]) -> bool:
    """Whether one step could turn both triggers true. In doubt, it could."""
    if a.operator in _DIRECTIONS and b.operator in _DIRECTIONS and a.parts[0] == b.parts[0]:
        # One quantity cannot rise past a constant as it falls past another.
        limits = names_of(a.parts[1], b.parts[1])
        if _DIRECTIONS[a.head] != _DIRECTIONS[b.head] and all(map(limits.isdisjoint, steps)):
            return False
    in_a, in_b = names_of(a), names_of(b)
    return any(not in_a.isdisjoint(step) and not in_b.isdisjoint(step) for step in steps)
