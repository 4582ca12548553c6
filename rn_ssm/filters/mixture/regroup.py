"""Regrouping: split each component among the cells, and merge what lands in the same one.

Each component is conditioned on a fictitious reading c of its position on the grid, with noise of
sd ρ. If its position is N(m, V), the reading is N(m, S), with S = V + ρ² I. The child for the cell
c has the share p(c) ∝ N(c; m, S), the mean μ + G (c − c̄) and the covariance Q − G C Gᵀ. Here
G = Cov(x, position) S⁻¹, and c̄ and C are the mean and covariance of c under p, so the children
keep μ and Q exactly. There is no search for pairs, and the result is smooth in the parameters.
"""

import functools
import math
from typing import NamedTuple

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.builder import WORD, Code, Value
from rn_ssm.codegen.jit import Kernel, compiled
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.filters.mixture.components import (
    FULL,
    LAST,
    LIGHTEST_CELL,
    UNDEFINED,
    copy_label,
    entry,
    find_origin,
    from_sums,
    pin_counts,
)
from rn_ssm.filters.mixture.grid import DIRECTION, NODES, OFFSET, pattern_of
from rn_ssm.filters.mixture.system import CHILD_COLUMNS, VECTOR, Workspace, spend
from rn_ssm.filters.mixture.tuning import TUNING

# Shares are lowered by the density at this many sds, so that they reach 0 without a jump.
_REACH = 3.7
_CUT = math.exp(-(_REACH**2) / 2)
_FAR = 1e15
# The columns of work.children: a child's cell, its share, and its reading c − m on each axis.
_CELL, _SHARE, _ALONG, _ACROSS = range(CHILD_COLUMNS)

_DEPOSIT = Signature(
    count=Kind.WORD, children=Kind.REALS, terms=Kind.REAL_ROWS, cells=Kind.REAL_ROWS
)
_call_deposit = caller(_DEPOSIT)


class Reading(NamedTuple):
    """The mean and covariance of a position on the two axes, in cells."""

    u: float
    v: float
    uu: float
    uv: float
    vv: float


