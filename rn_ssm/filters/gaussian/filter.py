"""The linear noise approximation and the Gaussian projection filter."""

import bisect
import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.base import BuiltInFilter, Pass, Reader, read_marginals
from rn_ssm.filters.distributions import Normal
from rn_ssm.filters.gaussian import series
from rn_ssm.filters.gaussian.smoother import smooth
from rn_ssm.filters.gaussian.update import conserved_species, row_update
from rn_ssm.filters.marginals import Normals, OverTime
from rn_ssm.filters.moments.belief import Moments, positions, reset_counters, unknowns
from rn_ssm.filters.moments.chain import chain_step
from rn_ssm.filters.moments.checks import lost_at, lost_state_excuse
from rn_ssm.filters.moments.equations import moment_equations
from rn_ssm.filters.moments.expectations import at_mean, averaged
from rn_ssm.filters.moments.flow import MomentFlow
from rn_ssm.filters.moments.rates import Closure
from rn_ssm.filters.moments.side_stops import needs_branch, on_step_grid
from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.model import Model
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.covariates import require_at, require_for_rates
from rn_ssm.process.events import events_at_stops
from rn_ssm.process.segments import segments_of
from rn_ssm.process.steps import step_count
from rn_ssm.process.watchers import switching_variables

MAX_VARIABLES = 300
# SMC2 keeps this many numbers for each of its own particles.
_MOST_AHEAD = 5000
_NO_STEPS = np.empty(0, dtype=np.int64)
_REMEDY = "Check the rates, or try 'bootstrap', which makes no Gaussian approximation."


