"""Independent runs of a random filter, pooled into one estimate with its Monte Carlo error."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.filters.marginals import Marginals
from rn_ssm.process.observations import NoSurvivor

Result = TypeVar("Result")


def surviving_runs(run: Callable[[], Result], repeats: int) -> tuple[list[Result], list[str]]:
    """The results of the runs that keep some particle, and a warning if others did not."""
    results = []
    deaths = []
    for _ in range(repeats):
        try:
            results.append(run())
        except NoSurvivor as death:
            deaths.append(death.with_traceback(None))
    if not results:
        raise deaths[0]
    if not deaths:
        return results, []
    return results, [f"{len(deaths)} of {repeats} runs count as a likelihood of 0. {deaths[0]}"]


def pooled_loglik(logliks: Sequence[float]) -> tuple[float, float]:
    """The log of the mean likelihood, and its jackknife standard error, which needs two runs.

    The mean is taken of the likelihoods, since those are unbiased and their logs are not.
    """
    count = len(logliks)
    if count == 1:
        return logliks[0], math.nan
    without_each = [special.logsumexp(np.delete(logliks, i)) for i in range(count)]
    error = math.inf
    if np.isfinite(without_each).all():
        error = math.sqrt(count - 1) * float(np.std(without_each))
    return float(special.logsumexp(logliks)) - math.log(count), error


class Pooled(NamedTuple):
    """Several estimates of the same marginals. Modes and quantiles are the runs' medians."""

    runs: Sequence[Marginals]

    def mean(self) -> Floats:
        return np.mean([run.mean() for run in self.runs], axis=0)

    def variance(self) -> Floats:
        within = np.mean([run.variance() for run in self.runs], axis=0)
        return within + np.var([run.mean() for run in self.runs], axis=0)

    def mode(self) -> Floats:
        return _middle([run.mode() for run in self.runs])

    def quantile(self, q: float) -> Floats:
        return _middle([run.quantile(q) for run in self.runs])

    def cdf(self, points: Floats) -> Floats:
        return np.mean([run.cdf(points) for run in self.runs], axis=0)


def _middle(values: list[Floats]) -> Floats:
    """A median that is one of the values, so that counts stay whole."""
    return np.quantile(values, 0.5, axis=0, method="closest_observation")
