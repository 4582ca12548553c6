"""The reactions that change exact counts, which move mass from one component to another.

This is the master equation for the components' sums, solved by Heun's method in the form of Shu and
Osher: the average of the start and of two Euler steps. Each Euler step gives a valid mixture, so
the average is one too. Integrating flow and jumps together has no such guarantee.
"""

import math

from rn_ssm.arrays import Floats
from rn_ssm.filters.mixture.components import (
    CONTINUOUS,
    FULL,
    LIGHTEST_CELL,
    NEGLIGIBLE,
    TOO_FAST,
    UNDEFINED,
    Components,
    clear_table,
    collect,
    copy_label,
    copy_row,
    find_origin,
    inner,
    load_lanes,
    look_up,
    merge_last,
    to_sums,
)
from rn_ssm.filters.mixture.system import LANES, Kernels, Roles, Workspace, call_at_one_time

MAX_JUMP_STEPS = 1_000_000
# The share of a component that one Euler step may take away: as planned, and at the very most.
_PLANNED_SHARE = 0.8
_MOST_SHARE = 0.95
_LEEWAY = 1.01
# A lighter component has less say in the step, and its jumps are slowed if they would overdraw it.
_FULL_SAY = 1e-8
_UNKNOWN = -1


@inner
def jump(
    kernels: Kernels,
    roles: Roles,
    work: Workspace,
    count: int,
    theta: Floats,
    span: tuple[float, float],
) -> int:
    """Let the jumps act over `span`, a start and a duration. Returns the count, or a failure."""
    idle, count = _set_apart(work, count)
    if count == 0:
        return idle
    now = work.spare.rows
    middle = work.stages[0]
    later = work.stages[1]
    time, remaining = span
    end = time + remaining
    ahead = 0.0
    for _ in range(MAX_JUMP_STEPS):
        # The first stage is worked out for unit time, since its rates decide the step.
        reached, load, largest = _change(kernels, roles, work, now, count, theta, time, 0.0, middle)
        if reached == FULL or not load < math.inf:
            return FULL if reached == FULL else UNDEFINED
        step = min(remaining, _PLANNED_SHARE / load, _MOST_SHARE / ahead)
        if largest * step > _MOST_SHARE:
            reached, _, _ = _change(kernels, roles, work, now, reached, theta, time, step, middle)
            if reached == FULL:
                return FULL
        _combine(middle, step, now, 1.0, reached)
        count, load, _ = _change(
            kernels, roles, work, middle, reached, theta, time + step, step, later
        )
        if count == FULL or not load < math.inf:
            return FULL if count == FULL else UNDEFINED
        # From a narrow start, one jump can reach counts whose rates need a shorter step.
        ahead = load
        if ahead * step > _MOST_SHARE * _LEEWAY:
            continue
        _combine(later, step, middle, 1.0, count)
        _combine(now, 0.5, later, 0.5, count)
        remaining -= step
        time = end - remaining
        if remaining <= 0:
            if idle + count >= len(now):
                return FULL
            rest = Components(work.main.rows[idle:], work.main.labels[idle:])
            return idle + collect(work.spare, count, work.origin, roles.discrete, rest)
    return TOO_FAST


@inner
def _set_apart(work: Workspace, count: int) -> tuple[int, int]:
    """Turn the components that have exact counts into spare sums, with each label once.

    Returns:
        How many others are left at the front of the main ones, and how many sums there are.
    """
    rows, labels = work.main
    sums = work.spare
    find_origin(rows, count, work.origin)
    clear_table(work.table)
    idle = 0
    merged = 0
    for k in range(count):
        is_idle = True
        for d in range(1, labels.shape[1]):
            is_idle &= labels[k, d] == CONTINUOUS
        if is_idle:
            copy_row(rows, k, rows, idle)
            copy_label(labels, k, labels, idle)
            idle += 1
            continue
        copy_row(rows, k, sums.rows, merged)
        copy_label(labels, k, sums.labels, merged)
        to_sums(sums.rows[merged], work.origin)
        for j in range(work.links.shape[1]):
            work.links[merged, j] = _UNKNOWN
        merged = merge_last(sums, merged, work.table)
    return idle, merged


@inner
def _combine(target: Floats, factor: float, other: Floats, other_factor: float, count: int) -> None:
    for k in range(count):
        for i in range(target.shape[1]):
            target[k, i] = factor * target[k, i] + other_factor * other[k, i]


@inner
def _change(
    kernels: Kernels,
    roles: Roles,
    work: Workspace,
    sums: Floats,
    count: int,
    theta: Floats,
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
    jumps = len(roles.changes)
    out = work.outputs
    links = work.links
    for k in range(count):
        for i in range(width):
            slopes[k, i] = 0.0
    least = LIGHTEST_CELL if len(roles.gridded) else NEGLIGIBLE
    reached = count
    deciding = 0.0
    largest = 0.0
    for first in range(0, count, LANES):
        load_lanes(sums, work.spare.labels, first, count, work.lanes)
        call_at_one_time(
            kernels.fluxes, time=time, lanes=work.lanes, theta=theta, origin=work.origin, out=out
        )
        for lane in range(min(LANES, count - first)):
            k = first + lane
            load = out[(1 + jumps) * width, lane]
            if load == 0 or not sums[k, 0] > 0:
                continue
            if not load < math.inf:
                return reached, math.inf, math.inf
            deciding = max(deciding, load * min(1.0, sums[k, 0] / _FULL_SAY))
            largest = max(largest, load)
            slowing = min(1.0, _MOST_SHARE / (load * step))
            for i in range(width):
                slopes[k, i] -= slowing * out[i, lane]
            for j in range(jumps):
                block = (1 + j) * width
                if links[k, j] == _UNKNOWN:
                    if not out[block, lane] > least * load:
                        continue
                    links[k, j] = _destination(roles, work, k, j, reached)
                    reached = max(reached, links[k, j] + 1)
                    if reached == len(sums):
                        return FULL, 0.0, 0.0
                target = links[k, j]
                for i in range(width):
                    slopes[target, i] += slowing * out[block + i, lane]
    return reached, deciding, largest


@inner
def _destination(roles: Roles, work: Workspace, k: int, j: int, new: int) -> int:
    """The component to which jump j takes component k. If there is none, `new` is made empty."""
    spare: Components = work.spare
    copy_label(spare.labels, k, spare.labels, new)
    for d in range(len(roles.discrete)):
        if spare.labels[k, 1 + d] != CONTINUOUS:
            after = spare.labels[k, 1 + d] + roles.changes[j, d]
            is_over = roles.is_partial[d] and after >= roles.ceilings[d]
            spare.labels[new, 1 + d] = CONTINUOUS if is_over else after
    place = look_up(work.table, spare.labels, new)
    if place == new:
        for i in range(spare.rows.shape[1]):
            spare.rows[new, i] = 0.0
            work.stages[0, new, i] = 0.0
            work.stages[1, new, i] = 0.0
        for other in range(work.links.shape[1]):
            work.links[new, other] = _UNKNOWN
    return place
