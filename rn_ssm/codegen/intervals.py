"""Bounds on a formula while the time runs through an interval, as generated code.

This is the natural interval extension: each operation maps bounds on its operands to bounds on its
result. It rounds as `Formulas` does, so both agree on which side of a switch a time lies.
"""

import functools
import math
import operator
from collections.abc import Iterable
from typing import NamedTuple

import sympy as sp

from rn_ssm.codegen import covariates
from rn_ssm.codegen.builder import Value
from rn_ssm.codegen.formulas import FOLDED, Formulas, call_function, remainder
from rn_ssm.model.expressions import TIME, split_fraction
from rn_ssm.model.functions import Branches, Log2, Log10, Lookup, Quotient, Remainder

# Operations that rise with each of their operands.
_RISING = (sp.Add, sp.Min, sp.Max, sp.And, sp.Or)
# The share of a turn at which each wave peaks.
_CRESTS = {sp.sin: 0.25, sp.cos: 0.0}


class Bounds(NamedTuple):
    """For a condition, `low` says that it surely holds and `high` that it possibly does."""

    low: Value
    high: Value

    @property
    def ends(self) -> list[Value]:
        """Just one, for a value that does not depend on the time."""
        return [self.low] if self.low.raw is self.high.raw else [self.low, self.high]

    def holds_zero(self) -> Value:
        return (self.low <= 0) & (self.high >= 0)

    def is_zero(self) -> Value:
        return functools.reduce(operator.and_, (end.equals(0) for end in self.ends))


class Intervals:
    """Interval arithmetic. The bounds may be loose, but close in as the interval shrinks.

    Args:
        formulas: It has a value for every symbol but the time.
        start: The earliest time.
        end: The latest time.
    """

    def __init__(self, formulas: Formulas, start: Value, end: Value) -> None:
        self._formulas = formulas
        self._known: dict[sp.Basic, Bounds] = {TIME: Bounds(start, end)}

    def __call__(self, tree: sp.Basic) -> Bounds:
        if TIME not in tree.free_symbols:
            return Bounds(self._formulas(tree), self._formulas(tree))
        if tree not in self._known:
            self._known[tree] = self._bounds(tree)
        return self._known[tree]

    def _bounds(self, tree: sp.Basic) -> Bounds:
        if isinstance(tree, sp.Piecewise):
            return self._choice(tree)
        if isinstance(tree, Branches):
            return self(tree.choice)
        if isinstance(tree, sp.ITE):
            return self(tree.to_nnf(simplify=False))
        if isinstance(tree, Lookup):
            return self._lookup(tree)
        if tree.is_Mul or tree.is_Pow:
            return self._fraction(tree)
        parts = list(map(self, tree.args))
        if tree.func in _RISING:
            sides = zip(*parts, strict=True)
            return Bounds(*(functools.reduce(FOLDED[tree.func], side) for side in sides))
        if tree.is_Relational:
            return _comparison(tree.func, *parts)
        if tree.func is Quotient:
            return _whole_quotient(*parts)
        if tree.func is Remainder:
            return _remainder(*parts)
        return _function(tree.func, parts[0])

    def _fraction(self, tree: sp.Expr) -> Bounds:
        above, below = split_fraction(tree)
        if below:
            return _quotient(_product(map(self, above)), _product(map(self, below)))
        if tree.is_Mul:
            return _product(map(self, above))
        base = self(tree.base)
        if tree.exp.is_Integer:
            return _whole_power(base, int(tree.exp))
        return _power(base, self(tree.exp))

    def _lookup(self, tree: Lookup) -> Bounds:
        table = self._formulas.table_of(tree)
        start, end = self(tree.args[1])
        ends = [covariates.lookup(table, time, tree.as_steps) for time in (start, end)]
        inner = [covariates.extreme_knot(table, start, end, greatest) for greatest in (False, True)]
        return _hull([*ends, *inner])

    def _choice(self, tree: sp.Piecewise) -> Bounds:
        nothing = self._formulas.code.real(math.nan)
        found = Bounds(nothing, nothing)
        for branch, condition in reversed(tree.args):
            surely, possibly = self(condition)
            taken = self(branch)
            either = _hull([*found, *taken])
            found = _chosen(surely, taken, _chosen(possibly, either, found))
        return found


def _chosen(flag: Value, then: Iterable[Value | float], otherwise: Bounds) -> Bounds:
    return Bounds(*(flag.choose(*sides) for sides in zip(then, otherwise, strict=True)))


