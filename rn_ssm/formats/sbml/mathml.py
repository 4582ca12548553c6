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
    tested = min(names_of(*parts[1::2]), default=CLOCK.head)
    result = parts[-1] if len(parts) % 2 else undefined(tested)
    for then, test in reversed(pieces):
        result = apply("if", then, test, result)
    return result


def _logarithm(base: Term, x: Term) -> Term:
    if base in (Term("10"), TWO):
        return apply(f"log{base}", x)
    return apply("/", apply("log", x), apply("log", base))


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
_CONSTANTS = {
    ml.AST_NAME_TIME: CLOCK,
    ml.AST_CONSTANT_TRUE: ONE,
    ml.AST_CONSTANT_FALSE: ZERO,
    ml.AST_CONSTANT_PI: number(math.pi),
    ml.AST_CONSTANT_E: number(math.e),
    ml.AST_NAME_AVOGADRO: number(SBML_AVOGADRO),
}

_REWRITTEN: dict[int, Callable[..., Term]] = {
    ml.AST_MINUS: lambda *parts: apply("-" if len(parts) == 2 else "neg", *parts),
    ml.AST_FUNCTION_PIECEWISE: _piecewise,
    ml.AST_FUNCTION_LOG: _logarithm,
    ml.AST_LOGICAL_XOR: _xor,
}

# The rest are written out like a file's own function definitions, of the arguments a and b.
_DEFINED = {
    ml.AST_FUNCTION_ROOT: "b^(1 / a)",
    ml.AST_FUNCTION_TAN: "sin(a) / cos(a)",
    ml.AST_FUNCTION_COT: "cos(a) / sin(a)",
    ml.AST_FUNCTION_SEC: "1 / cos(a)",
    ml.AST_FUNCTION_CSC: "1 / sin(a)",
    ml.AST_FUNCTION_SINH: "(exp(a) - exp(-a)) / 2",
    ml.AST_FUNCTION_COSH: "(exp(a) + exp(-a)) / 2",
    ml.AST_FUNCTION_SECH: "1 / cosh(a)",
    ml.AST_FUNCTION_CSCH: "1 / sinh(a)",
    ml.AST_FUNCTION_COTH: "1 / tanh(a)",
    ml.AST_FUNCTION_QUOTIENT: "piecewise(-floor(abs(a / b)), a * b < 0, floor(abs(a / b)))",
    ml.AST_FUNCTION_REM: "a - b * quotient(a, b)",
    ml.AST_LOGICAL_NOT: "a == 0",
    ml.AST_LOGICAL_IMPLIES: "a == 0 || b",
}
_BODIES = {kind: ml.parseL3Formula(text) for kind, text in _DEFINED.items()}
_SUPPORTED = {ml.AST_FUNCTION, *_PLAIN, *_CONSTANTS, *_REWRITTEN, *_DEFINED}


def translate(root: Any, meaning: Meanings, functions: Mapping[str, Any]) -> Term:
    """The Term of a libsbml tree, with function definitions written out.

    Args:
        root: An ASTNode.
        meaning: Gives the Term of each identifier.
        functions: The file's function definitions, by their identifiers.
    """
    visits = itertools.count()

    def term_of(node: Any, meaning: Meanings, depth: int) -> Term:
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
        parts = [term_of(child, meaning, depth + 1) for child in _operands(node)]
        if kind == ml.AST_FUNCTION:
            return term_of(*_call(functions, node.getName(), parts), depth + 1)
        if kind in _PLAIN:
            return _operation(_PLAIN[kind], parts)
        try:
            if kind in _BODIES:
                return term_of(_BODIES[kind], lambda word: parts["ab".index(word)], depth)
            return _CONSTANTS.get(kind) or _REWRITTEN[kind](*parts)
        except (TypeError, IndexError):
            raise InputError(f"{node.getName()} has the wrong number of arguments.") from None

    return term_of(root, meaning, 0)


def _call(functions: Mapping[str, Any], name: str, parts: list[Term]) -> tuple[Any, Meanings]:
    """The body of a function definition, and what its arguments stand for in this call."""
    function = functions.get(name)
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
    if kind in _SUPPORTED and node.hasCorrectNumberArguments():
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