@functools.lru_cache(maxsize=64)
def deposit_kernel(width: int) -> Kernel:
    """Add each child's sums to its cell's, a vector of them at a time.

    With the readings u and v, they are  share · (T₀ + u T₁ + v T₂ + u² T₃ + u v T₄ + v² T₅).
    """
    code = Code(_DEPOSIT, VECTOR)
    count, children, terms, cells = code.arguments
    vectors = -(-width // VECTOR)
    with code.counting(0, count) as child:
        numbers = children.shifted(child * CHILD_COLUMNS)
        cell = Value(code, code.ir.fptosi(numbers[_CELL].raw, WORD))
        share, u, v = (code.broadcast(numbers[i]) for i in (_SHARE, _ALONG, _ACROSS))
        sums = cells.shifted(cell * vectors)
        with code.counting(0, vectors) as i:
            T = [terms[i + power * vectors] for power in range(6)]
            along = code.call("fmuladd", v, T[4], code.call("fmuladd", u, T[3], T[1]))
            across = code.call("fmuladd", v, T[5], T[2])
            value = code.call("fmuladd", v, across, code.call("fmuladd", u, along, T[0]))
            sums[i] = code.call("fmuladd", share, value, sums[i])
    return code.finish()


@compiled
def regroup(work: Workspace, count: int) -> int:
    """Write the main components, regrouped on work.grids, into the new ones.

    They must have been surveyed. Returns the new count, or a failure.
    """
    rows, labels = work.main
    new = work.new
    links = work.links
    children = work.children
    cells = work.cells
    origin = work.origin
    vectors = work.vectors
    find_origin(rows, count, origin)
    made = 0
    for head in range(count):
        if links[head, 1] == LAST:
            continue
        pattern = pattern_of(work.roles, labels[head])
        grid = work.grids[pattern]
        shape = (int(grid[0, NODES]), int(grid[1, NODES]))
        lowest = len(cells)
        highest = 0
        k = head
        while k != LAST:
            reading = _read_position(rows[k], work.scores[k], work.roles.gridded, grid, vectors)
            found, total, actual = _share_out(reading, shape, children)
            if not total > 0:
                return UNDEFINED
            _write_terms(rows[k], origin, vectors, total, actual, work.terms)
            _call_deposit(
                work.kernels.deposit, count=found, children=children, terms=work.terms, cells=cells
            )
            spend(work, (TUNING.cell_cost * found + TUNING.pass_cost) * cells.shape[1])
            lowest = min(lowest, int(children[0, _CELL]))
            highest = max(highest, int(children[found - 1, _CELL]))
            k = links[k, 0]

        for cell in range(lowest, highest + 1):
            if cells[cell, 0] == 0:
                continue
            if cells[cell, 0] > LIGHTEST_CELL and made < len(new.rows):
                from_sums(cells[cell], origin, new.rows[made])
                copy_label(labels, head, new.labels, made)
                new.labels[made, 0] = pattern * len(cells) + cell
                pin_counts(new.rows[made], new.labels[made], work.roles.discrete, len(origin))
                made += 1
            cells[cell] = 0.0
    return made if made < len(new.rows) else FULL


@compiled
def _read_position(
    row: Floats, scores: Floats, gridded: Ints, grid: Floats, gains: Floats
) -> Reading:
    """The distribution of a component's reading. The two columns of G go in `gains`."""
    size = gains.shape[1]
    count = len(gridded)
    gains[:2] = 0.0
    u = grid[0, OFFSET]
    v = grid[1, OFFSET]
    for i in range(count):
        u += grid[0, DIRECTION + i] * scores[1 + i]
        v += grid[1, DIRECTION + i] * scores[1 + i]
        along = grid[0, DIRECTION + i] * scores[1 + count + i]
        across = grid[1, DIRECTION + i] * scores[1 + count + i]
        for a in range(size):
            covariance = row[entry(size, a, gridded[i])]
            gains[0, a] += along * covariance
            gains[1, a] += across * covariance
    uu = uv = vv = 0.0
    for i in range(count):
        slope = scores[1 + count + i]
        uu += grid[0, DIRECTION + i] * slope * gains[0, gridded[i]]
        uv += grid[0, DIRECTION + i] * slope * gains[1, gridded[i]]
        vv += grid[1, DIRECTION + i] * slope * gains[1, gridded[i]]
    uu = max(uu, 0.0) + TUNING.reading_variance
    vv = max(vv, uv * uv / uu) + TUNING.reading_variance

    scale = 1 / (uu * vv - uv * uv)
    for a in range(size):
        first = gains[0, a]
        gains[0, a] = (first * vv - gains[1, a] * uv) * scale
        gains[1, a] = (gains[1, a] * uu - first * uv) * scale
    return Reading(u, v, uu, uv, vv)


@compiled
def _share_out(
    reading: Reading, shape: tuple[int, int], children: Floats
) -> tuple[int, float, Reading]:
    """List the cells within reach, row by row. A component off the grid is taken to its edge.

    Returns:
        How many there are, the sum of their shares, and the moments of their readings.
    """
    rows, columns = shape
    centre_u = min(max(reading.u, 0.0), rows - 1.0)
    centre_v = min(max(reading.v, 0.0), columns - 1.0)
    outer = 1 / reading.uu
    lean = reading.uv * outer
    rest = reading.vv - lean * reading.uv
    precision = 1 / rest
    decay = math.exp(-precision)

    count = 0
    total = u = v = uu = uv = vv = 0.0
    top, bottom = _window(centre_u, _REACH * math.sqrt(reading.uu), rows)
    for i in range(top, bottom + 1):
        along = i - centre_u
        square = along * along * outer
        middle = centre_v + lean * along
        left, right = _window(middle, math.sqrt(max(_REACH**2 - square, 0.0) * rest), columns)
        # A normal density on even nodes, by the recurrence of its ratios.
        density = math.exp(-0.5 * (square + (left - middle) ** 2 * precision))
        ratio = math.exp((middle - left - 0.5) * precision) if right > left else 0.0
        mass = first = second = 0.0
        across = left - centre_v
        for cell in range(i * columns + left, i * columns + right + 1):
            share = max(density - _CUT, 0.0)
            children[count, _CELL] = cell
            children[count, _SHARE] = share
            children[count, _ALONG] = along
            children[count, _ACROSS] = across
            mass += share
            first += share * across
            second += share * across * across
            count += 1
            across += 1
            density *= ratio
            ratio *= decay
        total += mass
        u += mass * along
        v += first
        uu += mass * along * along
        uv += first * along
        vv += second
    u /= total
    v /= total
    return count, total, Reading(u, v, uu / total - u * u, uv / total - u * v, vv / total - v * v)


@compiled
def _window(centre: float, reach: float, nodes: int) -> tuple[int, int]:
    """The first and last node within reach. If there is none, the last is the lower."""
    if not abs(centre) + reach < _FAR:
        return 0, -1
    return max(math.ceil(centre - reach), 0), min(math.floor(centre + reach), nodes - 1)


@compiled
def _write_terms(
    row: Floats, origin: Floats, vectors: Floats, total: float, reading: Reading, terms: Floats
) -> None:
    """A child's sums, as a quadratic in its readings. See `deposit_kernel`."""
    size = len(origin)
    along = vectors[0]
    across = vectors[1]
    base = vectors[2]
    weight = row[0] / total
    terms[0, 0] = weight
    for a in range(size):
        base[a] = row[1 + a] - origin[a] - along[a] * reading.u - across[a] * reading.v
        terms[0, 1 + a] = weight * base[a]
        terms[1, 1 + a] = weight * along[a]
        terms[2, 1 + a] = weight * across[a]
    place = 1 + size
    for a in range(size):
        for b in range(a, size):
            both_along = along[a] * along[b]
            mixed = along[a] * across[b] + across[a] * along[b]
            both_across = across[a] * across[b]
            explained = reading.uu * both_along + reading.uv * mixed + reading.vv * both_across
            terms[0, place] = weight * (row[place] - explained + base[a] * base[b])
            terms[1, place] = weight * (base[a] * along[b] + along[a] * base[b])
            terms[2, place] = weight * (base[a] * across[b] + across[a] * base[b])
            terms[3, place] = weight * both_along
            terms[4, place] = weight * mixed
            terms[5, place] = weight * both_across
            place += 1
