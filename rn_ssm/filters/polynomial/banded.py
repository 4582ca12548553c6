"""Implicit steps of the master equation on a line of states, where its matrix is banded."""

import math

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled, summing

_GAMMA = 1 - math.sqrt(0.5)


@compiled
def factorise(rates: Floats, jumps: Ints, step: float, band: Floats) -> None:
    """The LU factors of I − γ·step·L. band[reach + i − j, j] has the entry (i, j).

    Jumps off the line are left out. Columns sum to 1, so no pivoting is needed. The diagonal is
    stored inverted, and each column above it is scaled by that.
    """
    size, reach = len(rates), len(band) // 2
    for row in range(len(band)):
        for j in range(size):
            band[row, j] = row == reach
    for k in range(len(jumps)):
        low, high = max(-jumps[k], 0), min(size - jumps[k], size)
        diagonal, target, h = band[reach, low:], band[reach + jumps[k], low:], rates[low:, k]
        for j in range(high - low):
            diagonal[j] += _GAMMA * step * h[j]
            target[j] -= _GAMMA * step * h[j]
    if reach == 1:  # the running pivot stays in a register
        upper, diagonal, lower, ratio = band[0], band[1], band[2], 0.0
        for j in range(size):
            inverse = 1 / (diagonal[j] - ratio * upper[j])
            ratio = lower[j] * inverse
            upper[j], diagonal[j], lower[j] = upper[j] * inverse, inverse, ratio
        return
    for j in range(size):
        inverse = 1 / band[reach, j]
        band[reach, j] = inverse
        for d in range(1, reach + 1):
            band[reach - d, j] *= inverse
            band[reach + d, j] *= inverse
            for e in range(1, min(reach, size - 1 - j) + 1):
                band[reach + d - e, j + e] -= band[reach + d, j] * band[reach - e, j + e]


@summing
def _solve(band: Floats, x: Floats, size: int) -> None:
    reach = len(band) // 2
    if reach == 1:  # the running value stays in a register
        upper, lower, value = band[0], band[2], x[0]
        for j in range(1, size):
            x[j] = value = x[j] - lower[j - 1] * value
        for back in range(1, size):
            j = size - back
            x[j - 1] = value = x[j - 1] - upper[j] * value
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


@summing
def advance(band: Floats, p: Floats, q: Floats, spare: Floats, size: int) -> float:
    """One L-stable step of order 2, q = (1 + √2) S² p − √2 S p with S = (I − γ·step·L)⁻¹.

    Returns Σ |q − p|. The floor keeps the tails from turning negative or subnormal.
    """
    for i in range(size):
        spare[i] = p[i] + 1e-280
    _solve(band, spare, size)
    for i in range(size):
        q[i] = spare[i]
    _solve(band, q, size)
    total = moved = 0.0
    for i in range(size):
        value = (1 + math.sqrt(2)) * q[i] - math.sqrt(2) * spare[i]
        q[i] = value = value if value > 1e-270 else 0.0
        total += value
    scale = 1 / total
    for i in range(size):
        q[i] *= scale
        moved += abs(q[i] - p[i])
    return moved
