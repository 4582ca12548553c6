"""Importance weights that turn an approximate posterior into the exact one."""

from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Flags, Floats, Ints
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.jobs import Workers, progress_bar
from rn_ssm.numerics.resampling import effective_size, systematic
from rn_ssm.reports.arviz_calls import pareto_smoothed

_BATCH = 20
_HEAVY_TAIL = 0.7
_TOO_FEW = 100
# Weights that are worth this share of their number are nearly equal, and have no tail to fit.
_NEARLY_EQUAL = 0.95


class Correction(NamedTuple):
    """Among the pooled draws, `weighed` were given `log_weights`, and `chosen` were resampled."""

    weighed: Ints
    log_weights: Floats
    chosen: Ints
    figures: dict[str, Any]
    warnings: list[str]


def correction(
    exact: LogDensity, values: Floats, logliks: Floats, count: int, seed: int, pool: Workers
) -> Correction:
    """The importance-sampling correction of Vihola, Helske and Franks (2020).

    Each of some evenly spaced draws gets the weight (unbiased likelihood) / (approximate
    likelihood). The weights are Pareto-smoothed, and the draws are resampled by them.

    Args:
        exact: The density under an unbiased method.
        values: Over (pooled draw, free value).
        logliks: The approximate log-likelihood of each pooled draw.
        count: How many to weight.
        seed: It decides every random number.
        pool: The workers.

    Returns:
        The correction. Its `chosen` is empty if no weight is above 0.
    """
    weighed = np.linspace(0, len(values), min(count, len(values)), endpoint=False).astype(np.int64)
    before = values[weighed]
    exact_logliks, reason = _logliks(exact, before, seed, pool)
    log_weights = exact_logliks - logliks[weighed]
    is_lost = log_weights == -np.inf
    if is_lost.all():
        warning = f"The draws are NOT corrected: {exact.method} failed at every one. {reason}"
        return Correction(weighed, log_weights, weighed[:0], {}, [warning])

    weights, k_hat = pareto_smoothed(log_weights)
    effective = effective_size(weights)
    # Resampling keeps the order, so ArviZ sees repeats as autocorrelation and its ESS is honest.
    chosen = weighed[systematic(weights, len(values), np.random.default_rng([seed, len(values)]))]
    figures = {
        "correction": str(exact.method),
        "zero_weights": int(is_lost.sum()),
        "k_hat": k_hat,
        "weights_ess": effective,
        "shift_in_sds": (weights @ before - before.mean(axis=0)) / before.std(axis=0).clip(1e-300),
    }
    warnings = _distrust(k_hat, effective, len(weighed))
    if is_lost.any():
        warnings.insert(0, f"{_lost_part(exact, before, is_lost)} One reason: {reason}")
    return Correction(weighed, log_weights, chosen, figures, warnings)


def _distrust(k_hat: float, effective: float, count: int) -> list[str]:
    """A warning that names only the tests that failed."""
    faults = []
    if effective < min(_TOO_FEW, count / 2):
        faults.append(f"its {count} weights are worth only {effective:.0f}")
    if k_hat > _HEAVY_TAIL and effective < _NEARLY_EQUAL * count:
        faults.append(f"the weights' Pareto k is {k_hat:.2f}, where above {_HEAVY_TAIL} is bad")
    if not faults:
        return []
    return [
        f"The correction cannot be trusted: {', and '.join(faults)}. Correct with more particles, "
        "or sample with a particle filter itself."
    ]


def _lost_part(exact: LogDensity, values: Floats, is_lost: Flags) -> str:
    """Says where the draws without a weight lie, by the value in which they stand out most."""
    scores = (values[is_lost].mean(axis=0) - values.mean(axis=0)) / values.std(axis=0).clip(1e-300)
    i = int(np.abs(scores).argmax())
    lost = values[is_lost, i]
    return (
        f"{exact.method} failed at {len(lost)} of {len(values)} draws, with "
        f"{exact.space.names[i]} from {lost.min():.3g} to {lost.max():.3g}. They got no weight, so "
        "the corrected posterior may lack that part, and be too narrow."
    )


def _logliks(exact: LogDensity, values: Floats, seed: int, pool: Workers) -> tuple[Floats, str]:
    """The log-likelihood of each draw, and the reason for the first failure."""
    firsts = range(0, len(values), _BATCH)
    jobs = {first: (exact, values[first : first + _BATCH], [seed, first]) for first in firsts}
    logliks = np.empty(len(values))
    reasons = {}
    with progress_bar(len(values), f"weighting by {exact.method}") as bar:
        for first, (found, reason) in pool.map(_batch, jobs):
            logliks[first : first + _BATCH] = found
            reasons[first] = reason
            bar.update(len(found))
    return logliks, next((reasons[first] for first in firsts if reasons[first]), "")


def _batch(exact: LogDensity, values: Floats, key: list[int]) -> tuple[list[float], str]:
    rng = np.random.default_rng(key)
    found = [exact(each, rng) for each in values]
    return [each.total for each in found], next((str(x.failure) for x in found if x.failure), "")
