"""Paths of a model, by the simulator that it asks for, through its timed events."""

from collections.abc import Iterator

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.instants import slack
from rn_ssm.model.parts import Event
from rn_ssm.numerics.seeds import Random
from rn_ssm.process.events import after_events, events_between, opening_events
from rn_ssm.process.starts import draw_starts
from rn_ssm.process.stationary import before_start, in_whole_steps, mixing_time
from rn_ssm.simulation.euler.simulator import stepped_paths
from rn_ssm.simulation.simulator import Simulator, keys_from
from rn_ssm.simulation.ssa.simulator import exact_paths
from rn_ssm.simulation.varied import VariedModel

# Paths with their own values settle for this many times as long as typical values need.
_MARGIN_FOR_VARIED = 2


def simulator_for(bound: BoundModel) -> Simulator:
    """Euler-multinomial steps if the model has a `step`, and else the SSA."""
    if bound.step is not None:
        return stepped_paths
    continuous = bound.network.noises + bound.network.drifts
    if continuous:
        first = continuous[0]
        raise InputError(
            f"{first.where}: simulating {first.name} ~ {first.text} needs a step. Add a line such "
            "as 'step 0.1' to the model, or use with_step. 'lna' and 'gpf' filter without one."
        )
    return exact_paths


def start_states(bound: BoundModel, size: int, rng: Random) -> Floats:
    """Draws of the state at the start time, after any events there, over (path, variable)."""
    starts = draw_starts(bound, size, rng)
    if bound.network.is_stationary:
        starts = _settled(bound, starts, rng)
    return _after_events(bound, starts, bound.network.start_time, opening_events(bound))


def _settled(bound: BoundModel, starts: Floats, rng: Random) -> Floats:
    """Draws from the stationary distribution, by paths long enough to forget their starts."""
    network = bound.network
    earlier = before_start(bound)
    if isinstance(bound, VariedModel):
        earlier = VariedModel(earlier, bound.changes)
        duration = _MARGIN_FOR_VARIED * mixing_time(bound.typical())
    else:
        duration = mixing_time(bound)
    duration = in_whole_steps(bound, duration)
    times = np.array([network.start_time - duration, network.start_time])
    states = advance(earlier, starts, times, rng)[:, 0]
    states[:, len(network.reported) :] = 0
    return states


def whole_paths(
    bound: BoundModel, times: Floats, size: int, rng: Random, since: Floats | None = None
) -> Floats:
    """Paths from the model's start, over (path, time, variable).

    Args:
        bound: The model.
        times: In rising order. Each ends a step.
        size: The number of paths.
        rng: The source of randomness.
        since: Over (time, counter): when each count of firings begins. By default that is the time
            before. These times end steps too.
    """
    start = bound.network.start_time
    grid = np.append(start, times)
    first = len(bound.network.reported)
    starts = start_states(bound, size, rng)
    if since is None:
        states = advance(bound, starts, grid, rng)
        states[..., first:] = np.diff(states[..., first:], axis=1, prepend=0)
        return states
    # A time that differs from one of the grid only by rounding is that one.
    since = np.maximum(since, start)
    rounding = 4 * slack(abs(grid).max())
    nearest = grid[np.minimum(np.searchsorted(grid, since - rounding), len(times))]
    since = np.where(abs(nearest - since) <= rounding, nearest, since)
    finer = np.union1d(times, since[since > start])
    states = advance(bound, starts, np.append(start, finer), rng)
    wanted = states[:, np.searchsorted(finer, times)]
    counters = first + np.arange(since.shape[1])
    wanted[..., first:] -= states[:, np.searchsorted(finer, since), counters] * (since > start)
    return wanted


def advance(bound: BoundModel, starts: Floats, times: Floats, rng: Random) -> Floats:
    """The states at times[1:], over (path, time, variable). Counters keep adding up.

    Args:
        bound: The model. It may be `varied`.
        starts: The states at times[0], over (path, variable).
        times: In rising order. A time at which there is an event sees the state after it.
        rng: The source of randomness.
    """
    return advance_by_keys(bound, starts, times, keys_from(rng))


def advance_by_keys(
    bound: BoundModel, starts: Floats, times: Floats, keys: Iterator[int], passing: bool = False
) -> Floats:
    """`advance` with given seeds, one for each stretch between events, so that it can be repeated.

    With `passing`, the inner times only look at the paths. Otherwise each ends a step.
    """
    simulator = simulator_for(bound)
    if not bound.network.timed_events:
        return simulator(bound, starts, times, next(keys), passing)
    parts = []
    now = times[0]
    done = 1
    for time, events in events_between(bound, times[0], times[-1]):
        earlier = max(int(np.searchsorted(times, time - slack(time))), done)
        if times[earlier] - time <= slack(time):
            time = times[earlier]
        grid = np.concatenate([[now], times[done:earlier], [time]])
        states = simulator(bound, starts, grid, next(keys), passing)
        parts.append(states[:, :-1].copy())
        starts = _after_events(bound, states[:, -1], time, events)
        now = time
        done = earlier
    parts.append(simulator(bound, starts, np.append(now, times[done:]), next(keys), passing))
    return np.concatenate(parts, axis=1)


def _after_events(bound: BoundModel, states: Floats, time: float, events: list[Event]) -> Floats:
    """A path that was lost stays so."""
    if not (events and isinstance(bound, VariedModel)):
        return after_events(bound, states, time, events)
    is_lost = np.isnan(states).any(axis=1, keepdims=True)
    if is_lost.all():
        return states
    stand_ins = np.where(is_lost, states[is_lost.argmin()], states)
    return np.where(is_lost, np.nan, after_events(bound, stand_ins, time, events))
