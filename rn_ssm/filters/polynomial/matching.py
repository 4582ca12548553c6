"""Projection onto p ∝ exp(polynomial) on a lattice: match the first d moments by Newton's method.

The polynomials φ_1 … φ_d are made orthonormal under the target q, so the aim is E_p[φ] = 0, and
the Hessian is close to I. In powers of x it would have a condition number of 10¹⁸ or more.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.elementary import exponential, logarithm
from rn_ssm.codegen.jit import Kernel, aligned, compiled, summing
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.numerics.linear import solve_in_place

LANES = 8
# The rows of the work array. Each is the lattice, padded to whole vectors.
MASS, LOG_MASS, TARGET, CHANGE, SPARE, POINTS, BASIS = range(7)
_TOLERANCE = 1e-5
_FLOOR = -600.0
_MAX_ITERATIONS = 150

_RECUR = Signature(
    work=Kind.REAL_ROWS,
    vectors=Kind.WORD,
    k=Kind.WORD,
    alpha=Kind.REAL,
    beta=Kind.REAL,
    scale=Kind.REAL,
    sums=Kind.REAL_ROWS,
)
_call_recur = caller(_RECUR)
_WEIGH = Signature(
    work=Kind.REAL_ROWS, vectors=Kind.WORD, length=Kind.REAL, shift=Kind.REAL, sums=Kind.REAL_ROWS
)
_call_weigh = caller(_WEIGH)
_AIM = Signature(work=Kind.REAL_ROWS, vectors=Kind.WORD, direction=Kind.REALS, out=Kind.REAL_ROWS)
_call_aim = caller(_AIM)


def workspaces(size: int, degree: int) -> tuple[Floats, Floats]:
    """The work array, and room for the sums, the Hessian and Newton's direction."""
    work = aligned((BASIS + degree + 2, -(-size // LANES) * LANES))
    return work, np.zeros((degree + 3, LANES * (degree + 1) * (degree + 2)))


@functools.cache
def matching_kernels(degree: int) -> tuple[Kernel, ...]:
    return _recur_kernel(), _weigh_kernel(degree), _aim_kernel(degree)


def _recur_kernel() -> Kernel:
    """kernel(work, vectors, k, α, β, scale, sums) scales φ_k, and writes the next, ψ, unscaled.

    `sums` gets each lane's Σ q ψ² and Σ q ψ² x.
    """
    code = Code(_RECUR, LANES)
    work, vectors, k, *scalars, sums = code.arguments
    alpha, beta, scale = map(code.broadcast, scalars)
    norm, moment = code.variable(code.real(0)), code.variable(code.real(0))
    with code.counting(0, vectors) as i:
        here, x = vectors * (k + BASIS) + i, work[vectors * POINTS + i]
        work[here] = old = work[here] * scale
        work[here + vectors] = new = (x - alpha) * old - beta * work[here - vectors]
        square = work[vectors * TARGET + i] * new * new
        norm[0] += square
        moment[0] += square * x
    sums[0], sums[1] = norm[0], moment[0]
    return code.finish()


def _weigh_kernel(degree: int) -> Kernel:
    """kernel(work, vectors, length, shift, sums) moves log p by length·Δ − shift.

    It then writes p, and each lane's Σ p φ_k φ_l for k ≤ l. φ_0 is 1, and 0 on the padding.
    """
    code = Code(_WEIGH, LANES)
    work, vectors, length, shift, sums = code.arguments
    pairs = list(itertools.combinations_with_replacement(range(degree + 1), 2))
    totals = [code.variable(code.real(0)) for _ in pairs]
    with code.counting(0, vectors) as i:
        at = [vectors * row + i for row in range(BASIS + degree + 1)]
        level = work[at[LOG_MASS]] + code.broadcast(length) * work[at[CHANGE]]
        work[at[LOG_MASS]] = level = level - code.broadcast(shift)
        basis = [work[place] for place in at[BASIS:]]
        work[at[MASS]] = mass = (basis[0] > 0).choose(exponential(level.at_least(_FLOOR)), 0)
        for total, (a, b) in zip(totals, pairs, strict=True):
            total[0] = code.call("fmuladd", mass * basis[a] if a else mass, basis[b], total[0])
    for k, total in enumerate(totals):
        sums[k] = total[0]
    return code.finish()


def _aim_kernel(degree: int) -> Kernel:
    """kernel(work, vectors, direction, out) writes Δ = Σ δ_k φ_k, and each lane's largest strain.

    A far tail has no say in the Hessian, so a full step could lift it without bound. A point may
    rise by 2, or to where it starts to count. Its strain is Δ over that allowance.
    """
    code = Code(_AIM, LANES)
    work, vectors, direction, out = code.arguments
    strain = code.variable(code.real(0))
    with code.counting(0, vectors) as i:
        basis = [work[vectors * (BASIS + k) + i] for k in range(1, degree + 1)]
        change = code.real(0)
        for k, phi in enumerate(basis):
            change = code.call("fmuladd", code.broadcast(direction[k]), phi, change)
        work[vectors * CHANGE + i] = change
        ceiling = logarithm(basis[-1] * basis[-1] + basis[-2] * basis[-2] + 1) * -0.75
        allowance = (ceiling - work[vectors * LOG_MASS + i]).at_least(2)
        strain[0] = strain[0].at_least(change / allowance)
    out[0] = strain[0]
    return code.finish()


@compiled
def project(kernels: Any, work: Floats, small: Floats, size: int, warm: bool) -> int:
    """Put in MASS the member of the family that has the moments of TARGET, which sums to 1.

    If `warm`, LOG_MASS holds a member to start from. The result is the number of iterations. If
    the target is too narrow it is 0, and if the search fails −1; MASS is then the target itself.
    """
    degree, result = len(work) - BASIS - 2, 0
    recur, weigh, aim = kernels
    if _orthonormalise(recur, work, small[0], size, degree):
        result = _newton(weigh, aim, work, small, degree) if warm else -1
        if result < 0:
            for i in range(work.shape[1]):
                work[LOG_MASS, i] = -0.5 * work[BASIS + 1, i] ** 2
            result = _newton(weigh, aim, work, small, degree)
    if result <= 0:
        for i in range(size):
            work[MASS, i] = work[TARGET, i]
    return result


@compiled
def _orthonormalise(recur: int, work: Floats, sums: Floats, size: int, degree: int) -> bool:
    """Stieltjes' recurrence, β_{k+1} φ_{k+1} = (x − α_k) φ_k − β_k φ_{k−1}."""
    q, ones, x = work[TARGET], work[BASIS], work[POINTS]
    if ones[0] == 0:
        for i in range(size):
            ones[i], x[i] = 1.0, i
    alpha, beta, scale = _dot(q, x), 0.0, 1.0
    for k in range(degree + 1):
        _call_recur(
            recur,
            work=work,
            vectors=work.shape[1] // LANES,
            k=k,
            alpha=alpha,
            beta=beta,
            scale=scale,
            sums=sums,
        )
        # β² is k·σ² for a normal, and falls to 0 when there are only k points.
        norm = _lane_sum(sums, 0)
        if k < degree and not norm > 0.5:
            return False
        alpha, beta, scale = _lane_sum(sums, 1) / norm, math.sqrt(norm), norm**-0.5
    return True


@summing
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def _newton(weigh: int, aim: int, work: Floats, small: Floats, degree: int) -> int:
    """Minimise log Σ p, which is convex in the coefficients."""
    vectors, sums, direction, hessian = work.shape[1] // LANES, small[0], small[1], small[2:]
    length = shift = 0.0
    for iteration in range(1, _MAX_ITERATIONS):
        _call_weigh(weigh, work=work, vectors=vectors, length=length, shift=shift, sums=sums)
        total = _lane_sum(sums, 0)
        if not 0 < total < math.inf:
            return -1
        if iteration > 1 and total > 1 + 1e-12:
            length, shift = -abs(length) / 2, 0.0
            continue
        worst, entry = 0.0, 1 + degree
        for a in range(degree):
            direction[a] = -_lane_sum(sums, 1 + a) / total
            worst = max(worst, abs(direction[a]))
        if worst < _TOLERANCE:
            _normalise(work, total)
            return iteration
        for a in range(degree):
            for b in range(a, degree):
                hessian[a, b] = _lane_sum(sums, entry) / total - direction[a] * direction[b]
                hessian[b, a], entry = hessian[a, b], entry + 1
        solve_in_place(hessian, direction, degree)
        shift = math.log(total)
        if iteration == 1:
            _normalise(work, total)
            shift = 0.0
        _call_aim(aim, work=work, vectors=vectors, direction=direction, out=sums)
        length = 1.0
        for lane in range(LANES):
            length = min(length, 1 / sums[lane]) if sums[lane] > 1 else length
    return -1


@compiled
def _lane_sum(sums: Floats, entry: int) -> float:
    total = 0.0
    for lane in range(LANES):
        total += sums[entry * LANES + lane]
    return total


@compiled
def _normalise(work: Floats, total: float) -> None:
    masses, levels, scale, shift = work[MASS], work[LOG_MASS], 1 / total, math.log(total)
    for i in range(len(masses)):
        masses[i] *= scale
        levels[i] -= shift
