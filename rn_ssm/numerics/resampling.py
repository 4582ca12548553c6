"""Random choices that keep expectations."""

import numpy as np

from rn_ssm.arrays import Floats, Ints


def randomly_rounded(amounts: Floats, rng: np.random.Generator) -> Floats:
    """Whole counts with the same means."""
    return np.floor(amounts + rng.random(amounts.shape))


def systematic(weights: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Indices drawn in proportion to the weights, in order, by systematic resampling."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(
        cumulative / cumulative[-1], (np.arange(1, size + 1) - rng.random()) / size
    )
