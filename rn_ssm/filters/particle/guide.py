"""The guide that steers paths towards the next row (Golightly and Sherlock 2019).

Along the LNA's path z(t), the row given the state x at time t is roughly normal, with a miss
r = y − u(z_T) − F(t) (x − z(t)) and a covariance S(t). Firing reaction j changes the log of that
density by about (F A_j)ᵀ S⁻¹ r, and its propensity is tilted by 1 plus as much. For one Poisson
process, that is the exact bridge. The guide only affects the variance, never the expectation.
"""

import functools
import math
from typing import Any

import sympy as sp

from rn_ssm.arrays import Floats
from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.codegen.jit import Kernel, compiled
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.filters.gaussian.update import covariance
from rn_ssm.model.expressions import TIME, symbol
from rn_ssm.model.laws import JOINT_NORMAL, Law
from rn_ssm.model.network import Network
from rn_ssm.numerics.linear import solve_in_place
from rn_ssm.numerics.stepper import ARRIVED, integrate

_STEPS_PER_LEG = 2000

_LINEARISE = Signature(
    time=Kind.REAL, z=Kind.REALS, row=Kind.REALS, theta=Kind.REALS, out=Kind.REALS
)
_call_linearise = caller(_LINEARISE)


@functools.lru_cache(maxsize=128)
def linearised_rows(network: Network) -> Kernel:
    """kernel(time, z, row, theta, out) writes [∇u | y − u | noise variance] for each column."""
    code = Code(_LINEARISE)
    time, z, row, theta, out = code.arguments
    xs, y = list(map(symbol, network.variables)), sp.Dummy(real=True)
    formulas = Formulas.of_parameters(code, network, theta)
    formulas = formulas.given([(TIME, time), *((x, z[i].at_least(1e-6)) for i, x in enumerate(xs))])
    cells = [
        (law, i, len(names)) for names, law, _ in network.observations for i in range(len(names))
    ]
    for c, cell in enumerate(cells):
        target, mean, variance = _normal_form(*cell, y)
        scope = formulas.given([(y, row[c])])
        for i, tree in enumerate([*(mean.diff(x) for x in xs), target - mean, variance]):
            out[c * (len(xs) + 2) + i] = scope(tree)
    return code.finish()


def _normal_form(law: Law, i: int, size: int, y: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """What is roughly normal, its mean and its variance."""
    a, b = law.arguments[i], law.arguments[-1]
    if law.family == JOINT_NORMAL:
        return y, a, law.arguments[size + i * size + i]
    if law.family in ("Normal", "LogNormal"):
        return y if law.family == "Normal" else sp.log(y), a, b**2
    mean = a * b if law.family == "Binomial" else a
    count = (mean + y + 1) / 2
    spreads = {"Poisson": 1, "NegativeBinomial": 1 + count / b, "Binomial": 1 - b, "Exactly": 0}
    return y, mean, count * spreads[law.family]


@compiled
def fill_guide(
    kernels: Any,
    theta: Floats,
    changes: Floats,
    row: Floats,
    legs: Floats,
    path: Floats,
    solved: Floats,
    scratch: Floats,
    stages: Floats,
    lines: Floats,
    work: Floats,
) -> bool:
    """Write a guide after each leg's start and end, from path[0]; False if the LNA fails.

    `solved[k]` gets the moments of the state and of a still copy, from Q = I for both. Their
    cross-covariance is then the leg's sensitivity Φ, and the state's own is Φ Φᵀ + Ψ.
    """
    stepper, equations, linearise = kernels
    n, columns = path.shape[1], len(row)
    for k in range(len(legs)):
        moments, index = solved[k], 2 * n
        for a in range(2 * n):
            moments[a] = path[k, a] if a < n else 0.0
            for b in range(a, 2 * n):
                moments[index], index = (b - a) % n == 0, index + 1
        start, end = legs[k, 0], legs[k, 1]
        status = integrate(
            stepper, equations, moments, theta, scratch, stages, start, end, end - start,
            _STEPS_PER_LEG,
        )[0]  # fmt: skip
        if status != ARRIVED:
            return False
        for a in range(n):
            path[k + 1, a] = moments[a]

    _call_linearise(linearise, time=legs[-1, 1], z=path[len(legs)], row=row, theta=theta, out=lines)
    F, S, earlier, middle, matrix, column = lines, work[0], work[1], work[2], work[3], work[4, 0]
    for c in range(columns):
        total = 0.0
        for i in range(n + 2):
            total += lines[c, i]
        if not abs(total) < math.inf:  # an empty cell steers nothing
            for i in range(n + 2):
                lines[c, i] = i == n + 1
        for d in range(columns):
            S[c, d] = max(lines[c, n + 1], 0.0) + 1e-9 if c == d else 0.0

    stride = (legs.shape[1] - 2) // columns
    for k in range(len(legs) - 1, -1, -1):
        _step_back(solved[k], F, S, earlier, middle, n)
        length = max(legs[k, 1] - legs[k, 0], 1e-300)
        for c in range(columns):
            entries = legs[k, 2 + c * stride :]
            entries[0], entries[1] = lines[c, n], 0.0
            for a in range(n):
                entries[2 + a] = slope = (F[c, a] + earlier[c, a]) / 2
                entries[0] += slope * path[k + 1, a]
                entries[1] += slope * (path[k, a] - path[k + 1, a]) / length
                F[c, a] = earlier[c, a]
        for j in range(len(changes)):
            for c in range(columns):
                column[c] = 0.0
                for a in range(n):
                    column[c] += legs[k, 4 + c * stride + a] * changes[j, a]
                for d in range(columns):
                    matrix[c, d] = middle[c, d]
            solve_in_place(matrix, column, columns)
            for c in range(columns):
                legs[k, 4 + c * stride + n + j] = column[c]
    return True


@compiled
def _step_back(
    moments: Floats, F: Floats, S: Floats, earlier: Floats, middle: Floats, n: int
) -> None:
    """earlier = F Φ and S += F Ψ Fᵀ, with `middle` halfway between the two values of S."""
    for c in range(len(F)):
        for b in range(n):
            earlier[c, b] = 0.0
            for a in range(n):
                earlier[c, b] += F[c, a] * covariance(moments, 2 * n, a, n + b)
    for c in range(len(F)):
        for d in range(len(F)):
            gained = 0.0
            for a in range(n):
                gained -= earlier[c, a] * earlier[d, a]
                for b in range(n):
                    gained += F[c, a] * covariance(moments, 2 * n, a, b) * F[d, b]
            middle[c, d] = (S[c, d] + gained / 2) * (1 + 1e-4 * (c == d))
            S[c, d] += gained
