"""The closures: a function's mean and gradient under a Gaussian belief, as generated code."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.codegen.builder import WORD, Array, Value
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.filters.moments.tuning import TUNING
from rn_ssm.model.derivatives import derivative
from rn_ssm.model.expressions import symbol
from rn_ssm.model.functions import Group
from rn_ssm.model.polynomials import degree, expanded, is_whole_power

# Keeps X^n / X and S·I / (S + I) defined at zero counts.
_NEARLY_ZERO = 1e-12
# Points at ±√3 have a normal's fourth moment.
_KURTOSIS = 3


class Gaussian(NamedTuple):
    """A normal distribution of the variables xs.

    Attributes:
        counts: Those among them that are never truly below 0.
        places: Where each stands in the whole belief.
        covariance: That of the variables at two such places.
    """

    xs: list[sp.Symbol]
    mean: list[Value]
    counts: list[sp.Symbol]
    places: list[Any]
    covariance: Callable[[Any, Any], Value]

    @property
    def Q(self) -> list[list[Value]]:
        return [[self.covariance(a, b) for b in self.places] for a in self.places]

    def clipped(self, point: list[Value], floor: float) -> list[Value]:
        """A point with its counts raised to the floor."""
        pairs = zip(self.xs, point, strict=True)
        return [value.at_least(floor) if x in self.counts else value for x, value in pairs]

    def scope(self, formulas: Formulas, point: list[Value]) -> Formulas:
        """The formulas with xs at this point."""
        return formulas.given(zip(self.xs, point, strict=True))


# The value of h, and of ∂h/∂x for each of the belief's xs.
Linearisation = tuple[Value, list[Value]]
Closure = Callable[[Formulas, sp.Expr, Gaussian], Linearisation]


def at_mean(formulas: Formulas, h: sp.Expr, belief: Gaussian) -> Linearisation:
    """The LNA: h(μ) and ∇h(μ), for a function of the belief's xs and the formulas' symbols."""
    trees = [h, *(derivative(h, x) for x in belief.xs)]
    value, *slopes = _at_point(formulas, trees, belief, belief.mean)
    return value, slopes


def averaged(formulas: Formulas, h: sp.Expr, belief: Gaussian) -> Linearisation:
    """The GPF: E[h] and E[∇h], exactly for a polynomial and else by Julier's sigma points."""
    if _is_expandable(h, belief.xs):
        return _exactly(formulas, h, belief)

    def rate(point: list[Value]) -> Value:
        return _at_point(formulas, [h], belief, point)[0]

    if len(belief.xs) > TUNING.max_unrolled:
        return _by_looped_sigma_points(rate, belief)
    L = _cholesky(belief.Q, *TUNING.least_pivot)
    # A wider spread in many dimensions keeps the centre's weight from turning negative.
    spread = max(len(belief.xs), _KURTOSIS)
    return _by_sigma_points(rate, belief.mean, L, spread, [formulas.code.real(0)] * len(L.root))


def averaged_above_zero(formulas: Formulas, h: sp.Expr, belief: Gaussian) -> Linearisation:
    """The same for a mixture's component, whose sigma points have the skewness of a log-normal.

    That is 3 sd/μ, which keeps the point's own count above 0. A normal would reach below 0, where a
    repressor is fully off.
    """
    if _is_expandable(h, belief.xs):
        # A light component may lie below 0, from where X (X − 1) would drive it to −∞.
        mean = belief.clipped(belief.mean, 0) if degree(h, belief.xs) > 1 else belief.mean
        return _exactly(formulas, h, belief._replace(mean=mean))

    def rate(point: list[Value]) -> Value:
        value = belief.scope(formulas, belief.clipped(point, 0))(h)
        empty = [at <= 0 for x, at in zip(belief.xs, point, strict=True) if x in belief.counts]
        if not empty:
            return value
        # S·I / (S + I) is 0/0 where nobody is left.
        return (functools.reduce(operator.or_, empty) & ~value.equals(value)).choose(0, value)

    L = _cholesky(belief.Q, *TUNING.least_mixture_pivot)
    skews = []
    for a, x in enumerate(belief.xs):
        sd = L.root[a][a]
        mean_or_floor = belief.mean[a].at_least(
            sd * (1 / TUNING.max_variation) + TUNING.least_mixture_pivot[1]
        )
        skews.append(3 * sd / mean_or_floor if x in belief.counts else sd.code.real(0))
    return _by_sigma_points(rate, belief.mean, L, _KURTOSIS, skews)


def _is_expandable(h: sp.Expr, xs: list[sp.Symbol]) -> bool:
    return degree(h, xs) <= (TUNING.max_exact_degree if len(xs) <= TUNING.max_exact_species else 2)


