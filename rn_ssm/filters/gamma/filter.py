"""Filters with a gamma belief about one species: by projection, and by moment closure."""

import math
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.base import BuiltInFilter
from rn_ssm.filters.gamma.equations import gamma_equations
from rn_ssm.filters.gaussian import series
from rn_ssm.filters.marginals import Gammas
from rn_ssm.filters.moments.flow import MomentFlow, Moments
from rn_ssm.model.expressions import symbol
from rn_ssm.model.model import Model
from rn_ssm.model.polynomials import degree
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.observations import log_likelihoods, unexplained_cells

_MAX_DEGREE = 20
_POINTS = 600
_NEGLIGIBLE = 30.0


class Gamma(NamedTuple):
    """The gamma distribution of one count."""

    mean: float
    variance: float

    def marginals(self) -> Gammas:
        return Gammas(np.array([[self.mean]]), np.array([[self.variance]]))

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        mean, variance = self
        if mean <= 0 or variance <= 0:
            return np.full((size, 1), max(mean, 0))
        return rng.gamma(mean**2 / variance, variance / mean, (size, 1))


class GammaFilter(BuiltInFilter[Moments]):
    honours = frozenset({"varying rates", "timed events"})
    is_cheap = True
    projected: ClassVar[bool]

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        bound = self.bound
        network = bound.network
        if len(network.variables) > 1:
            raise InputError(
                "A gamma filter needs a network of one species. Use "
                "'lna', 'gpf', 'exact', 'bootstrap' or 'bridge'."
            )
        for reaction in network.reactions:
            if degree(reaction.propensity, [symbol(network.species[0])]) > _MAX_DEGREE:
                raise InputError(
                    f"{reaction.where}: a gamma filter needs polynomial rates, of degree up to "
                    f"{_MAX_DEGREE}. Use 'qpf', 'gpf' or 'exact'."
                )
        remedy = "Check the rates, or try 'qpf' or 'exact'."
        if self.projected:
            remedy = (
                "The gamma projection needs a shape above 1, or above 2 with immigration, which "
                "counts near 0 do not have. Try 'gamma-closure', 'qpf' or 'exact'."
            )
        self._flow = MomentFlow(bound, gamma_equations(network, self.projected), 1, remedy)

    def start(self, rng: Random = NO_RANDOMNESS) -> Moments:
        return self._flow.start()

    def predict(
        self, belief: Moments, t0: float, t1: float, rng: Random = NO_RANDOMNESS
    ) -> Moments:
        return self._flow.predict(belief, t0, t1)

    def update(
        self, belief: Moments, time: float, row: Floats, rng: Random = NO_RANDOMNESS
    ) -> tuple[Moments, float]:
        """Bayes' rule by quadrature. Projection keeps E[x] and E[log x]; closure, the variance."""
        if np.isnan(row).all():
            return belief, 0.0
        mean, variance = belief.moments
        x, scores = self._posterior(max(mean, 0), variance, time, row)
        if (top := scores.max()) == -np.inf:
            cells = unexplained_cells(self.bound, x[:, None], time, row)
            raise FilterError(
                f"At time {time:g}, {cells} is impossible, given the prediction "
                f"{self.bound.describe(belief.mean)}. Check that row and the observation law."
            )
        weights = np.exp(scores - top)
        loglik = top + math.log(weights.sum())
        weights /= weights.sum()
        moments = np.array([centre := weights @ x, weights @ (x - centre) ** 2])
        if self.projected and moments[1] > 0 and x[0] > 0:
            ratio = x / centre
            moments[1] = centre**2 / _shape(float(weights @ (ratio - 1 - np.log(ratio))))
        log = belief.log.copy()
        if abs(centre - mean) > 1e-6 + series.SURPRISING_SDS * math.sqrt(abs(variance)):
            series.note(log, series.SURPRISE, float(time), int(np.isnan(row).argmin()))
        return Moments(moments, log), loglik

    def distribution(self, belief: Moments) -> Gamma:
        return Gamma(*belief.moments)

    def warnings(self, belief: Moments) -> list[str]:
        return self._flow.warnings(belief)

    def _posterior(
        self, mean: float, variance: float, time: float, row: Floats
    ) -> tuple[Floats, Floats]:
        """Points, and the log of prior mass times likelihood at each."""

        def likelihood(x: Floats) -> Floats:
            return log_likelihoods(self.bound, x[:, None], time, row, strict=False)

        if mean == 0 or variance <= 1e-14 * mean**2:
            return np.array([mean]), likelihood(np.array([mean]))
        shape = mean**2 / variance
        network = self.bound.network
        exactly = {each.columns[0] for each in network.observations if each.law.family == "Exactly"}
        if not exactly.isdisjoint(np.compress(~np.isnan(row), network.columns)):
            reach = 40 * (math.sqrt(variance) + variance / mean)
            x = np.arange(max(math.floor(mean - reach), 0), mean + reach + 1.0)[:10_000_000]
            possible = likelihood(x) > -np.inf
            x = x[possible] if possible.any() else x[:1]
            edges = np.maximum([x - 0.5, x + 0.5], 0) * shape / mean
            below, above = special.gammainc(shape, edges), special.gammaincc(shape, edges)
            with np.errstate(divide="ignore"):
                masses = np.where(x < mean, below[1] - below[0], above[0] - above[1])
                return x, np.log(masses) + likelihood(x)

        # The trapezoid rule in u = log(x/μ), on a grid that moves and zooms until it fits.
        constant = -special.gammaln(shape) + shape * (math.log(shape) - 1)
        if shape > 1e4:
            constant = math.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape)
        low, high = max(-9 / shape**0.5 - _NEGLIGIBLE / shape, -600), math.log1p(40 / shape**0.5)
        for _ in range(40):
            u, step = np.linspace(low, high, _POINTS, retstep=True)
            scores = constant + shape * (u - np.expm1(u)) + likelihood(mean * np.exp(u))
            inside = np.flatnonzero(scores >= scores.max() - _NEGLIGIBLE)
            if inside[-1] == _POINTS - 1 and high < 50:
                high = min(2 * high - low, 50)
            elif inside[0] == 0 and low > -600:
                low = max(2 * low - high, -600)
            elif inside[-1] - inside[0] < _POINTS // 3:
                low, high = u[inside[0]] - 2 * step, u[inside[-1]] + 2 * step
            else:
                break
        return mean * np.exp(u), scores + math.log(step)


def _shape(gap: float) -> float:
    """The κ with log κ − ψ(κ) = gap, which is log E[x] − E[log x]."""
    shape = (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * max(gap, 1e-30))
    for _ in range(6 if shape < 1e4 else 0):
        miss = math.log(shape) - special.digamma(shape) - gap
        shape = 1 / (1 / shape + miss / (shape - shape**2 * special.zeta(2, shape)))
    return shape


class GammaProjection(GammaFilter):
    """E[x] and E[log x] follow the master equation, in its diffusion form."""

    projected = True


class GammaClosure(GammaFilter):
    """The mean and the variance follow the master equation, with a gamma's higher moments."""

    projected = False
