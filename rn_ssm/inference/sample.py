"""`sample`: the posterior of the parameters that have priors."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from rn_ssm.arrays import Floats
from rn_ssm.data.panel import Data
from rn_ssm.errors import InputError, whole_number
from rn_ssm.estimation.series_notes import warn_of
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.inference import posterior_file
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.mcmc.chain import STATISTICS
from rn_ssm.inference.mcmc.correction import correction
from rn_ssm.inference.mcmc.initialise import initialise_chains
from rn_ssm.inference.mcmc.run import Draws, run_chains
from rn_ssm.inference.parameters import ParameterSpace
from rn_ssm.inference.replicates import posterior_predictive
from rn_ssm.jobs import Workers
from rn_ssm.model.model import Model, limited
from rn_ssm.numerics.seeds import Seed, seed_number
from rn_ssm.reports.arviz_calls import convergence, inference_data

if TYPE_CHECKING:
    from arviz import InferenceData

_WORST_R_HAT = 1.02
_LEAST_ESS = 200
# A run that chooses its own length stops only well clear of those warnings.
_GOOD_R_HAT = 1.015
_GOOD_ESS = 300
_MANY_FAILURES = 0.05
_FIRST_TUNING = 300
_TUNING_PER_NAME = 100
_LEAST_WEIGHTED = 500
# Separate streams of random numbers under one seed.
_CHAINS, _WEIGHTS, _PREDICTIONS, _REPORT = range(4)


class _UntilConverged(int):
    """The default of `draws`: the result has this many, however many steps they take."""


_DEFAULT_DRAWS = _UntilConverged(1000)


class _Result(NamedTuple):
    """The parts of a posterior, which each stage adds to, so that Ctrl-C keeps what is done."""

    groups: dict[str, xr.Dataset]
    figures: dict[str, Any]
    warnings: list[str]


def sample(
    model: Model,
    data: Data,
    method: MethodLike = "gpf",
    draws: int = _DEFAULT_DRAWS,
    chains: int = 4,
    correct: MethodLike | None = None,
    seed: Seed = None,
    workers: int | None = None,
    *,
    tune: int | None = None,
    weighted: int | None = None,
    max_events: int = 1_000_000,
) -> InferenceData:
    """Adaptive MCMC with any method as the likelihood. With a particle filter, it is PMMH.

    A value at which the model is invalid or the filter fails is rejected and counted. Ctrl-C
    returns the draws so far.

    Args:
        model: Its parameters that have priors are inferred.
        data: As for `filter`. Series share the values that are not `per series`.
        method: As for `filter`.
        draws: If given, each chain takes and keeps this many steps. Otherwise the chains run on
            until R-hat and the ESS are good, for at most 32,000 steps, and are thinned to 1,000.
        chains: How many.
        correct: An unbiased method, such as 'bridge:200' or 'exact', whose importance weights
            remove a deterministic method's error.
        seed: Makes the result repeatable, with any number of workers.
        workers: Processes. None is every core, for long work.
        tune: Steps of adaptation before the draws: by default 300, and 100 for each name.
        weighted: How many draws `correct` weights: by default a quarter, and at least 500.
        max_events: A path that needs more between two rows is a failure.

    Returns:
        An InferenceData, or under ArviZ 1 a DataTree. Its `attrs` have the model's text, the
        settings, the warnings and the correction's figures.
    """
    chosen = as_method(method)
    corrector = None if correct is None else _corrector(chosen, as_method(correct))
    density = LogDensity.of(limited(model, max_events), data, chosen, free=None)
    exact = density.by(corrector).accepted() if corrector else None
    space = density.space
    runs_on = draws is None or isinstance(draws, _UntilConverged)
    draws = whole_number(_DEFAULT_DRAWS if runs_on else draws, "draws")
    count = whole_number(chains, "chains")
    if tune is None:
        tune = _FIRST_TUNING + _TUNING_PER_NAME * _largest_block(space)
    if weighted is None:
        weighted = max(draws * count // 4, _LEAST_WEIGHTED)
    tune = whole_number(tune, "tune", least=0)
    weighted = whole_number(weighted, "weighted")
    pool = Workers(workers)
    number = seed_number(seed)

    def has_converged(points: Floats) -> bool:
        (_, r_hat), (_, ess) = convergence(posterior_file.over_draws(space, _values(space, points)))
        return r_hat <= _GOOD_R_HAT and ess >= _GOOD_ESS

    started = initialise_chains(density, count, np.random.default_rng([number, _CHAINS]))
    run = run_chains(density, started, tune, draws, pool, has_converged if runs_on else None)
    values = _values(space, run.table[..., : -len(STATISTICS)])
    columns = np.moveaxis(run.table[..., -len(STATISTICS) :], -1, 0)
    statistics = dict(zip(STATISTICS, columns, strict=True))
    result = _Result({"posterior": posterior_file.over_draws(space, values)}, {}, [])
    rejected = sum(chain.failures for chain in run.chains)
    result.figures.update(rejected=rejected, tune=tune, thin=run.thin, interrupted=1)
    best = np.concatenate(values)[statistics["lp"].argmax()]
    result.warnings.extend(_filter_warnings(density, best, [number, _REPORT]))
    result.warnings.extend(_chain_warnings(chosen, run, result.groups["posterior"]))

    if not run.is_interrupted:
        with contextlib.suppress(KeyboardInterrupt):
            if exact:
                key = seed_number(np.random.default_rng([number, _WEIGHTS]))
                values = _correct(result, exact, values, statistics["loglik"], weighted, key, pool)
            predicted, lost = posterior_predictive(density, values, [number, _PREDICTIONS], pool)
            result.groups["posterior_predictive"] = predicted
            result.warnings.extend(lost)
            result.figures["interrupted"] = 0
    if result.figures["interrupted"]:
        lacks = " They are NOT corrected." if exact and "correction" not in result.figures else ""
        result.warnings.append(f"Interrupted, with {values.shape[1]} draws in each chain.{lacks}")

    result.groups["sample_stats"] = posterior_file.sample_stats(statistics, not space.own)
    result.groups["observed_data"] = posterior_file.RowLayout(density).observed()
    attrs = posterior_file.attributes(model, density, number, result.figures, result.warnings)
    result.groups["posterior"].attrs.update(attrs)
    warn_of(result.warnings, chosen)
    return inference_data(result.groups, attrs)


def _corrector(method: Method, correct: Method) -> Method:
    if method.is_random and method.is_unbiased:
        raise InputError(f"Sampling with {method} is already exact, so it takes no correction.")
    if not correct.is_unbiased:
        raise InputError(
            "correct must be 'bridge:N', 'bootstrap:N', 'exact' or a Filter with is_unbiased = "
            f"True, not {correct.label!r}."
        )
    return correct


def _largest_block(space: ParameterSpace) -> int:
    """The most coordinates that a chain moves at once."""
    if not space.own:
        return len(space.shared)
    return max(len(space.shared) - len(space.hyperparameters), len(space.own))


def _values(space: ParameterSpace, points: Floats) -> Floats:
    """Points over (chain, draw, coordinate), as values."""
    values = np.empty(points.shape)
    for i, each in enumerate(space.parameters):
        column = each.bijector.value(points[..., i])
        values[..., i] = np.floor(column) if each.is_discrete else column
    return values


def _correct(
    result: _Result,
    exact: LogDensity,
    values: Floats,
    logliks: Floats,
    weighted: int,
    seed: int,
    pool: Workers,
) -> Floats:
    """Add the correction to the result, and return the corrected values."""
    pooled = np.concatenate(values)
    found = correction(exact, pooled, logliks.ravel(), weighted, seed, pool)
    groups = result.groups
    groups["importance"] = posterior_file.importance(found, exact.space.names, values.shape[1])
    result.figures.update(found.figures)
    result.warnings.extend(found.warnings)
    if not len(found.chosen):
        return values
    corrected = pooled[found.chosen].reshape(values.shape)
    groups["approximate_posterior"] = groups["posterior"]
    groups["posterior"] = posterior_file.over_draws(exact.space, corrected)
    _, (name, ess) = convergence(groups["posterior"])
    if ess < _LEAST_ESS:
        result.warnings.append(
            f"The corrected effective sample size (ESS) of {name!r} is only {ess:.0f}. Take more "
            "draws, weight more of them, or correct with more particles."
        )
    return corrected


def _filter_warnings(density: LogDensity, values: Floats, key: list[int]) -> list[str]:
    """The filter's own, at the best draw. Noise does no harm to PMMH, so it has none."""
    if density.method.is_random and density.method.is_unbiased:
        return []
    return density.report(values, np.random.default_rng(key)).warnings


def _chain_warnings(method: Method, run: Draws, posterior: xr.Dataset) -> list[str]:
    warnings = []
    failures = sum(chain.failures for chain in run.chains)
    proposals = sum(chain.proposals for chain in run.chains)
    if failures > _MANY_FAILURES * proposals:
        reason = next(chain.failure for chain in run.chains if chain.failure)
        warnings.append(
            f"{failures} of {proposals} proposals were rejected because the model was invalid or "
            f"the filter failed, so the posterior may lack a part. One reason: {reason}"
        )
    (worst, r_hat), (slowest, ess) = convergence(posterior)
    remedy = "Take more draws"
    if run.thin > 1:
        remedy += f" than the {run.thin * run.table.shape[1]:,} steps that each chain took"
    remedy += ", or more particles." if method.is_random else "."
    if r_hat > _WORST_R_HAT:
        warnings.append(f"The chains disagree: R-hat is {r_hat:.2f} for {worst!r}. {remedy}")
    if ess < _LEAST_ESS:
        warnings.append(
            f"The effective sample size (ESS) of {slowest!r} is only {ess:.0f}. {remedy}"
        )
    return warnings
