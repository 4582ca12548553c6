"""Moves a mixture through time. A step is: regroup, jump for half of it, flow, and jump again.

That is Strang splitting. Steps follow the belief's own rates, and none is rounded to fit an
interval, so that the likelihood is continuous in the parameters.

The functions that Python calls take plain tuples, which pass much faster than named ones.
"""

import math
from typing import Any

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.mixture.components import (
    CONTINUOUS,
    FULL,
    UNDEFINED,
    Components,
    copy_components,
    copy_label,
    copy_row,
    inlined,
    inner,
)
from rn_ssm.filters.mixture.counts import make_exact
from rn_ssm.filters.mixture.flow import flow, take_model_step
from rn_ssm.filters.mixture.grid import SPANNED, lay_grids, survey
from rn_ssm.filters.mixture.jumps import jump
from rn_ssm.filters.mixture.regroup import regroup
from rn_ssm.filters.mixture.system import (
    COMPONENTS,
    DURATION,
    FIRST_CELLS,
    SECOND_CELLS,
    STEPS,
    Kernels,
    Resolution,
    Roles,
    Workspace,
)
from rn_ssm.filters.mixture.timescales import choose_steps

# A share of the belief this small may explode, and is dropped.
_MOST_LOST = 1e-6
# Python handles Ctrl-C between calls, so a call moves about this many numbers.
_WORK_PER_CALL = 5_000_000
_LEAST_SHARE = 1e-6


@inlined
def _named(settings: Any, arrays: Any) -> tuple[Kernels, Roles, Resolution, Workspace]:
    main = Components(*arrays[0])
    work = Workspace(main, Components(*arrays[1]), Components(*arrays[2]), *arrays[3])
    return Kernels(*settings[0]), Roles(*settings[1]), Resolution(*settings[2]), work


@compiled
def divide_among_counts(settings: Any, arrays: Any, count: int, least_keenness: float) -> int:
    """`make_exact`, for Python."""
    _, roles, _, work = _named(settings, arrays)
    return make_exact(roles, work, count, least_keenness)


@compiled
def regroup_once(settings: Any, arrays: Any, count: int, has_grids: bool) -> int:
    """Regroup the main components, on the grids that are there if it `has_grids`."""
    kernels, roles, resolution, work = _named(settings, arrays)
    survey(roles, work, count)
    if not has_grids:
        lay_grids(roles, resolution, work, count)
    count = regroup(kernels, roles, work, count)
    copy_components(work.spare, count, work.main)
    return count


@compiled
def advance(
    settings: Any,
    arrays: Any,
    theta: Floats,
    segments: Floats,
    tally: Floats,
    start: tuple[int, int, float],
) -> tuple[int, int, float]:
    """Move the main components through some segments, or part of the way.

    Args:
        settings: The Kernels, the Roles and the Resolution.
        arrays: The Workspace: its three sets of components, then the rest.
        theta: The model's parameters.
        segments: Over (segment, 3): a start, an end, and a stepped model's step or else 0.
        tally: To be added to.
        start: The count of components, a segment, and the time that has passed in it.

    Returns:
        The same three as `start`, perhaps with a failure in place of the count.
    """
    kernels, roles, resolution, work = _named(settings, arrays)
    count, segment, elapsed = start
    effort = 0.0
    while segment < len(segments) and effort < _WORK_PER_CALL:
        time = segments[segment, 0] + elapsed
        remaining = (segments[segment, 1] - segments[segment, 0]) - elapsed
        step, substep = choose_steps(
            kernels, roles, resolution, work, count, theta, (time, remaining), tally
        )
        if not elapsed + substep > elapsed:
            return UNDEFINED, segment, elapsed
        if segments[segment, 2]:
            substep = segments[segment, 2]
            step = substep * max(math.floor(min(step, remaining) / substep + 0.5), 1)
            if step > remaining - substep / 2:
                step = remaining
        taken = min(step, remaining)
        if taken > 0:
            share = taken / step if elapsed > 0 else 1.0
            count = _regroup_share(kernels, roles, resolution, work, count, share)
            if count > 0 and kernels.chain:
                count = _take_model_steps(
                    kernels, roles, work, count, theta, (time, taken), substep
                )
            elif count > 0:
                span = (time, taken)
                count = _react(kernels, roles, resolution, work, count, theta, span, substep)
            if count <= 0:
                return (count if count else UNDEFINED), segment, elapsed
            _add_to_tally(tally, work.grids, count, taken)
            effort += count * work.main.rows.shape[1] * max(taken / substep, 1.0)
        elapsed += taken
        if taken == remaining:
            segment += 1
            elapsed = 0.0
    return count, segment, elapsed


