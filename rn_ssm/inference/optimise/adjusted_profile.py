"""Intervals from a profile likelihood whose points have Monte Carlo error."""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Flags, Floats
from rn_ssm.inference.optimise.maximum import DROP_95, Profile


class _Tuning(NamedTuple):
    span: float = 0.75  # the share of the points in each local fit, as in loess
    fewest_neighbours: int = 5
    curve_points: int = 65
    relevant_drop: float = 12.0  # points lower than this say nothing, and would bend the smoother


_TUNING = _Tuning()


def adjusted_profile(coordinates: Floats, heights: Floats) -> Profile:
    """The Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017).

    The points are smoothed by local quadratic regression. With −a x² + b x the quadratic at the
    smooth curve's peak, and se_mc the error of its maximiser b / 2a by the delta method, the
    interval is where the curve is within χ²₀.₉₅ (a se_mc² + ½) of its peak.

    Args:
        coordinates: Increasing.
        heights: The estimated profile at each.
    """
    is_relevant = heights > heights.max() - _TUNING.relevant_drop
    # A neighbour on each side shows where a steep profile falls.
    is_relevant = np.convolve(is_relevant, np.ones(3))[1:-1].astype(bool) & np.isfinite(heights)
    if is_relevant.sum() <= _TUNING.fewest_neighbours:
        return Profile(coordinates, heights, heights.max() - DROP_95)
    x = coordinates[is_relevant]
    y = np.maximum(heights[is_relevant], heights.max() - 2 * _TUNING.relevant_drop)
    grid = np.linspace(x[0], x[-1], _TUNING.curve_points)
    curve = np.array([_local_quadratic(x, y, at)[0][0] for at in grid])

    (_, b, minus_a), covariance = _local_quadratic(x, y, grid[curve.argmax()])
    a = -minus_a
    drop = DROP_95
    if a > 0 and 0 < curve.argmax() < len(grid) - 1:
        slopes = np.array([0, 1 / (2 * a), b / (2 * a**2)])
        drop += 2 * DROP_95 * a * (slopes @ covariance @ slopes)
    else:  # with no peak inside, the error of the curve's own height stands in
        drop += math.sqrt(2 * DROP_95 * covariance[0, 0])
    return Profile(coordinates, heights, float(curve.max() - drop), np.array([grid, curve]))


def crossings(profile: Profile) -> tuple[Floats, Flags]:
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
    return np.array(ends), np.array(is_open)


def _local_quadratic(x: Floats, y: Floats, at: float) -> tuple[Floats, Floats]:
    """c₀, c₁, c₂ of Σ cₖ (x − at)ᵏ, and their covariance, with tricube weights as in loess."""
    distances = np.abs(x - at)
    neighbours = max(int(_TUNING.span * len(x)), _TUNING.fewest_neighbours)
    reach = np.sort(distances)[neighbours]
    weights = (1 - (distances / reach) ** 3).clip(0) ** 3
    design = np.vander(x - at, 3, increasing=True)
    inverse = np.linalg.pinv(design.T * weights @ design)
    coefficients = inverse @ (design.T * weights) @ y
    freedom = max(np.count_nonzero(weights) - 3, 1)
    variance = weights @ (y - design @ coefficients) ** 2 / freedom
    return coefficients, variance * inverse
