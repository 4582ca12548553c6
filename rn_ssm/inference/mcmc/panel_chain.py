"""A chain for series that have values of their own: Metropolis within Gibbs."""

import math

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.mcmc.chain import Chain, Start
from rn_ssm.inference.mcmc.proposal import Proposal, Tuning, count_moves, trust_in
from rn_ssm.inference.parameters import ParameterSpace

# The best acceptance rate of a random walk in one dimension.
_SCALAR = Tuning(target=0.44, least=1e-6)
_LONGEST_STEP = 1e3
_FIRST_STEP = 0.3
# Where a non-centred step has to be this much shorter than a centred one, it is seldom tried.
_TOO_SHORT = 0.3
_SELDOM = 0.1


class PanelChain(Chain):
    """Each step filters each series at most three times, so its cost is linear in their number.

    1. Each series' own values move, given the rest. Only that series is filtered.
    2. The shared values that the filter reads move. The series' own values follow along their
       regression on these, so that a correlation between the two does not hold the chain back.
    3. Each hyperparameter moves, given the series' values. Nothing is filtered.
    4. One hyperparameter moves, and the series' values keep their standard scores in the
       population. This non-centred move frees the chain where the data say little about each
       series. Alternating it with the third is interweaving (Yu and Meng 2011).
    """

    def _prepare(self, density: LogDensity, start: Start) -> None:
        space = density.space
        self._hyper = space.hyperparameters
        self._shared = np.setdiff1d(np.arange(len(space.shared)), self._hyper)
        self._blocks = space.own_part(np.arange(len(start.point)))
        self._centred_steps = np.full(len(self._hyper), _FIRST_STEP)
        self._non_centred_steps = self._centred_steps.copy()

        shared = self._shared
        among_shared = start.covariance[np.ix_(shared, shared)]
        across = start.covariance[self._blocks][..., shared]
        # Over (series, own parameter, shared parameter).
        self._regression = across @ np.linalg.inv(among_shared)
        self._origin = start.centre[shared]
        self._proposal = Proposal(self._origin, np.linalg.cholesky(among_shared), self._tuning)
        self._own_proposals = []
        for block, slopes, cross in zip(self._blocks, self._regression, across, strict=True):
            given_shared = start.covariance[np.ix_(block, block)] - slopes @ cross.T
            chol = np.linalg.cholesky(given_shared)
            self._own_proposals.append(Proposal(start.centre[block], chol, self._tuning))

    def refit(self, points: Floats) -> None:
        pooled = np.concatenate(points)
        shared = pooled[:, self._shared]
        if len(self._shared):
            moves = count_moves(points[..., self._shared])
            self._proposal.refit(shared, moves)
            own = pooled[:, self._blocks.ravel()]
            slopes = np.linalg.lstsq(shared - shared.mean(axis=0), own, rcond=1e-8)[0]
            change = slopes.T.reshape(self._regression.shape) - self._regression
            # Every slope's error costs the shared move some of its acceptance.
            self._regression += trust_in(moves, self._regression.size) * change
        for series, block in enumerate(self._blocks):
            residuals = pooled[:, block] - (shared - self._origin) @ self._regression[series].T
            self._own_proposals[series].refit(residuals, count_moves(points[..., block]))

    def _step(self, density: LogDensity) -> float:
        accepted = self._move_own(density)
        if len(self._shared):
            self._move_shared(density)
        if self._hyper:
            for k in range(len(self._hyper)):
                self._move_centred(density.space, k)
            self._move_non_centred(density, int(self._rng.integers(len(self._hyper))))
        return accepted

    def _move_own(self, density: LogDensity) -> float:
        space = density.space
        offsets = self._regression @ (self._point[self._shared] - self._origin)
        residuals = self._point[self._blocks] - offsets
        pairs = zip(self._own_proposals, residuals, strict=True)
        moves = [proposal.propose(residual, self._rng) for proposal, residual in pairs]
        proposed = self._point.copy()
        proposed[self._blocks] = np.array([move.point for move in moves]) + offsets
        # The series are independent given the shared values, so one vector serves them all.
        prior_gains = space.log_priors(proposed)[1] - space.log_priors(self._point)[1]
        values = space.values(proposed, whole=True)

        self._point = self._point.copy()
        self._terms = self._terms.copy()
        taken = 0
        for series, (move, block) in enumerate(zip(moves, self._blocks, strict=True)):
            term = -math.inf
            if prior_gains[series] > -math.inf:
                term = self._counted(density.term(values, series, self._rng)).total
            gain = prior_gains[series] + term - self._terms[series]
            accept_prob, accepted = self._decide(move.log_ratio + gain)
            if accepted:
                self._point[block] = proposed[block]
                self._terms[series] = term
                taken += 1
            if self._is_tuning:
                self._own_proposals[series].adapt(move, accept_prob)
        self._prior = space.log_prior(self._point)
        return taken / len(moves)

    def _move_shared(self, density: LogDensity) -> None:
        before = self._point[self._shared]
        move = self._proposal.propose(before, self._rng)
        point = self._point.copy()
        point[self._shared] = move.point
        point[self._blocks] += self._regression @ (move.point - before)
        accept_prob, _ = self._try(density, point, move.log_ratio)
        if self._is_tuning:
            self._proposal.adapt(move, accept_prob)

    def _move_centred(self, space: ParameterSpace, k: int) -> None:
        point = self._stepped(k, self._centred_steps)
        prior = space.log_prior(point)
        accept_prob, accepted = self._decide(prior - self._prior)
        if accepted:
            self._point = point
            self._prior = prior
        self._steer(self._centred_steps, k, accept_prob)

    def _move_non_centred(self, density: LogDensity, k: int) -> None:
        is_short = self._non_centred_steps[k] < _TOO_SHORT * self._centred_steps[k]
        if is_short and self._rng.random() > _SELDOM:
            return
        point = self._stepped(k, self._non_centred_steps)
        old_means, old_sds = density.space.population(self._point)
        new_means, new_sds = density.space.population(point)
        with np.errstate(all="ignore"):
            stretch = new_sds / old_sds
            point[self._blocks] = new_means + stretch * (point[self._blocks] - old_means)
            log_jacobian = float(np.log(stretch).sum())
        accept_prob = 0.0
        if np.isfinite(point).all() and math.isfinite(log_jacobian):
            accept_prob, _ = self._try(density, point, log_jacobian)
        self._steer(self._non_centred_steps, k, accept_prob)

    def _stepped(self, k: int, steps: Floats) -> Floats:
        point = self._point.copy()
        point[self._hyper[k]] += steps[k] * self._rng.standard_normal()
        return point

    def _steer(self, steps: Floats, k: int, accept_prob: float) -> None:
        if self._is_tuning:
            steps[k] = _SCALAR.steered(steps[k], accept_prob, _LONGEST_STEP)
