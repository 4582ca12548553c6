"""A row of data applied to the weights of particles."""

import math

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.model.model import BoundModel
from rn_ssm.process.observations import log_likelihoods, no_survivor
from rn_ssm.simulation.varied import VariedModel


def reweighted(
    bound: BoundModel,
    states: Floats,
    weights: Floats,
    time: float,
    row: Floats,
    log_ratios: Floats | None = None,
) -> tuple[Floats, float]:
    """The weights w_i p(row | x_i) scaled to sum to 1, and the log of their sum before that.

    Args:
        bound: The model. If it is `varied`, a particle that is lost or invalid gets no weight.
        states: Over (particle, variable).
        weights: Over the particles, summing to 1.
        time: The row's time.
        row: A value for each column, with NaN for an empty cell.
        log_ratios: The log of a further factor for each particle.
    """
    is_varied = isinstance(bound, VariedModel)
    log_weights = log_likelihoods(bound, states, time, row, strict=not is_varied)
    if is_varied:
        log_weights[np.isnan(states[:, 0])] = -np.inf
    with np.errstate(divide="ignore"):
        log_weights += np.log(weights)
    if log_ratios is not None:
        log_weights += log_ratios
    top = log_weights.max()
    if not top > -np.inf:
        raise no_survivor(bound, states, time, row)
    weights = np.exp(log_weights - top)
    total = weights.sum()
    return weights / total, top + math.log(total)
