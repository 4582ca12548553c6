"""What a search for the maximum likelihood leaves, whichever kind of search it was."""

from typing import NamedTuple, Protocol

import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.model.bijectors import Bijector


class Profile(NamedTuple):
    """The highest log-likelihood at some coordinates of one free value.

    Attributes:
        threshold: The 95% interval is where the curve is above this.
        smoothed: For noisy heights, that curve, over (coordinate or height, point).
    """

    coordinates: Floats
    heights: Floats
    threshold: float
    smoothed: Floats | None = None


class Maximum(Protocol):
    """A maximum of the likelihood.

    Attributes:
        loglik_se: The Monte Carlo error of `loglik`.
        errors: The standard error of each value.
        ends: Over (low or high, value), the 95% interval, with NaN for an end that is not known.
        traces: The course of each search, if they were random.
    """

    density: LogDensity
    point: Floats
    loglik: float
    loglik_se: float
    errors: Floats
    ends: Floats
    warnings: list[str]
    traces: pd.DataFrame | None

    def profile(self, i: int, coordinates: Floats | None) -> Profile:
        """That of the value at place i, at these increasing coordinates or across its interval."""

    def interval(self, i: int) -> tuple[float, float]:
        """The 95% profile-likelihood interval of the value at place i."""


def end_value(bijector: Bijector, coordinate: float, is_open: bool, side: int) -> float:
    """An interval's low (0) or high (1) end. If open, it is the range's bound, or else NaN."""
    if not is_open:
        return float(bijector.value(coordinate))
    if bijector.kind == "logit":
        return bijector.origin + side * bijector.unit
    return float("nan")
