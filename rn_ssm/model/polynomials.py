"""Formulas as polynomials in the counts."""

import math

import sympy as sp

from rn_ssm.model.functions import Group


def degree(f: sp.Expr, xs: list[sp.Symbol]) -> float:
    """The degree of f as it is written, or infinity if it is not a polynomial in xs."""
    if f.free_symbols.isdisjoint(xs):
        return 0
    if f.is_Symbol:
        return 1
    if f.is_Mul:
        return sum(degree(factor, xs) for factor in f.args)
    if f.is_Add or isinstance(f, Group):
        return max(degree(term, xs) for term in f.args)
    if is_whole_power(f):
        return int(f.exp) * degree(f.base, xs)
    return math.inf


def is_whole_power(f: sp.Expr) -> bool:
    return bool(f.is_Pow and f.exp.is_Integer and f.exp > 0)


def expanded(f: sp.Expr, xs: list[sp.Symbol]) -> sp.Expr:
    """f with its open sums of xs multiplied out. `sympy.expand` would ruin (time − 2020)² too."""
    hidden: dict[sp.Expr, sp.Dummy] = {}

    def hide(part: sp.Expr) -> sp.Expr:
        if part.is_Atom:
            return part
        has_counts = not part.free_symbols.isdisjoint(xs)
        if part.is_Mul or (has_counts and (part.is_Add or is_whole_power(part))):
            return part.func(*map(hide, part.args))
        return hidden.setdefault(part, sp.Dummy(real=True))

    opened = sp.expand(hide(f))
    return opened.xreplace({name: part for part, name in hidden.items()})
