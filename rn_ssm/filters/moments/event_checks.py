"""What a timed event does to whole counts, and a continuous belief does not show.

A simulation rounds each new count, and stops at a negative one. The moments are not rounded, so
that the likelihood stays smooth in a dose. Both differences are judged on a fixed sample.
"""

import functools
import math

import numpy as np

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.filters.moments import checks
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.parts import Event
from rn_ssm.process.events import is_affine, new_values, timetable

SAMPLE_SIZE = 256
_MOST_NEGATIVE_SHARE = 0.02
_STANDARD_ERRORS = 4.0
# Rounding matters once it adds up to a molecule, and to these shares of the sd and of the mean.
_SHARE_OF_SD = 0.5
_SHARE_OF_MEAN = 0.01


@functools.lru_cache(maxsize=8)
def normal_sample(size: int) -> Floats:
    """Draws from N(0, I), over (SAMPLE_SIZE, size). They are always the same."""
    return np.random.default_rng(0).standard_normal((SAMPLE_SIZE, size))


@functools.lru_cache(maxsize=8)
def _uniform_sample(size: int) -> Floats:
    return np.random.default_rng(1).random((SAMPLE_SIZE, size))


def are_harmless(bound: BoundModel, time: float, events: list[Event]) -> bool:
    """Whether they only add counts and doses, and so can be spared the far slower `check_events`.

    The amounts must be whole, unless no other time has events to add to their rounding.
    """
    network = bound.network
    if network.reals or not all(is_affine(network, event) for event in events):
        return False
    size = len(network.variables)
    # The last row has the offsets, and the others the slopes.
    terms = new_values(bound, np.eye(size + 1, size), time, events)
    terms[:-1] -= terms[-1]
    return terms.min() >= 0 and (len(timetable(bound)) == 1 or not (terms % 1).any())


def check_events(
    bound: BoundModel,
    sample: Floats,
    time: float,
    events: list[Event],
    solver_state: Floats,
    unrounded: Numeric = 1.0,
) -> None:
    """Note in the solver state if the events make counts negative, or their rounding adds up.

    Args:
        bound: The model.
        sample: From the belief before the events, over (SAMPLE_SIZE, variable).
        time: Their time.
        events: Those at that time.
        solver_state: As `checks` lays it out.
        unrounded: For each species, the share of the belief that the filter does not round.
    """
    species = len(bound.network.species)
    before = np.stack([sample] * 3)
    plain, clipped, whole = before[..., :species]
    np.maximum(plain, 0, out=clipped)
    # Rounding at random keeps the mean, however narrow the belief is.
    np.floor(plain + _uniform_sample(species), out=whole)
    after = new_values(bound, before, time, events)[..., :species]
    plain_after, clipped_after, whole_after = after

    negative_shares = (clipped_after < -0.5).mean(axis=0)
    if negative_shares.max() > _MOST_NEGATIVE_SHARE:
        checks.note(solver_state, checks.NEGATIVE_EVENT, time, negative_shares.argmax())

    with np.errstate(invalid="ignore"):
        errors = (np.rint(whole_after) - whole) - (plain_after - plain)
        biases = np.abs(errors.mean(axis=0))
        is_real = biases > _STANDARD_ERRORS * errors.std(axis=0) / math.sqrt(SAMPLE_SIZE)
    if not is_real.any():
        return
    counts = plain_after[:, is_real]
    scales = np.maximum(_SHARE_OF_SD * counts.std(axis=0), _SHARE_OF_MEAN * counts.mean(axis=0))
    shares = (biases * unrounded)[is_real] / scales.clip(1)
    solver_state[checks.ROUNDING_SO_FAR] += shares.max()
    if solver_state[checks.ROUNDING_SO_FAR] > 1:
        worst = np.flatnonzero(is_real)[shares.argmax()]
        checks.note(solver_state, checks.UNROUNDED_EVENT, time, worst)
