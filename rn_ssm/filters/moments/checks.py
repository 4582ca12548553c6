"""The reasons to distrust a belief of moments, as they are found and recorded in compiled code."""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.errors import InputError
from rn_ssm.filters.moments.belief import covariance
from rn_ssm.filters.row_ceilings import SURPRISING_SDS
from rn_ssm.findings import Finding, Kind
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.network import Network
from rn_ssm.process.propensities import propensities

# A solver state has the next step size, then a (count, first time, index) for each finding, and
# then whatever `support` keeps.
STEP = 0
DIVERGENCE = 1
IMPOSSIBLE = 4
NEGATIVE_MEAN = 7
NEGATIVE_RATE = 10
SURPRISE = 13
SHARP_READING = 16
NEGATIVE_EVENT = 19
RECORD_SIZE = 22
_KINDS = {
    DIVERGENCE: Kind.DIVERGENCE,
    IMPOSSIBLE: Kind.IMPOSSIBLE_READING,
    NEGATIVE_MEAN: Kind.NEGATIVE_MEAN,
    NEGATIVE_RATE: Kind.NEGATIVE_RATE,
    SURPRISE: Kind.SURPRISING_ROW,
    SHARP_READING: Kind.SHARP_READING,
    NEGATIVE_EVENT: Kind.NEGATIVE_EVENT,
}

EXPLODED = 1e18
# Anything above this may be the stepper's error in a true 0.
BELOW_ZERO = -1e-6

# How far a belief spreads below 0. The next row can still save a WIDE one. A solver state keeps the
# worst so far in place of a count.
_SOUND, _WIDE, _DIVERGED = 0.0, 0.5, 1.0


class _DivergenceRule(NamedTuple):
    """A belief is wide if its mean is within so many sds of 0, with so many molecules below 0.

    There are two such pairs. comparisons/gaussian_warning.py measures the rule.
    """

    wide_sds: float = 1.25
    wide_molecules: float = 2.5
    centred_sds: float = 0.7
    centred_molecules: float = 0.6
    # A centred belief with this many is past saving.
    diverged_molecules: float = 10.0


_RULE = _DivergenceRule()


@compiled
def note(solver_state: Floats, place: int, time: float, index: int) -> None:
    """Count a finding. `index` is that of the variable, reaction or column that it is about."""
    if solver_state[place] == 0:
        solver_state[place + 1] = time
        solver_state[place + 2] = index
    solver_state[place] += 1


@compiled
def note_negative_mean(moments: Floats, species: int, solver_state: Floats, time: float) -> None:
    for a in range(species):
        if moments[a] < BELOW_ZERO:
            note(solver_state, NEGATIVE_MEAN, time, a)
            return


@compiled
def spread_below_zero(moments: Floats, size: int, nonlinear: Ints) -> tuple[float, int]:
    """How badly a normal belief spreads below 0 in the `nonlinear` species, and in which."""
    worst = (_SOUND, 0)
    for a in nonlinear:
        mean = max(moments[a], 0.0)
        variance = covariance(moments, size, a, a)
        if mean * mean < _RULE.wide_sds**2 * variance:
            sd = math.sqrt(variance)
            z = mean / sd
            density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            shortfall = sd * density - mean * math.erfc(z / math.sqrt(2)) / 2  # E[max(−x, 0)]
            if z < _RULE.centred_sds and shortfall > _RULE.diverged_molecules:
                return _DIVERGED, a
            most = _RULE.centred_molecules if z < _RULE.centred_sds else _RULE.wide_molecules
            if shortfall > most and worst[0] == _SOUND:
                worst = (_WIDE, a)
    return worst


@compiled
def note_divergence(
    moments: Floats, size: int, nonlinear: Ints, solver_state: Floats, time: float
) -> None:
    """Keep the worst spread below 0 so far, and where it began."""
    if solver_state[DIVERGENCE] == _DIVERGED:
        return
    spread, species = spread_below_zero(moments, size, nonlinear)
    if spread > solver_state[DIVERGENCE]:
        note(solver_state, DIVERGENCE, time, species)
        solver_state[DIVERGENCE] = spread


@compiled
def settle_divergence(solver_state: Floats, before: float, after: float) -> None:
    """At a row, given the spread before and after it: a WIDE belief is saved now, or never."""
    if solver_state[DIVERGENCE] == _WIDE:
        is_saved = before != _SOUND and after == _SOUND
        solver_state[DIVERGENCE] = _SOUND if is_saved else _DIVERGED


@compiled
def negative_rate(scratch: Floats, watched: Ints) -> int:
    """The first watched reaction whose propensity was negative when last evaluated, or −1."""
    for j in watched:
        if scratch[j] < BELOW_ZERO:
            return j
    return -1


@compiled
def surprise_in_sds(loglik: float, predictive_variance: float, is_discrete: bool) -> float:
    """How far out a normal reading of that variance would be, to have this log-likelihood.

    Unlike a z-score, this does not take one count from a mean of 0.02 for an outlier.
    """
    log_width = math.log(2 * math.pi * predictive_variance)
    if is_discrete and not log_width > 0:
        log_width = 0.0
    excess = -2 * loglik - log_width
    return math.sqrt(excess) if 0 < excess < math.inf else 0.0


def nearest_states(network: Network, points: Floats) -> Floats:
    """Points over (…, variable), with their species made whole and not negative."""
    states = points.copy()
    states[..., : len(network.species)] = np.rint(points[..., : len(network.species)].clip(0))
    return states


def invalid_rate(bound: BoundModel, points: Floats, time: float) -> str:
    """For an error's message: a rate that is invalid near one of these points. Or nothing."""
    try:
        propensities(bound, nearest_states(bound.network, points), time, "which the belief reaches")
    except InputError as error:
        return f" {error}"
    return ""


def diverged_at(solver_state: Floats) -> float | None:
    """The time at which the filter diverged, if it did."""
    return float(solver_state[DIVERGENCE + 1]) if solver_state[DIVERGENCE] else None


def divergence_excuse(solver_state: Floats) -> str:
    """For an error's message: that the filter, and not the data, may be at fault. Or nothing."""
    time = diverged_at(solver_state)
    if time is None:
        return ""
    return f" The filter has diverged since time {time:g}, so 'bootstrap' may succeed."


def findings_in(solver_state: Floats, network: Network) -> list[Finding]:
    """Those that have been noted."""
    record = solver_state.tolist()
    return [
        finding(kind, network, record[place + 1], int(record[place + 2]), math.ceil(record[place]))
        for place, kind in _KINDS.items()
        if record[place]
    ]


def finding(kind: Kind, network: Network, time: float, index: int, cases: int = 1) -> Finding:
    """One about the column, the reaction or the variable that has this index."""
    details: tuple[object, ...] = ()
    if kind in (Kind.IMPOSSIBLE_READING, Kind.SURPRISING_ROW):
        subject = network.source_columns[index]
        details = (SURPRISING_SDS,)
    elif kind is Kind.NEGATIVE_RATE:
        subject = f"{network.reactions[index].label} ({network.reactions[index].where})"
    else:
        subject = network.variables[index]
    if kind is Kind.DIVERGENCE:
        needs_step = network.step is None and (network.noises or network.drifts)
        details = (" It needs a step in this model." if needs_step else "",)
    return Finding(kind, time, subject=subject, details=details, cases=cases)
