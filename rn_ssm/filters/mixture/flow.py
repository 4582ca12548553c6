"""Each component follows its moment equations, a block of lanes at a time."""

from rn_ssm.arrays import Floats
from rn_ssm.filters.mixture.components import copy_label, copy_row, inner, load_lanes
from rn_ssm.filters.mixture.system import LANES, Kernels, Workspace, call_stepper
from rn_ssm.filters.moments.advance import NUDGE
from rn_ssm.filters.moments.chain import call_chain
from rn_ssm.filters.moments.checks import EXPLODED


@inner
def flow(
    kernels: Kernels,
    work: Workspace,
    count: int,
    theta: Floats,
    span: tuple[float, float],
    tolerance: float,
) -> tuple[int, float]:
    """Move the components over `span`, a start and a duration.

    Returns:
        How many are left, and the weight of those that exploded or became undefined.
    """
    rows, labels = work.main
    lanes = work.lanes
    kept = 0
    lost = 0.0
    for first in range(0, count, LANES):
        load_lanes(rows, labels, first, count, lanes)
        failures = call_stepper(
            kernels.stepper,
            slopes=kernels.slopes,
            start=span[0],
            duration=span[1],
            tolerance=tolerance,
            lanes=lanes,
            theta=theta,
            work=work.outputs,
        )
        for lane in range(min(LANES, count - first)):
            is_sound = (failures >> lane) & 1 == 0
            for a in range(len(work.origin)):
                is_sound &= abs(lanes[1 + a, lane]) < EXPLODED
            if not is_sound:
                lost += lanes[0, lane]
                continue
            for i in range(rows.shape[1]):
                rows[kept, i] = lanes[i, lane]
            copy_label(labels, first + lane, labels, kept)
            kept += 1
    return kept, lost


@inner
def take_model_step(
    kernels: Kernels, work: Workspace, count: int, theta: Floats, time: float, step: float
) -> tuple[int, float]:
    """One Euler-multinomial step, which has no jumps apart. It returns what `flow` does."""
    rows, labels = work.main
    kept = 0
    lost = 0.0
    for k in range(count):
        call_chain(
            kernels.chain,
            time=time + NUDGE * step,
            step=step,
            moments=rows[k, 1:],
            theta=theta,
            scratch=work.shares,
        )
        is_sound = True
        for i in range(rows.shape[1]):
            is_sound &= abs(rows[k, i]) < EXPLODED**2
        if not is_sound:
            lost += rows[k, 0]
            continue
        copy_row(rows, k, rows, kept)
        copy_label(labels, k, labels, kept)
        kept += 1
    return kept, lost
