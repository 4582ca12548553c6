"""The linear noise approximation and the Gaussian projection filter."""

import functools
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.base import BuiltInFilter, Pass
from rn_ssm.filters.distributions import Normal
from rn_ssm.filters.gaussian import series
from rn_ssm.filters.gaussian.update import conserved_species, row_update
from rn_ssm.filters.marginals import Normals
from rn_ssm.filters.moments.belief import Moments, positions, reset_accumulators
from rn_ssm.filters.moments.checks import SOLVER_STATE_SIZE
from rn_ssm.filters.moments.equations import Closure, MomentEquations, moment_equations
from rn_ssm.filters.moments.expectations import at_mean, averaged
from rn_ssm.filters.moments.flow import MomentFlow, watched_reactions
from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.model import Model
from rn_ssm.model.network import Network
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.events import timetable
from rn_ssm.process.segments import segments_of

MAX_VARIABLES = 300
# SMC2 keeps this many numbers for each of its own particles.
_MOST_AHEAD = 5000
_REMEDY = "Check the rates, or try 'bootstrap', which makes no Gaussian approximation."


class _Compiled(NamedTuple):
    equations: MomentEquations
    watched: Ints
    conserved: Ints


@functools.lru_cache(maxsize=128)
def _compile(network: Network, closure: Closure) -> _Compiled:
    if len(network.variables) > MAX_VARIABLES:
        raise InputError(
            f"A Gaussian filter takes at most {MAX_VARIABLES} species, not "
            f"{len(network.variables)}. Use 'bootstrap'."
        )
    return _Compiled(
        moment_equations(network, closure),
        watched_reactions(network),
        conserved_species(network),
    )


