"""The master equation by uniformisation (Jensen 1953), on a set that grows as mass arrives.

With Λ at least every state's total rate,  e^{Lτ} = Σ_k Poisson(k; Λτ) (I + L/Λ)ᵏ.  No term is
negative, so even tiny probabilities are accurate.

Each state has a pair of masses. The fine one is dropped where it falls below a cut-off, and the
coarse one at a cut-off COARSER times as large. The gap between them shows how much a later row
draws on the fringe of the set.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.master_equation.rates import Generator, write_rates
from rn_ssm.filters.master_equation.state_sets import enter_all, neighbour
from rn_ssm.numerics.hashing import empty_table

COARSER = 1000.0
FINE, COARSE = range(2)
DONE, PAUSED, FULL, TOO_FAST, INVALID = range(5)
# The entries of `Workspace.progress`.
COUNT, TERM, CULPRIT = range(3)
# Python handles Ctrl-C between calls.
_WORK_PER_CALL = 20_000_000
# It marks a state that nothing leaves as opened.
_LEAST_RATE = 1e-300


class Workspace(NamedTuple):
    """Room for a growing set. A state is opened when enough mass first reaches it.

    Attributes:
        targets: Where each jump leads, over (state, reaction).
        chances: h/Λ for each reaction, and then the total rate, which is 0 until it is opened.
        terms: The latest term and the next, over (parity, state, FINE or COARSE).
        total: The sum so far, over (state, FINE or COARSE).
        dropped: Its one entry is the fine mass that has been dropped.
    """

    table: Ints
    states: Floats
    targets: Ints
    chances: Floats
    terms: Floats
    total: Floats
    dropped: Floats
    progress: Ints

    @classmethod
    def holding(cls, states: Floats, pairs: Floats, reactions: int, room: int) -> "Workspace":
        size, width = states.shape
        space = cls(
            table=empty_table(room),
            states=np.empty((room, width)),
            targets=np.empty((room, reactions), np.int32),
            chances=np.zeros((room, reactions + 1)),
            terms=np.zeros((2, room, 2)),
            total=np.zeros((room, 2)),
            dropped=np.zeros(1),
            progress=np.array([size, 0, 0]),
        )
        space.states[:size] = states
        space.terms[0, :size] = pairs
        return space


def poisson_weights(mean: float, cutoff: float) -> tuple[Floats, float]:
    """Poisson(k; mean) up to where it falls below the cut-off, and a bound on the rest's sum."""
    depth = -math.log(cutoff)
    k = np.arange(int(mean + math.sqrt(2 * depth * mean) + depth) + 2)
    weights = np.exp(special.xlogy(k, mean) - mean - special.gammaln(k + 1))
    count = int(np.flatnonzero(weights > cutoff)[-1]) + 1
    # From there on they fall faster than a geometric series.
    return weights[:count] / weights.sum(), cutoff / (1 - mean / (count + 1))


@compiled
def sum_series(
    generator: Generator, max_rate: float, weights: Floats, cutoff: float, space: Workspace
) -> int:
    """Add terms to `space.total`, and return a status. After PAUSED it can be called again.

    `max_rate` is Λ, and `weights` has Poisson(k; Λτ), over k.
    """
    progress = space.progress
    work = 0
    if progress[TERM] == 0:
        enter_all(space.table, space.states, progress[COUNT])
    for term in range(progress[TERM], len(weights)):
        if work > _WORK_PER_CALL:
            progress[TERM] = term
            return PAUSED
        count = progress[COUNT]
        work += count * len(generator.changes)
        i = 0
        while i < count:
            i = _spread(space, term, weights[term], 1 / max_rate, cutoff, i, count)
            status = _open(generator, max_rate, space, i) if i < count else DONE
            if status != DONE:
                progress[CULPRIT] = i
                return status
    return DONE


@compiled
def _spread(
    space: Workspace, term: int, weight: float, per_jump: float, cutoff: float, first: int, end: int
) -> int:
    """Add these states' masses to the total and the next term, up to one that must be opened.

    Returns that state, or `end`. With no call in it, the loop's arrays stay in registers.
    """
    targets, chances, total = space.targets, space.chances, space.total
    old, new = space.terms[term % 2], space.terms[1 - term % 2]
    reactions = np.uint64(targets.shape[1])
    coarse_cutoff = cutoff * COARSER
    coarse_weight = weight if weight > coarse_cutoff else 0.0
    dropped = 0.0
    for i in range(np.uint64(first), np.uint64(end)):
        fine = old[i, FINE]
        if fine > cutoff and chances[i, reactions] == 0:
            end = int(np.int64(i))
            break
        coarse = old[i, COARSE] if fine > coarse_cutoff else 0.0
        old[i, FINE] = old[i, COARSE] = 0.0
        if fine <= cutoff:
            dropped += fine
            continue
        total[i, FINE] += weight * fine
        total[i, COARSE] += coarse_weight * coarse
        stay = 1 - chances[i, reactions] * per_jump
        new[i, FINE] += stay * fine
        new[i, COARSE] += stay * coarse
        for j in range(reactions):
            target = np.uint64(targets[i, j])
            chance = chances[i, j]
            new[target, FINE] += chance * fine
            new[target, COARSE] += chance * coarse
    space.dropped[0] += dropped
    return end


@compiled
def _open(generator: Generator, max_rate: float, space: Workspace, i: int) -> int:
    """Work out the rates of state i, and add its neighbours to the set."""
    states = space.states
    chances = space.chances[i]
    if not write_rates(generator, states[i], chances):
        return INVALID
    reactions = len(generator.changes)
    total = _LEAST_RATE
    for j in range(reactions):
        total += chances[j]
    chances[reactions] = total
    if total > max_rate:
        return TOO_FAST
    for j in range(reactions):
        space.targets[i, j] = i
        if chances[j] == 0:
            continue
        chances[j] /= max_rate
        count = space.progress[COUNT]
        if count == len(states):
            return FULL
        target = neighbour(space.table, states, i, generator.changes[j], count)
        space.targets[i, j] = target
        if target == count:
            space.progress[COUNT] = count + 1
    return DONE
