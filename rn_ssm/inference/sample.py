"""`sample`: the posterior of the parameters that have priors."""

from __future__ import annotations

import contextlib
import math
import time
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError, whole_number
from rn_ssm.estimation.run import warn_of
from rn_ssm.filters.methods import MethodLike, as_method
from rn_ssm.formats.tables.binding import bind_data
from rn_ssm.formats.tables.series import Data
from rn_ssm.inference import posterior_file
from rn_ssm.inference.log_density import Likelihood
from rn_ssm.inference.mcmc.chain import STATISTICS, Chain
from rn_ssm.inference.mcmc.correction import correction
from rn_ssm.inference.mcmc.initialise import launch
from rn_ssm.inference.parameters import unknowns_of
from rn_ssm.inference.replicates import replicate
from rn_ssm.jobs import Workers, progress_bar
from rn_ssm.model.model import Model, limited
from rn_ssm.numerics.seeds import Seed, seed_number
from rn_ssm.reports.arviz_calls import convergence, inference_data

if TYPE_CHECKING:
    from arviz import InferenceData

_ROUND_SECONDS = 1.0
_WORST_R_HAT = 1.02
_LEAST_ESS = 200
_MANY_FAILURES = 0.05
_MORE_WEIGHTS = "Take more draws, weight more of them, or correct with more particles."
_REPLICATES, _REPLICATED_ROWS = 400, 100_000
# Separate streams of random numbers under one seed.
_CHAINS, _WEIGHTS, _PREDICTIONS = range(3)


