"""Implicit steps of the master equation on a line of states, where its matrix is banded.

The method is the L-stable SDIRK of order 2 (Alexander 1977), whose two stages share one matrix.
"""

import math

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.numerics.banded import eliminate, substitute

_GAMMA = 1 - math.sqrt(0.5)
# Each mass gains the first before a step, and is 0 below the second after it. So the tails turn
# neither negative nor subnormal, which is slow.
_PADDING = 1e-280
_FLOOR = 1e-270


@compiled
def factorise(rates: Floats, jumps: Ints, step: float, band: Floats, scratch: Floats) -> None:
    """Write the factors of I − γ·step·Lᵀ to `band`, which is over (point, diagonal).

    Args:
        rates: Over (point, reaction). Jumps off the line are left out.
        jumps: The points by which each reaction moves.
    """
    band[:] = 0.0
    scratch[:] = 1.0
    for k, jump in enumerate(jumps):
        for i in range(max(-jump, 0), min(len(band) - jump, len(band))):
            band[i, band.shape[1] // 2 + jump] += _GAMMA * step * rates[i, k]
    eliminate(band, scratch)


@compiled
def advance(band: Floats, p: Floats, q: Floats, scratch: Floats) -> float:
    """One step, q = (1 + √2) S² p − √2 S p with S = (I − γ·step·L)⁻¹. Returns Σ |q − p|."""
    size = len(band)
    for i in range(size):
        scratch[i] = p[i] + _PADDING
    substitute(band, scratch)
    for i in range(size):
        q[i] = scratch[i]
    substitute(band, q)
    for i in range(size):
        value = (1 + math.sqrt(2)) * q[i] - math.sqrt(2) * scratch[i]
        q[i] = value if value > _FLOOR else 0.0
    scale = 1 / ordered_sum(q, size)
    for i in range(size):
        q[i] *= scale
        scratch[i] = abs(q[i] - p[i])
    return ordered_sum(scratch, size)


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
