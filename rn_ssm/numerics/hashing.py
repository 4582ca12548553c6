"""Finds equal rows of whole numbers, by a hash table of their indices with linear probing."""

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled

MISSING = -1
# Knuth's multiplicative hash: 2⁶⁴ over the golden ratio.
_MULTIPLIER = np.uint64(0x9E37_79B9_7F4A_7C15)


def empty_table(capacity: int) -> Ints:
    """A hash table with room for this many rows. Its length is a power of 2."""
    return np.full(2 << capacity.bit_length(), MISSING)


@compiled
def slot_of(table: Ints, rows: Floats | Ints, row: Floats | Ints) -> int:
    """The slot that holds the index of a row equal to this, or the empty one where it belongs."""
    code = np.uint64(0)
    for number in row:
        code = (code + np.uint64(number)) * _MULTIPLIER
        code ^= code >> np.uint64(32)
    slot = int(code >> np.uint64(8)) & (len(table) - 1)
    while table[slot] != MISSING:
        is_same = True
        for i in range(len(row)):
            is_same &= rows[table[slot], i] == row[i]
        if is_same:
            break
        slot = (slot + 1) & (len(table) - 1)
    return slot


@compiled
def look_up(table: Ints, rows: Floats | Ints, new: int) -> int:
    """The index of the entered row that equals rows[new]. If there is none, `new` is entered."""
    slot = slot_of(table, rows, rows[new])
    if table[slot] == MISSING:
        table[slot] = new
    return table[slot]
