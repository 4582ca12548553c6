"""Lays a grid of cells over the belief: its axes, its extent and its spacing.

Positions are in z = 2√x, in which Poisson noise has the same size at every count. The axes are the
principal components of z over the whole mixture, with the weights tempered so that a rare mode
counts. A grid is an array with a row for each axis: the entries named below, then the direction.
A position along an axis is in cells, and is direction · z + offset.
"""

import math

from rn_ssm.arrays import Floats
from rn_ssm.filters.mixture.components import entry, inner
from rn_ssm.filters.mixture.system import MAX_AXES, Resolution, Roles, Workspace

# The cells that exist, the offset, and the cells that the belief spans.
NODES = 0
OFFSET = 1
SPANNED = 2
DIRECTION = 3

# The grid reaches as far as components put this much mass. Lighter ones fade out of the decision.
_EDGE_MASS = 1e-5
_NO_SAY = 1e-8
# Added to the variance of z, so that a count that is all but known does not make an axis.
_COUNT_FLOOR = 0.05
_REAL_FLOOR = 1e-20
# A second axis fades in between these ratios of its variance to the first's.
_THIN = 0.15
_ROUND = 0.45
# With fewer cells than this across the belief, a fading axis tells nothing.
_FEWEST_CELLS = 3.0
_SWEEPS = 12


@inner
def tempered(weight: float) -> float:
    """w^¼, less a little so that it reaches 0 before the component is dropped."""
    return max(math.sqrt(math.sqrt(weight)) - _NO_SAY**0.25, 0.0)


@inner
def linearise(roles: Roles, work: Workspace, count: int) -> None:
    """Write each component's tempered weight, its mean of z, and dz/dx, in work.scores.

    The tangent is taken at max(μ, 0) + 1 + sd/2, which keeps it finite at 0. A real stays as it is.
    """
    rows = work.main.rows
    size = len(work.origin)
    gridded = len(roles.gridded)
    for k in range(count):
        work.scores[k, 0] = tempered(rows[k, 0])
        for i in range(gridded):
            a = roles.gridded[i]
            z = rows[k, 1 + a]
            slope = 1.0
            if a < roles.counts:
                point = max(z, 0.0) + 1 + math.sqrt(max(rows[k, entry(size, a, a)], 0.0)) / 2
                slope = 1 / math.sqrt(point)
                z = (z + point) * slope
            work.scores[k, 1 + i] = z
            work.scores[k, 1 + gridded + i] = slope


@inner
def lay_grid(roles: Roles, resolution: Resolution, work: Workspace, count: int) -> None:
    """Write work.grid for the main components, once they are linearised."""
    grid = work.grid
    ratio = _principal_axes(roles, work, count)
    second = min(max((ratio - _THIN) / (_ROUND - _THIN), 0.0), 1.0)
    if resolution.axes:
        second = resolution.axes - 1.0
    if len(roles.gridded) < MAX_AXES:
        second = 0.0
    grid[0, SPANNED] = resolution.cells + second * (resolution.paired_cells - resolution.cells)
    grid[1, SPANNED] = 1 + second * (resolution.paired_cells - 1)
    if resolution.axes == 0:
        grid[1, SPANNED] = 1 + (grid[1, SPANNED] - 1) * math.sqrt(ratio)
        if grid[1, SPANNED] < _FEWEST_CELLS:
            grid[1, SPANNED] = 1.0
    grid[0, NODES] = math.ceil(resolution.cells)
    grid[1, NODES] = math.ceil(resolution.paired_cells)
    for axis in range(MAX_AXES):
        _space_nodes(roles, work, count, grid[axis])


