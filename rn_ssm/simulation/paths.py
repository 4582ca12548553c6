"""Exact paths of the jump process, with failures put into words."""

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.model.model import BoundModel
from rn_ssm.numerics.pace import pace
from rn_ssm.process.events import after_events, opening_events, timetable
from rn_ssm.process.propensities import propensities
from rn_ssm.process.segments import Segments, segments_of
from rn_ssm.process.starts import draw_starts
from rn_ssm.simulation.ssa.lanes import Halt, run_paths


def start_states(bound: BoundModel, size: int, rng: np.random.Generator) -> Floats:
    """Counts at the start time, over (path, variable)."""
    starts = draw_starts(bound, size, rng)
    return after_events(bound, starts, bound.network.start_time, opening_events(bound))


def whole_paths(bound: BoundModel, times: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Paths from the model's start, whose counters hold the firings since the time before."""
    grid = np.concatenate([[bound.network.start_time], times])
    states = advance(bound, start_states(bound, size, rng), grid, rng)
    counters = states[..., len(bound.network.species) :]
    counters[:] = np.diff(counters, axis=1, prepend=0)
    return states


def advance(bound: BoundModel, starts: Floats, times: Floats, rng: np.random.Generator) -> Floats:
    """From `starts` at times[0], the states at times[1:], over (path, time, variable).

    The counters keep adding up; it is for the caller to reset them.
    """
    network = bound.network

    def through(states: Floats, grid: Floats) -> Floats:
        return follow(bound, states, segments_of(network, bound.theta, grid), rng)

    if not network.timed_events:
        return through(starts, times)
    parts, now, wanted = [], times[0], times[1:]
    for time, events in timetable(bound).items():
        if times[0] < time <= times[-1]:
            earlier, wanted = wanted[wanted < time], wanted[wanted >= time]
            states = through(starts, np.concatenate([[now], earlier, [time]]))
            parts.append(states[:, :-1])
            starts, now = after_events(bound, states[:, -1], time, events), time
    return np.concatenate([*parts, through(starts, np.concatenate([[now], wanted]))], axis=1)


def follow(bound: BoundModel, starts: Floats, legs: Segments, rng: np.random.Generator) -> Floats:
    """The states at the end of each interval of legs that have no timed event."""
    key, watch = int(rng.integers(2**63)), pace("Simulating these paths")
    result = run_paths(bound.network, bound.theta, starts, legs, key, bound.max_events, watch=watch)
    if isinstance(result, Halt):
        raise _stopped(bound, result, len(starts))
    return result


def _stopped(bound: BoundModel, halt: Halt, paths: int) -> Exception:
    network, state = bound.network, bound.describe(halt.state)
    when = f"between times {halt.earliest:g} and {halt.latest:g}"
    if not halt.invalid:
        rate = propensities(bound, halt.state, halt.time, when).sum()
        events = paths * (bound.max_events + rate * (halt.latest - halt.time))
        return FilterError(
            f"A simulated path was stopped {when}, after {bound.max_events:,} events, at {state}. "
            f"At its present rates, {paths:,} such paths need {events:.1g} events, or about "
            f"{events * 5e-9 / 3600:.1g} hours. If the network explodes, check its rates. If it is "
            "only fast, raise max_events, or filter with 'lna' or 'gpf'."
        )
    if network.triggers and not halt.state[: len(network.species)].min() >= 0:
        where = network.triggers[0].where
        return InputError(f"{where}: a 'when' event left the invalid counts {state}, {when}.")
    times = np.linspace(halt.earliest, halt.latest, 1001)
    propensities(bound, np.tile(halt.state, (len(times), 1)), times, when)
    causes = ["its propensities overflowed"]
    causes += ["they have no finite bound over that time"] if network.varies_in_time else []
    causes += ["its 'when' events set each other off without end"] if network.triggers else []
    return FilterError(
        f"A simulated path was stopped {when}, at {state}, because {', or '.join(causes)}. "
        "Check the rates."
    )
