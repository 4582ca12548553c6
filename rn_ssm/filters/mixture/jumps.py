"""The reactions that change exact counts, which move mass from one component to another.

This is the master equation for the components' sums, solved by Heun's method in the form of Shu and
Osher: the average of the start and of two Euler steps. Each Euler step gives a valid mixture, so
the average is one too. Integrating flow and jumps together has no such guarantee.
"""

import math

from rn_ssm.arrays import Floats, Ints
from rn_ssm.filters.mixture.components import (
    CONTINUOUS,
    FULL,
    NEGLIGIBLE,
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

# What `jump` returns in place of a count.
UNDEFINED = -2
TOO_FAST = -3
MAX_JUMP_STEPS = 1_000_000
# The share of a component that one Euler step may take away: as planned, and at the very most.
_PLANNED_SHARE = 0.8
_MOST_SHARE = 0.95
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
    if not _has_exact_counts(work.main.labels, count):
        return count
    count = _merged_sums(work, count)
    now = work.spare.rows
    middle = work.stages[0]
    later = work.stages[1]
    time, remaining = span
    for _ in range(MAX_JUMP_STEPS):
        # The first stage is worked out for unit time, since its rates decide the step.
        reached, load = _change(kernels, roles, work, now, count, theta, time, 0.0, middle)
        if reached == FULL or not load < math.inf:
            return FULL if reached == FULL else UNDEFINED
        step = min(remaining, _PLANNED_SHARE / load)
        if work.vectors[0, 0] * step > _MOST_SHARE:
            reached, _ = _change(kernels, roles, work, now, reached, theta, time, step, middle)
        _combine(middle, step, now, 1.0, reached)
        count, load = _change(
            kernels, roles, work, middle, reached, theta, time + step, step, later
        )
        if count == FULL or not load < math.inf:
            return FULL if count == FULL else UNDEFINED
        _combine(later, step, middle, 1.0, count)
        _combine(now, 0.5, later, 0.5, count)
        time += step
        remaining -= step
        if remaining <= 0:
            return collect(work.spare, count, work.origin, roles.discrete, work.main)
    return TOO_FAST


@inner
def _has_exact_counts(labels: Ints, count: int) -> bool:
    for k in range(count):
        for d in range(1, labels.shape[1]):
            if labels[k, d] != CONTINUOUS:
                return True
    return False


@inner
def _merged_sums(work: Workspace, count: int) -> int:
    """Put the main components' sums in the spare ones, with each label once."""
    find_origin(work.main.rows, count, work.origin)
    clear_table(work.table)
    merged = 0
    for k in range(count):
        copy_row(work.main.rows, k, work.spare.rows, merged)
        copy_label(work.main.labels, k, work.spare.labels, merged)
        to_sums(work.spare.rows[merged], work.origin)
        for j in range(work.links.shape[1]):
            work.links[merged, j] = _UNKNOWN
        merged = merge_last(work.spare, merged, work.table)
    return merged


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
) -> tuple[int, float]:
    """Write the rate of change of the sums, slowed where a `step` would overdraw a component.

    Returns:
        The count, with the components that jumps have newly reached, and the load that should set
        the step. The largest load of all is left in work.vectors[0, 0].
    """
    width = sums.shape[1]
    jumps = len(roles.changes)
    out = work.outputs
    links = work.links
    for k in range(count):
        for i in range(width):
            slopes[k, i] = 0.0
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
                return reached, math.inf
            deciding = max(deciding, load * min(1.0, sums[k, 0] / _FULL_SAY))
            largest = max(largest, load)
            slowing = min(1.0, _MOST_SHARE / (load * step))
            for i in range(width):
                slopes[k, i] -= slowing * out[i, lane]
            for j in range(jumps):
                block = (1 + j) * width
                if links[k, j] == _UNKNOWN:
                    if not out[block, lane] > NEGLIGIBLE * load:
                        continue
                    links[k, j] = _destination(roles, work, k, j, reached)
                    reached = max(reached, links[k, j] + 1)
                    if reached == len(sums):
                        return FULL, 0.0
                target = links[k, j]
                for i in range(width):
                    slopes[target, i] += slowing * out[block + i, lane]
    work.vectors[0, 0] = largest
    return reached, deciding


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
