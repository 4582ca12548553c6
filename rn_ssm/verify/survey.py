"""A guess at what each method will cost on a series. It orders them, and is never evidence."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rn_ssm.arrays import Floats
from rn_ssm.model.bound import BoundModel
from rn_ssm.process.draws import jump_moments
from rn_ssm.process.dwell import Ageing
from rn_ssm.process.propensities import rate_laws
from rn_ssm.process.stationary import settling_time


class _Costs(NamedTuple):
    """In events of Gillespie's algorithm, from timings on the study's problems."""

    particle_row: float = 15.0
    leap_draw: float = 4.0
    # With dwell times: an event on an exact path, and a step for each that fits into a mean time.
    queued_event: float = 25.0
    cohorts: float = 30.0
    multiplication: float = 0.3
    # Python's work at each stop, for one particle filter and for the other methods.
    particle_stop: float = 30_000.0
    exact_stop: float = 150_000.0
    cumulant_stop: float = 500_000.0
    mixture_stop: float = 700_000.0
    # For each fourth power of the variables; for each lifetime of the shortest-lived molecule.
    cumulant_term: float = 10.0
    mixture_relaxation: float = 6_000.0
    mixture_unit: float = 0.4
    # Thinning and Magnus steps multiply the cost of rates that vary in time.
    varying_paths: float = 3.0
    varying_lattice: float = 20.0
    # An event costs more in a network with more reactions than this.
    reactions: float = 8.0
    # The exact filter keeps the states within so many sds.
    reach: float = 8.0
    burst_reach: float = 30.0


COSTS = _Costs()


class Survey(NamedTuple):
    """Work is in events of Gillespie's algorithm, over the whole series.

    Attributes:
        particle: The work of one particle.
        events: The most events that a path is expected to have between two stops.
        exact: The work of the exact filter.
        hazard: The highest rate at which one molecule is used up.
    """

    particle: float
    events: float
    exact: float
    hazard: float

    @classmethod
    def of(cls, bound: BoundModel, times: Floats, means: Floats, variances: Floats) -> "Survey":
        """From rough moments over (time, reported variable). `times` has the start's first."""
        network = bound.network
        gaps = np.diff(times)
        states = np.zeros((len(gaps), len(network.variables)))
        states[:, : means.shape[1]] = means
        with np.errstate(all="ignore"):
            rates = rate_laws(bound, states, times[1:]).T
        rates = np.nan_to_num(rates, posinf=0).clip(0)
        events = rates.sum(axis=1) * gaps
        removals = rates @ network.stoichiometry.clip(max=0).T
        hazard = float((-removals / np.maximum(states, 1)).max(initial=0))

        particle = events.sum() * max(len(network.reactions) / COSTS.reactions, 1)
        particle *= COSTS.varying_paths if network.varies_in_time else 1
        particle *= COSTS.queued_event if network.dwells else 1
        if bound.step:
            particle = leap_work(bound, times, bound.step)
        if network.dwells and network.is_stationary:
            settling = np.array([0, settling_time(bound)])
            queued = COSTS.queued_event * rates[0].sum() * settling[1]
            particle += leap_work(bound, settling, bound.step) if bound.step else queued
        particle += COSTS.particle_row * len(gaps)
        jumps, jump_variances = jump_moments(bound)
        spreads = (rates * gaps[:, None]) @ (jumps**2 + jump_variances).T
        # What a precise row has taken from the variance, the next gap puts back.
        spreads[:, : means.shape[1]] = variances + np.minimum(
            spreads[:, : means.shape[1]], np.abs(means) + 1
        )
        exact = _exact_work(bound, states, np.sqrt(spreads), events)
        return cls(float(particle), float(events.max()), exact, hazard)


def leap_work(bound: BoundModel, times: Floats, step: float) -> float:
    """That of one particle's Euler-multinomial steps through these times."""
    steps = np.ceil(np.diff(times) / step).sum()
    cohorts = sum(Ageing(bound, species).shortest / step for species in bound.network.dwells)
    return float(steps * (COSTS.leap_draw * len(bound.network.reactions) + COSTS.cohorts * cohorts))


def _exact_work(bound: BoundModel, states: Floats, sds: Floats, events: Floats) -> float:
    """Arrays are over the stops. The states fill a box in the variables that are free."""
    network = bound.network
    widths = 1 + COSTS.reach * sds + np.minimum(COSTS.reach * sds, states)
    changes = network.moves / widths.mean(axis=0)[:, None]
    _, triangle, order = linalg.qr(changes.T, mode="economic", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    free = order[: np.count_nonzero(sizes > 1e-12 * sizes.max(initial=0))]
    counts = np.exp(np.log(widths[:, free]).sum(axis=1).clip(max=100))
    sizes_of_bursts = COSTS.burst_reach * np.sqrt(jump_moments(bound)[1]).sum()
    work = float(counts @ (2 * events + 30)) * (len(network.reactions) + 1 + sizes_of_bursts)
    if network.varies_in_time:
        work *= COSTS.varying_lattice
    elif len(free) == 1:
        work = min(work, math.pow(counts.max(), 3))  # by dense matrices
    return COSTS.multiplication * work + COSTS.exact_stop * len(events)
