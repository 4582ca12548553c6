"""What a search for the maximum likelihood leaves, whichever kind of search it was."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Flags, Floats
from rn_ssm.findings import Finding
from rn_ssm.inference.log_density import LogDensity

Z_95 = 1.96
DROP_95 = 1.92  # half of the 95% point of chi-squared with one degree of freedom
TENFOLD = math.log(10)
AT_BOUND = 7.0  # a logit that grows by this much comes a thousand times nearer to its bound


def farthest(u: float, sign: int, is_bounded: bool) -> float:
    """How far from the coordinate u a profile is followed, on one side.

    That is tenfold, or else to the bound. Near a bound a logit is a log scale, on which a value
    may be well determined however small it is, so the bound counts from u there.
    """
    return sign * (AT_BOUND + max(sign * u, 0)) if is_bounded else u + sign * TENFOLD


def on_bound(point: Floats, i: int) -> Floats:
    """The point, with a bounded coordinate a millionth as far from its nearer bound."""
    moved = point.copy()
    moved[i] += math.copysign(2 * AT_BOUND, point[i])
    return moved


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


class Score(NamedTuple):
    """A point, its log-likelihood, and the Monte Carlo error of that if it is known."""

    point: Floats
    loglik: float
    se: float = math.nan


class Maximum:
    """A maximum of the likelihood.

    Attributes:
        loglik_se: The Monte Carlo error of `loglik`.
        errors: The standard error of each value.
        ends: Over (low or high, value), the 95% interval, with NaN for an end that is not known.
        peaks: Those that fit about as well as the highest, which is the first.
        findings: The filter's doubts at the maximum.
        warnings: Those about the search.
        choices: Under `auto`, the `method` that gave it and the `evidence`.
        floor: Under `auto`, the method is verified at all points that are higher than this.
        traces: The course of each search, if they were random.
    """

    density: LogDensity
    point: Floats
    loglik: float
    loglik_se = 0.0
    errors: Floats
    ends: Floats
    peaks: list[Score]
    findings: list[Finding]
    warnings: list[str]
    choices: Mapping[str, str] = {}
    floor = math.inf
    traces: pd.DataFrame | None = None

    def profile(self, i: int, coordinates: Floats | None) -> Profile:
        """That of the value at place i, at these increasing coordinates or across its interval."""
        raise NotImplementedError

    def interval(self, i: int) -> Floats:
        """The low and the high end of the 95% profile-likelihood interval of that value."""
        raise NotImplementedError

    def part(self, series: int) -> tuple["Maximum", int]:
        """The maximum that has the series at this position, and its position there."""
        return self, series

    def _end_values(self, i: int, coordinates: Floats, is_open: Flags) -> Floats:
        """An interval's two ends as values. An open one is the range's bound, or else NaN."""
        bijector = self.density.space.parameters[i].bijector
        is_bounded = bijector.kind == "logit"
        bounds = bijector.origin + np.array([0, bijector.unit]) if is_bounded else np.nan
        return np.where(is_open, bounds, bijector.value(coordinates))

    def _at_bound_warning(self, i: int) -> str:
        bound = self._end_values(i, np.zeros(2), np.ones(2, dtype=bool))[int(self.point[i] > 0)]
        name = self.density.space.names[i]
        prior = self.density.space.parameters[i].prior
        if prior is None:
            return f"{name!r} stopped at its bound, {bound:g}, so its standard error means little."
        return (
            f"{name!r} stopped at the bound {bound:g} of its prior, {prior.text}. The likelihood "
            "may be higher beyond. Widen the prior, if that value can lie there."
        )
