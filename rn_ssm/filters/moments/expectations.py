"""A propensity h and its gradient under a Gaussian belief N(μ, Q), as generated code."""

import functools
import itertools
from collections.abc import Callable, Collection

import numpy as np
import sympy as sp

from rn_ssm.arrays import Floats
from rn_ssm.codegen.builder import Value
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.model.functions import Group
from rn_ssm.model.polynomials import degree, expanded, is_whole_power

# Keeps X^n / X and S·I / (S + I) defined at zero counts.
_NEARLY_ZERO = 1e-12
# A pivot below this share of its variance is what rounding leaves of 0.
_SMALLEST_PIVOT = 1e-10
# The exact expansion of a product of many species has too many terms to compile.
_MAX_EXACT_SPECIES = 5
_MAX_EXACT_DEGREE = 20

Covariance = Callable[[sp.Symbol, sp.Symbol], sp.Symbol]
# The value of h, and of ∂h/∂x for each x.
Linearisation = tuple[Value, list[Value]]
# The variables that are not counts, and so may be negative.
Reals = Collection[sp.Symbol]


def at_mean(
    formulas: Formulas, h: sp.Expr, xs: list[sp.Symbol], Q: Covariance, reals: Reals = ()
) -> Linearisation:
    """The LNA: h(μ) and ∇h(μ).

    Args:
        formulas: A scope in which each of xs stands for its mean, and each Q(a, b) has a value.
        h: The function.
        xs: The variables that it depends on.
        Q: The symbol for the covariance of two of them.
        reals: Those that are not counts.
    """
    value, *slopes = (_at_counts(formulas, f, xs, reals) for f in (h, *(h.diff(x) for x in xs)))
    return value, slopes


def averaged(
    formulas: Formulas, h: sp.Expr, xs: list[sp.Symbol], Q: Covariance, reals: Reals = ()
) -> Linearisation:
    """The GPF: E[h] and E[∇h]. The arguments are those of `at_mean`."""
    if len(xs) > _MAX_EXACT_SPECIES or degree(h, xs) > _MAX_EXACT_DEGREE:
        return _by_sigma_points(formulas, h, xs, Q, reals)
    expected = gaussian_expectation(h, xs, Q)
    # Differentiating with respect to μ commutes with the expectation.
    return formulas(expected), [formulas(expected.diff(x)) for x in xs]


def gaussian_expectation(f: sp.Expr, xs: list[sp.Symbol], Q: Covariance) -> sp.Expr:
    """E[f] = Σ_k (½ Σ_ab Q_ab ∂_a ∂_b)^k f(μ) / k!, which ends for a polynomial."""
    pairs = list(itertools.combinations_with_replacement(xs, 2))
    terms = [f]
    for k in range(1, int(degree(f, xs)) // 2 + 1):
        halved = (Q(a, b) * terms[-1].diff(a).diff(b) / (2 if a == b else 1) for a, b in pairs)
        term = sp.Add(*halved) / k
        if degree(f, xs) >= 4:
            term = expanded(term, xs)
        terms.append(term)
    return sp.Add(*terms)


def _at_counts(formulas: Formulas, f: sp.Expr, xs: list[sp.Symbol], reals: Reals) -> Value:
    """f at a point that may be negative. Only the parts that are not polynomial see it clipped.

    So V·S/(K + S) has no pole, and a rate that is linear in a rare species stays unbiased.
    """
    clipped = formulas.given((x, formulas(x).at_least(_NEARLY_ZERO)) for x in xs if x not in reals)

    def rough_parts(part: sp.Expr) -> list[sp.Expr]:
        if degree(part, xs) < np.inf:
            return []
        if part.is_Add or part.is_Mul or is_whole_power(part) or isinstance(part, Group):
            return [each for inner in part.args for each in rough_parts(inner)]
        return [part]

    parts = {part: sp.Dummy() for part in rough_parts(f)}
    return formulas.given((name, clipped(part)) for part, name in parts.items())(f.xreplace(parts))


def _by_sigma_points(
    formulas: Formulas, h: sp.Expr, xs: list[sp.Symbol], Q: Covariance, reals: Reals
) -> Linearisation:
    """With Q = L Lᵀ and points μ + L ξ,  E[h] = Σ w h  and, by Stein's lemma,  Lᵀ E[∇h] = Σ w h ξ.

    That needs no derivative, so it also sees the jump of a rate that switches.
    """
    size = len(xs)
    zero = formulas.code.real(0)
    L, reciprocals = _cholesky([[formulas(Q(a, b)) for b in xs] for a in xs])
    value = zero
    moments = [zero] * size
    for point, weight in zip(*_unit_sigma_points(size), strict=True):
        axes = np.flatnonzero(point)
        shifted = [sum((L[a][b] * point[b] for b in axes), formulas(x)) for a, x in enumerate(xs)]
        term = _at_counts(formulas.given(zip(xs, shifted, strict=True)), h, xs, reals) * weight
        value += term
        for b in axes:
            moments[b] += term * point[b]
    slopes = [zero] * size
    for a in reversed(range(size)):
        later = sum((L[b][a] * slopes[b] for b in range(a + 1, size)), zero)
        slopes[a] = (moments[a] - later) * reciprocals[a]
    return value, slopes


def _cholesky(Q: list[list[Value]]) -> tuple[list[list[Value]], list[Value]]:
    """L, and 1/L_aa. Exact starts and conserved totals leave pivots of 0, which are skipped."""
    code = Q[0][0].code
    size = len(Q)
    L = [[code.real(0)] * size for _ in range(size)]
    reciprocals = []
    for a in range(size):
        for b in range(a, size):
            rest = Q[b][a] - sum((L[b][k] * L[a][k] for k in range(a)), code.real(0))
            if b == a:
                usable = rest > Q[a][a].at_least(_NEARLY_ZERO) * _SMALLEST_PIVOT
                reciprocals.append(usable.choose(1 / code.call("sqrt", rest), 0))
            L[b][a] = rest * reciprocals[a]
    return L, reciprocals


@functools.cache
def _unit_sigma_points(size: int) -> tuple[Floats, Floats]:
    """Julier's points for N(0, I). They match fourth moments while their weights stay positive."""
    from filterpy.kalman import JulierSigmaPoints  # slow to import, and most models need none

    points = JulierSigmaPoints(size, kappa=max(3 - size, 0))
    return points.sigma_points(np.zeros(size), np.eye(size)), points.Wm
