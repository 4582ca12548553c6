"""Moves a mixture through time. A step is: regroup, jump for half of it, flow, and jump again.

That is Strang splitting. Steps follow the belief's own rates, and none is rounded to fit an
interval, so that the likelihood is continuous in the parameters.
"""

import math

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.mixture.components import (
    CONTINUOUS,
    FULL,
    UNDEFINED,
    copy_component,
    copy_components,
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
    WORK,
    Workspace,
)
from rn_ssm.filters.mixture.timescales import choose_steps

# Python handles Ctrl-C between calls, so a call does about this much work.
_WORK_PER_CALL = 1e8
_LEAST_SHARE = 1e-6


@compiled
def advance(
    work: Workspace, segments: Floats, count: int, segment: int, elapsed: float
) -> tuple[int, int, float]:
    """Move the main components through some segments, or part of the way.

    Args:
        work: Its tally is added to.
        segments: Over (segment, 3): a start, an end, and a stepped model's step or else 0.
        count: The number of components.
        segment: The one to begin in.
        elapsed: The time that has passed in it.

    Returns:
        The last three as they now are, perhaps with a failure in place of the count.
    """
    pause = work.tally[WORK] + _WORK_PER_CALL
    while segment < len(segments) and work.tally[WORK] < pause:
        time = segments[segment, 0] + elapsed
        remaining = (segments[segment, 1] - segments[segment, 0]) - elapsed
        step, substep = choose_steps(work, count, time, remaining)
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
            count = _regroup_share(work, count, share)
            if count > 0 and work.kernels.chain:
                count = _take_model_steps(work, count, time, taken, substep)
            elif count > 0:
                count = _react(work, count, time, taken, substep)
            if count <= 0:
                return (count if count else UNDEFINED), segment, elapsed
            _add_to_tally(work.tally, work.grids, count, taken)
        elapsed += taken
        if taken == remaining:
            segment += 1
            elapsed = 0.0
    return count, segment, elapsed


@compiled
def _add_to_tally(tally: Floats, grids: Floats, count: int, duration: float) -> None:
    tally[STEPS] += 1
    tally[DURATION] += duration
    tally[COMPONENTS] = max(tally[COMPONENTS], count)
    for pattern in range(len(grids)):
        tally[FIRST_CELLS] = max(tally[FIRST_CELLS], grids[pattern, 0, SPANNED])
        tally[SECOND_CELLS] = max(tally[SECOND_CELLS], grids[pattern, 1, SPANNED])


@compiled
def regroup_main(work: Workspace, count: int, has_grids: bool) -> int:
    """Regroup the main components, on the grids that are there if it `has_grids`."""
    survey(work, count)
    if not has_grids:
        lay_grids(work, count)
    count = regroup(work, count)
    copy_components(work.new, count, work.main)
    return count


@compiled
def _regroup_share(work: Workspace, count: int, share: float) -> int:
    """Make counts exact and regroup, for this share of each component. The rest stays as it is.

    A last step that is a sliver of a whole one gets a sliver of a regrouping. So nothing jumps when
    a change of parameters adds a step to an interval.
    """
    if share < _LEAST_SHARE:
        return count
    kept = count if share < 1 - _LEAST_SHARE else 0
    copy_components(work.main, kept, work.kept)
    made = make_exact(work, count, 0.0)
    if made < 0 or work.resolution.cells == 1 or len(work.roles.gridded) == 0:
        return made
    made = regroup_main(work, made, False)
    rows, labels = work.main
    if made < 0 or kept + made >= len(rows):
        return min(made, FULL)
    if kept:
        for k in range(made):
            rows[k, 0] *= share
    for k in range(kept):
        copy_component(work.kept, k, work.main, made + k)
        rows[made + k, 0] *= 1 - share
        labels[made + k, 0] += len(work.cells) * len(work.grids)
    return made + kept


@compiled
def _react(work: Workspace, count: int, time: float, remaining: float, substep: float) -> int:
    """Jumps and flow in turn from a time, for a duration, in pieces of `substep`."""
    end = time + remaining
    owed = 0.0
    while count > 0:
        piece = min(substep, remaining)
        if len(work.roles.changes):
            count = jump(work, count, time - owed, owed + piece / 2)
        if piece == 0 or count <= 0:
            break
        count = flow(work, count, time, piece)
        remaining -= piece
        time = end - remaining
        owed = piece / 2
    return count


@compiled
def _take_model_steps(
    work: Workspace, count: int, time: float, duration: float, step: float
) -> int:
    """The same for a stepped model. A step spreads exact counts, which are then made whole."""
    for i in range(round(duration / step)):
        count = take_model_step(work, count, time + i * step, step)
        if count > 0:
            work.main.labels[:count, 1:] = CONTINUOUS
            count = make_exact(work, count, 0.0)
        if count <= 0:
            break
    return count
