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
from rn_ssm.inference.optimise.maximum import DROP_95, TENFOLD, Z_95, farthest, on_bound
from rn_ssm.inference.optimise.search import Search
from rn_ssm.process.events import timing_names


class _Tuning(NamedTuple):
    singular: float = 2e-3  # differences cannot tell such an eigenvalue of the correlations from 0
    takes_part: float = 1e-3  # a coordinate with this share of such a direction is on a ridge
    wide_sd: float = 0.7  # about a factor of 2, beyond which a Wald interval is not trusted
    too_far: float = 1.25  # a point so many times farther out than that interval refutes it
    decades: tuple[float, ...] = (0.02, 0.1, 0.3, 0.6, 1, 1.5, 2, *range(3, 16))  # a profile's
    no_loss: float = 1e-3  # a value that loses less on its bound lies on a plateau
    refinements: int = 12  # of an end; they stop at either of the next two
    narrow_bracket: float = 0.02  # as a share of the end's distance from the estimate
    close_sds: float = 0.05
    higher: float = 0.05  # a profile that rises this far above the maximum has found a better one
    retries: int = 3  # from such a point


TUNING = _Tuning()


class Region:
    """The points whose log-likelihood is within 1.92 of a maximum, as each coordinate sees them.

    Attributes:
        top: The maximum, which a profile may have improved.
        information: The observed information there.
        sds: From the curvature. They are NaN on a ridge, where it says too little.
        ends: Over (low or high, coordinate), the 95% interval.
        is_open: The same shape: whether the profile was still high where it was given up.
        is_profiled: Whether each interval comes from a profile.
        edges: For each coordinate that is as good on its bound, where that plateau ends. It is 0
            if the plateau reaches the middle of the range.
    """

    def __init__(self, search: Search, top: Optimum) -> None:
        self._search = search
        for retries_left in range(TUNING.retries, -1, -1):
            higher = self._survey(top, retries_left > 0)
            if higher is None:
                break
            top = search.ascend(higher)

    def profiled(self, i: int) -> tuple[Floats, Flags]:
        """The ends of one coordinate's profile-likelihood interval, and whether each is open."""
        if self.is_profiled[i]:
            return self.ends[:, i], self.is_open[:, i]
        return self._walk(i, [self.top])

    def end_points(self, i: int) -> list[Floats]:
        """The points at the two ends of one coordinate's interval, with the others refitted."""
        if self.is_profiled[i]:
            return [self._outermost.get((i, sign), self.top.point) for sign in (-1, 1)]
        return [self.top.point + z * self._covariance[i] / self.sds[i] for z in (-Z_95, Z_95)]

    def span(self, peaks: list[Optimum]) -> None:
        """Widen the intervals over other peaks, in each coordinate that they differ in."""
        points = np.array([each.point for each in peaks])
        is_apart = np.ptp(points, axis=0) ** 2 * self.information.diagonal() > 1
        for i in np.flatnonzero(is_apart).tolist():
            for side, sign in enumerate((-1, 1)):
                outermost = peaks[(sign * points[:, i]).argmax()]
                self.ends[side, i], self.is_open[side, i] = self._end(i, sign, [outermost])
            self.is_profiled[i] = True

    def _survey(self, top: Optimum, may_leave: bool) -> Floats | None:
        """Judge every coordinate; or return a higher point, if it meets one and may leave."""
        space = self._search.space
        self.top = top
        near = np.flatnonzero(space.is_bounded & (np.abs(top.point) > TENFOLD)).tolist()
        self.edges = {i: self._edge(i) for i in near if self._is_level(on_bound(top.point, i))}
        self._outermost: dict[tuple[int, int], Floats] = {}
        self.information = self._search.information(top.point)
        sizes = np.sqrt(self.information.diagonal().clip(1e-12))
        strengths, directions = np.linalg.eigh(self.information / np.outer(sizes, sizes))
        is_weak = strengths < TUNING.singular
        variances = directions**2 / np.abs(strengths).clip(1e-12)
        is_on_ridge = (directions[:, is_weak] ** 2 > TUNING.takes_part).any(axis=1)
        is_on_ridge[list(self.edges)] = True
        timing = timing_names(space.network)  # the likelihood jumps as one passes a row
        is_on_ridge |= [each.name in timing for each in space.parameters]
        is_wide = np.sqrt(variances.sum(axis=1)) / sizes > TUNING.wide_sd
        scaled = directions[:, ~is_weak] / sizes[:, None]
        self._covariance = scaled / strengths[~is_weak] @ scaled.T
        self.sds = np.sqrt(self._covariance.diagonal())
        self.ends = top.point + np.outer([-Z_95, Z_95], self.sds)
        self.is_open = np.zeros(self.ends.shape, dtype=bool)
        self.is_profiled = np.zeros(len(top.point), dtype=bool)

        inside = [top]
        while (is_due := (is_on_ridge | is_wide) & ~self.is_profiled).any():
            i = int(is_due.argmax())
            self.ends[:, i], self.is_open[:, i] = self._walk(i, inside)
            self.is_profiled[i] = True
            best = max(inside, key=lambda each: each.height)
            if best.height > top.height + TUNING.higher and may_leave:
                return best.point
            # A ridge that bends can carry off a coordinate that its direction here leaves alone.
            reach = np.abs([each.point - top.point for each in inside]).max(axis=0)
            is_on_ridge |= reach > TUNING.too_far * Z_95 * self.sds
        self.sds[is_on_ridge] = np.nan
        return None

    def _is_level(self, point: Floats) -> bool:
        return self._search.objective(point) > self.top.height - TUNING.no_loss

    def _edge(self, i: int) -> float:
        """The last step of tenfold from the maximum towards 0 that loses nothing."""
        trial = self.top.point.copy()
        while edge := trial[i]:
            trial[i] = math.copysign(max(abs(edge) - TENFOLD, 0), edge)
            if not self._is_level(trial):
                break
        return float(edge)

    def _walk(self, i: int, inside: list[Optimum]) -> tuple[Floats, Flags]:
        """Follow a profile out on both sides. `inside` gathers the points of the region."""
        ends, is_open = zip(self._end(i, -1, inside), self._end(i, 1, inside), strict=True)
        return np.array(ends), np.array(is_open)

    def _end(self, i: int, sign: int, inside: list[Optimum]) -> tuple[float, bool]:
        """Where the profile from `inside[0]` leaves the region on one side, or is given up."""
        centre = inside[0].point[i]
        if i in self.edges and inside[0] is self.top:
            if sign * centre > 0:
                return centre, True
            centre = self.edges[i]
        bijector = self._search.space.parameters[i].bijector
        limit = farthest(centre, sign, self._search.space.is_bounded[i])
        change = abs(bijector.value(limit) - bijector.value(centre))
        if 1e-100 < change < abs(self._search.grains[i]):
            return limit, False  # a tenth of one molecule is no other count

        # Other profiles may have been far along this one already.
        last = max(inside, key=lambda each: sign * each.point[i])
        steps = centre + sign * TENFOLD * np.array(TUNING.decades)
        way = [x for x in steps if sign * x < sign * limit - 1e-9] + [limit]
        way = [x for x in way if sign * x > sign * last.point[i]]
        for found in self._profile(last.point, i, way):
            if self._deviance(found) > Z_95:
                end, is_open = self._crossing(i, last, found, inside), False
                break
            inside.append(last := found)
        else:
            end, is_open = limit, True
        self._outermost[i, sign] = max(inside, key=lambda each: sign * each.point[i]).point
        return end, is_open

    def _crossing(self, i: int, inner: Optimum, outer: Optimum, inside: list[Optimum]) -> float:
        """By false position on the root deviance, which is linear for a quadratic profile.

        Every other trial is a bisection, since a cliff would keep them all beside the inner end.
        """
        value = self._search.space.parameters[i].bijector.value
        for refinement in range(TUNING.refinements):
            share = 0.5
            if refinement % 2 == 0 and outer.height > -math.inf:
                near, far = map(self._deviance, (inner, outer))
                share = (Z_95 - near) / (far - near)
            trial = inner.point + share * (outer.point - inner.point)
            bracket = abs(value(outer.point[i]) - value(inner.point[i]))
            if bracket < TUNING.narrow_bracket * abs(value(trial[i]) - value(inside[0].point[i])):
                break
            [found] = self._profile(trial, i, [trial[i]])
            if self._deviance(found) >= Z_95 + TUNING.close_sds:
                outer = found
                continue
            inside.append(inner := found)
            if self._deviance(found) > Z_95 - TUNING.close_sds:
                break
        return float(trial[i])

    def _profile(self, start: Floats, i: int, way: list[float]) -> Iterator[Optimum]:
        return self._search.profile(start, i, way, self.information, self.top.height - DROP_95)

    def _deviance(self, found: Optimum) -> float:
        """The root of the likelihood-ratio statistic, which counts in sds."""
        return math.sqrt(2 * max(self.top.height - found.height, 0))