def _exactly(formulas: Formulas, h: sp.Expr, belief: Gaussian) -> Linearisation:
    """E[h] = Σ_k (½ Σ_ab Q_ab ∂_a ∂_b)^k h(μ) / k!, which ends for a polynomial."""
    xs = belief.xs
    Q = {}
    terms = [h]
    for k in range(1, int(degree(h, xs)) // 2 + 1):
        halved = []
        for a, b in itertools.combinations_with_replacement(range(len(xs)), 2):
            if second := derivative(derivative(terms[-1], xs[a]), xs[b]):
                Q[name := symbol(f"Q {a} {b}")] = belief.places[a], belief.places[b]
                halved.append(name * second / (1 + (a == b)))
        term = sp.Add(*halved) / k
        terms.append(expanded(term, xs) if degree(h, xs) >= 4 else term)
    expected = sp.Add(*terms)
    scope = belief.scope(formulas, belief.mean).given((x, belief.covariance(*Q[x])) for x in Q)
    # Differentiating with respect to μ commutes with the expectation.
    return scope(expected), [scope(derivative(expected, x)) for x in xs]


def _at_point(
    formulas: Formulas, trees: list[sp.Expr], belief: Gaussian, point: list[Value]
) -> list[Value]:
    """Functions at a point that may be negative. Only parts that are not polynomial see it clipped.

    So V·S/(K + S) has no pole, and a rate that is linear in a rare species stays unbiased.
    """
    clipped = belief.scope(formulas, belief.clipped(point, _NEARLY_ZERO))

    def rough_parts(part: sp.Expr) -> list[sp.Expr]:
        if degree(part, belief.xs) < np.inf:
            return []
        if part.is_Add or part.is_Mul or is_whole_power(part) or isinstance(part, Group):
            return [each for inner in part.args for each in rough_parts(inner)]
        return [part]

    parts = {part: sp.Dummy() for f in trees for part in rough_parts(f)}
    scope = belief.scope(formulas, point).given((parts[part], clipped(part)) for part in parts)
    return [scope(f.xreplace(parts)) for f in trees]


class _Cholesky(NamedTuple):
    """The lower triangular L of Q = L Lᵀ by rows, and each 1 / L_aa, or 0 where L_aa is."""

    root: list[list[Value]]
    reciprocals: list[Value]


def _cholesky(Q: list[list[Value]], least_share: float, floor: float) -> _Cholesky:
    """Exact starts and conserved totals leave pivots of 0, whose columns are left at 0."""
    L: list[list[Value]] = [[] for _ in Q]
    reciprocals = []
    for a in range(len(Q)):
        for b in range(a, len(Q)):
            rest = functools.reduce(operator.sub, (L[b][k] * L[a][k] for k in range(a)), Q[b][a])
            if b == a:
                is_free = rest > Q[a][a].at_least(0) * least_share + floor
                reciprocals.append(is_free.choose(1 / rest.code.call("sqrt", rest), 0))
            L[b].append(rest * reciprocals[a])
    return _Cholesky(L, reciprocals)


def _by_sigma_points(
    rate: Callable[[list[Value]], Value],
    mean: list[Value],
    factor: _Cholesky,
    spread: int,
    skews: list[Value],
) -> Linearisation:
    """An unscented transform. It needs no derivative, so it sees the jump of a rate that switches.

    Each column l of L has the points μ − p l and μ + q l, with the weights 1 / p(p + q) and
    1 / q(p + q), and μ has the rest. That matches the mean and the covariance, with p q = `spread`
    and the skewness q − p. With x = μ + L ξ, Stein's lemma gives  Lᵀ E[∇h] = E[h ξ].
    """
    L, reciprocals = factor
    size = len(mean)
    value = centre = rate(mean)
    slopes = []
    for a, skew in enumerate(skews):
        middle = centre.code.call("sqrt", skew * skew * 0.25 + spread)
        down = middle - skew * 0.5
        up = middle + skew * 0.5
        below = rate(mean[:a] + [mean[b] - down * L[b][a] for b in range(a, size)]) - centre
        above = rate(mean[:a] + [mean[b] + up * L[b][a] for b in range(a, size)]) - centre
        scale = 0.5 / middle
        value += (below * up + above * down) * (scale * (1 / spread))
        slopes.append((above - below) * scale)
    for a in reversed(range(size)):
        for b in range(a + 1, size):
            slopes[a] -= L[b][a] * slopes[b]
        slopes[a] *= reciprocals[a]
    return value, slopes


def _by_looped_sigma_points(
    rate: Callable[[list[Value]], Value], belief: Gaussian
) -> Linearisation:
    """`_cholesky` and `_by_sigma_points` with no skew, as loops whose code does not grow as n³."""
    code = belief.mean[0].code
    size = len(belief.xs)
    columns, slopes, reciprocals = code.reals(size * size), code.reals(size), code.reals(size)
    places = Array(code, code.reals(size).pointer, WORD)
    for i, place in enumerate(belief.places):
        places[i] = place
    least_share, floor = TUNING.least_pivot
    reach = math.sqrt(size)
    centre = rate(belief.mean)
    total = code.variable(centre)
    with code.counting(0, size) as a:
        column = columns.shifted(a * size)
        with code.counting(0, size) as b:
            column[b] = (b < a).choose(0, belief.covariance(places[a], places[b]))
        least = column[a].at_least(0) * least_share + floor
        with code.counting(0, a) as k:
            earlier = columns.shifted(k * size)
            weight = earlier[a]
            with code.counting(a, size) as b:
                column[b] -= earlier[b] * weight
        reciprocals[a] = (column[a] > least).choose(1 / code.call("sqrt", column[a]), 0)
        with code.counting(a, size) as b:
            column[b] *= reciprocals[a]
        slopes[a] = 0
        with code.counting(0, 2) as side:
            sign = side.equals(0).choose(1, -1)
            change = (
                rate([x + sign * reach * column[b] for b, x in enumerate(belief.mean)]) - centre
            )
            total[0] += change * (0.5 / size)
            slopes[a] += change * sign * (0.5 / reach)
    with code.counting(0, size) as done:
        a = size - 1 - done
        with code.counting(a + 1, size) as b:
            slopes[a] -= columns[a * size + b] * slopes[b]
        slopes[a] *= reciprocals[a]
    return total[0], [slopes[a] for a in range(size)]
