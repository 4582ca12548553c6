"""The projection filter between rows: a short step of the master equation, then a projection."""

import math
from typing import Any

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled, summing
from rn_ssm.filters.master_equation.state_sets import MISSING, fill_rates
from rn_ssm.filters.polynomial.banded import advance, factorise
from rn_ssm.filters.polynomial.matching import MASS, SPARE, TARGET, project

ARRIVED, PAUSED, CRAMPED, INVALID = range(4)
# A belief's log: whether it is in the family, the next step, the step that the band was factorised
# for, the steps to wait after a failed projection, and the counts of steps and of such failures.
FITTED, STEP, FACTORISED, WAIT, STEPS, UNMATCHED, LOG_SIZE = range(7)

# A step is this share of the time in which the belief's own shape relaxes.
_RELAXATION_SHARE = 0.25
# It also moves at most this much mass, and may lengthen while it moves next to none.
_MOST_MOVED, _AT_REST = 0.15, 1e-4
_NEGLIGIBLE = 1e-10
_WORK_PER_CALL = 5_000_000


@compiled
def flow(
    rate_kernel: int,
    kernels: Any,
    theta: Floats,
    states: Floats,
    rates: Floats,
    jumps: Ints,
    band: Floats,
    work: Floats,
    small: Floats,
    log: Floats,
    is_open: bool,
    longest: float,
    now: float,
    end: float,
) -> tuple[int, float]:
    """Move work[MASS] towards `end`, and return a status and the time reached.

    If `longest` is finite the rates vary in time, and no step is longer than that. After CRAMPED
    the line needs more states, and work[TARGET] has the belief at the time reached.
    """
    size, p, q = len(states), work[MASS], work[TARGET]
    relaxation = 0.0
    for count in range(_WORK_PER_CALL // size + 1):
        if now >= end:
            return ARRIVED, now
        if count % 4 == 0 or not log[FITTED]:
            relaxation = _relaxation_rate(p, work[SPARE], rates, jumps)
        ideal, left = min(abs(log[STEP]) or math.inf, longest), end - now
        if log[STEP] >= 0:
            ideal = min(ideal, _RELAXATION_SHARE / relaxation)
        # A step that still suits is kept, to spare a new factorisation.
        step = log[FACTORISED]
        fits = step > 0 and abs(left / step - round(left / step)) < 1e-9 and step < 1.5 * left
        if not (fits and 0.7 * min(ideal, left) < step < 1.15 * ideal) or longest < math.inf:
            step = left / max(math.ceil(min(left / ideal, 1e15) - 0.1), 1)
            middle = now + step / 2
            if (
                longest < math.inf
                and fill_rates(rate_kernel, (middle, middle, 0.0), states, theta, rates) != MISSING
            ):
                return INVALID, middle
            factorise(rates, jumps, step, band)
            log[FACTORISED] = step

        moved = advance(band, p, q, work[SPARE], size)
        # A negative step is one that may exceed the relaxation time.
        log[STEP] = step * min(0.7 * _MOST_MOVED / moved, 4.0)
        if moved > _MOST_MOVED:
            continue
        if moved < _AT_REST:
            log[STEP] = -step * min(_AT_REST / moved, 2.0)
        now = end if left < 1.5 * step else now + step
        log[STEPS] += 1
        settle(kernels, work, small, log, size)
        if is_open and is_cramped(p, size):
            return CRAMPED, now
    return PAUSED, now


@compiled
def settle(kernels: Any, work: Floats, small: Floats, log: Floats, size: int) -> None:
    """Project work[TARGET]. A belief that the family cannot match is kept as it is."""
    if log[WAIT] > 0:
        log[WAIT], log[FITTED] = log[WAIT] - 1, False
        for i in range(size):
            work[MASS, i] = work[TARGET, i]
        return
    iterations = project(kernels, work, small, size, log[FITTED] > 0)
    log[FITTED] = iterations > 0
    if iterations < 0:
        log[UNMATCHED] += 1
        log[WAIT] = min(log[UNMATCHED] - 1, 50)


@compiled
def is_cramped(p: Floats, size: int) -> bool:
    """Whether the belief presses on the top of the line.

    A polynomial that rises at the top leaves a trace of mass there, however long the line is. So
    what counts is the valley before that rise.
    """
    i, rise = size - 1, 0.0
    while i > 0 and p[i - 1] < p[i]:
        rise += p[i]
        i -= 1
    return rise > 0.01 or max(p[i], p[max(i - 1, 0)], p[max(i - 2, 0)]) > _NEGLIGIBLE


@summing
def _relaxation_rate(p: Floats, roots: Floats, rates: Floats, jumps: Ints) -> float:
    """2 Σ h (√p(x + a) − √p(x))², which is diffusion over variance for a normal belief."""
    size, total = len(rates), 1e-300
    for i in range(size):
        roots[i] = math.sqrt(p[i])
    for k in range(len(jumps)):
        low, high = max(-jumps[k], 0), min(size - jumps[k], size)
        here, there, h = roots[low:high], roots[low + jumps[k] :], rates[low:high, k]
        for i in range(high - low):
            total += h[i] * (there[i] - here[i]) ** 2
    return 2 * total
