"""One Euler-multinomial step of a model with dwell times, which keeps a count for each age.

A state's memory is over (cohort, species that dwells, count or youngest age or oldest age). All
paths have the same ages. The first cohort is that of age 0, and an oldest age of 0 marks no other.
"""

import numpy as np

from rn_ssm.arrays import Floats, Ints, Numeric
from rn_ssm.errors import FilterError
from rn_ssm.model.bound import BoundModel
from rn_ssm.numerics.seeds import Random
from rn_ssm.process.draws import arguments_of
from rn_ssm.process.dwell import Ageing, without_dwells
from rn_ssm.process.events import after_events
from rn_ssm.process.masses import BINOMIAL
from rn_ssm.process.sampler import fill_totals, total_address
from rn_ssm.simulation.dwell.queues import MOST_QUEUED
from rn_ssm.simulation.euler.simulator import stepped_paths

FIELDS = 3
# numpy draws without replacement from fewer than this.
_MOST_IN_URN = 10**9


def cohort_step(bound: BoundModel, states: Floats, t0: float, t1: float, rng: Random) -> Floats:
    """The other reactions fire first. Then a share of what is left of each cohort leaves."""
    network = bound.network
    size, paths, span = len(network.variables), len(states), t1 - t0
    ageings = [Ageing(bound, species) for species in network.dwells]
    memory = states[:, size:].reshape(paths, -1, len(ageings), FIELDS)
    starts = np.pad(states[:, :size], [(0, 0), (0, len(ageings))])
    key = int(rng.integers(2**63))
    [moved] = stepped_paths(without_dwells(bound), starts, np.array([t0, t1]), key, False).swapaxes(
        0, 1
    )
    is_lost = np.isnan(moved).any(axis=1)
    after = moved[:, :size].copy()
    found = []
    for g, ageing in enumerate(ageings):
        ages = memory[0, : 1 + np.count_nonzero(memory[0, :, g, 2]), g, 1:]
        counts = memory[:, : len(ages), g, 0].astype(np.int64)
        # The first cohort is whatever the others do not hold, so it takes in what events add.
        counts[:, 0] = 0
        newest = np.where(is_lost, 0, starts[:, ageing.variable] - counts.sum(axis=1))
        counts[:, 0] = newest.clip(0)
        _take(
            counts, np.where(is_lost, 0, moved[:, size + g] - newest.clip(max=0)), rng.spawn(1)[0]
        )
        shares = ageing.shares(ages, span)
        is_lost |= np.isnan(shares).any(axis=(0, 2))
        unshared = 1.0
        for j, share in zip(ageing.reactions, np.nan_to_num(shares), strict=True):
            chances = (share / np.maximum(unshared, 1e-300)).clip(0, 1)
            leaving = _totals(BINOMIAL, rng, counts > 0, counts, chances).astype(np.int64)
            counts -= leaving
            unshared -= share
            _fire(bound, after, j, leaving.sum(axis=1), rng)
        closing = ageing.closed(ages + span, 0, span)
        counts = np.pad(counts, [(0, 0), (1, 0)])[:, : closing.kept]
        found.append((np.add.reduceat(counts, closing.firsts, axis=1), closing.ages))
    if network.triggers and not is_lost.all():
        after[is_lost] = moved[is_lost, :size] = after[is_lost.argmin()]
        after = after_events(bound, after, t1, [], rng, before=moved[:, :size])
    after[is_lost] = np.nan
    shape = paths, max(len(ages) for _, ages in found), len(ageings), FIELDS
    if np.prod(shape) > MOST_QUEUED:
        raise FilterError(
            f"At time {t1:g}, {paths:,} paths have {shape[1]:,} ages each. Use a longer step."
        )
    memory = np.zeros(shape)
    for g, (counts, ages) in enumerate(found):
        memory[:, : len(ages), g, 0] = counts
        memory[:, : len(ages), g, 1:] = ages
    return np.hstack([after, memory.reshape(paths, -1)])


def _take(counts: Ints, losses: Floats, rng: Random) -> None:
    """Take so many molecules from each path's cohorts, at random and in place."""
    wanted = np.minimum(losses.astype(np.int64), others := counts.sum(axis=1))
    is_huge = others.max() >= _MOST_IN_URN
    for cohort in counts.T:
        if not wanted.any():
            return
        others -= cohort
        if is_huge:
            taken = rng.binomial(wanted, cohort / np.maximum(cohort + others, 1))
            taken = taken.clip(wanted - others, cohort)
        else:
            taken = rng.hypergeometric(cohort, others, wanted)
        cohort -= taken
        wanted -= taken


def _fire(bound: BoundModel, states: Floats, j: int, firings: Ints, rng: Random) -> None:
    network = bound.network
    for name, change in network.changes[j].items():
        states[:, network.position[name]] += change * firings
    for name, law in network.reactions[j].bursts:
        made = _totals(law.record.code, rng, firings, *arguments_of(law, bound.values))
        states[:, network.position[name]] += made


def _totals(family: int, rng: Random, counts: Numeric, *arguments: Numeric) -> Floats:
    """Sums of so many draws. Each has its own random numbers, so scenarios stay in step."""
    columns = np.array(np.broadcast_arrays(counts, *arguments, 0.0, 0.0)[:4], dtype=float)
    out = np.empty(columns[0].size)
    fill_totals(total_address(), family, int(rng.integers(2**63)), columns.reshape(4, -1), out)
    return out.reshape(columns.shape[1:])
