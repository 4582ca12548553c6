"""Regrouping: split each component among the cells, and merge what lands in the same one.

Each component is conditioned on a fictitious reading c of its position on the grid, with noise of
sd ρ. If its position is N(m, V), the reading is N(m, S), with S = V + ρ² I. The child for the cell
c has the share p(c) ∝ N(c; m, S), the mean μ + G (c − c̄) and the covariance Q − G C Gᵀ. Here
G = Cov(x, position) S⁻¹, and c̄ and C are the mean and covariance of c under p, so the children
keep μ and Q exactly. There is no search for pairs, and the result is smooth in the parameters.
"""

import functools
import math

from rn_ssm.arrays import Floats
from rn_ssm.codegen.builder import WORD, Code, Value
from rn_ssm.codegen.jit import Kernel
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.filters.mixture.components import (
    FULL,
    clear_table,
    copy_label,
    entry,
    find_origin,
    from_sums,
    inner,
    look_up,
    pin_counts,
)
from rn_ssm.filters.mixture.grid import DIRECTION, NODES, OFFSET
from rn_ssm.filters.mixture.system import VECTOR, Kernels, Roles, Workspace

# ρ², in cells. With less noise, a component's shares would depend on where it lies between nodes.
_READING_VARIANCE = 0.6**2
# Shares are lowered by the density at this many sds, so that they reach 0 without a jump.
_REACH = 3.8
_CUT = math.exp(-(_REACH**2) / 2)
_LIGHTEST_CELL = 1e-9
_LAST = -1
# The columns of work.children: a child's cell, its share, and its reading c − m on each axis.
_CELL, _SHARE, _ALONG, _ACROSS = range(4)

_DEPOSIT = Signature(
    count=Kind.WORD, children=Kind.REALS, terms=Kind.REAL_ROWS, cells=Kind.REAL_ROWS
)
_call_deposit = caller(_DEPOSIT)


