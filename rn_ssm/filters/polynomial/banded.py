"""Implicit steps of the master equation on a line of states, where its matrix is banded.

The method is the L-stable SDIRK of order 2 (Alexander 1977), whose two stages share one matrix.
"""

import math

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled, summing

_GAMMA = 1 - math.sqrt(0.5)
# Each mass gains the first before a step, and is 0 below the second after it. So the tails turn
# neither negative nor subnormal, which is slow.
_PADDING = 1e-280
_FLOOR = 1e-270


@compiled
def factorise(rates: Floats, jumps: Ints, step: float, band: Floats) -> None:
    """The LU factors of I − γ·step·L. Its columns sum to 1, so no pivoting is needed.

    Args:
        rates: Over (point, reaction). Jumps off the line are left out.
        jumps: The points by which each reaction moves.
        band: Gets the entry (i, j) at [reach + i − j, j]. The diagonal is stored inverted, and each
            column above it is scaled by that.
    """
    size = len(rates)
    reach = len(band) // 2
    for row in range(len(band)):
        for j in range(size):
            band[row, j] = row == reach
    for k in range(len(jumps)):
        low = max(-jumps[k], 0)
        high = min(size - jumps[k], size)
        diagonal = band[reach, low:]
        target = band[reach + jumps[k], low:]
        h = rates[low:, k]
        for j in range(high - low):
            diagonal[j] += _GAMMA * step * h[j]
            target[j] -= _GAMMA * step * h[j]
    if reach == 1:
        _factorise_tridiagonal(band[0], band[1], band[2])
        return
    for j in range(size):
        inverse = 1 / band[reach, j]
        band[reach, j] = inverse
        for d in range(1, reach + 1):
            band[reach - d, j] *= inverse
            band[reach + d, j] *= inverse
            for e in range(1, min(reach, size - 1 - j) + 1):
                band[reach + d - e, j + e] -= band[reach + d, j] * band[reach - e, j + e]


@compiled
def _factorise_tridiagonal(upper: Floats, diagonal: Floats, lower: Floats) -> None:
    """The Thomas algorithm, whose running pivot stays in a register."""
    ratio = 0.0
    for j in range(len(diagonal)):
        inverse = 1 / (diagonal[j] - ratio * upper[j])
        ratio = lower[j] * inverse
        upper[j] *= inverse
        diagonal[j] = inverse
        lower[j] = ratio


@summing
def _solve(band: Floats, x: Floats, size: int) -> None:
    reach = len(band) // 2
    if reach == 1:  # the running value stays in a register
        upper = band[0]
        lower = band[2]
        value = x[0]
        for j in range(1, size):
            value = x[j] - lower[j - 1] * value
            x[j] = value
        for back in range(1, size):
            j = size - back
            value = x[j - 1] - upper[j] * value
            x[j - 1] = value
    else:
        for j in range(size):
            for d in range(1, min(reach, size - 1 - j) + 1):
                x[j + d] -= band[reach + d, j] * x[j]
        for j in range(size - 1, 0, -1):
            for d in range(1, min(reach, j) + 1):
                x[j - d] -= band[reach - d, j] * x[j]
    inverses = band[reach]
    for j in range(size):
        x[j] *= inverses[j]


@compiled
def advance(band: Floats, p: Floats, q: Floats, spare: Floats) -> float:
    """One step, q = (1 + √2) S² p − √2 S p with S = (I − γ·step·L)⁻¹. Returns Σ |q − p|."""
    size = band.shape[1]
    for i in range(size):
        spare[i] = p[i] + _PADDING
    _solve(band, spare, size)
    for i in range(size):
        q[i] = spare[i]
    _solve(band, q, size)
    for i in range(size):
        value = (1 + math.sqrt(2)) * q[i] - math.sqrt(2) * spare[i]
        q[i] = value if value > _FLOOR else 0.0
    scale = 1 / ordered_sum(q, size)
    for i in range(size):
        q[i] *= scale
        spare[i] = abs(q[i] - p[i])
    return ordered_sum(spare, size)


@compiled
def ordered_sum(values: Floats, size: int) -> float:
    """The sum of the first values, in four interleaved parts so that additions overlap.

    A sum that the compiler may reorder differs in its last bits between fresh and cached code.
    """
    first = second = third = fourth = 0.0
    for block in range(size // 4):
        first += values[4 * block]
        second += values[4 * block + 1]
        third += values[4 * block + 2]
        fourth += values[4 * block + 3]
    for i in range(size - size % 4, size):
        first += values[i]
    return (first + second) + (third + fourth)
