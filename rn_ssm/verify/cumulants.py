"""What a normal belief neglects: its third cumulant K, and to first order the errors from K.

With the drift's Jacobian J = A ∇h and Hessian H = A ∇²h, the jumps a_j, and "sym" for the sum over
the places of the odd index, the errors δμ and δQ of the Gaussian projection filter follow

    K'  = sym(J K) + Σ h_j a_j a_j a_j + sym(Σ a_j a_j (Q ∇h_j)) + sym(Q H Q)
    δQ' = sym(J δQ) + sym(½ H : K)
    δμ' = J δμ + ½ H : δQ.

A row is taken by the first term of the Edgeworth series. None of this depends on the number of
events, so it costs the same for any counts and any stiffness.

K is 0 for a belief with two even humps or two long tails. So each variable's fourth cumulant is
followed too, roughly, as far as it comes from the start, from jumps and from the drift's third
derivative. It says only whether the series can be trusted.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from rn_ssm.arrays import Floats, Ints, Numeric
from rn_ssm.model.bound import BoundModel
from rn_ssm.process.propensities import rate_laws

# The shortest span, in units of the fastest relaxation. The trapezoid rule is good to 1% on it.
_BASE_SPAN = 1 / 8


class Neglected(NamedTuple):
    """δμ, δQ and K, over the variables once, twice and three times; and each one's κ₄."""

    mean: Floats
    covariance: Floats
    third: Floats
    fourth: Floats

    @classmethod
    def of(cls, states: Floats) -> "Neglected":
        """No errors yet, but the cumulants of these states, which are over (draw, variable)."""
        centred = states - states.mean(axis=0)
        third = np.array([(centred.T * column) @ centred for column in centred.T]) / len(states)
        fourth = np.mean(centred**4, axis=0) - 3 * np.mean(centred**2, axis=0) ** 2
        return cls(np.zeros(third.shape[:1]), np.zeros(third.shape[:2]), third, fourth)

    def mapped(self, matrix: Floats) -> "Neglected":
        """After a linear map of the state."""
        mean, covariance, third = (_on_each_axis(matrix, tensor) for tensor in self[:3])
        return Neglected(mean, covariance, third, matrix**4 @ self.fourth)


class Expansion(NamedTuple):
    """A network's drift and noise about one normal belief.

    Attributes:
        jacobian: J, over (variable, variable).
        hessian: H, over (variable, variable, variable).
        skewing: The terms of K' that have no K in them, of the same shape.
        rates: h, over the reactions.
        jumps: A, over (variable, reaction).
        axes: Each column is how the mean moves with one sd of that variable.
        cubic: Each column is the drift's third derivative along that axis.
    """

    jacobian: Floats
    hessian: Floats
    skewing: Floats
    rates: Floats
    jumps: Floats
    axes: Floats
    cubic: Floats

    @classmethod
    def about(cls, bound: BoundModel, mean: Floats, covariance: Floats, time: float) -> "Expansion":
        """The derivatives are differences over the belief's own width, so they see a kink there."""
        rates, slopes, curvatures = _derivatives(bound, mean, covariance, time)
        jumps = bound.network.stoichiometry.astype(float)
        hessian = np.tensordot(jumps, curvatures, 1)
        noise = jumps * rates / 3 + covariance @ slopes.T
        odd_last = (jumps[:, None] * jumps) @ noise.T
        odd_last += (covariance @ hessian @ covariance).transpose(1, 2, 0)
        skewing = odd_last + odd_last.transpose(1, 2, 0) + odd_last.transpose(2, 0, 1)
        axes = covariance / np.sqrt(covariance.diagonal().clip(1e-12))
        line = mean + np.multiply.outer([2, 1, -1, -2], axes.T)
        cubic = jumps @ (rate_laws(bound, line.clip(0), time).swapaxes(1, 2) @ [0.5, -1, 1, -0.5])
        # Below 0 the rates have a kink of our own making.
        cubic *= mean > 2 * axes.diagonal()
        return cls(jumps @ slopes, hessian, skewing, rates, jumps, axes, cubic)

    def fourth_source(self, propagator: Floats) -> Floats:
        """What unit time adds to each fourth cumulant, as it stands after this linear map."""
        bending = (propagator @ self.cubic).diagonal() * (propagator @ self.axes).diagonal() ** 3
        return (propagator @ self.jumps) ** 4 @ self.rates + 4 * bending


def moved(before: Neglected, spread: Floats, expansion: Expansion, span: float) -> Neglected:
    """What is neglected a span later, with the expansion held fixed. `spread` is Q at its start."""
    half = _Relaxation(expansion.jacobian, span / 2)
    curvature = expansion.hessian.reshape(len(before.mean), -1) / 2
    third, later_third = half.twice(before.third, expansion.skewing)
    widening = curvature @ third.reshape(curvature.shape).T
    covariance, later_covariance = half.twice(before.covariance, widening + widening.T)
    _, later_mean = half.twice(before.mean, curvature @ covariance.ravel())
    times, propagators = half.doublings()
    sources = np.array([expansion.fourth_source(each) for each in propagators])
    gained = np.diff(times) @ (sources[1:] + sources[:-1]) / 2  # scipy.integrate is slow to import
    # Correlated variables share one fourth cumulant, so only the greatest part of it is kept.
    regressions = propagators[-1] @ spread / spread.diagonal().clip(1e-12)
    fourth = np.max(regressions**4 * np.abs(before.fourth), axis=1) + np.abs(gained)
    return Neglected(later_mean, later_covariance, later_third, fourth)


