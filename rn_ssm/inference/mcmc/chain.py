"""One Metropolis–Hastings chain, which is plain data so that any worker can take it further."""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import Evaluation, LogDensity
from rn_ssm.inference.mcmc.proposal import EXACT, NOISY, Proposal, count_moves

# A draw is a point, and then these.
STATISTICS = ("lp", "loglik", "accepted", "failed")


class Start(NamedTuple):
    """Where a chain begins, and a normal approximation of the posterior around there.

    Attributes:
        point: Its likelihood is finite.
        terms: The log-likelihood of each series at that point.
        mode: Chains that start at one mode have the same number, and learn from each other.
    """

    point: Floats
    terms: Floats
    centre: Floats
    covariance: Floats
    mode: int


class Chain:
    """Moves all the coordinates at once.

    With an unbiased random likelihood it is PMMH (Andrieu, Doucet and Holenstein 2010), since the
    estimate at the present point is kept.

    Attributes:
        proposals: How many it has put to the filter since tuning ended.
        failures: How many of those found the model invalid, or made the filter fail.
        failure: The reason for the last such.
    """

    def __init__(self, density: LogDensity, start: Start, rng: np.random.Generator) -> None:
        self.mode = start.mode
        self.proposals = 0
        self.failures = 0
        self.failure = ""
        self._rng = rng
        self._point = start.point
        self._terms = start.terms
        self._prior = density.space.log_prior(start.point)
        self._tuning = NOISY if density.method.is_random else EXACT
        self._is_tuning = True
        self._steps = 0
        self._prepare(density, start)

    def advance(
        self, density: LogDensity, steps: int, thin: int, is_tuning: bool
    ) -> tuple["Chain", Floats]:
        """Take more steps, and return itself and a draw for every `thin` of them."""
        if is_tuning != self._is_tuning:
            self._is_tuning = is_tuning
            self._steps = 0
        draws = []
        for _ in range(steps):
            failures = self.failures
            accepted = self._step(density)
            self._steps += 1
            if self._steps % thin == 0:
                loglik = math.fsum(self._terms.tolist())
                statistics = self._prior + loglik, loglik, accepted, self.failures > failures
                draws.append([*self._point.tolist(), *statistics])
        return self, np.reshape(draws, (-1, len(self._point) + len(STATISTICS)))

    def refit(self, points: Floats) -> None:
        """Learn the posterior's shape from points over (chain, draw, coordinate)."""
        self._proposal.refit(np.concatenate(points), count_moves(points))

    def _prepare(self, density: LogDensity, start: Start) -> None:
        self._proposal = Proposal(start.centre, np.linalg.cholesky(start.covariance), self._tuning)

    def _step(self, density: LogDensity) -> float:
        """Returns the share of its proposals that were accepted."""
        move = self._proposal.propose(self._point, self._rng)
        accept_prob, accepted = self._try(density, move.point, move.log_ratio)
        if self._is_tuning:
            self._proposal.adapt(move, accept_prob)
        return accepted

    def _try(self, density: LogDensity, point: Floats, log_ratio: float) -> tuple[float, bool]:
        """Filter every series at a point. Returns the chance of accepting, and whether it did."""
        prior = density.space.log_prior(point)
        if prior == -math.inf:
            return 0.0, False
        found = self._counted(density(density.space.values(point, whole=True), self._rng))
        gain = found.total - math.fsum(self._terms.tolist())
        accept_prob, accepted = self._decide(log_ratio + prior - self._prior + gain)
        if accepted:
            self._point = point
            self._terms = found.terms
            self._prior = prior
        return accept_prob, accepted

    def _decide(self, log_odds: float) -> tuple[float, bool]:
        accept_prob = math.exp(min(log_odds, 0))
        return accept_prob, self._rng.random() < accept_prob

    def _counted(self, found: Evaluation) -> Evaluation:
        if not self._is_tuning:
            self.proposals += 1
            if found.failure:
                self.failures += 1
                self.failure = str(found.failure)
        return found
