"""Chooses each step from how fast the belief changes."""

import math

from rn_ssm.arrays import Floats
from rn_ssm.filters.mixture.components import (
    CONTINUOUS,
    entry,
    find_origin,
    inner,
    load_lanes,
    ramp,
)
from rn_ssm.filters.mixture.system import (
    LANES,
    NEGATIVE_RATE,
    NEGATIVE_TIME,
    Kernels,
    Resolution,
    Roles,
    Workspace,
    call_at_one_time,
)
from rn_ssm.filters.moments.checks import BELOW_ZERO

# A variable that is not on the axes shortens the step by at most this factor.
_MOST_HASTE = 6.0
# Splitting jumps from flow needs shorter steps than regrouping does, by this factor, once the
# components with exact counts weigh _SOME_MASS. An always exact species has a factor of its own.
_SPLITTING_HASTE = 2.0
_SOME_MASS = 0.05
_EXACT_HASTE = 1.35
_PARTING_HASTE = 4.0
_MOST_SUBSTEPS = 1e6
# A variance or a count below these is no reason for a shorter step.
_VARIANCE_FLOOR = 2.0
_EXACT_VARIANCE_FLOOR = 0.25
_COUNT_FLOOR = 20.0
_DRIFT_WEIGHT = 0.5
_SPREAD_WEIGHT = 0.25


@inner
def choose_steps(
    kernels: Kernels,
    roles: Roles,
    resolution: Resolution,
    work: Workspace,
    count: int,
    theta: Floats,
    span: tuple[float, float],
    tally: Floats,
) -> tuple[float, float]:
    """The time to the next regrouping, and that between turns of the jumps and the flow.

    They may exceed `span`, a start and a duration. They are NaN if a rate is.
    """
    time, remaining = span
    step = math.inf
    substep = math.inf
    # A rate that depends on time may be 0 now and large by the step's end.
    for _ in range(1 + roles.varies_in_time):
        _measure(kernels, roles, work, count, theta, time)
        for j in range(len(roles.is_watched)):
            if work.shares[j] < BELOW_ZERO and roles.is_watched[j] and not tally[NEGATIVE_RATE]:
                tally[NEGATIVE_RATE] = 1 + j
                tally[NEGATIVE_TIME] = time
        regrouping, turning = _deciding_rates(roles, work, count)
        if math.isnan(turning):
            return turning, turning
        step = min(step, resolution.step or resolution.stride / regrouping)
        substep = min(substep, step, resolution.stride / turning)
        time += min(step, remaining)
    return step, max(substep, step / _MOST_SUBSTEPS)


@inner
def _deciding_rates(roles: Roles, work: Workspace, count: int) -> tuple[float, float]:
    """The rates that set the two steps.

    A fast promoter shortens the first only as far as its states carry components apart.
    """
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
    continuous = min(fastest, _MOST_HASTE * on_axes) if on_axes > 0 else fastest

    jumping = 0.0
    for k in range(count):
        for d in range(len(roles.discrete)):
            if work.main.labels[k, 1 + d] != CONTINUOUS:
                jumping += work.main.rows[k, 0]
                break
    haste = 1 + (_SPLITTING_HASTE - 1) * ramp(jumping, 0.0, _SOME_MASS)
    turning = _EXACT_HASTE * exact
    return max(haste * continuous, min(turning, _PARTING_HASTE * speed)), turning


@inner
def _measure(
    kernels: Kernels, roles: Roles, work: Workspace, count: int, theta: Floats, time: float
) -> None:
    """Write a rate for each variable in work.vectors[0], and each E[h] in work.shares.

    The rate is the largest of those at which it relaxes, drifts beside its count, and diffuses
    beside its variance. work.vectors[4] gets the speed of its faster components, in sds.
    """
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
    for a in range(roles.moving):
        squares[a] = drifts[a] = diffusions[a] = variances[a] = speeds[a] = 0.0
    for j in range(len(roles.is_watched)):
        work.shares[j] = 0.0
    for first in range(0, count, LANES):
        load_lanes(rows, labels, first, count, work.lanes)
        call_at_one_time(
            kernels.timescales, time=time, lanes=work.lanes, theta=theta, origin=origin, out=out
        )
        for lane in range(min(LANES, count - first)):
            k = first + lane
            weight = rows[k, 0]
            for a in range(roles.moving):
                mean = rows[k, 1 + a]
                squares[a] += weight * out[3 * a, lane]
                drifts[a] += weight * (out[3 * a + 1, lane] / (abs(mean) + _COUNT_FLOOR)) ** 2
                speeds[a] += weight * out[3 * a + 1, lane] ** 4
                diffusions[a] += weight * out[3 * a + 2, lane]
                variances[a] += weight * (rows[k, entry(size, a, a)] + (mean - origin[a]) ** 2)
            for j in range(len(roles.is_watched)):
                work.shares[j] += weight * out[3 * roles.moving + j, lane]

    for a in range(roles.moving):
        if a < roles.counts:
            floor = _VARIANCE_FLOOR
            for d in range(len(roles.discrete)):
                if roles.discrete[d] == a and not roles.is_partial[d]:
                    floor = _EXACT_VARIANCE_FLOOR
            spreading = _SPREAD_WEIGHT * diffusions[a] / (variances[a] + floor)
            squares[a] = max(squares[a], _DRIFT_WEIGHT**2 * drifts[a], spreading**2)
        squares[a] = math.sqrt(squares[a])
        speeds[a] = math.sqrt(math.sqrt(speeds[a]) / (variances[a] + _VARIANCE_FLOOR))
