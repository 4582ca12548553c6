"""Formulas as sympy trees, through a whitelist of syntax."""

import ast
import enum
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from rn_ssm.errors import InputError, suggest
from rn_ssm.formats.rn.syntax import MOMENT, Syntax, called_name
from rn_ssm.model import arithmetic
from rn_ssm.model.expressions import Expression, names_of
from rn_ssm.model.families import FAMILIES
from rn_ssm.model.functions import Ceil, Floor, Group, Log2, Log10, Remainder, Round
from rn_ssm.model.laws import GEOMETRIC, JOINT_NORMAL, LAW_NAMES, Law
from rn_ssm.model.parts import DRIFTS, GAMMA_NOISE

MAX_DEPTH = 30
MAX_EXPONENT = 100


class Position(enum.IntEnum):
    """Where a part stands in a formula, which decides how much of it sympy may rearrange."""

    # The filters look for polynomials in the counts here, so sums of counts stay open.
    POLYNOMIAL = 0
    # Inside a smooth function or below a line: sums keep their order.
    SMOOTH = 1
    # Under a comparison or a rounding, where the last bit counts: so do products.
    JUMP = 2


class _Function(NamedTuple):
    on_numbers: Callable[..., float]
    on_trees: Callable[..., sp.Expr]
    position: Position = Position.SMOOTH


def _unevaluated(function: Any) -> Callable[..., sp.Expr]:
    return lambda *arguments: function(*arguments, evaluate=False)


_FUNCTIONS = {
    "exp": _Function(math.exp, arithmetic.exponential),
    "log": _Function(math.log, _unevaluated(sp.log)),
    "log10": _Function(math.log10, Log10),
    "log2": _Function(math.log2, Log2),
    "sqrt": _Function(math.sqrt, _unevaluated(sp.sqrt)),
    "sin": _Function(math.sin, _unevaluated(sp.sin)),
    "cos": _Function(math.cos, _unevaluated(sp.cos)),
    "tanh": _Function(math.tanh, _unevaluated(sp.tanh)),
    "erf": _Function(math.erf, _unevaluated(sp.erf)),
    "abs": _Function(abs, _unevaluated(sp.Abs)),
    "floor": _Function(math.floor, Floor, Position.JUMP),
    "ceil": _Function(math.ceil, Ceil, Position.JUMP),
    "round": _Function(round, Round, Position.JUMP),
    "min": _Function(min, _unevaluated(sp.Min)),
    "max": _Function(max, _unevaluated(sp.Max)),
}
_COMPARISONS = {
    ast.Lt: sp.Lt,
    ast.LtE: sp.Le,
    ast.Gt: sp.Gt,
    ast.GtE: sp.Ge,
    ast.Eq: sp.Eq,
    ast.NotEq: sp.Ne,
}


class Meaning(NamedTuple):
    """The tree that a name stands for, with the parts and the depth of its text when expanded.

    `formula` is that text, if it has one, from which the tree is built anew for other positions.
    """

    tree: sp.Expr
    size: int = 1
    depth: int = 0
    formula: "Formula | None" = None


