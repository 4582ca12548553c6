"""Exact paths of the jump process, with failures put into words."""

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.model.bound import BoundModel
from rn_ssm.numerics.pace import STEP_OR_MOMENTS, pace
from rn_ssm.numerics.seeds import Random
from rn_ssm.process.propensities import propensities
from rn_ssm.process.segments import Segments, segments_of
from rn_ssm.simulation.simulator import invalid_path, keys_from
from rn_ssm.simulation.ssa.lanes import Halt, run_paths

_SECONDS_PER_EVENT = 5e-9
_TIMES_EXAMINED = 1001


def exact_paths(bound: BoundModel, starts: Floats, times: Floats, key: int, _: bool) -> Floats:
    """Gillespie's stochastic simulation algorithm, as a Simulator."""
    segments = segments_of(bound.network, bound.theta, times, at_kinks=False)
    return _follow(bound, starts, segments, key)


def follow(bound: BoundModel, starts: Floats, segments: Segments, rng: Random) -> Floats:
    """The states at the end of each interval of these segments, which have no timed event."""
    return _follow(bound, starts, segments, next(keys_from(rng)))


def _follow(bound: BoundModel, starts: Floats, segments: Segments, key: int) -> Floats:
    watch = pace("Simulating these paths")
    result = run_paths(bound, starts, segments, key, watch=watch)
    if isinstance(result, Halt):
        raise stopped(bound, result, len(starts))
    return result


def stopped(bound: BoundModel, halt: Halt, paths: int) -> Exception:
    when = f"between times {halt.earliest:g} and {halt.latest:g}"
    if halt.is_invalid:
        causes = ["its propensities overflowed"]
        if bound.network.varies_in_time:
            causes.append("they have no finite bound over that time, or rose above their bound")
        times = np.linspace(halt.earliest, halt.latest, _TIMES_EXAMINED)
        return invalid_path(bound, halt.state, times, when, causes)
    rate = propensities(bound, halt.state, halt.time, when).sum()
    events = paths * (bound.max_events + rate * (halt.latest - halt.time))
    return FilterError(
        f"A simulated path was stopped {when}, after {bound.max_events:,} events, at "
        f"{bound.describe(halt.state)}. At its present rates, {paths:,} such paths need "
        f"{events:.1g} events, or about {events * _SECONDS_PER_EVENT / 3600:.1g} hours. If the "
        f"network explodes, check its rates. If it is only fast, raise max_events. "
        f"{STEP_OR_MOMENTS}"
    )