def sample(
    model: Model,
    data: Data,
    method: MethodLike = "gpf",
    draws: int = 1000,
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

    Each chain keeps `draws` steps after `tune` (by default 300, and 100 for each parameter).
    `correct`, such as 'bridge:200' or 'exact', removes a deterministic method's error by weighting
    `weighted` of the draws (by default a quarter, and at least 500). A value at which the model is
    invalid, or a path needs over `max_events` between rows, is rejected and counted.

    `posterior.attrs` has the model's text, the settings, the warnings and the correction's figures.
    Ctrl-C returns the draws so far.
    """
    chosen, unknowns = as_method(method), unknowns_of(model)
    if correct is not None:
        _check_correction(method, correct)
    draws, count = whole_number(draws, "draws"), whole_number(chains, "chains")
    tune = 300 + 100 * len(unknowns) if tune is None else whole_number(tune, "tune", least=0)
    weighted = whole_number(
        max(draws * count // 4, 500) if weighted is None else weighted, "weighted"
    )
    with_data, panel = bind_data(limited(model, max_events), data)
    likelihood = Likelihood(with_data, panel, chosen, unknowns)
    pool, number, size = Workers(workers), seed_number(seed), len(unknowns)

    started = launch(likelihood, count, tune, np.random.default_rng([number, _CHAINS]))
    table, failure = _run(likelihood, started, draws, pool)
    values = table[..., :size]
    statistics = dict(zip(STATISTICS, np.moveaxis(table[..., size:], -1, 0), strict=True))
    groups = {"posterior": posterior_file.over_draws(likelihood.names, values)}
    doubts = _doubts(likelihood, groups["posterior"], values, statistics, failure)
    figures: dict[str, Any] = {"rejected": int(statistics["failed"].sum()), "tune": tune}

    finished = False
    if table.shape[1] == draws:
        with contextlib.suppress(KeyboardInterrupt):
            if correct is not None:
                pooled, logliks = values.reshape(-1, size), statistics["loglik"].ravel()
                key = seed_number(np.random.default_rng([number, _WEIGHTS]))
                found = correction(likelihood.by(correct), pooled, logliks, weighted, key, pool)
                if len(found.chosen):
                    values = pooled[found.chosen].reshape(values.shape)
                    groups["approximate_posterior"] = groups["posterior"]
                    groups["posterior"] = posterior_file.over_draws(likelihood.names, values)
                    _, slowest = convergence(groups["posterior"])
                    doubts += _too_few(slowest, "corrected ", _MORE_WEIGHTS)
                groups["importance"] = posterior_file.importance(found, likelihood.names, draws)
                figures, doubts = figures | found.figures, doubts + found.doubts
            groups["posterior_predictive"] = _predictive(likelihood, values, number, pool, doubts)
            finished = True
    if not finished:
        lacks = " They are NOT corrected." if correct and "correction" not in figures else ""
        doubts.append(f"Interrupted, with {table.shape[1]} draws in each chain.{lacks}")

    groups["sample_stats"] = posterior_file.sample_stats(statistics)
    groups["observed_data"] = posterior_file.observed(likelihood)
    figures["interrupted"] = int(not finished)
    attrs = posterior_file.attributes(model, str(chosen), number, figures, doubts)
    groups["posterior"].attrs.update(attrs)
    warn_of(doubts, chosen)
    return inference_data(groups, attrs)


def _check_correction(method: MethodLike, correct: MethodLike) -> None:
    if as_method(method).is_random:
        raise InputError(f"Sampling with {method} is already exact, so it takes no correction.")
    if not as_method(correct).is_unbiased:
        raise InputError(f"correct must be 'bridge:N', 'bootstrap:N' or 'exact', not {correct!r}.")


def _run(
    likelihood: Likelihood, chains: list[Chain], draws: int, pool: Workers
) -> tuple[Floats, str]:
    """Draws over (chain, draw, column), and a reason for a rejection.

    The chains go in short rounds, so that Ctrl-C loses little. Each carries its own generator, so
    the rounds' lengths do not change its draws.
    """
    blocks: list[list[Floats]] = [[] for _ in chains]
    left, stride = chains[0].tune + draws, 1
    try:
        with progress_bar(left * len(chains), f"sampling by {likelihood.method}") as bar:
            while left:
                stride, began = min(stride, left), time.perf_counter()
                jobs = {i: (chain, likelihood, stride) for i, chain in enumerate(chains)}
                left -= stride
                backlog = len(chains) * left / stride if stride > 16 or len(blocks[0]) > 3 else 0
                for i, (chains[i], block) in pool.map(Chain.advance, jobs, backlog):
                    blocks[i].append(block)
                    bar.update(stride)
                pace = _ROUND_SECONDS / (time.perf_counter() - began)
                stride = math.ceil(stride * min(pace, 4))
    except KeyboardInterrupt:
        if not all(sum(map(len, each)) for each in blocks):
            raise
    tables = [np.concatenate(each) for each in blocks]
    failure = next((chain.failure for chain in chains if chain.failure), "")
    return np.array([each[: min(map(len, tables))] for each in tables]), failure


def _doubts(
    likelihood: Likelihood,
    posterior: xr.Dataset,
    values: Floats,
    statistics: dict[str, Floats],
    failure: str,
) -> list[str]:
    doubts: list[str] = []
    if not likelihood.method.is_random:
        best = values.reshape(-1, values.shape[-1])[statistics["lp"].argmax()]
        likelihood(best.tolist(), doubts=doubts)
    if (failed := statistics["failed"]).mean() > _MANY_FAILURES:
        doubts.append(
            f"{failed.sum():.0f} of {failed.size} proposals were rejected because the model was "
            f"invalid or the filter failed, so the posterior may lack a part. One reason: {failure}"
        )
    (name, r_hat), slowest = convergence(posterior)
    remedy = "Take more draws" + (", or more particles." if likelihood.method.is_random else ".")
    if r_hat > _WORST_R_HAT:
        doubts.append(f"The chains disagree: R-hat is {r_hat:.2f} for {name!r}. {remedy}")
    return doubts + _too_few(slowest, "", remedy)


def _too_few(slowest: tuple[str, float], kind: str, remedy: str) -> list[str]:
    name, ess = slowest
    doubt = f"The {kind}effective sample size (ESS) of {name!r} is only {ess:.0f}. {remedy}"
    return [] if ess >= _LEAST_ESS else [doubt]


def _predictive(
    likelihood: Likelihood, values: Floats, seed: int, pool: Workers, doubts: list[str]
) -> xr.Dataset:
    chains, draws, _ = values.shape
    rows = sum(len(series.times) for series in likelihood.panel.series.values())
    wanted = min(_REPLICATES, max(_REPLICATED_ROWS // rows, 40))
    kept = range(0, draws, math.ceil(draws * chains / wanted))
    jobs = {
        (chain, draw): (likelihood, values[chain, draw].tolist(), [seed, _PREDICTIONS, chain, draw])
        for chain in range(chains)
        for draw in kept
    }
    found = dict(pool.map(replicate, jobs))
    tables = [np.array(each) for each in zip(*(found[key] for key in jobs), strict=True)]
    if lost := sum(np.isnan(table[:, 0, 0]).sum() for table in tables):
        doubts.append(f"{lost} posterior predictive series could not be simulated, and are NaN.")
    shaped = [table.reshape(chains, len(kept), *table.shape[1:]) for table in tables]
    return posterior_file.over_rows(likelihood, shaped, {"chain": range(chains), "draw": kept})
