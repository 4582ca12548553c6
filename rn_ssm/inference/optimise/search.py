"""The search for the maximum of a deterministic likelihood, where some values are whole counts."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.differences import curvature
from rn_ssm.inference.optimise.explore import explore
from rn_ssm.inference.optimise.maximise import Optimum, maximise
from rn_ssm.inference.optimise.objective import log_likelihood, of_values, starting_counts

_NUDGE = 1e-3
_LEAST_GAIN = 1e-4
# The coordinate that stands for a count of exactly 0.
_AT_ZERO = -1e3
# With more free values than this, a profile of one series' own value refits only that series.
_MOST_TO_REFIT = 40


class Search:
    """Maxima, profiles and curvature of one log-likelihood.

    Args:
        density: Its method is deterministic.
        tick: Called at each evaluation.

    Attributes:
        grains: For each value that decides a whole starting count, the change that adds one to
            that count. It is 0 for the others.
    """

    def __init__(self, density: LogDensity, tick: Callable[[], object] = lambda: None) -> None:
        self.density = density
        self.space = density.space
        self._objective_of = functools.partial(log_likelihood, tick=tick)
        self.objective = self._objective_of(density)
        self.grains = np.zeros(len(self.space.initial))
        # For each such place in the vector, the series and the species whose count it decides.
        self._counted: dict[int, tuple[int, int]] = {}
        for series in range(len(self.space.labels) if self.space.own else 1):
            for i in self.space.layout[:, series].tolist():
                self._find_grain(i, series)

    def maximum(self, starts: int, rng: np.random.Generator) -> Optimum:
        """One careful climb, from the best of several rough ones."""
        if self.density.method.is_cheap:
            optima = explore(self.density, self._objective_of, starts, rng)
        else:
            held = list(self._counted)
            optima = explore(self.density, self._objective_of, starts, rng, held, self._rounded)
        if not optima:
            raise self.density.no_start()
        start = optima[0].point
        return self.ascend(start, information=self.information(start))

    def ascend(
        self,
        start: Floats,
        held: Sequence[int] = (),
        roughly: bool = False,
        information: Floats | None = None,
    ) -> Optimum:
        """The nearest peak. Each trial of a whole count gets its own climb over the rest.

        The arguments are those of `maximise`.
        """

        def climb(point: Floats) -> Optimum:
            return maximise(self.objective, point, [*held, *self._counted], roughly, information)

        best = climb(self._rounded(start, held))
        for i in sorted(self._counted.keys() - set(held)):
            stride = 1
            while stride:
                for change in (stride, -stride):
                    trial = climb(self._shifted(best.point, i, change))
                    if trial.height > best.height + _LEAST_GAIN:
                        best = trial
                        stride *= 2
                        break
                else:
                    stride //= 2
        return best

    def profile(
        self,
        start: Floats,
        i: int,
        coordinates: Iterable[float],
        information: Floats,
        threshold: float | None = None,
    ) -> Iterator[Optimum]:
        """The highest point with coordinate i at each of these, following the ridge from `start`.

        Args:
            start: A point on the ridge.
            i: The place of the coordinate.
            coordinates: In order, away from the start.
            information: That at the maximum. It gives the ridge's first direction.
            threshold: If given, it matters only on which side of this each height lies.
        """
        held = [i, *self._bystanders(i)]
        rest = np.setdiff1d(np.arange(len(start)), held)
        direction = np.zeros(len(start))
        among_rest = information[np.ix_(rest, rest)] + np.eye(len(rest)) * _NUDGE
        direction[rest] = -np.linalg.lstsq(among_rest, information[rest, i], rcond=None)[0]
        for coordinate in coordinates:
            distance = coordinate - start[i]
            options = np.array([start, start + direction * distance])
            options[:, i] = coordinate
            roughly = threshold is not None
            found = self.ascend(
                max(options, key=self.objective.__call__), held, roughly, information
            )
            if threshold is None or found.height < threshold:
                # Where the surface has flattened, steps scaled to the peak stop short.
                found = self.ascend(found.point, held, roughly=True)
            if found.height > -math.inf and distance:
                direction = (found.point - start) / distance
                start = found.point
            yield found

    def information(self, point: Floats) -> Floats:
        """The observed information about the coordinates.

        The differences are of values, so that they can be whole counts, and still see the
        curvature near a bound.
        """
        slopes = self.space.slopes(point)
        objective = of_values(self.density, self.objective.steps * slopes)
        grains = None if self.density.method.is_cheap else np.abs(self.grains)
        matrix = curvature(objective, self.space.values(point), slopes / 4, grains)
        return matrix * np.outer(slopes, slopes)

    def _bystanders(self, i: int) -> list[int]:
        """The coordinates that a profile of coordinate i need not refit, or cannot afford to."""
        size = len(self.grains)
        for block in self.objective.blocks:
            if i in block and (not self.space.shared or size > _MOST_TO_REFIT):
                return np.setdiff1d(np.arange(size), block).tolist()
        return []

    def _find_grain(self, i: int, series: int) -> None:
        space = self.space
        # A Gaussian filter takes a fraction, but only a prior lets the fitted model keep it.
        if self.density.method.is_cheap and space.parameters[i].prior:
            return
        nudged = space.initial.copy()
        nudged[i] += _NUDGE
        counts = [starting_counts(space, each, series) for each in (space.initial, nudged)]
        changes = np.nan_to_num(counts[1] - counts[0])
        changes[changes == np.rint(changes)] = 0  # the model rounds these itself
        if changes.any():
            species = int(np.abs(changes).argmax())
            self._counted[i] = series, species
            moved = space.values(nudged)[i] - space.values(space.initial)[i]
            self.grains[i] = moved / changes[species]

    def _shifted(self, point: Floats, i: int, counts: float) -> Floats:
        bijector = self.space.parameters[i].bijector
        value = bijector.value(point[i]) + counts * self.grains[i]
        is_zero = bijector.kind == "log" and value < 1e-9 * abs(self.grains[i])
        point = point.copy()
        point[i] = _AT_ZERO if is_zero else bijector.coordinate(value)
        return point

    def _rounded(self, point: Floats, held: Sequence[int] = ()) -> Floats:
        """The better of the neighbouring points at which each counted start is whole."""
        for i, (series, species) in self._counted.items():
            count = starting_counts(self.space, point, series)[species]
            if i not in held and abs(count - np.rint(count)) > 1e-9:
                ends = np.floor(count), np.ceil(count)
                point = max(
                    (self._shifted(point, i, x - count) for x in ends), key=self.objective.__call__
                )
        return point
