"""Bayes' rule on a set of states, with the sums that the account of dropped mass needs."""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.master_equation.tuning import TUNING
from rn_ssm.filters.master_equation.uniformisation import COARSE, FINE


class Update(NamedTuple):
    """The sums of one update. All but `loglik` are 0 if that is −∞.

    Attributes:
        fringe: The relative gap between the fine and the coarse likelihood.
        gain: The divergence of the posterior from the prior.
        entropy: The prior's.
        underflowed: A bound on the log of the posterior mass that has become 0.
    """

    loglik: float
    fringe: float
    gain: float
    entropy: float
    underflowed: float


@compiled
def update_masses(
    prior: Floats, log_prior: Floats, log_weights: Floats, posterior: Floats
) -> tuple[float, float, float, float, float]:
    """Write the posterior. Its coarse masses total 1 too, so that each row's fringe is its own.

    Args:
        prior: Over (state, FINE or COARSE).
        log_prior: The logarithms of its fine masses, some of which may have underflowed.
        log_weights: The row's log-likelihood at each state.
        posterior: Like `prior`.

    Returns:
        The Update, as a plain tuple.
    """
    size = len(prior)
    top = -np.inf
    for i in range(size):
        top = max(top, log_prior[i] + log_weights[i])
    if top == -np.inf:
        return top, 0.0, 0.0, 0.0, 0.0
    fine = coarse = fit = entropy = 0.0
    underflowed = -np.inf
    for i in range(size):
        log_joint = log_prior[i] + log_weights[i] - top
        mass = math.exp(log_joint)
        posterior[i, FINE] = mass
        posterior[i, COARSE] = mass
        if prior[i, FINE] > 0:
            posterior[i, COARSE] *= prior[i, COARSE] / prior[i, FINE]
            entropy -= prior[i, FINE] * log_prior[i]
        if mass > 0:
            fit += mass * log_weights[i]
        else:
            underflowed = max(underflowed, log_joint)
        fine += mass
        coarse += posterior[i, COARSE]
    coarse_scale = max(coarse, fine / TUNING.most_coarse_scaling)
    for i in range(size):
        posterior[i, FINE] /= fine
        posterior[i, COARSE] /= coarse_scale
    loglik = top + math.log(fine)
    fringe = abs(1 - coarse / fine)
    return loglik, fringe, fit / fine - loglik, entropy, underflowed + math.log(size)
