"""A model and a filter's settings in the form that compiled code takes, and its workspace."""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import aligned, compiled
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.filters.mixture.components import Components
from rn_ssm.filters.moments.belief import unknowns
from rn_ssm.filters.moments.checks import RECORD_SIZE

# The components that a generated kernel works on at once.
LANES = 8
# The numbers in one vector of `regroup`'s kernel, to a multiple of which its rows are padded.
VECTOR = 4
MAX_AXES = 2
CHILD_COLUMNS = 4
# The stepper's copies of a block of lanes: a stage's point, its slope, the first slope, the result.
STEPPER_BLOCKS = 4
# The most whole counts into which one component is divided.
MAX_SPREAD = 4096

# A run's tally: its steps and the time that they covered; the most components, and cells on each
# axis; and its work, with the limit on that. Then come its findings, laid out as a solver state.
STEPS, DURATION, COMPONENTS, FIRST_CELLS, SECOND_CELLS, WORK, MOST_WORK, RECORD = range(8)
TALLY_SIZE = RECORD + RECORD_SIZE

SLOPES = Signature(time=Kind.REAL_ROWS, lanes=Kind.REAL_ROWS, theta=Kind.REALS, out=Kind.REAL_ROWS)
AT_ONE_TIME = Signature(
    time=Kind.REAL, lanes=Kind.REAL_ROWS, theta=Kind.REALS, origin=Kind.REALS, out=Kind.REAL_ROWS
)
_call_at_one_time = caller(AT_ONE_TIME)


class Kernels(NamedTuple):
    """The addresses of the generated code, or 0 for what a model does not need."""

    slopes: int
    stepper: int
    timescales: int
    fluxes: int
    chain: int
    deposit: int


class Roles(NamedTuple):
    """What each variable is to the filter.

    Attributes:
        counts: How many of the first variables are species.
        moving: How many of the first variables are the network's own.
        discrete: The indices of the species that may have exact counts.
        ceilings: For each of those, the count that it stays below while it is exact.
        is_partial: For each, 1 if it turns continuous at its ceiling, and 0 if it is always exact.
        changes: What each jump adds to each of them, over (jump, discrete species).
        gridded: The indices of the variables that the axes are made of.
        is_watched: 1 for each reaction whose rate law the user wrote, since it may be negative.
        varies_in_time: 1 if any rate depends on time.
    """

    counts: int
    moving: int
    discrete: Ints
    ceilings: Ints
    is_partial: Ints
    changes: Ints
    gridded: Ints
    is_watched: Ints
    varies_in_time: int


class Resolution(NamedTuple):
    """How finely the filter works.

    Attributes:
        cells: The cells across the belief, along a single axis.
        paired_cells: The same along each of two axes.
        axes: 1 or 2, or 0 to go by the belief's shape.
        step: The time between regroupings, or 0 to go by the belief's rates.
        stride: Such a step, as a share of the time in which the belief relaxes.
        tolerance: The error allowed in one step of a component's flow, in its sds.
    """

    cells: float
    paired_cells: float
    axes: int
    step: float
    stride: float
    tolerance: float


class Workspace(NamedTuple):
    """A model, and room for a mixture of up to `len(main.rows) - 1` components.

    Compiled code takes it `Pinned`, and one thread may use it. `theta` has the model's parameters.
    """

    kernels: Kernels
    roles: Roles
    resolution: Resolution
    theta: Floats
    tally: Floats
    main: Components
    new: Components
    kept: Components
    stages: Floats
    table: Ints
    links: Ints
    members: Ints
    origin: Floats
    vectors: Floats
    lanes: Floats
    outputs: Floats
    scores: Floats
    matrices: Floats
    grids: Floats
    cells: Floats
    terms: Floats
    children: Floats
    shares: Floats


@compiled
def run_on_lanes(work: Workspace, kernel: int, time: float) -> None:
    """Run a kernel with the signature AT_ONE_TIME, from work.lanes to work.outputs."""
    _call_at_one_time(
        kernel, time=time, lanes=work.lanes, theta=work.theta, origin=work.origin, out=work.outputs
    )


@compiled
def spend(work: Workspace, amount: float) -> bool:
    """Add to the work done, and say whether that is still within its limit."""
    work.tally[WORK] += amount
    return work.tally[WORK] <= work.tally[MOST_WORK]


def workspace(
    kernels: Kernels,
    roles: Roles,
    resolution: Resolution,
    theta: Floats,
    room: tuple[int, int, int],
) -> Workspace:
    """`room` has the components, which are a power of 2; the variables; and `chain`'s scratch."""
    capacity, size, scratch = room
    width = 1 + unknowns(size)
    padded = -(-width // VECTOR) * VECTOR
    jumps, discrete = roles.changes.shape
    gridded = len(roles.gridded)
    is_line = resolution.axes == 1 or gridded < 2
    cells = math.ceil(resolution.cells) * (1 if is_line else math.ceil(resolution.paired_cells))
    reactions = len(roles.is_watched)
    outputs = max(
        STEPPER_BLOCKS * (width + discrete) + size + 1,
        (1 + jumps) * width + 1,
        3 * size + reactions,
    )

    def components() -> Components:
        return Components(np.empty((capacity, width)), np.empty((capacity, 1 + discrete), np.int64))

    return Workspace(
        *(kernels, roles, resolution, theta),
        tally=np.zeros(TALLY_SIZE),
        main=components(),
        new=components(),
        kept=components(),
        stages=np.empty((2, capacity if jumps else 0, width)),
        table=np.empty(2 * capacity, np.int64),
        links=np.empty((capacity, max(jumps, 2)), np.int64),
        members=np.empty(capacity, np.int64),
        origin=np.empty(size),
        vectors=np.empty((6, size)),
        lanes=aligned((width + discrete, LANES)),
        outputs=aligned((outputs, LANES)),
        scores=np.empty((capacity, 1 + 2 * gridded)),
        matrices=np.empty((3, max(gridded, 2), gridded)),
        grids=np.zeros((2 ** int(roles.is_partial.sum()), MAX_AXES, 3 + gridded)),
        cells=aligned((cells, padded)),
        terms=aligned((6, padded)),
        children=np.empty((cells, CHILD_COLUMNS)),
        shares=np.empty(max(reactions, scratch, MAX_SPREAD)),
    )
