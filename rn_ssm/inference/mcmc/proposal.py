"""Metropolis–Hastings proposals for a block of coordinates, built on a fitted Student t."""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.mcmc.settings import MCMC
from rn_ssm.inference.mcmc.warp import Warp, fitted_warp


class StudentT(NamedTuple):
    """A t with the scale matrix root · rootᵀ, on coordinates that `warp` has rid of skew."""

    centre: Floats
    root: Floats
    whitening: Floats
    warp: Warp | None

    @classmethod
    def of(cls, centre: Floats, scale: Floats, warp: Warp | None = None) -> "StudentT":
        root = np.linalg.cholesky(scale)
        return cls(centre, root, np.linalg.inv(root), warp)

    def scores(self, point: Floats) -> tuple[Floats, float]:
        """The whitened point z, and the log Jacobian of the warp there."""
        point, log_slope = self.warp.forward(point) if self.warp else (point, 0.0)
        return (point - self.centre) @ self.whitening.T, log_slope

    def point(self, scores: Floats) -> tuple[Floats, float]:
        """The inverse of `scores`, with the same Jacobian."""
        point = self.centre + self.root @ scores
        return self.warp.backward(point) if self.warp else (point, 0.0)

    def refitted(self, points: Floats) -> "StudentT":
        """The t moved towards the moments of points over (chain, draw, coordinate)."""
        trust = trust_in(points, len(self.centre))
        pooled = np.concatenate(points)
        if warp := fitted_warp(pooled, trust):
            pooled, _ = warp.forward(pooled)
        seen = np.cov(pooled, rowvar=False, bias=True)
        # Hardly any moves mean that the t is far too wide.
        kept = self.root * (1 if _moves(points) > 5 else 0.3)
        centre = self.centre + min(2 * trust, 1) * (pooled.mean(axis=0) - self.centre)
        return StudentT.of(centre, (1 - trust) * kept @ kept.T + trust * seen, warp)


class Proposal:
    """The t-preconditioned Crank–Nicolson proposal, and now and then a random walk.

    With z the point once it is rid of skew and whitened, ν the degrees of freedom and d the
    dimension,

        z' = √(1 − ρ²) z + ρ √((ν + |z|²) / χ²_{ν+d}) ε,    ε ~ N(0, I).

    This leaves the fitted t invariant (Kamatani 2018; Grumitt, Karamanis and Seljak 2024), so only
    the target's departure from that t is paid for in rejections. Tuning raises ρ, the `innovation`,
    as far as the acceptance rate allows. At ρ = 1 it is the independence sampler.
    """

    def __init__(self, is_noisy: bool) -> None:
        self.innovation = 1.0
        self._walk = 1.0
        self._has_walked = False
        self._target, self._least = (
            (MCMC.noisy_acceptance, 0.2) if is_noisy else (MCMC.acceptance, 1e-3)
        )

    def propose(self, t: StudentT, point: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
        """A new point, and log q(old | new) − log q(new | old)."""
        size = len(point)
        old, old_slope = t.scores(point)
        noise = rng.standard_normal(size)
        self._has_walked = rng.random() < MCMC.random_walk_share
        if self._has_walked:
            new = old + noise * (self._walk * MCMC.random_walk_scale / math.sqrt(size))
            log_ratio = 0.0
        else:
            freedom = MCMC.freedom
            spread = freedom + float(old @ old)
            if self.innovation == 1:
                new = noise * math.sqrt(freedom / rng.chisquare(freedom))
            else:
                length = self.innovation * math.sqrt(spread / rng.chisquare(freedom + size))
                new = old * math.sqrt(1 - self.innovation**2) + noise * length
            log_ratio = (freedom + size) / 2 * math.log((freedom + float(new @ new)) / spread)
        point, new_slope = t.point(new)
        return point, log_ratio + old_slope - new_slope

    def adapt(self, accept_prob: float) -> None:
        """Steer the size of the kind of move that was last proposed."""
        if self._has_walked:
            self._walk = steered(self._walk, accept_prob - self._target, self._least, 1.2)
        else:
            self.innovation = steered(self.innovation, accept_prob - self._target, self._least, 1)


def steered(size: float, surplus: float, least: float, most: float) -> float:
    """A Robbins–Monro step on a move's size, whose acceptance was `surplus` above the target."""
    return min(max(size * math.exp(MCMC.adaptation_rate * surplus), least), most)


def trust_in(points: Floats, size: int) -> float:
    """The weight that so many estimates get, from points over (chain, draw, coordinate)."""
    return _moves(points) / (_moves(points) + MCMC.moves_to_trust * size)


def _moves(points: Floats) -> int:
    return int(np.diff(points, axis=1).any(axis=2).sum())
