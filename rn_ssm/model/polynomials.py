"""Formulas as polynomials in the counts."""

import numpy as np
import sympy as sp


def degree(f: sp.Expr, xs: list[sp.Symbol]) -> float:
    """The degree of f as it is written, or infinity if it is not a polynomial in xs."""
    if f.free_symbols.isdisjoint(xs):
        return 0
    if f.is_Add or f.is_Mul:
        degrees = [degree(part, xs) for part in f.args]
        return max(degrees) if f.is_Add else sum(degrees)
    if is_whole_power(f):
        return int(f.exp) * degree(f.base, xs)
    return 1 if f.is_Symbol else np.inf


def is_whole_power(f: sp.Expr) -> bool:
    return bool(f.is_Pow and f.exp.is_Integer and f.exp > 0)
