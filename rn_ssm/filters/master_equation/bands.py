"""Linear maps of vectors whose entries span more than a double's range."""

from collections.abc import Iterator

import numpy as np

from rn_ssm.arrays import Floats

# In nats. A band's least entry is 1e-200 of its largest, well above the deepest cut-off.
_WIDTH = 460.0
_MOST_BANDS = 12
# Larger sets cannot afford several bands, and take all that a double holds as one.
_MOST_STATES = 5000


def log_of(values: Floats) -> Floats:
    """The logarithm, which is −∞ at 0."""
    return np.log(values, out=np.full(values.shape, -np.inf), where=values > 0)


def bands(log_values: Floats) -> Iterator[tuple[float, Floats]]:
    """Pairs (s, v), the largest first, such that the vector is Σ eˢ v but for its least entries.

    Each v has the vector's shape, and its largest entry is 1.
    """
    rest = log_values.copy()
    for _ in range(_MOST_BANDS):
        top = rest.max()
        if top == -np.inf:
            return
        if len(rest) > _MOST_STATES:
            yield top, np.exp(rest - top)
            return
        inside = rest > top - _WIDTH
        yield top, np.where(inside, np.exp(rest - top), 0.0)
        rest[inside] = -np.inf
