"""The distribution of a row of data under a belief."""

from collections.abc import Sequence

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.filters.distributions import Distribution
from rn_ssm.filters.marginals import Samples
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.network import Network
from rn_ssm.numerics.resampling import randomly_rounded
from rn_ssm.process.observations import draw_rows, measurable, row_moments


def whole_states(network: Network, states: Floats, rng: np.random.Generator) -> Floats:
    """States whose counts are whole and not negative, with the hidden reals as they were."""
    whole = randomly_rounded(np.maximum(states, 0), rng)
    reals = slice(len(network.species), len(network.reported))
    whole[:, reals] = states[:, reals]
    return whole


def predicted_row(
    bound: BoundModel, joint: Distribution, time: float, size: int, rng: np.random.Generator
) -> Samples:
    """Each column's mean and variance, and `size` draws of the row, over (draw, column)."""
    states = joint.draw(size, rng)
    counts = whole_states(bound.network, states, rng)
    # A Gaussian belief reaches states that the network cannot, where a law may be undefined.
    is_valid = measurable(bound, counts, time)
    if not is_valid.any():
        draw_rows(bound, counts, time, rng)  # a covariate's gap has an error of its own
        raise FilterError(
            f"At time {time:g}, an observation law is undefined at every predicted state, such as "
            f"{bound.describe(counts[0])}. Check that law, or try 'bootstrap'."
        )
    kept = np.resize(np.flatnonzero(is_valid), size)
    states = np.where(measurable(bound, states, time)[:, None], states, counts)
    means, variances = row_moments(bound, states[kept], time)
    rows = draw_rows(bound, counts[kept], time, rng)
    return Samples(means.mean(axis=0), means.var(axis=0) + variances.mean(axis=0), rows)


def over_time(parts: Sequence[Samples]) -> Samples:
    """Rows at several times, as one distribution over (time, column)."""
    means, variances, draws = map(np.array, zip(*parts, strict=True))
    return Samples(means, variances, draws.swapaxes(0, 1))
