"""Standard errors and 95% intervals at a maximum: from the curvature, or else from profiles.

The curvature gives a Wald interval, which is sound only where the log-likelihood is nearly
quadratic. A coordinate that is poorly determined, takes part in a ridge or times an event gets a
profile-likelihood interval: all its values whose profile is within 1.92 of the maximum.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Flags, Floats
from rn_ssm.inference.optimise.maximise import Optimum
from rn_ssm.inference.optimise.search import Search
from rn_ssm.model.model import network_of
from rn_ssm.process.events import timing_names

Z_95 = 1.96
# Half of the 95% point of chi-squared with one degree of freedom.
DROP_95 = 1.92
TENFOLD = math.log(10)
# A logit this large puts its value within a thousandth of the range from a bound.
AT_BOUND = 7.0
# A profile that rises this far above the maximum has found a better one.
HIGHER = 0.05

# An eigenvalue of the information's correlation matrix that differences cannot tell from 0.
_SINGULAR = 2e-3
# A coordinate takes part in such a direction if it has this share of it.
_TAKES_PART = 1e-3
_WIDE_SD = 0.7
# How far a profile is followed, step by step.
_DISTANCES = TENFOLD * np.array([0.02, 0.1, 0.3, 0.6, 1, 1.5, 2, 3, 4, 6])
_REFINEMENTS = 12
_NARROW_BRACKET = 0.02
# A point this many times farther out than a Wald interval reaches has shown it to be wrong.
_TOO_FAR = 1.25
_CLOSE_ENOUGH_SDS = 0.05
_RETRIES = 3


class Uncertainty(NamedTuple):
    """What is known of each coordinate around a maximum.

    Attributes:
        optimum: The maximum, which a profile may have improved.
        information: The observed information there.
        sds: From the curvature. They are NaN on a ridge, where it says too little.
        ends: Over (low or high, coordinate), the 95% interval.
        is_open: The same shape: whether the profile was still high where it was given up.
        is_profiled: Whether the interval comes from a profile.
    """

    optimum: Optimum
    information: Floats
    sds: Floats
    ends: Floats
    is_open: Flags
    is_profiled: Flags


def uncertainty(search: Search, optimum: Optimum, retries: int = _RETRIES) -> Uncertainty:
    """Judge every coordinate at a maximum."""
    point = optimum.point
    information = search.information(point)
    sizes = np.sqrt(information.diagonal().clip(1e-12))
    strengths, directions = np.linalg.eigh(information / np.outer(sizes, sizes))
    is_weak = strengths < _SINGULAR
    variances = directions**2 / np.abs(strengths).clip(1e-12)
    is_logit = np.array([each.bijector.kind == "logit" for each in search.space.parameters])
    is_on_ridge = (directions[:, is_weak] ** 2 > _TAKES_PART).any(axis=1)
    is_on_ridge |= is_logit & (np.abs(point) > AT_BOUND)  # the logit's own plateau
    is_on_ridge |= _times_events(search)
    sds = np.sqrt(variances[:, ~is_weak].sum(axis=1)) / sizes
    is_suspect = is_on_ridge | (np.sqrt(variances.sum(axis=1)) / sizes > _WIDE_SD)
    ends = point + np.outer([-Z_95, Z_95], sds)
    is_open = np.zeros(ends.shape, dtype=bool)
    is_profiled = np.zeros(len(point), dtype=bool)

    walker = _Walker(search, optimum, information)
    while (is_suspect & ~is_profiled).any():
        i = int((is_suspect & ~is_profiled).argmax())
        for side, sign in enumerate((-1, 1)):
            ends[side, i], is_open[side, i] = walker.end(i, sign)
        is_profiled[i] = True
        best = max(walker.inside, key=lambda each: each.height)
        if best.height > optimum.height + HIGHER and retries:
            return uncertainty(search, search.ascend(best.point), retries - 1)
        # A ridge that bends can carry off a coordinate that its direction here leaves alone.
        farthest = np.abs([each.point - point for each in walker.inside]).max(axis=0)
        is_on_ridge |= farthest > _TOO_FAR * Z_95 * sds
        is_suspect |= is_on_ridge
    sds[is_on_ridge] = np.nan
    return Uncertainty(optimum, information, sds, ends, is_open, is_profiled)


def _times_events(search: Search) -> Flags:
    """The coordinates that time an event. The likelihood jumps as that passes a row."""
    timing = timing_names(network_of(search.space.model))
    return np.array([each.name in timing for each in search.space.parameters])


def profile_interval(search: Search, known: Uncertainty, i: int) -> tuple[Floats, Flags]:
    """The ends of one coordinate's profile-likelihood interval, and whether each is open."""
    if known.is_profiled[i]:
        return known.ends[:, i], known.is_open[:, i]
    walker = _Walker(search, known.optimum, known.information)
    ends, is_open = zip(walker.end(i, -1), walker.end(i, 1), strict=True)
    return np.array(ends), np.array(is_open)


class _Walker:
    """Follows profiles outwards. `inside` gathers the points that lie in the 95% region."""

    def __init__(self, search: Search, optimum: Optimum, information: Floats) -> None:
        self._search = search
        self._top = optimum
        self._information = information
        self.inside = [optimum]

    def end(self, i: int, sign: int) -> tuple[float, bool]:
        """Where the profile of coordinate i leaves the region on one side, or is given up."""
        centre = self._top.point[i]
        bijector = self._search.space.parameters[i].bijector
        limit = centre + sign * TENFOLD
        if bijector.kind == "logit":
            centre = np.clip(centre, -AT_BOUND, AT_BOUND)
            limit = sign * AT_BOUND
        change = abs(bijector.value(limit) - bijector.value(centre))
        if 1e-100 < change < abs(self._search.grains[i]):
            return limit, False  # a tenth of one molecule is no other count

        # Other profiles may have been far along this one already.
        last = max(self.inside, key=lambda each: sign * each.point[i])
        way = [x for x in centre + sign * _DISTANCES if sign * x < sign * limit - 1e-9] + [limit]
        way = [x for x in way if sign * x > sign * last.point[i]]
        for found in self._profile(last.point, i, way):
            if self._deviance(found) > Z_95:
                return self._crossing(i, last, found), False
            self.inside.append(found)
            last = found
        return limit, True

    def _profile(self, start: Floats, i: int, way: list[float]) -> Iterator[Optimum]:
        return self._search.profile(start, i, way, self._information, self._top.height - DROP_95)

    def _crossing(self, i: int, inner: Optimum, outer: Optimum) -> float:
        """By false position on the root deviance, which is linear for a quadratic profile.

        Every other trial is a bisection, since a cliff would keep them all beside the inner end.
        """
        for refinement in range(_REFINEMENTS):
            share = 0.5
            if refinement % 2 == 0 and outer.height > -math.inf:
                near, far = map(self._deviance, (inner, outer))
                share = (Z_95 - near) / (far - near)
            trial = inner.point + share * (outer.point - inner.point)
            bracket = abs(outer.point[i] - inner.point[i])
            if bracket < _NARROW_BRACKET * abs(trial[i] - self._top.point[i]):
                break
            [found] = self._profile(trial, i, [trial[i]])
            if abs(self._deviance(found) - Z_95) < _CLOSE_ENOUGH_SDS:
                self.inside.append(found)
                break
            if self._deviance(found) > Z_95:
                outer = found
            else:
                inner = found
                self.inside.append(found)
        return float(trial[i])

    def _deviance(self, found: Optimum) -> float:
        """The root of the likelihood-ratio statistic, which counts in sds."""
        return math.sqrt(2 * max(self._top.height - found.height, 0))
