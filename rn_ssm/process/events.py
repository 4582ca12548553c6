"""Timed events: when they fall, and what they do to exact states.

Times that differ only by rounding are one instant, so a row at 0.3 meets `at 3 * 0.1`.
"""

import bisect
import functools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Flags, Floats
from rn_ssm.errors import FilterError, FilterWarning, InputError
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.domains import AMOUNT, REAL
from rn_ssm.model.expressions import TIME, Evaluator, evaluator, names_in, symbol
from rn_ssm.model.functions import Earliest
from rn_ssm.model.instants import NEVER, earliest, slack
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Event
from rn_ssm.model.polynomials import degree
from rn_ssm.process.covariates import require_at
from rn_ssm.process.segments import segments_of
from rn_ssm.process.starts import whole_counts

EventSegment = tuple[float, float, list[Event]]


class _Timetable(NamedTuple):
    """`onsets` has the earliest time that counts as each of `times`."""

    events: dict[float, list[Event]]
    times: list[float]
    onsets: list[float]


def _timetable(bound: BoundModel) -> _Timetable:
    if "timetable" not in bound.cache:
        listed = bound.network.timed_events
        own_times = [float(evaluator(event.trigger.tree)(bound.values)) for event in listed]
        positions: dict[float, list[int]] = {}
        instant = -np.inf
        for time, i in sorted(zip(own_times, range(len(listed)), strict=True)):
            if earliest(time) > instant:
                instant = time
            positions.setdefault(instant, []).append(i)
        events = {time: [listed[i] for i in sorted(own)] for time, own in positions.items()}
        for time, together in events.items():
            if len(together) > 1 and time < NEVER:
                _warn_of_lost_changes(bound.network, time, together)
        bound.cache["timetable"] = _Timetable(events, list(events), list(map(earliest, events)))
    return bound.cache["timetable"]


def _warn_of_lost_changes(network: Network, time: float, events: list[Event]) -> None:
    """Of two doses at one instant, each adds to the old count, so only the second has an effect."""
    setters: dict[str, Event] = {}
    for event in events:
        for name, value in event.changes:
            is_another = setters.get(name, event).where != event.where
            if is_another and symbol(name) in value.tree.free_symbols:
                warnings.warn(
                    f"{event.where}: at time {time:g}, this event sets {name} from its old value, "
                    f"which undoes the other event at that time ({setters[name].where}). Write "
                    "both changes as one event, or make one a little later.",
                    FilterWarning,
                    stacklevel=2,
                )
            if name in network.reported:
                setters[name] = event


def timetable(bound: BoundModel) -> dict[float, list[Event]]:
    """The events that change the state, by their time, in order."""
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
    """Whether all the values that it sets are affine in the state."""
    xs = list(map(symbol, network.variables))
    return all(degree(value.tree, xs) <= 1 for _, value in event.changes)


def new_values(bound: BoundModel, states: Floats, time: float, events: list[Event]) -> Floats:
    """States after simultaneous events, before rounding. All values come from the old states."""
    network = bound.network
    values = bound.at(states, time)
    after = states.copy()
    for event in events:
        for name, value in event.changes:
            if name in network.variables:
                if network.covariates:
                    require_at(bound, (value.tree,), time)
                evaluate = _before_changes(network, value.tree, event.timed)
                with np.errstate(all="ignore"):
                    after[..., network.variables.index(name)] = evaluate(values)
    return after


@functools.lru_cache(maxsize=4096)
def _before_changes(network: Network, tree: sp.Expr, is_timed: bool) -> Evaluator:
    """To a timed event, a parameter that changes at the same instant still has its old value."""
    if not (is_timed and tree.has(sp.Piecewise)):
        return evaluator(tree)
    delayed = {}
    for time in network.parameter_change_times:
        is_past = sp.Lt(-Earliest(-time), TIME)
        # Stored models compare with the bare time.
        for onset in (Earliest(time), time):
            delayed[sp.Le(onset, TIME)] = delayed[sp.Le(onset, TIME).canonical] = is_past
    return evaluator(tree.xreplace(delayed))


def after_events(bound: BoundModel, states: Floats, time: float, events: list[Event]) -> Floats:
    """Exact states after these events, and after any 'when' events that they set off."""
    if not events:
        return states
    network = bound.network
    held = _holding(bound, states, time)
    states = _changed(bound, states, time, events, np.ones(len(states), dtype=bool))
    for _ in range(len(network.triggers) + 1):
        holds = _holding(bound, states, time)
        firing = holds & ~held
        if not firing.any():
            return states
        before = states.copy()
        for event, fires in zip(network.triggers, firing, strict=True):
            cells = np.ix_(fires, [network.variables.index(name) for name, _ in event.changes])
            states[cells] = _changed(bound, before, time, [event], fires)[cells]
        held = holds
    raise FilterError(f"At time {time:g}, the 'when' events set each other off without end.")


def _holding(bound: BoundModel, states: Floats, time: float) -> Flags:
    """Over ('when' event, state)."""
    values = bound.at(states, time)
    triggers = bound.network.triggers
    holds = np.empty((len(triggers), len(states)), dtype=bool)
    for row, event in zip(holds, triggers, strict=True):
        row[:] = evaluator(event.trigger.tree)(values)
    return holds


def _changed(
    bound: BoundModel, states: Floats, time: float, events: list[Event], applies: Flags
) -> Floats:
    """`new_values` with whole counts, which must be valid in the states where the events apply."""
    network = bound.network
    after = whole_counts(network, new_values(bound, states, time, events))
    for event in reversed(events):
        for name, _ in event.changes:
            if name not in network.variables:
                continue
            kind, domain = ("a count", AMOUNT) if name in network.species else ("it", REAL)
            column = after[:, network.variables.index(name)]
            is_invalid = applies & ~domain.holds(column)
            if is_invalid.any():
                path = is_invalid.argmax()
                remedy = " Write max(0, ...) around that value." if column[path] < 0 else ""
                raise InputError(
                    f"{event.where}: at time {time:g}, the event sets {name} to {column[path]:g} "
                    f"from {bound.describe(states[path])}, but {kind} must be {domain.words}."
                    f"{remedy}"
                )
    return after
