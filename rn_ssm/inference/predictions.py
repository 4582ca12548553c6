"""The distribution of a row of data under a belief."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rn_ssm.errors import FilterError
from rn_ssm.filters.base import Filter
from rn_ssm.filters.marginals import Samples
from rn_ssm.model.model import bind
from rn_ssm.numerics.resampling import randomly_rounded
from rn_ssm.process.observations import draw_rows, measurable, row_moments

DRAWS = 4000


def predicted_row(
    engine: Filter[Any], belief: Any, time: float, size: int, rng: np.random.Generator
) -> Samples:
    """Each column's mean and variance, and `size` draws of the row."""
    bound, states = bind(engine.model), engine.distribution(belief).draw(size, rng)
    counts = randomly_rounded(states, rng)
    # A Gaussian belief reaches states that the network cannot, where a law may be undefined.
    if not (valid := measurable(bound, counts, time)).any():
        raise FilterError(
            f"At time {time:g}, an observation law is undefined at every predicted state, such as "
            f"{bound.describe(counts[0])}. Check that law, or try 'bootstrap'."
        )
    kept = np.resize(np.flatnonzero(valid), size)
    states = np.where(measurable(bound, states, time)[:, None], states, counts)
    means, variances = row_moments(bound, states[kept], time)
    rows = draw_rows(bound, counts[kept], time, rng)
    return Samples(means.mean(axis=0), means.var(axis=0) + variances.mean(axis=0), rows)


def over_time(parts: Sequence[Samples]) -> Samples:
    means, variances, draws = map(np.array, zip(*parts, strict=True))
    return Samples(means, variances, draws.swapaxes(0, 1))


def mixture(parts: Sequence[Samples]) -> Samples:
    """Equal shares of each part, with the draws sorted."""
    means, variances, draws = map(np.array, zip(*parts, strict=True))
    variance = means.var(axis=0) + variances.mean(axis=0)
    return Samples(means.mean(axis=0), variance, np.sort(np.concatenate(draws), axis=0))
