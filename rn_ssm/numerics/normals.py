"""Roots of covariances, and points of equal weight with exactly the moments of N(0, I)."""

import functools
import math

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats


def covariance_root(covariance: Floats) -> Floats:
    """A matrix whose rows rᵢ have Σ rᵢ rᵢᵀ = Q, for a Q over (…, n, n) that may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors.swapaxes(-1, -2) * np.sqrt(values.clip(0))[..., None]


def symmetric_root(covariance: Floats) -> Floats:
    """The one such matrix that is continuous in Q, whatever signs its eigenvectors are given."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))[..., None, :] @ vectors.swapaxes(-1, -2)


def cubature_points(size: int) -> Floats:
    """The 2 · size points of Arasaratnam and Haykin (2009), over (point, axis)."""
    return math.sqrt(size) * np.concatenate([np.eye(size), -np.eye(size)])


@functools.lru_cache(maxsize=16)
def sobol_points(size: int, power: int) -> Floats:
    """2^power Sobol' points and their mirror images, over (point, axis). They never change."""
    from scipy.stats import qmc  # slow to import

    half = special.ndtri(qmc.Sobol(size, seed=0).random_base2(power))
    half = np.linalg.qr(half)[0] * math.sqrt(len(half))
    return np.concatenate([half, -half])
