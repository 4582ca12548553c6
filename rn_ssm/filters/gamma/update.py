"""Bayes' rule for a gamma belief, by quadrature."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.filters.gamma.tuning import TUNING

# The log-likelihood of a row, at each of some counts.
LogLikelihood = Callable[[Floats], Floats]

_MOST_COUNTS = 10_000_000
# A belief with a larger shape is a point.
_POINT_SHAPE = 1e14
# From here on Stirling's series is better than a difference of large terms.
_LARGE_SHAPE = 1e4
_NEWTON_STEPS = 6


class Nodes(NamedTuple):
    """Counts, and the log of prior mass times likelihood at each."""

    counts: Floats
    log_weights: Floats


def posterior_nodes(
    mean: float, variance: float, log_likelihood: LogLikelihood, spacing: int
) -> Nodes:
    """Nodes that cover the posterior.

    Args:
        spacing: That of the possible counts, if the likelihood is 0 between them, as `Exactly`'s
            is. Otherwise 0.
    """
    if mean == 0 or variance * _POINT_SHAPE <= mean**2:
        counts = np.array([mean])
        return Nodes(counts, log_likelihood(counts))
    shape = mean**2 / variance
    if spacing:
        reach = TUNING.sds_above * (math.sqrt(variance) + variance / mean)
        return _whole_counts(mean, shape, log_likelihood, mean - reach, mean + reach, spacing)
    smooth = _trapezoid(mean, shape, log_likelihood)
    top = smooth.log_weights.max()
    if top == -np.inf:
        return smooth
    weights = np.exp(smooth.log_weights - top)
    total = weights.sum()
    centre = weights @ smooth.counts / total
    if weights @ (smooth.counts - centre) ** 2 / total > TUNING.narrow_variance:
        return smooth
    # A fraction of a molecule must not explain a row much better, or worse, than whole ones do.
    whole = _whole_counts(mean, shape, log_likelihood, centre - 1, centre + 1)
    gap = np.logaddexp.reduce(whole.log_weights) - top - math.log(total)
    return whole if TUNING.most_disagreement < abs(gap) < math.inf else smooth


def matching_shape(gap: float) -> float:
    """The κ with log κ − ψ(κ) = gap, which is log E[x] − E[log x] (Minka 2002)."""
    shape = (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * max(gap, 1e-30))
    if shape >= _LARGE_SHAPE:
        return shape
    for _ in range(_NEWTON_STEPS):
        residual = math.log(shape) - special.digamma(shape) - gap
        shape = 1 / (1 / shape + residual / (shape - shape**2 * special.zeta(2, shape)))
    return shape


def _whole_counts(
    mean: float,
    shape: float,
    log_likelihood: LogLikelihood,
    low: float,
    high: float,
    spacing: int = 1,
) -> Nodes:
    """Each count from about `low` to `high` has the gamma's mass within half a spacing."""
    lowest = max(math.floor(low), 0)
    counts = np.arange(lowest, min(high + 1.0, lowest + _MOST_COUNTS))
    is_possible = log_likelihood(counts) > -np.inf
    counts = counts[is_possible] if is_possible.any() else counts[:1]
    edges = np.maximum([counts - spacing / 2, counts + spacing / 2], 0) * shape / mean
    below = special.gammainc(shape, edges)
    above = special.gammaincc(shape, edges)
    masses = np.where(counts < mean, below[1] - below[0], above[0] - above[1])
    with np.errstate(divide="ignore"):
        return Nodes(counts, np.log(masses) + log_likelihood(counts))


def _trapezoid(mean: float, shape: float, log_likelihood: LogLikelihood) -> Nodes:
    """The trapezoid rule in u = log(x/μ), on a grid that moves and zooms until it fits."""
    if shape > _LARGE_SHAPE:
        constant = math.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape)
    else:
        constant = -special.gammaln(shape) + shape * (math.log(shape) - 1)
    low = max(-TUNING.sds_below / shape**0.5 - TUNING.negligible / shape, TUNING.lowest)
    high = math.log1p(TUNING.sds_above / shape**0.5)
    for _ in range(TUNING.most_grids):
        u, step = np.linspace(low, high, TUNING.points, retstep=True)
        counts = mean * np.exp(u)
        log_weights = constant + shape * (u - np.expm1(u)) + log_likelihood(counts)
        first, last = np.flatnonzero(log_weights >= log_weights.max() - TUNING.negligible)[[0, -1]]
        if last == TUNING.points - 1 and high < TUNING.highest:
            high = min(2 * high - low, TUNING.highest)
        elif first == 0 and low > TUNING.lowest:
            low = max(2 * low - high, TUNING.lowest)
        elif last - first < TUNING.points // 3:
            low = u[first] - 2 * step
            high = u[last] + 2 * step
        else:
            break
    return Nodes(counts, log_weights + math.log(step))
