"""Draws from any law in compiled code: of bursts, of dwell times, and by `when` events.

A stream is one word, which each function takes and hands back. Counts are exact at any size, by
the order statistics of Ahrens and Dieter (1974); gamma draws are Marsaglia and Tsang's (2000).
"""

import functools
import math

import numba
import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.codegen.indirect import address_of, indirect_caller
from rn_ssm.codegen.jit import compiled
from rn_ssm.codegen.random import next_uniform
from rn_ssm.model.domains import LARGEST_COUNT
from rn_ssm.process import masses

Stream = np.uint64
Draw = tuple[float, Stream]

# A count with a smaller mean is found by inversion.
_INVERTED = 64.0
_TOTAL = numba.float64(numba.int64, numba.uint64, *[numba.float64] * 4)
# In compiled code, call_total(total_address(), (family, stream, count, a, b, c)) is `_total`.
call_total = indirect_caller(_TOTAL)


@functools.cache
def total_address() -> int:
    return address_of(_total, _TOTAL)


@compiled
def fill_totals(address: int, family: int, key: int, columns: Floats, out: Floats) -> None:
    """The sum of so many draws, for each column of the rows (count, a, b, c)."""
    stream = np.uint64(key)
    for i in range(len(out)):
        _, stream = next_uniform(stream)
        count, a, b, c = columns[0, i], columns[1, i], columns[2, i], columns[3, i]
        out[i] = call_total(address, (family, stream, count, a, b, c)) if count else 0.0


@compiled
def _total(family: int, stream: Stream, count: float, a: float, b: float, c: float) -> float:
    """The sum of `count` draws, or NaN if the arguments are invalid.

    `Exactly` is a count here, which is rounded at random so that an optimiser can move it.
    """
    # A caller's seeds may be the successive states of one stream.
    stream = np.uint64(next_uniform(stream)[0] * 2.0**63) ^ stream
    if not 0 <= count <= LARGEST_COUNT:
        return math.nan
    if family == masses.EXACTLY and 0 <= a <= LARGEST_COUNT:
        return count * (a // 1) + _binomial(stream, count, a % 1)[0]
    if family == masses.EXACTLY:
        return math.nan
    if not masses.is_regular(family, a, b, c):
        return count * masses.point_mass(family, a, b, c)
    if family in (masses.INFLATED_POISSON, masses.INFLATED_NEGATIVE_BINOMIAL):
        count, stream = _binomial(
            stream, count, 1 - (b if family == masses.INFLATED_POISSON else c)
        )
    if family in (masses.NEGATIVE_BINOMIAL, masses.INFLATED_NEGATIVE_BINOMIAL):
        if count * b == 1:
            return math.log(next_uniform(stream)[0]) // -math.log1p(1 / (count * a))
        if count and b < math.inf:
            count, stream = _gamma(stream, count * b)
            count /= b
        return _poisson(stream, count * a)
    if family in (masses.POISSON, masses.INFLATED_POISSON):
        return _poisson(stream, count * a)
    if family == masses.BINOMIAL:
        return _binomial(stream, count * np.rint(a), b)[0]
    total = 0.0
    for _ in range(int(count)):
        value, stream = _one(family, stream, a, b, c)
        total += value
    return total


@compiled
def _one(family: int, stream: Stream, a: float, b: float, c: float) -> Draw:
    if family == masses.BETA_BINOMIAL:
        chance, stream = _beta(stream, b, c)
        return _binomial(stream, np.rint(a), chance)
    if family == masses.BETA:
        return _beta(stream, a, b)
    if family == masses.GAMMA:
        x, stream = _gamma(stream, a)
        return x / b, stream
    if family in (masses.UNIFORM, masses.LOG_UNIFORM, masses.EXPONENTIAL):
        u, stream = next_uniform(stream)
        if family == masses.EXPONENTIAL:
            return -math.log(u) / a, stream
        return (a + u * (b - a) if family == masses.UNIFORM else a * (b / a) ** u), stream
    z, stream = _normal(stream)
    if family == masses.STUDENT_T:
        x, stream = _gamma(stream, a / 2)
        return b + c * z * math.sqrt(a / (2 * x)), stream
    if family == masses.HALF_NORMAL:
        return a * abs(z), stream
    if family == masses.ROUNDED_NORMAL:
        return max(np.ceil(a + b * z - 0.5), 0.0), stream
    return (math.exp(a + b * z) if family == masses.LOG_NORMAL else a + b * z), stream


@compiled
def _normal(stream: Stream) -> Draw:
    u, stream = next_uniform(stream)
    v, stream = next_uniform(stream)
    return math.sqrt(-2 * math.log(u)) * math.cos(2 * math.pi * v), stream


@compiled
def _gamma(stream: Stream, shape: float) -> Draw:
    d = shape + (shape < 1) - 1 / 3
    while True:
        z, stream = _normal(stream)
        u, stream = next_uniform(stream)
        x = z / math.sqrt(9 * d)
        if x > -1 and math.log(u) < z * z / 2 + d * (3 * math.log1p(x) - x * (3 + x * (3 + x))):
            u, stream = next_uniform(stream)
            return d * (1 + x) ** 3 * (u ** (1 / shape) if shape < 1 else 1.0), stream


@compiled
def _beta(stream: Stream, a: float, b: float) -> Draw:
    x, stream = _gamma(stream, a)
    y, stream = _gamma(stream, b)
    u, stream = next_uniform(stream)
    return (x / (x + y) if x + y else 1.0 * (u * (a + b) < a)), stream


@compiled
def _binomial(stream: Stream, trials: float, p: float) -> Draw:
    found = 0.0
    while trials * min(p, 1 - p) > _INVERTED:
        rank = np.floor(trials * p)
        x, stream = _beta(stream, rank, trials + 1 - rank)
        if x <= p:
            found, trials, p = found + rank, trials - rank, (p - x) / (1 - x)
        else:
            trials, p = rank - 1, p / x
    rare = min(p, 1 - p)
    u, stream = next_uniform(stream)
    k, mass = 0.0, math.exp(trials * math.log1p(-rare))
    while u > mass > 0 and k < trials:
        u -= mass
        k += 1
        mass *= (trials + 1 - k) / k * rare / (1 - rare)
    return found + (k if p == rare else trials - k), stream


@compiled
def _poisson(stream: Stream, mean: float) -> float:
    if not mean <= LARGEST_COUNT:
        return math.nan
    found = 0.0
    while mean > _INVERTED:
        rank = np.floor(mean * 7 / 8)
        x, stream = _gamma(stream, rank)
        if x >= mean:
            return found + _binomial(stream, rank - 1, mean / x)[0]
        found, mean = found + rank, mean - x
    u, _ = next_uniform(stream)
    k, mass = 0.0, math.exp(-mean)
    while u > mass > 0:
        u -= mass
        k += 1
        mass *= mean / k
    return found + k
