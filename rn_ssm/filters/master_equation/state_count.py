"""How many states the master equation will need, judged from a few simulated paths."""

import math

import numpy as np
from scipy import linalg, special

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.model.bound import BoundModel
from rn_ssm.numerics.resampling import systematic
from rn_ssm.process.propensities import propensities
from rn_ssm.process.segments import segments_of
from rn_ssm.simulation.ssa.simulator import follow

_PATHS = 256
_MAX_EVENTS = 1_000_000
# A direction counts as a dimension if the paths spread this far along it, in lattice spacings.
_LEAST_SD = 0.3
_BALL_DRAWS = 2000
_NEIGHBOUR = 3
# It keeps the logarithm finite where paths coincide.
_LEAST_DISTANCE = 1e-3
_LARGEST_LOG = 700


def estimate_state_count(
    bound: BoundModel, states: Floats, masses: Floats, span: tuple[float, float], cutoff: float
) -> tuple[float, float]:
    """The number of states above the cut-off at the end of a span, and their typical total rate.

    Both are 0 if the paths are too long to simulate.

    Args:
        states: Those at the span's start, over (state, variable).
        masses: Over those states.
    """
    rng = np.random.default_rng(0)
    segments = segments_of(bound.network, bound.theta, np.array(span))
    try:
        starts = states[systematic(masses / masses.sum(), _PATHS, rng)]
        ends = follow(bound.limited(_MAX_EVENTS), starts, segments, rng)[:, 0]
    except FilterError:
        return 0.0, 0.0
    rate = propensities(bound, ends, span[1], "on a simulated path").sum(axis=0).mean()
    return _volume(ends, cutoff, rng), float(rate)


def _volume(points: Floats, cutoff: float, rng: np.random.Generator) -> float:
    """The lattice points in a normal distribution's ellipsoid, less those with negative counts.

    A cloud that is curved or split has less entropy than that normal, and is scaled down by it.
    """
    centre = points.mean(axis=0)
    Q, R, order = linalg.qr((points - centre) / _PATHS**0.5, mode="economic", pivoting=True)
    spacings = np.gcd.reduce((points - points[0]).astype(np.int64), axis=0).clip(1)
    sds = np.abs(R.diagonal()) / spacings[order[: len(R.diagonal())]]
    d = int(np.cumprod(sds > _LEAST_SD).sum())
    if d == 0:
        return 1.0
    log_size = np.log(sds[:d]).sum()
    depth = -math.log(cutoff) - log_size - d / 2 * math.log(2 * math.pi)
    radius = math.sqrt(2 * max(depth, 1))
    log_ball = d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)

    # A point on a sphere, less two of its coordinates, is uniform in the ball.
    sphere = rng.standard_normal((_BALL_DRAWS, d + 2))
    inside = radius * sphere[:, :d] / np.linalg.norm(sphere, axis=1, keepdims=True)
    share_possible = ((centre[order] + inside @ R[:d]).min(axis=1) > -0.5).mean()

    entropy = _entropy(Q[:, :d] * math.sqrt(_PATHS), log_ball)
    entropy_deficit = min(entropy - d / 2 * math.log(2 * math.pi * math.e), 0)
    log_volume = log_ball + d * math.log(radius) + log_size + entropy_deficit
    return float(share_possible * math.exp(min(log_volume, _LARGEST_LOG)))


def _entropy(points: Floats, log_ball: float) -> float:
    """The nearest-neighbour estimate of Kozachenko and Leonenko (1987)."""
    distances = np.sort(np.linalg.norm(points[:, None] - points, axis=-1), axis=1)[:, _NEIGHBOUR]
    constant = special.digamma(len(points)) - special.digamma(_NEIGHBOUR) + log_ball
    return constant + points.shape[1] * np.log(distances + _LEAST_DISTANCE).mean()