@inner
def _principal_axes(roles: Roles, work: Workspace, count: int) -> float:
    """Write the two leading directions, and return the ratio of their variances."""
    scores = work.scores
    size = len(work.origin)
    gridded = len(roles.gridded)
    matrix = work.matrices[0]
    vectors = work.matrices[1]
    centre = work.matrices[2, 0]
    scales = work.matrices[2, 1]
    total = 0.0
    for k in range(count):
        total += scores[k, 0]
    for i in range(gridded):
        moment = 0.0
        for k in range(count):
            moment += scores[k, 0] * scores[k, 1 + i]
        centre[i] = moment / total
    for i in range(gridded):
        for j in range(i + 1):
            place = entry(size, roles.gridded[i], roles.gridded[j])
            moment = 0.0
            for k in range(count):
                between = (scores[k, 1 + i] - centre[i]) * (scores[k, 1 + j] - centre[j])
                slopes = scores[k, 1 + gridded + i] * scores[k, 1 + gridded + j]
                moment += scores[k, 0] * (between + slopes * work.main.rows[k, place])
            matrix[i, j] = moment / total
        floor = _COUNT_FLOOR if roles.gridded[i] < roles.counts else _REAL_FLOOR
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
            work.grid[axis, DIRECTION + i] = vectors[i, best] * scales[i]
        if axis == 0:
            first = matrix[best, best]
        elif first > 0:
            ratio = max(matrix[best, best], 0.0) / first
        matrix[best, best] = -math.inf
    return ratio


@inner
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
                _rotate(matrix, size, (p, q), angle)
                _rotate(matrix.T, size, (p, q), angle)
                _rotate(vectors, size, (p, q), angle)
        if is_done:
            return


@inner
def _rotate(matrix: Floats, size: int, columns: tuple[int, int], angle: float) -> None:
    p, q = columns
    cosine = math.cos(angle)
    sine = math.sin(angle)
    for i in range(size):
        old = matrix[i, p]
        matrix[i, p] = cosine * old + sine * matrix[i, q]
        matrix[i, q] = cosine * matrix[i, q] - sine * old


@inner
def _space_nodes(roles: Roles, work: Workspace, count: int, axis: Floats) -> None:
    """Scale an axis to its cells, which are kept at least about a molecule apart."""
    rows = work.main.rows
    scores = work.scores
    size = len(work.origin)
    gridded = len(roles.gridded)
    direction = axis[DIRECTION:]
    lowest = math.inf
    highest = -math.inf
    centre = 0.0
    molecule = 0.0
    total = 0.0
    if axis[SPANNED] > 1:
        for k in range(count):
            square = 0.0
            for i in range(gridded):
                centre += scores[k, 0] * direction[i] * scores[k, 1 + i]
                if roles.gridded[i] < roles.counts:
                    square += (direction[i] * scores[k, 1 + gridded + i]) ** 2
            molecule += scores[k, 0] * square
            total += scores[k, 0]
        centre /= total
        for k in range(count):
            position = 0.0
            variance = 0.0
            for i in range(gridded):
                position += direction[i] * scores[k, 1 + i]
                slope = direction[i] * scores[k, 1 + gridded + i]
                for j in range(gridded):
                    other = direction[j] * scores[k, 1 + gridded + j]
                    place = entry(size, roles.gridded[i], roles.gridded[j])
                    variance += slope * other * rows[k, place]
            reach = 0.0
            if rows[k, 0] > _EDGE_MASS:
                reach = math.sqrt(2 * max(variance, 0.0) * math.log(rows[k, 0] / _EDGE_MASS))
            say = min(scores[k, 0] / tempered(_EDGE_MASS), 1.0)
            lowest = min(lowest, centre + say * (position - reach - centre))
            highest = max(highest, centre + say * (position + reach - centre))

    spacing = max((highest - lowest) / (axis[SPANNED] - 1), math.sqrt(molecule / total))
    if not (axis[SPANNED] > 1 and highest > lowest):
        axis[NODES] = 1.0
        axis[SPANNED] = 1.0
        axis[OFFSET] = 0.0
        for i in range(gridded):
            direction[i] = 0.0
        return
    for i in range(gridded):
        direction[i] /= spacing
    axis[OFFSET] = (axis[NODES] - 1) / 2 - (lowest + highest) / (2 * spacing)
    axis[SPANNED] = 1 + (highest - lowest) / spacing
