"""The guide that steers paths towards the next row (Golightly and Sherlock 2019).

Along the LNA's path z(t), the row given the state x at time t is roughly normal, with a residual
r = y − u(z_T) − F(t) (x − z(t)) and a covariance S(t). Firing reaction j changes the log of that
density by about (F A_j)ᵀ S⁻¹ r, and its propensity is multiplied by 1 plus as much. For one Poisson
process, that is the exact bridge. The guide only affects the variance, never the expectation.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Floats
from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.codegen.jit import Kernel, compiled
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.filters.moments.belief import covariance, unknowns
from rn_ssm.filters.moments.equations import moment_equations
from rn_ssm.filters.moments.expectations import at_mean
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import TIME, symbol
from rn_ssm.model.laws import JOINT_NORMAL, Law
from rn_ssm.model.network import Network
from rn_ssm.numerics.dormand_prince import STAGE_ROWS, step_kernel
from rn_ssm.numerics.linear import solve_in_place
from rn_ssm.numerics.stepper import ARRIVED, OdeSystem, solve
from rn_ssm.simulation.ssa.step import guide_size

_STEPS_PER_SEGMENT = 2000
# A law is linearised at no lower count, where its slope may be infinite.
_LEAST_COUNT = 1e-6
# These keep S invertible: an added variance, and a share added to its diagonal.
_LEAST_VARIANCE = 1e-9
_RIDGE = 1e-4

_LINEARISE = Signature(
    time=Kind.REAL, z=Kind.REALS, row=Kind.REALS, theta=Kind.REALS, out=Kind.REALS
)
_call_linearise = caller(_LINEARISE)


class _Work(NamedTuple):
    """The work arrays of the backward pass, for n variables and c columns of data.

    Attributes:
        lines: Over (c, n + 2): F, then the residual at z_T, then the noise's variance.
        earlier: F at the start of a segment, over (c, n).
        S: Over (c, c), like `middle`, its value halfway through a segment, and `matrix`.
    """

    lines: Floats
    earlier: Floats
    S: Floats
    middle: Floats
    matrix: Floats
    vector: Floats


class Guide:
    """Works out guides for one model."""

    def __init__(self, bound: BoundModel) -> None:
        network = bound.network
        n = len(network.variables)
        c = len(network.columns)
        equations = moment_equations(network, at_mean, n)
        self._network = network
        self._stepper = step_kernel(unknowns(2 * n))
        self._equations = equations.kernel
        self._linearise = _linearised_rows(network)
        self._system = OdeSystem(
            stepper=self._stepper.address,
            equations=self._equations.address,
            theta=bound.theta,
            scratch=np.empty(equations.scratch_size),
            stages=np.empty((STAGE_ROWS, unknowns(2 * n))),
        )
        self._changes = np.ascontiguousarray(network.stoichiometry.T, dtype=float)
        self._work = _Work(
            lines=np.empty((c, n + 2)),
            earlier=np.empty((c, n)),
            S=np.empty((c, c)),
            middle=np.empty((c, c)),
            matrix=np.empty((c, c)),
            vector=np.empty(c),
        )

    def along(self, spans: Floats, centre: Floats, row: Floats) -> Floats | None:
        """The segments with a guide after each one's start and end, or None if the LNA fails.

        Args:
            spans: Over (segment, 2).
            centre: The state from which the LNA starts.
            row: The data at the end of the last segment.
        """
        n = len(centre)
        path = np.empty((len(spans) + 1, n))
        path[0] = centre
        solved = np.empty((len(spans), unknowns(2 * n)))
        if not _forward(self._system, spans, path, solved):
            return None
        guided = np.empty((len(spans), 2 + guide_size(self._network)))
        guided[:, :2] = spans
        theta = self._system.theta
        _start_backward(self._linearise.address, theta, spans[-1, 1], path[-1], row, self._work)
        _backward(self._changes, path, solved, self._work, guided)
        return guided if np.isfinite(guided).all() else None


@functools.lru_cache(maxsize=128)
def _linearised_rows(network: Network) -> Kernel:
    """kernel(time, z, row, theta, out) writes [∇u | y − u | noise variance] for each column."""
    code = Code(_LINEARISE)
    time, z, row, theta, out = code.arguments
    xs = list(map(symbol, network.variables))
    y = sp.Dummy(real=True)
    formulas = Formulas.of_parameters(code, network, theta).given([(TIME, time)])
    formulas = formulas.given((x, z[i].at_least(_LEAST_COUNT)) for i, x in enumerate(xs))
    forms = [
        _normal_form(law, i, len(names), y)
        for names, law, _ in network.observations
        for i in range(len(names))
    ]
    for column, (target, mean, variance) in enumerate(forms):
        scope = formulas.given([(y, row[column])])
        for i, tree in enumerate([*(mean.diff(x) for x in xs), target - mean, variance]):
            out[column * (len(xs) + 2) + i] = scope(tree)
    return code.finish()


def _normal_form(law: Law, i: int, size: int, y: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """What is roughly normal in column i of a law's `size`, its mean and its variance."""
    arguments = law.arguments
    if law.family == JOINT_NORMAL:
        return y, arguments[i], arguments[size + i * size + i]
    if law.censoring:  # a bound is no target
        return sp.S.Zero, sp.S.Zero, sp.S.One
    if law.family == "LogNormal":
        return sp.log(y), arguments[0], arguments[1] ** 2
    if law.family == "StudentT":  # its variance may be infinite
        return y, arguments[1], arguments[2] ** 2
    # A count's variance is taken between the prediction and the reading, since either may be 0.
    mean, variance = map(sp.sympify, law.record.moments(*arguments))
    count = (mean + y + 1) / 2
    if law.family == "Poisson":
        variance = count
    elif law.family == "NegativeBinomial":
        variance = count * (1 + count / arguments[1])
    elif law.family == "Binomial":
        variance = count * (1 - arguments[1])
    return y, mean, variance


