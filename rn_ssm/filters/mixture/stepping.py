"""Moves a mixture through time. A step is: regroup, jump for half of it, flow, and jump again.

That is Strang splitting. Steps follow the belief's own rates, and none is rounded to fit an
interval, so that the likelihood is continuous in the parameters.
"""

import math
from typing import Any, NamedTuple

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.mixture.components import (
    FULL,
    Components,
    copy_components,
    copy_label,
    copy_row,
    entry,
    find_origin,
    inner,
    load_lanes,
)
from rn_ssm.filters.mixture.counts import make_exact
from rn_ssm.filters.mixture.flow import flow
from rn_ssm.filters.mixture.grid import SPANNED, lay_grid, linearise
from rn_ssm.filters.mixture.jumps import UNDEFINED, jump
from rn_ssm.filters.mixture.regroup import regroup
from rn_ssm.filters.mixture.system import (
    LANES,
    Kernels,
    Resolution,
    Roles,
    Workspace,
    call_at_one_time,
)

# A tally of the work done: steps, the time that they covered, and the most of each thing so far.
STEPS, DURATION, COMPONENTS, FIRST_CELLS, SECOND_CELLS, NEGATIVE_RATE, TALLY_SIZE = range(7)

# A share of the belief this small may explode, and is dropped.
_MOST_LOST = 1e-6
# Python handles Ctrl-C between calls, so a call moves about this many numbers.
_WORK_PER_CALL = 5_000_000
# A variable that is not on the axes shortens the step by at most this factor.
_MOST_HASTE = 6.0
# A variance or a count below these is no reason for a shorter step.
_VARIANCE_FLOOR = 2.0
_EXACT_VARIANCE_FLOOR = 0.25
_COUNT_FLOOR = 20.0
_DRIFT_WEIGHT = 0.5
_SPREAD_WEIGHT = 0.25
_BELOW_ZERO = -1e-6


class Position(NamedTuple):
    """How far a call has come: the count or a failure, the segment, and the time within that."""

    components: int
    segment: int
    elapsed: float


@compiled
def advance_parts(
    settings: Any, arrays: Any, theta: Floats, segments: Floats, tally: Floats, start: Any
) -> tuple[int, int, float]:
    """`advance` for plain tuples, which pass from Python much faster than named ones."""
    work = Workspace(Components(*arrays[0]), Components(*arrays[1]), *arrays[2])
    kernels = Kernels(*settings[0])
    roles = Roles(*settings[1])
    resolution = Resolution(*settings[2])
    reached = advance(kernels, roles, resolution, work, theta, segments, tally, Position(*start))
    return reached.components, reached.segment, reached.elapsed


@compiled
def make_exact_parts(settings: Any, arrays: Any, count: int) -> int:
    """`make_exact` for the same."""
    work = Workspace(Components(*arrays[0]), Components(*arrays[1]), *arrays[2])
    return make_exact(Roles(*settings[1]), work, count)


@inner
def advance(
    kernels: Kernels,
    roles: Roles,
    resolution: Resolution,
    work: Workspace,
    theta: Floats,
    segments: Floats,
    tally: Floats,
    start: Position,
) -> Position:
    """Move the main components through `segments`, over (segment, start and end), or some way."""
    count, segment, elapsed = start
    effort = 0
    while segment < len(segments) and effort < _WORK_PER_CALL:
        time = segments[segment, 0] + elapsed
        remaining = (segments[segment, 1] - segments[segment, 0]) - elapsed
        step, substep = steps_for(kernels, roles, resolution, work, count, theta, time, tally)
        if not (substep > 0 and elapsed + step > elapsed):
            return Position(UNDEFINED, segment, elapsed)
        taken = min(step, remaining)
        if taken > 0:
            share = taken / step if elapsed > 0 else 1.0
            count = _regroup_share(kernels, roles, resolution, work, count, share)
            tally[FIRST_CELLS] = max(tally[FIRST_CELLS], work.grid[0, SPANNED])
            tally[SECOND_CELLS] = max(tally[SECOND_CELLS], work.grid[1, SPANNED])
            if count > 0:
                count = make_exact(roles, work, count)
            if count > 0:
                span = (time, taken)
                count = _react(kernels, roles, resolution, work, count, theta, span, substep)
            if count <= 0:
                return Position(count if count else UNDEFINED, segment, elapsed)
            tally[STEPS] += 1
            tally[DURATION] += taken
            tally[COMPONENTS] = max(tally[COMPONENTS], count)
            effort += count * work.main.rows.shape[1] * math.ceil(taken / min(substep, taken))
        elapsed += taken
        if taken == remaining:
            segment += 1
            elapsed = 0.0
    return Position(count, segment, elapsed)


