"""One Metropolis–Hastings chain, which is plain data so that any worker can take it further.

A step proposes either a random walk, or a fresh point from a Student t fitted to the chain. The
second kind gives nearly independent draws where the posterior is close to normal, and the first
keeps the chain moving where it is not. Both stop adapting when tuning ends. With an unbiased
random likelihood this is PMMH.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import Likelihood

# A draw is the unknowns' values, and then these.
STATISTICS = ("lp", "loglik", "accepted", "failed")
_FREEDOM = 6
_REFITS = 16


def values_at(likelihood: Likelihood, point: Floats) -> list[float]:
    pairs = zip(likelihood.unknowns, likelihood.values(point), strict=True)
    return [float(math.floor(value)) if each.is_discrete else value for each, value in pairs]


def log_prior(likelihood: Likelihood, point: Floats) -> float:
    pairs = zip(likelihood.unknowns, point.tolist(), strict=True)
    return sum(each.log_prior(u) for each, u in pairs)


@dataclass
class Chain:
    """`centre` and `root`, a Cholesky factor, describe the posterior as far as it is known."""

    rng: np.random.Generator
    point: Floats
    loglik: float
    centre: Floats
    root: Floats
    tune: int
    steps: int = 0
    reach: float = 1.0
    fresh_share: float = 0.5
    fresh_acceptance: float = 0.3
    failure: str = ""
    history: list[Floats] = field(default_factory=list)

    def advance(self, likelihood: Likelihood, count: int) -> tuple["Chain", Floats]:
        """Take more steps. Returns the chain, and the draws that came after tuning."""
        rng, size, draws = self.rng, len(self.point), []
        prior, values = log_prior(likelihood, self.point), values_at(likelihood, self.point)
        whitening = np.linalg.inv(self.root)
        for _ in range(count):
            is_fresh, noise = rng.random() < self.fresh_share, rng.standard_normal(size)
            if is_fresh:
                noise *= math.sqrt(_FREEDOM / rng.chisquare(_FREEDOM))
                point = self.centre + self.root @ noise
                log_ratio = _log_t(whitening @ (self.point - self.centre)) - _log_t(noise)
            else:
                point = self.point + self.root @ noise * (self.reach * 2.38 / math.sqrt(size))
                log_ratio = 0.0

            new_prior, new_values = log_prior(likelihood, point), values_at(likelihood, point)
            loglik = likelihood(new_values, rng) if new_prior > -math.inf else -math.inf
            if failed := loglik == -math.inf < new_prior:
                self.failure = str(likelihood.failure)
            chance = math.exp(min(log_ratio + new_prior + loglik - prior - self.loglik, 0))
            if accepted := rng.random() < chance:
                self.point, self.loglik, prior, values = point, loglik, new_prior, new_values

            self.steps += 1
            if self.steps > self.tune:
                draws.append([*values, prior + self.loglik, self.loglik, accepted, failed])
            elif self._adapt(is_fresh, chance, likelihood.method.is_random):
                whitening = np.linalg.inv(self.root)
        return self, np.reshape(draws, (-1, size + len(STATISTICS)))

    def _adapt(self, is_fresh: bool, chance: float, is_noisy: bool) -> bool:
        """Returns whether the centre and the root have changed."""
        if is_fresh:
            self.fresh_acceptance += 0.03 * (chance - self.fresh_acceptance)
            self.fresh_share = min(max(3 * self.fresh_acceptance, 0.1), 0.9)
        else:
            # A noisy likelihood refuses many steps however short they are.
            target, shortest = (0.1, 0.2) if is_noisy else (0.25, 1e-3)
            self.reach = min(max(self.reach * math.exp(0.15 * (chance - target)), shortest), 1.2)
        self.history.append(self.point)
        if (self.tune - self.steps) % max(self.tune // _REFITS, 20):
            return False

        recent = np.array(self.history[self.steps // 3 :])
        moves = np.count_nonzero(np.diff(recent[:, 0]))
        trust = moves / (moves + 15 * len(self.point))
        seen = np.cov(recent, rowvar=False, bias=True)
        # Short steps with few moves mean that the root is far too wide.
        kept = self.root * (1 if moves > 5 else 0.3)
        self.centre = self.centre + min(2 * trust, 1) * (recent.mean(axis=0) - self.centre)
        self.root = np.linalg.cholesky((1 - trust) * kept @ kept.T + trust * seen)
        if self.steps == self.tune:
            self.history = []
        return True


def _log_t(scores: Floats) -> float:
    return -(_FREEDOM + len(scores)) / 2 * math.log1p(float(scores @ scores) / _FREEDOM)
