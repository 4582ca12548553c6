"""The equations for the mean μ and variance v of a gamma belief, as generated code.

Let a(x) = Σ A_j h_j = Σ a_k xᵏ and b(x) = Σ A_j² h_j = Σ b_k xᵏ. With c = v/μ² = 1/κ, the gamma's
moments are m_k = m_{k−1} (μ + (k − 1) v/μ), which also defines m₋₁ and m₋₂. So μ' = Σ a_k m_k, and

    closure:     v' = 2 Σ k a_k m_k v/μ + Σ b_k m_k
    projection:  c' = [Σ (k − 1) c a_k m_{k−1} + ½ Σ b_k m_{k−2}] / (κ² ψ₁(κ) − κ)

The second makes E[log x] follow the diffusion form of the master equation.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import sympy as sp

from rn_ssm.codegen.builder import Code, Value
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.filters.moments.equations import MomentEquations
from rn_ssm.model.expressions import TIME, symbol
from rn_ssm.model.network import Network
from rn_ssm.numerics.dormand_prince import EQUATIONS

# The asymptotic series of ψ₁ is accurate to rounding from this shape on.
_LARGE_SHAPE = 10


@functools.lru_cache(maxsize=64)
def gamma_equations(network: Network, is_projection: bool) -> MomentEquations:
    """The slopes of μ and v, for a network with one species and polynomial rates.

    The kernel's scratch array gets each reaction's mean propensity.
    """
    code = Code(EQUATIONS)
    time, moments, theta, slopes, scratch = code.arguments
    formulas = Formulas.of_parameters(code, network, theta).given([(TIME, time)])
    mean = moments[0]
    scale = (mean > 0).choose(moments[1] / mean, 0)
    c = (mean > 0).choose(scale / mean, 0)

    @functools.cache
    def m(k: int) -> Value:
        if k == 0:
            return code.real(1)
        if k > 0:
            return m(k - 1) * (mean + scale * (k - 1))
        factor = mean + scale * k
        return (factor > 0).choose(m(k + 1) / factor, math.nan)

    def term(coefficient: Value, moment: Value) -> Value:
        """A moment that does not exist is harmless under a coefficient of 0."""
        return coefficient.equals(0).choose(0, coefficient * moment)

    drift = code.real(0)
    spread = code.real(0)
    for j, reaction in enumerate(network.reactions):
        change = int(network.stoichiometry[0, j])
        scratch[j] = 0
        for k, tree in _coefficients(reaction.propensity, symbol(network.species[0])):
            h = formulas(tree)
            a = h * change
            b = h * change**2
            scratch[j] += h * m(k)
            drift += a * m(k)
            if is_projection:
                spread += term(a * c * (k - 1), m(k - 1)) + term(b * 0.5, m(k - 2))
            else:
                spread += a * m(k) * scale * (2 * k) + b * m(k)
    if is_projection:
        spread = mean * mean * spread / _information(c) + scale * drift * 2
        # A count of exactly 0 that nothing leaves stays so.
        spread = (mean.equals(0) & drift.equals(0)).choose(0, spread)
    slopes[0] = drift
    slopes[1] = spread
    return MomentEquations(code.finish(), len(network.reactions))


def _coefficients(h: sp.Expr, x: sp.Symbol) -> Iterator[tuple[int, sp.Expr]]:
    """Each power of x with its coefficient, by Taylor's formula at 0."""
    for k in itertools.count():
        coefficient = h.xreplace({x: sp.S.Zero})
        if coefficient != 0:
            yield k, coefficient
        if x not in h.free_symbols:
            return
        h = h.diff(x) / (k + 1)


def _information(c: Value) -> Value:
    """κ² ψ₁(κ) − κ at κ = 1/c: its series in c, after ψ₁(κ) = ψ₁(κ + 1) + 1/κ² if κ is small."""

    def series(u: Value) -> Value:
        """Its coefficients are the Bernoulli numbers."""
        s = u * u
        return 0.5 + u * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * (5 / 66)))))

    shape = 1 / c
    far = 1 / (shape + _LARGE_SHAPE)
    trigamma = far + far * far * series(far)
    for i in range(_LARGE_SHAPE):
        trigamma += 1 / ((shape + i) * (shape + i))
    return (c < 1 / _LARGE_SHAPE).choose(series(c), shape * (shape * trigamma - 1))
