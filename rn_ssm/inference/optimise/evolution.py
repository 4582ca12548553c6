"""A search that needs nothing but noisy values of a log-density."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from rn_ssm.arrays import Floats


class _Tuning(NamedTuple):
    effective_share: float = 0.4  # weights are tempered to this effective sample size
    learning_rate: float = 0.5  # of the covariance
    widening: float = 1.5  # of the covariance, when no point has a density


_TUNING = _Tuning()


class Generation(NamedTuple):
    """A normal distribution, and the median log-density of the points that it was fitted to.

    Attributes:
        is_tempered: Whether those points were spread more widely than the density itself.
    """

    centre: Floats
    covariance: Floats
    height: float
    is_tempered: bool


def evolve(
    log_density: Callable[[Floats], float], centre: Floats, sds: Floats, rng: np.random.Generator
) -> Iterator[Generation]:
    """The cross-entropy method, with the rank-μ covariance update of CMA-ES (Hansen 2016).

    Each generation weights points from a normal by density^β, and moves the normal towards them.
    β is the largest up to 1 that leaves enough weight spread out. Once it is 1, generations
    apply Bayes' rule again and again, so they average out the noise and close in on the maximum.

    Args:
        log_density: It may be random, and −∞.
        centre: The first normal's mean.
        sds: Its sds. A coordinate with 0 is held.
        rng: It draws the points.
    """
    moving = np.flatnonzero(sds)
    size = 12 + 4 * len(moving)
    covariance = np.diag(sds[moving] ** 2)
    while True:
        half = rng.standard_normal((size // 2, len(moving))) @ np.linalg.cholesky(covariance).T
        offsets = np.vstack([half, -half])
        points = np.tile(centre, (size, 1))
        points[:, moving] += offsets
        heights = np.array([log_density(point) for point in points])
        is_alive = heights > -np.inf
        if not is_alive.any():
            covariance = covariance * _TUNING.widening
            yield Generation(centre, covariance, -np.inf, is_tempered=True)
            continue
        weights, power = _tempered(heights[is_alive])
        centre = weights @ points[is_alive]
        # About the old centre, so that the normal stretches along the way that it is going.
        seen = offsets[is_alive].T * weights @ offsets[is_alive]
        covariance = covariance + _TUNING.learning_rate * (seen - covariance)
        yield Generation(centre, covariance, float(np.median(heights[is_alive])), power < 1)


def _tempered(heights: Floats) -> tuple[Floats, float]:
    """Normalised weights, and the power of the density that they stand for."""

    def weights(power: float) -> Floats:
        raw = np.exp(power * (heights - heights.max()))
        return raw / raw.sum()

    def surplus(log_power: float) -> float:
        return float(
            1 / (weights(np.exp(log_power)) ** 2).sum() - _TUNING.effective_share * len(heights)
        )

    if surplus(0) >= 0:
        return weights(1), 1.0
    flat = -np.log(np.ptp(heights)) - 3
    power = float(np.exp(optimize.brentq(surplus, flat, 0, xtol=0.01)))
    return weights(power), power
