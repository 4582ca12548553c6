"""A propensity's mean and slopes under one component, as generated code for vector lanes."""

import functools
import itertools
import operator
from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from rn_ssm.codegen.builder import Value
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.filters.moments.expectations import gaussian_expectation
from rn_ssm.model.polynomials import degree

# The exact expansion of a product of many species has too many terms to compile.
_MAX_EXACT_SPECIES = 5
_MAX_EXACT_DEGREE = 20
# A pivot this small, beside its variance or beside 1, is what rounding leaves of 0.
_LEAST_PIVOT = 1e-9
_LEAST_VARIANCE = 1e-14
_MAX_VARIATION = 10.0


class Gaussian(NamedTuple):
    """N(mean, Q) in each lane. `places` gives each symbol's index; the first `counts` are ≥ 0."""

    mean: list[Value]
    Q: list[list[Value]]
    places: Mapping[sp.Symbol, int]
    counts: int


class Average(NamedTuple):
    """E[h], and the slope g of h's regression on each variable in it, so that Cov(x, h) = Q g."""

    value: Value
    slopes: dict[int, Value]


def average(formulas: Formulas, h: sp.Expr, belief: Gaussian) -> Average:
    """Exact for a polynomial, as in the GPF, and otherwise by points that stay above 0."""
    xs = sorted(h.free_symbols & belief.places.keys(), key=belief.places.__getitem__)
    if len(xs) > _MAX_EXACT_SPECIES or degree(h, xs) > _MAX_EXACT_DEGREE:
        return _by_skewed_points(formulas, h, xs, belief)

    bindings = {}
    for x in xs:
        a = belief.places[x]
        bindings[x] = belief.mean[a]
        # A light component may lie below 0, from where X (X − 1) would drive it to −∞.
        if degree(h, xs) > 1 and a < belief.counts:
            bindings[x] = belief.mean[a].at_least(0)
    names = {}
    for x, y in itertools.combinations_with_replacement(xs, 2):
        names[x, y] = names[y, x] = sp.Symbol(f"Q {belief.places[x]} {belief.places[y]}", real=True)
        bindings[names[x, y]] = belief.Q[belief.places[x]][belief.places[y]]
    expected = gaussian_expectation(h, xs, lambda x, y: names[x, y])
    scope = formulas.given(bindings.items())
    return Average(scope(expected), {belief.places[x]: scope(expected.diff(x)) for x in xs})


def _by_skewed_points(
    formulas: Formulas, h: sp.Expr, xs: list[sp.Symbol], belief: Gaussian
) -> Average:
    """An unscented transform with the skewness of a log-normal.

    With Q = L Lᵀ, each column l of L has the points μ − p l and μ + q l, with the weights
    1 / p(p + q) and 1 / q(p + q). Any p q = 3 matches the mean and the covariance. The skewness is
    q − p, which is set to 3 l_a / μ_a for the column's own species a. Then μ_a − p l_a > 0. A
    normal would reach below 0, where a repressor is fully off.
    """
    code = formulas.code
    places = [belief.places[x] for x in xs]
    mean = [belief.mean[a] for a in places]
    L, reciprocals = _cholesky([[belief.Q[a][b] for b in places] for a in places])

    def rate(point: list[Value]) -> Value:
        counts = [i for i, a in enumerate(places) if a < belief.counts]
        clipped = [x.at_least(0) if i in counts else x for i, x in enumerate(point)]
        value = formulas.given(zip(xs, clipped, strict=True))(h)
        if not counts:
            return value
        # S·I / (S + I) is 0/0 where nobody is left.
        is_empty = functools.reduce(operator.or_, (point[i] <= 0 for i in counts))
        return (is_empty & ~value.equals(value)).choose(0, value)

    centre = rate(mean)
    value = centre
    moments = []
    for i, a in enumerate(places):
        half_skew = code.real(0)
        if a < belief.counts:
            floor = L[i][i] * (1 / _MAX_VARIATION) + _LEAST_VARIANCE
            half_skew = 1.5 * L[i][i] / mean[i].at_least(floor)
        middle = code.call("sqrt", half_skew * half_skew + 3)
        down = middle - half_skew
        up = middle + half_skew
        below = rate(mean[:i] + [mean[b] - down * L[b][i] for b in range(i, len(xs))]) - centre
        above = rate(mean[:i] + [mean[b] + up * L[b][i] for b in range(i, len(xs))]) - centre
        scale = 0.5 / middle
        value += (below * up + above * down) * (scale * (1 / 3))
        moments.append((above - below) * scale)

    # Lᵀ g = E[h ξ], where x = μ + L ξ.
    slopes: dict[int, Value] = {}
    for i in reversed(range(len(xs))):
        rest = moments[i]
        for b in range(i + 1, len(xs)):
            rest -= L[b][i] * slopes[places[b]]
        slopes[places[i]] = rest * reciprocals[i]
    return Average(value, slopes)


def _cholesky(Q: list[list[Value]]) -> tuple[list[list[Value]], list[Value]]:
    """L and each 1 / L_aa, with a column of zeros for a count that the earlier ones decide."""
    code = Q[0][0].code
    L: list[list[Value]] = [[] for _ in Q]
    reciprocals = []
    for a in range(len(Q)):
        column = []
        for b in range(a, len(Q)):
            rest = Q[b][a]
            for k in range(a):
                rest -= L[b][k] * L[a][k]
            column.append(rest)
        is_free = column[0] > Q[a][a] * _LEAST_PIVOT + _LEAST_VARIANCE
        reciprocals.append(is_free.choose(1 / code.call("sqrt", column[0]), 0))
        for b, rest in enumerate(column, start=a):
            L[b].append(rest * reciprocals[a])
    return L, reciprocals
