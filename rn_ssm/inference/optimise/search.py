"""The search for the maximum of a deterministic likelihood, where some values are whole counts."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.differences import curvature
from rn_ssm.inference.optimise.explore import explore
from rn_ssm.inference.optimise.maximise import Optimum, maximise
from rn_ssm.inference.optimise.objective import log_likelihood, of_values
from rn_ssm.inference.optimise.peaks import separate


class _Tuning(NamedTuple):
    nudge: float = 1e-3  # a change of a coordinate that is too small to add a whole count
    least_gain: float = 1e-4  # for which another count is taken
    at_zero: float = -1e3  # the coordinate that stands for a count of exactly 0
    most_to_refit: int = 40  # with more free values, one series' profile refits that series alone
    depth: float = 4.0  # lower peaks are of no interest, even to a method that differs a little
    far_gain: float = 2.0  # a climb that gains this much began too far off for its scaling
    rescalings: int = 4


_TUNING = _Tuning()


class Search:
    """Maxima, profiles and curvature of the log-likelihood of a deterministic method.

    Attributes:
        grains: For each value that decides a whole starting count, the change that adds one to
            that count. It is 0 for the others.
    """

    def __init__(self, density: LogDensity) -> None:
        self.density = density
        self.space = space = density.space
        self.objective = log_likelihood(density)
        self.grains = np.zeros(len(space.initial))
        # For each such place in the vector, the series and the species whose count it decides.
        self._counted: dict[int, tuple[int, int]] = {}
        moved = space.values(space.initial + _TUNING.nudge) - space.values(space.initial)
        for i, series, changes in space.start_changes(space.initial, _TUNING.nudge):
            changes[changes == np.rint(changes)] = 0  # the model rounds these itself
            # A Gaussian filter takes a fraction, but only a prior lets the fitted model keep it.
            if changes.any() and not (density.is_cheap and space.parameters[i].prior):
                species = int(np.abs(changes).argmax())
                self._counted[i] = series, species
                self.grains[i] = moved[i] / changes[species]

    def peaks(self, starts: int, rng: np.random.Generator) -> list[Optimum]:
        """The separate maxima that so many rough climbs lead to, highest first."""
        if self.density.is_cheap:
            optima = explore(self.density, log_likelihood, starts, rng)
        else:
            held = list(self._counted)
            optima = explore(self.density, log_likelihood, starts, rng, held, self.rounded)
        if not optima:
            raise self.density.no_start()
        return self.separate(optima)

    def separate(self, optima: Sequence[Optimum]) -> list[Optimum]:
        """The top of each hill that these points lie on. Both come highest first."""
        return separate(self.objective, optima, self.polish, _TUNING.depth)

    def polish(self, start: Floats, held: Sequence[int] = ()) -> Optimum:
        """A careful climb, scaled by the curvature; and again if that was far from the top."""
        found = Optimum(self.objective(start), start)
        for _ in range(_TUNING.rescalings):
            before = found.height
            if before > -math.inf:
                found = self.ascend(found.point, held, information=self.information(found.point))
            if not found.height > before + _TUNING.far_gain:
                break
        return found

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

        best = climb(self.rounded(start, held))
        for i in sorted(self._counted.keys() - set(held)):
            stride = 1
            while stride:
                for change in (stride, -stride):
                    trial = climb(self._shifted(best.point, i, change))
                    if trial.height > best.height + _TUNING.least_gain:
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
        among_rest = information[np.ix_(rest, rest)] + np.eye(len(rest)) * _TUNING.nudge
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
        grains = None if self.density.is_cheap else np.abs(self.grains)
        matrix = curvature(objective, self.space.values(point), slopes / 4, grains)
        return matrix * np.outer(slopes, slopes)

    def _bystanders(self, i: int) -> list[int]:
        """The coordinates that a profile of coordinate i need not refit, or cannot afford to."""
        size = len(self.grains)
        for block in self.objective.blocks:
            if i in block and (not self.space.shared or size > _TUNING.most_to_refit):
                return np.setdiff1d(np.arange(size), block).tolist()
        return []

    def _shifted(self, point: Floats, i: int, counts: float) -> Floats:
        bijector = self.space.parameters[i].bijector
        value = bijector.value(point[i]) + counts * self.grains[i]
        is_zero = bijector.kind == "log" and value < 1e-9 * abs(self.grains[i])
        point = point.copy()
        point[i] = _TUNING.at_zero if is_zero else bijector.coordinate(value)
        return point

    def nearest_whole(self, point: Floats) -> Floats:
        """The nearest point at which each counted start is whole, and no logarithm is of 0."""
        for i, (series, species) in self._counted.items():
            count = self.space.starting_counts(point, series)[species]
            nearest = self._shifted(point, i, np.rint(count) - count)
            if nearest[i] == _TUNING.at_zero:
                nearest = self._shifted(nearest, i, np.sign(self.grains[i]))
            point = nearest
        return point

    def zero_neighbours(self, point: Floats) -> list[Floats]:
        """The points that are one count away, and at which a value is 0."""
        lower = ((i, self._shifted(point, i, -np.sign(self.grains[i]))) for i in self._counted)
        return [each for i, each in lower if each[i] == _TUNING.at_zero]

    def rounded(self, point: Floats, held: Sequence[int] = ()) -> Floats:
        """The better of the neighbouring points at which each counted start is whole."""
        for i, (series, species) in self._counted.items():
            count = self.space.starting_counts(point, series)[species]
            if i not in held and abs(count - np.rint(count)) > 1e-9:
                ends = np.floor(count), np.ceil(count)
                point = max(
                    (self._shifted(point, i, x - count) for x in ends), key=self.objective.__call__
                )
        return point
