"""A Gaussian filter's two steps, and a whole series of them in one compiled call."""

import math
from typing import Any, NamedTuple

from rn_ssm.arrays import Flags, Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.gaussian.update import RowUpdate, clip_mean, condition
from rn_ssm.filters.moments.belief import covariance, reset_accumulators
from rn_ssm.filters.moments.checks import (
    BELOW_ZERO,
    EXPLODED,
    STEP,
    SURPRISE,
    SURPRISING_SDS,
    negative_rate,
    note,
    note_negative_mean,
)
from rn_ssm.numerics.dormand_prince import STAGE_ROWS
from rn_ssm.numerics.stepper import ARRIVED, OdeSystem, solve


class System(NamedTuple):
    """A model in the form that compiled code takes. `watched` marks the user-written rate laws."""

    ode: Any
    update: Any
    species: int
    watched: Ints
    conserved: Ints


@compiled
def observe(
    system: System, moments: Floats, solver_state: Floats, time: float, row: Floats
) -> tuple[float, int]:
    """Condition on a row, in place. Returns its log-likelihood, and the column to blame."""
    empty = True
    for cell in row:
        empty &= math.isnan(cell)
    if empty:
        return 0.0, 0
    theta = OdeSystem(*system.ode).theta
    loglik, column, surprise = condition(RowUpdate(*system.update), moments, time, row, theta)
    if surprise > SURPRISING_SDS:
        note(solver_state, SURPRISE, time, column)
    note_negative_mean(moments, len(system.conserved), solver_state, time)
    clip_mean(moments, system.conserved)
    return loglik, column


@compiled
def run_series(
    parts: Any,
    moments: Floats,
    solver_state: Floats,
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
    ode = OdeSystem(*system.ode)
    n = len(system.conserved)
    species = system.species
    saved = ode.stages[STAGE_ROWS]
    for r in range(begin, stop):
        for i in range(len(moments)):
            saved[i] = moments[i]
        routine, step = True, solver_state[STEP]
        for piece in range(first[r], first[r + 1]):
            if routine:
                status, _, step, steps = solve(
                    ode, moments, spans[piece, 0], spans[piece, 1], step, max(most_steps, 0)
                )
                routine = status == ARRIVED and negative_rate(ode.scratch, system.watched) < 0
                most_steps -= steps + 1
        for a in range(n):
            routine &= BELOW_ZERO <= moments[a] < EXPLODED
        loglik = (
            observe(system, moments, solver_state, times[r], rows[r])[0] if routine else math.nan
        )
        if not abs(loglik) < math.inf:
            for i in range(len(moments)):
                moments[i] = saved[i]
            return r
        if is_row[r]:
            reset_accumulators(moments, n, species, n)
        solver_state[STEP], results[r, 0] = step, loglik
        for a in range(species):
            results[r, 1 + a] = moments[a]
            results[r, 1 + species + a] = covariance(moments, n, a, a)
        for i in range(history.shape[1]):
            history[r, i] = moments[i] if i < len(moments) else solver_state[i - len(moments)]
    return stop


@compiled
def observe_parts(
    parts: Any, moments: Floats, solver_state: Floats, time: float, row: Floats
) -> tuple[float, int]:
    return observe(System(*parts), moments, solver_state, time, row)
