"""Events at times that the parameters decide, as `at` lines."""

import itertools
import math
from typing import NamedTuple

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.lines import located
from rn_ssm.formats.sbml.events import Effect, Event, executed_in_turn
from rn_ssm.formats.sbml.onsets import fold, onsets
from rn_ssm.formats.sbml.symbols import Symbols
from rn_ssm.formats.sbml.terms import (
    CLOCK,
    ONE,
    ZERO,
    Term,
    apply,
    choice,
    names_of,
    number,
    substitute,
)

NEVER = number(1e300)
# A time before the start, so that a model whose line has it is refused when it is run.
REFUSED = number(-1)


class Firing(NamedTuple):
    """An event fires at `time`, if the counts then pass `test`. `order` is the time's value."""

    event: Event
    time: Term
    test: Term
    order: float


def timed_firings(symbols: Symbols, event: Event) -> list[Firing]:
    """The firings of an event whose trigger tests the time and parameters that never change."""
    firings = []
    for onset in onsets(event.trigger, event.fires_at_start):
        # On an `at` line, `time` is the moment just before, whose floor may be lower.
        now = {CLOCK.head: onset.threshold}
        values = {name: substitute(value, now) for name, value in event.values.items()}
        time = choice(onset.time, onset.condition, NEVER)
        firings.append(Firing(event._replace(values=values), time, ONE, symbols.value(time)))
    return firings


def opening_firing(event: Event) -> Firing:
    """An event that tests the counts, and fires at the start if they pass the test then."""
    return Firing(event, ZERO, event.trigger, 0.0)


def timed_effects(symbols: Symbols, firings: list[Firing]) -> list[Effect]:
    """A line for each firing, or one for several that coincide and affect each other.

    Which firings coincide is judged at the file's own values. Where other values would change that,
    and it matters, the line's time says so, and those values are refused.
    """
    if not any(math.isnan(firing.order) for firing in firings):
        firings = sorted(firings, key=lambda firing: firing.order)
    groups = []
    for order, simultaneous in itertools.groupby(firings, lambda firing: firing.order):
        group = list(simultaneous)
        if order != float(NEVER.head) and _must_be_composed(symbols, group):
            groups.append(group)
        else:
            groups += [[firing] for firing in group]
    effects = []
    for i, group in enumerate(groups):
        with located(group[0].event.where):
            effects.append(_effect(symbols, group, groups[:i]))
    return effects


def _must_be_composed(symbols: Symbols, group: list[Firing]) -> bool:
    for first, second in itertools.combinations(group, 2):
        # On a line of its own, a firing that fails its test would put the old value back.
        undoes = second.test != ONE and not second.event.values.keys().isdisjoint(
            first.event.values
        )
        if undoes or _interferes(symbols, first.event, second.event):
            return True
    return False


def _interferes(symbols: Symbols, first: Event, second: Event) -> bool:
    """Whether two lines at one time would fail to do what these events do in turn."""
    if second.is_affected_by(first):
        return True
    # A parameter's new value sees those that the lines above it have set at the same time.
    parameters = {name for name in first.values if not symbols.is_species(symbols.key(name))}
    return any(
        not symbols.is_species(symbols.key(name)) and not parameters.isdisjoint(names_of(value))
        for name, value in second.values.items()
    )


def _effect(symbols: Symbols, group: list[Firing], earlier: list[list[Firing]]) -> Effect:
    time = group[0].time
    needs = [apply("==", firing.time, time) for firing in group[1:]]
    for other in itertools.chain.from_iterable(earlier):
        if time.is_number and other.time.is_number:
            continue
        if any(_interferes(symbols, other.event, firing.event) for firing in group):
            is_apart = apply("!=", time, other.time)
            if math.isnan(other.order) and time == other.time:
                raise InputError(f"its time has no value, and is also that of {other.event.label}.")
            needs.append(apply("or", is_apart, apply("==", time, NEVER)))
    is_valid = fold(apply("and", *needs))
    where = group[0].event.where
    if is_valid != ONE:
        where += ", which interacts with another, so that whether they coincide may not change"
    changes = executed_in_turn((firing.event, firing.test) for firing in group)
    return Effect(True, choice(time, is_valid, REFUSED), changes, where)
