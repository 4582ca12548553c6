"""Each component follows its moment equations, a block of lanes at a time."""

import functools
import math
from collections.abc import Callable

from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.jit import Kernel, compiled
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.filters.mixture.components import OVER_BUDGET, UNDEFINED, copy_component, load_lanes
from rn_ssm.filters.mixture.system import LANES, SLOPES, STEPPER_BLOCKS, Workspace, spend
from rn_ssm.filters.mixture.tuning import TUNING
from rn_ssm.filters.moments.advance import NUDGE
from rn_ssm.filters.moments.belief import unknowns
from rn_ssm.filters.moments.chain import call_chain
from rn_ssm.filters.moments.checks import EXPLODED

# The classical Runge–Kutta method: where each later stage is taken, and its weight.
_NODES = (1 / 2, 1 / 2, 1)
_WEIGHTS = (1 / 3, 1 / 3, 1 / 6)
_STEPPER = Signature(
    slopes=Kind.WORD,
    start=Kind.REAL,
    duration=Kind.REAL,
    tolerance=Kind.REAL,
    lanes=Kind.REAL_ROWS,
    theta=Kind.REALS,
    work=Kind.REAL_ROWS,
)
_call_stepper = caller(_STEPPER)


@compiled
def flow(work: Workspace, count: int, time: float, duration: float) -> int:
    """Move the main components on from a time. Returns how many are left, or a failure."""
    rows, labels = work.main
    lanes = work.lanes
    for first in range(0, count, LANES):
        load_lanes(rows, labels, first, count, lanes)
        outcome = _call_stepper(
            work.kernels.stepper,
            slopes=work.kernels.slopes,
            start=time,
            duration=duration,
            tolerance=work.resolution.tolerance,
            lanes=lanes,
            theta=work.theta,
            work=work.outputs,
        )
        if not spend(work, TUNING.flow_cost * (2 + (outcome >> LANES)) * lanes.size):
            return OVER_BUDGET
        for lane in range(min(LANES, count - first)):
            for i in range(rows.shape[1]):
                rows[first + lane, i] = lanes[i, lane]
            if (outcome >> lane) & 1:
                rows[first + lane, 1] = math.nan
    return _drop_exploded(work, count, len(work.origin), EXPLODED)


@compiled
def take_model_step(work: Workspace, count: int, time: float, step: float) -> int:
    """The same by one Euler-multinomial step, which has no jumps apart."""
    if not spend(work, TUNING.pass_cost * count * work.main.rows.shape[1]):
        return OVER_BUDGET
    for k in range(count):
        call_chain(
            work.kernels.chain,
            time=time + NUDGE * step,
            step=step,
            moments=work.main.rows[k, 1:],
            theta=work.theta,
            scratch=work.shares,
        )
    return _drop_exploded(work, count, work.main.rows.shape[1] - 1, EXPLODED**2)


@compiled
def _drop_exploded(work: Workspace, count: int, moments: int, limit: float) -> int:
    """Keep the components whose first so many moments are within a limit."""
    rows = work.main.rows
    kept = 0
    lost = 0.0
    for k in range(count):
        is_sound = True
        for i in range(1, 1 + moments):
            is_sound &= abs(rows[k, i]) < limit
        if not is_sound:
            lost += rows[k, 0]
        elif kept < k:
            copy_component(work.main, k, work.main, kept)
        kept += is_sound
    return kept if lost <= TUNING.most_exploded else UNDEFINED


@functools.lru_cache(maxsize=64)
def stepper_kernel(size: int, discrete: int) -> Kernel:
    """Adaptive Runge–Kutta 4(3) for `size` variables.

    It returns a bit for each lane that failed, and above those the number of steps.
    The error of a step h is h (k₄ − k₅) / 6, where k₅ is the slope at its end, and so the first of
    the next. Lanes share nothing, so a result does not depend on the neighbours.
    """
    code = Code(_STEPPER, LANES)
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
        is_active = (remaining > 0) & (proposal[0] > end * TUNING.shortest_step)
        go_on_if((code.bits(is_active) > 0) & (steps[0] < TUNING.most_flow_steps))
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
        factor = TUNING.safety / code.call("sqrt", code.call("sqrt", error))
        factor = (factor > TUNING.most_shrinking).choose(factor, TUNING.most_shrinking)
        factor = (factor < TUNING.most_growth).choose(factor, TUNING.most_growth)
        proposal[0] = is_active.choose(h * factor, proposal[0])
    return code.finish(steps[0] * 2**LANES + code.bits(elapsed[0] < end))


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
        scales[a] = 1 / code.call("sqrt", code.call("fabs", row[place[0]]) + TUNING.error_variance)
        place[0] += size - a
        include(error(a + 1) * scales[a])
    place[0] = code.word(1 + size)
    with code.counting(0, size) as a, code.counting(a, size) as b:
        include(error(place[0]) * (scales[a] * scales[b]))
        place[0] += 1
    return largest[0] + total[0] * 0
