"""Timed events: when they fall, and what they do to exact states."""

from collections.abc import Iterator

import numpy as np

from rn_ssm.arrays import Flags, Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.model.expressions import evaluator
from rn_ssm.model.laws import AMOUNT
from rn_ssm.model.model import BoundModel
from rn_ssm.model.network import Event
from rn_ssm.process.segments import segments_of
from rn_ssm.process.starts import whole_counts

EventSegment = tuple[float, float, list[Event]]


def timetable(bound: BoundModel) -> dict[float, list[Event]]:
    """The events that change counts, by their time, in order."""
    table: dict[float, list[Event]] = {}
    for event in bound.network.timed_events:
        table.setdefault(float(evaluator(event.trigger.tree)(bound.values)), []).append(event)
    return dict(sorted(table.items()))


def event_segments(bound: BoundModel, t0: float, t1: float) -> Iterator[EventSegment]:
    """The spans from t0 to t1 between events, each with the events at its end.

    A row at an event's time sees the counts after it.
    """
    reached = t0
    if bound.network.timed_events:
        for time, events in timetable(bound).items():
            if t0 < time <= t1:
                yield reached, time, events
                reached = time
    if reached < t1 or t0 == t1:
        yield reached, t1, []


def smooth_segments(bound: BoundModel, begin: float, end: float) -> list[list[float]]:
    """A stretch in pieces on which every rate is continuous."""
    if not bound.network.varies_in_time:
        return [[begin, end]]
    return segments_of(bound.network, bound.theta, np.array([begin, end])).spans.tolist()


def opening_events(bound: BoundModel) -> list[Event]:
    """Those at the start time, which are part of the start."""
    network = bound.network
    return timetable(bound).get(network.start_time, []) if network.timed_events else []


def new_values(bound: BoundModel, states: Floats, time: float, events: list[Event]) -> Floats:
    """States after simultaneous events, before rounding. All values come from the old states."""
    variables = bound.network.variables
    # A parameter that changes at this very time still has its old value.
    values, after = bound.at(states, np.nextafter(time, -np.inf)), states.copy()
    for event in events:
        for name, value in event.changes:
            if name in variables:
                with np.errstate(all="ignore"):
                    after[..., variables.index(name)] = evaluator(value.tree)(values)
    return after


def after_events(bound: BoundModel, states: Floats, time: float, events: list[Event]) -> Floats:
    """Exact states after these events, and after any 'when' events that they set off."""
    if not events:
        return states
    triggers = bound.network.triggers
    was = _holding(bound, states, time)
    states = _rounded(bound, states, time, events)
    for _ in range(len(triggers) + 1):
        holds, before = _holding(bound, states, time), states.copy()
        if not (holds & ~was).any():
            return states
        for event, fires in zip(triggers, holds & ~was, strict=True):
            slots = [bound.network.variables.index(name) for name, _ in event.changes]
            states[np.ix_(fires, slots)] = _rounded(bound, before[fires], time, [event])[:, slots]
        was = holds
    raise FilterError(f"At time {time:g}, the 'when' events set each other off without end.")


def _holding(bound: BoundModel, states: Floats, time: float) -> Flags:
    values, triggers = bound.at(states, time), bound.network.triggers
    holds = np.empty((len(triggers), len(states)), dtype=bool)
    for row, event in zip(holds, triggers, strict=True):
        row[:] = evaluator(event.trigger.tree)(values)
    return holds


def _rounded(bound: BoundModel, states: Floats, time: float, events: list[Event]) -> Floats:
    after = whole_counts(bound.network, new_values(bound, states, time, events))
    for path, slot in np.argwhere(~AMOUNT.holds(after[:, : len(bound.network.species)]))[:1]:
        name = bound.network.species[slot]
        where = [event.where for event in events if name in dict(event.changes)][-1]
        raise InputError(
            f"{where}: at time {time:g}, the event sets {name} to {after[path, slot]:g} from "
            f"{bound.describe(states[path])}, but a count must be {AMOUNT.words}."
        )
    return after
