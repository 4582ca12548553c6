"""The bootstrap particle filter (Gordon, Salmond and Smith 1993).

Particles move as the model does, and are weighted by p(row | state). They are resampled
systematically when their effective number, 1/Σw², is below half. The mean weights multiply to an
unbiased likelihood. These are the default settings of `particles`' Bootstrap. It is a Filter here
so that it can take a seed without touching `np.random`, and can raise when it fails.
"""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.filters.base import BuiltInFilter, Pass, Reader, read_marginals
from rn_ssm.filters.distributions import Ensemble
from rn_ssm.filters.marginals import OverTime
from rn_ssm.filters.particle.departure import Departure
from rn_ssm.filters.particle.weights import reweighted
from rn_ssm.filters.row_ceilings import GOOD_FIT, Shortfall, is_unexplained
from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.model import Model
from rn_ssm.numerics.pace import pace
from rn_ssm.numerics.resampling import effective_size, rows_at, systematic
from rn_ssm.numerics.seeds import Random
from rn_ssm.numerics.threads import thread_pool
from rn_ssm.simulation.paths import advance, simulator_for, start_states

_RESAMPLE_BELOW = 0.5
_TOO_FEW = 5
# A row that leaves this share of the effective size fits all the particles alike.
_ALIKE = 0.9
_TOO_FEW_ANCESTORS = 20


class Cloud(NamedTuple):
    """Weighted states.

    Attributes:
        states: Over (particle, variable).
        weights: They sum to 1.
        min_ess: The least effective sample size so far, and its time.
        parents: Where each particle was in the cloud before, if the last move resampled.
        departure: For a model with a step, how the particles have left the last row.
        ancestors: After smoothing, how many particles of the first time have descendants.
        unexplained_at: The time of the first row that was far from all the particles.
        shortfall: That of the last run of rows that they all fit alike.
    """

    states: Floats
    weights: Floats
    min_ess: tuple[float, float]
    parents: Ints | None = None
    departure: Departure | None = None
    ancestors: int | None = None
    unexplained_at: float | None = None
    shortfall: Shortfall = Shortfall()


