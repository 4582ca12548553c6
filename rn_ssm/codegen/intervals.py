"""Bounds on a formula while the time runs through an interval, as generated code."""

import functools
import math
import operator
from typing import NamedTuple

import sympy as sp

from rn_ssm.codegen import covariates
from rn_ssm.codegen.builder import Value
from rn_ssm.codegen.formulas import Formulas, call_function, remainder
from rn_ssm.model.expressions import TIME
from rn_ssm.model.functions import Log2, Log10, Lookup, Quotient, Remainder


class Bounds(NamedTuple):
    """For a condition, `low` says that it surely holds and `high` that it possibly does."""

    low: Value
    high: Value


class Intervals:
    """Interval arithmetic. The bounds may be loose, but close in as the interval shrinks."""

    def __init__(self, formulas: Formulas, start: Value, end: Value) -> None:
        self._formulas, self._call = formulas, formulas.code.call
        self._known: dict[sp.Basic, Bounds] = {TIME: Bounds(start, end)}

    def __call__(self, tree: sp.Basic) -> Bounds:
        if TIME not in tree.free_symbols:
            return Bounds(self._formulas(tree), self._formulas(tree))
        if tree not in self._known:
            is_number = isinstance(tree, sp.Expr)
            self._known[tree] = self._number(tree) if is_number else self._condition(tree)
        return self._known[tree]

    def _number(self, tree: sp.Expr) -> Bounds:
        if isinstance(tree, sp.Piecewise):
            return self._choice(tree)
        if isinstance(tree, Lookup):
            return self._lookup(tree)
        if tree.is_Pow:
            return self._power(self(tree.base), tree.exp)
        parts = list(map(self, tree.args))
        if tree.is_Mul:
            return functools.reduce(self._product, parts)
        if tree.is_Add or tree.func in (sp.Min, sp.Max):
            name = "minimum" if tree.func is sp.Min else "maximum"
            fold = Value.__add__ if tree.is_Add else functools.partial(self._call, name)
            return Bounds(*(functools.reduce(fold, ends) for ends in zip(*parts, strict=True)))
        if tree.func in (sp.sin, sp.cos):
            return self._wave(tree.func.__name__, parts[0])
        if tree.func is sp.Abs:
            return self._magnitude(parts[0])
        if tree.func is Quotient:
            return self._quotient(*parts)
        if tree.func is Remainder:
            return self._remainder(*parts)
        # Every other function rises.
        low, high = parts[0]
        if tree.func in (sp.log, Log10, Log2):
            low = low.at_least(0)
        return Bounds(call_function(tree.func, low), call_function(tree.func, high))

    def _lookup(self, tree: Lookup) -> Bounds:
        table = self._formulas.table_of(tree)
        start, end = self(tree.args[1])
        ends = [covariates.lookup(table, time, tree.as_steps) for time in (start, end)]
        inner = [covariates.extreme_knot(table, start, end, greatest) for greatest in (False, True)]
        return self._hull([*ends, *inner])

    def _quotient(self, x: Bounds, y: Bounds) -> Bounds:
        corners = [(top - remainder(top, bottom)) / bottom for top in x for bottom in y]
        low, high = self._hull([self._call("rint", each) for each in corners])
        is_bounded = (y.low > 0) | (y.high < 0)
        return Bounds(is_bounded.choose(low, -math.inf), is_bounded.choose(high, math.inf))

    def _remainder(self, x: Bounds, y: Bounds) -> Bounds:
        """Within one period it is monotonic in x and in y. Otherwise it lies between 0 and y."""
        periods = self._quotient(x, y)
        is_one_period = periods.low.equals(periods.high)
        tight = self._hull([remainder(top, bottom) for top in x for bottom in y])
        loose = self._hull([*y, self._formulas.code.real(0)])
        return Bounds(*(is_one_period.choose(*ends) for ends in zip(tight, loose, strict=True)))

    def _hull(self, values: list[Value]) -> Bounds:
        """A NaN, as from 0 · ∞ or a branch that is not taken, is left out."""
        folds = (functools.partial(self._call, name) for name in ("minnum", "maxnum"))
        return Bounds(*(functools.reduce(fold, values) for fold in folds))

    def _product(self, a: Bounds, b: Bounds) -> Bounds:
        ends = ([x.low] if x.low.raw is x.high.raw else list(x) for x in (a, b))
        left, right = ends
        return self._hull([x * y for x in left for y in right])

    def _magnitude(self, x: Bounds) -> Bounds:
        low, high = self._hull([self._call("fabs", end) for end in x])
        return Bounds(((x.low < 0) & (x.high > 0)).choose(0, low), high)

    def _power(self, base: Bounds, exponent: sp.Expr) -> Bounds:
        if not exponent.is_Integer:
            # A negative base is valid only under a whole exponent, of either parity.
            sizes, powers = self._magnitude(base), self(exponent)
            low, high = self._hull([self._call("pow", x, y) for x in sizes for y in powers])
            return Bounds((base.low < 0).choose(0 - high, low), high)
        base = self._magnitude(base) if exponent.is_even else base
        low, high = (functools.reduce(Value.__mul__, [x] * abs(int(exponent))) for x in base)
        if exponent > 0:
            return Bounds(low, high)
        pole = (low < 0) & (high >= 0)
        return Bounds(pole.choose(-math.inf, 1 / high), pole.choose(math.inf, 1 / low))

    def _wave(self, name: str, x: Bounds) -> Bounds:
        def passes(turn: float) -> Value:
            low, high = (self._call("floor", end * (0.5 / math.pi) - turn) for end in x)
            return high > low

        crest = 0.25 if name == "sin" else 0.0
        low, high = self._hull([self._call(name, end) for end in x])
        return Bounds(passes(crest + 0.5).choose(-1, low), passes(crest).choose(1, high))

    def _choice(self, tree: sp.Piecewise) -> Bounds:
        low = high = self._formulas.code.real(math.nan)
        for branch, condition in reversed(tree.args):
            (surely, possibly), taken = self(condition), self(branch)
            either = self._hull([low, high, *taken])
            low = surely.choose(taken.low, possibly.choose(either.low, low))
            high = surely.choose(taken.high, possibly.choose(either.high, high))
        return Bounds(low, high)

    def _condition(self, tree: sp.Basic) -> Bounds:
        if isinstance(tree, sp.ITE):
            return self(tree.to_nnf(simplify=False))
        parts = list(map(self, tree.args))
        if tree.func in (sp.And, sp.Or):
            fold = operator.and_ if tree.func is sp.And else operator.or_
            return Bounds(*(functools.reduce(fold, ends) for ends in zip(*parts, strict=True)))
        if tree.func is sp.Not:
            return Bounds(~parts[0].high, ~parts[0].low)
        a, b = parts[::-1] if tree.func in (sp.Gt, sp.Ge) else parts
        if tree.func in (sp.Lt, sp.Gt):
            return Bounds(a.high < b.low, a.low < b.high)
        if tree.func in (sp.Le, sp.Ge):
            return Bounds(a.high <= b.low, a.low <= b.high)
        equal = Bounds((a.high <= b.low) & (b.high <= a.low), (a.low <= b.high) & (b.low <= a.high))
        return equal if tree.func is sp.Eq else Bounds(~equal.high, ~equal.low)
