"""The maximum of the exact likelihood, where that is too costly or too noisy to climb.

Each round takes verified values around the peaks, fits an emulator to all the values so far, and
climbs on that. It ends when the emulator's own error could no longer move an interval.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.emulator import Emulator, Hill, Reading
from rn_ssm.inference.optimise.maximise import Optimum
from rn_ssm.inference.optimise.maximum import DROP_95, Z_95
from rn_ssm.inference.optimise.reference import choice_at, exact_terms
from rn_ssm.inference.optimise.search import Search
from rn_ssm.inference.optimise.smooth import SmoothMaximum
from rn_ssm.jobs import Workers
from rn_ssm.verify.choose import Choice
from rn_ssm.verify.promise import Promise


class _Tuning(NamedTuple):
    rounds: int = 30
    budget: float = 100  # in units of what `filter` may spend
    slack: float = 8  # a point may take so many times the work of its peak
    looseness: float = 2.5  # particles may be this much noisier, as their errors average out
    # A round has so many points, and four more for each coordinate that a series reads.
    points: int = 6
    # The error allowed between a peak and a point one standard error away, over the tolerance of
    # `auto`. An estimate then keeps its promise unless that error is three times its sd.
    error: float = 0.7
    same_hill: float = 3.0  # peaks that are fewer standard errors apart are one
    depth: float = 4.0  # lower peaks are given up, once they have stopped moving


_TUNING = _Tuning()


def emulated_maximum(
    density: LogDensity,
    fast: LogDensity | None,
    hills: list[Hill],
    rng: np.random.Generator,
    pool: Workers,
) -> SmoothMaximum:
    """The maximum, with its errors and intervals, and with an Emulator as its density.

    Args:
        density: Its method is `auto`.
        fast: A fast filter's density, if there is one.
        hills: Guesses at the peaks, of which the first is the best.
        rng: It draws the points, and drives any particles.
        pool: It shares out the points.

    Raises:
        FilterError: If the budget does not suffice.
    """
    return _Rounds(density, fast, rng, pool).maximum(hills)


class _Rounds:
    def __init__(
        self, density: LogDensity, fast: LogDensity | None, rng: np.random.Generator, pool: Workers
    ) -> None:
        self._density = density
        self._fast = fast
        self._rng = rng
        self._pool = pool
        self._promise = Promise.of(density.method)
        self._rounded = Search(density).nearest_whole
        self._size = len(density.space.term_layout)
        self._readings: list[Reading] = []
        self._choice: Choice | None = None

    def maximum(self, hills: list[Hill]) -> SmoothMaximum:
        allowed = sum(
            self._promise.work_for(len(x.times)) for x in self._density.panel.series.values()
        )
        allowed *= _TUNING.budget
        # A quadratic has about half as many coefficients.
        fewest = (self._size + 1) * (self._size + 2)
        doubtful: list[Floats] = []
        for _ in range(_TUNING.rounds):
            choice = self._read_around(hills, doubtful)
            if choice.work * max(len(self._readings), fewest) > allowed:
                break
            known = [x for x in hills if any(_nearest(hills, r.point) is x for r in self._readings)]
            emulator = Emulator(self._density, self._fast, known, self._readings)
            search = Search(emulator)
            peaks, hills = self._climbed(search, emulator)
            floor = peaks[0].height - 2 * DROP_95
            rivals = [hill for hill, peak in zip(hills, peaks, strict=True) if peak.height > floor]
            doubtful = [end for x in rivals for end in self._doubtful(emulator, x, _ends(x))]
            if doubtful or len(self._readings) < fewest:
                continue
            maximum = SmoothMaximum(search, peaks)
            ends = [end for i in range(len(maximum.point)) for end in maximum.region.end_points(i)]
            for end in [maximum.point, *ends]:
                doubtful += self._doubtful(emulator, _nearest(hills, end), [end])
            if not doubtful:
                self._require_no_better_zero(search, maximum, choice)
                return self._described(maximum, emulator, choice)
        raise FilterError(
            f"The maximum could not be verified within the budget, from {len(self._readings)} "
            f"likelihoods by {choice.method}. Fit fewer values, or narrow their priors. Or allow "
            f"more, as in rn_ssm.method('auto', budget={4 * self._promise.budget:g}, "
            f"tolerance={2 * self._promise.tolerance:g}), or name a method, such as 'gpf' or "
            "'bootstrap:2000', whose answer is then not checked."
        )

    def _read_around(self, hills: list[Hill], doubtful: list[Floats]) -> Choice:
        """Read the highest peak, a sample of each hill, and the points that are most in doubt."""
        density, fast = self._density, self._fast
        top = self._rounded(hills[0].centre)
        choice = self._choice and _like(density, top, self._seed(), self._choice)
        choice = self._choice = choice or choice_at(density, top, self._seed(), each=True)
        self._readings.append(_reading(density, fast, top, choice))

        count = _TUNING.points + 4 * self._size
        far = [x for x in doubtful if _nearest(hills, x).distance(x) > 1.5 * Z_95][: count // 2]
        points = [(x, False) for hill in hills for x in self._sample(hill, count - 2 * len(far))]
        points += [(hill.centre, True) for hill in hills[1:]]
        for point in far:
            hill = _nearest(hills, point)
            outwards = (point - hill.centre) / hill.distance(point)
            scatter = hill.root @ self._rng.normal(0, 0.5, len(point))
            points += [(point, True), (point + outwards + scatter, False)]
        jobs = [(density, fast, self._rounded(x), self._seed(), choice, y) for x, y in points]
        found = self._pool.collect(_read, jobs, f"likelihoods by {choice.method}")
        self._readings += filter(None, found)
        return choice

    def _sample(self, hill: Hill, count: int) -> Floats:
        """Opposite pairs, over (point, coordinate), which reach past the intervals' ends."""
        scores = self._rng.standard_normal((max(count // 2, 1), len(hill.centre)))
        offsets = math.sqrt(1 + 1.5 / self._size) * scores @ hill.root.T
        return hill.centre + np.vstack([offsets, -offsets])

    def _climbed(self, search: Search, emulator: Emulator) -> tuple[list[Optimum], list[Hill]]:
        """The emulator's separate peaks, highest first, and the hill of each."""
        found = [(search.polish(hill.centre), hill) for hill in emulator.hills]
        found.sort(key=lambda pair: -pair[0].height)
        guess = Search(emulator.best_guess())
        peaks: list[Optimum] = []
        hills: list[Hill] = []
        for peak, hill in found:
            is_low = peak.height < found[0][0].height - _TUNING.depth
            is_new = all(each.distance(peak.point) > _TUNING.same_hill for each in hills)
            if is_new and not (is_low and hill.distance(peak.point) < 1):
                hills.append(hill.moved(peak.point, guess.information(peak.point)))
                peaks.append(peak)
        return peaks, hills

    def _doubtful(self, emulator: Emulator, hill: Hill, ends: list[Floats]) -> list[Floats]:
        """The ends of intervals at which, or half way to which, the emulator is not yet sure."""
        allowed = _TUNING.error * self._promise.tolerance * Z_95

        def is_sure(end: Floats, share: float) -> bool:
            point = self._rounded(hill.centre + share * (end - hill.centre))
            reach = max(share, min(hill.distance(point) / Z_95, 1))
            return emulator.error(point, hill.centre) < allowed * reach

        return [end for end in ends if not (is_sure(end, 1) and is_sure(end, 0.5))]

    def _require_no_better_zero(self, search: Search, top: SmoothMaximum, choice: Choice) -> None:
        """A count of 0 lies infinitely far away on the emulator's scale."""
        for point in search.zero_neighbours(top.point):
            found = _read(self._density, None, point, self._seed(), choice, is_needed=True)
            if found and found.terms.sum() > top.loglik:
                name = self._density.space.names[int(np.argmin(point - top.point))]
                raise FilterError(
                    f"{name!r} fits better at 0, where the maximum cannot be verified. Set it to "
                    "0, and fit the other values."
                )

    def _described(
        self, maximum: SmoothMaximum, emulator: Emulator, choice: Choice
    ) -> SmoothMaximum:
        trend = (
            f"{self._fast.method} corrected by"
            if self._fast and emulator.has_fast_trend
            else "a surface through"
        )
        point = maximum.point
        ends = [end for i in range(len(point)) for end in maximum.region.end_points(i)]
        hills = emulator.hills
        error = max(emulator.error(self._rounded(x), _nearest(hills, x).centre) for x in ends)
        maximum.loglik_se = emulator.error(point)
        maximum.findings = choice.findings
        maximum.choices = {
            "method": f"{trend} {choice.method}",
            "evidence": f"{len(self._readings)} verified likelihoods around the maximum leave an "
            f"error of {error:.2g} at the intervals' ends. At the maximum, {choice.evidence}",
        }
        return maximum

    def _seed(self) -> int:
        return int(self._rng.integers(2**62))


def _read(
    density: LogDensity,
    fast: LogDensity | None,
    point: Floats,
    seed: int,
    at_peak: Choice,
    is_needed: bool,
) -> Reading | None:
    """By the kind of method that serves at the peak; or else by any, if the point is needed."""
    choice = _like(density, point, seed, at_peak)
    if is_needed and not choice:
        with contextlib.suppress(InputError, FilterError):
            choice = choice_at(density, point, seed, each=True)
    return choice and _reading(density, fast, point, choice)


def _like(density: LogDensity, point: Floats, seed: int, other: Choice) -> Choice | None:
    """The same kind of method as at another point, if it is verified with not much more work."""
    try:
        return choice_at(
            density,
            point,
            seed,
            most_work=_TUNING.slack * other.plan.work,
            looseness=_TUNING.looseness if other.method.is_random else 1,
            admits=lambda plan: plan.family == other.plan.family,
            first=other,
            each=True,
        )
    except (InputError, FilterError):
        return None


def _reading(
    density: LogDensity, fast: LogDensity | None, point: Floats, choice: Choice
) -> Reading:
    terms = exact_terms(choice)
    terms = terms if density.space.own else terms.sum(keepdims=True)
    fast_terms = fast.terms(density.space.values(point)).terms if fast else terms * np.nan
    return Reading(point, terms, choice.loglik_se, fast_terms)


def _nearest(hills: Sequence[Hill], point: Floats) -> Hill:
    return min(hills, key=lambda each: each.distance(point))


def _ends(hill: Hill) -> list[Floats]:
    """Where each coordinate's Wald interval ends, with the others refitted."""
    covariance = hill.root @ hill.root.T
    offsets = Z_95 * covariance / np.sqrt(covariance.diagonal())[:, None]
    return [*(hill.centre - offsets), *(hill.centre + offsets)]
