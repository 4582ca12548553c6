"""Lays a grid of cells over the belief: its axes, its extent and its spacing.

Positions are in z = 2√x, in which Poisson noise has the same size at every count. The axes are the
principal components of z over the whole mixture, with the weights tempered so that a rare mode
counts. A grid is an array with a row for each axis: the entries named below, then the direction.
A position along an axis is in cells, and is direction · z + offset.

A species that is exact in some components only is on the axes of the others. So there is a grid for
each *pattern* of such species.
"""

import math

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.mixture.components import CONTINUOUS, LAST, entry, link_equal_counts, ramp
from rn_ssm.filters.mixture.system import MAX_AXES, Resolution, Roles, Workspace
from rn_ssm.filters.mixture.tuning import TUNING

# The cells that exist, the offset, and the cells that the belief spans.
NODES = 0
OFFSET = 1
SPANNED = 2
DIRECTION = 3

_SWEEPS = 12


@compiled
def tempered(weight: float) -> float:
    """w^¼, less a little so that it reaches 0 before the component is dropped."""
    return max(math.sqrt(math.sqrt(weight)) - TUNING.ignored_mass**0.25, 0.0)


@compiled
def pattern_of(roles: Roles, label: Ints) -> int:
    """A bit for each partly discrete species, which is set where its count is exact."""
    pattern = 0
    for d in range(len(roles.discrete)):
        if roles.is_partial[d]:
            pattern = 2 * pattern + (label[1 + d] != CONTINUOUS)
    return pattern


@compiled
def survey(work: Workspace, count: int) -> None:
    """Chain the main components by their exact counts, and write work.scores.

    Its columns are the tempered weight, each mean of z, and each dz/dx. The tangent is taken at
    max(μ, 0) + 1 + sd/2, which keeps it finite at 0. A real is its own z, and an exact count has 0.
    """
    roles = work.roles
    rows, labels = work.main
    scores = work.scores
    size = len(work.origin)
    gridded = len(roles.gridded)
    link_equal_counts(labels, count, work.new.labels, work.table, work.links)
    for k in range(count):
        scores[k, 0] = tempered(rows[k, 0])
    for i in range(gridded):
        a = roles.gridded[i]
        column = 0
        for d in range(len(roles.discrete)):
            if roles.discrete[d] == a:
                column = 1 + d
        for k in range(count):
            z = rows[k, 1 + a]
            slope = 1.0
            if a < roles.counts:
                point = max(z, 0.0) + 1 + math.sqrt(max(rows[k, entry(size, a, a)], 0.0)) / 2
                slope = 1 / math.sqrt(point)
                if column and labels[k, column] != CONTINUOUS:
                    slope = 0.0
                z = (z + point) * slope
            scores[k, 1 + i] = z
            scores[k, 1 + gridded + i] = slope


@compiled
def lay_grids(work: Workspace, count: int) -> None:
    """Write work.grids for the main components, once they are surveyed."""
    for pattern in range(len(work.grids)):
        found = 0
        mass = 0.0
        crowd = 0.0
        for head in range(count):
            if (
                work.links[head, 1] == LAST
                or pattern_of(work.roles, work.main.labels[head]) != pattern
            ):
                continue
            weight = 0.0
            k = head
            while k != LAST:
                weight += work.main.rows[k, 0]
                work.members[found] = k
                found += work.scores[k, 0] > 0
                k = work.links[k, 0]
            mass += weight
            crowd += min(weight / TUNING.full_mass, 1.0)

        members = work.members[:found]
        grid = work.grids[pattern]
        ratio = _principal_axes(work, members, grid) if found else 0.0
        _count_cells(work.resolution, grid, ratio, mass, crowd)
        for axis in range(MAX_AXES):
            _space_nodes(work, members, grid[axis])


@compiled
def _count_cells(
    resolution: Resolution, grid: Floats, ratio: float, mass: float, crowd: float
) -> None:
    """Decide how many cells the belief spans on each axis.

    Args:
        resolution: The most that it may span.
        grid: Where to write.
        ratio: The variance along the second axis over that along the first.
        mass: The weight of the components that this grid is for. The unlikely get fewer cells.
        crowd: How many combinations of exact counts share it. Many get fewer cells each.
    """
    lightness = min(mass / TUNING.full_mass, 1.0) ** 0.25
    single = resolution.cells * lightness * min(TUNING.single_crowd / crowd, 1.0) ** (1 / 2)
    paired = resolution.paired_cells * lightness * min(TUNING.paired_crowd / crowd, 1.0) ** (1 / 3)
    second = ramp(ratio, TUNING.thin, TUNING.round)
    across = second * paired * math.sqrt(ratio)
    if resolution.axes:
        second = 1.0 * (resolution.axes == MAX_AXES and ratio > 0)
        across = second * paired
    grid[0, SPANNED] = single + second * (min(paired, single) - single)
    grid[1, SPANNED] = across
    grid[0, NODES] = math.ceil(resolution.cells)
    grid[1, NODES] = math.ceil(resolution.paired_cells)


