"""Derivatives of formulas. sympy's own visit every term of a long sum, and test each for 0."""

import functools

import sympy as sp

from rn_ssm.model.expressions import names_of
from rn_ssm.model.functions import Group


@functools.lru_cache(maxsize=2**14)
def derivative(tree: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """∂tree/∂x."""
    if x.name not in names_of(tree):
        return sp.S.Zero
    parts = tree.args
    holders = [i for i, part in enumerate(parts) if x.name in names_of(part)]
    if tree.is_Add or isinstance(tree, Group):
        return sp.Add(*(derivative(parts[i], x) for i in holders))
    if tree.is_Mul:
        products = (sp.Mul(*parts[:i], derivative(parts[i], x), *parts[i + 1 :]) for i in holders)
        return sp.Add(*products)
    if tree.is_Pow and tree.exp.is_Integer:
        return tree.exp * tree.base ** (tree.exp - 1) * derivative(tree.base, x)
    if isinstance(tree, sp.Min | sp.Max) and len(parts) == 2:
        sign = 1 if isinstance(tree, sp.Max) else -1
        leads = [sp.Heaviside(sign * (parts[i] - parts[1 - i]), evaluate=False) for i in holders]
        return sp.Add(*(y * derivative(parts[i], x) for i, y in zip(holders, leads, strict=True)))
    return tree.diff(x) if parts else sp.S.One
