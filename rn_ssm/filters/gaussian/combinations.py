"""Formulas rewritten as functions of a few linear combinations of the state, u = G x."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from rn_ssm.model.polynomials import degree


class Reduced(NamedTuple):
    """`trees` in terms of the symbols `us`, each of which stands for a row of `weights` times x."""

    us: list[sp.Symbol]
    weights: list[list[sp.Expr]]
    trees: list[sp.Expr]


def affine_parts(tree: sp.Expr, xs: list[sp.Symbol]) -> list[sp.Expr]:
    """The coefficient of each variable, then the offset."""
    used = tree.free_symbols
    offset = tree.xreplace(dict.fromkeys(xs, sp.S.Zero))
    return [*(tree.diff(x) if x in used else sp.S.Zero for x in xs), offset]


def reduced(trees: Sequence[sp.Expr], xs: list[sp.Symbol]) -> Reduced:
    """The formulas by their affine pieces, or by their own variables where those are no more."""
    used = [x for x in xs if any(x in tree.free_symbols for tree in trees)]
    if len(used) > 1:
        pieces = Reduced([], [], [])
        pieces.trees.extend(_rewritten(tree, xs, pieces) for tree in trees)
        if len(pieces.us) < len(used):
            return pieces
    return Reduced(used, [[sp.Integer(x == u) for x in xs] for u in used], list(trees))


def _rewritten(tree: sp.Basic, xs: list[sp.Symbol], found: Reduced) -> sp.Basic:
    """The tree with each affine piece as a · u + b. New combinations are added to `found`."""
    if tree.free_symbols.isdisjoint(xs):
        return tree
    if not isinstance(tree, sp.Expr) or degree(tree, xs) > 1:
        parts = tree.args
        if tree.is_Add:
            affine, others = sp.sift(parts, lambda part: degree(part, xs) <= 1, binary=True)
            parts = [sp.Add(*affine), *others]
        return tree.func(*(_rewritten(part, xs, found) for part in parts))

    *weights, offset = affine_parts(tree, xs)
    if not any(weights):
        return offset
    for u, known in zip(found.us, found.weights, strict=True):
        pivot = next(i for i, weight in enumerate(known) if weight != 0)
        scale = sp.cancel(weights[pivot] / known[pivot])
        if all(sp.cancel(a - scale * b) == 0 for a, b in zip(weights, known, strict=True)):
            return scale * u + offset
    found.us.append(sp.Dummy("u", real=True))
    found.weights.append(weights)
    return found.us[-1] + offset


def is_monotone_on_lines(tree: sp.Expr, us: list[sp.Symbol]) -> bool:
    """Whether it is a ratio of affine formulas, or a simple monotone function of one.

    Along a line, such a formula takes no value twice, unless it is constant there.
    """
    _, varying = tree.as_independent(*us)
    if varying != tree and varying.has(*us):
        return is_monotone_on_lines(varying, us)
    if isinstance(tree, sp.log | sp.exp):
        return is_monotone_on_lines(tree.args[0], us)
    return all(degree(part, us) <= 1 for part in sp.fraction(tree))
