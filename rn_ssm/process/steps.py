"""How a model with a `step` divides time, and how its hidden reals move in a step."""

from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import evaluator

# A step may be longer than asked by this share, for times that were stored to a few decimals.
_SLACK = 1e-4
_ROUNDING = 2 * np.finfo(float).eps


def step_count(t0: Numeric, t1: Numeric, step: float) -> Numeric:
    """⌈(t1 − t0) / step⌉ as integers, allowing for rounding. It is 0 only where t1 = t0."""
    length = np.subtract(t1, t0)
    rounding = _ROUNDING * np.maximum(np.abs(t0), np.abs(t1))
    count = np.ceil((length - rounding) / step - _SLACK)
    return np.maximum(count, length > 0).astype(np.int64)


class DriftValues(NamedTuple):
    """dz = rate · (mean − z) dt + sd dW. Each array runs over `network.reals`."""

    mean: Floats
    rate: Floats
    sd: Floats


def drift_values(bound: BoundModel) -> DriftValues:
    rows = [
        [evaluator(tree)(bound.values) for tree in (real.mean, real.rate, real.sd)]
        for real in bound.network.reals
    ]
    return DriftValues(*np.reshape(np.array(rows, dtype=float), (-1, 3)).T.copy())
