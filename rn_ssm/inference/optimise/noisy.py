"""The maximum of a random likelihood, from several searches, with its Monte Carlo error."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.adjusted_profile import adjusted_profile, crossings
from rn_ssm.inference.optimise.differences import curvature, inverse_root
from rn_ssm.inference.optimise.explore import explore, is_close, surrogate_of
from rn_ssm.inference.optimise.intervals import AT_BOUND, DROP_95, TENFOLD
from rn_ssm.inference.optimise.maximum import Profile, end_value
from rn_ssm.inference.optimise.noisy_search import Cooling, Course, Score, score, search
from rn_ssm.inference.optimise.objective import log_likelihood
from rn_ssm.inference.optimise.smooth import at_bound_warning
from rn_ssm.jobs import Workers

_EXPLORING = Cooling(passes=60, first=5.0, last=1.0)
_REFINING = Cooling(passes=60, first=1.5, last=0.3)
_PROFILING = Cooling(passes=36, first=2.0, last=0.3)
# The standard error that a coordinate is taken to have, where no fast filter can tell.
_TYPICAL_SE = 0.15
_TRIES_PER_START = 5
# Two searches agree if they differ by less than this, and three standard errors.
_SAME_HEIGHT = 1.0
_NOISY = 1.0
_NEAR_BOUND = 4.6  # within a hundredth of the range
_PROFILE_POINTS = 17
_PROFILE_DROP = 2.5 * DROP_95
# Separate streams of random numbers under one seed.
_STARTS, _SEARCHES, _SCORE, _PROFILES = range(4)


class NoisyMaximum:
    """A `Maximum` found by two rounds of random searches.

    The first round explores from several starts. The second takes each search further with
    smaller steps. The best end is scored again, since the highest of several noisy scores is too
    high. A noisy likelihood has no curvature to give standard errors, so intervals need a profile.
    """

    def __init__(self, density: LogDensity, starts: int, seed: int, pool: Workers) -> None:
        self.density = density
        self._seed = seed
        self._pool = pool
        self._profiles: dict[int, Profile] = {}
        size = len(density.space.initial)
        self._information = np.eye(size) / _TYPICAL_SE**2

        points = self._starting_points(starts, np.random.default_rng([seed, _STARTS]))
        explored = self._search(points, _EXPLORING, [_SEARCHES, 0], "exploring")
        ends = [each.end.point for each in explored]
        refined = self._search(ends, _REFINING, [_SEARCHES, 1], "refining")
        scores = [each.end for each in refined]
        best = max(scores, key=lambda each: each.loglik)
        rng = np.random.default_rng([seed, _SCORE])
        self.point, self.loglik, self.loglik_se = score(density, best.point, rng)
        if self.loglik == -math.inf:
            raise density.no_start(rng)

        self.errors = np.full(size, np.nan)
        self.ends = np.full((2, size), np.nan)
        self.traces: pd.DataFrame | None = self._trace_table(explored, refined)
        self.warnings = density.report(density.space.values(self.point), rng).warnings
        self.warnings += self._disagreement(scores, best)
        for i, parameter in enumerate(density.space.parameters):
            if parameter.bijector.kind == "logit" and abs(self.point[i]) > _NEAR_BOUND:
                self.warnings.append(at_bound_warning(density, self.point, i))
        if not self.loglik_se < _NOISY:
            self.warnings.append(
                f"The log-likelihood has a Monte Carlo error of {self.loglik_se:.2g}, so the "
                "maximum is only roughly placed. Use more particles."
            )

    def profile(self, i: int, coordinates: Floats | None) -> Profile:
        if coordinates is not None:
            return self._profile(i, coordinates, [Score(self.point, self.loglik, self.loglik_se)])
        if i not in self._profiles:
            jobs = [(self, i, sign) for sign in (-1, 1)]
            below, above = self._pool.collect(NoisyMaximum._walk, jobs, "finding the range")
            ridge = below[::-1] + above
            grid = np.linspace(ridge[0].point[i], ridge[-1].point[i], _PROFILE_POINTS)
            self._profiles[i] = self._profile(i, grid, ridge)
        return self._profiles[i]

    def interval(self, i: int) -> tuple[float, float]:
        ends, is_open = crossings(self.profile(i, None))
        bijector = self.density.space.parameters[i].bijector
        low, high = (end_value(bijector, ends[side], is_open[side], side) for side in (0, 1))
        return low, high

    def _starting_points(self, count: int, rng: np.random.Generator) -> list[Floats]:
        """The best of the model's values, the surrogate's peaks and draws from the priors.

        Where the surrogate is right at its peak, its curvature shapes the steps.
        """
        density = self.density
        space = density.space
        points = [space.initial, *(space.scattered(rng) for _ in range(count * _TRIES_PER_START))]
        surrogate = surrogate_of(density)
        peaks = explore(surrogate, log_likelihood, count, rng) if surrogate else []
        if surrogate and peaks:
            peak = peaks[0].point
            if is_close(surrogate, peak, score(density, peak, rng, repeats=3).loglik):
                self._information = curvature(log_likelihood(surrogate), peak, np.ones(len(peak)))
                # Starts around the peak tell as well whether the searches agree, and sooner.
                root = inverse_root(self._information, np.ones(len(peak)))
                points += list(peak + 2 * rng.standard_normal((count, len(peak))) @ root.T)
            points += [each.point for each in peaks]
        if count == 1:
            points = [space.initial, *(each.point for each in peaks[:1])]
        scores = [score(density, point, rng, repeats=1) for point in points]
        scores = sorted((x for x in scores if x.loglik > -math.inf), key=lambda x: -x.loglik)
        if not scores:
            raise density.no_start(rng)
        return [scores[number % len(scores)].point for number in range(count)]

    def _search(
        self,
        points: Sequence[Floats],
        cooling: Cooling,
        key: list[int],
        what: str,
        held: Sequence[int] = (),
    ) -> list[Course]:
        is_moving = ~np.isin(np.arange(len(self._information)), held)
        jobs = [
            (self.density, point, self._information, is_moving, cooling, [self._seed, *key, number])
            for number, point in enumerate(points)
        ]
        return self._pool.collect(search, jobs, f"{what} by {self.density.method}")

    def _walk(self, i: int, sign: int) -> list[Score]:
        """Points of the profile from the maximum outwards, until it has clearly fallen."""
        is_moving = np.arange(len(self.point)) != i
        covariance = (root := inverse_root(self._information, np.ones(len(self.point)))) @ root.T
        direction = covariance[i] / covariance[i, i]
        reach = TENFOLD
        if self.density.space.parameters[i].bijector.kind == "logit":
            reach = max(AT_BOUND - sign * self.point[i], 1e-3)
        distance = min(math.sqrt(covariance[i, i]), reach)
        ridge = [Score(self.point, self.loglik, self.loglik_se)]
        for trial in range(_PROFILE_POINTS):
            last = ridge[-1].point
            start = last + direction * (self.point[i] + sign * distance - last[i])
            key = [self._seed, _PROFILES, i, sign + 1, trial]
            found = search(self.density, start, self._information, is_moving, _PROFILING, key).end
            drop = self.loglik - found.loglik
            if drop > 3 * _PROFILE_DROP and trial < _PROFILE_POINTS // 2:
                reach = distance
                distance = (distance + abs(last[i] - self.point[i])) / 2
                continue
            ridge.append(found)
            if drop > _PROFILE_DROP or distance >= reach:
                break
            direction = (found.point - last) / (found.point[i] - last[i])
            distance = min(1.6 * distance, reach)
        return ridge

    def _profile(self, i: int, coordinates: Floats, ridge: list[Score]) -> Profile:
        """Each point's search starts from the ridge, as far as that is known."""
        known = np.array([each.point for each in ridge])
        starts = np.transpose([np.interp(coordinates, known[:, i], each) for each in known.T])
        starts[:, i] = coordinates
        cooling = _PROFILING if len(ridge) > 1 else _EXPLORING._replace(last=_PROFILING.last)
        courses = self._search(list(starts), cooling, [_PROFILES, i], "profiling", held=[i])
        return adjusted_profile(coordinates, np.array([each.end.loglik for each in courses]))

    def _disagreement(self, scores: list[Score], best: Score) -> list[str]:
        space = self.density.space
        agreeing = [
            each
            for each in scores
            if each is best
            or best.loglik - each.loglik < _SAME_HEIGHT + 3 * math.hypot(each.se, best.se)
        ]
        warnings = []
        if len(agreeing) < len(scores):
            heights = sorted((each.loglik for each in scores), reverse=True)
            warnings.append(
                f"The searches disagree: {len(agreeing)} of {len(scores)} reached the best "
                f"log-likelihood. They ended at {', '.join(f'{x:.1f}' for x in heights)}. There "
                "may be a higher maximum. Look at the traces, and fit again with more starts."
            )
        points = np.array([each.point for each in agreeing])
        is_logit = np.array([each.bijector.kind == "logit" for each in space.parameters])
        points[:, is_logit] = points[:, is_logit].clip(-TENFOLD, TENFOLD)
        for i in np.flatnonzero(np.ptp(points, axis=0) > TENFOLD / 2).tolist():
            values = [space.values(each.point)[i] for each in agreeing]
            warnings.append(
                f"The searches disagree about {space.names[i]!r}: values from {min(values):.3g} "
                f"to {max(values):.3g} fit about as well. Take its profile."
            )
        return warnings

    def _trace_table(self, explored: list[Course], refined: list[Course]) -> pd.DataFrame:
        space = self.density.space
        rows = {
            (number, step): [each.loglik, *space.values(each.point)]
            for number, (first, second) in enumerate(zip(explored, refined, strict=True), 1)
            for step, each in enumerate(first.passes + second.passes, 1)
        }
        index = pd.MultiIndex.from_tuples(rows, names=["search", "pass"])
        return pd.DataFrame(rows.values(), index, ["log-likelihood", *space.names])
