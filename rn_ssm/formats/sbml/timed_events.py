"""Events that no count triggers, as `at` lines."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.lines import located
from rn_ssm.formats.sbml.events import Effect, Event
from rn_ssm.formats.sbml.onsets import fold, onsets
from rn_ssm.formats.sbml.symbols import Symbols
from rn_ssm.formats.sbml.terms import (
    CLOCK,
    ONE,
    Term,
    apply,
    choice,
    names_of,
    number,
    product,
    substitute,
)
from rn_ssm.model import instants

NEVER = number(instants.NEVER)
# A time before the start, so that a model whose line has it is refused when it is run.
REFUSED = number(-1)


class Firing(NamedTuple):
    """An event is triggered at `time`, if the counts then pass `test`.

    One that another sets off has a `lag`: how many firings came between its trigger and itself.
    """

    event: Event
    time: Term
    test: Term = ONE
    lag: int | None = None


def timed_firings(event: Event) -> Iterator[Firing]:
    """The firings of an event whose trigger tests the time and parameters that never change."""
    with located(event.where):
        for onset in onsets(event.trigger, event.fires_at_start):
            # On an `at` line, `time` is the moment just before, whose floor may be lower.
            now = {CLOCK.head: onset.threshold}
            values = {name: substitute(value, now) for name, value in event.values.items()}
            time = choice(onset.time, onset.condition, NEVER)
            yield Firing(event._replace(values=values, is_persistent=True), time)


def timed_effects(symbols: Symbols, firings: list[Firing], watchers: list[Event]) -> list[Effect]:
    """A line for each firing, or one for several that coincide and must not see each other.

    Which firings coincide is judged at the file's own values. Where other values would change that,
    and it matters, the line's time says so, and those values are refused.

    Args:
        symbols: Those of the model.
        firings: In their order of execution, if they coincide.
        watchers: The events that the counts trigger.
    """
    timed = [(symbols.value(firing.time), firing) for firing in firings]
    if not any(math.isnan(time) for time, _ in timed):
        timed.sort(key=lambda pair: pair[0])
    by_time: dict[float | Term, list[Firing]] = {}
    for time, firing in timed:
        # A time that has no value yet, or that never comes, is known only by its formula.
        by_time.setdefault(time if time < instants.NEVER else firing.time, []).append(firing)
    effects = []
    earlier: list[Firing] = []
    for together in by_time.values():
        for group in _lines_of(symbols, together, watchers):
            with located(group[0].event.where):
                effects.append(_effect(group, earlier, watchers))
            earlier += group
    return effects


def _lines_of(symbols: Symbols, firings: list[Firing], watchers: list[Event]) -> list[list[Firing]]:
    """Simultaneous firings, by their lines. One line hides the states between them."""
    has_clash = any(
        _clash(first, second, watchers)
        for i, second in enumerate(firings)
        for first in firings[_seen_by(second, i) : i]
    )
    changes = [each.event.values.items() for each in firings if symbols.value(each.test) != 0]
    for watcher in watchers:
        watched = names_of(watcher.trigger)
        seen = {frozenset(pair for pair in each if pair[0] in watched) for each in changes}
        if len(seen - {frozenset()}) > 1:
            if not has_clash:
                return [[firing] for firing in firings]
            raise InputError(
                f"{firings[0].event.where}: it coincides with events that need the values from "
                f"before it, while the trigger of {watcher.name!r} is tested between them. That "
                "cannot be honoured: join them in one event, or give them times of their own."
            )
    # A timetable is long enough with a line for each of its times.
    is_cascade = all(firing.time.is_number for firing in firings) and firings[-1].lag is not None
    return [firings] if has_clash or is_cascade else [[firing] for firing in firings]


def _seen_by(firing: Firing, place: int) -> int:
    """How many of an instant's firings had been executed when this one was triggered."""
    return 0 if firing.lag is None else place - firing.lag


def _clash(first: Firing, second: Firing, watchers: list[Event]) -> bool:
    """Whether on lines of their own, an event would lose the values from its trigger's time."""
    needs = second.event.reads_at_trigger | names_of(second.test)
    set_off = [each for each in watchers if first.event.sets_any(names_of(each.trigger))]
    return first.event.sets_any(needs) or any(
        each.sets_any(needs) or second.event.sets_any(each.reads_at_trigger) for each in set_off
    )


def _effect(group: list[Firing], earlier: list[Firing], watchers: list[Event]) -> Effect:
    event, time, *_ = group[0]
    needs = [apply("==", firing.time, time) for firing in group[1:]]
    others = (other for other in earlier if not (time.is_number and other.time.is_number))
    for other, own in itertools.product(others, group):
        # The onsets of one trigger are never at one time.
        triggers = {(each.event.trigger, each.event.fires_at_start) for each in (other, own)}
        if len(triggers) > 1 and _clash(other, own, watchers):
            needs.append(apply("or", apply("!=", time, other.time), apply("==", time, NEVER)))
    is_valid = fold(apply("and", *needs))
    where = event.where
    if is_valid != ONE:
        where += ", which interacts with another, so that whether they coincide may not change"
    return Effect(True, choice(time, is_valid, REFUSED), _composed(group), where, event.as_written)


def _composed(firings: list[Firing]) -> dict[str, Term]:
    """The new values after simultaneous firings, in terms of the old ones."""
    states: list[dict[str, Term]] = [{}]
    for place, firing in enumerate(firings):
        event, now, fires = firing.event, states[-1], firing.test
        if not event.is_persistent and (holds := substitute(event.trigger, now)) != event.trigger:
            fires = apply("and", fires, holds)
        seen = states[_seen_by(firing, place)] if event.uses_trigger_values else now
        new = {
            name: product(substitute(value, seen), substitute(event.units[name], now))
            for name, value in event.values.items()
        }
        states.append(now | {x: choice(y, fires, now.get(x, Term(x))) for x, y in new.items()})
    return states[-1]
