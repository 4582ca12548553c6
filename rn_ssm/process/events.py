"""Timed events: when they fall, and what they do to exact states.

Times that differ only by rounding are one instant, so a row at 0.3 meets `at 3 * 0.1`.
"""

import bisect
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Flags, Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.domains import AMOUNT, REAL
from rn_ssm.model.expressions import evaluator, names_in, symbol
from rn_ssm.model.instants import earliest, slack
from rn_ssm.model.laws import Law
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Event
from rn_ssm.model.polynomials import degree
from rn_ssm.numerics.seeds import Random
from rn_ssm.process.covariates import require_at
from rn_ssm.process.draws import arguments_of
from rn_ssm.process.segments import segments_of
from rn_ssm.process.starts import whole_counts

# How many times each `when` event may fire at one instant.
MOST_TRIGGERED = 100

EventSegment = tuple[float, float, list[Event]]


class _Timetable(NamedTuple):
    """`onsets` has the earliest time that counts as each of `times`."""

    events: dict[float, list[Event]]
    times: list[float]
    onsets: list[float]


def _timetable(bound: BoundModel) -> _Timetable:
    if "timetable" not in bound.cache:
        listed = bound.network.timed_events
        own_times = [(x, i) for i, event in enumerate(listed) for x in _times_of(bound, event)]
        positions: dict[float, list[int]] = {}
        instant = -np.inf
        for time, i in sorted(own_times):
            if earliest(time) > instant:
                instant = time
            positions.setdefault(instant, []).append(i)
        events = {time: [listed[i] for i in sorted(own)] for time, own in positions.items()}
        bound.cache["timetable"] = _Timetable(events, list(events), list(map(earliest, events)))
    return bound.cache["timetable"]


def _times_of(bound: BoundModel, event: Event) -> list[float]:
    """An empty cell is no reason for an event."""
    trigger = evaluator(event.trigger.tree)
    if not event.is_at_rows:
        return [float(trigger(bound.values))]
    used = names_in(event.trigger.tree)
    curves: list[Any] = [bound.values[x.name] for x in bound.network.covariates if x.name in used]
    times = np.unique(np.concatenate([each.times[~np.isnan(each.values)] for each in curves]))
    times = times[times >= earliest(bound.network.start_time)]
    with np.errstate(all="ignore"):
        return times[np.abs(trigger({**bound.values, "time": times})) > 0].tolist()


def timetable(bound: BoundModel) -> dict[float, list[Event]]:
    """The network's `timed_events` by their time, in order."""
    return _timetable(bound).events


def timing_names(network: Network) -> set[str]:
    """The names on which the time of some event depends."""
    return network.inputs(names_in(*(event.trigger.tree for event in network.timed_events)))


def events_between(bound: BoundModel, t0: float, t1: float) -> list[tuple[float, list[Event]]]:
    """Each time of events after t0 and up to t1, with its events. One that meets t1 becomes t1."""
    if not bound.network.timed_events:
        return []
    table = _timetable(bound)
    times = table.times[bisect.bisect(table.onsets, t0) : bisect.bisect(table.onsets, t1)]
    return [(t1 if t1 - time <= slack(time) else time, table.events[time]) for time in times]


def events_at_stops(bound: BoundModel, stops: Floats) -> Floats:
    """The time of each entry of the timetable, or that of the first stop that meets it."""
    table = _timetable(bound)
    times = np.array(table.times)
    following = np.append(stops, np.inf)[np.searchsorted(stops, table.onsets)]
    return np.where(following - times <= slack(times), following, times)


def event_segments(bound: BoundModel, t0: float, t1: float) -> Iterator[EventSegment]:
    """The segments from t0 to t1 between events, each with the events at its end.

    A row at an event's time sees the counts after it.
    """
    reached = t0
    for time, events in events_between(bound, t0, t1):
        yield reached, time, events
        reached = time
    if reached < t1 or t0 == t1:
        yield reached, t1, []


def smooth_segments(
    bound: BoundModel, begin: float, end: float, states: Floats | None = None
) -> list[list[float]]:
    """The start and end of each segment on which every rate is smooth, as in `segments_of`."""
    if not bound.network.varies_in_time:
        return [[begin, end]]
    return segments_of(bound.network, bound.theta, np.array([begin, end]), states).spans.tolist()


def opening_events(bound: BoundModel) -> list[Event]:
    """Those at the start time, which are part of the start."""
    opening = events_between(bound, -np.inf, bound.network.start_time)
    return [event for _, events in opening for event in events]