def _hull(values: list[Value]) -> Bounds:
    """A NaN, as from 0 · ∞ or a branch that is not taken, is left out."""
    call = values[0].code.call
    least = functools.reduce(functools.partial(call, "minnum"), values)
    greatest = functools.reduce(functools.partial(call, "maxnum"), values)
    return Bounds(least, greatest)


def _product(factors: Iterable[Bounds]) -> Bounds:
    def times(a: Bounds, b: Bounds) -> Bounds:
        corners = [x * y for x in a.ends for y in b.ends]
        if len(corners) == 1:
            return Bounds(corners[0], corners[0])
        return _chosen(a.is_zero() | b.is_zero(), (0, 0), _hull(corners))

    return functools.reduce(times, factors)


def _quotient(a: Bounds, b: Bounds) -> Bounds:
    if len(b.ends) == 1:
        return _hull([x / b.low for x in a.ends])
    # A divisor that only touches 0 keeps its sign, whichever zero the arithmetic gave.
    divisors = [b.low + 0.0, b.high.equals(0).choose(-0.0, b.high)]
    corners = _hull([x / y for x in a.ends for y in divisors])
    crosses_zero = (b.low < 0) & (b.high > 0)
    return _chosen(a.is_zero(), (0, 0), _chosen(crosses_zero, (-math.inf, math.inf), corners))


def _magnitude(x: Bounds) -> Bounds:
    low, high = _hull([end.code.call("fabs", end) for end in x])
    return Bounds(x.holds_zero().choose(0, low), high)


def _whole_power(base: Bounds, exponent: int) -> Bounds:
    if exponent % 2 == 0:
        base = _magnitude(base)
    return Bounds(*(functools.reduce(operator.mul, [end] * exponent) for end in base))


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    """A negative base is valid only under a whole exponent, and is NaN under any other."""
    call = base.low.code.call
    # It is monotonic on each side of 0.
    has_zero = base.holds_zero()
    zeros = [has_zero.choose(0.0, base.high), (has_zero & (base.low < 0)).choose(-0.0, base.high)]
    fixed = _hull([call("pow", x, exponent.low) for x in (*base.ends, *zeros)])
    if len(exponent.ends) == 1:
        return fixed
    low, high = _hull([call("pow", x, y) for x in _magnitude(base) for y in exponent])
    moving = Bounds((base.low < 0).choose(0 - high, low), high)
    return _chosen(exponent.low.equals(exponent.high), fixed, moving)


def _function(function: type, x: Bounds) -> Bounds:
    if function is sp.Not:
        return Bounds(~x.high, ~x.low)
    if function is sp.Abs:
        return _magnitude(x)
    if function in _CRESTS:
        return _wave(function, x)
    if function in (sp.log, Log10, Log2):
        x = Bounds(x.low.at_least(0), x.high)
    # Every other function rises.
    return Bounds(*(call_function(function, end) for end in x))


def _wave(function: type, x: Bounds) -> Bounds:
    def passes(turn: float) -> Value:
        low, high = (end.code.call("floor", end * (0.5 / math.pi) - turn) for end in x)
        return high > low

    crest = _CRESTS[function]
    low, high = _hull([call_function(function, end) for end in x])
    return Bounds(passes(crest + 0.5).choose(-1, low), passes(crest).choose(1, high))


def _whole_quotient(x: Bounds, y: Bounds) -> Bounds:
    call = x.low.code.call
    corners = [(top - remainder(top, bottom)) / bottom for top in x.ends for bottom in y.ends]
    is_bounded = ~y.holds_zero()
    for corner in corners:
        is_bounded &= call("fabs", corner) < math.inf
    whole = _hull([call("rint", corner) for corner in corners])
    return _chosen(~is_bounded, (-math.inf, math.inf), whole)


def _remainder(x: Bounds, y: Bounds) -> Bounds:
    """Within one period it is monotonic in x and in y. Otherwise it lies between 0 and y."""
    periods = _whole_quotient(x, y)
    tight = _hull([remainder(top, bottom) for top in x.ends for bottom in y.ends])
    loose = _hull([*y.ends, x.low.code.real(0)])
    return _chosen(periods.low.equals(periods.high), tight, loose)


def _comparison(sign: type, a: Bounds, b: Bounds) -> Bounds:
    if sign in (sp.Gt, sp.Ge):
        a, b = b, a
    if sign in (sp.Lt, sp.Gt):
        return Bounds(a.high < b.low, a.low < b.high)
    if sign in (sp.Le, sp.Ge):
        return Bounds(a.high <= b.low, a.low <= b.high)
    surely = (a.high <= b.low) & (b.high <= a.low)
    possibly = (a.low <= b.high) & (b.low <= a.high)
    return Bounds(surely, possibly) if sign is sp.Eq else Bounds(~possibly, ~surely)
