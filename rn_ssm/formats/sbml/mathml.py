"""SBML's mathematics as the text of `.rn` formulas, which then go through the same parser."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import libsbml as ml

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.expression_text import MAX_TOKENS
from rn_ssm.model.expressions import number_text

_MAX_DEPTH = 100
# How tightly each operator binds. Anything else is a name, a number or a call.
_BINDING = {"if": 0, "or": 1, "and": 2, "+": 4, "-": 4, "*": 5, "/": 5, "neg": 6, "^": 7}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 3)
_TIGHTEST = 8


class Term(NamedTuple):
    """An operator or a function with its operands, or else a name or a number."""

    head: str
    parts: tuple["Term", ...] = ()
    size: int = 1
    depth: int = 0

    def __str__(self) -> str:
        if not self.parts:
            return self.head
        if self.head not in _BINDING:
            return f"{self.head}({', '.join(map(str, self.parts))})"
        level = _BINDING[self.head]
        if self.head == "neg":
            return f"-{self.parts[0].bracketed(level + 1)}"
        if self.head == "if":
            then, test, otherwise = self.parts
            return f"{then.bracketed(1)} if {test.bracketed(1)} else {otherwise}"
        first, *rest = self.parts
        chains = self.head in ("+", "-", "*", "/")
        texts = [first.bracketed(level + (not chains)), *(x.bracketed(level + 1) for x in rest)]
        return f" {self.head} ".join(texts)

    def bracketed(self, level: int) -> str:
        binding = _BINDING.get(self.head, _TIGHTEST) if self.parts else _TIGHTEST
        return str(self) if binding >= level else f"({self})"


def apply(head: str, *parts: Term) -> Term:
    if head in ("+", "*", "and", "or", "min", "max") and len(parts) == 1:
        return parts[0]
    if not parts:
        return ONE if head in ("*", "and") else ZERO
    size, depth = 1 + sum(x.size for x in parts), 1 + max(x.depth for x in parts)
    if size > MAX_TOKENS or depth > _MAX_DEPTH:
        raise InputError("the formula is too large or too deeply nested when written out.")
    return Term(head, parts, size, depth)


def number(value: float) -> Term:
    if not math.isfinite(value):
        raise InputError(f"{value} is not a finite number.")
    return apply("neg", number(-value)) if value < 0 else Term(number_text(value + 0.0))


ZERO, ONE, TWO, CLOCK = Term("0"), Term("1"), Term("2"), Term("time")


def _piecewise(*parts: Term) -> Term:
    # With no `otherwise` the value is undefined, and log(−1) says so if it is ever reached.
    undefined = apply("log", apply("-", apply("neg", apply("abs", CLOCK)), ONE))
    result = parts[-1] if len(parts) % 2 else undefined
    for then, test in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        result = apply("if", then, test, result)
    return result


def _not(x: Term) -> Term:
    return apply("==", x, ZERO)


def _ratio(head: str) -> Callable[[Term], Term]:
    sign = "-" if head == "sinh" else "+"
    return lambda x: apply("/", apply(sign, apply("exp", x), apply("exp", apply("neg", x))), TWO)


def _tanh(x: Term) -> Term:
    return apply("-", ONE, apply("/", TWO, apply("+", apply("exp", apply("*", TWO, x)), ONE)))


def _quotient(a: Term, b: Term) -> Term:
    whole = apply("floor", apply("abs", apply("/", a, b)))
    return apply("if", apply("neg", whole), apply("<", apply("*", a, b), ZERO), whole)


_PLAIN = {
    ml.AST_PLUS: "+", ml.AST_TIMES: "*", ml.AST_DIVIDE: "/", ml.AST_POWER: "^",
    ml.AST_FUNCTION_POWER: "^", ml.AST_FUNCTION_EXP: "exp", ml.AST_FUNCTION_LN: "log",
    ml.AST_FUNCTION_SIN: "sin", ml.AST_FUNCTION_COS: "cos", ml.AST_FUNCTION_ABS: "abs",
    ml.AST_FUNCTION_FLOOR: "floor", ml.AST_FUNCTION_MIN: "min", ml.AST_FUNCTION_MAX: "max",
    ml.AST_LOGICAL_AND: "and", ml.AST_LOGICAL_OR: "or", ml.AST_RELATIONAL_LT: "<",
    ml.AST_RELATIONAL_LEQ: "<=", ml.AST_RELATIONAL_GT: ">", ml.AST_RELATIONAL_GEQ: ">=",
    ml.AST_RELATIONAL_EQ: "==", ml.AST_RELATIONAL_NEQ: "!=",
}  # fmt: skip
_REWRITTEN: dict[int, Callable[..., Term]] = {
    ml.AST_NAME_TIME: lambda: CLOCK,
    ml.AST_CONSTANT_TRUE: lambda: ONE,
    ml.AST_CONSTANT_FALSE: lambda: ZERO,
    ml.AST_CONSTANT_PI: lambda: number(math.pi),
    ml.AST_CONSTANT_E: lambda: number(math.e),
    ml.AST_NAME_AVOGADRO: lambda: number(6.02214179e23),  # the value that SBML fixes
    ml.AST_MINUS: lambda *x: apply("-" if len(x) == 2 else "neg", *x),
    ml.AST_FUNCTION_PIECEWISE: _piecewise,
    ml.AST_FUNCTION_ROOT: lambda n, x: apply("^", x, apply("/", ONE, n)),
    ml.AST_FUNCTION_LOG: lambda base, x: apply("/", apply("log", x), apply("log", base)),
    ml.AST_FUNCTION_CEILING: lambda x: apply("neg", apply("floor", apply("neg", x))),
    ml.AST_FUNCTION_TAN: lambda x: apply("/", apply("sin", x), apply("cos", x)),
    ml.AST_FUNCTION_SINH: _ratio("sinh"),
    ml.AST_FUNCTION_COSH: _ratio("cosh"),
    ml.AST_FUNCTION_TANH: _tanh,
    ml.AST_FUNCTION_QUOTIENT: _quotient,
    ml.AST_FUNCTION_REM: lambda a, b: apply("-", a, apply("*", b, _quotient(a, b))),
    ml.AST_LOGICAL_NOT: _not,
    ml.AST_LOGICAL_IMPLIES: lambda a, b: apply("or", _not(a), b),
    ml.AST_LOGICAL_XOR: lambda *x: functools.reduce(
        lambda a, b: apply("!=", _not(a), _not(b)), x, ZERO
    ),
}


class Translator:
    """Turns libsbml's trees into Terms, with function definitions written out."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self._functions = functions
        self._visits = 0

    def __call__(self, node: Any, meaning: Callable[[str], Term], depth: int = 0) -> Term:
        self._visits = self._visits + 1 if depth else 0
        if node is None:
            raise InputError("it has no formula.")
        if depth > _MAX_DEPTH or self._visits > MAX_TOKENS:
            raise InputError("the formula is too large or too deeply nested when written out.")
        kind = node.getType()
        if node.isNumber():
            return number(node.getValue())
        if kind == ml.AST_NAME:
            return meaning(node.getName())
        known = kind in _PLAIN or kind in _REWRITTEN or kind == ml.AST_FUNCTION
        if not known or not node.hasCorrectNumberArguments():
            name = "delay" if kind == ml.AST_FUNCTION_DELAY else node.getName()
            shown = ml.formulaToL3String(node)[:60]
            raise InputError(
                f"it uses {name or 'an operator'}, in {shown!r}, which is unsupported."
            )
        parts = [self(child, meaning, depth + 1) for child in _operands(node)]
        if kind == ml.AST_FUNCTION:
            return self._call(node.getName(), parts, depth)
        try:
            return apply(_PLAIN[kind], *parts) if kind in _PLAIN else _REWRITTEN[kind](*parts)
        except (TypeError, IndexError):
            raise InputError(f"{node.getName()} has the wrong number of arguments.") from None

    def _call(self, name: str, parts: list[Term], depth: int) -> Term:
        function = self._functions.get(name)
        if function is None or function.getNumArguments() != len(parts):
            raise InputError(f"there is no function {name!r} of {len(parts)} arguments.")
        bound = {function.getArgument(i).getName(): part for i, part in enumerate(parts)}

        def argument(word: str) -> Term:
            if word not in bound:
                raise InputError(f"the function {name!r} uses {word!r}, which is not its argument.")
            return bound[word]

        return self(function.getBody(), argument, depth + 1)


def _operands(node: Any) -> list[Any]:
    """libsbml nests a long sum or product leftwards; this undoes that."""
    later: list[Any] = []
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        chains = node.getType() in (ml.AST_PLUS, ml.AST_TIMES) and children
        if not (chains and children[0].getType() == node.getType()):
            return children + later[::-1]
        node = children[0]
        later += children[:0:-1]
