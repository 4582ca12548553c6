"""The master equation by uniformisation, on a set of states that grows as mass arrives.

With Λ at least every state's total rate,  e^{Lτ} = Σ_k Poisson(k; Λτ) (I + L/Λ)ᵏ.  No term is
negative, so even tiny probabilities are accurate.

Each state has two masses. The fine one is dropped where it falls below a cut-off. The coarse one
is dropped at a cut-off COARSER times as large, so the gap between them overstates the fine one's
error, whatever later rows make of it.
"""

import math

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled, summing
from rn_ssm.filters.master_equation.state_sets import MISSING, call_rates, slot_of

COARSER = 1000.0
DONE, PAUSED, FULL, TOO_FAST, INVALID = range(5)
# The entries of `progress`.
COUNT, TERM, CULPRIT = range(3)
_WORK_PER_CALL = 20_000_000


def poisson_weights(mean: float, cutoff: float) -> Floats:
    """Up to where they fall below the cut-off."""
    depth = -math.log(cutoff)
    k = np.arange(int(mean + math.sqrt(2 * depth * mean) + depth) + 2)
    weights = np.exp(special.xlogy(k, mean) - mean - special.gammaln(k + 1))
    return weights[: np.flatnonzero(weights > cutoff)[-1] + 1] / weights.sum()


@compiled
def spread(
    kernel: int,
    clock: tuple[float, float, float],
    theta: Floats,
    changes: Floats,
    table: Ints,
    states: Floats,
    targets: Ints,
    chances: Floats,
    masses: Floats,
    bound: float,
    weights: Floats,
    cutoff: float,
    progress: Ints,
) -> int:
    """Sum the series into masses[2], from masses[0]. Each has a (fine, coarse) pair per state.

    chances[i] has h/Λ for each reaction, then the total rate, which is 0 until state i is first
    reached by enough mass.
    """
    reactions, work = len(changes), 0
    total, coarse_cutoff = masses[2], cutoff * COARSER
    for term in range(progress[TERM], len(weights)):
        if work > _WORK_PER_CALL:
            progress[TERM] = term
            return PAUSED
        old, new, weight = masses[term % 2], masses[1 - term % 2], weights[term]
        coarse_weight = weight if weight > coarse_cutoff else 0.0
        work += progress[COUNT] * reactions
        for i in range(progress[COUNT]):
            fine, coarse = old[i, 0], old[i, 1]
            old[i, 0] = old[i, 1] = 0.0
            if fine <= cutoff:
                continue
            if chances[i, reactions] == 0:
                status = _open(
                    kernel,
                    clock,
                    theta,
                    changes,
                    table,
                    states,
                    targets,
                    chances,
                    bound,
                    i,
                    progress,
                )
                if status != DONE:
                    progress[CULPRIT] = i
                    return status
            coarse = coarse if fine > coarse_cutoff else 0.0
            total[i, 0] += weight * fine
            total[i, 1] += coarse_weight * coarse
            stay = 1 - chances[i, reactions] * (1 / bound)
            new[i, 0] += stay * fine
            new[i, 1] += stay * coarse
            for j in range(reactions):
                target, chance = np.uint64(targets[i, j]), chances[i, j]
                new[target, 0] += chance * fine
                new[target, 1] += chance * coarse
    return DONE


@compiled
def _open(
    kernel: int,
    clock: tuple[float, float, float],
    theta: Floats,
    changes: Floats,
    table: Ints,
    states: Floats,
    targets: Ints,
    chances: Floats,
    bound: float,
    i: int,
    progress: Ints,
) -> int:
    """Work out the rates of state i, and add its neighbours to the set."""
    if not call_rates(
        kernel,
        early=clock[0],
        late=clock[1],
        lean=clock[2],
        state=states[i],
        theta=theta,
        out=chances[i],
    ):
        return INVALID
    reactions, total = len(changes), 1e-300
    for j in range(reactions):
        total += chances[i, j]
    chances[i, reactions] = total
    if total > bound:
        return TOO_FAST
    for j in range(reactions):
        targets[i, j] = i
        if chances[i, j] > 0:
            chances[i, j] /= bound
            count = progress[COUNT]
            if count == len(states):
                return FULL
            for a in range(states.shape[1]):
                states[count, a] = states[i, a] + changes[j, a]
            slot = slot_of(table, states, states[count])
            if table[slot] == MISSING:
                table[slot], progress[COUNT] = count, count + 1
            targets[i, j] = table[slot]
    return DONE


@summing
def carry(chances: Floats, pairs: Floats, moved: Floats) -> None:
    """moved += pairsᵀ chances, in one pass over the matrix where BLAS would take two."""
    for i in range(len(chances)):
        fine, coarse = pairs[i, 0], pairs[i, 1]
        if fine > 0:
            for j in range(len(chances)):
                moved[0, j] += fine * chances[i, j]
                moved[1, j] += coarse * chances[i, j]
