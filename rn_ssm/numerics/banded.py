"""Solves (E − Lᵀ) t = p for a banded generator L, and a diagonal E of rates of leaving.

t is the expected time in each state before leaving, from the masses p. Elimination without
subtraction (Grassmann, Taksar and Heyman 1985) keeps every entry accurate, however small E is.
"""

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled, summing


@compiled
def eliminate(band: Floats, exits: Floats) -> None:
    """Remove the states in order, and pass each one's jumps on to those that lead to it.

    Args:
        band: The rate from i to j, at [i, reach + j − i]. The diagonal gets 1 over each pivot.
        exits: E, over the states. It is overwritten.
    """
    size = len(band)
    reach = band.shape[1] // 2
    for k in range(size):
        onward = band[k, reach + 1 :]
        pivot = exits[k]
        for j in range(reach):
            pivot += onward[j]
        band[k, reach] = inverse = 1 / pivot
        for d in range(1, min(reach, size - 1 - k) + 1):
            share = band[k + d, reach - d] * inverse
            if share > 0:
                exits[k + d] += share * exits[k]
                row = band[k + d, reach - d + 1 :]
                for j in range(reach):
                    row[j] += share * onward[j]


@compiled
def substitute(band: Floats, values: Floats) -> None:
    """Turn p into t in place, with a band that has been through `eliminate`."""
    size = len(band)
    reach = band.shape[1] // 2
    if reach == 1:
        _substitute_tridiagonal(band, values)
        return
    for k in range(size):
        share = values[k] * band[k, reach]
        for d in range(1, min(reach, size - 1 - k) + 1):
            values[k + d] += share * band[k, reach + d]
    for k in range(size - 1, -1, -1):
        arriving = values[k]
        for d in range(min(reach, size - 1 - k), 0, -1):
            arriving += values[k + d] * band[k + d, reach - d]
        values[k] = arriving * band[k, reach]


@summing
def _substitute_tridiagonal(band: Floats, values: Floats) -> None:
    """The same, with the running value in a register."""
    value = onward = 0.0
    for k in range(len(band)):
        values[k] = value = values[k] + value * onward
        onward = band[k, 1] * band[k, 2]
    value = back = 0.0
    for k in range(len(band) - 1, -1, -1):
        values[k] = value = values[k] * band[k, 1] + value * (back * band[k, 1])
        back = band[k, 0]
