"""Importance weights that turn an approximate posterior into the exact one.

Each of some evenly spaced draws gets the weight (unbiased likelihood) / (approximate likelihood),
as in Vihola, Helske and Franks (2020).
"""

from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.inference.log_density import Likelihood
from rn_ssm.jobs import Workers, progress_bar
from rn_ssm.numerics.resampling import systematic
from rn_ssm.reports.arviz_calls import pareto_smoothed

_BATCH = 20
_HEAVY_TAIL = 0.7
_TOO_FEW = 100


class Correction(NamedTuple):
    """Among the pooled draws, `weighed` were given `log_weights`, and `chosen` were resampled."""

    weighed: Ints
    log_weights: Floats
    chosen: Ints
    figures: dict[str, Any]
    doubts: list[str]


def correction(
    exact: Likelihood, values: Floats, logliks: Floats, count: int, seed: int, pool: Workers
) -> Correction:
    """`values` is over (pooled draw, unknown). `chosen` is empty if no weight is above 0."""
    weighed = np.linspace(0, len(values), min(count, len(values)), endpoint=False).astype(np.int64)
    jobs = {
        first: (exact, values[weighed[first : first + _BATCH]], [seed, first])
        for first in range(0, len(weighed), _BATCH)
    }
    log_weights, reasons = -logliks[weighed], {}
    with progress_bar(len(weighed), f"weighting by {exact.method}") as bar:
        for first, (found, reasons[first]) in pool.map(_logliks, jobs):
            log_weights[first : first + _BATCH] += found
            bar.update(len(found))

    alive = log_weights > -np.inf
    figures: dict[str, Any] = {"correction": str(exact.method), "zero_weights": int((~alive).sum())}
    reason = next((reasons[first] for first in sorted(reasons) if reasons[first]), "")
    if not alive.any():
        doubt = f"The draws are NOT corrected: {exact.method} failed at every one. {reason}"
        return Correction(weighed, log_weights, weighed[:0], {}, [doubt])

    weights, k_hat = pareto_smoothed(log_weights)
    effective = float(1 / (weights @ weights))
    # Resampling keeps the order, so ArviZ sees repeats as autocorrelation and its ESS is honest.
    chosen = weighed[systematic(weights, len(values), np.random.default_rng([seed, len(values)]))]
    before = values[weighed]
    shifts = (weights @ before - before.mean(axis=0)) / before.std(axis=0).clip(1e-300)
    figures |= {"k_hat": k_hat, "weights_ess": effective, "shift_in_sds": shifts}

    doubts = []
    # Nearly equal weights have no tail to fit.
    heavy = k_hat > _HEAVY_TAIL and effective < 0.95 * len(weighed)
    if heavy or effective < min(_TOO_FEW, len(weighed) / 2):
        doubts.append(
            f"The correction cannot be trusted: Pareto k is {k_hat:.2f} (above {_HEAVY_TAIL} is "
            f"bad), and {len(weighed)} weights are worth {effective:.0f}. Correct with more "
            "particles, or sample with a particle filter itself."
        )
    if (~alive).mean() > 0.2:
        doubts.append(f"{exact.method} failed at {(~alive).sum()} of {len(alive)} draws. {reason}")
    return Correction(weighed, log_weights, chosen, figures, doubts)


def _logliks(likelihood: Likelihood, values: Floats, key: list[int]) -> tuple[list[float], str]:
    rng = np.random.default_rng(key)
    found = [likelihood(each, rng) for each in values.tolist()]
    return found, str(likelihood.failure) if -np.inf in found else ""