class GaussianFilter(BuiltInFilter[Moments]):
    """A filter whose belief is N(μ, Q). docs/gaussian-filters.md has the equations."""

    honours = frozenset(
        {
            "varying rates",
            "timed events",
            "incidence",
            "step",
            "gamma noise",
            "hidden reals",
            "covariates",
            "stationary start",
        }
    )
    is_cheap = True
    closure: ClassVar[Closure]

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        network = self.bound.network
        self._size = len(network.variables)
        self._reported = len(network.reported)
        if self._size > MAX_VARIABLES:
            raise InputError(
                f"A Gaussian filter takes at most {MAX_VARIABLES} species, not {self._size}. "
                "Use 'bootstrap'."
            )
        update = tuple(row_update(network))
        self._flow = self._flow_with(still=0)
        self._system = tuple(
            series.System(self._flow.dynamics, update, conserved_species(network), self._reported)
        )

    def _flow_with(self, still: int) -> MomentFlow:
        generate = chain_step if self.bound.step else moment_equations
        equations = generate(self.bound.network, type(self).closure, still)
        return MomentFlow(self.bound, equations, self._size + still, _REMEDY, is_normal=True)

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
        if self._size > self._reported:
            reset_counters(belief.moments, self._size, self._reported, self._size)
        return belief, loglik

    def step_keeping_counters(
        self, belief: Moments, t0: float, t1: float, row: Floats, rng: Random = NO_RANDOMNESS
    ) -> tuple[Moments, float]:
        return self._observe(self.predict(belief, t0, t1), t1, row)

    def at_state(self, belief: Moments, state: Floats) -> Moments:
        """A point mass at `state`, over the network's variables, with the belief's solver state."""
        return Moments.of(state, np.zeros((self._size, self._size)), belief.solver_state)

    def distribution(self, belief: Moments) -> Normal:
        return Normal(self.bound.network, belief.mean, belief.covariance)

    def warnings(self, belief: Moments) -> list[str]:
        return self._flow.warnings(belief)

    def diagnostics(self, belief: Moments) -> dict[str, float]:
        """`lost_at` is the time at which the filter lost the state, if it did."""
        time = lost_at(belief.solver_state)
        return {} if time is None else {"lost_at": time}

    def take_stops(self, schedule: Schedule, rng: Random) -> Iterator[tuple[Moments, float]]:
        chain = on_step_grid(self.bound, schedule)
        for r, (belief, loglik) in enumerate(super().take_stops(chain, rng)):
            yield self._branched(belief, chain.times[r], schedule.times[r]), loglik

    def filter_series(self, schedule: Schedule, rng: Random) -> Pass:
        if on_step_grid(self.bound, schedule) is not schedule:
            return super().filter_series(schedule, rng)
        results, _, belief = self._run(schedule, keeps_beliefs=False)
        count = len(schedule.wanted)
        kept = results[:count] if count in (0, len(results)) else results[list(schedule.wanted)]
        split = 1 + self._reported
        reals = len(self.bound.network.reals)
        return Pass(results[:, 0], Normals(kept[:, 1:split], kept[:, split:], reals), belief)

    def take_stops_at_once(self, schedule: Schedule) -> list[tuple[Moments, float]]:
        count = unknowns(self._size)
        if (
            len(schedule.times) * count > _MOST_AHEAD
            or on_step_grid(self.bound, schedule) is not schedule
        ):
            return []
        results, history, _ = self._run(schedule, keeps_beliefs=True)
        beliefs = map(Moments, history[:, :count], history[:, count:])
        return list(zip(beliefs, results[:, 0].tolist(), strict=True))

    def smooth_series(self, schedule: Schedule, rng: Random, read: Reader = read_marginals) -> Pass:
        chain = on_step_grid(self.bound, schedule)
        logliks, beliefs = smooth(self.start(), self._flow_with(self._size), self._observe, chain)
        marginals = []
        for r in schedule.wanted:
            belief = self._branched(beliefs[r], chain.times[r], schedule.times[r])
            marginals.append(read(self.distribution(belief), r))
        return Pass(logliks, OverTime(marginals), beliefs[-1])

    def _branched(self, belief: Moments, time: float, wanted: float) -> Moments:
        """The belief at a time within a step: that at its start, after one shorter step."""
        if needs_branch(self.bound, time, wanted):
            return self.predict(belief, time, wanted)
        return belief

    def _run(self, schedule: Schedule, keeps_beliefs: bool) -> tuple[Floats, Floats, Moments]:
        """The `results` and `history` of `series.Stops`, and the last belief.

        Routine stops go by in compiled code, and the others through the methods above.
        """
        bound = self.bound
        times, rows, is_row, _ = schedule
        count = len(times)
        grid = np.empty(count + 1)
        grid[0] = bound.network.start_time
        grid[1:] = times
        if bound.step:
            require_for_rates(bound, grid[0], grid[-1])
            segments = np.column_stack([grid[:-1], times]), np.arange(count + 1)
            step_counts = step_count(grid[:-1], times, bound.step)
        else:
            segments = segments_of(bound.network, bound.theta, grid)
            step_counts = _NO_STEPS
        eventful = [count]
        if bound.network.timed_events:
            eventful = [*np.searchsorted(times, events_at_stops(bound, times)).tolist(), count]

        belief = self.start()
        width = len(belief.moments) + len(belief.solver_state)
        results = np.empty((count, 1 + 2 * self._reported))
        history = np.empty((count, width if keeps_beliefs else 0))
        stops = tuple(
            series.Stops(
                times, rows, is_row, *segments, step_counts, results, history, np.empty(width)
            )
        )
        r = 0
        while r < count:
            todo = r, eventful[bisect.bisect_left(eventful, r)]
            r = series.run_series(self._system, stops, *belief, todo, self._flow.steps_per_call)
            if r < count:
                row = rows[r] if is_row[r] else None
                belief, results[r, 0] = self.take_stop(
                    belief, grid[r], times[r], row, NO_RANDOMNESS
                )
                variances = belief.moments[positions(self._size).diagonal()[: self._reported]]
                results[r, 1:] = np.concatenate([belief.moments[: self._reported], variances])
                if keeps_beliefs:
                    history[r] = np.concatenate(belief)
                r += 1
        return results, history, belief

    def _observe(self, belief: Moments, time: float, row: Floats) -> tuple[Moments, float]:
        after = belief.copy()
        loglik, column = series.observe(self._system, *after, float(time), row)
        if not math.isfinite(loglik):
            problem = explain_failed_row(self.bound, belief.mean, time, row, column, loglik)
            raise FilterError(problem + lost_state_excuse(belief.solver_state))
        return after, loglik


def explain_failed_row(
    bound: BoundModel, mean: Floats, time: float, row: Floats, column: int, loglik: float
) -> str:
    """Why a cell's log-likelihood is not finite. A gap in its covariate is an error of its own."""
    name = bound.network.columns[column]
    for columns, law, _ in bound.network.observations:
        if name in columns:
            require_at(bound, law.arguments, time)
    cell = f"{name} {row[column]:g}" if name[-1] in "<>=" else f"{name} = {row[column]:g}"
    verdict = "is impossible" if loglik < 0 else "has no likelihood that can be computed"
    return (
        f"At time {time:g}, {cell} {verdict}, given the prediction "
        f"{bound.describe(mean)}. Check that row, the starting counts and the observation law."
    )


class LinearNoise(GaussianFilter):
    """The restarting linear noise approximation (Fearnhead, Giagos and Sherlock 2014).

    μ' = A h(μ), with the covariance linearised about μ.
    """

    closure = at_mean

    def warnings(self, belief: Moments) -> list[str]:
        network = self.bound.network
        found = super().warnings(belief)
        if moving := [a for a in switching_variables(network) if network.stoichiometry[a].any()]:
            found.append(
                f"A rate switches at a time that depends on {network.variables[moving[0]]}, whose "
                "spread this method ignores. Compare with 'mixture' or 'bootstrap'."
            )
        return found


class GaussianProjection(GaussianFilter):
    """The Gaussian projection filter (Koyama 2016), which equals normal moment closure.

    μ' = A E[h], with expectations under the belief.
    """

    closure = averaged
