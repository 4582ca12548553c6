"""The posterior of one Gaussian variable, u ~ N(m, s²), after a measurement of any law.

Everything is in z = (u − m)/s. Most posteriors are smooth and nearly normal, and the trapezoid rule
takes a few dozen points. The others may be far out in the prior's tail, or cut off where a mean
reaches 0. There the peak is searched for, and adaptive panels march away from it.
"""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.process import densities


def _clenshaw_curtis(points: int) -> tuple[Floats, Floats]:
    """Nodes on [0, 1], and the weights that integrate each Chebyshev polynomial exactly."""
    nodes = -np.cos(np.linspace(0, np.pi, points))
    integrals = [0 if k % 2 else 1 / (1 - k * k) for k in range(points)]
    basis = np.polynomial.chebyshev.chebvander(nodes, points - 1)
    return (nodes + 1) / 2, np.linalg.solve(basis.T, integrals)


_NODES, _WEIGHTS = _clenshaw_curtis(33)
# The rule on every other node, whose difference from the full one bounds the error.
_COARSE_WEIGHTS = np.zeros(33)
_COARSE_WEIGHTS[::2] = _clenshaw_curtis(17)[1]
_TOLERANCE = 1e-6
_NEGLIGIBLE = 1e-10
_PRIOR_REACH = 7.0
_MAX_PANELS = 400
# In posterior sds. At twice this spacing, the rule's error for a normal is 5e-11.
_SPACING, _MAX_POINTS = 0.45, 100
_POOR_FIT = 8.0
# The value of `curved` for a law that evenly spaced points could alias.
PERIODIC = 2

READOUT = Signature(column=Kind.WORD, time=Kind.REAL, u=Kind.REAL, theta=Kind.REALS, out=Kind.REALS)
call_readout = caller(READOUT)


class Cell(NamedTuple):
    """One measurement y, and the prior of the u on which it depends."""

    kernel: int
    column: int
    family: int
    curved: int
    time: float
    y: float
    m: float
    s: float


@compiled
def posterior(cell: Cell, theta: Floats, out: Floats) -> tuple[float, float, float]:
    """log p(y), and the mean and variance of z. log p(y) is NaN if the integral fails."""
    constant = densities.log_constant(cell.family, cell.y)
    if cell.s == 0:
        return constant + _log_density(cell, theta, out, 0.0), 0.0, 1.0
    log_mass, mean, variance = _by_trapezoids(cell, theta, out, constant)
    if math.isnan(log_mass):
        log_mass, mean, variance = _by_panels(cell, theta, out)
    return constant + log_mass - densities.LOG_ROOT_TWO_PI, mean, variance


@compiled
def _by_trapezoids(
    cell: Cell, theta: Floats, out: Floats, constant: float
) -> tuple[float, float, float]:
    """Around Laplace's approximation. NaN unless every other point gives the same moments."""
    centre, scale, failed = 0.0, 1.0, (math.nan, 0.0, 1.0)
    if cell.curved == PERIODIC:
        return failed
    for _ in range(2):
        left = _log_density(cell, theta, out, centre - scale)
        right = _log_density(cell, theta, out, centre + scale)
        bend = 2 * _log_density(cell, theta, out, centre) - left - right
        if not 0 < bend < math.inf:
            return failed
        centre, scale = centre + scale * (right - left) / (2 * bend), scale / math.sqrt(bend)

    peak, step = _log_density(cell, theta, out, centre), _SPACING * scale
    mass, first, second, miss0, miss1, miss2 = 1.0, 0.0, 0.0, 1.0, 0.0, 0.0
    location, trend = out[0], 0.0
    # A curved law that fits poorly here may fit well in a spike between two points.
    if cell.curved and not peak > _perfect_fit(cell, out, constant) - _POOR_FIT:
        return failed
    for direction in (-1, 1):
        before = location
        for i in range(1, _MAX_POINTS + 1):
            z, t = centre + direction * i * step, direction * i * _SPACING
            height = math.exp(_log_density(cell, theta, out, z) - peak)
            signed = -height if i % 2 else height
            mass, first, second = mass + height, first + height * t, second + height * t * t
            miss0, miss1, miss2 = miss0 + signed, miss1 + signed * t, miss2 + signed * t * t
            # The same holds where its first argument turns back.
            rise, before = direction * (out[0] - before), out[0]
            if rise * trend < 0:
                return failed
            trend = rise if abs(rise) > 0 else trend
            if height < _NEGLIGIBLE:
                beyond = _perfect_fit(cell, out, constant) - max(direction * z, 0.0) ** 2 / 2
                if not cell.curved or math.exp(beyond - peak) < _NEGLIGIBLE:
                    break
        else:
            return failed
    if not abs(miss0) + abs(miss1) + abs(miss2) < _TOLERANCE * mass:
        return failed
    shift = first / mass
    variance = scale**2 * (second / mass - shift**2)
    return peak + math.log(mass * step), centre + scale * shift, variance


