"""Events whose times other events move, as in `time >= next: X = X + dose, next = next + 1`.

While no count has a say in it, their timetable can be worked out in advance, by running the events
on the parameters alone. That is done at the file's values, so others are refused.
"""

import itertools
import math
from collections.abc import Iterator

from rn_ssm.errors import InputError, listing
from rn_ssm.formats.rn.lines import located
from rn_ssm.formats.sbml import terms
from rn_ssm.formats.sbml.events import Event
from rn_ssm.formats.sbml.onsets import just_after, solved_for_time, thresholds_of
from rn_ssm.formats.sbml.symbols import Symbols
from rn_ssm.formats.sbml.terms import CLOCK, ONE, Term, apply, evaluate, names_of, number
from rn_ssm.formats.sbml.timed_events import NEVER, REFUSED, Firing

# A timetable may have no end. A run that goes past this many of its times is stopped.
MAX_TIMES = 400
# Events that go on setting each other off at one instant.
_MAX_CASCADE = 100


def timetable_members(moving: list[Event], timed: list[Event]) -> tuple[list[Event], set[str]]:
    """The events among `timed` that decide when the `moving` ones fire, and the names involved."""
    names = names_of(*(event.trigger for event in moving))
    while True:
        members = [event for event in timed if event in moving or event.sets_any(names)]
        needed = names | names_of(*(event.trigger for event in members))
        for event, name in itertools.product(members, names):
            needed |= names_of(event.values.get(name, ONE), event.units.get(name, ONE))
        if needed == names:
            return members, names - {CLOCK.head}
        names = needed


def moving_firings(symbols: Symbols, events: list[Event], names: set[str]) -> list[Firing]:
    """The timetable of events, from `timetable_members`, and the firings that guard its limits."""
    first = events[0]
    start = {name: symbols.value(Term(name)) for name in sorted(names)}
    for name, value in start.items():
        if not math.isfinite(value):
            raise InputError(f"{first.where}: its times depend on {name!r}, which has no value.")
    instants = list(itertools.islice(_Timetable(events, start).instants(), MAX_TIMES + 1))

    def guard(time: Term, name: str, value: Term, cause: str) -> Firing:
        event = Event(first.name, f"{first.where}, {cause}", ONE, {name: value}, {name: ONE}, {})
        return Firing(event, time)

    # A model with no count has no reactions either, and is refused for that.
    if len(instants) > MAX_TIMES and (count := symbols.first_count()):
        cause = f"which is followed for only its first {MAX_TIMES} times"
        instants[-1] = [guard(instants[-1][0].time, count, terms.undefined(count), cause)]
    is_as_read = apply("and", *(apply("==", Term(x), number(value)) for x, value in start.items()))
    moved = min(names.intersection(name for event in events for name in event.values))
    cause = f"whose times hold only for the file's own {listing(start)}"
    last = guard(terms.choice(NEVER, is_as_read, REFUSED), moved, number(start[moved]), cause)
    return [*itertools.chain(*instants), last]


class _Timetable:
    """SBML's rules for events, run on the numbers of `values`."""

    def __init__(self, events: list[Event], values: dict[str, float]) -> None:
        self.events = []
        for event in events:
            with located(event.where):
                self.events.append(event._replace(trigger=solved_for_time(event.trigger)))
        self.values = dict(values)
        self.held = [not event.fires_at_start for event in events]

    def instants(self) -> Iterator[list[Firing]]:
        """The firings of each time that has any."""
        moment: tuple[float, float] | None = 0.0, 0.0
        while moment:
            if firings := self._settle(*moment):
                yield firings
            moment = min((x for x in self._moments() if moment[0] < x[0] < math.inf), default=None)

    def _moments(self) -> Iterator[tuple[float, float]]:
        """The times at which a trigger can change, each with the time that events then see."""
        for event in self.events:
            for term in thresholds_of(event.trigger):
                threshold = evaluate(term, self.values)
                yield threshold, threshold
                yield evaluate(just_after(CLOCK), {CLOCK.head: threshold}), threshold

    def _settle(self, time: float, seen_time: float) -> list[Firing]:
        firings: list[Firing] = []
        # Each triggered event's index, with the values and the number of firings at its trigger.
        waiting: list[tuple[int, dict[str, float], int]] = []
        for _ in range(_MAX_CASCADE * len(self.events)):
            now = self.values | {CLOCK.head: seen_time}
            for i, event in enumerate(self.events):
                holds = bool(evaluate(event.trigger, self.values | {CLOCK.head: time}))
                waiting += [(i, now, len(firings))] if holds and not self.held[i] else []
                self.held[i] = holds
            waiting = [x for x in waiting if self.held[x[0]] or self.events[x[0]].is_persistent]
            if not waiting:
                return firings
            i, then, since = waiting.pop(0)
            event = self.events[i]
            with located(event.where):
                event = self._executed(event, then if event.uses_trigger_values else now, now)
            firings.append(Firing(event, number(time), lag=len(firings) - since if since else None))
        raise InputError(f"{firings[0].event.where}: at time {time:g}, events never stop firing.")

    def _executed(self, event: Event, seen: dict[str, float], now: dict[str, float]) -> Event:
        """Set the timetable's values, and return the event with numbers in their place."""
        values, units = _with_numbers(event.values, seen), _with_numbers(event.units, now)
        for name in values.keys() & self.values.keys():
            self.values[name] = evaluate(terms.product(values[name], units[name]), {})
            values[name], units[name] = number(self.values[name]), ONE
        return event._replace(values=values, units=units, is_persistent=True)


def _with_numbers(formulas: dict[str, Term], values: dict[str, float]) -> dict[str, Term]:
    numbers = {name: number(value) for name, value in values.items()}
    return {name: terms.substitute(term, numbers) for name, term in formulas.items()}
