"""The bootstrap particle filter over exact paths.

This is the algorithm of `particles`' Bootstrap with its default settings. It is a Filter here so
that `rn_ssm.filter` can take a seed without touching `np.random`, and can raise when it fails.
"""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.filters.base import BuiltInFilter, Pass
from rn_ssm.filters.distributions import Ensemble
from rn_ssm.filters.marginals import OverTime
from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.model import Model
from rn_ssm.numerics.resampling import systematic
from rn_ssm.numerics.seeds import Random
from rn_ssm.process.observations import log_likelihoods, no_survivor
from rn_ssm.simulation.paths import advance, start_states

_RESAMPLE_BELOW = 0.5
_TOO_FEW = 5
_TOO_FEW_ANCESTORS = 20


class Cloud(NamedTuple):
    """Weighted states, with the smallest effective sample size so far, and its time."""

    states: Floats
    weights: Floats
    thinnest: tuple[float, float]
    # Where each particle was in the cloud before, if the last step resampled.
    parents: Ints | None = None
    # After smoothing: how many particles of the first time have descendants at the last.
    ancestors: int | None = None

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))


class BootstrapFilter(BuiltInFilter[Cloud]):
    honours = frozenset({"varying rates", "timed events", "when events", "incidence"})
    is_random = True
    is_unbiased = True
    size_option = "size"

    def __init__(self, model: Model, size: int = 1000) -> None:
        super().__init__(model)
        self.size = size
        self._species = len(self.bound.network.species)

    def start(self, rng: Random) -> Cloud:
        states = start_states(self.bound, self.size, rng)
        return Cloud(states, np.full(self.size, 1 / self.size), (np.inf, np.nan))

    def predict(self, belief: Cloud, t0: float, t1: float, rng: Random) -> Cloud:
        cloud = self._resampled(belief, rng)
        moved = advance(self.bound, cloud.states, np.array([t0, t1]), rng)
        return cloud._replace(states=moved[:, 0])

    def update(self, belief: Cloud, time: float, row: Floats, rng: Random) -> tuple[Cloud, float]:
        return self._weighed(belief, time, row, 0.0)

    def distribution(self, belief: Cloud) -> Ensemble:
        return Ensemble(self.bound.network, belief.states, belief.weights)

    def smooth_series(self, schedule: Schedule, rng: Random) -> Pass:
        """The last particles' own ancestors. Few survive far back, and their number is reported."""
        clouds, logliks = zip(*self.take_stops(schedule, rng), strict=True)
        last, lineage, wanted, summaries = (
            clouds[-1],
            np.arange(self.size),
            set(schedule.wanted),
            [],
        )
        for r, cloud in reversed(list(enumerate(clouds))):
            weights = np.bincount(lineage, last.weights, self.size).astype(float)
            if r in wanted:
                summaries.append(Ensemble(self.bound.network, cloud.states, weights).marginals())
            lineage = lineage if cloud.parents is None else cloud.parents[lineage]
        last = last._replace(ancestors=np.count_nonzero(weights))
        return Pass(np.array(logliks), OverTime(summaries[::-1]), last)

    def warnings(self, belief: Cloud) -> list[str]:
        (effective, time), doubts = belief.thinnest, []
        if effective < _TOO_FEW:
            doubts.append(
                f"At time {time:g}, the {self.size} particles were worth only {effective:.1f}, so "
                "the estimates and the log-likelihood are unreliable. Use more particles, or check "
                "that row."
            )
        if belief.ancestors is not None and belief.ancestors < _TOO_FEW_ANCESTORS:
            doubts.append(
                f"Only {belief.ancestors} of the {self.size} particles at the first time survive "
                "as ancestors, so early estimates are unreliable. Use more particles, 'exact' or "
                "'gpf'."
            )
        return doubts

    def diagnostics(self, belief: Cloud) -> dict[str, float]:
        figures = {"least_effective_size": min(belief.thinnest[0], self.size)}
        return figures | ({} if belief.ancestors is None else {"ancestors": belief.ancestors})

    def _resampled(self, belief: Cloud, rng: Random) -> Cloud:
        if belief.effective_size >= _RESAMPLE_BELOW * self.size:
            return Cloud(belief.states, belief.weights, belief.thinnest)
        parents = systematic(belief.weights, self.size, rng)
        even = np.full(self.size, 1 / self.size)
        return Cloud(belief.states.take(parents, axis=0), even, belief.thinnest, parents)

    def _weighed(
        self, cloud: Cloud, time: float, row: Floats, log_ratios: Floats | float
    ) -> tuple[Cloud, float]:
        states, weights, thinnest, parents, _ = cloud
        loglik = 0.0
        if not np.isnan(row).all():
            with np.errstate(divide="ignore"):
                scores = (
                    np.log(weights) + log_ratios + log_likelihoods(self.bound, states, time, row)
                )
            if not (top := scores.max()) > -np.inf:
                raise no_survivor(self.bound, states, time, row)
            weights = np.exp(scores - top)
            total = weights.sum()
            weights /= total
            loglik, thinnest = top + math.log(total), min(thinnest, (1 / (weights @ weights), time))
        if states.shape[1] > self._species:
            states = states.copy()
            states[:, self._species :] = 0
        return Cloud(states, weights, thinnest, parents), loglik
