"""The mixture filter, with an estimate of an error that its two resolutions share."""

import math

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.mixture.components import Components
from rn_ssm.filters.mixture.filter import MixtureBelief, MixtureFilter
from rn_ssm.filters.mixture.system import Roles
from rn_ssm.model.bound import BoundModel
from rn_ssm.process.observations import row_moments
from rn_ssm.process.propensities import rate_laws


class CheckedMixture(MixtureFilter):
    """It gives what `mixture` gives, and the diagnostic `flow_error`."""

    def condition(
        self, belief: MixtureBelief, time: float, row: Floats
    ) -> tuple[MixtureBelief, float]:
        after, loglik = super().condition(belief, time, row)
        prior = belief.mixture.components
        errors = _flow_errors(self.bound, self._main.roles, prior, time, row)
        return after._replace(flow_errors=belief.flow_errors + errors), loglik

    def diagnostics(self, belief: MixtureBelief) -> dict[str, float]:
        """The rows' errors may cancel by luck, so the rms that is to be expected counts too."""
        total, squares = belief.flow_errors
        return super().diagnostics(belief) | {"flow_error": max(abs(total), math.sqrt(squares))}


def _flow_errors(
    bound: BoundModel, roles: Roles, prior: Components, time: float, row: Floats
) -> Floats:
    """What a row's log-likelihood loses where reactions flow, and the mean square of such losses.

    At any resolution the flow's noise is normal. True jumps b of a reading's mean give it a k-th
    cumulant of about Σ h bᵏ / Σ h b² times its variance, which in sds costs κₖ Heₖ(z) / k!.
    """
    network = bound.network
    size = len(network.variables)
    mean = prior.weights @ prior.means(size)
    centred = prior.means(size) - mean
    covariance = np.tensordot(prior.weights, prior.covariances(size), 1)
    covariance += (centred.T * prior.weights) @ centred
    is_exact = (roles.is_partial == 0) | (mean[roles.discrete] < roles.ceilings)
    flows = ~network.stoichiometry[roles.discrete[is_exact]].any(axis=0)
    with np.errstate(all="ignore"):
        rates = rate_laws(bound, mean.clip(0), time)
        means, noises = row_moments(bound, mean + np.eye(size + 1, size, -1), time)
        slopes = (means[1:] - means[0]).T
        jumps = slopes @ network.stoichiometry
        variances = np.sum(slopes @ covariance * slopes, axis=1)
        sds = np.sqrt(variances + noises[0])
        jumps /= sds[:, None]
        scales = variances / sds**2 / (jumps**2 @ rates)
        skewness, kurtosis = (scales * (jumps**k @ (rates * flows)) for k in (3, 4))
        z = (row - means[0]) / sds
        errors = skewness * (z**3 - 3 * z) / 6 + kurtosis * (z**4 - 6 * z**2 + 3) / 24
        squares = skewness**2 / 6 + kurtosis**2 / 24
    return np.array([errors, squares])[:, np.isfinite(errors)].sum(axis=1)
