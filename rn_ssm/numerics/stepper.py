"""Adaptive Dormand–Prince steps, with Hairer and Wanner's test for stiffness."""

import math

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

# Beyond this, h·λ is outside the method's region of stability.
_STABILITY_LIMIT = 3.25
_STIFF_STEPS = 15
_COMFORTABLE = 0.1, 0.5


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
) -> tuple[int, float, float, int]:
    """Move y in place from t towards `end`, along kernel(t, y, theta, slopes, scratch).

    `stepper` is the step kernel for y's length, and `k` its work array. `step` is the size to try
    first, or 0 if none is known. The result is the status, the time reached, the size to try next
    and the number of steps tried.
    """
    size = len(y)
    # An implicit solver costs about this many of our steps, since it is called through Python.
    worth_switching = 2000 + 10 * size
    call_equations(kernel, time=t, y=y, theta=theta, slopes=k[FIRST_SLOPE], scratch=scratch)
    step = step or (end - t) / 100
    stiff_steps = calm_steps = 0
    for count in range(most_steps):
        if t >= end:
            return ARRIVED, t, step, count
        last = t + 1.01 * step >= end
        h = end - t if last else step
        call_step(
            stepper, equations=kernel, time=t, step=h, y=y, theta=theta, scratch=scratch, work=k
        )
        error = k[ERROR, 0]
        if not error <= 1:
            step = h * (max(0.2, 0.9 * error**-0.1) if error < math.inf else 0.2)
            if t + step == t or step < 1e-30:
                return STUCK, t, step, count
            continue

        t = end if last else t + h
        # While the error is about right, the next step need not wait for a power of it.
        if not _COMFORTABLE[0] < error < _COMFORTABLE[1]:
            proposal = h * min(5.0, 0.9 * error**-0.1)
            step = max(step, proposal) if last else proposal
        if (end - t) > worth_switching * h and _is_at_stability_limit(k, h):
            stiff_steps, calm_steps = stiff_steps + 1, 0
        elif (calm_steps := calm_steps + 1) > 6:
            stiff_steps = 0
        for i in range(size):
            y[i], k[FIRST_SLOPE, i] = k[NEW_POINT, i], k[LAST_SLOPE, i]
        if stiff_steps == _STIFF_STEPS:
            return STIFF, t, step, count
    return ARRIVED if t >= end else PAUSED, t, step, most_steps


@compiled
def _is_at_stability_limit(k: Floats, h: float) -> bool:
    """The last two stages are at the same time, so their difference estimates the largest λ."""
    slopes = points = 0.0
    for i in range(k.shape[1]):
        slopes += (k[LAST_SLOPE, i] - k[SIXTH_SLOPE, i]) ** 2
        points += (k[NEW_POINT, i] - k[SIXTH_POINT, i]) ** 2
    return h * h * slopes > _STABILITY_LIMIT**2 * points
