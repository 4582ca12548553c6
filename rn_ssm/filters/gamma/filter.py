"""Filters with a gamma belief about one species: by projection, and by moment closure."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.base import BuiltInFilter
from rn_ssm.filters.gamma.equations import gamma_equations
from rn_ssm.filters.gamma.update import matching_shape, posterior_nodes
from rn_ssm.filters.marginals import Gammas
from rn_ssm.filters.moments import checks
from rn_ssm.filters.moments.belief import Moments
from rn_ssm.filters.moments.flow import MomentFlow
from rn_ssm.filters.moments.support import check_support, count_stride
from rn_ssm.filters.row_ceilings import surprise
from rn_ssm.findings import Finding
from rn_ssm.model.expressions import symbol
from rn_ssm.model.model import Model
from rn_ssm.model.network import Network
from rn_ssm.model.polynomials import degree
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.observations import log_likelihoods, unexplained_cells
from rn_ssm.process.stationary import before_start

_MAX_DEGREE = 20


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
    """Assumed-density filtering with a gamma belief (Koyama 2016); see `equations`.

    Args:
        model: The model of one series, with one species and polynomial rates.
    """

    honours = frozenset({"varying rates", "timed events", "covariates", "stationary start"})
    is_cheap = True
    is_projection: ClassVar[bool]
    remedy: ClassVar[str]

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        network = self.bound.network
        _require_one_polynomial_species(network)
        equations = gamma_equations(network, self.is_projection)
        self._flow = MomentFlow(self.bound, equations, 1, self.remedy)
        self._spacing = count_stride(np.ones(1), network)
        self._is_exact_column = np.array(
            [each.law.family == "Exactly" for each in network.observations for _ in each.columns],
            dtype=bool,
        )

    def start(self, rng: Random = NO_RANDOMNESS) -> Moments:
        if not self.bound.network.is_stationary:
            return self._flow.start()
        earlier = before_start(self.bound)
        # The projection cannot leave a count of 0, but the closure can.
        stages = {False: GammaClosure.remedy, self.is_projection: self.remedy}
        return self._flow.start(
            *(
                MomentFlow(earlier, gamma_equations(earlier.network, x), 1, stages[x])
                for x in stages
            )
        )

    def predict(
        self, belief: Moments, t0: float, t1: float, rng: Random = NO_RANDOMNESS
    ) -> Moments:
        return self._flow.predict(belief, t0, t1)

    def condition(self, belief: Moments, time: float, row: Floats) -> tuple[Moments, float]:
        """Bayes' rule by quadrature. Projection keeps E[x] and E[log x]; closure, the variance."""
        is_present = ~np.isnan(row)
        if not is_present.any():
            return belief, 0.0
        prior_mean, prior_variance = belief.moments
        counts, log_weights = posterior_nodes(
            max(prior_mean, 0),
            prior_variance,
            lambda x: log_likelihoods(self.bound, x[:, None], time, row, strict=False),
            spacing=self._spacing if (self._is_exact_column & is_present).any() else 0,
        )
        top = log_weights.max()
        if top == -np.inf:
            cells = unexplained_cells(self.bound, counts[:, None], time, row)
            raise FilterError(
                f"At time {time:g}, {cells} is impossible, given the prediction "
                f"{self.bound.describe(belief.mean)}. Check that row and the observation law."
            )
        weights = np.exp(log_weights - top)
        loglik = top + math.log(weights.sum())
        weights /= weights.sum()
        mean = weights @ counts
        variance = weights @ (counts - mean) ** 2
        if self.is_projection and variance > 0 and counts[0] > 0:
            ratios = counts / mean
            variance = mean**2 / matching_shape(float(weights @ (ratios - 1 - np.log(ratios))))

        solver_state = belief.solver_state.copy()
        check_support(solver_state, float(time), row)
        reading = time, row, loglik
        if surprise(self.bound, reading, np.array([mean]), lambda: (prior_variance, variance)):
            checks.note(solver_state, checks.SURPRISE, float(time), int(is_present.argmax()))
        return Moments(np.array([mean, variance]), solver_state), loglik

    def distribution(self, belief: Moments) -> Gamma:
        return Gamma(*belief.moments)

    def warnings(self, belief: Moments) -> list[Finding]:
        return checks.findings_in(belief.solver_state, self.bound.network)


class GammaProjection(GammaFilter):
    """The projection filter: E[x] and E[log x] follow the master equation's diffusion form."""

    is_projection = True
    remedy = (
        "The gamma projection needs a shape above 1, or above 2 with immigration, which counts "
        "near 0 do not have. Try 'gamma-closure', 'qpf' or 'exact'."
    )


class GammaClosure(GammaFilter):
    """The mean and the variance follow the master equation, with a gamma's higher moments."""

    is_projection = False
    remedy = "Check the rates, or try 'qpf' or 'exact'."


def _require_one_polynomial_species(network: Network) -> None:
    if len(network.variables) > 1:
        raise InputError(
            "A gamma filter needs a network of one species. Use "
            "'gpf', 'mixture', 'exact' or 'bootstrap'."
        )
    for reaction in network.reactions:
        if degree(reaction.propensity, [symbol(network.species[0])]) > _MAX_DEGREE:
            raise InputError(
                f"{reaction.where}: a gamma filter needs polynomial rates, of degree up to "
                f"{_MAX_DEGREE}. Use 'qpf', 'gpf' or 'exact'."
            )
