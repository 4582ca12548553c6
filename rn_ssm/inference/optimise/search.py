"""The search for the maximum likelihood, where some unknowns move in whole counts."""

import math
from collections.abc import Sequence

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import Likelihood
from rn_ssm.inference.optimise.maximise import Peak, climb, curvature, distinct
from rn_ssm.inference.parameters import scattered
from rn_ssm.model.model import network_of, values_of

_TRIES_PER_START = 5


class Search:
    """`grains` has, for each unknown that decides a starting count, the change that adds one."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.scales = likelihood, [each.scale for each in likelihood.unknowns]
        self.guess = np.array([each.guess for each in likelihood.unknowns])
        self.grains = np.zeros(len(self.guess))
        self._counted: dict[int, int] = {}
        for i, unknown in enumerate(likelihood.unknowns):
            # A Gaussian filter takes a fraction, but only a prior lets the fitted model keep it.
            if not (likelihood.method.is_cheap and unknown.prior):
                nudged = self.guess + 1e-3 * (np.arange(len(self.guess)) == i)
                change = likelihood.values(nudged)[i] - likelihood.values(self.guess)[i]
                slopes = np.nan_to_num(self._starts(nudged) - self._starts(self.guess)) / change
                if slopes.any():
                    self._counted[i] = int(np.abs(slopes).argmax())
                    self.grains[i] = 1 / slopes[self._counted[i]]

    def maximum(self, starts: int, rng: np.random.Generator) -> Peak:
        """One careful climb, from the best of the peaks that a cheap method finds roughly."""
        likelihood, scout = self.likelihood, self.likelihood.scout
        bases = self._starting(scout, starts, rng)
        peaks = distinct([climb(scout.at, each, roughly=True) for each in bases])
        if scout is likelihood:
            points = [peak.point for peak in peaks[:1]]
        else:
            near = [self._rounded(each) for each in (self.guess, *(peak.point for peak in peaks))]
            screened = distinct([Peak(likelihood.at(each), each) for each in near]) if peaks else []
            points = [peak.point for peak in screened[:1]] or self._starting(
                likelihood, starts, rng
            )
        if not (found := distinct([self.ascend(point) for point in points])):
            raise likelihood.no_start(likelihood.values(self.guess))
        return found[0]

    def ascend(self, start: Floats, held: Sequence[int] = ()) -> Peak:
        """The nearest peak. Each trial of a whole count gets its own climb over the rest."""
        fixed = [*held, *self._counted]
        best = climb(self.likelihood.at, self._rounded(start, held), fixed)
        for i in (each for each in self._counted if each not in held):
            stride = 1
            while stride:
                for change in (stride, -stride):
                    trial = climb(self.likelihood.at, self._shifted(best.point, i, change), fixed)
                    if trial.height > best.height + 1e-4:
                        best, stride = trial, 2 * stride
                        break
                else:
                    stride //= 2
        return best

    def profile(self, start: Floats, i: int, coordinates: Sequence[float]) -> list[Peak]:
        """The highest point with unknown i at each coordinate, following the ridge from `start`."""
        peaks, earlier = [], start
        for coordinate in coordinates:
            moved = start[i] - earlier[i]
            onward = start + (start - earlier) * (coordinate - start[i]) / (moved or 1)
            options = [np.where(np.arange(len(start)) == i, coordinate, x) for x in (start, onward)]
            peaks.append(self.ascend(max(options, key=self.likelihood.at), [i]))
            if peaks[-1].height > -math.inf:
                earlier, start = start, peaks[-1].point
        return peaks

    def slopes(self, point: Floats) -> Floats:
        """d value / d coordinate."""
        return np.exp([scale.log_slope(u) for scale, u in zip(self.scales, point, strict=True)])

    def information(self, point: Floats) -> Floats:
        """The observed information about the coordinates."""
        slopes, values = self.slopes(point), np.array(self.likelihood.values(point))
        grains = np.abs(self.grains) * (not self.likelihood.method.is_cheap)
        matrix = curvature(lambda x: self.likelihood(x.tolist()), values, slopes / 4, grains)
        return matrix * np.outer(slopes, slopes)

    def _starting(self, judge: Likelihood, count: int, rng: np.random.Generator) -> list[Floats]:
        """The model's own values, and the best few of several random points."""
        tries = (count - 1) * _TRIES_PER_START
        points = [scattered(judge.unknowns, judge.model, rng) for _ in range(tries)]
        others = distinct([Peak(judge.at(point), point) for point in points])
        return [self.guess, *(peak.point for peak in others[: count - 1])]

    def _starts(self, point: Floats) -> Floats:
        likelihood = self.likelihood
        values = values_of(likelihood.model_with(likelihood.values(point)))
        return np.array([values.get(name, 0.0) for name in network_of(likelihood.model).species])

    def _shifted(self, point: Floats, i: int, counts: float) -> Floats:
        scale, point = self.scales[i], point.copy()
        value = scale.value(point[i]) + counts * self.grains[i]
        on_bound = scale.kind == "log" and value < 1e-9 * abs(self.grains[i])
        point[i] = -1e3 if on_bound else scale.coordinate(value)
        return point

    def _rounded(self, point: Floats, held: Sequence[int] = ()) -> Floats:
        for i, species in self._counted.items():
            if i not in held:
                count = self._starts(point)[species]
                options = [self._shifted(point, i, f(count) - count) for f in (np.floor, np.ceil)]
                is_whole = abs(count - round(count)) < 1e-9
                point = point if is_whole else max(options, key=self.likelihood.at)
        return point
