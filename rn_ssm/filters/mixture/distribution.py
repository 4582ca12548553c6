"""How a mixture is read: draws from it, and each variable's moments, quantiles and mode."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.filters.distributions import matched_noise
from rn_ssm.filters.marginals import Histograms
from rn_ssm.filters.mixture.components import Components
from rn_ssm.model.network import Network
from rn_ssm.numerics.normals import covariance_root
from rn_ssm.numerics.resampling import systematic

_REACH_IN_SDS = 9.0
# A search narrows its interval by trying this many points in it at once.
_POINTS = 33
_ROUNDS = 8
_MODE_CANDIDATES = 128
_TINY = 1e-300


class Normals1D(NamedTuple):
    """One variable's distribution, Σ w N(m, v).

    A count is read as the nearest whole number, and whatever falls below 0 as 0.
    """

    weights: Floats
    means: Floats
    variances: Floats
    is_count: bool

    @property
    def mean(self) -> float:
        mean = float(self.weights @ self.means)
        return max(mean, 0.0) if self.is_count else mean

    @property
    def variance(self) -> float:
        deviations = self.means - self.weights @ self.means
        return max(float(self.weights @ (self.variances + deviations * deviations)), 0.0)

    def cdf(self, point: float) -> float:
        return float(self._below(np.array([point]))[0])

    def quantile(self, q: float) -> float:
        reach = _REACH_IN_SDS * self._sds()
        low = (self.means - reach).min() - 1
        high = (self.means + reach).max() + 1
        for _ in range(2 * _ROUNDS):
            points = self._between(low, high)
            first = int(np.searchsorted(self._below(points), q).clip(1, len(points) - 1))
            low, high = points[first - 1 : first + 1]
            if self.is_count and high - low <= 1:
                return max(float(high), 0.0)
        return float(high)

    def mode(self) -> float:
        """The highest peak, which is sought from the best of the components' means."""
        sds = self._sds()
        if not self.is_count and not sds.max() > _TINY:
            return float(self.means[self.weights.argmax()])
        tallest = np.argsort(-self.weights / (sds + self.is_count))[:_MODE_CANDIDATES]
        points = self.means[tallest]
        if self.is_count:
            points = np.append(np.rint(points.clip(0)), 0.0)
        best = points[self._heights(points).argmax()]
        reach = 2 * sds[np.abs(self.means - best).argmin()] + self.is_count
        for _ in range(_ROUNDS):
            points = np.append(best, self._between(best - reach, best + reach))
            best = points[self._heights(points).argmax()]
            reach *= 2 / (_POINTS - 1)
            if self.is_count and reach <= 1:
                break
        return float(best)

    def _sds(self) -> Floats:
        return np.sqrt(self.variances.clip(0)) + _TINY

    def _between(self, low: float, high: float) -> Floats:
        if self.is_count:
            return np.unique(np.rint(np.linspace(math.floor(low), math.ceil(high), _POINTS)))
        return np.linspace(low, high, _POINTS)

    def _below(self, points: Floats) -> Floats:
        """P(x ≤ point)."""
        edges = np.floor(points) + 0.5 if self.is_count else np.nextafter(points, np.inf)
        with np.errstate(over="ignore"):
            masses = special.ndtr((edges[:, None] - self.means) / self._sds()) @ self.weights
        return np.where(self.is_count & (points < 0), 0.0, masses.clip(max=1))

    def _heights(self, points: Floats) -> Floats:
        """The mass at each count, or a real's density up to a factor."""
        if self.is_count:
            return self._below(points) - self._below(points - 1)
        sds = self._sds()
        with np.errstate(over="ignore"):
            return np.exp(-0.5 * ((points[:, None] - self.means) / sds) ** 2) @ (self.weights / sds)


class GaussianMixture(NamedTuple):
    """Σ w N(μ, Q) over the network's variables."""

    network: Network
    components: Components

    def marginals(self) -> Histograms:
        network = self.network
        size = len(network.variables)
        weights = self.components.weights.copy()
        means = self.components.means(size).T.copy()
        variances = self.components.variances(size).T
        summaries = [
            Normals1D(weights, means[a], variances[a], a < len(network.species))
            for a in range(len(network.reported))
        ]
        return Histograms([summaries])

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """As for one normal, counts are clipped at 0 but not rounded."""
        variables = len(self.network.variables)
        # Mirrored pairs from one component take most of the scatter out of the moments.
        pairs = (size + 1) // 2
        chosen = np.tile(systematic(self.components.weights.copy(), pairs, rng), 2)
        half = matched_noise(pairs, variables, rng)
        order = rng.permutation(2 * pairs)[:size]
        noise = np.concatenate([half, -half])[order, :, None]
        used, places = np.unique(chosen[order], return_inverse=True)
        drawn = Components(self.components.rows[used], self.components.labels[used])
        roots = covariance_root(drawn.covariances(variables)).swapaxes(1, 2)
        roots[drawn.variances(variables) == 0] = 0
        states = drawn.means(variables)[places] + (roots[places] @ noise)[..., 0]
        floors = np.zeros(variables)
        floors[len(self.network.species) : len(self.network.reported)] = -np.inf
        return np.maximum(states, floors)
