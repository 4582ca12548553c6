"""The parts of a network's rates that can jump, kink or swell in time, and bounds on them."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational

from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.codegen.intervals import Intervals
from rn_ssm.codegen.jit import Kernel
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.model.expressions import TIME, names_in, symbol
from rn_ssm.model.functions import Branches, Group, Quotient, Remainder, Staircase
from rn_ssm.model.network import Network

BOUNDS = Signature(
    start=Kind.REAL, end=Kind.REAL, state=Kind.REALS, theta=Kind.REALS, out=Kind.REALS
)
call_bounds = caller(BOUNDS)


class Watchers(NamedTuple):
    """The kernel writes a low and a high bound over [start, end] for each watched part.

    Attributes:
        jumps: How many parts come first: conditions and whole numbers, at which a rate can jump.
        kinks: How many come next: conditions at which its slope can jump.
        sizes: How many come last: functions whose size should change only modestly.
    """

    kernel: Kernel
    jumps: int
    kinks: int
    sizes: int


class _Watched(NamedTuple):
    jumps: list[sp.Basic]
    kinks: list[sp.Basic]
    sizes: list[sp.Basic]


@functools.lru_cache(maxsize=128)
def switching_variables(network: Network) -> tuple[int, ...]:
    """The indices of the variables that decide when a rate switches, as G does in time > 4 + G."""
    used = names_in(*itertools.chain(*_watched(network, with_state=True)))
    return tuple(i for i, name in enumerate(network.variables) if name in used)


@functools.lru_cache(maxsize=128)
def watchers_of(network: Network, with_state: bool) -> Watchers | None:
    """None if there is nothing to watch. Parts that use the state count only `with_state`."""
    watched = _watched(network, with_state)
    if not any(watched):
        return None
    code = Code(BOUNDS)
    start, end, state, theta, out = code.arguments
    formulas = Formulas.of_parameters(code, network, theta)
    if with_state:
        names = [network.variables[i] for i in switching_variables(network)]
        formulas = formulas.given((symbol(name), state[i]) for i, name in enumerate(names))
    bounds = Intervals(formulas, start, end)
    for i, tree in enumerate(itertools.chain(*watched)):
        low, high = bounds(tree)
        if not isinstance(tree, sp.Expr):
            low = low.choose(1, 0)
            high = high.choose(1, 0)
        out[2 * i] = low
        out[2 * i + 1] = high
    return Watchers(code.finish(), *map(len, watched))


def _watched(network: Network, with_state: bool) -> _Watched:
    kinds = (sp.Function, sp.Pow, sp.Min, sp.Max, Relational)
    parts = set().union(*(each.rate.tree.atoms(*kinds) for each in network.reactions))
    watched = _Watched([], [], [])
    for part in sorted(parts, key=sp.default_sort_key):
        if TIME not in part.free_symbols or isinstance(part, Group):
            continue
        uses_state = not names_in(part).isdisjoint(network.variables)
        if uses_state and (not with_state or isinstance(part, sp.Piecewise | Branches)):
            continue
        if isinstance(part, Relational | Staircase):
            watched.jumps.append(part)
            continue
        if isinstance(part, Remainder):
            watched.jumps.append(Quotient(*part.args))
        watched.kinks.extend(_kinks(part))
        watched.sizes.append(part)
    return watched


def _kinks(part: sp.Basic) -> Iterator[sp.Basic]:
    if isinstance(part, sp.Abs):
        yield sp.Lt(part.args[0], 0, evaluate=False)
    elif isinstance(part, sp.Min | sp.Max):
        for one, other in itertools.combinations(part.args, 2):
            if TIME in one.free_symbols | other.free_symbols:
                yield sp.Lt(one, other, evaluate=False)
