"""A belief that is a mean μ and a covariance Q, packed as μ and then Q's upper triangle by rows."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled


class Moments(NamedTuple):
    """The belief of a Gaussian or gamma filter.

    Attributes:
        moments: μ and Q, packed, of shape (unknowns(size),).
        solver_state: The next step size, and the record of findings that `checks` lays out.
    """

    moments: Floats
    solver_state: Floats

    @classmethod
    def of(cls, mean: Floats, covariance: Floats, solver_state: Floats) -> "Moments":
        """From a mean of shape (size,) and a covariance of shape (size, size)."""
        triangle = covariance.take(_upper_triangle(len(mean)))
        return cls(np.concatenate([mean, triangle]), solver_state)

    @property
    def mean(self) -> Floats:
        size = (math.isqrt(9 + 8 * len(self.moments)) - 3) // 2
        return self.moments[:size]

    @property
    def covariance(self) -> Floats:
        return self.moments[positions(len(self.mean))]

    def copy(self) -> "Moments":
        return Moments(self.moments.copy(), self.solver_state.copy())

    def reset(self, columns: Ints) -> "Moments":
        """With these variables at exactly 0."""
        moments = self.moments.copy()
        moments[columns] = 0
        moments[positions(len(self.mean))[columns]] = 0
        return Moments(moments, self.solver_state)


def unknowns(size: int) -> int:
    """The length of the packed moments of `size` variables."""
    return size * (size + 3) // 2


def packed_index(a: Any, b: Any, size: int) -> Any:
    """Where Q_ab, with a ≤ b, stands among the moments. Also for arrays and generated words."""
    return ((a * (2 * size - 1 - a)) >> 1) + b + size


def unordered_index(a: Any, b: Any, size: int) -> Any:
    """The same for any a and b, of which either may be a generated word."""
    if isinstance(a, int) and isinstance(b, int):
        return packed_index(min(a, b), max(a, b), size)
    word, other = (b, a) if isinstance(a, int) else (a, b)
    return packed_index(word.at_most(word.like(other)), word.at_least(word.like(other)), size)


_packed_index = compiled(packed_index)


@compiled
def place_of(a: int, b: int, size: int) -> int:
    """The same in compiled code, for any a and b."""
    return _packed_index(min(a, b), max(a, b), size)


@functools.lru_cache(maxsize=16)
def positions(size: int) -> Ints:
    """Where each entry of Q stands among the moments, of shape (size, size)."""
    a, b = np.ogrid[:size, :size]
    return packed_index(np.minimum(a, b), np.maximum(a, b), size)


@functools.lru_cache(maxsize=16)
def _upper_triangle(size: int) -> Ints:
    return np.flatnonzero(np.triu(np.ones((size, size))))


@compiled
def covariance(moments: Floats, size: int, a: int, b: int) -> float:
    """Q_ab."""
    return moments[place_of(a, b, size)]


@compiled
def unpack(moments: Floats, Q: Floats, size: int) -> None:
    """Write the covariance into the top left corner of the matrix Q."""
    index = size
    for a in range(size):
        for b in range(a, size):
            Q[a, b] = Q[b, a] = moments[index]
            index += 1


@compiled
def pack(moments: Floats, Q: Floats, size: int) -> None:
    """The reverse of `unpack`, which also removes any asymmetry that rounding has left."""
    index = size
    for a in range(size):
        for b in range(a, size):
            moments[index] = (Q[a, b] + Q[b, a]) / 2
            index += 1


@compiled
def reset_counters(moments: Floats, size: int, first: int, stop: int) -> None:
    """Set the variables first…stop − 1 to exactly 0."""
    for a in range(first, stop):
        moments[a] = 0.0
        for b in range(size):
            moments[place_of(a, b, size)] = 0.0