def conditioned(
    before: Neglected, precision: Floats, shift: Floats, posterior: Floats, own_third: Floats
) -> tuple[Neglected, float]:
    """What is neglected after a row, and the error of that row's log-likelihood.

    Args:
        before: What the prediction neglects.
        precision: The pseudo-inverse of the prediction's covariance.
        shift: How far the row moves the mean.
        posterior: The covariance after the row.
        own_third: The third cumulant that the row's law gives to a normal prediction.
    """
    # These are the first two derivatives of the row's log-likelihood in the prediction's mean.
    slope = precision @ shift
    information = precision - precision @ posterior @ precision
    second = np.outer(slope, slope) - information
    third_along = before.third @ slope
    loglik = (
        before.mean @ slope
        + np.sum(before.covariance * second) / 2
        + np.sum(third_along * (second - 2 * information)) / 6
        + np.sum(before.third * _on_each_axis(precision, own_third)) / 6
    )
    mean = before.mean + before.covariance @ slope + np.tensordot(before.third, second) / 2
    tilted = Neglected(mean, before.covariance + third_along, before.third, before.fourth)
    after = tilted.mapped(posterior @ precision)
    return after._replace(third=after.third + own_third), float(loglik)


def beyond_series(jumps: Ints, firings: Numeric, precision: Floats, shift: Floats) -> float:
    """What all the jumps' cumulants past the third add to a row's log-likelihood.

    It is large where the row is better explained by one rare jump than by many small ones.
    `firings` are those expected since the last row, of which the belief's width may allow fewer.
    """
    remembered = 1 / np.sum(jumps * (precision @ jumps), axis=0).clip(1e-300)
    tilts = (shift @ precision @ jumps).clip(-100, 100)
    # The tail of the exponential series, without its cancellation.
    tails = tilts**4 / 24 * special.hyp1f1(1, 5, tilts)
    return float(np.minimum(firings, remembered) @ tails)


class _Relaxation:
    """Solves T' = sym(J T) + S over a span, by doubling a short one. Any stiffness is safe."""

    def __init__(self, jacobian: Floats, span: float) -> None:
        relaxations = np.abs(jacobian).sum(axis=0).max() * span
        doublings = math.ceil(math.log2(max(relaxations / _BASE_SPAN, 1)))
        self._base = span / 2**doublings
        self._propagators = [linalg.expm(jacobian * self._base)]
        for _ in range(doublings):
            self._propagators.append(self._propagators[-1] @ self._propagators[-1])

    def twice(self, tensor: Floats, source: Floats) -> tuple[Floats, Floats]:
        """T after one span, and after two."""
        *shorter, whole = self._propagators
        gained = (source + _on_each_axis(self._propagators[0], source)) * self._base / 2
        for propagator in shorter:
            gained = gained + _on_each_axis(propagator, gained)
        once = _on_each_axis(whole, tensor) + gained
        return once, _on_each_axis(whole, once) + gained

    def doublings(self) -> tuple[Floats, list[Floats]]:
        """Times from 0 to two spans, and the propagator over each."""
        last = self._propagators[-1]
        times = np.append(0, self._base * 2.0 ** np.arange(len(self._propagators) + 1))
        return times, [np.eye(len(last)), *self._propagators, last @ last]


def _on_each_axis(matrix: Floats, tensor: Floats) -> Floats:
    flat = tensor
    for _ in range(tensor.ndim):
        flat = flat.reshape(len(matrix), -1).T @ matrix.T
    return flat.reshape(tensor.shape)


def _derivatives(
    bound: BoundModel, mean: Floats, covariance: Floats, time: float
) -> tuple[Floats, Floats, Floats]:
    """h, ∇h and ∇²h, over the reactions and then the variables. No point has a negative count."""
    steps = np.minimum(np.sqrt(covariance.diagonal().clip(0)), mean).clip(0.01) / 2
    axes = np.diag(steps)
    sums = axes[:, None] + axes
    differences = axes[:, None] - axes
    offsets = np.array([sums, -sums, differences, -differences])
    rates = rate_laws(bound, np.maximum(mean, 2 * steps) + offsets, time)
    ahead, behind, across, back = rates.swapaxes(0, 1)
    slopes = (ahead - behind).diagonal(axis1=1, axis2=2) / (4 * steps)
    curvatures = (ahead + behind - across - back) / (4 * np.outer(steps, steps))
    return across[:, 0, 0], slopes, curvatures
