"""Sets of states for the master equation: finding states, their neighbours and their rates."""

import functools
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.codegen.jit import Kernel, compiled
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.model.expressions import TIME, symbol
from rn_ssm.model.network import Network

MISSING = -1
_MULTIPLIER = np.uint64(0x9E37_79B9_7F4A_7C15)

RATES = Signature(
    early=Kind.REAL,
    late=Kind.REAL,
    lean=Kind.REAL,
    state=Kind.REALS,
    theta=Kind.REALS,
    out=Kind.REALS,
)
call_rates = caller(RATES)


class Clock(NamedTuple):
    """Rates frozen at  h(early) + lean · (h(late) − h(early))."""

    early: float = 0.0
    late: float = 0.0
    lean: float = 0.0


@functools.lru_cache(maxsize=128)
def rate_kernel(network: Network) -> Kernel:
    """kernel(early, late, lean, state, theta, out) writes each propensity under a Clock.

    It returns 1 if all are valid. A reaction that changes nothing is left at 0.
    """
    code = Code(RATES)
    early, late, lean, state, theta, out = code.arguments
    formulas = Formulas.of_parameters(code, network, theta)
    formulas = formulas.given((symbol(x), state[i]) for i, x in enumerate(network.species))
    first, second = (formulas.given([(TIME, time)]) for time in (early, late))
    valid = lean.equals(lean)
    for j, reaction in enumerate(network.reactions):
        h = first(reaction.guarded_propensity)
        valid &= (h >= 0) & (h < np.inf)
        if TIME in reaction.propensity.free_symbols:
            other = second(reaction.guarded_propensity)
            valid &= (other >= 0) & (other < np.inf)
            h = (h + lean * (other - h)).at_least(0)
        out[j] = h if network.stoichiometry[:, j].any() else 0
    return code.finish(valid.choose(code.word(1), code.word(0)))


def empty_table(capacity: int) -> Ints:
    """A hash table with room for this many states."""
    return np.full(2 << capacity.bit_length(), MISSING)


def locate(wanted: Floats, states: Floats) -> Ints:
    """Where each wanted state first stands among `states`, or MISSING."""
    states, table = np.ascontiguousarray(states), empty_table(len(states))
    found = np.empty(len(wanted), dtype=np.int64)
    enter_all(table, states, len(states))
    _find_all(table, states, np.ascontiguousarray(wanted), found)
    return found


def merged(states: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Distinct states, each with the total of its rows of `masses`."""
    first = locate(states, states)
    kept = np.flatnonzero(first == np.arange(len(states)))
    totals = [np.bincount(first, column, len(states))[kept] for column in masses.T]
    return states[kept], np.column_stack(totals)


@compiled
def slot_of(table: Ints, states: Floats, state: Floats) -> int:
    """The slot that holds this state's index, or the empty one where it belongs."""
    code = np.uint64(0)
    for count in state:
        code = (code + np.uint64(count)) * _MULTIPLIER
        code ^= code >> np.uint64(32)
    slot = int(code >> np.uint64(8)) & (len(table) - 1)
    while table[slot] != MISSING:
        same = True
        for i in range(len(state)):
            same &= states[table[slot], i] == state[i]
        if same:
            break
        slot = (slot + 1) & (len(table) - 1)
    return slot


@compiled
def enter_all(table: Ints, states: Floats, count: int) -> None:
    for i in range(count - 1, -1, -1):
        table[slot_of(table, states, states[i])] = i


@compiled
def _find_all(table: Ints, states: Floats, wanted: Floats, found: Ints) -> None:
    for i in range(len(wanted)):
        found[i] = table[slot_of(table, states, wanted[i])]


@compiled
def fill_rates(
    kernel: int, clock: tuple[float, float, float], states: Floats, theta: Floats, rates: Floats
) -> int:
    """Write the rates over (state, reaction). Returns a state with an invalid one, or MISSING."""
    for i in range(len(states)):
        if not call_rates(
            kernel,
            early=clock[0],
            late=clock[1],
            lean=clock[2],
            state=states[i],
            theta=theta,
            out=rates[i],
        ):
            return i
    return MISSING
