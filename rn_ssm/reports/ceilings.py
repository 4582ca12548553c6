"""The most that a species can be, so that a plot draws no band where no count can lie."""

import math

import numpy as np
from scipy import optimize

from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import evaluator, names_in

# A rate law that closes a species off is looked for up to this count.
_FURTHEST = 1000
_MOST_SPECIES = 100


def ceilings(bound: BoundModel) -> dict[str, float]:
    """For each species with a known limit: from conserved totals, or from a rate such as 1 − G."""
    network = bound.network
    set_by_events = {name for event in network.events for name, _ in event.changes}
    is_fixed = all(name in bound.values for name in network.species)
    totals_hold = is_fixed and set_by_events.isdisjoint(network.species)
    found = {}
    for i, name in enumerate(network.species[:_MOST_SPECIES]):
        ceiling = _by_totals(bound, i) if totals_hold else math.inf
        if name in bound.values and name not in set_by_events:
            ceiling = min(ceiling, _by_rates(bound, i))
        if ceiling < math.inf:
            found[name] = ceiling
    return found


def _by_totals(bound: BoundModel, i: int) -> float:
    """The linear programme: the most of x₀ + A z at species i, with z ≥ 0 and x₀ + A z ≥ 0."""
    species = bound.network.species
    A = bound.network.moves[: len(species)]
    start = np.array([bound.values[name] for name in species])
    best = optimize.linprog(-A[i], A_ub=-A, b_ub=start)
    return math.ceil(start[i] - best.fun - 1e-6) if best.success else math.inf


def _by_rates(bound: BoundModel, i: int) -> float:
    """The first count at which a factor of every reaction that adds one is 0."""
    network = bound.network
    name = network.species[i]
    counts = math.ceil(bound.values[name]) + np.arange(_FURTHEST)
    values = {**bound.values, name: counts.astype(float)}
    is_closed = np.ones(len(counts), dtype=bool)
    for reaction, change in zip(network.reactions, network.stoichiometry[i], strict=True):
        if change > 1 or name in dict(reaction.bursts):
            return math.inf
        if change < 1:
            continue
        vanishes = np.zeros(len(counts), dtype=bool)
        for factor in reaction.propensity.as_ordered_factors():
            if names_in(factor) <= {name, *network.parameters}:
                with np.errstate(all="ignore"):
                    vanishes |= evaluator(factor)(values) == 0
        is_closed &= vanishes
    return float(counts[is_closed.argmax()]) if is_closed.any() else math.inf
