"""The bootstrap particle filter (Gordon, Salmond and Smith 1993).

Particles move as the model does, and are weighted by p(row | state). They are resampled
systematically when their effective number, 1/Σw², is below half. The mean weights multiply to an
unbiased likelihood. These are the default settings of `particles`' Bootstrap. It is a Filter here
so that it can take a seed without touching `np.random`, and can raise when it fails.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import whole_number
from rn_ssm.filters.base import BuiltInFilter
from rn_ssm.filters.distributions import Ensemble
from rn_ssm.filters.particle.departure import Departure
from rn_ssm.filters.particle.smoother import Generation, smoothed_weights
from rn_ssm.filters.particle.weights import reweighted
from rn_ssm.filters.row_ceilings import GOOD_FIT, Shortfall, is_surprising
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import Finding, Kind
from rn_ssm.model.model import Model
from rn_ssm.numerics.resampling import effective_size, rows_at, systematic
from rn_ssm.numerics.seeds import Random
from rn_ssm.simulation.paths import advance, simulator_for, start_states


class _Tuning(NamedTuple):
    """Shares and counts of particles."""

    # The default of `particles`.
    resample_below: float = 0.5
    # A smaller effective sample size is a finding.
    too_few: float = 5
    # A row that leaves this share of the effective size fits all the particles alike.
    alike: float = 0.9
    too_few_ancestors: float = 20


TUNING = _Tuning()


class Cloud(NamedTuple):
    """Weighted states.

    Attributes:
        states: Over (particle, variable).
        weights: They sum to 1.
        min_ess: The least effective sample size so far, and its time.
        parents: Where each particle was in the cloud before, if the last move resampled.
        unexplained_at: The time of the first row that was far from all the particles.
        shortfall: That of the last run of rows that they all fit alike.
        departure: Between the rows of a model with a step, how the particles have left the last.
        ancestors: After smoothing, the fewest particles of any stop that have descendants.
        lag: After smoothing, the lag that was used.
        terms: In a filter with blocks, each one's log-likelihood of the last row.
    """

    states: Floats
    weights: Floats
    min_ess: tuple[float, float]
    parents: Ints | None = None
    unexplained_at: float | None = None
    shortfall: Shortfall = Shortfall()
    departure: Departure | None = None
    ancestors: int | None = None
    lag: float = math.inf
    terms: Floats | None = None


class BootstrapFilter(BuiltInFilter[Cloud]):
    """The bootstrap filter with `size` particles.

    In smoothing, each time listens to at least `lag` later rows, and to fewer than twice as many.
    By default the lag is chosen from the surviving ancestors. With `math.inf` there is none.
    """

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
            "bursts",
            "dwell times",
            "random events",
        }
    )
    is_random = True
    is_unbiased = True
    size_option = "size"
    moves_as_model = True

    def __init__(self, model: Model, size: int = 1000, lag: float | None = None) -> None:
        super().__init__(model)
        self.size = size
        self.lag = lag if lag is None or lag == math.inf else whole_number(lag, "lag")
        simulator_for(self.bound)  # to refuse at once a model that needs a step

    def start(self, rng: Random) -> Cloud:
        return self._even_cloud(start_states(self.bound, self.size, rng))

    def belief_from(self, states: Floats) -> Cloud | None:
        network = self.bound.network
        lacks_ages = network.dwells and states.shape[1] == len(network.variables)
        return None if lacks_ages else self._even_cloud(states)

    def _even_cloud(self, states: Floats) -> Cloud:
        """It takes the states in turn until it has `size` of them."""
        states = np.resize(states, (self.size, states.shape[1]))
        return Cloud(states, np.full(self.size, 1 / self.size), (np.inf, np.nan))

    def predict(self, belief: Cloud, t0: float, t1: float, rng: Random) -> Cloud:
        cloud = self._leaving(belief, t0, rng)
        if cloud.departure is not None:
            rng = cloud.departure.side_generator(t0, t1)
        moved = advance(self.bound, cloud.states, np.array([t0, t1]), rng)
        return cloud._replace(states=moved[:, 0])

    def assimilate(
        self, belief: Cloud, t0: float, t1: float, row: Floats, rng: Random
    ) -> tuple[Cloud, float]:
        if self.bound.step is None:
            return super().assimilate(belief, t0, t1, row, rng)
        cloud = self._leaving(belief, t0, rng)
        assert cloud.departure is not None
        states = cloud.departure.paths(self.bound, np.array([t1]))[:, 0]
        return self.condition(cloud._replace(states=states), t1, row)

    def condition(
        self, cloud: Cloud, time: float, row: Floats, log_ratios: Floats | None = None
    ) -> tuple[Cloud, float]:
        """`log_ratios` has the log of a further factor for each particle's weight."""
        if all(map(math.isnan, row)):
            return cloud._replace(departure=None), 0.0
        weights, loglik = reweighted(self.bound, cloud.states, cloud.weights, time, row, log_ratios)
        doubts = self._doubts(cloud, weights, time, row, loglik, log_ratios)
        min_ess = min(cloud.min_ess, (effective_size(weights), time))
        return Cloud(cloud.states, weights, min_ess, cloud.parents, doubts[1], doubts[0]), loglik

    def _doubts(
        self,
        cloud: Cloud,
        weights: Floats,
        time: float,
        row: Floats,
        loglik: float,
        log_ratios: Floats | None = None,
    ) -> tuple[Shortfall, float | None]:
        """The cloud's `shortfall` and `unexplained_at`, after a row has given it these weights."""
        heaviest = weights.argmax()
        state = cloud.states[heaviest]
        shortfall = cloud.shortfall.ended()
        if effective_size(weights) > TUNING.alike * effective_size(cloud.weights):
            shortfall = cloud.shortfall.after(self.bound, state, time, row, loglik)
        unexplained_at = cloud.unexplained_at
        if loglik < GOOD_FIT and unexplained_at is None:
            # Equally bad weights look even, so the heaviest particle's own fit is judged.
            fit = loglik + math.log(weights[heaviest]) - math.log(cloud.weights[heaviest])
            if log_ratios is not None:
                fit -= log_ratios[heaviest]
            if is_surprising(self.bound, state, time, row, fit):
                unexplained_at = time
        return shortfall, unexplained_at

    def reset(self, belief: Cloud, columns: Ints) -> Cloud:
        states = belief.states.copy()
        states[:, columns] = 0
        return belief._replace(states=states)

    def distribution(self, belief: Cloud) -> Ensemble:
        return Ensemble(self.bound.network, belief.states, belief.weights)

    def recorder(self) -> "BootstrapFilter":
        return self

    def smoothed(
        self, history: Sequence[Cloud], schedule: Schedule
    ) -> tuple[Cloud, Iterable[Cloud]]:
        network = self.bound.network
        clouds = self.on_true_paths(history, schedule)
        generations = []
        for cloud, (*_, reset) in zip(clouds, schedule.intervals(network), strict=True):
            states = cloud.states[:, : len(network.reported)]
            leaving = np.delete(cloud.states, reset, axis=1)
            generations.append(Generation.of(states, leaving, cloud.weights, cloud.parents))
        rows = np.cumsum(~np.isnan(schedule.rows).all(axis=1))
        found = smoothed_weights(generations, rows, self.lag)
        pairs = zip(reversed(clouds), reversed(found.weights), strict=True)
        backwards = (cloud._replace(weights=weights, departure=None) for cloud, weights in pairs)
        return clouds[-1]._replace(ancestors=found.ancestors, lag=found.lag), backwards

    def warnings(self, belief: Cloud) -> list[Finding]:
        effective, time = belief.min_ess
        if effective < TUNING.too_few:
            found = [Finding(Kind.FEW_PARTICLES, time, details=(self.size, effective))]
        elif belief.unexplained_at is not None:
            found = [
                Finding(Kind.ROW_BEYOND_PARTICLES, belief.unexplained_at, details=(self.size,))
            ]
        else:
            found = belief.shortfall.findings()
        if belief.ancestors is not None and belief.ancestors < TUNING.too_few_ancestors:
            found.append(Finding(Kind.FEW_ANCESTORS, details=(belief.ancestors, self.size)))
        return found

    def diagnostics(self, belief: Cloud) -> dict[str, float]:
        figures = {"least_effective_size": min(belief.min_ess[0], self.size)}
        if belief.ancestors is not None:
            figures["ancestors"] = belief.ancestors
        return figures

    def choices(self, belief: Cloud) -> dict[str, Any]:
        return {"lag": belief.lag} if self.lag is None and belief.lag < math.inf else {}

    def on_true_paths(self, history: Sequence[Cloud], schedule: Schedule) -> list[Cloud]:
        """The clouds, with a stepped model's output times on the very paths that reach the rows."""
        clouds = list(history)
        rows = np.flatnonzero(schedule.is_row).tolist()
        for before, row in zip([-1, *rows], rows, strict=False):
            departure = clouds[before + 1].departure
            if departure is not None:
                paths = departure.paths(self.bound, schedule.times[before + 1 : row + 1])
                for i, stop in enumerate(range(before + 1, row)):
                    clouds[stop] = clouds[stop]._replace(states=paths[:, i])
        return clouds

    def _leaving(self, belief: Cloud, time: float, rng: Random) -> Cloud:
        """The cloud ready to move: resampled if need be, and with its departure if it has steps."""
        cloud = self._resampled(belief, rng)
        if self.bound.step is None or cloud.departure is not None:
            return cloud
        return cloud._replace(departure=Departure(time, cloud.states, int(rng.integers(2**62))))

    def _resampled(self, belief: Cloud, rng: Random) -> Cloud:
        if effective_size(belief.weights) >= TUNING.resample_below * self.size:
            return belief._replace(parents=None)
        parents = systematic(belief.weights, self.size, rng)
        even = np.full(self.size, 1 / self.size)
        states = rows_at(belief.states, parents)
        return belief._replace(states=states, weights=even, parents=parents, departure=None)