class GaussianFilter(BuiltInFilter[Moments]):
    honours = frozenset({"varying rates", "timed events", "incidence"})
    is_cheap = True
    closure: ClassVar[Closure]

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        bound = self.bound
        network = bound.network
        code = _compile(network, type(self).closure)
        self._size, self._species = len(network.variables), len(network.species)
        self._flow = flow = MomentFlow(bound, code.equations, self._size, _REMEDY)
        system = series.System(
            tuple(flow.system),
            tuple(row_update(network)),
            self._species,
            code.watched,
            code.conserved,
        )
        self._system = tuple(system)

    def start(self, rng: Random = NO_RANDOMNESS) -> Moments:
        return self._flow.start()

    def predict(
        self, belief: Moments, t0: float, t1: float, rng: Random = NO_RANDOMNESS
    ) -> Moments:
        return self._flow.predict(belief, t0, t1)

    def update(
        self, belief: Moments, time: float, row: Floats, rng: Random = NO_RANDOMNESS
    ) -> tuple[Moments, float]:
        belief, loglik = self._observe(belief, time, row)
        if self._size > self._species:
            reset_accumulators(belief.moments, self._size, self._species, self._size)
        return belief, loglik

    def at_state(self, belief: Moments, state: Floats) -> Moments:
        """A point mass at `state`, over the network's variables, with the belief's solver state."""
        return Moments.of(state, np.zeros((self._size, self._size)), belief.solver_state)

    def _summary(self, belief: Moments) -> Floats:
        variances = belief.moments[positions(self._size).diagonal()]
        return np.concatenate([belief.moments[: self._species], variances[: self._species]])

    def _marginals(self, summaries: Sequence[Floats] | Floats) -> Normals:
        table = np.asarray(summaries)
        return Normals(table[:, : self._species], table[:, self._species :])

    def distribution(self, belief: Moments) -> Normal:
        return Normal(self.bound.network, belief.mean, belief.covariance)

    def warnings(self, belief: Moments) -> list[str]:
        return self._flow.warnings(belief)

    def filter_series(self, schedule: Schedule, rng: Random) -> Pass:
        results, belief = self._through(schedule, np.empty((len(schedule.times), 0)))
        kept = results if len(schedule.wanted) == len(results) else results[list(schedule.wanted)]
        return Pass(results[:, 0], self._marginals(kept[:, 1:]), belief)

    def take_stops_at_once(self, schedule: Schedule) -> list[tuple[Moments, float]]:
        count = self._flow.system.stages.shape[1]
        if len(schedule.times) * count > _MOST_AHEAD:
            return []
        history = np.empty((len(schedule.times), count + SOLVER_STATE_SIZE))
        logliks = self._through(schedule, history)[0][:, 0].tolist()
        return list(zip(map(Moments, history[:, :count], history[:, count:]), logliks, strict=True))

    def _through(self, schedule: Schedule, history: Floats) -> tuple[Floats, Moments]:
        """Routine stops go by in compiled code, and the others through the methods above."""
        times, rows, is_row, _ = schedule
        network, count = self.bound.network, len(times)
        grid = np.empty(count + 1)
        grid[0], grid[1:] = network.start_time, times
        legs = segments_of(network, self.bound.theta, grid)
        eventful = (
            np.searchsorted(times, list(timetable(self.bound))) if network.timed_events else ()
        )

        belief, r = self.start(), 0
        results = np.empty((count, 1 + 2 * self._species))
        while r < count:
            stop = int(next((each for each in eventful if each >= r), count))
            r = series.run_series(
                self._system, *belief, r, stop, *legs, times, rows, is_row, results, history,
                self._flow.steps_per_call,
            )  # fmt: skip
            if r < count:
                row = rows[r] if is_row[r] else None
                belief, results[r, 0] = self.take_stop(
                    belief, grid[r], times[r], row, NO_RANDOMNESS
                )
                results[r, 1:] = self._summary(belief)
                history[r] = np.concatenate(belief)[: history.shape[1]]
                r += 1
        return results, belief

    def smooth_series(self, schedule: Schedule, rng: Random) -> Pass:
        """Rauch–Tung–Striebel. A still copy of the state carries the cross-covariance C.

        With the gain K = C (Q⁻)⁺,  μ += K (μˢ − μ⁻)  and  Q += K (Qˢ − Q⁻) Kᵀ.
        """
        network, n = self.bound.network, self._size
        doubled = moment_equations(network, type(self).closure, n)
        flow = MomentFlow(self.bound, doubled, 2 * n, _REMEDY)
        belief, logliks, history = self.start(), np.zeros(len(schedule.times)), []
        after_row = False
        for r, (t0, t1, row) in enumerate(schedule.stops(network.start_time)):
            pair = Moments.of(
                np.tile(belief.mean, 2), np.tile(belief.covariance, (2, 2)), belief.solver_state
            )
            if after_row:
                reset_accumulators(pair.moments, 2 * n, self._species, n)
            pair = flow.predict(pair, t0, t1)
            joint, after_row = pair.covariance, row is not None
            predicted = Moments.of(pair.mean[:n], joint[:n, :n], pair.solver_state)
            history.append((belief, predicted, joint[n:, :n] @ _pseudo_inverse(joint[:n, :n])))
            belief, logliks[r] = (
                (predicted, 0) if row is None else self._observe(predicted, t1, row)
            )

        mean, Q, summaries = belief.mean, belief.covariance, []
        for earlier, predicted, gain in reversed(history):
            summaries.append(self._summary(Moments.of(mean, Q, belief.solver_state)))
            mean = earlier.mean + gain @ (mean - predicted.mean)
            Q = earlier.covariance + gain @ (Q - predicted.covariance) @ gain.T
        return Pass(logliks, self._marginals(np.array(summaries[::-1])[schedule.wanted]), belief)

    def _observe(self, belief: Moments, time: float, row: Floats) -> tuple[Moments, float]:
        moments, log = belief.moments.copy(), belief.solver_state.copy()
        loglik, column = series.observe_parts(self._system, moments, log, float(time), row)
        if not math.isfinite(loglik):
            verdict = "is impossible" if loglik < 0 else "has no likelihood that can be computed"
            raise FilterError(
                f"At time {time:g}, {self.bound.network.columns[column]} = {row[column]:g} "
                f"{verdict}, given the prediction {self.bound.describe(belief.mean)}. Check "
                "that row, the starting counts and the observation law."
            )
        return Moments(moments, log), loglik


def _pseudo_inverse(Q: Floats) -> Floats:
    """Through the correlations, so that a rare species beside an abundant one is not lost."""
    sds = np.sqrt(Q.diagonal().clip(0))
    scales: Floats = np.divide(1, sds, out=np.zeros_like(sds), where=sds > 1e-8)
    both: Floats = np.outer(scales, scales)
    return np.linalg.pinv(Q * both, 1e-10, hermitian=True) * both


class LinearNoise(GaussianFilter):
    """μ' = A h(μ), with the covariance linearised about μ, which restarts at each row."""

    closure = at_mean


class GaussianProjection(GaussianFilter):
    """μ' = A E[h], with expectations under the belief. This equals normal moment closure."""

    closure = averaged
