"""Each data column as a function of one linear combination of species, u = gᵀx.

That is the form in which a Gaussian belief can be updated: by the Kalman step if the law is
normal around u plus an offset, and otherwise by quadrature over u.
"""

import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Ints
from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.codegen.jit import Kernel
from rn_ssm.errors import InputError
from rn_ssm.filters.gaussian.quadrature import PERIODIC, READOUT
from rn_ssm.model.expressions import TIME, symbol
from rn_ssm.model.laws import JOINT_NORMAL, Law
from rn_ssm.model.network import Network
from rn_ssm.model.polynomials import degree
from rn_ssm.process.densities import FAMILY_CODES

KALMAN = COEFFICIENTS = -1
_U = sp.Dummy("u", real=True)


class Readouts(NamedTuple):
    """`kernel(column, time, u, theta, out)` writes the arguments of a law that needs quadrature.

    For the column COEFFICIENTS, it writes the entries of [G | offset | V] that are not 0, with a
    row per column of data. `families` has a density's code, or KALMAN. `curved` is 1 where the
    arguments are not affine in u, and PERIODIC where they have a sine or a cosine of it.
    """

    families: Ints
    curved: Ints
    kernel: Kernel


class NotOneCombination(InputError):
    """The observation at `args[0]` in the network's list cannot be brought to this form."""


# Never evicted, since compiled code holds the kernel by its address alone.
@functools.cache
def readouts(network: Network) -> Readouts:
    xs = list(map(symbol, network.variables))
    size, count = len(xs), len(network.columns)
    entries: dict[tuple[int, int], sp.Expr] = {}
    families, curved = np.full(count, KALMAN), np.zeros(count, dtype=np.int64)
    arguments: dict[int, list[sp.Expr]] = {}

    first = 0
    for columns, law, where in network.observations:
        span = range(first, first := first + len(columns))
        if linear := _linear_gaussian(law, len(columns), xs):
            for row, mean, covariances in zip(span, *linear, strict=True):
                entries |= {(row, i): each for i, each in enumerate(_affine_parts(mean, xs))}
                entries |= {(row, size + 1 + b): v for b, v in zip(span, covariances, strict=True)}
            continue
        reduced = law.family not in (JOINT_NORMAL, "Exactly") and _in_one_combination(law, xs)
        if not reduced:
            raise InputError(
                f"{where}: a Gaussian filter cannot use {law.text}. It needs a law that depends "
                "on one linear combination of species, and a linear mean under Exactly or "
                "MultivariateNormal. 'bootstrap', 'bridge' and 'exact' take any."
            )
        row = span[0]
        g, arguments[row] = reduced
        entries |= {(row, i): each for i, each in enumerate(g)}
        families[row] = FAMILY_CODES[law.family]
        waves = (wave for each in arguments[row] for wave in each.atoms(sp.sin, sp.cos))
        is_curved = any(degree(each, [_U]) > 1 for each in arguments[row])
        curved[row] = PERIODIC if any(wave.has(_U) for wave in waves) else is_curved

    flat = {row * (size + 1 + count) + i: tree for (row, i), tree in entries.items() if tree != 0}
    outputs = {row: {0: trees[0], 1: trees[-1]} for row, trees in arguments.items()}
    return Readouts(families, curved, _kernel(network, outputs | {COEFFICIENTS: flat}))


def _linear_gaussian(
    law: Law, size: int, xs: list[sp.Symbol]
) -> tuple[list[sp.Expr], list[list[sp.Expr]]] | None:
    """The means and the rows of V, if the law is y = G x + offset + N(0, V)."""
    means, rest = list(law.arguments[:size]), law.arguments[size:]
    noise = {
        JOINT_NORMAL: lambda: [list(rest[i : i + size]) for i in range(0, len(rest), size)],
        "Normal": lambda: [[rest[0] ** 2]],
        "Exactly": lambda: [[sp.S.Zero]],
    }
    affine = all(degree(mean, xs) <= 1 for mean in means)
    if law.family in noise and affine and all(degree(each, xs) == 0 for each in rest):
        return means, noise[law.family]()
    return None


def _affine_parts(tree: sp.Expr, xs: list[sp.Symbol]) -> list[sp.Expr]:
    """The coefficient of each species, then the offset."""
    used = tree.free_symbols
    offset = tree.xreplace(dict.fromkeys(xs, sp.S.Zero))
    return [*(tree.diff(x) if x in used else sp.S.Zero for x in xs), offset]


def _in_one_combination(
    law: Law, xs: list[sp.Symbol]
) -> tuple[list[sp.Expr], list[sp.Expr]] | None:
    """g, and the law's arguments in terms of u, if every affine piece of them is a·u + b."""
    used = [x for x in xs if any(x in each.free_symbols for each in law.arguments)]
    g = [sp.Integer(x in used) for x in xs] if len(used) < 2 else []

    def rewrite(tree: sp.Basic) -> sp.Basic:
        if tree.free_symbols.isdisjoint(xs):
            return tree
        if not isinstance(tree, sp.Expr) or degree(tree, xs) > 1:
            affine, others = sp.sift(
                tree.args, lambda x: tree.is_Add and degree(x, xs) <= 1, binary=True
            )
            return tree.func(*map(rewrite, [sp.Add(*affine), *others] if affine else others))
        *weights, offset = _affine_parts(tree, xs)
        g[:] = g or weights
        pivot = next((i for i, weight in enumerate(g) if weight != 0), 0)
        scale = sp.cancel(weights[pivot] / g[pivot])
        if any(sp.cancel(w - scale * each) != 0 for w, each in zip(weights, g, strict=True)):
            raise NotOneCombination
        return scale * _U + offset

    try:
        return g, [rewrite(each) for each in law.arguments]
    except NotOneCombination:
        return None


def _kernel(network: Network, outputs: dict[int, dict[int, sp.Expr]]) -> Kernel:
    code = Code(READOUT)
    column, time, u, theta, out = code.arguments
    parameters = Formulas.of_parameters(code, network, theta)
    for row, trees in outputs.items():
        with code.ir.if_then(column.equals(row).raw):
            formulas = parameters.given([(_U, u), (TIME, time)])
            for place, tree in trees.items():
                out[place] = formulas(tree)
    return code.finish()
