"""The reasons to distrust a belief of moments: how they are found, recorded and worded."""

import math

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.moments.belief import covariance
from rn_ssm.model.network import Network

# A solver state has the next step size, then a (count, first time, index) for each warning, then
# the sum that `event_checks` keeps, and then whatever `support` keeps.
STEP = 0
LOST_STATE = 1
IMPOSSIBLE = 4
NEGATIVE_MEAN = 7
NEGATIVE_RATE = 10
SURPRISE = 13
SHARP_READING = 16
NEGATIVE_EVENT = 19
UNROUNDED_EVENT = 22
ROUNDING_SO_FAR = 25
RECORD_SIZE = 26

SURPRISING_SDS = 6.0
EXPLODED = 1e18
# Anything above this may be the stepper's error in a true 0.
BELOW_ZERO = -1e-6

# A belief is WIDE when, for either pair, a mean is within so many sds of 0 and the part below 0
# amounts to so many molecules. The next row can still save it, unless it is LOST. A solver state
# keeps the worst so far in place of a count. comparisons/gaussian_warning.py measures the rule.
_SOUND, _WIDE, _LOST = 0.0, 0.5, 1.0
_WIDE_SDS, _WIDE_MOLECULES = 1.25, 2.5
_CENTRED_SDS, _CENTRED_MOLECULES = 0.7, 0.6
_LOST_MOLECULES = 10.0


@compiled
def note(solver_state: Floats, warning: int, time: float, index: int) -> None:
    """Count a warning. `index` is that of the variable, reaction or column that it is about."""
    if solver_state[warning] == 0:
        solver_state[warning + 1] = time
        solver_state[warning + 2] = index
    solver_state[warning] += 1


@compiled
def note_negative_mean(moments: Floats, species: int, solver_state: Floats, time: float) -> None:
    for a in range(species):
        if moments[a] < BELOW_ZERO:
            note(solver_state, NEGATIVE_MEAN, time, a)
            return


@compiled
def spread_below_zero(moments: Floats, size: int, tailed: Ints) -> tuple[float, int]:
    """How badly a normal belief spreads below 0 in the `tailed` species, and in which of them."""
    worst = (_SOUND, 0)
    for a in tailed:
        mean = max(moments[a], 0.0)
        variance = covariance(moments, size, a, a)
        if mean * mean < _WIDE_SDS**2 * variance:
            sd = math.sqrt(variance)
            z = mean / sd
            density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            shortfall = sd * density - mean * math.erfc(z / math.sqrt(2)) / 2  # E[max(−x, 0)]
            if z < _CENTRED_SDS and shortfall > _LOST_MOLECULES:
                return _LOST, a
            most = _CENTRED_MOLECULES if z < _CENTRED_SDS else _WIDE_MOLECULES
            if shortfall > most and worst[0] == _SOUND:
                worst = (_WIDE, a)
    return worst


@compiled
def note_lost_state(
    moments: Floats, size: int, tailed: Ints, solver_state: Floats, time: float
) -> None:
    """Keep the worst spread below 0 so far, and where it began."""
    if solver_state[LOST_STATE] == _LOST:
        return
    spread, species = spread_below_zero(moments, size, tailed)
    if spread > solver_state[LOST_STATE]:
        note(solver_state, LOST_STATE, time, species)
        solver_state[LOST_STATE] = spread


@compiled
def settle_lost_state(solver_state: Floats, before: float, after: float) -> None:
    """At a row, given the spread before and after it: a WIDE belief is saved now, or never."""
    if solver_state[LOST_STATE] == _WIDE:
        is_saved = before != _SOUND and after == _SOUND
        solver_state[LOST_STATE] = _SOUND if is_saved else _LOST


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


def lost_at(solver_state: Floats) -> float | None:
    """The time at which the filter lost the state, if it did."""
    return float(solver_state[LOST_STATE + 1]) if solver_state[LOST_STATE] else None


def lost_state_excuse(solver_state: Floats) -> str:
    """For an error's message: that the filter, and not the data, may be at fault. Or nothing."""
    time = lost_at(solver_state)
    if time is None:
        return ""
    return f" The filter has lost the state since time {time:g}, so 'bootstrap' may succeed."


def warnings_in(solver_state: Floats, network: Network) -> list[str]:
    """A sentence for each kind of warning that has been noted."""
    record = solver_state.tolist()
    sentences = []
    for warning in range(LOST_STATE, ROUNDING_SO_FAR, 3):
        count, time, index = record[warning : warning + 3]
        if not count:
            continue
        when = f"At time {time:g}"
        if count > 1:
            when += f" (first of {count:.0f} such cases)"
        sentences.append(f"{when}, {_describe(warning, int(index), network)}")
    return sentences


def _describe(warning: int, index: int, network: Network) -> str:
    if warning == LOST_STATE:
        needs_step = network.step is None and bool(network.noises or network.drifts)
        advice = " It needs a step in this model." if needs_step else ""
        return (
            f"the belief about {network.species[index]} spread well below 0, and a rate is not "
            "linear in it. The filter has lost the state, so its estimates and likelihood may be "
            f"far off from there on. Use 'bootstrap', whose counts are never negative.{advice}"
        )
    if warning == IMPOSSIBLE:
        return (
            f"{network.source_columns[index]} has a value that is impossible, given the start, the "
            "reactions and the earlier rows. The true likelihood is 0, which this approximation "
            "does not show. Check that row and the starting counts."
        )
    if warning == SHARP_READING:
        return (
            f"the row tells single counts of {network.variables[index]} apart, which a normal "
            "belief cannot. Its log-likelihood may be off by 1 or more at each such row. Use "
            "'mixture', 'exact' or 'bootstrap', or read the count with Exactly."
        )
    if warning == NEGATIVE_EVENT:
        return (
            f"an event takes part of the belief about {network.species[index]} below 0, where a "
            "simulation would stop. Write max(0, ...) around its new value if it can be negative."
        )
    if warning == UNROUNDED_EVENT:
        return (
            f"events have rounded {network.species[index]} to whole counts often enough to move "
            "its mean, and this filter does not round. Make the events' amounts whole, or use "
            "'exact' or 'bootstrap'."
        )
    if warning == NEGATIVE_MEAN:
        what = f"the mean of {network.species[index]} fell below 0 and was clipped"
    elif warning == NEGATIVE_RATE:
        reaction = network.reactions[index]
        what = f"the propensity of {reaction.label} ({reaction.where}) was negative"
    else:
        what = (
            f"{network.source_columns[index]} was over {SURPRISING_SDS:g} sds from its prediction"
        )
    return f"{what}. The model or the approximation is poor there: compare with 'bootstrap'."