@compiled
def _principal_axes(work: Workspace, members: Ints, grid: Floats) -> float:
    """Write the two leading directions, and return the ratio of their variances."""
    roles = work.roles
    scores = work.scores
    size = len(work.origin)
    gridded = len(roles.gridded)
    matrix = work.matrices[0]
    vectors = work.matrices[1]
    centre = work.matrices[2, 0]
    scales = work.matrices[2, 1]
    total = 0.0
    for k in members:
        total += scores[k, 0]
    for i in range(gridded):
        moment = 0.0
        for k in members:
            moment += scores[k, 0] * scores[k, 1 + i]
        centre[i] = moment / total
    for i in range(gridded):
        for j in range(i + 1):
            place = entry(size, roles.gridded[i], roles.gridded[j])
            moment = 0.0
            for k in members:
                between = (scores[k, 1 + i] - centre[i]) * (scores[k, 1 + j] - centre[j])
                slopes = scores[k, 1 + gridded + i] * scores[k, 1 + gridded + j]
                moment += scores[k, 0] * (between + slopes * work.main.rows[k, place])
            matrix[i, j] = moment / total
        floor = TUNING.axis_floor if roles.gridded[i] < roles.counts else TUNING.real_axis_floor
        scales[i] = 1 / math.sqrt(max(matrix[i, i], 0.0) + floor)
        for j in range(i + 1):
            matrix[i, j] *= scales[i] * scales[j]
            matrix[j, i] = matrix[i, j]

    _diagonalise(matrix, vectors, gridded)
    first = 0.0
    ratio = 0.0
    for axis in range(min(MAX_AXES, gridded)):
        best = 0
        for i in range(gridded):
            if matrix[i, i] > matrix[best, best]:
                best = i
        for i in range(gridded):
            grid[axis, DIRECTION + i] = vectors[i, best] * scales[i]
        if axis == 0:
            first = matrix[best, best]
        elif first > 0:
            ratio = max(matrix[best, best], 0.0) / first
        matrix[best, best] = -math.inf
    return ratio


@compiled
def _diagonalise(matrix: Floats, vectors: Floats, size: int) -> None:
    """Jacobi's method, for entries of at most 1. The eigenvectors are the columns of `vectors`."""
    for i in range(size):
        for j in range(size):
            vectors[i, j] = i == j
    for _ in range(_SWEEPS):
        is_done = True
        for p in range(size):
            for q in range(p):
                if abs(matrix[p, q]) < 1e-10:
                    continue
                is_done = False
                angle = math.atan(2 * matrix[p, q] / (matrix[p, p] - matrix[q, q])) / 2
                cosine = math.cos(angle)
                sine = math.sin(angle)
                _rotate(matrix[:size, p], matrix[:size, q], cosine, sine)
                _rotate(matrix[p], matrix[q], cosine, sine)
                _rotate(vectors[:size, p], vectors[:size, q], cosine, sine)
        if is_done:
            return


@compiled
def _rotate(first: Floats, second: Floats, cosine: float, sine: float) -> None:
    for i in range(len(first)):
        old = first[i]
        first[i] = cosine * old + sine * second[i]
        second[i] = cosine * second[i] - sine * old


@compiled
def _space_nodes(work: Workspace, members: Ints, axis: Floats) -> None:
    """Scale an axis to its cells, which are kept at least about a molecule apart."""
    direction = axis[DIRECTION:]
    lowest = highest = molecule = 0.0
    if len(members) and axis[SPANNED] >= TUNING.fewest_cells:
        lowest, highest, molecule = _extent(work, members, direction)
    if not highest > lowest:
        axis[:] = 0.0
        axis[NODES] = axis[SPANNED] = 1.0
        return
    spacing = max((highest - lowest) / (axis[SPANNED] - 1), molecule)
    for i in range(len(direction)):
        direction[i] /= spacing
    axis[OFFSET] = (axis[NODES] - 1) / 2 - (lowest + highest) / (2 * spacing)
    axis[SPANNED] = 1 + (highest - lowest) / spacing


@compiled
def _extent(work: Workspace, members: Ints, direction: Floats) -> tuple[float, float, float]:
    """The belief's lowest and highest position along a direction, and the length of a molecule."""
    roles = work.roles
    rows = work.main.rows
    scores = work.scores
    size = len(work.origin)
    gridded = len(roles.gridded)
    total = centre = squares = 0.0
    for k in members:
        total += scores[k, 0]
        for i in range(gridded):
            centre += scores[k, 0] * direction[i] * scores[k, 1 + i]
            if roles.gridded[i] < roles.counts:
                squares += scores[k, 0] * (direction[i] * scores[k, 1 + gridded + i]) ** 2
    centre /= total

    lowest = highest = 0.0
    for k in members:
        position = -centre
        variance = 0.0
        for i in range(gridded):
            position += direction[i] * scores[k, 1 + i]
            slope = direction[i] * scores[k, 1 + gridded + i]
            for j in range(gridded):
                other = direction[j] * scores[k, 1 + gridded + j]
                variance += slope * other * rows[k, entry(size, roles.gridded[i], roles.gridded[j])]
        reach = 0.0
        if rows[k, 0] > TUNING.edge_mass:
            reach = math.sqrt(2 * max(variance, 0.0) * math.log(rows[k, 0] / TUNING.edge_mass))
        say = min(scores[k, 0] / tempered(TUNING.edge_mass), 1.0)
        lowest = min(lowest, say * (position - reach))
        highest = max(highest, say * (position + reach))
    return centre + lowest, centre + highest, math.sqrt(squares / total)
