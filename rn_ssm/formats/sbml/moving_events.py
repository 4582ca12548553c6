"""Events whose times other events move, as in `time >= next: X = X + dose, next = next + 1`.

While no count has a say in it, their timetable can be worked out in advance, by running the events
on the parameters alone. That is done at the file's values, so others are refused.
"""

import itertools
import math
from collections.abc import Iterator

from rn_ssm.errors import InputError, listing
from rn_ssm.formats.rn.lines import located
from rn_ssm.formats.sbml.events import Event
from rn_ssm.formats.sbml.onsets import just_after, solved_for_time, thresholds_of
from rn_ssm.formats.sbml.symbols import Symbols
from rn_ssm.formats.sbml.terms import (
    CLOCK,
    ONE,
    Term,
    apply,
    choice,
    evaluate,
    names_of,
    number,
    product,
    substitute,
    undefined,
)
from rn_ssm.formats.sbml.timed_events import NEVER, REFUSED, Firing

# A timetable may have no end. A run that goes past this many of its times is stopped.
MAX_TIMES = 400
# Events that go on setting each other off at one instant.
_MAX_CASCADE = 100


def timetable_members(moving: list[Event], timed: list[Event]) -> tuple[list[Event], set[str]]:
    """The events among `timed` that decide when the `moving` ones fire, and the names involved."""
    names = set().union(*(names_of(event.trigger) for event in moving))
    while True:
        members = [x for x in timed if x in moving or not names.isdisjoint(x.values)]
        terms = [event.trigger for event in members]
        terms += [x.values[name] for x in members for name in names.intersection(x.values)]
        terms += [x.units[name] for x in members for name in names.intersection(x.values)]
        needed = names.union(*map(names_of, terms))
        if needed == names:
            return members, names - {CLOCK.head}
        names = needed


def moving_firings(symbols: Symbols, events: list[Event], names: set[str]) -> list[Firing]:
    """The timetable of events, from `timetable_members`, and the lines that guard its limits."""
    first = events[0]
    start = {name: symbols.value(Term(name)) for name in sorted(names)}
    for name, value in start.items():
        if not math.isfinite(value):
            raise InputError(f"{first.where}: its times depend on {name!r}, which has no value.")
    firings = list(itertools.islice(_Timetable(events, start).firings(), MAX_TIMES + 1))
    bystander = symbols.first_count()
    if bystander is None:
        return []  # the model has no reactions either, and is refused for that
    if len(firings) > MAX_TIMES:
        where = f"{first.where}, which is followed for only its first {MAX_TIMES} times"
        stop = _as_one(first, {bystander: undefined(bystander)})._replace(where=where)
        firings[-1] = firings[-1]._replace(event=stop)
    is_as_read = apply("and", *(apply("==", Term(x), number(value)) for x, value in start.items()))
    where = f"{first.where}, whose times hold only for the file's own {listing(start)}"
    moved = min(names.intersection(name for event in events for name in event.values))
    guard = _as_one(first, {moved: number(start[moved])})._replace(where=where)
    return [*firings, Firing(guard, choice(NEVER, is_as_read, REFUSED), ONE, float(NEVER.head))]


def _as_one(event: Event, changes: dict[str, Term]) -> Event:
    """An event that makes these changes, whatever else happens at its time."""
    return event._replace(
        values=changes,
        units=dict.fromkeys(changes, ONE),
        is_persistent=True,
        uses_trigger_values=True,
    )


class _Timetable:
    """SBML's rules for events, with numbers for `values` and formulas for everything else."""

    def __init__(self, events: list[Event], values: dict[str, float]) -> None:
        self.events = []
        for event in events:
            with located(event.where):
                self.events.append(event._replace(trigger=solved_for_time(event.trigger)))
        self.values = dict(values)
        self.held = [not event.fires_at_start for event in events]
        self.time = 0.0
        # The time that events see, which for `time > T` is T itself.
        self.threshold = 0.0

    def firings(self) -> Iterator[Firing]:
        while True:
            event = self._settle()
            if event is not None:
                yield Firing(event, number(self.time), ONE, self.time)
            later = [moment for moment in self._moments() if self.time < moment[0] < math.inf]
            if not later:
                return
            self.time, self.threshold = min(later)

    def _moments(self) -> Iterator[tuple[float, float]]:
        """The times at which a trigger can change, each with its threshold."""
        for event in self.events:
            for term in thresholds_of(event.trigger):
                threshold = evaluate(term, self.values)
                yield threshold, threshold
                yield evaluate(just_after(CLOCK), {CLOCK.head: threshold}), threshold

    def _settle(self) -> Event | None:
        """All that happens at this instant, as one event."""
        changes: dict[str, Term] = {}
        waiting = self._triggered(changes)
        if not waiting:
            return None
        first = self.events[waiting[0][0]]
        for _ in range(_MAX_CASCADE * len(self.events)):
            index, values = waiting.pop(0)
            with located(self.events[index].where):
                self._execute(self.events[index], values, changes)
                waiting += self._triggered(changes)
            waiting = [(i, x) for i, x in waiting if self.held[i] or self.events[i].is_persistent]
            if not waiting:
                return _as_one(first, changes)
        raise InputError(f"{first.where}: at time {self.time:g}, events never stop firing.")

    def _triggered(self, changes: dict[str, Term]) -> list[tuple[int, dict[str, Term]]]:
        """The index of each event whose trigger has just turned true, with its values now."""
        found = []
        for i, event in enumerate(self.events):
            holds = bool(evaluate(event.trigger, self.values | {CLOCK.head: self.time}))
            if holds and not self.held[i]:
                found.append((i, self._now(event.values, changes)))
            self.held[i] = holds
        return found

    def _execute(self, event: Event, values: dict[str, Term], changes: dict[str, Term]) -> None:
        if not event.uses_trigger_values:
            values = self._now(event.values, changes)
        units = self._now(event.units, changes)
        for name, value in values.items():
            changes[name] = product(value, units[name])
            if name in self.values:
                self.values[name] = evaluate(changes[name], {})
                changes[name] = number(self.values[name])

    def _now(self, terms: dict[str, Term], changes: dict[str, Term]) -> dict[str, Term]:
        known = self.values | {CLOCK.head: self.threshold}
        meanings = changes | {name: number(value) for name, value in known.items()}
        return {name: substitute(term, meanings) for name, term in terms.items()}
