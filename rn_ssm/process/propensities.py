"""Propensities at given states, checked."""

import numpy as np

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.errors import InputError
from rn_ssm.model.expressions import evaluator
from rn_ssm.model.laws import NOT_NEGATIVE
from rn_ssm.model.model import Instance


def propensities(instance: Instance, states: Floats, time: Numeric, when: str) -> Floats:
    """h over (reaction, state). One that is negative or not finite is a mistake in the model."""
    states = np.atleast_2d(states)
    values = instance.at(states, time)
    rates = np.empty((len(instance.network.reactions), len(states)))
    for rate, reaction in zip(rates, instance.network.reactions, strict=True):
        with np.errstate(all="ignore"):
            rate[:] = evaluator(reaction.guarded_propensity)(values)
        for i in np.flatnonzero(~NOT_NEGATIVE.holds(rate))[:1]:
            raise InputError(
                f"{reaction.where}: the propensity of {reaction.label} must be "
                f"{NOT_NEGATIVE.words}, but is {rate[i]:g} at {instance.describe(states[i])}, "
                f"{when}."
            )
    return rates
