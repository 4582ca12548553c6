"""Adaptive Dormand–Prince steps, with a test for stiffness.

The step control and the test are those of Hairer, Nørsett and Wanner, "Solving Ordinary
Differential Equations", volume I section II.4 and volume II section IV.2.
"""

import math
from typing import NamedTuple

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled
from rn_ssm.numerics.dormand_prince import (
    ERROR,
    FIRST_SLOPE,
    LAST_SLOPE,
    NEW_POINT,
    SIXTH_POINT,
    SIXTH_SLOPE,
    call_equations,
    call_step,
)

ARRIVED, PAUSED, STIFF, STUCK = range(4)

_FIRST_STEPS = 100
_SAFETY = 0.9
_LEAST_FACTOR = 0.2
_MOST_FACTOR = 5.0
_SMALLEST_STEP = 1e-30
# A step that would leave less than a hundredth of itself is stretched to the end.
_STRETCH = 1.01
# While the squared error is in this range, the next step need not wait for a power of it.
_COMFORTABLE = (0.1, 0.5)
# Beyond this, h·λ is outside the method's region of stability.
_STABILITY_LIMIT = 3.25
_STIFF_STEPS = 15
_CALM_STEPS = 6
# An implicit solver, which is called through Python, costs about this many of our steps.
_IMPLICIT_COST = 2000
_IMPLICIT_COST_PER_UNKNOWN = 10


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
        time: The time reached.
        step: The step size to try next.
        steps: The number of steps tried.
    """

    status: int
    time: float
    step: float
    steps: int


@compiled
def solve(
    system: OdeSystem, y: Floats, start: float, end: float, step: float, most_steps: int
) -> Progress:
    """Move y in place from `start` towards `end`.

    Args:
        system: The equations.
        y: The unknowns, of shape (size,).
        start: The time of y.
        end: The time to reach.
        step: The step size to try first, or 0 if none is known.
        most_steps: It pauses after trying this many.
    """
    stepper, equations, theta, scratch, stages = system
    worth_switching = _IMPLICIT_COST + _IMPLICIT_COST_PER_UNKNOWN * len(y)
    t = start
    call_equations(equations, time=t, y=y, theta=theta, slopes=stages[FIRST_SLOPE], scratch=scratch)
    step = step or (end - t) / _FIRST_STEPS
    stiff_steps = calm_steps = 0
    for count in range(most_steps):
        if t >= end:
            return Progress(ARRIVED, t, step, count)
        is_last = t + _STRETCH * step >= end
        h = end - t if is_last else step
        call_step(
            stepper,
            equations=equations,
            time=t,
            step=h,
            y=y,
            theta=theta,
            scratch=scratch,
            work=stages,
        )
        error = stages[ERROR, 0]
        if not error <= 1:
            step = h * _step_factor(error)
            if t + step == t or step < _SMALLEST_STEP:
                return Progress(STUCK, t, step, count)
            continue

        t = end if is_last else t + h
        if not _COMFORTABLE[0] < error < _COMFORTABLE[1]:
            proposal = h * _step_factor(error)
            step = max(step, proposal) if is_last else proposal
        if (end - t) > worth_switching * h and _is_at_stability_limit(stages, h):
            stiff_steps += 1
            calm_steps = 0
        else:
            calm_steps += 1
            if calm_steps > _CALM_STEPS:
                stiff_steps = 0
        for i in range(len(y)):
            y[i] = stages[NEW_POINT, i]
            stages[FIRST_SLOPE, i] = stages[LAST_SLOPE, i]
        if stiff_steps == _STIFF_STEPS:
            return Progress(STIFF, t, step, count)
    return Progress(ARRIVED if t >= end else PAUSED, t, step, most_steps)


@compiled
def integrate(
    stepper: int,
    kernel: int,
    y: Floats,
    theta: Floats,
    scratch: Floats,
    k: Floats,
    t: float,
    end: float,
    step: float,
    most_steps: int,
) -> Progress:
    """`solve`, with the system's parts one by one."""
    return solve(OdeSystem(stepper, kernel, theta, scratch, k), y, t, end, step, most_steps)


@compiled
def _step_factor(squared_error: float) -> float:
    """By how much to scale a step, whose error grows as its fifth power."""
    if not squared_error < math.inf:
        return _LEAST_FACTOR
    return min(_MOST_FACTOR, max(_LEAST_FACTOR, _SAFETY * squared_error**-0.1))


@compiled
def _is_at_stability_limit(stages: Floats, h: float) -> bool:
    """The last two stages are at the same time, so their difference estimates the largest λ."""
    slopes = points = 0.0
    for i in range(stages.shape[1]):
        slopes += (stages[LAST_SLOPE, i] - stages[SIXTH_SLOPE, i]) ** 2
        points += (stages[NEW_POINT, i] - stages[SIXTH_POINT, i]) ** 2
    return h * h * slopes > _STABILITY_LIMIT**2 * points