@functools.lru_cache(maxsize=64)
def deposit_kernel(width: int) -> Kernel:
    """Add each child's sums to its cell's, a vector of them at a time.

    With the readings u and v, they are  share · (T₀ + u T₁ + v T₂ + u² T₃ + u v T₄ + v² T₅).
    """
    code = Code(_DEPOSIT, VECTOR)
    count, children, terms, cells = code.arguments
    vectors = -(-width // VECTOR)
    with code.counting(0, count) as child:
        numbers = children.shifted(child * 4)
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


@inner
def regroup(kernels: Kernels, roles: Roles, work: Workspace, count: int) -> int:
    """Write the main components, regrouped on work.grid, into the spare ones.

    They must have been linearised. Returns the new count, or FULL.
    """
    find_origin(work.main.rows, count, work.origin)
    _link_equal_counts(work, count)
    links = work.links
    made = 0
    for head in range(count):
        if links[head, 1] == _LAST:
            continue
        lowest = len(work.cells)
        highest = 0
        k = head
        while k != _LAST:
            children = _split(roles, work, k)
            _call_deposit(
                kernels.deposit,
                count=children,
                children=work.children,
                terms=work.terms,
                cells=work.cells,
            )
            lowest = min(lowest, int(work.children[0, _CELL]))
            highest = max(highest, int(work.children[children - 1, _CELL]))
            k = links[k, 0]

        for cell in range(lowest, highest + 1):
            sums = work.cells[cell]
            if sums[0] == 0:
                continue
            if sums[0] > _LIGHTEST_CELL and made < len(work.spare.rows):
                from_sums(sums, work.origin, work.spare.rows[made])
                copy_label(work.main.labels, head, work.spare.labels, made)
                work.spare.labels[made, 0] = cell
                row = work.spare.rows[made]
                pin_counts(row, work.spare.labels[made], roles.discrete, len(work.origin))
                made += 1
            for i in range(len(sums)):
                sums[i] = 0.0
    return made if made < len(work.spare.rows) else FULL


@inner
def _link_equal_counts(work: Workspace, count: int) -> None:
    """Chain the components that have the same exact counts.

    links[k, 0] is the next in k's chain. links[k, 1] is the chain's end if k is its head.
    """
    clear_table(work.table)
    for k in range(count):
        copy_label(work.main.labels, k, work.spare.labels, k)
        work.spare.labels[k, 0] = 0
        head = look_up(work.table, work.spare.labels, k)
        work.links[k, 0] = _LAST
        work.links[k, 1] = _LAST
        if head != k:
            work.links[work.links[head, 1], 0] = k
        work.links[head, 1] = k


@inner
def _split(roles: Roles, work: Workspace, k: int) -> int:
    """Write component k's children and the terms of their sums. Returns how many there are."""
    row = work.main.rows[k]
    grid = work.grid
    scores = work.scores
    size = len(work.origin)
    gridded = len(roles.gridded)
    along = work.vectors[0]
    across = work.vectors[1]
    for a in range(size):
        along[a] = 0.0
        across[a] = 0.0
    m1 = grid[0, OFFSET]
    m2 = grid[1, OFFSET]
    for i in range(gridded):
        m1 += grid[0, DIRECTION + i] * scores[k, 1 + i]
        m2 += grid[1, DIRECTION + i] * scores[k, 1 + i]
        for a in range(size):
            covariance = scores[k, 1 + gridded + i] * row[entry(size, a, roles.gridded[i])]
            along[a] += grid[0, DIRECTION + i] * covariance
            across[a] += grid[1, DIRECTION + i] * covariance
    S11 = 0.0
    S12 = 0.0
    S22 = 0.0
    for i in range(gridded):
        slope = scores[k, 1 + gridded + i]
        S11 += grid[0, DIRECTION + i] * slope * along[roles.gridded[i]]
        S12 += grid[0, DIRECTION + i] * slope * across[roles.gridded[i]]
        S22 += grid[1, DIRECTION + i] * slope * across[roles.gridded[i]]
    S11 = max(S11, 0.0) + _READING_VARIANCE
    S22 = max(S22, S12 * S12 / S11) + _READING_VARIANCE

    # The covariances become the columns of G.
    scale = 1 / (S11 * S22 - S12 * S12)
    for a in range(size):
        first = along[a]
        along[a] = (first * S22 - across[a] * S12) * scale
        across[a] = (across[a] * S11 - first * S12) * scale
    children = _share_out(work, (m1, m2), (S11, S12, S22))
    _write_terms(work, row, children)
    return children


@inner
def _share_out(work: Workspace, m: tuple[float, float], S: tuple[float, float, float]) -> int:
    """List the cells within reach, row by row, with shares in any scale."""
    children = work.children
    rows = int(work.grid[0, NODES])
    columns = int(work.grid[1, NODES])
    lean = S[1] / S[0]
    rest = S[2] - lean * S[1]
    outer_decay = math.exp(-1 / S[0])
    inner_decay = math.exp(-1 / rest) if columns > 1 else 0.0

    centre = min(max(m[0], 0.0), rows - 1.0)
    top, bottom = _window(centre, _REACH * math.sqrt(S[0]), rows)
    height, rise = _density_and_ratio(top - centre, S[0])
    count = 0
    for i in range(top, bottom + 1):
        u = i - centre
        middle = min(max(m[1] + lean * u, 0.0), columns - 1.0)
        left = 0
        right = 0
        share = height
        ratio = 0.0
        if columns > 1:
            reach = math.sqrt(max(_REACH**2 - u * u / S[0], 0.0) * rest)
            left, right = _window(middle, reach, columns)
            share, ratio = _density_and_ratio(left - middle, rest)
            share *= height
        for j in range(left, right + 1):
            children[count, _CELL] = i * columns + j
            children[count, _SHARE] = max(share - _CUT, 0.0)
            children[count, _ALONG] = u
            children[count, _ACROSS] = j
            count += 1
            share *= ratio
            ratio *= inner_decay
        height *= rise
        rise *= outer_decay
    return count


@inner
def _window(centre: float, reach: float, nodes: int) -> tuple[int, int]:
    """The first and last node within reach."""
    return math.ceil(max(centre - reach, 0.0)), int(min(centre + reach, nodes - 1.0))


@inner
def _density_and_ratio(distance: float, variance: float) -> tuple[float, float]:
    """exp(−d² / 2v), and the ratio to it of the value one node further."""
    return math.exp(-distance * distance / (2 * variance)), math.exp(-(distance + 0.5) / variance)


@inner
def _write_terms(work: Workspace, row: Floats, count: int) -> None:
    """A child's sums, as a quadratic in its readings. See `deposit_kernel`."""
    children = work.children
    total = u = v = uu = uv = vv = 0.0
    for i in range(count):
        share = children[i, _SHARE]
        weighted_u = share * children[i, _ALONG]
        weighted_v = share * children[i, _ACROSS]
        total += share
        u += weighted_u
        v += weighted_v
        uu += weighted_u * children[i, _ALONG]
        uv += weighted_u * children[i, _ACROSS]
        vv += weighted_v * children[i, _ACROSS]
    scale = 1 / total
    u *= scale
    v *= scale
    uu = uu * scale - u * u
    uv = uv * scale - u * v
    vv = vv * scale - v * v

    size = len(work.origin)
    along = work.vectors[0]
    across = work.vectors[1]
    base = work.vectors[2]
    terms = work.terms
    weight = row[0] * scale
    terms[0, 0] = weight
    for a in range(size):
        base[a] = row[1 + a] - work.origin[a] - along[a] * u - across[a] * v
        terms[0, 1 + a] = weight * base[a]
        terms[1, 1 + a] = weight * along[a]
        terms[2, 1 + a] = weight * across[a]
    place = 1 + size
    for a in range(size):
        for b in range(a, size):
            both_along = along[a] * along[b]
            mixed = along[a] * across[b] + across[a] * along[b]
            both_across = across[a] * across[b]
            spread = row[place] - uu * both_along - uv * mixed - vv * both_across
            terms[0, place] = weight * (spread + base[a] * base[b])
            terms[1, place] = weight * (base[a] * along[b] + along[a] * base[b])
            terms[2, place] = weight * (base[a] * across[b] + across[a] * base[b])
            terms[3, place] = weight * both_along
            terms[4, place] = weight * mixed
            terms[5, place] = weight * both_across
            place += 1
