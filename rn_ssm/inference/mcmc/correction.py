"""Importance weights that turn an approximate posterior into the exact one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rn_ssm.arrays import Flags, Floats, Ints
from rn_ssm.inference.log_density import Evaluation, LogDensity
from rn_ssm.inference.mcmc.chain import kept_terms
from rn_ssm.inference.mcmc.run import Run
from rn_ssm.inference.mcmc.settings import AUTO, MCMC
from rn_ssm.inference.posterior_file import log_likelihood, over_draws
from rn_ssm.jobs import Workers
from rn_ssm.numerics.resampling import effective_size, systematic
from rn_ssm.process.observations import NoSurvivor
from rn_ssm.reports.arviz_calls import convergence, pareto_smoothed

_BATCH = 20


class Correction(NamedTuple):
    """The corrected values over (chain, draw, free value), and what the posterior says of them."""

    values: Floats
    groups: dict[str, xr.Dataset]
    figures: dict[str, Any]
    warnings: list[str]


def correction(
    run: Run, exact: LogDensity, count: int, key: list[int], pool: Workers
) -> Correction:
    """The importance-sampling correction of Vihola, Helske and Franks (2020).

    Each of some evenly spaced draws gets the weight (unbiased likelihood) / (approximate
    likelihood). The weights are Pareto-smoothed, and the draws are resampled by them. If no weight
    is above 0, the draws stay as they are.

    Args:
        run: The chains under the approximate method.
        exact: The density under an unbiased method.
        count: How many draws to weight.
        key: The seed.
        pool: The workers.
    """
    values, space = run.values, exact.space
    total = values[..., 0].size
    (chain, draw), log_weights, found = weigh(run, exact, count, key, pool)
    failures = [each.failure for each in found if each.failure]
    # Where no particle survives, 0 is a fair estimate. Any other failure leaves out a true weight.
    unfair = [each for each in failures if not isinstance(each, NoSurvivor)]
    reason = next(iter(unfair + failures), "")
    before = values[chain, draw]
    sources = {"from_chain": ("weighted", chain), "from_draw": ("weighted", draw)}
    importance = xr.Dataset({"log_weight": ("weighted", log_weights)}, sources)
    is_zero = log_weights == -np.inf
    if is_zero.all():
        warning = f"The draws are NOT corrected: {exact.method} failed at every one. {reason}"
        return Correction(values, {"importance": importance}, {}, [warning])

    weights, k_hat = pareto_smoothed(log_weights)
    # Resampling keeps the order, so ArviZ sees repeats as autocorrelation and its ESS is honest.
    chosen = systematic(weights, total, np.random.default_rng([*key, total]))
    corrected = before[chosen].reshape(values.shape)
    scores = (before - before.mean(axis=0)) / before.std(axis=0).clip(1e-300)
    importance["shift_in_sds"] = xr.DataArray(weights @ scores, {"name": space.names})
    groups = {"approximate_posterior": over_draws(space, values), "importance": importance}
    terms = np.array([each.terms[: kept_terms(exact)] for each in found])[chosen]
    groups |= log_likelihood(space, terms.reshape(*values.shape[:2], terms.shape[1]))
    figures = {
        "correction": str(exact.method),
        "zero_weights": int(is_zero.sum()),
        "k_hat": k_hat,
        "weights_ess": effective_size(weights),
        "shift_in_sds": weights @ scores,
    }
    warnings = []
    if unfair or is_zero.mean() > AUTO.zero_weights:
        warnings.append(f"{_lost_part(exact, before, scores, is_zero)} One reason: {reason}")
    if faults := faults_of(figures, len(weights)):
        warnings.append(
            f"The correction cannot be trusted: {faults}. Correct with more particles, or sample "
            "with a particle filter itself."
        )
    _, (name, ess) = convergence(over_draws(space, corrected))
    if ess < MCMC.least_ess:
        warnings.append(
            f"The corrected effective sample size (ESS) of {name!r} is only {ess:.0f}. Take more "
            "draws, weight more of them, or correct with more particles."
        )
    return Correction(corrected, groups, figures, warnings)


def weigh(
    run: Run, exact: LogDensity, count: int, key: list[int], pool: Workers
) -> tuple[tuple[Ints, Ints], Floats, list[Evaluation]]:
    """The chain and draw of some evenly spaced draws, their log weights, and likelihoods."""
    logliks = run.statistics["loglik"]
    pooled = np.linspace(0, logliks.size, min(count, logliks.size), endpoint=False).astype(np.int64)
    places = np.divmod(pooled, logliks.shape[1])
    values = run.values[places]
    found = evaluations(exact, values, key, pool)
    return places, [each.total for each in found] - logliks[places], found


def evaluations(
    exact: LogDensity, values: Floats, key: list[int], pool: Workers
) -> list[Evaluation]:
    """The likelihood at each of some vectors of values, on the workers."""
    jobs = [(exact, values[i : i + _BATCH], [*key, i]) for i in range(0, len(values), _BATCH)]
    batches = pool.collect(_evaluations, jobs, f"weighting by {exact.method}")
    return [each for batch in batches for each in batch]


def faults_of(figures: Mapping[str, Any], count: int) -> str:
    """The tests that so many weights fail, if any. The limit on k̂ is of Vehtari et al. (2024)."""
    k_hat, effective = figures["k_hat"], figures["weights_ess"]
    faults = []
    if effective < min(100, count / 2):
        faults.append(f"its {count} weights have an effective sample size of only {effective:.0f}")
    if k_hat > 0.7 and effective < 0.95 * count:  # nearly equal weights have no tail to fit
        faults.append(f"the weights' Pareto k is {k_hat:.2f}, where above 0.7 is bad")
    return ", and ".join(faults)


def _lost_part(exact: LogDensity, values: Floats, scores: Floats, is_zero: Flags) -> str:
    """Says where the draws without a weight lie, by the value in which they stand out most."""
    i = int(np.abs(scores[is_zero].mean(axis=0)).argmax())
    lost = values[is_zero, i]
    return (
        f"{exact.method} failed at {len(lost)} of {len(values)} draws, with "
        f"{exact.space.names[i]} from {lost.min():.3g} to {lost.max():.3g}. They got no weight, so "
        "the corrected posterior may lack that part, and be too narrow."
    )


def _evaluations(exact: LogDensity, values: Floats, key: list[int]) -> list[Evaluation]:
    rng = np.random.default_rng(key)
    return [exact(each, rng) for each in values]
