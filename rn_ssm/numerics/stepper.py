"""Adaptive Dormand–Prince steps, with a test for stiffness.

The step control and the test are those of Hairer, Nørsett and Wanner, "Solving Ordinary
Differential Equations", volume I section II.4 and volume II section IV.2.
"""

import math
from typing import NamedTuple

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled
from rn_ssm.numerics.dormand_prince import (
    ABSOLUTE_TOLERANCE,
    ERROR,
    FIRST_SLOPE,
    LAST_SLOPE,
    NEW_POINT,
    RELATIVE_TOLERANCE,
    SIXTH_POINT,
    SIXTH_SLOPE,
    call_equations,
    call_step,
)
from rn_ssm.numerics.tuning import CONTROL

ARRIVED, PAUSED, STIFF, STUCK = range(4)

_SMALLEST_STEP = 1e-30
# A step of this share of the segment may straddle a switch, and gives up that relative accuracy.
SHORT_STEP = 1e-12


class OdeSystem(NamedTuple):
    """y' = f(t, y, theta), in the form that compiled code takes.

    Attributes:
        stepper: The address of `step_kernel(len(y))`.
        equations: The address of f, a kernel with the signature EQUATIONS.
        theta: The parameters of f.
        scratch: The work array of f.
        stages: The stepper's work array, of shape (STAGE_ROWS or more, len(y)).
    """

    stepper: int
    equations: int
    theta: Floats
    scratch: Floats
    stages: Floats


class Progress(NamedTuple):
    """How far a solution has come.

    Attributes:
        status: ARRIVED, PAUSED, STIFF or STUCK.
        elapsed: The time since the segment's start. The clock itself may be too coarse for a step.
        step: The step size to try next, or 0 if none is known.
        steps: The number of steps tried.
        stiff_steps: How many recent steps were at the limit of stability.
        calm_steps: How many have been taken since the last of those.
        regime: What the equations returned at the point reached.
        former_regime: What they returned before the last switch.
    """

    status: int
    elapsed: float
    step: float
    steps: int
    stiff_steps: int
    calm_steps: int
    regime: int
    former_regime: int


@compiled
def unstarted(step: float) -> tuple[int, float, float, int, int, int, int, int]:
    """The Progress before a segment, which is to try this step size first, as a plain tuple."""
    return PAUSED, 0.0, step, 0, 0, 0, 0, 0


@compiled
def resume(
    system: OdeSystem, y: Floats, start: float, end: float, progress: Progress, most_steps: int
) -> Progress:
    """Move the unknowns y in place from `start` towards `end`, and pause after `most_steps` tries.

    `progress` is `unstarted`, or what the last call returned. A pause changes no bit, if the work
    arrays are left alone.
    """
    stepper, equations, theta, scratch, stages = system
    _, elapsed, step, steps, stiff_steps, calm_steps, regime, former_regime = progress
    length = end - start
    worth_switching = CONTROL.implicit_cost + CONTROL.implicit_cost_per_unknown * len(y)
    if steps == 0:
        regime = _slope(system, start, y, stages[FIRST_SLOPE])
        step = step or length / CONTROL.first_steps

    status = PAUSED
    for _ in range(most_steps):
        if elapsed >= length:
            break
        steps += 1
        is_last = elapsed + CONTROL.stretch * step >= length
        h = length - elapsed if is_last else step
        is_short = h < SHORT_STEP * length
        call_step(
            stepper,
            equations=equations,
            time=start + elapsed,
            step=h,
            end=end,
            floor=ABSOLUTE_TOLERANCE if is_short else CONTROL.floor,
            y=y,
            theta=theta,
            scratch=scratch,
            work=stages,
        )
        error = stages[ERROR, 0]
        if not error <= 1:
            step = h * _step_factor(error)
            if elapsed + step == elapsed or step < _SMALLEST_STEP:
                status = STUCK
                break
            continue
        if regime:
            # Bisect towards a switch, or a pulse between two stages would go unseen.
            time = min(start + (elapsed + h), end)
            reached = _slope(system, time, stages[NEW_POINT], stages[LAST_SLOPE])
            if reached != regime:
                # Going straight back is no pulse, but a solution that slides along a threshold.
                if reached != former_regime and not is_short:
                    step = h / 2
                    continue
                former_regime = regime
                regime = reached

        elapsed = length if is_last else elapsed + h
        if not CONTROL.comfortable[0] < error < CONTROL.comfortable[1]:
            proposal = h * _step_factor(error)
            step = max(step, proposal) if is_last else proposal
        if length - elapsed > worth_switching * h and _is_at_stability_limit(stages, h):
            stiff_steps += 1
            calm_steps = 0
        else:
            calm_steps += 1
            if calm_steps > CONTROL.calm_steps:
                stiff_steps = 0
        for i in range(len(y)):
            y[i] = stages[NEW_POINT, i]
            stages[FIRST_SLOPE, i] = stages[LAST_SLOPE, i]
        if stiff_steps == CONTROL.stiff_steps:
            status = STIFF
            break
    if elapsed >= length:
        status = ARRIVED
    return Progress(status, elapsed, step, steps, stiff_steps, calm_steps, regime, former_regime)


@compiled
def _slope(system: OdeSystem, time: float, y: Floats, slopes: Floats) -> int:
    """Write f(time, y) to `slopes`, and return the regime."""
    return call_equations(
        system.equations, time=time, y=y, theta=system.theta, slopes=slopes, scratch=system.scratch
    )


@compiled
def _step_factor(squared_error: float) -> float:
    """By how much to scale a step, whose error grows as its fifth power."""
    if not squared_error < math.inf:
        return CONTROL.least_factor
    return min(CONTROL.most_factor, max(CONTROL.least_factor, CONTROL.safety * squared_error**-0.1))


@compiled
def _is_at_stability_limit(stages: Floats, h: float) -> bool:
    """The last two stages are at the same time, so their difference estimates the largest λ.

    Each unknown is taken in units of its tolerance, or a large one would hide a small, fast one.
    """
    slopes = points = 0.0
    for i in range(stages.shape[1]):
        weight = 1 / (RELATIVE_TOLERANCE * abs(stages[NEW_POINT, i]) + ABSOLUTE_TOLERANCE)
        slopes += (weight * (stages[LAST_SLOPE, i] - stages[SIXTH_SLOPE, i])) ** 2
        points += (weight * (stages[NEW_POINT, i] - stages[SIXTH_POINT, i])) ** 2
    return h * h * slopes > CONTROL.stability_limit**2 * points
