"""The stationary distribution that is reached from some counts.

It is the limit of the resolvent  s (s − Lᵀ)⁻¹ p  as s → 0, which is the distribution after an
exponential time of mean 1/s. That needs no irreducible network: conserved totals and absorbing
states get the weights that the counts give them. Elimination without subtraction (Grassmann, Taksar
and Heyman 1985) keeps every mass accurate, however small s is.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled
from rn_ssm.errors import FilterError
from rn_ssm.filters.master_equation.rates import (
    Clock,
    Jumps,
    changes_of,
    jumps_from,
    with_neighbours,
)
from rn_ssm.filters.master_equation.state_sets import MAX_STATES, MISSING
from rn_ssm.model.bound import BoundModel
from rn_ssm.process.stationary import before_start, settling_time

# s is this share of the slowest reaction's rate.
_SLOWNESS = 1e-12
# One resolvent leaves at most about this share of what is transient.
_RESIDUE = 1e-8
_UNSETTLED = 1e-6
# The set grows beyond any state from which this many cut-offs of mass escape.
_ESCAPE = 100.0
_GROWTH = 1.5
_SPARE_STATES = 100
# A set of this size may be growing because there is no stationary distribution.
_SUSPICIOUS_SIZE = 3000
_MOST_NUMBERS = 50_000_000
_MOST_WORK = 2e10


class Settled(NamedTuple):
    """Masses over states: at the end, escaped from each on the way, and their last change."""

    masses: Floats
    escaped: Floats
    change: float


def stationary_masses(
    bound: BoundModel, states: Floats, masses: Floats, cutoff: float
) -> tuple[Floats, Floats, float]:
    """The states above the cut-off, their stationary masses, and the mass that is left out.

    Args:
        states: Distinct starting counts, over (state, variable), with counters of firings at 0.
        masses: Over those states.
    """
    process = before_start(bound)
    clock = Clock.at(bound.network.start_time)
    changes = changes_of(bound.network)
    changes[:, len(bound.network.species) :] = 0
    rim = np.arange(len(states))
    is_vetted = False
    while len(rim):
        size = math.ceil(_GROWTH * len(states)) + _SPARE_STATES
        if size > _SUSPICIOUS_SIZE and not is_vetted:
            # It raises InputError if the counts never settle, and FilterError if it cannot tell.
            with contextlib.suppress(FilterError):
                settling_time(bound)
            is_vetted = True
        states = with_neighbours(process, states, rim, clock, changes, size)
        start = np.pad(masses, (0, len(states) - len(masses)))
        settled = _settle(jumps_from(process, states, clock, changes), start, cutoff)
        rim = np.flatnonzero(settled.escaped > _ESCAPE * cutoff)
    if settled.change > _UNSETTLED:
        raise FilterError(
            "The stationary start is not reached: the counts still drift after 10¹² times the "
            "slowest reaction's time. Give the starting counts instead."
        )
    is_kept = settled.masses > cutoff
    dropped = settled.escaped.sum() + settled.masses[~is_kept].sum()
    return states[is_kept], settled.masses[is_kept], float(dropped)


def _settle(jumps: Jumps, start: Floats, cutoff: float) -> Settled:
    """Apply the resolvent until what is transient is below the cut-off."""
    from scipy.sparse import csgraph  # slow to import

    size = len(start)
    if len(jumps.rates) == 0:
        return Settled(start, np.zeros(size), 0.0)
    fastest = np.zeros(jumps.reactions.max() + 1)
    np.maximum.at(fastest, jumps.reactions, jumps.rates)
    s = _SLOWNESS * fastest[fastest > 0].min()
    leaves = jumps.targets == MISSING
    escape_rates = np.bincount(jumps.sources[leaves], jumps.rates[leaves], size)

    sources = jumps.sources[~leaves]
    targets = jumps.targets[~leaves]
    graph = sparse.csr_matrix((np.ones(len(sources)), (sources, targets)), (size, size))
    order = csgraph.reverse_cuthill_mckee(graph)
    place = np.argsort(order)
    offsets = place[targets] - place[sources]
    reach = int(np.abs(offsets).max(initial=0))
    is_too_large = size > MAX_STATES or size * (2 * reach + 1) > _MOST_NUMBERS
    if is_too_large or size * reach**2 > _MOST_WORK:
        raise FilterError(
            f"The stationary start needs more than {size:,} states, which is too many to solve "
            "for. Check that the counts settle, or use 'gpf' or 'bootstrap'."
        )
    band = np.zeros((size, 2 * reach + 1))
    np.add.at(band, (place[sources], reach + offsets), jumps.rates[~leaves])
    _eliminate(band, s + escape_rates[order])

    masses = start[order]
    escaped = np.zeros(size)
    for _ in range(math.ceil(math.log(cutoff, _RESIDUE)) + 1):
        before = masses
        dwell = masses.copy()
        _substitute(band, dwell)
        escaped += dwell * escape_rates[order]
        masses = s * dwell
    return Settled(masses[place], escaped[place], float(np.abs(masses - before).sum()))


@compiled
def _eliminate(band: Floats, exits: Floats) -> None:
    """Remove the states in order, and pass each one's jumps on to those that lead to it.

    Args:
        band: The rate from i to j, at [i, reach + j − i]. The diagonal gets the pivots.
        exits: The rate at which each state leaves the set.
    """
    size = len(band)
    reach = band.shape[1] // 2
    for k in range(size):
        onward = band[k, reach + 1 :]
        pivot = exits[k]
        for j in range(reach):
            pivot += onward[j]
        band[k, reach] = pivot
        for d in range(1, min(reach, size - 1 - k) + 1):
            share = band[k + d, reach - d] / pivot
            if share > 0:
                exits[k + d] += share * exits[k]
                row = band[k + d, reach - d + 1 :]
                for j in range(reach):
                    row[j] += share * onward[j]


@compiled
def _substitute(band: Floats, values: Floats) -> None:
    """Turn starting masses into the expected time that is spent in each state before an exit."""
    size = len(band)
    reach = band.shape[1] // 2
    for k in range(size):
        share = values[k] / band[k, reach]
        for d in range(1, min(reach, size - 1 - k) + 1):
            values[k + d] += share * band[k, reach + d]
    for k in range(size - 1, -1, -1):
        arriving = values[k]
        for d in range(1, min(reach, size - 1 - k) + 1):
            arriving += values[k + d] * band[k + d, reach - d]
        values[k] = arriving / band[k, reach]