@inner
def _add_to_tally(tally: Floats, grids: Floats, count: int, duration: float) -> None:
    tally[STEPS] += 1
    tally[DURATION] += duration
    tally[COMPONENTS] = max(tally[COMPONENTS], count)
    for pattern in range(len(grids)):
        tally[FIRST_CELLS] = max(tally[FIRST_CELLS], grids[pattern, 0, SPANNED])
        tally[SECOND_CELLS] = max(tally[SECOND_CELLS], grids[pattern, 1, SPANNED])


@inlined
def _regroup_share(
    kernels: Kernels,
    roles: Roles,
    resolution: Resolution,
    work: Workspace,
    count: int,
    share: float,
) -> int:
    """Make counts exact and regroup, for this share of each component. The rest stays as it is.

    A last step that is a sliver of a whole one gets a sliver of a regrouping. So nothing jumps when
    a change of parameters adds a step to an interval.
    """
    if share < _LEAST_SHARE:
        return count
    kept = count if share < 1 - _LEAST_SHARE else 0
    copy_components(work.main, kept, work.kept)
    made = make_exact(roles, work, count, 0.0)
    if made < 0 or resolution.cells == 1 or len(roles.gridded) == 0:
        return made
    survey(roles, work, made)
    lay_grids(roles, resolution, work, made)
    made = regroup(kernels, roles, work, made)
    rows, labels = work.main
    if made < 0 or kept + made >= len(rows):
        return min(made, FULL)
    copy_components(work.spare, made, work.main)
    if kept:
        for k in range(made):
            rows[k, 0] *= share
    for k in range(kept):
        copy_row(work.kept.rows, k, rows, made + k)
        copy_label(work.kept.labels, k, labels, made + k)
        rows[made + k, 0] *= 1 - share
        labels[made + k, 0] += len(work.cells) * len(work.grids)
    return made + kept


@inlined
def _react(
    kernels: Kernels,
    roles: Roles,
    resolution: Resolution,
    work: Workspace,
    count: int,
    theta: Floats,
    span: tuple[float, float],
    substep: float,
) -> int:
    """Jumps and flow in turn over `span`, a start and a duration, in pieces of `substep`."""
    time, remaining = span
    end = time + remaining
    owed = 0.0
    while True:
        piece = min(substep, remaining)
        if len(roles.changes):
            count = jump(kernels, roles, work, count, theta, (time - owed, owed + piece / 2))
        if piece == 0 or count <= 0:
            return count
        count, lost = flow(kernels, work, count, theta, (time, piece), resolution.tolerance)
        if lost > _MOST_LOST:
            return UNDEFINED
        remaining -= piece
        time = end - remaining
        owed = piece / 2


@inlined
def _take_model_steps(
    kernels: Kernels,
    roles: Roles,
    work: Workspace,
    count: int,
    theta: Floats,
    span: tuple[float, float],
    step: float,
) -> int:
    """The same for a stepped model. A step spreads exact counts, which are then made whole."""
    labels = work.main.labels
    for i in range(round(span[1] / step)):
        count, lost = take_model_step(kernels, work, count, theta, span[0] + i * step, step)
        if lost > _MOST_LOST:
            return UNDEFINED
        for k in range(count):
            for d in range(1, labels.shape[1]):
                labels[k, d] = CONTINUOUS
        count = make_exact(roles, work, count, 0.0)
        if count <= 0:
            break
    return count
