"""SBML's mathematics as Terms, whose text then goes through the parser of `.rn` formulas."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml as ml

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.syntax import MAX_TOKENS
from rn_ssm.formats.sbml.terms import (
    CLOCK,
    COMPARISONS,
    MAX_DEPTH,
    ONE,
    TOO_LARGE,
    TWO,
    ZERO,
    Term,
    apply,
    names_of,
    negation,
    number,
    undefined,
)

# SBML fixes this value, which is older than the SI's.
SBML_AVOGADRO = 6.02214179e23

Meanings = Callable[[str], Term]


def _piecewise(*parts: Term) -> Term:
    pieces = list(zip(parts[::2], parts[1::2], strict=False))
    if len(parts) % 2:
        result = parts[-1]
    else:
        tested = set().union(*(names_of(test) for _, test in pieces))
        result = undefined(min(tested, default=CLOCK.head))
    for then, test in reversed(pieces):
        result = apply("if", then, test, result)
    return result


def _minus(*parts: Term) -> Term:
    return apply("-" if len(parts) == 2 else "neg", *parts)


def _logarithm(base: Term, x: Term) -> Term:
    if base in (Term("10"), TWO):
        return apply(f"log{base}", x)
    return apply("/", apply("log", x), apply("log", base))


def _sinh(x: Term) -> Term:
    return apply("/", apply("-", apply("exp", x), apply("exp", apply("neg", x))), TWO)


def _cosh(x: Term) -> Term:
    return apply("/", apply("+", apply("exp", x), apply("exp", apply("neg", x))), TWO)


def _quotient(a: Term, b: Term) -> Term:
    """a / b, rounded towards 0."""
    whole = apply("floor", apply("abs", apply("/", a, b)))
    return apply("if", apply("neg", whole), apply("<", apply("*", a, b), ZERO), whole)


def _xor(*tests: Term) -> Term:
    return functools.reduce(lambda a, b: apply("!=", negation(a), negation(b)), tests, ZERO)


_PLAIN = {
    ml.AST_PLUS: "+",
    ml.AST_TIMES: "*",
    ml.AST_DIVIDE: "/",
    ml.AST_POWER: "^",
    ml.AST_FUNCTION_POWER: "^",
    ml.AST_FUNCTION_EXP: "exp",
    ml.AST_FUNCTION_LN: "log",
    ml.AST_FUNCTION_SIN: "sin",
    ml.AST_FUNCTION_COS: "cos",
    ml.AST_FUNCTION_TANH: "tanh",
    ml.AST_FUNCTION_ABS: "abs",
    ml.AST_FUNCTION_FLOOR: "floor",
    ml.AST_FUNCTION_CEILING: "ceil",
    ml.AST_FUNCTION_MIN: "min",
    ml.AST_FUNCTION_MAX: "max",
    ml.AST_LOGICAL_AND: "and",
    ml.AST_LOGICAL_OR: "or",
    ml.AST_RELATIONAL_LT: "<",
    ml.AST_RELATIONAL_LEQ: "<=",
    ml.AST_RELATIONAL_GT: ">",
    ml.AST_RELATIONAL_GEQ: ">=",
    ml.AST_RELATIONAL_EQ: "==",
    ml.AST_RELATIONAL_NEQ: "!=",
}
_REWRITTEN: dict[int, Callable[..., Term]] = {
    ml.AST_NAME_TIME: lambda: CLOCK,
    ml.AST_CONSTANT_TRUE: lambda: ONE,
    ml.AST_CONSTANT_FALSE: lambda: ZERO,
    ml.AST_CONSTANT_PI: lambda: number(math.pi),
    ml.AST_CONSTANT_E: lambda: number(math.e),
    ml.AST_NAME_AVOGADRO: lambda: number(SBML_AVOGADRO),
    ml.AST_MINUS: _minus,
    ml.AST_FUNCTION_PIECEWISE: _piecewise,
    ml.AST_FUNCTION_ROOT: lambda degree, x: apply("^", x, apply("/", ONE, degree)),
    ml.AST_FUNCTION_LOG: _logarithm,
    ml.AST_FUNCTION_TAN: lambda x: apply("/", apply("sin", x), apply("cos", x)),
    ml.AST_FUNCTION_COT: lambda x: apply("/", apply("cos", x), apply("sin", x)),
    ml.AST_FUNCTION_SEC: lambda x: apply("/", ONE, apply("cos", x)),
    ml.AST_FUNCTION_CSC: lambda x: apply("/", ONE, apply("sin", x)),
    ml.AST_FUNCTION_SINH: _sinh,
    ml.AST_FUNCTION_COSH: _cosh,
    ml.AST_FUNCTION_SECH: lambda x: apply("/", ONE, _cosh(x)),
    ml.AST_FUNCTION_CSCH: lambda x: apply("/", ONE, _sinh(x)),
    ml.AST_FUNCTION_COTH: lambda x: apply("/", ONE, apply("tanh", x)),
    ml.AST_FUNCTION_QUOTIENT: _quotient,
    ml.AST_FUNCTION_REM: lambda a, b: apply("-", a, apply("*", b, _quotient(a, b))),
    ml.AST_LOGICAL_NOT: negation,
    ml.AST_LOGICAL_IMPLIES: lambda a, b: apply("or", negation(a), b),
    ml.AST_LOGICAL_XOR: _xor,
}


class Translator:
    """Turns libsbml's trees into Terms, with function definitions written out."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self._functions = functions

    def __call__(self, node: Any, meaning: Meanings) -> Term:
        """The Term of a libsbml ASTNode, where `meaning` gives that of each identifier."""
        return self._term(node, meaning, 0, itertools.count())

    def _term(
        self, node: Any, meaning: Meanings, depth: int, visits: "itertools.count[int]"
    ) -> Term:
        if node is None:
            raise InputError("it has no formula.")
        if depth > MAX_DEPTH or next(visits) > MAX_TOKENS:
            raise InputError(TOO_LARGE)
        if node.isNumber():
            return number(node.getValue())
        kind = node.getType()
        if kind == ml.AST_NAME:
            return meaning(node.getName())
        _require_supported(node)
        parts = [self._term(child, meaning, depth + 1, visits) for child in _operands(node)]
        if kind == ml.AST_FUNCTION:
            body, arguments = self._function(node.getName(), parts)
            return self._term(body, arguments, depth + 1, visits)
        if kind in _PLAIN:
            return _operation(_PLAIN[kind], parts)
        try:
            return _REWRITTEN[kind](*parts)
        except (TypeError, IndexError):
            raise InputError(f"{node.getName()} has the wrong number of arguments.") from None

    def _function(self, name: str, parts: list[Term]) -> tuple[Any, Meanings]:
        """The body of a function definition, and what its arguments stand for in this call."""
        function = self._functions.get(name)
        if function is None or function.getNumArguments() != len(parts):
            raise InputError(f"there is no function {name!r} of {len(parts)} arguments.")
        bound = {function.getArgument(i).getName(): part for i, part in enumerate(parts)}

        def argument(word: str) -> Term:
            if word not in bound:
                raise InputError(f"the function {name!r} uses {word!r}, which is not its argument.")
            return bound[word]

        return function.getBody(), argument


def _operation(head: str, parts: list[Term]) -> Term:
    """a < b < c becomes two comparisons, so that every comparison has two sides."""
    if head in COMPARISONS:
        return apply("and", *(apply(head, *pair) for pair in itertools.pairwise(parts)))
    return apply(head, *parts)


def _require_supported(node: Any) -> None:
    kind = node.getType()
    is_known = kind in _PLAIN or kind in _REWRITTEN or kind == ml.AST_FUNCTION
    if is_known and node.hasCorrectNumberArguments():
        return
    name = "delay" if kind == ml.AST_FUNCTION_DELAY else node.getName()
    shown = ml.formulaToL3String(node)[:60]
    raise InputError(f"it uses {name or 'an operator'}, in {shown!r}, which is unsupported.")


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
