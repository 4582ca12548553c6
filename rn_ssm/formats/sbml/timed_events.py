"""Events at times that the parameters decide, as `at` lines."""

import math
from typing import NamedTuple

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
from rn_ssm.model import instants

NEVER = number(instants.NEVER)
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
    by_time: dict[float | Term, list[Firing]] = {}
    if not any(math.isnan(firing.order) for firing in firings):
        firings = sorted(firings, key=lambda firing: firing.order)
    for firing in firings:
        # A time that has no value yet, or that never comes, is known only by its formula.
        is_known = firing.order < float(NEVER.head)
        by_time.setdefault(firing.order if is_known else firing.time, []).append(firing)
    groups = []
    for group in by_time.values():
        if _must_be_composed(symbols, group):
            groups.append(group)
        else:
            groups += [[firing] for firing in group]
    effects = []
    earlier: list[Firing] = []
    for group in groups:
        with located(group[0].event.where):
            effects.append(_effect(symbols, group, earlier))
        earlier += group
    return effects


def _must_be_composed(symbols: Symbols, group: list[Firing]) -> bool:
    already_set: set[str] = set()
    for firing in group:
        exposed = _exposed_names(symbols, firing.event)
        if firing.test != ONE:
            # On a line of its own, a firing that fails its test would put the old values back.
            exposed.update(firing.event.values)
        if not exposed.isdisjoint(already_set):
            return True
        already_set.update(firing.event.values)
    return False


def _exposed_names(symbols: Symbols, event: Event) -> set[str]:
    """What a line above may not set at the same time, if this event is to have its own line."""

    def is_parameter(name: str) -> bool:
        return not symbols.is_species(symbols.key(name))

    names = event.reads_at_execution()
    # A parameter's new value sees the parameters that the lines above it have set.
    for name in filter(is_parameter, event.values):
        names.update(filter(is_parameter, names_of(event.values[name])))
    return names


def _effect(symbols: Symbols, group: list[Firing], earlier: list[Firing]) -> Effect:
    time = group[0].time
    needs = [apply("==", firing.time, time) for firing in group[1:]]
    exposed = set().union(*(_exposed_names(symbols, firing.event) for firing in group))
    for other in earlier:
        if exposed.isdisjoint(other.event.values) or (time.is_number and other.time.is_number):
            continue
        needs.append(apply("or", apply("!=", time, other.time), apply("==", time, NEVER)))
    is_valid = fold(apply("and", *needs))
    where = group[0].event.where
    if is_valid != ONE:
        where += ", which interacts with another, so that whether they coincide may not change"
    changes = executed_in_turn((firing.event, firing.test) for firing in group)
    return Effect(True, choice(time, is_valid, REFUSED), changes, where, group[0].event.as_written)
