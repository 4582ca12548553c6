"""e^{Lτ} on a fixed set of states, by scaling and squaring (Moler and Van Loan 2003)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import summing
from rn_ssm.filters.master_equation.rates import Clock, Generator, jumps_from
from rn_ssm.filters.master_equation.tuning import TUNING
from rn_ssm.filters.master_equation.uniformisation import COARSE, COARSER, FINE, poisson_weights
from rn_ssm.model.bound import BoundModel

MAX_DENSE = 1600
# A span that is this close to a whole number of base steps counts as one.
_SPAN_ROUNDING = 1e-10
# Factors are scaled up by this before a product, since subnormal numbers are slow.
_HEADROOM = 2.0**498
_LEAST_RATE = 1e-100
_LEAST_CUTOFF = 1e-295


def dense_cost(size: int) -> float:
    """The cost of the dense powers, in multiplications by a sparse entry."""
    return 0.5 * size**3 if size <= MAX_DENSE else math.inf


class Propagator:
    """Moves vectors over the states, with one more entry that collects whatever leaves the set.

    A span is taken apart in binary. Its long parts use dense matrices, each the square of the
    last, and the rest uses uniformisation. Results do not depend on which powers are at hand.

    Args:
        states: Over (state, variable).
        unit: The span that it suits best.
        cutoff: The mass that may be neglected over that span.
    """

    def __init__(
        self, bound: BoundModel, states: Floats, clock: Clock, unit: float, cutoff: float
    ) -> None:
        self.states = states
        self.cutoff = cutoff
        size = len(states) + 1
        jumps = jumps_from(bound, states, Generator.of(bound, clock, cutoff))
        exits = np.bincount(jumps.sources, jumps.rates, size)
        self._max_rate = max(exits.max(), _LEAST_RATE)
        # MISSING wraps round to the last entry.
        places = (jumps.sources, jumps.targets % size)
        moving = sparse.csr_array((jumps.rates / self._max_rate, places), (size, size))
        self._jump_chain = moving + sparse.diags_array(1 - exits / self._max_rate)
        steps = 2.0 ** math.ceil(math.log2(max(self._max_rate * unit, 1)))
        self._base_step = unit / steps
        self._step_cutoff = max(cutoff / steps / COARSER, _LEAST_CUTOFF)
        self._powers: list[Any] = []

    def series_cost(self, span: float) -> float:
        """The cost of a span without dense matrices, in multiplications."""
        return span * self._max_rate * (self._jump_chain.nnz + TUNING.call_cost)

    def forward(self, pairs: Floats, span: float) -> tuple[Floats, float]:
        """Masses over (state, FINE or COARSE) a span later, and a bound on the mass neglected."""
        steps, rest = self._split(span)
        for matrix in self._matrices(steps):
            moved = np.zeros((2, len(matrix)))
            _carry(matrix, pairs, moved)
            pairs = np.ascontiguousarray(moved.T)
        # Each base step loses its series' tail, and each level of squaring its smallest entries.
        neglected = 4 * steps * self._step_cutoff
        if rest:
            pairs, tail = _series(self._jump_chain.T, pairs, self._max_rate * rest, self.cutoff)
            neglected += tail
        return pairs, neglected

    def backward(self, values: Floats, span: float, densely: bool) -> Floats:
        """The expectation of a function of the state a span later, given each state now."""
        if densely:
            steps, span = self._split(span)
            for matrix in self._matrices(steps):
                values = matrix @ values
        return _series(self._jump_chain, values, self._max_rate * span, self.cutoff)[0]

    def _split(self, span: float) -> tuple[int, float]:
        """The base steps that dense matrices take, and the time that is left."""
        steps = math.floor(span / self._base_step * (1 + _SPAN_ROUNDING))
        steps -= steps % 2**TUNING.lowest_power
        rest = span - steps * self._base_step
        return steps, rest if rest > _SPAN_ROUNDING * span else 0.0

    def _matrices(self, steps: int) -> Iterator[Floats]:
        return (self._power(k) for k in range(steps.bit_length()) if steps >> k & 1)

    def _power(self, k: int) -> Floats:
        """The transition matrix of 2ᵏ base steps."""
        powers = list(self._powers)  # the list is replaced whole, since threads may share it
        if not powers:
            identity = sparse.eye_array(len(self.states) + 1, format="csr")
            mean = self._max_rate * self._base_step
            first, _ = _series(self._jump_chain, identity, mean, self._step_cutoff)
            powers.append(self._stochastic(first.toarray()))
        while len(powers) <= k:
            if powers[-1][:, -1].min() == 1:  # all mass has left the set
                powers.append(powers[-1])
                continue
            scaled = powers[-1] * _HEADROOM
            if len(powers) <= TUNING.lowest_power:
                powers[-1] = None
            powers.append(self._stochastic(scaled @ scaled))
        self._powers = powers
        return powers[k]

    def _stochastic(self, matrix: Floats) -> Floats:
        """Scale each row to a sum of 1, in place. Squaring would double its rounding error."""
        totals = matrix.sum(axis=1, keepdims=True)
        matrix *= matrix > totals * (self._step_cutoff / len(matrix))
        matrix /= totals
        return matrix


def _series(jump_chain: Any, vectors: Any, mean: float, cutoff: float) -> tuple[Any, float]:
    """The sum of the uniformisation series, and a bound on its tail."""
    weights, tail = poisson_weights(mean, cutoff)
    total = weights[0] * vectors
    for weight in weights[1:]:
        vectors = jump_chain @ vectors
        total = total + weight * vectors
    return total, tail


@summing
def _carry(chances: Floats, pairs: Floats, moved: Floats) -> None:
    """moved += pairsᵀ chances, in one pass over the matrix where BLAS would take two."""
    for i in range(len(chances)):
        fine = pairs[i, FINE]
        coarse = pairs[i, COARSE]
        if fine > 0:
            for j in range(len(chances)):
                moved[FINE, j] += fine * chances[i, j]
                moved[COARSE, j] += coarse * chances[i, j]
