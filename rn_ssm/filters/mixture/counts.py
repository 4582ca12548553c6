"""Divides a component among whole counts of a species, where that species is to be exact.

The chances are from Katz's family, p(i + 1) / p(i) = (α + β i) / (i + 1), with the component's mean
and variance. It is binomial, Poisson or negative binomial as the variance is below, at or above the
mean. The other variables follow by regression, which keeps conserved totals.
"""

import math

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.mixture.components import (
    CONTINUOUS,
    FULL,
    NEGLIGIBLE,
    collect,
    copy_component,
    entry,
    find_origin,
    merge_last,
    ramp,
    to_sums,
)
from rn_ssm.filters.mixture.system import Roles, Workspace, spend
from rn_ssm.filters.mixture.tuning import TUNING
from rn_ssm.numerics.hashing import MISSING

_ROUNDING = 1e-9
_TILTS = 20


@compiled
def make_exact(work: Workspace, count: int, least_readiness: float) -> int:
    """Give exact counts to the components that should have them. Returns the count, or FULL.

    A `least_readiness` of 1 does so however unlikely the low counts are.
    """
    rows, labels = work.main
    for d in range(len(work.roles.discrete)):
        turning = 0.0
        exact = 0.0
        for k in range(count):
            turning += rows[k, 0] * _turning_share(work.roles, rows[k], labels[k], d)
            exact += rows[k, 0] * (labels[k, 1 + d] != CONTINUOUS)
        readiness = 1.0
        if work.roles.is_partial[d]:
            readiness = max(
                ramp(turning + exact, TUNING.rarely_low, TUNING.often_low), least_readiness
            )
        if turning * readiness > 0:
            count = _divide_all(work, count, d, readiness)
        if count == FULL:
            break
    return count


@compiled
def _turning_share(roles: Roles, row: Floats, label: Ints, d: int) -> float:
    if label[1 + d] != CONTINUOUS:
        return 0.0
    if not roles.is_partial[d]:
        return 1.0
    return ramp(
        row[1 + roles.discrete[d]] / roles.ceilings[d], TUNING.turning_begins, TUNING.turning_ends
    )


@compiled
def _divide_all(work: Workspace, count: int, d: int, readiness: float) -> int:
    roles = work.roles
    rows, labels = work.main
    sums = work.new
    size = len(work.origin)
    a = roles.discrete[d]
    chances = work.shares
    find_origin(rows, count, work.origin)
    work.table[:] = MISSING
    merged = 0
    for k in range(count):
        share = readiness * _turning_share(roles, rows[k], labels[k], d)
        lowest = 0
        pieces = 0
        if share > 0:
            most = math.inf if roles.is_partial[d] else roles.ceilings[d] - 1.0
            variance = rows[k, entry(size, a, a)]
            lowest, pieces = whole_counts(rows[k, 1 + a], variance, most, chances)
        spend(work, TUNING.piece_cost * (pieces + 1) * rows.shape[1])
        # The last piece is the part that stays as it is.
        for piece in range(pieces + 1):
            weight = rows[k, 0] * (share * chances[piece] if piece < pieces else 1 - share)
            if weight <= NEGLIGIBLE:
                continue
            copy_component(work.main, k, sums, merged)
            sums.rows[merged, 0] = weight
            if piece < pieces:
                set_moments(sums.rows[merged], a, 1.0 * (lowest + piece), 0.0, work.vectors[0])
                if lowest + piece < roles.ceilings[d]:
                    sums.labels[merged, 1 + d] = lowest + piece
            to_sums(sums.rows[merged], work.origin)
            merged = merge_last(sums, merged, work.table)
            if merged == len(rows):
                return FULL
    return collect(sums, merged, work.origin, roles.discrete, work.main)


@compiled
def set_moments(row: Floats, a: int, mean: float, variance: float, column: Floats) -> None:
    """Give x_a this mean and variance, in place, keeping the others' distribution given x_a.

    `column` is scratch, of one number for each variable.
    """
    size = len(column)
    for b in range(size):
        column[b] = row[entry(size, a, b)]
    if column[a] > _ROUNDING:
        shift = (mean - row[1 + a]) / column[a]
        narrowing = (column[a] - variance) / (column[a] * column[a])
        place = 1 + size
        for b in range(size):
            row[1 + b] += column[b] * shift
            for c in range(b, size):
                row[place] -= column[b] * column[c] * narrowing
                place += 1
    row[1 + a] = mean
    row[entry(size, a, a)] = variance


@compiled
def whole_counts(mean: float, variance: float, most: float, chances: Floats) -> tuple[int, int]:
    """Write a distribution on 0…most with this mean, and as nearly as may be this variance.

    Returns:
        The count that chances[0] belongs to, and how many chances there are.
    """
    mean = min(max(mean, 0.0), most)
    below = math.floor(mean)
    fraction = mean - below
    if variance <= fraction * (1 - fraction) + _ROUNDING or not _ROUNDING < mean < most or most < 2:
        chances[0] = 1 - fraction
        chances[1] = fraction
        return int(below), 2

    reach = TUNING.reach_in_sds * math.sqrt(variance) + 2
    lowest = int(max(mean - min(reach, len(chances) / 2), 0.0))
    highest = min(mean + reach + TUNING.reach_in_tails * variance / mean, most)
    pieces = int(min(highest - lowest + 1, len(chances)))
    alpha = mean * mean / variance
    beta = 1 - mean / variance
    chances[0] = 1.0
    for i in range(1, pieces):
        before = lowest + i - 1
        chances[i] = chances[i - 1] * max(alpha + beta * before, 0.0) / (before + 1)
    _tilt_to_mean(chances[:pieces], mean - lowest)
    return lowest, pieces


@compiled
def _tilt_to_mean(chances: Floats, wanted: float) -> None:
    """Normalise, and restore by Newton's method the mean that cutting the ends has moved."""
    for tilt in range(_TILTS + 1):
        total = 0.0
        first = 0.0
        second = 0.0
        for i in range(len(chances)):
            total += chances[i]
            first += chances[i] * (i - wanted)
            second += chances[i] * (i - wanted) ** 2
        if abs(first) < _ROUNDING * total or tilt == _TILTS:
            break
        slope = min(max(-first / second, -1.0), 1.0)
        for i in range(len(chances)):
            chances[i] *= math.exp(min(slope * (i - wanted), 30.0)) / total
    for i in range(len(chances)):
        chances[i] /= total
