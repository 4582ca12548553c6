"""A generated ODE solver, in which each lane takes steps of its own."""

import functools
from collections.abc import Callable

from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.jit import Kernel
from rn_ssm.filters.mixture.system import LANES, SLOPES, STEPPER, STEPPER_BLOCKS
from rn_ssm.filters.moments.belief import unknowns

MAX_STEPS = 200_000
# Added to each variance where it scales an error, since an exact count has none.
_VARIANCE_FLOOR = 0.01
_SHORTEST = 1e-13
_SAFETY = 0.85
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 4.0
# The classical Runge–Kutta method: where each later stage is taken, and its weight.
_NODES = (1 / 2, 1 / 2, 1)
_WEIGHTS = (1 / 3, 1 / 3, 1 / 6)


@functools.lru_cache(maxsize=64)
def stepper_kernel(size: int, discrete: int) -> Kernel:
    """Adaptive Runge–Kutta 4(3) for `size` variables. It returns a bit for each lane that failed.

    The error of a step h is h (k₄ − k₅) / 6, where k₅ is the slope at its end, and so the first of
    the next. Lanes share nothing, so a result does not depend on the neighbours.
    """
    code = Code(STEPPER, LANES)
    slopes, start, duration, tolerance, lanes, theta, work = code.arguments
    width = 1 + unknowns(size)
    block = width + discrete
    point, slope, first_slope, result = (work.shifted(i * block) for i in range(STEPPER_BLOCKS))
    clock = work.shifted(STEPPER_BLOCKS * block)
    scales = clock.shifted(1)
    end = code.broadcast(duration)

    def evaluate(time: Value, at: Array, out: Array) -> None:
        clock[0] = code.broadcast(start) + time
        code.call_kernel(SLOPES, slopes, time=clock, lanes=at, theta=theta, out=out)

    for d in range(width, block):
        point[d] = lanes[d]
        result[d] = lanes[d]
    elapsed = code.variable(code.real(0))
    proposal = code.variable(end)
    steps = code.variable(code.word(0))
    evaluate(elapsed[0], lanes, first_slope)

    with code.loop() as go_on_if:
        remaining = end - elapsed[0]
        is_active = (remaining > 0) & (proposal[0] > end * _SHORTEST)
        go_on_if((code.bits(is_active) > 0) & (steps[0] < MAX_STEPS))
        steps[0] += 1
        is_last = proposal[0] >= remaining
        h = is_last.choose(remaining, proposal[0])

        with code.counting(1, width) as i:
            result[i] = lanes[i] + h * (1 / 6) * first_slope[i]
        for stage, (node, weight) in enumerate(zip(_NODES, _WEIGHTS, strict=True)):
            with code.counting(1, width) as i:
                point[i] = lanes[i] + h * node * (slope if stage else first_slope)[i]
            evaluate(elapsed[0] + h * node, point, slope)
            with code.counting(1, width) as i:
                result[i] += h * weight * slope[i]
        evaluate(elapsed[0] + h, result, point)

        error = _largest(result, lambda i: slope[i] - point[i], scales, size)
        error *= h * code.broadcast(1 / (tolerance * 6))
        is_accepted = is_active & (error <= 1)
        with code.counting(1, width) as i:
            lanes[i] = is_accepted.choose(result[i], lanes[i])
            first_slope[i] = is_accepted.choose(point[i], first_slope[i])
        elapsed[0] = is_accepted.choose(is_last.choose(end, elapsed[0] + h), elapsed[0])
        factor = _SAFETY / code.call("sqrt", code.call("sqrt", error))
        factor = (factor > _MOST_SHRINKING).choose(factor, _MOST_SHRINKING)
        factor = (factor < _MOST_GROWTH).choose(factor, _MOST_GROWTH)
        proposal[0] = is_active.choose(h * factor, proposal[0])
    return code.finish(code.bits(elapsed[0] < end))


def _largest(row: Array, error: Callable[[Value], Value], scales: Array, size: int) -> Value:
    """The largest error in a mean or a covariance, in the row's sds. A NaN is kept."""
    code = row.code
    largest = code.variable(code.real(0))
    total = code.variable(code.real(0))
    place = code.variable(code.word(1 + size))

    def include(value: Value) -> None:
        largest[0] = largest[0].at_least(code.call("fabs", value))
        total[0] += value

    with code.counting(0, size) as a:
        scales[a] = 1 / code.call("sqrt", code.call("fabs", row[place[0]]) + _VARIANCE_FLOOR)
        place[0] += size - a
        include(error(a + 1) * scales[a])
    place[0] = code.word(1 + size)
    with code.counting(0, size) as a, code.counting(a, size) as b:
        include(error(place[0]) * (scales[a] * scales[b]))
        place[0] += 1
    return largest[0] + total[0] * 0
