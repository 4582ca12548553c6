"""The counts at the start time: draws, moments and masses."""

import math

import numpy as np

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.errors import InputError
from rn_ssm.model.expressions import Values
from rn_ssm.model.laws import LARGEST_COUNT, Law
from rn_ssm.model.model import BoundModel
from rn_ssm.model.network import Network
from rn_ssm.process.densities import log_density
from rn_ssm.process.draws import arguments_of, draw, moments_of

_FIRST_REACH_IN_SDS = 8
_REACH_GROWTH = 1.5


def draw_starts(bound: BoundModel, size: int, rng: np.random.Generator) -> Floats:
    """Counts before any event at the start time, over (path, variable), rounded to whole ones."""
    starts = np.empty((size, len(bound.network.variables)))
    for i, name in enumerate(bound.network.variables):
        starts[:, i] = bound.values.get(name, 0.0)
    for i, law, where in bound.random_starts():
        starts[:, i] = draw(law, bound.values, size, rng)
        if not starts[:, i].max() <= LARGEST_COUNT:
            raise InputError(f"{where}: {law.text} gives counts above {LARGEST_COUNT:g}.")
    counts = starts[:, : len(bound.network.species)]
    np.maximum(counts, 0, out=counts)
    return whole_counts(bound.network, starts)


def whole_counts(network: Network, states: Floats) -> Floats:
    """States with all but the hidden reals rounded to whole numbers."""
    rounded = np.rint(states) + 0.0  # never −0
    reals = slice(len(network.species), len(network.reported))
    rounded[..., reals] = states[..., reals]
    return rounded


def start_moments(bound: BoundModel) -> tuple[Floats, Floats]:
    """Each variable's mean and variance at the start time, before any rounding."""
    means = fixed_starts(bound)
    variances = np.zeros(len(means))
    for i, law, where in bound.random_starts():
        means[i], variances[i] = moments_of(law, bound.values)
        lowest = 0 if i < len(bound.network.species) else -LARGEST_COUNT
        if not (lowest <= means[i] <= LARGEST_COUNT and variances[i] <= LARGEST_COUNT**2):
            raise InputError(f"{where}: the mean and sd of {law.text} must be between 0 and 1e15.")
    return means, variances


def start_masses(
    law: Law, values: Values, cutoff: float, most: int
) -> tuple[Floats, Floats] | None:
    """The counts that a random start rounds to, and their chances; None if there are too many."""
    arguments = [float(each) for each in arguments_of(law, values)]
    mean, variance = moments_of(law, values)
    if variance == 0:
        return np.array([max(np.rint(mean), 0.0)]), np.ones(1)

    def at_most(x: Numeric) -> Numeric:
        return np.exp(log_density(f"{law.family} <=", x, *arguments))

    def above(x: Numeric) -> Numeric:
        return np.exp(log_density(f"{law.family} >", x, *arguments))

    reach = _FIRST_REACH_IN_SDS * math.sqrt(variance) + 1
    while reach < most:
        low = max(math.floor(mean - reach), 0)
        high = max(math.ceil(mean + reach), 0)
        if above(high) < cutoff and (low == 0 or at_most(low) < cutoff):
            counts = np.arange(low, high + 1.0)
            if law.record.is_discrete:
                chances = np.exp(log_density(law.family, counts, *arguments))
            else:
                # Each side is worked out from its own tail, where the differences do not cancel.
                from_below = np.diff(at_most(counts + 0.5), prepend=0)
                from_above = -np.diff(above(counts + 0.5), prepend=1)
                chances = np.where(counts < mean, from_below, from_above)
            return counts[chances > cutoff], chances[chances > cutoff]
        reach *= _REACH_GROWTH
    return None


def fixed_starts(bound: BoundModel) -> Floats:
    return np.array([bound.values.get(name, 0.0) for name in bound.network.variables])
