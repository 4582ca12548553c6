"""Text to sympy trees, through a whitelist of syntax. Nothing here runs the text."""

import ast
import itertools
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import sympy as sp

from rn_ssm.errors import InputError, suggest
from rn_ssm.model.expressions import Expression, Floor
from rn_ssm.model.laws import FAMILIES, JOINT_NORMAL, Law

NAME = r"[^\W\d]\w*"
MAX_TOKENS = 20_000
MAX_DEPTH = 30
MAX_EXPONENT = 100

_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^<>=(),\[\]])|(?P<other>\S)"
)
_INFIX_WORDS = ("if", "else", "and", "or")
# Each function on numbers, and on trees.
_FUNCTIONS: dict[str, tuple[Callable[..., float], Any]] = {
    "exp": (math.exp, sp.exp),
    "log": (math.log, sp.log),
    "sqrt": (math.sqrt, sp.sqrt),
    "sin": (math.sin, sp.sin),
    "cos": (math.cos, sp.cos),
    "abs": (abs, sp.Abs),
    "floor": (math.floor, Floor),
    "min": (min, sp.Min),
    "max": (max, sp.Max),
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
    """The tree that a name stands for, with the parts and the depth of its text when expanded."""

    tree: sp.Expr
    size: int = 1
    depth: int = 0


class Formula:
    """One piece of text, which may use the `known` names.

    Names and numbers are swapped for placeholders before Python's parser sees them, so `lambda`
    and `in` are names like any other.
    """

    def __init__(self, text: str, known: Mapping[str, Meaning]) -> None:
        self.text = text.strip()
        self._known = known
        self._tokens: dict[str, str] = {}
        self.size = self.depth = 0
        try:
            with warnings.catch_warnings(action="ignore"):
                self._root = ast.parse(self._disguise(), mode="eval").body
        except SyntaxError:
            raise self._error("is incomplete, or lacks an operator or a bracket") from None
        except (RecursionError, MemoryError):
            raise self._error("is too long or too deeply nested") from None

    def expression(self) -> Expression:
        return Expression(self._tree(self._root), self.text)

    def meaning(self) -> Meaning:
        tree = self._tree(self._root)
        return Meaning(tree, self.size, self.depth)

    def condition(self) -> Expression:
        if not isinstance(self._root, ast.Compare | ast.BoolOp):
            raise self._error("is not a condition, such as X > 30")
        try:
            return Expression(self._condition(self._root, 0), self.text)
        except TypeError:
            raise self._error("does not compare real numbers") from None

    def law(self, columns: int = 1) -> Law:
        call = self._root
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise self._error("is not a law, such as Normal(mean, sd)")
        family = self._tokens[call.func.id]
        if family == JOINT_NORMAL:
            nodes = self._joint_normal_arguments(call, columns)
        elif family not in FAMILIES:
            raise InputError(f"unknown law {family!r}.{suggest(family, FAMILIES)}")
        elif columns > 1:
            raise InputError(f"only {JOINT_NORMAL} describes several columns on one line.")
        else:
            nodes = self._arguments(call, family)
        return Law(family, tuple(map(self._tree, nodes)), self.text)

    def _arguments(self, call: ast.Call, family: str) -> list[ast.expr]:
        wanted = list(FAMILIES[family].arguments)
        given = dict(zip(wanted, call.args, strict=False))
        given |= {self._tokens.get(word.arg or "", ""): word.value for word in call.keywords}
        if len(call.args) + len(call.keywords) != len(wanted) or set(given) != set(wanted):
            raise self._error(f"should be written {family}({', '.join(wanted)})")
        return [given[name] for name in wanted]

    def _joint_normal_arguments(self, call: ast.Call, size: int) -> list[ast.expr]:
        match call:
            case ast.Call(args=[ast.List(means), ast.List(rows)], keywords=[]):
                lists = [means, *(row.elts if isinstance(row, ast.List) else [] for row in rows)]
                if len(rows) == size and all(len(each) == size for each in lists):
                    return [node for each in lists for node in each]
        raise self._error(f"needs a list of {size} means, then a list of {size} rows of covariance")

    def _disguise(self) -> str:
        pieces, after_operand = [], False
        for count, token in enumerate(_TOKEN.finditer(self.text)):
            word = token.group()
            self.size += self._known[word].size if word in self._known else 1
            if self.size > MAX_TOKENS:
                raise self._error(f"has more than {MAX_TOKENS:,} parts when written out")
            if token.lastgroup == "other":
                raise self._error(f"has the unexpected character {word!r}")
            if token.lastgroup == "sign" or (after_operand and word in _INFIX_WORDS):
                pieces.append("**" if word == "^" else word)
                after_operand = word in (")", "]")
            else:
                pieces.append(f"_{count}")
                self._tokens[pieces[-1]] = word
                after_operand = True
        return " ".join(pieces)

    def _error(self, problem: str) -> InputError:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return InputError(f"{shown!r} {problem}.")

    def _tree(self, node: ast.expr, depth: int = 0) -> sp.Expr:
        """The node as a number; a comparison counts as 1 or 0."""
        self._reach(depth)
        try:
            tree = self._build(node, depth + 1)
        except InputError:
            raise
        except (ArithmeticError, ValueError, TypeError):
            tree = sp.nan
        if tree.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
            raise self._error("is not a finite real number")
        for number in tree.atoms(sp.Number):
            if not math.isfinite(number) or (number.is_Rational and number.q > 1e300):
                raise self._error("holds a number that is too large")
        return tree

    def _reach(self, depth: int) -> None:
        self.depth = max(self.depth, depth)
        if depth > MAX_DEPTH:
            raise self._error(f"is nested more than {MAX_DEPTH} deep when written out")

    def _build(self, node: ast.expr, depth: int) -> sp.Expr:
        match node:
            case ast.Name(placeholder):
                return self._leaf(self._tokens[placeholder], depth - 1)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                tree = self._tree(operand, depth)
                return -tree if isinstance(sign, ast.USub) else tree
            case ast.BinOp(base, ast.Pow(), exponent):
                return self._power(self._tree(base, depth), self._tree(exponent, depth))
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                return sp.Add(*self._chain(node, ast.Add, ast.Sub, operator.neg, depth))
            case ast.BinOp(_, ast.Mult() | ast.Div(), _):
                return _product(self._chain(node, ast.Mult, ast.Div, lambda x: 1 / x, depth))
            case ast.Compare() | ast.BoolOp():
                return sp.Piecewise((1, self._condition(node, depth)), (0, True))
            case ast.IfExp(test, then, otherwise):
                return sp.Piecewise(
                    (self._tree(then, depth), self._condition(test, depth)),
                    (self._tree(otherwise, depth), True),
                )
            case ast.Call(ast.Name(placeholder), arguments, []):
                trees = [self._tree(argument, depth) for argument in arguments]
                return self._call(self._tokens[placeholder], trees)
            case ast.Tuple():
                raise self._error("has a comma where one value is expected; write 1.5, not 1,5")
        raise self._error("is not an arithmetic expression")

    def _chain(
        self, node: ast.expr, plain: type, inverse: type, invert: Callable[..., Any], depth: int
    ) -> list[sp.Expr]:
        """The operands of a − b + c, which Python nests leftwards, without recursing on them."""
        operands = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, plain | inverse):
            tree = self._tree(node.right, depth)
            operands.append(invert(tree) if isinstance(node.op, inverse) else tree)
            node = node.left
        return [self._tree(node, depth), *reversed(operands)]

    def _condition(self, node: ast.expr, depth: int) -> sp.Basic:
        self._reach(depth)
        match node:
            case ast.BoolOp(word, parts):
                combine = sp.And if isinstance(word, ast.And) else sp.Or
                return combine(*(self._condition(part, depth + 1) for part in parts))
            case ast.Compare(first, signs, others):
                sides = [self._tree(side, depth) for side in (first, *others)]
                pairs = zip(signs, sides, sides[1:], strict=False)
                return sp.And(*(_COMPARISONS[type(sign)](a, b) for sign, a, b in pairs))
        return sp.Ne(self._tree(node, depth), 0)

    def _leaf(self, word: str, depth: int) -> sp.Expr:
        if word[0] in "0123456789.":
            return _number(float(word))
        if word in self._known:
            self._reach(depth + self._known[word].depth)
            return self._known[word].tree
        if word == "pi":
            return _number(math.pi)
        raise InputError(f"unknown name {word!r}.{suggest(word, self._known)}")

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        if base.is_Number and exponent.is_Number:
            return _number(math.pow(base, exponent))
        # Checked before, so that sympy never works out a huge integer, and after, for (x^a)^b.
        if not (exponent.is_Number and abs(exponent) > MAX_EXPONENT):
            power = base**exponent
            exponents = (each.exp for each in power.atoms(sp.Pow) if each.exp.is_Number)
            if all(abs(each) <= MAX_EXPONENT for each in exponents):
                return power
        raise self._error(f"has an exponent above {MAX_EXPONENT}")

    def _call(self, name: str, arguments: list[sp.Expr]) -> sp.Expr:
        if name not in _FUNCTIONS:
            is_value = name in self._known or name[0] in "0123456789."
            hint = " Write * to multiply." if is_value else suggest(name, _FUNCTIONS)
            raise InputError(f"unknown function {name!r}.{hint}")
        several = name in ("min", "max")
        if not arguments or (len(arguments) > 1) != several:
            raise InputError(f"{name} takes {'two or more values' if several else 'one value'}.")
        on_numbers, on_trees = _FUNCTIONS[name]
        if all(argument.is_Number for argument in arguments):
            return _number(on_numbers(*map(float, arguments)))
        return on_trees(*arguments, evaluate=False)