class Formula:
    """One piece of text, to be read as a number, a condition or a law.

    Args:
        text: The formula.
        known: The meaning of each name that it may use.
        counts: The names of the species and of the reactions' firings.
        time_of: The number that a date or a clock time stands for.
    """

    def __init__(
        self,
        text: str,
        known: Mapping[str, Meaning],
        counts: frozenset[str] = frozenset(),
        time_of: Callable[[str], float] = float,
    ) -> None:
        self._syntax = Syntax(text, lambda word: known[word].size if word in known else 1)
        self._error = self._syntax.error
        self._known = known
        self._counts = counts
        self._time_of = time_of
        self._trees: dict[Position, sp.Expr] = {}
        self.text = self._syntax.text
        self.size = self._syntax.size
        self.depth = 0

    def tree(self, position: Position = Position.POLYNOMIAL) -> sp.Expr:
        if position not in self._trees:
            self._trees[position] = self._whole(self._syntax.root, position)
        return self._trees[position]

    def expression(self) -> Expression:
        return Expression(self.tree(), self.text)

    def meaning(self) -> Meaning:
        tree = self.tree()
        return Meaning(tree, self.size, self.depth, self)

    def condition(self) -> Expression:
        if not isinstance(self._syntax.root, ast.Compare | ast.BoolOp):
            raise self._error("is not a condition, such as X > 30")
        try:
            return Expression(self._condition(self._syntax.root, 0), self.text)
        except TypeError:
            raise self._error("does not compare real numbers") from None

    def law(self, columns: int = 1) -> Law:
        family, call = self._callee()
        if family == JOINT_NORMAL:
            nodes = self._joint_normal_arguments(call, columns)
            return Law(family, self._numbers(nodes), self.text)
        if family not in LAW_NAMES:
            known = dict.fromkeys([*FAMILIES, GEOMETRIC, JOINT_NORMAL, GAMMA_NOISE, *DRIFTS])
            known.pop(family, None)  # a noise or a drift is no law for a column
            raise InputError(f"unknown law {family!r}.{suggest(family, known)}")
        if columns > 1:
            raise InputError(f"only {JOINT_NORMAL} describes several columns on one line.")
        if family == GEOMETRIC:
            return Law("NegativeBinomial", (*self.arguments(["mean"]), sp.S.One), self.text)
        return Law(family, self.arguments(list(FAMILIES[family].arguments)), self.text)

    def law_or_value(self) -> Law:
        """A plain value is the law `Exactly`."""
        if called_name(self.text) in LAW_NAMES:
            return self.law()
        return Law("Exactly", (self.tree(),), self.text)

    def arguments(self, wanted: Sequence[str]) -> tuple[sp.Expr, ...]:
        """Those of a call such as `Normal(0, sd=2)`, in the order of their names."""
        name, call = self._callee()
        given = dict(zip(wanted, call.args, strict=False))
        for keyword in call.keywords:
            given[self._syntax.words.get(keyword.arg or "", "")] = keyword.value
        if len(call.args) + len(call.keywords) != len(wanted) or set(given) != set(wanted):
            raise self._error(f"should be written {name}({', '.join(wanted)})")
        return self._numbers([given[each] for each in wanted])

    def _callee(self) -> tuple[str, ast.Call]:
        call = self._syntax.root
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise self._error("is not a law, such as Normal(mean, sd)")
        return self._syntax.words[call.func.id], call

    def _joint_normal_arguments(self, call: ast.Call, size: int) -> list[ast.expr]:
        match call:
            case ast.Call(args=[ast.List(means), ast.List(rows)], keywords=[]):
                lists = [means, *(row.elts if isinstance(row, ast.List) else [] for row in rows)]
                if len(rows) == size and all(len(each) == size for each in lists):
                    return [node for each in lists for node in each]
        raise self._error(f"needs a list of {size} means, then a list of {size} rows of covariance")

    def _numbers(self, nodes: Sequence[ast.expr]) -> tuple[sp.Expr, ...]:
        return tuple(self._whole(node, Position.POLYNOMIAL) for node in nodes)

    def _whole(self, node: ast.expr, position: Position) -> sp.Expr:
        """A whole value or argument. Only that may be `inf`, as a NegativeBinomial's size may."""
        word = self._syntax.words[node.id] if isinstance(node, ast.Name) else ""
        if word.lower() in ("inf", "infinity") and word not in self._known:
            return sp.oo
        return self._number(node, 0, position)

    def _number(self, node: ast.expr, depth: int, position: Position) -> sp.Expr:
        """The node as a number; a comparison counts as 1 or 0."""
        self._reach(depth)
        try:
            tree = self._build(node, depth + 1, position)
        except InputError:
            raise
        except (ArithmeticError, ValueError, TypeError):
            tree = sp.nan
        if fault := _fault_in(tree):
            raise self._error(fault)
        return tree

    def _reach(self, depth: int) -> None:
        self.depth = max(self.depth, depth)
        if depth > MAX_DEPTH:
            raise self._error(f"is nested more than {MAX_DEPTH} deep when written out")

    def _build(self, node: ast.expr, depth: int, position: Position) -> sp.Expr:
        match node:
            case ast.Name(placeholder):
                return self._leaf(self._syntax.words[placeholder], depth - 1, position)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._number(operand, depth, position)
            case ast.UnaryOp(ast.USub(), operand):
                return -self._number(operand, depth, position)
            case ast.BinOp(base, ast.Pow(), exponent):
                return self._power(base, exponent, depth, position)
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                return self._sum(node, depth, position)
            case ast.BinOp(_, ast.Mult() | ast.Div(), _):
                return self._product(node, depth, position)
            case ast.BinOp(left, ast.Mod(), right):
                remainder = _Function(float.__mod__, Remainder, Position.JUMP)
                return self._apply(remainder, [left, right], depth, position)
            case ast.Compare() | ast.BoolOp():
                return sp.Piecewise((1, self._condition(node, depth)), (0, True))
            case ast.IfExp(test, then, otherwise):
                return sp.Piecewise(
                    (self._number(then, depth, position), self._condition(test, depth)),
                    (self._number(otherwise, depth, position), True),
                )
            case ast.Call(ast.Name(placeholder), terms, []) if self._is_sum(placeholder):
                return sp.Add(*(self._number(each, depth, position) for each in terms))
            case ast.Call(ast.Name(placeholder), arguments, []):
                function = self._function(self._syntax.words[placeholder], len(arguments))
                return self._apply(function, arguments, depth, position)
            case ast.Tuple():
                raise self._error("has a comma where one value is expected; write 1.5, not 1,5")
        raise self._error("is not an arithmetic expression")

    def _is_sum(self, placeholder: str) -> bool:
        """`sum(a, b, c)` is how a sum over an index is written out."""
        return self._syntax.words[placeholder] == "sum"

    def _sum(self, node: ast.expr, depth: int, position: Position) -> sp.Expr:
        nodes, signs = _chain(node, ast.Add, ast.Sub)
        terms = [self._number(each, depth, position) for each in nodes]
        return arithmetic.ordered_sum(terms, signs, lambda tree: self._may_group(tree, position))

    def _product(self, node: ast.expr, depth: int, position: Position) -> sp.Expr:
        nodes, exponents = _chain(node, ast.Mult, ast.Div)
        positions = {1: position, -1: max(position, Position.SMOOTH)}
        factors = [
            self._operand(each, depth, positions[exponent])
            for each, exponent in zip(nodes, exponents, strict=True)
        ]
        return arithmetic.quotient(factors, exponents, in_order=position is Position.JUMP)

    def _operand(self, node: ast.expr, depth: int, position: Position) -> sp.Expr:
        """A factor or a base. A difference of constants stays whole in whatever is made of it."""
        tree = self._number(node, depth, position)
        if arithmetic.is_difference(tree) and self._counts.isdisjoint(names_of(tree)):
            return Group(tree)
        return tree

    def _may_group(self, tree: sp.Expr, position: Position) -> bool:
        return position is not Position.POLYNOMIAL or self._counts.isdisjoint(names_of(tree))

    def _power(self, below: ast.expr, above: ast.expr, depth: int, position: Position) -> sp.Expr:
        inside = max(position, Position.SMOOTH)
        exponent = self._number(above, depth, inside)
        is_whole = exponent.is_Integer and exponent > 0
        base = self._operand(below, depth, position if is_whole else inside)
        if base.is_Number and exponent.is_Number:
            return arithmetic.number(math.pow(base, exponent))
        # Checked before, so that sympy never works out a huge integer, and after, for (x^a)^b.
        if not (exponent.is_Number and abs(exponent) > MAX_EXPONENT):
            power = arithmetic.power(base, exponent)
            exponents = (each.exp for each in power.atoms(sp.Pow) if each.exp.is_Number)
            if all(abs(each) <= MAX_EXPONENT for each in exponents):
                return power
        raise self._error(f"has an exponent above {MAX_EXPONENT}")

    def _condition(self, node: ast.expr, depth: int) -> sp.Basic:
        self._reach(depth)
        match node:
            case ast.BoolOp(word, parts):
                combine = sp.And if isinstance(word, ast.And) else sp.Or
                return combine(*(self._condition(part, depth + 1) for part in parts))
            case ast.Compare(first, signs, others):
                sides = [self._side(side, depth) for side in (first, *others)]
                pairs = zip(signs, sides, sides[1:], strict=False)
                return sp.And(*(_COMPARISONS[type(sign)](a, b) for sign, a, b in pairs))
        number = self._number(node, depth, Position.JUMP)
        # A name for a condition is 1 or 0. sympy takes seconds to get that condition back.
        if isinstance(number, sp.Piecewise) and [value for value, _ in number.args] == [1, 0]:
            return number.args[0].cond
        return sp.Ne(arithmetic.comparable(number), 0)

    def _side(self, node: ast.expr, depth: int) -> sp.Expr:
        return arithmetic.comparable(self._number(node, depth, Position.JUMP))

    def _leaf(self, word: str, depth: int, position: Position) -> sp.Expr:
        if _is_number(word):
            return arithmetic.number(self._time_of(word) if MOMENT.fullmatch(word) else float(word))
        if word in self._known:
            meaning = self._known[word]
            self._reach(depth + meaning.depth)
            return meaning.formula.tree(position) if meaning.formula else meaning.tree
        if word == "pi":
            return arithmetic.number(math.pi)
        for member in (name for name in self._known if name.startswith(f"{word}[")):
            raise InputError(f"{word!r} needs a subscript: its index, or a label as in {member}.")
        raise InputError(
            f"unknown name {word!r}.{suggest(word, self._known)} If it is a column of the data, "
            f"add the line 'covariate {word}'."
        )

    def _function(self, name: str, argument_count: int) -> _Function:
        if name not in _FUNCTIONS:
            is_value = name in self._known or _is_number(name)
            hint = (
                " Write * to multiply."
                if is_value
                else suggest(name, [*_FUNCTIONS, *LAW_NAMES - {name}])
            )
            raise InputError(f"unknown function {name!r}.{hint}")
        if name in ("min", "max"):
            if argument_count < 2:
                raise InputError(f"{name} takes two or more values.")
        elif argument_count != 1:
            raise InputError(f"{name} takes one value.")
        return _FUNCTIONS[name]

    def _apply(
        self, function: _Function, nodes: list[ast.expr], depth: int, position: Position
    ) -> sp.Expr:
        inside = max(position, function.position)
        arguments = [self._number(node, depth, inside) for node in nodes]
        if all(argument.is_Number for argument in arguments):
            return arithmetic.number(function.on_numbers(*map(float, arguments)))
        return function.on_trees(*arguments)


@functools.lru_cache(maxsize=2**16)
def _fault_in(tree: sp.Basic) -> str | None:
    if tree.args:
        return next(filter(None, map(_fault_in, tree.args)), None)
    if tree in (sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
        return "is not a finite real number"
    if tree.is_Number and (not math.isfinite(tree) or (tree.is_Rational and tree.q > 1e300)):
        return "holds a number that is too large"
    return None


def _is_number(word: str) -> bool:
    return word[0] in "0123456789."


def _chain(node: ast.expr, plain: type, inverse: type) -> tuple[list[ast.expr], list[int]]:
    """The operands of a − b + c, which Python nests leftwards, with −1 for each inverted one."""
    operands = []
    signs = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, plain | inverse):
        operands.append(node.right)
        signs.append(-1 if isinstance(node.op, inverse) else 1)
        node = node.left
    return [node, *reversed(operands)], [1, *reversed(signs)]
