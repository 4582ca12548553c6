"""Bayes' rule for a Gaussian belief, one cell of a row at a time."""

import functools
import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.gaussian.quadrature import Cell, call_readout, posterior
from rn_ssm.filters.gaussian.readouts import COEFFICIENTS, KALMAN, readouts
from rn_ssm.filters.moments.belief import covariance, pack, unpack
from rn_ssm.filters.moments.belief import reset_accumulators as reset_accumulators
from rn_ssm.model.network import Network
from rn_ssm.process.densities import LOG_ROOT_TWO_PI

# A variance this small, relative to its terms, is what rounding leaves of an exact 0.
_ROUNDING = 1e-11


class RowUpdate(NamedTuple):
    """A network's observation laws, in the form that `condition` takes. One thread may use it."""

    kernel: int
    families: Ints
    curved: Ints
    work: Floats


def row_update(network: Network) -> RowUpdate:
    """What `condition` needs for this network, with a workspace of its own."""
    laws = readouts(network)
    size = len(network.variables)
    columns = len(network.columns)
    work = np.empty((size + columns + 3, size + 1 + columns))
    return RowUpdate(laws.kernel.address, laws.families, laws.curved, work)


@functools.lru_cache(maxsize=128)
def conserved_species(network: Network) -> Ints:
    """1 for each variable in a conserved total: one that the reactions cannot change on its own."""
    A = network.stoichiometry
    projection = A @ np.linalg.pinv(A, 1e-12)
    return (np.abs(projection.diagonal() - 1) > 1e-9).astype(np.int64)


@compiled
def condition(
    update: RowUpdate, moments: Floats, time: float, row: Floats, theta: Floats
) -> tuple[float, int, float]:
    """Condition one Gaussian on a row, in place, by assumed-density filtering.

    Args:
        update: From `row_update`.
        moments: The mean, then the covariance's upper triangle by rows. It may be singular.
        time: The row's time.
        row: Of shape (columns,), with NaN for an empty cell.
        theta: The bound model's parameters.

    Returns:
        The log normaliser, the most surprising column, and its distance from the prediction in
        sds. If the first is not finite, that column is the cause, and the moments are spoilt.
    """
    kernel, families, curved, work = update
    count = len(row)
    n = work.shape[1] - 1 - count
    mean, Q, cells = moments, work, work[n:]
    Qg, spare, sds = work[n + count], work[n + count + 1], work[n + count + 2]
    unpack(moments, Q, n)
    for a in range(n):
        sds[a] = math.sqrt(max(Q[a, a], 0.0))
    for c in range(count):
        for i in range(n + 1 + count):
            cells[c, i] = 0.0
    call_readout(kernel, column=COEFFICIENTS, time=time, u=0.0, theta=theta, out=cells)
    for c in range(count):
        cells[c, n] = row[c] - cells[c, n]

    total, worst, surprise = 0.0, 0, 0.0
    # The exact updates go first, so that the approximate ones start from the better belief.
    for turn in range(2 * count):
        c = turn % count
        if math.isnan(row[c]) or (families[c] == KALMAN) != (turn < count):
            continue
        g = cells[c]
        m, variance, size = _project(mean, Q, sds, g, Qg, n)
        if families[c] == KALMAN:
            _decorrelate(cells, c, n, count)
            loglik, z = _kalman(mean, Q, g, Qg, spare, n, g[n] - m, variance, g[n + 1 + c], size)
        else:
            cell = Cell(kernel, c, families[c], curved[c], time, row[c], m, math.sqrt(variance))
            loglik, z, narrowing = posterior(cell, theta, spare)
            if variance > 0:
                _rescale(mean, Q, Qg, n, z / cell.s, (1 - narrowing) / variance)
        if not abs(loglik) < math.inf:
            return loglik, c, z
        total += loglik
        if abs(z) > surprise:
            worst, surprise = c, abs(z)
    pack(moments, Q, n)
    return total, worst, surprise


@compiled
def _project(
    mean: Floats, Q: Floats, sds: Floats, g: Floats, Qg: Floats, n: int
) -> tuple[float, float, float]:
    """Fill in Qg, and return gᵀμ, gᵀQg, and the size of the terms in gᵀμ."""
    m = variance = spread = size = 0.0
    for a in range(n):
        Qg[a] = 0.0
    for a in range(n):
        if g[a] != 0:
            for b in range(n):
                Qg[b] += g[a] * Q[a, b]
    for a in range(n):
        m += g[a] * mean[a]
        variance += g[a] * Qg[a]
        spread += abs(g[a]) * sds[a]
        size += abs(g[a]) * (1 + abs(mean[a]))
    if variance > _ROUNDING * spread**2 + (_ROUNDING * size) ** 2:
        return m, variance, size
    for a in range(n):
        Qg[a] = 0.0
    return m, 0.0, size


@compiled
def _decorrelate(cells: Floats, c: int, n: int, count: int) -> None:
    """Take from each later cell the share of its noise that cell c explains."""
    for later in range(c + 1, count):
        if cells[later, n + 1 + c] != 0:
            share = cells[later, n + 1 + c] / cells[c, n + 1 + c]
            for i in range(n + 1 + count):
                cells[later, i] -= share * cells[c, i]


@compiled
def _kalman(
    mean: Floats,
    Q: Floats,
    g: Floats,
    Qg: Floats,
    gain: Floats,
    n: int,
    innovation: float,
    variance: float,
    noise: float,
    size: float,
) -> tuple[float, float]:
    """Joseph's form, Q ← (I − k gᵀ) Q (I − k gᵀ)ᵀ + v k kᵀ. Returns log p(y) and the z-score."""
    total = variance + noise
    if total == 0:  # what is already known decides this cell
        return (0.0 if abs(innovation) <= 1e-9 * size else -math.inf), 0.0
    for a in range(n):
        gain[a] = Qg[a] / total
        mean[a] += gain[a] * innovation
    for a in range(n):
        left = 0.0
        for b in range(n):
            Q[a, b] -= gain[a] * Qg[b]
            left += Q[a, b] * g[b]
        for b in range(n):
            Q[a, b] += (noise * gain[a] - left) * gain[b]
    z = innovation / math.sqrt(total)
    return -(z * z + math.log(total)) / 2 - LOG_ROOT_TWO_PI, z


@compiled
def _rescale(mean: Floats, Q: Floats, Qg: Floats, n: int, shift: float, shrink: float) -> None:
    """μ += Qg (m⁺ − m)/s²  and  Q −= Qg (Qg)ᵀ (s² − v⁺)/s⁴."""
    for a in range(n):
        mean[a] += Qg[a] * shift
        for b in range(n):
            Q[a, b] -= Qg[a] * Qg[b] * shrink


@compiled
def clip_mean(moments: Floats, conserved: Ints) -> None:
    """Raise negative means to 0.

    A species in a conserved total moves along its column of Q, which keeps the total. Plain
    clipping would add molecules that no later row could take away.
    """
    n = len(conserved)
    for _ in range(50):
        a = 0
        for b in range(n):
            if conserved[b] and (not conserved[a] or moments[b] < moments[a]):
                a = b
        if not (conserved[a] and moments[a] < -1e-12 and covariance(moments, n, a, a) > 0):
            break
        shift = moments[a] / covariance(moments, n, a, a)
        for b in range(n):
            moments[b] -= shift * covariance(moments, n, a, b)
    for a in range(n):
        moments[a] = max(moments[a], 0.0)
