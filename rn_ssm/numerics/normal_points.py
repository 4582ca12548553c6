"""Points of equal weight that stand for N(0, I), with exactly its mean and covariance."""

import functools
import math

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats

_PAIRS = 2048


def cubature_points(size: int) -> Floats:
    """The 2 · size points of Arasaratnam and Haykin (2009), over (point, axis)."""
    return math.sqrt(size) * np.concatenate([np.eye(size), -np.eye(size)])


@functools.lru_cache(maxsize=8)
def even_points(size: int) -> Floats:
    """Sobol' points and their mirror images, over (point, axis). They are always the same."""
    from scipy.stats import qmc  # slow to import

    half = special.ndtri(qmc.Sobol(size, seed=0).random(_PAIRS))
    points = np.concatenate([half, -half])
    chol = np.linalg.cholesky(points.T @ points / len(points))
    return np.linalg.solve(chol, points.T).T
