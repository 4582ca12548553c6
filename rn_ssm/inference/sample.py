"""`sample`: the posterior of the parameters that have priors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rn_ssm.data.panel import Data
from rn_ssm.errors import InputError, whole_number
from rn_ssm.estimation.series_notes import warn_of
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.inference import posterior_file
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.mcmc.correction import Correction, correction
from rn_ssm.inference.mcmc.modes import find_modes
from rn_ssm.inference.mcmc.run import Run
from rn_ssm.inference.parameters import ParameterSpace
from rn_ssm.inference.replicates import posterior_predictive
from rn_ssm.jobs import Workers
from rn_ssm.model.model import Model, limited
from rn_ssm.numerics.seeds import Seed, seed_number
from rn_ssm.reports.arviz_calls import inference_data

if TYPE_CHECKING:
    from arviz import InferenceData

# Separate streams of random numbers under one seed.
_CHAINS, _WEIGHTS, _PREDICTIONS, _REPORT = range(4)


def sample(
    model: Model,
    data: Data,
    method: MethodLike = "gpf",
    draws: int | None = None,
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
    density = LogDensity.of(limited(model, max_events), data, method, free=None)
    exact = (
        None
        if correct is None
        else density.by(_corrector(density.method, as_method(correct))).accepted()
    )
    size = 1000 if draws is None else whole_number(draws, "draws")
    count = whole_number(chains, "chains")
    tune = _tuning_steps(density.space) if tune is None else whole_number(tune, "tune", least=0)
    weighted = whole_number(
        max(size * count // 4, 500) if weighted is None else weighted, "weighted"
    )
    pool = Workers(workers)
    number = seed_number(seed)

    rng = np.random.default_rng([number, _CHAINS])
    run = Run(density, find_modes(density, rng), rng.spawn(count), pool)
    corrected = predicted = None
    try:
        run.start(tune, size)
        if draws is None:
            run.converge()
        if exact:
            corrected = correction(run, exact, weighted, [number, _WEIGHTS], pool)
        values = corrected.values if corrected else run.values
        predicted, lost = posterior_predictive(density, values, [number, _PREDICTIONS], pool)
    except KeyboardInterrupt:
        if not run.points.size:
            raise
        lacks = " They are NOT corrected." if exact and not corrected else ""
        lost = [f"Interrupted, with {run.points.shape[1]} draws in each chain.{lacks}"]

    values, groups, figures, doubts = corrected or Correction(run.values, {}, {}, [])
    warnings = [*_filter_warnings(run, [number, _REPORT]), *run.warnings(), *doubts, *lost]
    rejected = sum(chain.failures for chain in run.chains)
    figures.update(rejected=rejected, tune=tune, thin=run.thin, interrupted=int(predicted is None))
    attrs = posterior_file.attributes(model, density, number, figures, warnings)
    groups["posterior"] = posterior_file.over_draws(density.space, values).assign_attrs(attrs)
    groups["sample_stats"] = posterior_file.sample_stats(run.statistics, not density.space.own)
    groups["observed_data"] = posterior_file.RowLayout(density).observed()
    if predicted is not None:
        groups["posterior_predictive"] = predicted
    warn_of(warnings, density.method)
    return inference_data(groups, attrs)


def _corrector(method: Method, correct: Method) -> Method:
    if method.is_random and method.is_unbiased:
        raise InputError(f"Sampling with {method} is already exact, so it takes no correction.")
    if not correct.is_unbiased:
        raise InputError(
            "correct must be 'bridge:N', 'bootstrap:N', 'exact' or a Filter with is_unbiased = "
            f"True, not {correct.label!r}."
        )
    return correct


def _tuning_steps(space: ParameterSpace) -> int:
    """They grow with the most coordinates that a chain moves at once."""
    shared = len(space.shared) - (len(space.hyperparameters) if space.own else 0)
    return 300 + 100 * max(shared, len(space.own))


def _filter_warnings(run: Run, key: list[int]) -> list[str]:
    """The filter's own, at the best draw. Noise does no harm to PMMH, so it has none."""
    if run.density.method.is_random and run.density.method.is_unbiased:
        return []
    best = np.concatenate(run.values)[run.statistics["lp"].argmax()]
    return run.density.report(best, np.random.default_rng(key)).warnings
