"""Formulas of the state and observed firings, read from a filter's joint distribution."""

from typing import Any

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.base import Filter
from rn_ssm.filters.distributions import Distribution, Ensemble
from rn_ssm.filters.driver import Step, distribution_at, predicted, resets_in_update
from rn_ssm.filters.marginals import Samples
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import evaluator
from rn_ssm.model.model import bind
from rn_ssm.model.network import Network
from rn_ssm.numerics.resampling import effective_size
from rn_ssm.numerics.seeds import Random
from rn_ssm.process.observations import log_likelihoods

_DRAWS = 4000
# Each quantity keeps this many evenly spaced quantiles at each time.
_LEVELS = (np.arange(1000) + 0.5) / 1000
# A belief may reach states where a formula is undefined, as 0 / 0, with at most this much mass.
_MOST_UNDEFINED = 0.01
_FEWEST_EFFECTIVE = 20


def derived_names(network: Network) -> list[str]:
    """The network's own list, which must not be empty."""
    names = network.derived_names
    if not names:
        raise InputError(
            f"{network.source} has nothing derived. Add a formula, as in "
            "'R := beta * S / N / gamma', or observe the firings of a reaction."
        )
    return names


def read_derived(bound: BoundModel, distribution: Any, time: float, rng: Random) -> Samples:
    """The distribution of each derived quantity at one time. It is NaN where it is undefined."""
    states, weights = _weighted_states(distribution, rng)
    network = bound.network
    values = bound.at(states, time)
    with np.errstate(all="ignore"):
        columns = [evaluator(each.value.tree)(values) for each in network.state_formulas]
    columns += [values[name] for name in network.counters]
    summaries = [_summary(np.broadcast_to(each, len(states)), weights) for each in columns]
    means, variances, quantiles = map(np.array, zip(*summaries, strict=True))
    return Samples(means[None], variances[None], quantiles.T[:, None])


def _weighted_states(distribution: Any, rng: Random) -> tuple[Floats, Floats]:
    """Its own states, if it has them; else draws."""
    for name in ("weights", "masses"):
        if hasattr(distribution, "states") and hasattr(distribution, name):
            weights = getattr(distribution, name)
            return distribution.states, weights / weights.sum()
    return distribution.draw(_DRAWS, rng), np.full(_DRAWS, 1 / _DRAWS)


def _summary(values: Floats, weights: Floats) -> tuple[float, float, Floats]:
    is_defined = np.isfinite(values)
    if weights[~is_defined].sum() > _MOST_UNDEFINED:
        return np.nan, np.nan, np.full(len(_LEVELS), np.nan)
    order = np.argsort(values[is_defined])
    ordered = values[is_defined][order]
    shares = weights[is_defined][order] / weights[is_defined].sum()
    mean = float(shares @ ordered)
    places = np.searchsorted(np.cumsum(shares), _LEVELS)
    return mean, float(shares @ (ordered - mean) ** 2), ordered[places]


def joint_at(engine: Filter[Any], step: Step, rng: Random) -> Distribution:
    """The distribution at a step's stop, given its row, before the counters are reset."""
    bound = bind(engine.model)
    time, row = step.t1, step.row
    if row is None or not bound.network.counters or not resets_in_update(engine):
        return distribution_at(engine, step.belief, time)

    # Its update resets the counters, so the prediction is weighted by the row instead.
    prediction = distribution_at(engine, predicted(engine, step.before, step.t0, time, rng), time)
    if np.isnan(row).all():
        return prediction
    states, prior = _weighted_states(prediction, rng)
    with np.errstate(all="ignore"):
        weights = special.softmax(np.log(prior) + log_likelihoods(bound, states, time, row, False))
    if not effective_size(weights) >= _FEWEST_EFFECTIVE:
        raise FilterError(
            f"At time {time:g}, too few of the predicted states fit the row to tell its firings. "
            "Use a larger ensemble, or a built-in method."
        )
    return Ensemble(bound.network, states, weights)
