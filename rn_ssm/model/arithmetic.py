"""Sums, products and powers of trees that mean in doubles what their text means.

sympy flattens, reorders, distributes and folds as it builds, and again whenever a tree is
differentiated or unpickled. These put a `Group` wherever that would change the result.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import sympy as sp

from rn_ssm.model.expressions import names_of
from rn_ssm.model.functions import Branches, Group

# Each grouped operand nests the tree deeper, so a longer sum or product is left to sympy.
_MAX_GROUPED_OPERANDS = 8
# (x / k)ⁿ may become xⁿ / kⁿ up to this n, where neither part is near overflow.
_MAX_SPREAD_EXPONENT = 4
_MAX_OPEN_BRANCHES = 4


@functools.lru_cache(maxsize=4096)
def is_difference(tree: sp.Expr) -> bool:
    """Whether this is a sum whose terms may cancel."""
    return bool(tree.is_Add) and any(map(_is_subtracted, tree.args))


def _is_subtracted(term: sp.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_extended_negative)


def ordered_sum(
    terms: Sequence[sp.Expr], signs: Sequence[int], may_group: Callable[[sp.Expr], bool]
) -> sp.Expr:
    """Σ sign · term, added from left to right if it has a subtraction, where the order matters.

    Args:
        terms: The operands as written.
        signs: 1 or −1 for each.
        may_group: Whether a partial sum may be hidden from sympy.
    """
    cancels = min(signs) < 0 or any(is_difference(x) or _is_subtracted(x) for x in terms)
    if not cancels or len(terms) > _MAX_GROUPED_OPERANDS:
        return sp.Add(*(sign * term for sign, term in zip(signs, terms, strict=True)))

    def sealed(tree: sp.Expr) -> sp.Expr:
        return Group(tree) if tree.is_Add and may_group(tree) else tree

    total = terms[0]
    for sign, term in zip(signs[1:], terms[1:], strict=True):
        total = sealed(total) + sign * sealed(term)
    return total


def product(*factors: sp.Expr) -> sp.Expr:
    """sympy would turn 0.1 · (30 − x) into 3 − 0.1 x, which is not 0 at x = 30."""
    flat = [part for factor in factors for part in sp.Mul.make_args(factor)]
    coefficient = sp.Mul(*(factor for factor in flat if factor.is_Number))
    rest = sp.Mul(*(factor for factor in flat if not factor.is_Number))
    if not (rest.is_Add and coefficient.is_finite) or coefficient in (0, 1, -1):
        return coefficient * rest
    if coefficient.is_Rational and coefficient.q != 1:
        numerator = rest if coefficient.p == 1 else Group(coefficient.p) * rest
        return numerator / Group(coefficient.q)
    return Group(coefficient) * rest


def quotient(factors: Sequence[sp.Expr], exponents: Sequence[int], in_order: bool) -> sp.Expr:
    """∏ factor ^ exponent, for exponents of 1 and −1.

    `in_order` rounds after each operation, from left to right, so that every bit is as written.
    """
    if not in_order or len(factors) > _MAX_GROUPED_OPERANDS:
        return product(*(x**exponent for x, exponent in zip(factors, exponents, strict=True)))
    result = factors[0]
    for factor, exponent in zip(factors[1:], exponents[1:], strict=True):
        if result.is_Number and factor.is_Number:
            left = float(result)
            result = number(left * float(factor) if exponent == 1 else left / float(factor))
        elif exponent == 1:
            result = _sealed(result) * _sealed(factor)
        else:
            result = _sealed(result) / (Group(factor) if factor.is_Float else _sealed(factor))
    return result


def _sealed(tree: sp.Expr) -> sp.Expr:
    return Group(tree) if tree.is_Add or tree.is_Mul or tree.is_Pow else tree


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """base ^ exponent, which is split over neither the base's factors nor the exponent's terms."""
    is_small = exponent.is_Integer and abs(exponent) <= _MAX_SPREAD_EXPONENT
    if base.is_Mul and not is_small:
        base = Group(base)
    return base ** _as_exponent(exponent)


def exponential(exponent: sp.Expr) -> sp.Expr:
    """exp, with no constant folded out of it."""
    return sp.exp(_as_exponent(exponent), evaluate=False)


def _as_exponent(tree: sp.Expr) -> sp.Expr:
    return Group(tree) if tree.has(sp.Add, sp.log) else tree


def comparable(tree: sp.Expr) -> sp.Expr:
    """The tree in a form that can be one side of a comparison, however many branches it has."""
    branches = math.prod(len(each.args) for each in tree.atoms(sp.Piecewise))
    if branches <= _MAX_OPEN_BRANCHES:
        return tree
    return with_branches_sealed(tree)


def with_branches_sealed(tree: sp.Expr) -> sp.Expr:
    """sympy tries to solve any condition that holds a Piecewise, which can take seconds."""
    return tree.replace(lambda part: isinstance(part, sp.Piecewise), Branches.of)


def number(value: float) -> sp.Expr:
    """A whole number becomes an integer, so that x^2.0 is a polynomial."""
    if float(value).is_integer() and abs(value) < 2**53:
        return sp.Integer(int(value))
    return sp.Float(value)


def without_factor(tree: sp.Expr, factor: sp.Symbol) -> sp.Expr | None:
    """tree / factor, if the factor multiplies all of the tree exactly once; otherwise None."""
    if tree == factor:
        return sp.S.One
    if tree.is_Number and not tree:
        return tree
    if tree.is_Mul:
        holders, others = sp.sift(tree.args, lambda x: factor.name in names_of(x), binary=True)
        inner = without_factor(holders[0], factor) if len(holders) == 1 else None
        return None if inner is None else product(inner, *others)
    if tree.is_Add or isinstance(tree, Group):
        terms = [without_factor(term, factor) for term in tree.args]
        return None if None in terms else tree.func(*terms)
    if isinstance(tree, sp.Piecewise):
        branches = [(without_factor(value, factor), test) for value, test in tree.args]
        if all(value is not None and not test.has(factor) for value, test in branches):
            return sp.Piecewise(*branches, evaluate=False)
    return None


def replaced(tree: sp.Basic, renamed: Mapping[sp.Basic, sp.Basic]) -> sp.Basic:
    """The tree with other parts, but the same exponents. sympy is not asked to solve conditions."""
    if tree in renamed:
        return renamed[tree]
    kept = int(bool(tree.is_Pow and tree.exp.is_Number))
    parts = [replaced(part, renamed) for part in tree.args[: len(tree.args) - kept]]
    parts += tree.args[len(parts) :]
    if tuple(parts) == tree.args:
        return tree
    is_slow = isinstance(tree, sp.Min | sp.Max | sp.Piecewise | sp.Abs) or tree.is_Relational
    return tree.func(*parts, evaluate=False) if is_slow else tree.func(*parts)
