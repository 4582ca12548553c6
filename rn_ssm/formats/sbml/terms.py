"""Formulas on their way from MathML to the text of a `.rn` file."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.expression_text import Formula, Meaning
from rn_ssm.formats.rn.syntax import MAX_TOKENS
from rn_ssm.model.expressions import Evaluator, Values, evaluator, number_text, symbol

MAX_DEPTH = 100
TOO_LARGE = "the formula is too large or too deeply nested when written out."
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

# How tightly each operator binds. Anything else is a name, a number or a call.
_BINDING = {"if": 0, "or": 1, "and": 2, "+": 4, "-": 4, "*": 5, "/": 5, "neg": 6, "^": 7}
_BINDING |= dict.fromkeys(COMPARISONS, 3)
_TIGHTEST = 8


class Term(NamedTuple):
    """An operator or a function with its operands, or else a name or a number.

    The operands of "if" are in the order of the text: then, test, otherwise.
    """

    head: str
    parts: tuple["Term", ...] = ()
    size: int = 1
    depth: int = 0

    @property
    def operator(self) -> str | None:
        """None for a name or a number, since a species may be called `log` or `if`."""
        return self.head if self.parts else None

    @property
    def is_number(self) -> bool:
        return self.head[0].isdigit()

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
        texts = [part.bracketed(level + 1) for part in self.parts]
        if self.head in ("+", "-", "*", "/"):
            texts[0] = self.parts[0].bracketed(level)
        return f" {self.head} ".join(texts)

    def bracketed(self, level: int) -> str:
        """The text, in brackets if it binds less tightly than `level`."""
        if _BINDING.get(self.operator or "", _TIGHTEST) >= level:
            return str(self)
        return f"({self})"


ZERO = Term("0")
ONE = Term("1")
TWO = Term("2")
CLOCK = Term("time")


def apply(head: str, *parts: Term) -> Term:
    """An operator or a function of these operands."""
    if head in ("+", "*", "and", "or", "min", "max") and len(parts) == 1:
        return parts[0]
    if not parts:
        return ONE if head in ("*", "and") else ZERO
    size = 1 + sum(part.size for part in parts)
    depth = 1 + max(part.depth for part in parts)
    if size > MAX_TOKENS or depth > MAX_DEPTH:
        raise InputError(TOO_LARGE)
    return Term(head, parts, size, depth)


def number(value: float) -> Term:
    if not math.isfinite(value):
        raise InputError(f"{value} is not a finite number.")
    if value < 0:
        return apply("neg", number(-value))
    return Term(number_text(abs(value)))


def product(*factors: Term) -> Term:
    """The product, without any factors of 1."""
    return apply("*", *(factor for factor in factors if factor != ONE))


def negation(test: Term) -> Term:
    return apply("==", test, ZERO)


def choice(then: Term, test: Term, otherwise: Term) -> Term:
    """`then if test else otherwise`, or just one of them if the test is already decided."""
    if test == ONE:
        return then
    if test == ZERO:
        return otherwise
    return apply("if", then, test, otherwise)


def undefined(name: str) -> Term:
    """log(−1 − |x|): no number, so that it is reported if it is reached, but not before."""
    return apply("log", apply("-", apply("neg", apply("abs", Term(name))), ONE))


def names_of(*terms: Term) -> set[str]:
    """The names in these terms, with `time`."""
    leaves = {term.head for term in terms if not (term.parts or term.is_number)}
    return leaves.union(*(names_of(*term.parts) for term in terms if term.parts))


def substitute(term: Term, values: Mapping[str, Term]) -> Term:
    """The term with these names replaced, all at once."""
    if not term.parts:
        return values.get(term.head, term)
    return apply(term.head, *(substitute(part, values) for part in term.parts))


def evaluate(term: Term, values: Values) -> float:
    """The term's value, just as a model file would give it."""
    if term.is_number:
        return float(term.head)
    with np.errstate(all="ignore"):
        return float(_evaluator(term)({name: np.float64(values[name]) for name in names_of(term)}))


@functools.lru_cache(maxsize=1024)
def _evaluator(term: Term) -> Evaluator:
    known = {name: Meaning(symbol(name)) for name in names_of(term)}
    return evaluator(Formula(str(term), known).expression().tree)