class BootstrapFilter(BuiltInFilter[Cloud]):
    """The bootstrap filter with `size` particles."""

    honours = frozenset(
        {
            "varying rates",
            "timed events",
            "when events",
            "incidence",
            "step",
            "gamma noise",
            "hidden reals",
            "covariates",
            "stationary start",
        }
    )
    is_random = True
    is_unbiased = True
    size_option = "size"

    def __init__(self, model: Model, size: int = 1000) -> None:
        super().__init__(model)
        self.size = size
        simulator_for(self.bound)  # to refuse at once a model that needs a step

    def start(self, rng: Random) -> Cloud:
        states = start_states(self.bound, self.size, rng)
        return Cloud(states, np.full(self.size, 1 / self.size), (np.inf, np.nan))

    def predict(self, belief: Cloud, t0: float, t1: float, rng: Random) -> Cloud:
        cloud = self._leaving(belief, t0, rng)
        if cloud.departure is not None:
            return cloud._replace(states=cloud.departure.to_row(self.bound, t1))
        moved = advance(self.bound, cloud.states, np.array([t0, t1]), rng)
        return cloud._replace(states=moved[:, 0])

    def update(self, belief: Cloud, time: float, row: Floats, rng: Random) -> tuple[Cloud, float]:
        cloud, loglik = self._weighed(belief, time, row)
        return self._with_counters_reset(cloud), loglik

    def step_keeping_counters(
        self, belief: Cloud, t0: float, t1: float, row: Floats, rng: Random
    ) -> tuple[Cloud, float]:
        return self._weighed(self.predict(belief, t0, t1, rng), t1, row)

    def step(
        self, belief: Cloud, t0: float, t1: float, row: Floats, rng: Random
    ) -> tuple[Cloud, float]:
        cloud, loglik = self.step_keeping_counters(belief, t0, t1, row, rng)
        return self._with_counters_reset(cloud), loglik

    def take_stop(
        self, belief: Cloud, t0: float, t1: float, row: Floats | None, rng: Random
    ) -> tuple[Cloud, float]:
        if row is not None or self.bound.step is None:
            return super().take_stop(belief, t0, t1, row, rng)
        cloud = self._leaving(belief, t0, rng)
        assert cloud.departure is not None
        states, departure = cloud.departure.to_stop(self.bound, self.bound.step, t1)
        return cloud._replace(states=states, departure=departure), 0.0

    def distribution(self, belief: Cloud) -> Ensemble:
        return Ensemble(self.bound.network, belief.states, belief.weights)

    def filter_series(self, schedule: Schedule, rng: Random) -> Pass:
        with thread_pool():
            return super().filter_series(schedule, rng)

    def smooth_series(self, schedule: Schedule, rng: Random, read: Reader = read_marginals) -> Pass:
        """The last particles' own ancestors (Kitagawa 1996). Few survive far back."""
        with thread_pool():
            clouds, logliks = self._history(schedule, rng)
        last = clouds[-1]
        lineage = np.arange(self.size)
        wanted = set(schedule.wanted)
        summaries = []
        for stop, cloud in reversed(list(enumerate(clouds))):
            weights = np.bincount(lineage, last.weights, self.size).astype(float)
            if stop in wanted:
                summaries.append(read(Ensemble(self.bound.network, cloud.states, weights), stop))
            if cloud.parents is not None:
                lineage = cloud.parents[lineage]
        last = last._replace(ancestors=int(np.count_nonzero(weights)))
        return Pass(logliks, OverTime(summaries[::-1]), last)

    def warnings(self, belief: Cloud) -> list[str]:
        effective, time = belief.min_ess
        warnings = []
        if effective < _TOO_FEW:
            warnings.append(
                f"At time {time:g}, the {self.size} particles were worth only {effective:.1f}, so "
                "the estimates and the log-likelihood are unreliable. Use more particles, or check "
                "that row."
            )
        elif belief.unexplained_at is not None:
            warnings.append(
                f"At time {belief.unexplained_at:g}, the row is far from all {self.size} "
                "particles. If they have lost a state that explains it, the estimates and the "
                "log-likelihood are wrong. Check that row and the parameters, or try 'exact'."
            )
        else:
            warnings += belief.shortfall.warnings()
        if belief.ancestors is not None and belief.ancestors < _TOO_FEW_ANCESTORS:
            warnings.append(
                f"Only {belief.ancestors} of the {self.size} particles at the first time survive "
                "as ancestors, so early estimates are unreliable. Use more particles, 'exact' or "
                "'gpf'."
            )
        return warnings

    def diagnostics(self, belief: Cloud) -> dict[str, float]:
        figures = {"least_effective_size": min(belief.min_ess[0], self.size)}
        if belief.ancestors is not None:
            figures["ancestors"] = belief.ancestors
        return figures

    def _history(self, schedule: Schedule, rng: Random) -> tuple[list[Cloud], Floats]:
        """The cloud at each stop, with its counters, and each stop's log-likelihood."""
        belief = self.start(rng)
        clouds: list[Cloud] = []
        logliks = np.zeros(len(schedule.times))
        watch = pace("This smoother")
        after_last_row = 0
        for stop, (t0, t1, row) in enumerate(schedule.stops(self.bound.network.start_time)):
            if row is None:
                belief, _ = self.take_stop(belief, t0, t1, None, rng)
                clouds.append(belief._replace(departure=None))
                continue
            cloud, logliks[stop] = self.step_keeping_counters(belief, t0, t1, row, rng)
            if cloud.departure is not None and after_last_row < stop:
                # A smoother needs the very paths that have reached the row.
                times = schedule.times[after_last_row : stop + 1]
                passed = cloud.departure.on_the_way(self.bound, times)
                for i, earlier in enumerate(range(after_last_row, stop)):
                    clouds[earlier] = clouds[earlier]._replace(states=passed[:, i])
            clouds.append(cloud._replace(departure=None))
            belief = self._with_counters_reset(cloud)
            after_last_row = stop + 1
            watch(after_last_row / len(logliks))
        return clouds, logliks

    def _leaving(self, belief: Cloud, time: float, rng: Random) -> Cloud:
        """The cloud ready to move: resampled if need be, and with its departure if it has steps."""
        cloud = self._resampled(belief, rng)
        if self.bound.step is None or cloud.departure is not None:
            return cloud
        return cloud._replace(departure=Departure.of(time, cloud.states, rng))

    def _resampled(self, belief: Cloud, rng: Random) -> Cloud:
        if effective_size(belief.weights) >= _RESAMPLE_BELOW * self.size:
            return belief._replace(parents=None)
        parents = systematic(belief.weights, self.size, rng)
        even = np.full(self.size, 1 / self.size)
        states = rows_at(belief.states, parents)
        return belief._replace(states=states, weights=even, parents=parents, departure=None)

    def _weighed(
        self, cloud: Cloud, time: float, row: Floats, log_ratios: Floats | None = None
    ) -> tuple[Cloud, float]:
        if all(map(math.isnan, row)):
            return cloud, 0.0
        weights, loglik = reweighted(self.bound, cloud.states, cloud.weights, time, row, log_ratios)
        effective = effective_size(weights)
        min_ess = min(cloud.min_ess, (effective, time))
        heaviest = weights.argmax()
        state = cloud.states[heaviest]
        shortfall = cloud.shortfall.ended()
        if effective > _ALIKE * effective_size(cloud.weights):
            shortfall = cloud.shortfall.after(self.bound, state, time, row, loglik)
        if loglik < GOOD_FIT and cloud.unexplained_at is None:
            # Equally bad weights look even, so the heaviest particle's own fit is judged.
            fit = loglik + math.log(weights[heaviest]) - math.log(cloud.weights[heaviest])
            if log_ratios is not None:
                fit -= log_ratios[heaviest]
            if is_unexplained(self.bound, state, time, row, fit):
                cloud = cloud._replace(unexplained_at=time)
        return cloud._replace(weights=weights, min_ess=min_ess, shortfall=shortfall), loglik

    def _with_counters_reset(self, cloud: Cloud) -> Cloud:
        """The cloud after a row, from which counters and steps start anew."""
        states = cloud.states
        if self.bound.network.counters:
            states = states.copy()
            states[:, len(self.bound.network.reported) :] = 0
        return cloud._replace(states=states, departure=None)