@compiled
def _perfect_fit(cell: Cell, out: Floats, constant: float) -> float:
    """The most that the law can add to the log-density, at the sd last worked out."""
    is_normal = cell.family in (densities.NORMAL, densities.LOG_NORMAL)
    return -math.log(out[1]) if is_normal else -constant


@compiled
def _by_panels(cell: Cell, theta: Floats, out: Floats) -> tuple[float, float, float]:
    centre, peak, scale = _find_peak(cell, theta, out)
    if peak == -math.inf:
        return peak, 0.0, 1.0

    mass = first = second = 0.0
    for direction in (-1.0, 1.0):
        edge, width = 0.0, 2 * scale
        for panel in range(_MAX_PANELS + 1):
            if panel == _MAX_PANELS:
                return math.nan, 0.0, 1.0
            fine = coarse = moment1 = moment2 = height = 0.0
            for i in range(len(_NODES)):
                offset = direction * (edge + width * _NODES[i])
                height = math.exp(_log_density(cell, theta, out, centre + offset) - peak)
                coarse += _COARSE_WEIGHTS[i] * width * height
                term = _WEIGHTS[i] * width * height
                fine, moment1, moment2 = (
                    fine + term,
                    moment1 + term * offset,
                    moment2 + term * offset**2,
                )
            if abs(fine - coarse) > _TOLERANCE * max(mass + fine, scale):
                width /= 2
                continue
            mass, first, second = mass + fine, first + moment1, second + moment2
            edge, width = edge + width, 2 * width
            # Only a curved law can have a second peak.
            if height < _NEGLIGIBLE and (
                not cell.curved or direction * centre + edge > _PRIOR_REACH
            ):
                break

    shift = first / mass
    return peak + math.log(mass), centre + shift, max(second / mass - shift**2, 0.0)


@compiled
def _log_density(cell: Cell, theta: Floats, out: Floats, z: float) -> float:
    """Up to a constant. The belief reaches below zero counts, where arguments are clipped."""
    u = cell.m + cell.s * z
    call_readout(cell.kernel, column=cell.column, time=cell.time, u=u, theta=theta, out=out)
    a, b = out[0], out[1]
    if cell.family not in (densities.NORMAL, densities.LOG_NORMAL) and a < 0:
        a = 0.0
    if cell.family == densities.BINOMIAL:
        b = 0.0 if b < 0 else 1.0 if b > 1 else b
    value = densities.log_shape(cell.family, cell.y, a, b) - z * z / 2
    return value if value < math.inf else -math.inf


@compiled
def _find_peak(cell: Cell, theta: Floats, out: Floats) -> tuple[float, float, float]:
    """A point near the mode, its log-density, and the width of the peak."""
    best, top = 0.0, _log_density(cell, theta, out, 0.0)
    if cell.curved or top == -math.inf:
        for i in range(-200, 201):
            z = math.sinh(i / 20)
            value = _log_density(cell, theta, out, z)
            if value > top:
                best, top = z, value
        if top == -math.inf:
            return best, top, 0.0

    # A pattern search: stride uphill, and shorten the stride until the top looks flat.
    stride = 1.0
    for _ in range(1000):
        left = _log_density(cell, theta, out, best - stride)
        right = _log_density(cell, theta, out, best + stride)
        if max(left, right) > top:
            best += -stride if left > right else stride
            top = max(left, right)
            stride *= 2
        elif top - min(left, right) < 8 or stride < 1e-10 * (1 + abs(best)):
            break
        else:
            stride /= 3
    return best, top, stride
