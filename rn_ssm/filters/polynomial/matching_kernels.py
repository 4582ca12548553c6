"""The passes over the lattice that moment matching makes, as generated vector code."""

import functools
import itertools
from typing import NamedTuple

from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.elementary import exponential, logarithm
from rn_ssm.codegen.jit import Kernel
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.filters.polynomial.tuning import TUNING

LANES = 8
# The rows of the work array. Each is the lattice, padded to whole vectors. φ_k is row BASIS + k.
MASS, LOG_MASS, TARGET, CHANGE, SCRATCH, POINTS, BASIS = range(7)
_LEAST_LOG_MASS = -600.0

_RECUR = Signature(
    work=Kind.REAL_ROWS,
    vectors=Kind.WORD,
    k=Kind.WORD,
    alpha=Kind.REAL,
    beta=Kind.REAL,
    scale=Kind.REAL,
    sums=Kind.REAL_ROWS,
)
call_recur = caller(_RECUR)
_WEIGH = Signature(
    work=Kind.REAL_ROWS, vectors=Kind.WORD, length=Kind.REAL, shift=Kind.REAL, sums=Kind.REAL_ROWS
)
call_weigh = caller(_WEIGH)
_AIM = Signature(work=Kind.REAL_ROWS, vectors=Kind.WORD, direction=Kind.REALS, out=Kind.REAL_ROWS)
call_aim = caller(_AIM)


class MatchingKernels(NamedTuple):
    recur: Kernel
    weigh: Kernel
    aim: Kernel


@functools.cache
def matching_kernels(degree: int) -> MatchingKernels:
    """They are kept for good, so their addresses stay valid."""
    return MatchingKernels(_recur_kernel(), _weigh_kernel(degree), _aim_kernel(degree))


def _recur_kernel() -> Kernel:
    """kernel(work, vectors, k, α, β, scale, sums) scales φ_k, and writes the next, ψ, unscaled.

    `sums` gets each lane's Σ q ψ² and Σ q ψ² x.
    """
    code = Code(_RECUR, LANES)
    work, vectors, k, *scalars, sums = code.arguments
    alpha, beta, scale = map(code.broadcast, scalars)
    norm = code.variable(code.real(0))
    moment = code.variable(code.real(0))
    with code.counting(0, vectors) as i:
        here = vectors * (k + BASIS) + i
        x = work[vectors * POINTS + i]
        old = work[here] * scale
        work[here] = old
        new = (x - alpha) * old - beta * work[here - vectors]
        work[here + vectors] = new
        square = work[vectors * TARGET + i] * new * new
        norm[0] += square
        moment[0] += square * x
    sums[0] = norm[0]
    sums[1] = moment[0]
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
        log_mass = work[at[LOG_MASS]] + code.broadcast(length) * work[at[CHANGE]]
        log_mass = log_mass - code.broadcast(shift)
        work[at[LOG_MASS]] = log_mass
        basis = [work[place] for place in at[BASIS:]]
        mass = (basis[0] > 0).choose(exponential(log_mass.at_least(_LEAST_LOG_MASS)), 0)
        work[at[MASS]] = mass
        for total, (a, b) in zip(totals, pairs, strict=True):
            weighted = mass * basis[a] if a else mass
            total[0] = code.call("fmuladd", weighted, basis[b], total[0])
    for k, total in enumerate(totals):
        sums[k] = total[0]
    return code.finish()


def _aim_kernel(degree: int) -> Kernel:
    """kernel(work, vectors, direction, out) writes Δ = Σ δ_k φ_k, and each lane's largest strain.

    A far tail has no say in the Hessian, so a full step could lift it without bound. A point may
    rise by a little, or to where it starts to count. Its strain is Δ over that allowance.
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
        ceiling = (
            logarithm(basis[-1] * basis[-1] + basis[-2] * basis[-2] + 1) * TUNING.ceiling_power
        )
        allowance = (ceiling - work[vectors * LOG_MASS + i]).at_least(TUNING.least_allowance)
        strain[0] = strain[0].at_least(change / allowance)
    out[0] = strain[0]
    return code.finish()