@compiled
def _forward(system: OdeSystem, spans: Floats, path: Floats, solved: Floats) -> bool:
    """Follow the LNA from path[0], and write its mean after each segment. False if it fails.

    `solved[k]` gets the moments of the state and of a still copy, from Q = I for both. Their
    cross-covariance is then the segment's sensitivity Φ, and the state's own is Φ Φᵀ + Ψ.
    """
    n = path.shape[1]
    for k in range(len(spans)):
        moments = solved[k]
        index = 2 * n
        for a in range(2 * n):
            moments[a] = path[k, a] if a < n else 0.0
            for b in range(a, 2 * n):
                moments[index] = (b - a) % n == 0
                index += 1
        start = spans[k, 0]
        end = spans[k, 1]
        if solve(system, moments, start, end, end - start, _STEPS_PER_SEGMENT).status != ARRIVED:
            return False
        for a in range(n):
            path[k + 1, a] = moments[a]
    return True


@compiled
def _start_backward(
    linearise: int, theta: Floats, time: float, z: Floats, row: Floats, work: _Work
) -> None:
    """F and S at the row's time."""
    n = len(z)
    lines = work.lines
    _call_linearise(linearise, time=time, z=z, row=row, theta=theta, out=lines)
    work.S[:] = 0.0
    for c in range(len(row)):
        if not math.isfinite(lines[c].sum()):  # an empty cell steers nothing
            lines[c] = 0.0
            lines[c, n + 1] = 1.0
        work.S[c, c] = max(lines[c, n + 1], 0.0) + _LEAST_VARIANCE


@compiled
def _backward(changes: Floats, path: Floats, solved: Floats, work: _Work, guided: Floats) -> None:
    """Write a, b, F and W for each segment and column, in the order that the SSA reads them."""
    n = path.shape[1]
    F = work.lines
    columns = len(F)
    stride = (guided.shape[1] - 2) // columns
    for k in range(len(guided) - 1, -1, -1):
        _step_back(solved[k], work)
        length = max(guided[k, 1] - guided[k, 0], 1e-300)
        for c in range(columns):
            entries = guided[k, 2 + c * stride :]
            entries[0] = work.lines[c, n]
            entries[1] = 0.0
            for a in range(n):
                slope = (F[c, a] + work.earlier[c, a]) / 2
                entries[0] += slope * path[k + 1, a]
                entries[1] += slope * (path[k, a] - path[k + 1, a]) / length
                entries[2 + a] = slope
                F[c, a] = work.earlier[c, a]
        for j in range(len(changes)):
            for c in range(columns):
                work.vector[c] = 0.0
                for a in range(n):
                    work.vector[c] += guided[k, 4 + c * stride + a] * changes[j, a]
                for d in range(columns):
                    work.matrix[c, d] = work.middle[c, d]
            solve_in_place(work.matrix, work.vector, columns)
            for c in range(columns):
                guided[k, 4 + c * stride + n + j] = work.vector[c]


@compiled
def _step_back(moments: Floats, work: _Work) -> None:
    """earlier = F Φ and S += F Ψ Fᵀ, with `middle` halfway between the two values of S."""
    F = work.lines
    earlier = work.earlier
    columns, n = earlier.shape
    for c in range(columns):
        for b in range(n):
            earlier[c, b] = 0.0
            for a in range(n):
                earlier[c, b] += F[c, a] * covariance(moments, 2 * n, a, n + b)
    for c in range(columns):
        for d in range(columns):
            gained = 0.0
            for a in range(n):
                gained -= earlier[c, a] * earlier[d, a]
                for b in range(n):
                    gained += F[c, a] * covariance(moments, 2 * n, a, b) * F[d, b]
            work.middle[c, d] = work.S[c, d] + gained / 2
            work.S[c, d] += gained
        work.middle[c, c] *= 1 + _RIDGE
