"""Independent runs of a random filter, pooled into one estimate with its Monte Carlo error."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.estimation.estimate import Track
from rn_ssm.filters.driver import combined_diagnostics
from rn_ssm.filters.marginals import Marginals
from rn_ssm.findings import Finding, Kind
from rn_ssm.process.observations import NoSurvivor


def pooled_track(run: Callable[[], Track], repeats: int) -> Track:
    """So many runs as one. Any that loses all its particles counts as a likelihood of 0."""
    if repeats == 1:
        return run()
    tracks = []
    deaths = []
    for _ in range(repeats):
        try:
            tracks.append(run())
        except NoSurvivor as death:
            deaths.append(death.with_traceback(None))
    if not tracks:
        raise deaths[0]
    findings = [*next((each.warnings for each in tracks if each.warnings), ())]
    if deaths:
        details = len(deaths), repeats
        findings.insert(0, Finding(Kind.DEAD_RUNS, subject=str(deaths[0]), details=details))
    loglik, error = pooled_loglik([each.loglik for each in tracks] + [-math.inf] * len(deaths))
    return tracks[-1]._replace(
        marginals=Pooled([each.marginals for each in tracks]),
        loglik=loglik,
        loglik_se=error,
        diagnostics=combined_diagnostics([each.diagnostics for each in tracks]),
        warnings=findings,
    )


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