@functools.lru_cache(maxsize=4096)
def is_affine(network: Network, event: Event) -> bool:
    """Whether all the values that it sets, or their means, are affine in the state."""
    xs = list(map(symbol, network.variables))
    means = {name: law.moments[0] for name, law in event.draws.items()}
    return all(degree(means.get(name, value.tree), xs) <= 1 for name, value in event.changes)


def new_values(bound: BoundModel, states: Floats, time: float, events: list[Event]) -> Floats:
    """States after these events of one instant, one after the other, with no rounding or chance."""
    network = bound.network
    for event in events:
        values = bound.at(states, time)
        states = states.copy()
        for name, value in event.changes:
            if name in network.variables:
                if network.covariates:
                    require_at(bound, (value.tree,), time)
                with np.errstate(all="ignore"):
                    states[..., network.variables.index(name)] = evaluator(value.tree)(values)
    return states


def after_events(
    bound: BoundModel,
    states: Floats,
    time: float,
    events: list[Event],
    rng: Random | None = None,
    before: Floats | None = None,
) -> Floats:
    """Exact states after these events in order, and after any 'when' events that they set off.

    The conditions are tested again after each event. Of those that have turned true, the topmost
    fires next. `before` has the states as they were last tested, if they have changed since.
    Without `rng`, a drawn value is left at its mean.
    """
    if not events and before is None:
        return states
    triggers = bound.network.triggers
    held = _holding(bound, states, time)
    waiting = held & ~(held if before is None else _holding(bound, before, time))
    for turn in range(len(events) + MOST_TRIGGERED * len(triggers) + 1):
        if turn < len(events):
            states = _changed(bound, states, time, events[turn], np.ones(len(states), bool), rng)
        elif waiting.any():
            first = waiting.any(axis=1).argmax()
            states = _changed(bound, states, time, triggers[first], waiting[first], rng)
            waiting[first] = False
        else:
            return states
        holds = _holding(bound, states, time)
        waiting |= holds & ~held
        held = holds
    raise FilterError(f"At time {time:g}, the 'when' events set each other off without end.")


def drawn_arguments(
    bound: BoundModel, states: Floats, time: float, law: Law, where: str, applies: Any = slice(None)
) -> Floats:
    """Those of an event's law, over (argument, state to which it applies). They must be valid."""
    own = np.broadcast_arrays(*arguments_of(law, bound.at(states, time)), states[:, 0])[:-1]
    arguments = np.array(own)[:, applies]
    for (what, _, domain), values in zip(law.requirements(True), arguments, strict=False):
        if not (is_valid := domain.holds(values)).all():
            path = is_valid.argmin()
            raise InputError(
                f"{where}: at time {time:g}, {what} must be {domain.words}, but is "
                f"{values[path]:g} at {bound.describe(states[applies][path])}."
            )
    return arguments


def _holding(bound: BoundModel, states: Floats, time: float) -> Flags:
    """Over ('when' event, state)."""
    values = bound.at(states, time)
    triggers = bound.network.triggers
    holds = np.empty((len(triggers), len(states)), dtype=bool)
    for row, event in zip(holds, triggers, strict=True):
        row[:] = evaluator(event.trigger.tree)(values)
    return holds


def _changed(
    bound: BoundModel, states: Floats, time: float, event: Event, applies: Flags, rng: Random | None
) -> Floats:
    """`new_values` with whole and valid counts, in the states to which the event applies."""
    network = bound.network
    after = new_values(bound, states, time, [event])
    for name, law in event.draws.items():
        arguments = drawn_arguments(bound, states, time, law, event.where, applies)
        if rng and name in network.position:
            after[applies, network.position[name]] = law.record.sample(
                rng, applies.sum(), *arguments
            )
    after = whole_counts(network, after)
    for name in (name for name, _ in event.changes if name in network.variables):
        kind, domain = ("a count", AMOUNT) if name in network.species else ("it", REAL)
        column = after[:, network.variables.index(name)]
        is_invalid = applies & ~domain.holds(column)
        if is_invalid.any():
            path = is_invalid.argmax()
            remedy = " Write max(0, ...) around that value." if column[path] < 0 else ""
            raise InputError(
                f"{event.where}: at time {time:g}, the event sets {name} to {column[path]:g} "
                f"from {bound.describe(states[path])}, but {kind} must be {domain.words}.{remedy}"
            )
    return np.where(applies[:, None], after, states)
