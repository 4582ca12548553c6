"""Timed events: when they fall, and what they do to exact states."""

from collections.abc import Iterator

import numpy as np

from rn_ssm.arrays import Flags, Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.model.expressions import evaluator
from rn_ssm.model.laws import AMOUNT
from rn_ssm.model.model import Instance
from rn_ssm.model.network import Event
from rn_ssm.process.segments import pieces

Stretch = tuple[float, float, list[Event]]


def timetable(instance: Instance) -> dict[float, list[Event]]:
    """The events that change counts, by their time, in order."""
    table: dict[float, list[Event]] = {}
    for event in instance.network.timed_events:
        table.setdefault(float(evaluator(event.trigger.tree)(instance.values)), []).append(event)
    return dict(sorted(table.items()))


def stretches(instance: Instance, t0: float, t1: float) -> Iterator[Stretch]:
    """The spans from t0 to t1 between events, each with the events at its end.

    A row at an event's time sees the counts after it.
    """
    reached = t0
    if instance.network.timed_events:
        for time, events in timetable(instance).items():
            if t0 < time <= t1:
                yield reached, time, events
                reached = time
    if reached < t1 or t0 == t1:
        yield reached, t1, []


def calm_spans(instance: Instance, begin: float, end: float) -> list[list[float]]:
    """A stretch in pieces on which every rate is continuous."""
    if not instance.network.varies_in_time:
        return [[begin, end]]
    return pieces(instance.network, instance.theta, np.array([begin, end])).spans.tolist()


def opening_events(instance: Instance) -> list[Event]:
    """Those at the start time, which are part of the start."""
    network = instance.network
    return timetable(instance).get(network.start_time, []) if network.timed_events else []


def new_values(instance: Instance, states: Floats, time: float, events: list[Event]) -> Floats:
    """States after simultaneous events, before rounding. All values come from the old states."""
    variables = instance.network.variables
    # A parameter that changes at this very time still has its old value.
    values, after = instance.at(states, np.nextafter(time, -np.inf)), states.copy()
    for event in events:
        for name, value in event.changes:
            if name in variables:
                with np.errstate(all="ignore"):
                    after[..., variables.index(name)] = evaluator(value.tree)(values)
    return after


def after_events(instance: Instance, states: Floats, time: float, events: list[Event]) -> Floats:
    """Exact states after these events, and after any 'when' events that they set off."""
    if not events:
        return states
    triggers = instance.network.triggers
    was = _holding(instance, states, time)
    states = _rounded(instance, states, time, events)
    for _ in range(len(triggers) + 1):
        holds, before = _holding(instance, states, time), states.copy()
        if not (holds & ~was).any():
            return states
        for event, fires in zip(triggers, holds & ~was, strict=True):
            slots = [instance.network.variables.index(name) for name, _ in event.changes]
            states[np.ix_(fires, slots)] = _rounded(instance, before[fires], time, [event])[
                :, slots
            ]
        was = holds
    raise FilterError(f"At time {time:g}, the 'when' events set each other off without end.")


def refuse_triggers(instance: Instance, method: str) -> None:
    for event in instance.network.triggers:
        raise InputError(
            f"{event.where}: {method} cannot honour an event that the counts trigger. "
            "Use 'bootstrap' or 'bridge'."
        )


def _holding(instance: Instance, states: Floats, time: float) -> Flags:
    values, triggers = instance.at(states, time), instance.network.triggers
    holds = np.empty((len(triggers), len(states)), dtype=bool)
    for row, event in zip(holds, triggers, strict=True):
        row[:] = evaluator(event.trigger.tree)(values)
    return holds


def _rounded(instance: Instance, states: Floats, time: float, events: list[Event]) -> Floats:
    after = np.rint(new_values(instance, states, time, events)) + 0.0
    for path, slot in np.argwhere(~AMOUNT.holds(after[:, : len(instance.network.species)]))[:1]:
        name = instance.network.species[slot]
        where = [event.where for event in events if name in dict(event.changes)][-1]
        raise InputError(
            f"{where}: at time {time:g}, the event sets {name} to {after[path, slot]:g} from "
            f"{instance.describe(states[path])}, but a count must be {AMOUNT.words}."
        )
    return after
