"""Differences that are 0 but for rounding, as 0.3 − 0.1 X is at X = 3.

There a propensity should stop. Computed, it is −6e-17, which is no rate at all, or +6e-17, which
lets the count pass its limit.
"""

import functools

import sympy as sp

from rn_ssm.model.arithmetic import is_difference, with_branches_sealed
from rn_ssm.model.functions import Group

# About 45 units in the last place, relative to the terms that cancel.
ROUNDING = 1e-14


@functools.lru_cache(maxsize=4096)
def cancellations(tree: sp.Expr) -> tuple[sp.Basic, ...]:
    """Conditions, under any of which the tree is 0 to within the rounding of a difference."""
    if tree.is_Mul or isinstance(tree, Group):
        return tuple(test for factor in tree.args for test in cancellations(factor))
    if tree.is_Pow and tree.exp.is_positive:
        return cancellations(tree.base)
    if isinstance(tree, sp.Piecewise):
        found: list[sp.Basic] = []
        earlier: list[sp.Basic] = []
        for value, applies in tree.args:
            found += [sp.And(test, applies, *earlier) for test in cancellations(value)]
            earlier.append(sp.Not(applies))
        return tuple(found)
    if tree.is_Add and _subtracts(tree) and not _is_shifted_name(tree):
        tree = with_branches_sealed(tree)
        size = sp.Abs(tree, evaluate=False)
        error = sp.Mul(ROUNDING, _magnitude(tree), evaluate=False)
        return (sp.Lt(size, error, evaluate=False),)
    return ()


def zero_if_cancelled(tree: sp.Expr) -> sp.Expr:
    """The tree, but exactly 0 wherever it is 0 but for rounding."""
    stops = [(0, test) for test in cancellations(tree)]
    return sp.Piecewise(*stops, (tree, True), evaluate=False) if stops else tree


@functools.lru_cache(maxsize=2**16)
def _subtracts(tree: sp.Basic) -> bool:
    return is_difference(tree) or any(map(_subtracts, tree.args))


def _is_shifted_name(tree: sp.Expr) -> bool:
    """X − 1 and 30 − X are exact."""
    shift, rest = tree.as_coeff_Add()
    return bool(shift.is_Integer and (rest.is_Symbol or (-rest).is_Symbol))


def _is_sum(tree: sp.Expr) -> bool:
    return bool(tree.args[0].is_Add if isinstance(tree, Group) else tree.is_Add)


def _magnitude(tree: sp.Expr) -> sp.Expr:
    """The size of the terms before they cancel, to which the rounding error is proportional."""
    if isinstance(tree, Group):
        return _magnitude(tree.args[0])
    if tree.is_Add:
        return sp.Add(*map(_magnitude, tree.args), evaluate=False)
    if tree.is_Mul and sum(map(_is_sum, tree.args)) == 1:
        return sp.Mul(*map(_magnitude, tree.args), evaluate=False)
    if tree.is_Number:
        return abs(tree)
    return sp.Abs(tree, evaluate=False)
