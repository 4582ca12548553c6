"""The moments of Y = max(0, round(N)), for a normal N."""

import math

import numpy as np

from rn_ssm.arrays import Floats, Numeric

# Below this sd the masses are summed. Above it, the Euler–Maclaurin formula is good to 1e-5.
_NARROW = 4.0
_OFFSETS = np.arange(-8 * _NARROW, 8 * _NARROW + 1)


def rounded_normal_moments(mean: Numeric, sd: Numeric) -> tuple[Numeric, Numeric]:
    """E[Y] and Var[Y], with the shape of the arguments."""
    mean, sd = np.broadcast_arrays(mean, sd)
    moments = np.empty((2, *mean.shape))
    is_narrow = sd < _NARROW
    moments[:, is_narrow] = _by_summing(mean[is_narrow], sd[is_narrow])
    moments[:, ~is_narrow] = _by_euler_maclaurin(mean[~is_narrow], sd[~is_narrow])
    return moments[0], np.maximum(moments[1], 0)


def _by_summing(mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    from scipy.special import ndtr  # slow to import

    counts = np.rint(mean)[:, None] + _OFFSETS
    gaps = counts + 0.5 - mean[:, None]
    with np.errstate(all="ignore"):
        at_most = np.where(sd[:, None] > 0, ndtr(gaps / sd[:, None]), gaps >= 0)
    masses = np.diff(at_most, prepend=0, axis=1)
    counts = np.maximum(counts, 0)
    first = (masses * counts).sum(axis=1)
    return first, (masses * (counts - first[:, None]) ** 2).sum(axis=1)


def _by_euler_maclaurin(mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Those of max(0, N), with the first correction for the rounding: Sheppard's, far from 0."""
    from scipy.special import ndtr

    z = mean / sd
    above = ndtr(z)
    below = ndtr(-z)
    density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    clipped_mean = mean * above + sd * density
    clipped_variance = sd**2 * (
        above + z * z * above * below + z * density * (below - above) - density**2
    )
    shift = -density / (24 * sd)
    return clipped_mean + shift, clipped_variance + above / 12 - shift * (2 * clipped_mean + shift)
