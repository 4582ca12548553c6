"""Chooses each step from how fast the belief changes."""

import math

from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.mixture.components import CONTINUOUS, entry, find_origin, load_lanes, ramp
from rn_ssm.filters.mixture.system import LANES, RECORD, Workspace, run_on_lanes
from rn_ssm.filters.mixture.tuning import TUNING
from rn_ssm.filters.moments.checks import BELOW_ZERO, NEGATIVE_RATE, note

_MOST_SUBSTEPS = 1e6


@compiled
def choose_steps(work: Workspace, count: int, time: float, remaining: float) -> tuple[float, float]:
    """The time to the next regrouping, and that between turns of the jumps and the flow.

    They may exceed the time that is `remaining`. They are NaN if a rate is.
    """
    roles = work.roles
    record = work.tally[RECORD:]
    step = substep = math.inf
    # A rate that depends on time may be 0 now and large by the step's end.
    for _ in range(1 + roles.varies_in_time):
        _measure(work, count, time)
        for j in range(len(roles.is_watched)):
            if work.shares[j] < BELOW_ZERO and roles.is_watched[j] and not record[NEGATIVE_RATE]:
                note(record, NEGATIVE_RATE, time, j)
        regrouping, turning = _deciding_rates(work, count)
        if math.isnan(turning):
            return turning, turning
        step = min(step, work.resolution.step or work.resolution.stride / regrouping)
        substep = min(substep, step, work.resolution.stride / turning)
        time += min(step, remaining)
    return step, max(substep, step / _MOST_SUBSTEPS)


@compiled
def _deciding_rates(work: Workspace, count: int) -> tuple[float, float]:
    """The rates that set the two steps.

    A fast promoter shortens the first only as far as its states carry components apart.
    """
    roles = work.roles
    rates = work.vectors[0]
    for a in range(roles.moving):
        if not rates[a] < math.inf:
            return math.nan, math.nan
    exact = 0.0
    for d in range(len(roles.discrete)):
        if not roles.is_partial[d]:
            exact = max(exact, rates[roles.discrete[d]])
            rates[roles.discrete[d]] = 0.0
    fastest = 0.0
    for a in range(roles.moving):
        fastest = max(fastest, rates[a])
    on_axes = 0.0
    speed = 0.0
    for a in roles.gridded:
        speed = max(speed, work.vectors[4, a])
        on_axes = max(on_axes, rates[a])
    continuous = min(fastest, TUNING.most_haste * on_axes) if on_axes > 0 else fastest

    jumping = 0.0
    for k in range(count):
        for d in range(len(roles.discrete)):
            if work.main.labels[k, 1 + d] != CONTINUOUS:
                jumping += work.main.rows[k, 0]
                break
    haste = 1 + (TUNING.splitting_haste - 1) * ramp(jumping, 0.0, TUNING.some_mass)
    turning = TUNING.exact_haste * exact
    return max(haste * continuous, min(turning, TUNING.parting_haste * speed)), turning


@compiled
def _measure(work: Workspace, count: int, time: float) -> None:
    """Write a rate for each variable in work.vectors[0], and each E[h] in work.shares.

    The rate is the largest of those at which it relaxes, drifts beside its count, and diffuses
    beside its variance. work.vectors[4] gets the speed of its faster components, in sds.
    """
    roles = work.roles
    rows, labels = work.main
    out = work.outputs
    origin = work.origin
    size = len(origin)
    squares = work.vectors[0]
    drifts = work.vectors[1]
    diffusions = work.vectors[2]
    variances = work.vectors[3]
    speeds = work.vectors[4]
    find_origin(rows, count, origin)
    work.vectors[:] = 0.0
    work.shares[: len(roles.is_watched)] = 0.0
    for first in range(0, count, LANES):
        load_lanes(rows, labels, first, count, work.lanes)
        run_on_lanes(work, work.kernels.timescales, time)
        for lane in range(min(LANES, count - first)):
            k = first + lane
            weight = rows[k, 0]
            for a in range(roles.moving):
                mean = rows[k, 1 + a]
                squares[a] += weight * out[3 * a, lane]
                drifts[a] += weight * (out[3 * a + 1, lane] / (abs(mean) + TUNING.count_floor)) ** 2
                speeds[a] += weight * out[3 * a + 1, lane] ** 4
                diffusions[a] += weight * out[3 * a + 2, lane]
                variances[a] += weight * (rows[k, entry(size, a, a)] + (mean - origin[a]) ** 2)
            for j in range(len(roles.is_watched)):
                work.shares[j] += weight * out[3 * roles.moving + j, lane]

    for a in range(roles.moving):
        if a < roles.counts:
            floor = TUNING.variance_floor
            for d in range(len(roles.discrete)):
                if roles.discrete[d] == a and not roles.is_partial[d]:
                    floor = TUNING.exact_variance_floor
            spreading = TUNING.spread_weight * diffusions[a] / (variances[a] + floor)
            squares[a] = max(squares[a], TUNING.drift_weight**2 * drifts[a], spreading**2)
        squares[a] = math.sqrt(squares[a])
        speeds[a] = math.sqrt(math.sqrt(speeds[a]) / (variances[a] + TUNING.variance_floor))
