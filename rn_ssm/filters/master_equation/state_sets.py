"""Sets of states, as rows of an array with an open-addressing hash table beside it."""

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.errors import FilterError

MAX_STATES = 2_000_000
MISSING = -1
# Knuth's multiplicative hash: 2⁶⁴ over the golden ratio.
_MULTIPLIER = np.uint64(0x9E37_79B9_7F4A_7C15)


def too_many_states(time: float) -> FilterError:
    return FilterError(
        f"At time {time:g}, the belief needs more than the limit of {MAX_STATES:,} states. "
        "Use 'gpf', 'lna', 'bridge' or 'bootstrap'."
    )


def empty_table(capacity: int) -> Ints:
    """A hash table with room for this many states."""
    return np.full(2 << capacity.bit_length(), MISSING)


def locate(wanted: Floats, states: Floats) -> Ints:
    """Where each wanted state first stands among `states`, or MISSING."""
    states = np.ascontiguousarray(states)
    table = empty_table(len(states))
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


def merged_logs(states: Floats, log_masses: Floats) -> tuple[Floats, Floats]:
    """`merged`, for one logarithm of a mass for each state."""
    first = locate(states, states)
    kept = np.flatnonzero(first == np.arange(len(states)))
    totals = np.full(len(states), -np.inf)
    np.logaddexp.at(totals, first, log_masses)
    return states[kept], totals[kept]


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
    """Enter the first `count` states. Of two that are equal, the earlier one stays."""
    for i in range(count - 1, -1, -1):
        table[slot_of(table, states, states[i])] = i


@compiled
def _find_all(table: Ints, states: Floats, wanted: Floats, found: Ints) -> None:
    for i in range(len(wanted)):
        found[i] = table[slot_of(table, states, wanted[i])]
