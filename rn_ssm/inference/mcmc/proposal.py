"""Metropolis–Hastings proposals for a block of coordinates, built on a fitted Student t."""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.mcmc.warp import Warp, fitted_warp

_FREEDOM = 8
_RANDOM_WALK_SHARE = 0.1
# The best scale of a random walk on a normal target (Roberts, Gelman and Gilks 1997).
_BEST_SCALE = 2.38
_ADAPTATION_RATE = 0.1
# A refit trusts the chain and the earlier fit equally after this many moves for each coordinate.
_MOVES_TO_TRUST = 15
_FEW_MOVES = 5
_SHRINK = 0.3


class Tuning(NamedTuple):
    """The acceptance rate that a step's size is steered to, and the limits of that size."""

    target: float
    least: float

    def steered(self, size: float, accept_prob: float, most: float) -> float:
        size *= math.exp(_ADAPTATION_RATE * (accept_prob - self.target))
        return min(max(size, self.least), most)


EXACT = Tuning(target=0.25, least=1e-3)
# A noisy likelihood refuses many steps however short they are.
NOISY = Tuning(target=0.1, least=0.2)


class Move(NamedTuple):
    """`log_ratio` is log q(old | new) − log q(new | old)."""

    point: Floats
    log_ratio: float
    is_random_walk: bool


class Proposal:
    """The t-preconditioned Crank–Nicolson proposal, and now and then a random walk.

    With z the point once it is rid of skew and whitened, ν the degrees of freedom and d the
    dimension,

        z' = √(1 − ρ²) z + ρ √((ν + |z|²) / χ²_{ν+d}) ε,    ε ~ N(0, I).

    This leaves the fitted t invariant (Kamatani 2018; Grumitt, Karamanis and Seljak 2024), so only
    the target's departure from that t is paid for in rejections. Tuning raises ρ as far as the
    acceptance rate allows. At ρ = 1 it is the independence sampler.

    Args:
        centre: That of the t, over the block's coordinates.
        chol: The Cholesky factor of its scale matrix.
        tuning: EXACT or NOISY.
    """

    def __init__(self, centre: Floats, chol: Floats, tuning: Tuning) -> None:
        self.centre = centre
        self.chol = chol
        self.innovation = 1.0
        self.step_scale = 1.0
        self._whitening = np.linalg.inv(chol)
        self._tuning = tuning
        self._warp: Warp | None = None

    def propose(self, point: Floats, rng: np.random.Generator) -> Move:
        if self._warp is None:
            return self._propose_warped(point, rng)
        warped, old_slopes = self._warp.forward(point)
        move = self._propose_warped(warped, rng)
        point, new_slopes = self._warp.backward(move.point)
        log_jacobian = float((old_slopes - new_slopes).sum())
        return Move(point, move.log_ratio + log_jacobian, move.is_random_walk)

    def _propose_warped(self, point: Floats, rng: np.random.Generator) -> Move:
        size = len(point)
        noise = rng.standard_normal(size)
        if rng.random() < _RANDOM_WALK_SHARE:
            length = self.step_scale * _BEST_SCALE / math.sqrt(size)
            return Move(point + self.chol @ noise * length, 0.0, is_random_walk=True)

        old = self._whitening @ (point - self.centre)
        old_spread = _FREEDOM + float(old @ old)
        if self.innovation == 1:
            new = noise * math.sqrt(_FREEDOM / rng.chisquare(_FREEDOM))
        else:
            length = self.innovation * math.sqrt(old_spread / rng.chisquare(_FREEDOM + size))
            new = old * math.sqrt(1 - self.innovation**2) + noise * length
        log_ratio = (_FREEDOM + size) / 2 * math.log((_FREEDOM + float(new @ new)) / old_spread)
        return Move(self.centre + self.chol @ new, log_ratio, is_random_walk=False)

    def adapt(self, move: Move, accept_prob: float) -> None:
        """A Robbins–Monro step on the size of that kind of move."""
        if move.is_random_walk:
            self.step_scale = self._tuning.steered(self.step_scale, accept_prob, most=1.2)
        else:
            self.innovation = self._tuning.steered(self.innovation, accept_prob, most=1.0)

    def refit(self, points: Floats, moves: int) -> None:
        """Move the t towards the moments of some points, as far as they can be trusted.

        Args:
            points: Over (draw, coordinate of the block).
            moves: How many of them differ from the one before.
        """
        trust = trust_in(moves, len(self.centre))
        self._warp = fitted_warp(points, trust)
        if self._warp:
            points, _ = self._warp.forward(points)
        seen = np.cov(points, rowvar=False, bias=True)
        # Few moves mean that the t is far too wide.
        kept = self.chol * (1 if moves > _FEW_MOVES else _SHRINK)
        self.centre = self.centre + min(2 * trust, 1) * (points.mean(axis=0) - self.centre)
        self.chol = np.linalg.cholesky((1 - trust) * kept @ kept.T + trust * seen)
        self._whitening = np.linalg.inv(self.chol)


def trust_in(moves: int, size: int) -> float:
    """The weight that an estimate from so many moves gets, in so many dimensions."""
    return moves / (moves + _MOVES_TO_TRUST * size)


def count_moves(points: Floats) -> int:
    """`points` is over (chain, draw, coordinate)."""
    return int(np.diff(points, axis=1).any(axis=2).sum())
