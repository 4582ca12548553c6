"""Intervals from a profile likelihood whose points have Monte Carlo error."""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.optimise.intervals import DROP_95
from rn_ssm.inference.optimise.maximum import Profile

_SPAN = 0.75
_FEWEST_NEIGHBOURS = 5
_CURVE_POINTS = 65
# Points this far below the highest say nothing about the interval, and would bend the smoother.
_RELEVANT_DROP = 12.0


class _Quadratic(NamedTuple):
    """c₀ + c₁ (x − at) + c₂ (x − at)², and the covariance of those three."""

    coefficients: Floats
    covariance: Floats


def adjusted_profile(coordinates: Floats, heights: Floats) -> Profile:
    """The Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017).

    The points are smoothed by local quadratic regression. With −a x² + b x the quadratic at the
    smooth curve's peak, and se_mc the error of its maximiser b / 2a by the delta method, the
    interval is where the curve is within χ²₀.₉₅ (a se_mc² + ½) of its peak.

    Args:
        coordinates: Increasing.
        heights: The estimated profile at each.
    """
    is_relevant = heights > heights.max() - _RELEVANT_DROP
    # A neighbour on each side shows where a steep profile falls.
    is_relevant = np.convolve(is_relevant, np.ones(3))[1:-1].astype(bool) & np.isfinite(heights)
    if is_relevant.sum() <= _FEWEST_NEIGHBOURS:
        return Profile(coordinates, heights, heights.max() - DROP_95)
    x = coordinates[is_relevant]
    y = np.maximum(heights[is_relevant], heights.max() - 2 * _RELEVANT_DROP)
    grid = np.linspace(x[0], x[-1], _CURVE_POINTS)
    curve = np.array([_local_quadratic(x, y, at).coefficients[0] for at in grid])

    (_, b, minus_a), covariance = _local_quadratic(x, y, grid[curve.argmax()])
    a = -minus_a
    drop = DROP_95
    if a > 0 and 0 < curve.argmax() < len(grid) - 1:
        slopes = np.array([0, 1 / (2 * a), b / (2 * a**2)])
        drop += 2 * DROP_95 * a * (slopes @ covariance @ slopes)
    else:  # with no peak inside, the error of the curve's own height stands in
        drop += math.sqrt(2 * DROP_95 * covariance[0, 0])
    return Profile(coordinates, heights, float(curve.max() - drop), np.array([grid, curve]))


def crossings(profile: Profile) -> tuple[Floats, list[bool]]:
    """The outermost crossings of the threshold, and whether the profile ends before each."""
    x, y = profile.coordinates, profile.heights
    if profile.smoothed is not None:
        x, y = profile.smoothed
    first, *_, last = np.flatnonzero(y >= profile.threshold).repeat(2)
    ends = []
    is_open = []
    for inside, outside, edge in ((first, first - 1, 0), (last, last + 1, -1)):
        end = x[inside]
        if 0 <= outside < len(x):
            pair = [outside, inside]
            end = np.interp(profile.threshold, np.nan_to_num(y[pair]), x[pair])
        ends.append(end)
        is_open.append(bool(end == profile.coordinates[edge] and y[inside] > profile.threshold))
    return np.array(ends), is_open


def _local_quadratic(x: Floats, y: Floats, at: float) -> _Quadratic:
    """Weighted least squares with tricube weights on the nearest points, as in loess."""
    distances = np.abs(x - at)
    neighbours = max(int(_SPAN * len(x)), _FEWEST_NEIGHBOURS)
    reach = np.sort(distances)[neighbours]
    weights = (1 - (distances / reach) ** 3).clip(0) ** 3
    design = np.vander(x - at, 3, increasing=True)
    inverse = np.linalg.pinv(design.T * weights @ design)
    coefficients = inverse @ (design.T * weights) @ y
    freedom = max(np.count_nonzero(weights) - 3, 1)
    variance = weights @ (y - design @ coefficients) ** 2 / freedom
    return _Quadratic(coefficients, variance * inverse)
