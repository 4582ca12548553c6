"""The Rauch–Tung–Striebel (1965) smoother.

A frozen copy of the state, taken at each stop, carries the cross-covariance C to the next. With μ⁻
and Q⁻ the prediction there, μˢ and Qˢ the smoothed belief there, and the gain K = C (Q⁻)⁺,

    μ += K (μˢ − μ⁻)        Q += K (Qˢ − Q⁻) Kᵀ.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.filters.base import BuiltInFilter
from rn_ssm.filters.moments.belief import Moments
from rn_ssm.filters.moments.flow import MomentFlow
from rn_ssm.numerics.seeds import Random

# A variable with a smaller sd than this is known.
_LEAST_SD = 1e-8
# A smaller eigenvalue of the correlations is what rounding leaves of a conserved total.
_LEAST_EIGENVALUE = 1e-10


class Link(NamedTuple):
    """The belief at a stop, and what joins it to the stop before.

    Attributes:
        belief: With its counters standing.
        predicted: The same before the stop's row.
        gain: K, over (variable, variable).
        reset: The counters that start again as it leaves the stop.
    """

    belief: Moments
    predicted: Moments
    gain: Floats
    reset: Ints | None = None


class Recorder(BuiltInFilter[Link]):
    """The forward pass: a Gaussian filter, predicting by the flow of the state and its copy."""

    def __init__(self, engine: BuiltInFilter[Moments], doubled: MomentFlow) -> None:
        super().__init__(engine.model)
        self._engine = engine
        self._doubled = doubled

    def start(self, rng: Random) -> Link:
        belief = self._engine.start(rng)
        return Link(belief, belief, np.empty(0))

    def predict(self, link: Link, t0: float, t1: float, rng: Random) -> Link:
        belief = link.belief
        size = len(belief.mean)
        covariance = np.tile(belief.covariance, (2, 2))
        pair = Moments.of(np.tile(belief.mean, 2), covariance, belief.solver_state)
        pair = self._doubled.predict(pair if link.reset is None else pair.reset(link.reset), t0, t1)
        joint = pair.covariance
        predicted = Moments.of(pair.mean[:size], joint[:size, :size], pair.solver_state)
        return Link(predicted, predicted, joint[size:, :size] @ pseudo_inverse(joint[:size, :size]))

    def condition(self, link: Link, time: float, row: Floats) -> tuple[Link, float]:
        belief, loglik = self._engine.condition(link.belief, time, row)
        return link._replace(belief=belief), loglik

    def reset(self, link: Link, columns: Ints) -> Link:
        """The copy keeps its counters, so they are reset only once it has been taken."""
        return link._replace(reset=columns)


def smoothed_backwards(history: Sequence[Link]) -> Iterator[Moments]:
    """Each stop's belief given all the rows, from the last to the first."""
    later = history[-1].belief
    yield later
    for r in reversed(range(1, len(history))):
        earlier = history[r - 1].belief
        _, predicted, gain, _ = history[r]
        mean = earlier.mean + gain @ (later.mean - predicted.mean)
        covariance = earlier.covariance + gain @ (later.covariance - predicted.covariance) @ gain.T
        later = Moments.of(mean, covariance, later.solver_state)
        yield later


def pseudo_inverse(Q: Floats) -> Floats:
    """Through the correlations, so that a rare species beside an abundant one is not lost."""
    sds = np.sqrt(Q.diagonal().clip(0))
    scales: Floats = np.divide(1, sds, out=np.zeros_like(sds), where=sds > _LEAST_SD)
    values, axes = np.linalg.eigh(Q * scales * scales[:, None])
    is_kept = np.abs(values) > _LEAST_EIGENVALUE * values[-1]
    axes = axes[:, is_kept] * scales[:, None]
    inverse: Floats = axes / values[is_kept] @ axes.T
    return inverse
