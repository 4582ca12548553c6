"""The sets of numbers in which a model's quantities must lie."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Numeric


class Domain(NamedTuple):
    """A set of numbers. `holds` works on arrays too, and is false for NaN."""

    words: str
    holds: Callable[[Numeric], Numeric]


# Counts are held as doubles, which are exact up to about 9e15.
LARGEST_COUNT = 1e15

REAL = Domain("a finite number", lambda v: abs(v) < math.inf)
POSITIVE = Domain("above 0", lambda v: (v > 0) & (v < math.inf))
NOT_NEGATIVE = Domain("finite and not negative", lambda v: (v >= 0) & (v < math.inf))
POSITIVE_OR_INFINITE = Domain("above 0", lambda v: v > 0)
ZERO_TO_INFINITY = Domain("0 or more", lambda v: v >= 0)
PROBABILITY = Domain("between 0 and 1", lambda v: (v >= 0) & (v <= 1))
AMOUNT = Domain("between 0 and 1e15", lambda v: (v >= 0) & (v <= LARGEST_COUNT))
COUNT = Domain(
    "a whole number between 0 and 1e15",
    lambda v: AMOUNT.holds(v) & (abs(v - np.rint(v)) <= 1e-9 + 1e-15 * v),
)
# log(0) is how a count of 0 reaches a LogNormal: it explains no measurement, but is no mistake.
LOGARITHM = Domain("a finite number", lambda v: v < math.inf)
