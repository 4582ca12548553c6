"""Propensities at given states."""

import numpy as np

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.errors import InputError
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.domains import NOT_NEGATIVE
from rn_ssm.model.expressions import evaluator
from rn_ssm.process.covariates import require_at


def propensities(bound: BoundModel, states: Floats, time: Numeric, when: str) -> Floats:
    """h over (reaction, state). One that is negative or not finite is a mistake in the model."""
    states = np.atleast_2d(states)
    if bound.network.rate_covariates:
        require_at(bound, tuple(each.rate.tree for each in bound.network.reactions), time)
    values = bound.at(states, time)
    rates = np.empty((len(bound.network.reactions), len(states)))
    for rate, reaction in zip(rates, bound.network.reactions, strict=True):
        with np.errstate(all="ignore"):
            rate[:] = evaluator(reaction.guarded_propensity)(values)
        is_valid = NOT_NEGATIVE.holds(rate)
        if not is_valid.all():
            i = is_valid.argmin()
            raise InputError(
                f"{reaction.where}: the propensity of {reaction.label} must be "
                f"{NOT_NEGATIVE.words}, but is {rate[i]:g} at {bound.describe(states[i])}, "
                f"{when}."
            )
    return rates


def rate_laws(bound: BoundModel, states: Floats, time: Numeric) -> Floats:
    """h as it is written, with no check, over the reactions and then the states' leading axes."""
    values = bound.at(states, time)
    rates = np.empty((len(bound.network.reactions), *states.shape[:-1]))
    for j, reaction in enumerate(bound.network.reactions):
        rates[j] = evaluator(reaction.propensity)(values)
    return rates


def smooth_propensities(bound: BoundModel, states: Floats, time: float) -> Floats:
    """h over (state, reaction), for counts that may be fractional.

    At whole counts these are the true propensities. Between them a rate law holds wherever the
    next count up could fire, and is cut off at 0, as X (X − 1) is below one molecule.
    """
    network = bound.network
    counts = states[:, : len(network.species)]
    is_whole = (counts == np.rint(counts)).all(axis=1)
    propensities(bound, states[is_whole], time, f"at time {time:g}")
    values = bound.at(states, time)
    rates = np.empty((len(states), len(network.reactions)))
    for j, reaction in enumerate(network.reactions):
        with np.errstate(all="ignore"):
            rates[:, j] = np.maximum(evaluator(reaction.propensity)(values), 0)
        for name, least in reaction.needs.items():
            rates[values[name] <= least - 1, j] = 0
    if not np.isfinite(rates).all():
        state, j = np.argwhere(~np.isfinite(rates))[0]
        reaction = network.reactions[j]
        raise InputError(
            f"{reaction.where}: the propensity of {reaction.label} is {rates[state, j]:g} at "
            f"{bound.describe(states[state])}, at time {time:g}."
        )
    return rates
