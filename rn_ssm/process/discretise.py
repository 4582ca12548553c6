"""A law as masses on a few points."""

import math

import numpy as np

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.model.expressions import Values
from rn_ssm.model.laws import Law
from rn_ssm.process.densities import log_density
from rn_ssm.process.draws import arguments_of, moments_of

_REACH_IN_SDS = 8
_REACH_GROWTH = 1.5
_NEGLIGIBLE_MASS = 1e-13
_MOST_BINS = 400


def start_masses(
    law: Law, values: Values, cutoff: float, most: int
) -> tuple[Floats, Floats] | None:
    """The counts that a random start rounds to, and their chances above `cutoff`.

    It is None if they reach further than `most` from the mean.
    """
    mean, variance = moments_of(law, values)
    if variance == 0:
        return np.array([max(np.rint(mean), 0.0)]), np.ones(1)
    reach = _REACH_IN_SDS * math.sqrt(variance) + 1
    while reach < most:
        low = max(math.floor(mean - reach), 0)
        high = max(math.ceil(mean + reach), 0)
        below = _mass(law, values, "<=", low) if low else 0.0
        if max(below, _mass(law, values, ">", high)) < cutoff:
            counts = np.arange(low, high + 1.0)
            if law.record.is_discrete:
                chances = np.exp(log_density(law.family, counts, *arguments_of(law, values)))
            else:
                chances = _bin_masses(law, values, counts + 0.5, mean)
            return counts[chances > cutoff], chances[chances > cutoff]
        reach *= _REACH_GROWTH
    return None


def law_nodes(law: Law, values: Values, most: int, is_count: bool) -> tuple[Floats, Floats]:
    """At most `most` points and their weights, for an expectation under the law.

    They are the counts themselves, if those are few enough. Otherwise they are the middles of
    equal bins, shifted and scaled to have the law's mean and variance.
    """
    mean, variance = moments_of(law, values)
    if variance == 0:
        return np.array([mean], dtype=float), np.ones(1)
    if is_count:
        found = start_masses(law, values, _NEGLIGIBLE_MASS, most // 2)
        if found is not None:
            return found
    bins = min(most, _MOST_BINS)
    reach = min(_REACH_IN_SDS, math.sqrt(2 * bins)) * math.sqrt(variance)
    lowest = mean - reach
    if _mass(law, values, "<", 0.0) == 0:
        lowest = max(lowest, 0.0)
    edges = np.linspace(lowest, mean + reach, bins + 1)
    weights = _bin_masses(law, values, edges[1:], mean)
    weights /= weights.sum()
    middles = (edges[:-1] + edges[1:]) / 2
    middles -= weights @ middles
    nodes = mean + middles * math.sqrt(variance / (weights @ middles**2))
    return (np.maximum(nodes, 0) if is_count else nodes)[weights > 0], weights[weights > 0]


def _mass(law: Law, values: Values, sign: str, bound: Numeric) -> Numeric:
    return np.exp(log_density(law.censored(sign).family, bound, *arguments_of(law, values)))


def _bin_masses(law: Law, values: Values, upper_edges: Floats, mean: float) -> Floats:
    """The first bin takes all that is below it. For precision, each side uses its own tail."""
    from_below = np.diff(_mass(law, values, "<=", upper_edges), prepend=0)
    from_above = -np.diff(_mass(law, values, ">", upper_edges), prepend=1)
    return np.where(upper_edges < mean, from_below, from_above)
