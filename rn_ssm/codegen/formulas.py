"""sympy trees as generated code."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import sympy as sp
from llvmlite import ir

from rn_ssm.codegen import elementary
from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.model.expressions import Floor, split_fraction, symbol
from rn_ssm.model.network import Network

_INTRINSICS = {
    sp.exp: "exp", sp.log: "log", sp.sin: "sin", sp.cos: "cos", sp.Abs: "fabs", Floor: "floor",
}  # fmt: skip
_UNARY: dict[type, Callable[[Value], Value]] = {
    sp.Not: operator.invert,
    # These two arise as derivatives of abs, min and max.
    sp.sign: lambda x: (x > 0).choose(1, (x < 0).choose(-1, 0)),
    sp.Heaviside: lambda x: (x > 0).choose(1, (x < 0).choose(0, 0.5)),
}
_FOLDED: dict[type, Callable[[Value, Value], Value]] = {
    sp.Add: operator.add,
    sp.Min: lambda a, b: a.code.call("minimum", a, b),
    sp.Max: lambda a, b: a.code.call("maximum", a, b),
    sp.And: operator.and_,
    sp.Or: operator.or_,
    sp.Lt: operator.lt,
    sp.Le: operator.le,
    sp.Gt: operator.gt,
    sp.Ge: operator.ge,
    sp.Eq: Value.equals,
    sp.Ne: lambda a, b: ~a.equals(b),
}


class Formulas:
    """Emits trees, given a value for each of their symbols. A repeated subtree is emitted once."""

    def __init__(self, code: Code, bindings: Mapping[sp.Basic, Value]) -> None:
        self.code = code
        self._given = dict(bindings)
        self._emitted: dict[sp.Basic, Value] = {}

    @classmethod
    def of_parameters(cls, code: Code, network: Network, theta: Array) -> "Formulas":
        names = enumerate(network.parameters)
        return cls(code, {symbol(name): code.broadcast(theta[i]) for i, name in names})

    def given(self, bindings: Iterable[tuple[sp.Basic, Value]]) -> "Formulas":
        """A new scope, with more symbols or other values for them."""
        return type(self)(self.code, self._given | dict(bindings))

    def __call__(self, tree: sp.Basic) -> Value:
        if tree in self._given:
            return self._given[tree]
        if tree not in self._emitted:
            self._emitted[tree] = self._emit(tree)
        return self._emitted[tree]

    def _emit(self, tree: sp.Basic) -> Value:
        if tree is sp.true or tree is sp.false:
            return self.code.constant(bool(tree), self.code.lanes_of(ir.IntType(1)))
        if tree.is_number:
            return self.code.real(tree)
        if tree.is_Mul or tree.is_Pow:
            above, below = split_fraction(tree)
            if below:
                return self._fold(operator.mul, above) / self._fold(operator.mul, below)
            return self._fold(operator.mul, above) if tree.is_Mul else self._power(*tree.args)
        if isinstance(tree, sp.Piecewise):
            result = self.code.real(float("nan"))
            for branch, condition in reversed(tree.args):
                result = self(condition).choose(self(branch), result)
            return result
        if isinstance(tree, sp.ITE):
            return self(tree.to_nnf(simplify=False))
        if tree.func in _INTRINSICS:
            return self.code.call(_INTRINSICS[tree.func], self(tree.args[0]))
        if tree.func in _UNARY:
            return _UNARY[tree.func](self(tree.args[0]))
        return self._fold(_FOLDED[tree.func], tree.args)

    def _fold(self, combine: Callable[[Any, Any], Value], trees: Iterable[sp.Basic]) -> Value:
        return functools.reduce(combine, map(self, trees))

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Value:
        if exponent.is_Integer:
            return self._fold(operator.mul, [base] * int(exponent))
        if exponent.is_Number and float(exponent) == 0.5:
            return self.code.call("sqrt", self(base))
        return self._general_power(self(base), self(exponent))

    def _general_power(self, base: Value, exponent: Value) -> Value:
        return self.code.call("pow", base, exponent)


class LaneFormulas(Formulas):
    """The same with functions that work on whole vectors, for the SSA."""

    def with_exact_powers(self) -> Formulas:
        return Formulas(self.code, self._given)

    def _emit(self, tree: sp.Basic) -> Value:
        if tree.func is sp.exp:
            return elementary.exponential(self(tree.args[0]))
        if tree.func in (sp.sin, sp.cos):
            return elementary.sine(self(tree.args[0]), int(tree.func is sp.cos))
        return super()._emit(tree)

    def _general_power(self, base: Value, exponent: Value) -> Value:
        return elementary.power(base, exponent)