@inner
def _regroup_share(
    kernels: Kernels,
    roles: Roles,
    resolution: Resolution,
    work: Workspace,
    count: int,
    share: float,
) -> int:
    """Regroup this share of each component, and keep the rest as it is.

    A last step that is a sliver of a whole one gets a sliver of a regrouping. So nothing jumps when
    a change of parameters adds a step to an interval.
    """
    if resolution.cells == 1 or len(roles.gridded) == 0:
        return count
    linearise(roles, work, count)
    lay_grid(roles, resolution, work, count)
    made = regroup(kernels, roles, work, count)
    if made == FULL or share == 1:
        copy_components(work.spare, made, work.main)
        return made
    if count + made >= len(work.main.rows):
        return FULL
    rows, labels = work.main
    for k in range(count):
        rows[k, 0] *= 1 - share
        labels[k, 0] += len(work.cells)
    for k in range(made):
        copy_row(work.spare.rows, k, rows, count + k)
        copy_label(work.spare.labels, k, labels, count + k)
        rows[count + k, 0] *= share
    return count + made


@inner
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
    has_jumps = len(roles.changes) > 0
    owed = 0.0
    while True:
        piece = min(substep, remaining) if has_jumps else remaining
        if has_jumps:
            count = jump(kernels, roles, work, count, theta, (time - owed, owed + piece / 2))
        if piece == 0 or count <= 0:
            return count
        count, lost = flow(kernels, work, count, theta, (time, piece), resolution.tolerance)
        if lost > _MOST_LOST:
            return UNDEFINED
        time += piece
        remaining -= piece
        owed = piece / 2


@inner
def steps_for(
    kernels: Kernels,
    roles: Roles,
    resolution: Resolution,
    work: Workspace,
    count: int,
    theta: Floats,
    time: float,
    tally: Floats,
) -> tuple[float, float]:
    """The time between regroupings, and between turns of the jumps and the flow.

    Each is the stride over a rate: for the first, that of the continuous variables; for the second,
    that of the exact ones too. A fast promoter thus shortens only the second.
    """
    _measure_rates(kernels, roles, work, count, theta, time, tally)
    rates = work.vectors[0]
    exact = 0.0
    for d in range(len(roles.discrete)):
        exact = max(exact, rates[roles.discrete[d]])
        if not roles.is_partial[d]:
            rates[roles.discrete[d]] = 0.0
    on_axes = 0.0
    for a in roles.gridded:
        on_axes = max(on_axes, rates[a])
    fastest = 0.0
    for a in range(roles.moving):
        if not rates[a] < math.inf:
            return 0.0, 0.0
        fastest = max(fastest, rates[a])
    step = resolution.step or resolution.stride / min(fastest, _MOST_HASTE * on_axes or fastest)
    return step, min(step, resolution.stride / exact)


@inner
def _measure_rates(
    kernels: Kernels,
    roles: Roles,
    work: Workspace,
    count: int,
    theta: Floats,
    time: float,
    tally: Floats,
) -> None:
    """Write in work.vectors[0] how fast each variable relaxes, moves or spreads, as one rate."""
    rows, labels = work.main
    out = work.outputs
    size = len(work.origin)
    rates, drifts, diffusions, variances = (
        work.vectors[0],
        work.vectors[1],
        work.vectors[2],
        work.vectors[3],
    )
    find_origin(rows, count, work.origin)
    for a in range(roles.moving):
        rates[a] = drifts[a] = diffusions[a] = variances[a] = 0.0
    for first in range(0, count, LANES):
        load_lanes(rows, labels, first, count, work.lanes)
        call_at_one_time(
            kernels.timescales,
            time=time,
            lanes=work.lanes,
            theta=theta,
            origin=work.origin,
            out=out,
        )
        for lane in range(min(LANES, count - first)):
            k = first + lane
            weight = rows[k, 0]
            for a in range(roles.moving):
                mean = rows[k, 1 + a]
                rates[a] += weight * out[3 * a, lane]
                drifts[a] += weight * (out[3 * a + 1, lane] / (abs(mean) + _COUNT_FLOOR)) ** 2
                diffusions[a] += weight * out[3 * a + 2, lane]
                variances[a] += weight * (rows[k, entry(size, a, a)] + (mean - work.origin[a]) ** 2)
    for a in range(roles.moving):
        floor = _VARIANCE_FLOOR
        for d in range(len(roles.discrete)):
            if roles.discrete[d] == a and not roles.is_partial[d]:
                floor = _EXACT_VARIANCE_FLOOR
        spreading = _SPREAD_WEIGHT * diffusions[a] / (variances[a] + floor)
        rates[a] = math.sqrt(max(rates[a], _DRIFT_WEIGHT**2 * drifts[a], spreading**2))
        if a >= roles.counts:
            rates[a] = 0.0
