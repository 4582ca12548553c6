"""The right-hand side of the moment equations, as generated code:

    μ' = A h        Q' = M Q + (M Q)ᵀ + A diag(h) Aᵀ,  with M = A J.

The LNA and the GPF differ only in what they take for h and its Jacobian J. The unknowns are μ,
then the upper triangle of Q by rows.
"""

import collections
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import sympy as sp

from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.codegen.jit import Kernel
from rn_ssm.filters.moments.belief import packed_index
from rn_ssm.filters.moments.belief import unknowns as unknowns
from rn_ssm.filters.moments.expectations import Covariance, Linearisation
from rn_ssm.model.expressions import TIME, symbol
from rn_ssm.model.network import Network
from rn_ssm.numerics.dormand_prince import EQUATIONS

Closure = Callable[[Formulas, sp.Expr, list[sp.Symbol], Covariance], Linearisation]

# Straight-line code is fastest, but its size, and so the time to compile it, grows as n³.
MAX_UNROLLED = 10


class MomentEquations(NamedTuple):
    """kernel(time, moments, theta, slopes, scratch), which leaves h at the start of `scratch`."""

    kernel: Kernel
    scratch_size: int


@functools.lru_cache(maxsize=128)
def moment_equations(network: Network, closure: Closure, still: int = 0) -> MomentEquations:
    """`still` more variables, which never change, carry covariances with an earlier time."""
    code = Code(EQUATIONS)
    time, moments, theta, slopes, scratch = code.arguments
    size, reactions = len(network.variables) + still, len(network.reactions)
    position = {symbol(name): i for i, name in enumerate(network.species)}
    formulas = Formulas.of_parameters(code, network, theta)
    formulas = formulas.given([(TIME, time), *((x, moments[i]) for x, i in position.items())])

    drift, M, diffusion = (_Sums() for _ in range(3))
    for j, reaction in enumerate(network.reactions):
        xs = sorted(reaction.propensity.free_symbols & position.keys(), key=position.__getitem__)
        names = {
            pair: sp.Dummy(real=True) for pair in itertools.combinations_with_replacement(xs, 2)
        }
        scope = formulas.given(
            (name, moments[packed_index(position[a], position[b], size)])
            for (a, b), name in names.items()
        )
        h, gradient = closure(scope, reaction.propensity, xs, _symmetric(names))
        scratch[j] = h
        changes = [(i, A) for i, A in enumerate(network.stoichiometry[:, j].tolist()) if A]
        for i, A in changes:
            drift.add(i, h * A)
            for x, slope in zip(xs, gradient, strict=True):
                M.add((i, position[x]), slope * A)
        # Below one molecule h can be negative, and as a variance it would make Q indefinite.
        for (a, A), (b, B) in itertools.combinations_with_replacement(changes, 2):
            diffusion.add(packed_index(a, b, size), h.at_least(0) * (A * B))

    for i in range(size):
        slopes[i] = drift.get(i, 0)
    if size <= MAX_UNROLLED:
        _unrolled_product(M, moments, slopes, size)
    else:
        _looped_product(M, moments, slopes, size, scratch.shifted(reactions))
    for index, term in diffusion.items():
        slopes[index] += term
    return MomentEquations(code.finish(), reactions + len(M) + 2 * size * size)


class _Sums(collections.UserDict[Any, Value]):
    def add(self, key: Any, term: Value) -> None:
        self[key] = self[key] + term if key in self else term


def _symmetric(names: dict[tuple[sp.Symbol, sp.Symbol], sp.Symbol]) -> Covariance:
    return lambda a, b: names[a, b] if (a, b) in names else names[b, a]


def _unrolled_product(M: _Sums, moments: Array, slopes: Array, size: int) -> None:
    """Write M Q + (M Q)ᵀ."""
    MQ = _Sums()
    for ((i, k), entry), b in itertools.product(M.items(), range(size)):
        MQ.add((i, b), entry * moments[packed_index(min(k, b), max(k, b), size)])
    for a, b in itertools.combinations_with_replacement(range(size), 2):
        terms = [MQ[key] for key in ((a, b), (b, a)) if key in MQ]
        slopes[packed_index(a, b, size)] = sum(terms[1:], terms[0]) if terms else 0


def _looped_product(M: _Sums, moments: Array, slopes: Array, size: int, scratch: Array) -> None:
    """The same by loops, over a full copy of Q and a table of the entries of M."""
    code = scratch.code
    Q, MQ, entries = (scratch.shifted(i * size * size) for i in range(3))
    for slot, entry in enumerate(M.values()):
        entries[slot] = entry
    rows, columns = (code.table([key[axis] * size for key in M]) for axis in (0, 1))

    with code.counting(0, size) as a, code.counting(a, size) as b:
        Q[a * size + b] = Q[b * size + a] = moments[packed_index(a, b, size)]
    with code.counting(0, size * size) as i:
        MQ[i] = 0
    with code.counting(0, len(M)) as i:
        entry, target, source = entries[i], MQ.shifted(rows[i]), Q.shifted(columns[i])
        with code.counting(0, size) as b:
            target[b] += entry * source[b]
    with code.counting(0, size) as a, code.counting(a, size) as b:
        slopes[packed_index(a, b, size)] = MQ[a * size + b] + MQ[b * size + a]
