"""How many states the master equation will need, judged from a few simulated paths."""

import math

import numpy as np
from scipy import linalg, special

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.model.model import BoundModel, bind, limited
from rn_ssm.numerics.resampling import systematic
from rn_ssm.process.propensities import propensities
from rn_ssm.process.segments import segments_of
from rn_ssm.simulation.paths import follow

_PATHS, _MAX_EVENTS = 256, 1_000_000
_NEIGHBOUR = 3


def outlook(
    bound: BoundModel, states: Floats, masses: Floats, span: tuple[float, float], cutoff: float
) -> tuple[float, float]:
    """The number of states above the cut-off at the end of the span, and their typical total rate.

    Both are 0 if the paths are too long to simulate.
    """
    rng = np.random.default_rng(0)
    legs = segments_of(bound.network, bound.theta, np.array(span))
    try:
        starts = states[systematic(masses, _PATHS, rng)]
        ends = follow(bind(limited(bound.model, _MAX_EVENTS)), starts, legs, rng)[:, 0]
    except FilterError:
        return 0.0, 0.0
    rate = propensities(bound, ends, span[1], "on a simulated path").sum(axis=0).mean()
    return _volume(ends, cutoff, rng), float(rate)


def _volume(points: Floats, cutoff: float, rng: np.random.Generator) -> float:
    """The lattice points in a normal distribution's ellipsoid, less those with negative counts.

    A cloud that is curved or split has less entropy than that normal, and is scaled down by it.
    """
    centre = points.mean(axis=0)
    scores, R, order = linalg.qr((points - centre) / _PATHS**0.5, mode="economic", pivoting=True)
    spacings = np.gcd.reduce((points - points[0]).astype(np.int64), axis=0).clip(1)
    sds = np.abs(R.diagonal()) / spacings[order[: len(R.diagonal())]]
    if not (d := int(np.cumprod(sds > 0.3).sum())):
        return 1.0
    log_size = np.log(sds[:d]).sum()
    depth = -math.log(cutoff) - log_size - d / 2 * math.log(2 * math.pi)
    radius = math.sqrt(2 * max(depth, 1))
    log_ball = d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)

    inside = rng.standard_normal((2000, d + 2))
    inside = radius * inside[:, :d] / np.linalg.norm(inside, axis=1, keepdims=True)
    possible = ((centre[order] + inside @ R[:d]).min(axis=1) > -0.5).mean()

    # Kozachenko and Leonenko's estimate of the entropy, from nearest neighbours.
    white = scores[:, :d] * math.sqrt(_PATHS)
    gaps = np.sort(np.linalg.norm(white[:, None] - white, axis=-1), axis=1)[:, _NEIGHBOUR]
    entropy = special.digamma(_PATHS) - special.digamma(_NEIGHBOUR) + log_ball
    entropy += d * np.log(gaps + 1e-3).mean()
    lack = min(entropy - d / 2 * math.log(2 * math.pi * math.e), 0)
    return float(possible * math.exp(min(log_ball + d * math.log(radius) + log_size + lack, 700)))
