"""A Gaussian filter's two steps, and a whole series of them in one compiled call."""

import math
from typing import Any, NamedTuple

from rn_ssm.arrays import Flags, Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.gaussian.update import clip_mean, condition, covariance, forget
from rn_ssm.numerics.dormand_prince import STAGE_ROWS
from rn_ssm.numerics.stepper import ARRIVED, integrate

# A belief's `log` has the next step size, then a (count, first time, index) for each doubt.
STEP, NEGATIVE_MEAN, NEGATIVE_RATE, SURPRISE, LOG_SIZE = 0, 1, 4, 7, 10
# The stepper's rows, and one to restore a belief from.
WORK_ROWS = STAGE_ROWS + 1
SURPRISING_SDS = 6.0
EXPLODED = 1e18
_BELOW_ZERO = -1e-6


class System(NamedTuple):
    """A model in the form that compiled code takes. `watched` marks the user-written rate laws."""

    stepper: int
    equations: int
    readouts: int
    species: int
    watched: Ints
    conserved: Ints
    families: Ints
    curved: Ints
    theta: Floats
    scratch: Floats
    stages: Floats
    work: Floats


@compiled
def note(log: Floats, doubt: int, time: float, index: int) -> None:
    if log[doubt] == 0:
        log[doubt + 1], log[doubt + 2] = time, index
    log[doubt] += 1


@compiled
def note_negative_mean(moments: Floats, species: int, log: Floats, time: float) -> None:
    for a in range(species):
        if moments[a] < _BELOW_ZERO:
            note(log, NEGATIVE_MEAN, time, a)
            return


@compiled
def negative_rate(scratch: Floats, watched: Ints) -> int:
    """The first watched reaction whose propensity was negative when last evaluated, or −1."""
    for j in range(len(watched)):
        if watched[j] and scratch[j] < _BELOW_ZERO:
            return j
    return -1


@compiled
def observe(
    system: System, moments: Floats, log: Floats, time: float, row: Floats
) -> tuple[float, int]:
    """Condition on a row, in place. Returns its log-likelihood, and the column to blame."""
    empty = True
    for cell in row:
        empty &= math.isnan(cell)
    if empty:
        return 0.0, 0
    loglik, column, surprise = condition(
        moments, time, row, system.families, system.curved, system.readouts, system.theta,
        system.work,
    )  # fmt: skip
    if surprise > SURPRISING_SDS:
        note(log, SURPRISE, time, column)
    note_negative_mean(moments, len(system.conserved), log, time)
    clip_mean(moments, system.conserved)
    return loglik, column


@compiled
def run_series(
    parts: Any,
    moments: Floats,
    log: Floats,
    begin: int,
    stop: int,
    spans: Floats,
    first: Ints,
    times: Floats,
    rows: Floats,
    is_row: Flags,
    results: Floats,
    history: Floats,
    most_steps: int,
) -> int:
    """Filter the times begin…stop − 1, writing [log-likelihood, means, variances] to `results`.

    Whole beliefs go to `history`, unless it has no columns.
    It returns the first that it has not done. It leaves to Python, untouched, any that is stiff,
    doubtful or impossible, or that comes after `most_steps` steps in all. `parts` is a System as
    a plain tuple, which numba takes in a tenth of the time.
    """
    system = System(*parts)
    n, species, saved = len(system.conserved), system.species, system.stages[STAGE_ROWS]
    for r in range(begin, stop):
        for i in range(len(moments)):
            saved[i] = moments[i]
        routine, step = True, log[STEP]
        for piece in range(first[r], first[r + 1]):
            if routine:
                status, _, step, steps = integrate(
                    system.stepper, system.equations, moments, system.theta, system.scratch,
                    system.stages, spans[piece, 0], spans[piece, 1], step, max(most_steps, 0),
                )  # fmt: skip
                routine = status == ARRIVED and negative_rate(system.scratch, system.watched) < 0
                most_steps -= steps + 1
        for a in range(n):
            routine &= _BELOW_ZERO <= moments[a] < EXPLODED
        loglik = observe(system, moments, log, times[r], rows[r])[0] if routine else math.nan
        if not abs(loglik) < math.inf:
            for i in range(len(moments)):
                moments[i] = saved[i]
            return r
        if is_row[r]:
            forget(moments, n, species, n)
        log[STEP], results[r, 0] = step, loglik
        for a in range(species):
            results[r, 1 + a] = moments[a]
            results[r, 1 + species + a] = covariance(moments, n, a, a)
        for i in range(history.shape[1]):
            history[r, i] = moments[i] if i < len(moments) else log[i - len(moments)]
    return stop


@compiled
def observe_parts(
    parts: Any, moments: Floats, log: Floats, time: float, row: Floats
) -> tuple[float, int]:
    return observe(System(*parts), moments, log, time, row)
