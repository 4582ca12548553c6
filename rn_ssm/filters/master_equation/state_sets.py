"""Sets of states, as rows of an array, with masses that may span more than a double's range."""

from collections.abc import Iterator

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.errors import FilterError
from rn_ssm.filters.master_equation.tuning import TUNING
from rn_ssm.numerics.hashing import empty_table, look_up, slot_of

MAX_STATES = 2_000_000


def too_many_states(time: float) -> FilterError:
    return FilterError(
        f"At time {time:g}, the belief needs more than the limit of {MAX_STATES:,} states. "
        "Use 'gpf', 'lna', 'bridge' or 'bootstrap'."
    )


def locate(wanted: Floats, states: Floats) -> Ints:
    """Where each wanted state first stands among `states`, or MISSING."""
    states = np.ascontiguousarray(states)
    found = np.empty(len(wanted), dtype=np.int64)
    _find_all(empty_table(len(states)), states, np.ascontiguousarray(wanted), found)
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


def log_of(values: Floats) -> Floats:
    """The logarithm, which is −∞ at 0."""
    return np.log(values, out=np.full(values.shape, -np.inf), where=values > 0)


def bands(log_values: Floats) -> Iterator[tuple[float, Floats]]:
    """Pairs (s, v), the largest first, such that the vector is Σ eˢ v but for its least entries.

    Each v has the vector's shape, and its largest entry is 1.
    """
    rest = log_values.copy()
    for _ in range(TUNING.most_bands):
        top = rest.max()
        if top == -np.inf:
            return
        if len(rest) > TUNING.most_banded_states:
            yield top, np.exp(rest - top)
            return
        inside = rest > top - TUNING.band_width
        yield top, np.where(inside, np.exp(rest - top), 0.0)
        rest[inside] = -np.inf


@compiled
def enter_all(table: Ints, states: Floats, count: int) -> None:
    """Enter the first `count` states. Of two that are equal, the earlier one stays."""
    for i in range(count):
        look_up(table, states, i)


@compiled
def neighbour(table: Ints, states: Floats, i: int, change: Floats, count: int) -> int:
    """The index of states[i] + change. If it is not among the first `count`, it is the next."""
    for a in range(len(change)):
        states[count, a] = states[i, a] + change[a]
    return look_up(table, states, count)


@compiled
def _find_all(table: Ints, states: Floats, wanted: Floats, found: Ints) -> None:
    enter_all(table, states, len(states))
    for i in range(len(wanted)):
        found[i] = table[slot_of(table, states, wanted[i])]