def comma_separated(text: str) -> list[str]:
    """The parts of a list. Commas inside brackets do not separate."""
    parts, depth, start = [], 0, 0
    for mark in re.finditer(r"[][(),]", text):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == "," and not depth:
            parts.append(text[start : mark.start()].strip())
            start = mark.end()
    return [*parts, text[start:].strip()]


def names_written(text: str) -> list[str]:
    """The words in a formula that are not called as functions."""
    tokens = [*_TOKEN.finditer(text[: 100 * MAX_TOKENS]), None]
    pairs = itertools.pairwise(tokens)
    return [a[0] for a, b in pairs if a and a.lastgroup == "name" and not (b and b[0] == "(")]


def _number(value: float) -> sp.Expr:
    exact = math.isfinite(value) and value == round(value) and abs(value) < 2**53
    return sp.Integer(round(value)) if exact else sp.Float(value)


def _product(factors: list[sp.Expr]) -> sp.Expr:
    """sympy would turn 0.1 · (30 − x) into 3 − 0.1 x, which is not 0 at x = 30."""
    coefficient = sp.Mul(*(factor for factor in factors if factor.is_Number))
    rest = sp.Mul(*(factor for factor in factors if not factor.is_Number))
    if rest.is_Add and coefficient.is_Number and coefficient not in (0, 1):
        return sp.Mul(coefficient, rest, evaluate=False)
    return coefficient * rest
