"""SBML events: what each one tests and sets, and what several do when they fire together.

SBML executes simultaneous events one at a time, in any order. Between two of them, an event that is
not persistent is cancelled if its trigger has turned false, and one that does not use the values
from its trigger's time works them out anew. A line of a `.rn` file sets all its values at once, so
events that affect each other are composed into one line.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from rn_ssm.errors import InputError
from rn_ssm.formats.sbml.onsets import as_test
from rn_ssm.formats.sbml.symbols import Symbols
from rn_ssm.formats.sbml.terms import ONE, Term, apply, choice, names_of, product, substitute


class Event(NamedTuple):
    """An SBML event, with all rules written out.

    The new value of a name is `values[name] * units[name]`. The unit of a concentration holds its
    compartment's size, which is taken when the event is executed. `as_written` gives the trigger
    and each new value back with the names of its rules, which an importing file may replace.
    """

    label: str
    where: str
    trigger: Term
    values: dict[str, Term]
    units: dict[str, Term]
    as_written: dict[Term, Term]
    fires_at_start: bool
    is_persistent: bool
    uses_trigger_values: bool

    def reads_at_execution(self) -> set[str]:
        """The names by which an event that is executed just before can affect this one."""
        terms = list(self.units.values())
        if not self.uses_trigger_values:
            terms += self.values.values()
        if not self.is_persistent:
            terms.append(self.trigger)
        return set().union(*map(names_of, terms))

    def is_affected_by(self, other: "Event") -> bool:
        return not self.reads_at_execution().isdisjoint(other.values)


class Effect(NamedTuple):
    """What one line does: at `trigger`, which is a time or a test, it sets `changes` at once."""

    is_timed: bool
    trigger: Term
    changes: dict[str, Term]
    where: str
    as_written: dict[Term, Term]


def read_event(symbols: Symbols, element: Any) -> Event | None:
    """The event, or None if it can do nothing."""
    trigger = element.getTrigger()
    assignments = [each for each in element.getListOfEventAssignments() if each.isSetMath()]
    if trigger is None or not trigger.isSetMath() or not assignments:
        return None
    written = symbols.formula(trigger.getMath())
    test = as_test(symbols.expand(written))
    as_written = {test: as_test(written)}
    values = {}
    units = {}
    for assignment in assignments:
        key = assignment.getVariable()
        name = symbols.name(key)
        is_variable = key in symbols.species or key in symbols.constants
        if not is_variable or key in symbols.rules:
            raise InputError(f"setting {key!r} cannot be honoured.")
        symbols.used.add(key)
        written = symbols.formula(assignment.getMath())
        values[name] = symbols.expand(written)
        units[name] = symbols.expand(symbols.unit(key))
        as_written[product(values[name], units[name])] = product(written, symbols.unit(key))
    if element.getLevel() > 2 and not trigger.isSetInitialValue():
        at_start = symbols.value(test)
        if at_start or math.isnan(at_start):
            raise InputError(
                "its trigger lacks initialValue, which decides whether it fires at the start."
            )
    label = f"the event {element.getId()!r}"
    return Event(
        label=label,
        where=f"{symbols.where(element)}: in {label}",
        trigger=test,
        values=values,
        units=units,
        as_written=as_written,
        # Level 2 lacks these three attributes, and behaves as if they were true.
        fires_at_start=trigger.isSetInitialValue() and not trigger.getInitialValue(),
        is_persistent=trigger.getPersistent() or not trigger.isSetPersistent(),
        uses_trigger_values=element.getUseValuesFromTriggerTime(),
    )


def executed_in_turn(firings: Iterable[tuple[Event, Term]]) -> dict[str, Term]:
    """The new values after simultaneous events, in terms of the old ones.

    Args:
        firings: Each event, in order of execution, with the test of whether it was triggered.
    """
    changes: dict[str, Term] = {}
    for event, fires in firings:
        still_holds = substitute(event.trigger, changes)
        if not event.is_persistent and still_holds != event.trigger:
            fires = still_holds if fires == ONE else apply("and", fires, still_holds)
        values = event.values
        if not event.uses_trigger_values:
            values = {name: substitute(value, changes) for name, value in values.items()}
        new = {}
        for name, value in values.items():
            count = product(value, substitute(event.units[name], changes))
            new[name] = choice(count, fires, changes.get(name, Term(name)))
        changes |= new
    return changes
