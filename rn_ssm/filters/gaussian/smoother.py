"""The Rauch–Tung–Striebel (1965) smoother.

A still copy of the state, taken at each stop, carries the cross-covariance C to the next. With μ⁻
and Q⁻ the prediction there, μˢ and Qˢ the smoothed belief there, and the gain K = C (Q⁻)⁺,

    μ += K (μˢ − μ⁻)        Q += K (Qˢ − Q⁻) Kᵀ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.moments.belief import Moments, reset_counters
from rn_ssm.filters.moments.flow import MomentFlow
from rn_ssm.filters.schedule import Schedule

Observe = Callable[[Moments, float, Floats], tuple[Moments, float]]

# A variable with a smaller sd than this is known.
_LEAST_SD = 1e-8
# A smaller eigenvalue of the correlations is what rounding leaves of a conserved total.
_LEAST_EIGENVALUE = 1e-10


class Smoothed(NamedTuple):
    """Each stop's log-likelihood, and its belief given all the rows, counters included."""

    logliks: Floats
    beliefs: list[Moments]


class _Link(NamedTuple):
    """What joins one stop to the next."""

    earlier: Moments
    predicted: Moments
    gain: Floats


def smooth(start: Moments, doubled: MomentFlow, observe: Observe, schedule: Schedule) -> Smoothed:
    """Filter forwards, and smooth backwards.

    Args:
        start: The belief at the start time.
        doubled: The flow of the variables and their still copy.
        observe: The update at a row, which leaves the counters alone.
        schedule: The stops.
    """
    network = doubled.bound.network
    size = len(network.variables)
    belief = start
    logliks = np.zeros(len(schedule.times))
    links = []
    is_after_row = False
    for r, (t0, t1, row) in enumerate(schedule.stops(network.start_time)):
        covariance = np.tile(belief.covariance, (2, 2))
        pair = Moments.of(np.tile(belief.mean, 2), covariance, belief.solver_state)
        if is_after_row:
            reset_counters(pair.moments, 2 * size, len(network.reported), size)
        pair = doubled.predict(pair, t0, t1)
        joint = pair.covariance
        predicted = Moments.of(pair.mean[:size], joint[:size, :size], pair.solver_state)
        gain = joint[size:, :size] @ _pseudo_inverse(joint[:size, :size])
        links.append(_Link(belief, predicted, gain))
        belief = predicted
        is_after_row = row is not None
        if row is not None:
            belief, logliks[r] = observe(predicted, t1, row)

    beliefs = [belief]
    for earlier, predicted, gain in reversed(links[1:]):
        later = beliefs[-1]
        mean = earlier.mean + gain @ (later.mean - predicted.mean)
        covariance = earlier.covariance + gain @ (later.covariance - predicted.covariance) @ gain.T
        beliefs.append(Moments.of(mean, covariance, belief.solver_state))
    return Smoothed(logliks, beliefs[::-1])


def _pseudo_inverse(Q: Floats) -> Floats:
    """Through the correlations, so that a rare species beside an abundant one is not lost."""
    sds = np.sqrt(Q.diagonal().clip(0))
    scales: Floats = np.divide(1, sds, out=np.zeros_like(sds), where=sds > _LEAST_SD)
    both: Floats = np.outer(scales, scales)
    return np.linalg.pinv(Q * both, _LEAST_EIGENVALUE, hermitian=True) * both
