"""Formulas of the state and observed firings, read from a filter's joint distribution."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.base import BuiltInFilter, Filter
from rn_ssm.filters.distributions import Distribution, Ensemble
from rn_ssm.filters.marginals import Samples
from rn_ssm.filters.moments.side_stops import needs_branch, on_step_grid
from rn_ssm.filters.schedule import Schedule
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


def joint_distributions(
    engine: Filter[Any], schedule: Schedule, rng: Random, spare: Random
) -> Iterator[tuple[int, Distribution]]:
    """Each wanted stop, and the filter's distribution there before the counters are reset.

    `rng` drives the run as in `filter_series`, and `spare` any further draws.
    """
    bound = bind(engine.model)
    is_built_in = isinstance(engine, BuiltInFilter)
    # Our particle filters keep a stepped model's grid within `take_stop`.
    chain = on_step_grid(bound, schedule) if is_built_in and not engine.is_random else schedule
    wanted = set(schedule.wanted)
    stops = itertools.count()

    def take(belief: Any, t0: float, t1: float, row: Floats | None) -> tuple[Any, Any]:
        stop = next(stops)
        if stop in wanted and not needs_branch(bound, t1, schedule.times[stop]):
            return joint_step(engine, belief, (t0, t1), row, rng, spare)
        after, _ = engine.take_stop(belief, t0, t1, row, rng)
        if stop not in wanted:
            return after, None
        return after, engine.distribution(engine.predict(after, t1, schedule.times[stop], rng))

    for stop, (_, found) in enumerate(engine.walk(chain, rng, take, branches=not is_built_in)):
        if stop in wanted:
            yield stop, found


def joint_step(
    engine: Filter[Any],
    belief: Any,
    interval: tuple[float, float],
    row: Floats | None,
    rng: Random,
    spare: Random,
) -> tuple[Any, Distribution]:
    """The belief after a stop, and the distribution there before the counters are reset."""
    bound = bind(engine.model)
    t0, t1 = interval
    if row is None or not bound.network.counters:
        after, _ = engine.take_stop(belief, t0, t1, row, rng)
        return after, engine.distribution(after)
    if isinstance(engine, BuiltInFilter):
        counted, _ = engine.step_keeping_counters(belief, t0, t1, row, rng)
        after, _ = engine.update(counted, t1, np.full_like(row, np.nan), rng)
        return after, engine.distribution(counted)

    # A user's update resets the counters, so the prediction is weighted by the row instead.
    predicted = engine.distribution(engine.predict(engine.spare(belief), t0, t1, spare))
    states, prior = _weighted_states(predicted, spare)
    with np.errstate(all="ignore"):
        weights = special.softmax(np.log(prior) + log_likelihoods(bound, states, t1, row, False))
    if not effective_size(weights) >= _FEWEST_EFFECTIVE:
        raise FilterError(
            f"At time {t1:g}, too few of the predicted states fit the row to tell its firings. "
            "Use a larger ensemble, or a built-in method."
        )
    after, _ = engine.take_stop(belief, t0, t1, row, rng)
    return after, Ensemble(bound.network, states, weights)
