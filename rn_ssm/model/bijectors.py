"""Maps from the whole real line onto a law's support, for optimisers and samplers."""

import math
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Numeric

# Beyond this, exp overflows when squared, and a logit rounds to its bound.
_FARTHEST = 300.0
# How far inside its bound a value on it, or past it, is taken to be.
_JUST_INSIDE = 1e-3


class Bijector(NamedTuple):
    """x = origin + unit · f(u), for numbers or arrays.

    f is the identity if `kind` is "linear", exp if it is "log", and logistic if it is "logit".
    """

    kind: str
    origin: float = 0.0
    unit: float = 1.0

    def value(self, u: Numeric) -> Numeric:
        """x, for the coordinate u."""
        if self.kind == "linear":
            return self.origin + self.unit * u
        # A sampler calls this with single numbers, for which numpy is slow.
        exp: Any = math.exp
        if not (isinstance(u, float) and abs(u) < _FARTHEST):
            exp, u = np.exp, np.clip(u, -_FARTHEST, _FARTHEST)
        if self.kind == "log":
            return self.origin + self.unit * exp(u)
        return self.origin + self.unit / (1 + exp(-u))

    def coordinate(self, value: Numeric) -> Numeric:
        """u, for the value x. One on a bound, or past it, comes out just inside."""
        share = (value - self.origin) / self.unit
        if self.kind == "linear":
            return share
        share = np.where(share > 0, share, _JUST_INSIDE)
        if self.kind == "log":
            return np.log(share)
        share = np.where(share < 1, share, 1 - _JUST_INSIDE)
        return np.log(share / (1 - share))

    def log_slope(self, u: Numeric) -> Numeric:
        """log dx/du."""
        if self.kind == "logit":
            return math.log(self.unit) - abs(u) - 2 * np.log1p(np.exp(-abs(u)))
        return math.log(self.unit) + u * (self.kind == "log")
