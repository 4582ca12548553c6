"""Projection onto p ∝ exp(polynomial) on a lattice: match the first d moments by Newton's method.

The polynomials φ_1 … φ_d are made orthonormal under the target q, so the aim is E_p[φ] = 0, and
the Hessian is close to I. In powers of x it would have a condition number of 10¹⁸ or more.
"""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import aligned, compiled
from rn_ssm.filters.polynomial.implicit import ordered_sum
from rn_ssm.filters.polynomial.matching_kernels import (
    BASIS,
    LANES,
    LOG_MASS,
    MASS,
    POINTS,
    SCRATCH,
    TARGET,
    call_aim,
    call_recur,
    call_weigh,
    matching_kernels,
)
from rn_ssm.filters.polynomial.tuning import TUNING

MATCHED, TOO_NARROW, FAILED = range(3)
# A step that raises Σ p by more than this has gone too far.
_ROUNDING = 1e-12


class Matcher(NamedTuple):
    """The addresses of the kernels for one degree, and room to work on one lattice.

    Attributes:
        work: Over (row, padded point), with the rows that `matching_kernels` names.
        sums: A row for the kernels' sums, one for Newton's direction, and then the Hessian.
    """

    recur: int
    weigh: int
    aim: int
    size: int
    degree: int
    work: Floats
    sums: Floats

    @classmethod
    def holding(cls, masses: Floats, log_pmf: Floats, degree: int) -> "Matcher":
        size = len(masses)
        work = aligned((BASIS + degree + 2, math.ceil(size / LANES) * LANES))
        work[MASS, :size] = masses
        work[LOG_MASS, :size] = log_pmf
        sums = np.zeros((degree + 3, LANES * (degree + 1) * (degree + 2)))
        recur, weigh, aim = matching_kernels(degree)
        return cls(recur.address, weigh.address, aim.address, size, degree, work, sums)


@compiled
def project(matcher: Matcher, is_warm: bool) -> int:
    """Put in MASS the member of the family that has the moments of TARGET, which sums to 1.

    If `is_warm`, LOG_MASS holds a member to start from. Unless the result is MATCHED, MASS gets the
    target itself.
    """
    work = matcher.work
    if not _orthonormalise(matcher):
        keep_target(matcher)
        return TOO_NARROW
    if is_warm and _newton(matcher):
        return MATCHED
    for i in range(work.shape[1]):
        work[LOG_MASS, i] = -0.5 * work[BASIS + 1, i] ** 2
    if _newton(matcher):
        return MATCHED
    keep_target(matcher)
    return FAILED


@compiled
def keep_target(matcher: Matcher) -> None:
    work = matcher.work
    for i in range(matcher.size):
        work[MASS, i] = work[TARGET, i]


@compiled
def _orthonormalise(matcher: Matcher) -> bool:
    """Stieltjes' recurrence, β_{k+1} φ_{k+1} = (x − α_k) φ_k − β_k φ_{k−1}; false if it ends."""
    work = matcher.work
    sums = matcher.sums[0]
    target = work[TARGET]
    points = work[POINTS]
    scratch = work[SCRATCH]
    if work[BASIS, 0] == 0:
        for i in range(matcher.size):
            work[BASIS, i] = 1.0
            points[i] = i
    for i in range(matcher.size):
        scratch[i] = target[i] * points[i]
    alpha = ordered_sum(scratch, matcher.size)
    beta = 0.0
    scale = 1.0
    for k in range(matcher.degree + 1):
        call_recur(
            matcher.recur,
            work=work,
            vectors=work.shape[1] // LANES,
            k=k,
            alpha=alpha,
            beta=beta,
            scale=scale,
            sums=sums,
        )
        norm = _lane_sum(sums, 0)
        if k < matcher.degree and not norm > TUNING.least_norm:
            return False
        alpha = _lane_sum(sums, 1) / norm
        beta = math.sqrt(norm)
        scale = norm**-0.5
    return True


@compiled
def _newton(matcher: Matcher) -> bool:
    """Minimise log Σ p, which is convex in the coefficients, with backtracking."""
    work = matcher.work
    degree = matcher.degree
    vectors = work.shape[1] // LANES
    sums = matcher.sums[0]
    direction = matcher.sums[1]
    hessian = matcher.sums[2:]
    length = 0.0
    shift = 0.0
    for iteration in range(1, TUNING.max_iterations):
        call_weigh(matcher.weigh, work=work, vectors=vectors, length=length, shift=shift, sums=sums)
        total = _lane_sum(sums, 0)
        if not 0 < total < math.inf:
            return False
        if iteration > 1 and total > 1 + _ROUNDING:
            length = -abs(length) / 2
            shift = 0.0
            continue
        worst = 0.0
        for a in range(degree):
            direction[a] = -_lane_sum(sums, 1 + a) / total
            worst = max(worst, abs(direction[a]))
        if worst < TUNING.tolerance:
            _normalise(work, total)
            return True
        entry = 1 + degree
        for a in range(degree):
            for b in range(a, degree):
                hessian[a, b] = _lane_sum(sums, entry) / total - direction[a] * direction[b]
                hessian[b, a] = hessian[a, b]
                entry += 1
        _solve_in_place(hessian, direction, degree)
        shift = math.log(total)
        if iteration == 1:
            _normalise(work, total)
            shift = 0.0
        call_aim(matcher.aim, work=work, vectors=vectors, direction=direction, out=sums)
        strain = 1.0
        for lane in range(LANES):
            if sums[lane] > strain:
                strain = sums[lane]
        length = 1 / strain
    return False


@compiled
def _lane_sum(sums: Floats, entry: int) -> float:
    total = 0.0
    for lane in range(LANES):
        total += sums[entry * LANES + lane]
    return total


@compiled
def _normalise(work: Floats, total: float) -> None:
    masses = work[MASS]
    log_pmf = work[LOG_MASS]
    scale = 1 / total
    shift = math.log(total)
    for i in range(len(masses)):
        masses[i] *= scale
        log_pmf[i] -= shift


@compiled
def _solve_in_place(matrix: Floats, vector: Floats, size: int) -> None:
    """Gaussian elimination for a covariance, with a floor on pivots that rounding has spoilt."""
    for a in range(size):
        matrix[a, a] *= 1 + 1e-13
    for a in range(size):
        matrix[a, a] = max(matrix[a, a], 1e-9)
        for b in range(a + 1, size):
            factor = matrix[b, a] / matrix[a, a]
            vector[b] -= factor * vector[a]
            for c in range(a + 1, size):
                matrix[b, c] -= factor * matrix[a, c]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            vector[a] -= matrix[a, b] * vector[b]
        vector[a] /= matrix[a, a]
