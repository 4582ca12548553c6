"""The reactions that change exact counts, which move mass from one component to another.

This is the master equation for the components' sums, solved by Heun's method in the form of Shu and
Osher: the average of the start and of two Euler steps. Each Euler step gives a valid mixture, so
the average is one too. Integrating flow and jumps together has no such guarantee.
"""

import math

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.mixture.components import (
    CONTINUOUS,
    FULL,
    LIGHTEST_CELL,
    NEGLIGIBLE,
    OVER_BUDGET,
    TOO_FAST,
    UNDEFINED,
    Components,
    collect,
    copy_component,
    copy_label,
    find_origin,
    load_lanes,
    merge_last,
    to_sums,
)
from rn_ssm.filters.mixture.system import LANES, Workspace, run_on_lanes, spend
from rn_ssm.filters.mixture.tuning import TUNING
from rn_ssm.numerics.hashing import MISSING, look_up

MAX_JUMP_STEPS = 1_000_000


@compiled
def jump(work: Workspace, count: int, time: float, remaining: float) -> int:
    """Let the jumps act from a time, for a duration. Returns the count, or a failure."""
    idle, count = _set_apart(work, count)
    if count == 0:
        return idle
    now = work.new.rows
    middle = work.stages[0]
    later = work.stages[1]
    end = time + remaining
    ahead = 0.0
    for _ in range(MAX_JUMP_STEPS):
        numbers = (count + LANES) * now.shape[1] * (1 + len(work.roles.changes))
        if not spend(work, 2 * TUNING.jump_cost * numbers):
            return OVER_BUDGET
        # The first stage is worked out for unit time, since its rates decide the step.
        reached, load, largest = _change(work, now, count, time, 0.0, middle)
        if reached == FULL or not load < math.inf:
            return FULL if reached == FULL else UNDEFINED
        step = min(remaining, TUNING.planned_share / load, TUNING.most_share / ahead)
        if largest * step > TUNING.most_share:
            reached, _, _ = _change(work, now, reached, time, step, middle)
            if reached == FULL:
                return FULL
        _combine(middle, step, now, 1.0, reached)
        count, load, _ = _change(work, middle, reached, time + step, step, later)
        if count == FULL or not load < math.inf:
            return FULL if count == FULL else UNDEFINED
        # From a narrow start, one jump can reach counts whose rates need a shorter step.
        ahead = load
        if ahead * step > TUNING.most_share * TUNING.leeway:
            continue
        _combine(later, step, middle, 1.0, count)
        _combine(now, 0.5, later, 0.5, count)
        remaining -= step
        time = end - remaining
        if remaining <= 0:
            if idle + count >= len(now):
                return FULL
            rest = Components(work.main.rows[idle:], work.main.labels[idle:])
            return idle + collect(work.new, count, work.origin, work.roles.discrete, rest)
    return TOO_FAST


@compiled
def _set_apart(work: Workspace, count: int) -> tuple[int, int]:
    """Turn the components that have exact counts into new sums, with each label once.

    Returns:
        How many others are left at the front of the main ones, and how many sums there are.
    """
    rows, labels = work.main
    sums = work.new
    find_origin(rows, count, work.origin)
    work.table[:] = MISSING
    idle = 0
    merged = 0
    for k in range(count):
        is_idle = True
        for d in range(1, labels.shape[1]):
            is_idle &= labels[k, d] == CONTINUOUS
        if is_idle:
            copy_component(work.main, k, work.main, idle)
            idle += 1
            continue
        copy_component(work.main, k, sums, merged)
        to_sums(sums.rows[merged], work.origin)
        work.links[merged] = MISSING
        merged = merge_last(sums, merged, work.table)
    return idle, merged


@compiled
def _combine(target: Floats, factor: float, other: Floats, other_factor: float, count: int) -> None:
    for k in range(count):
        for i in range(target.shape[1]):
            target[k, i] = factor * target[k, i] + other_factor * other[k, i]


@compiled
def _change(
    work: Workspace,
    sums: Floats,
    count: int,
    time: float,
    step: float,
    slopes: Floats,
) -> tuple[int, float, float]:
    """Write the rate of change of the sums, slowed where a `step` would overdraw a component.

    Returns:
        The count, with the components that jumps have newly reached; the load that should set the
        step; and the largest load of all.
    """
    width = sums.shape[1]
    jumps = len(work.roles.changes)
    out = work.outputs
    links = work.links
    slopes[:count] = 0.0
    least = LIGHTEST_CELL if len(work.roles.gridded) else NEGLIGIBLE
    reached = count
    deciding = 0.0
    largest = 0.0
    for first in range(0, count, LANES):
        load_lanes(sums, work.new.labels, first, count, work.lanes)
        run_on_lanes(work, work.kernels.fluxes, time)
        for lane in range(min(LANES, count - first)):
            k = first + lane
            load = out[(1 + jumps) * width, lane]
            if load == 0 or not sums[k, 0] > 0:
                continue
            if not load < math.inf:
                return reached, math.inf, math.inf
            deciding = max(deciding, load * min(1.0, sums[k, 0] / TUNING.deciding_mass))
            largest = max(largest, load)
            slowing = min(1.0, TUNING.most_share / (load * step))
            for i in range(width):
                slopes[k, i] -= slowing * out[i, lane]
            for j in range(jumps):
                block = (1 + j) * width
                if links[k, j] == MISSING:
                    if not out[block, lane] > least * load:
                        continue
                    links[k, j] = _destination(work, k, j, reached)
                    reached = max(reached, links[k, j] + 1)
                    if reached == len(sums):
                        return FULL, 0.0, 0.0
                target = links[k, j]
                for i in range(width):
                    slopes[target, i] += slowing * out[block + i, lane]
    return reached, deciding, largest


@compiled
def _destination(work: Workspace, k: int, j: int, new: int) -> int:
    """The component to which jump j takes component k. If there is none, `new` is made empty."""
    roles = work.roles
    rows, labels = work.new
    copy_label(labels, k, labels, new)
    for d in range(len(roles.discrete)):
        if labels[k, 1 + d] != CONTINUOUS:
            after = labels[k, 1 + d] + roles.changes[j, d]
            is_over = roles.is_partial[d] and after >= roles.ceilings[d]
            labels[new, 1 + d] = CONTINUOUS if is_over else after
    place = look_up(work.table, labels, new)
    if place == new:
        rows[new] = work.stages[0, new] = work.stages[1, new] = 0.0
        work.links[new] = MISSING
    return place
