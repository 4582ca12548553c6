"""Linear algebra on small covariances."""

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled


def covariance_root(covariance: Floats) -> Floats:
    """A matrix whose rows rᵢ have Σ rᵢ rᵢᵀ = Q, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))).T


def symmetric_root(covariance: Floats) -> Floats:
    """The one such matrix that is continuous in Q, whatever signs its eigenvectors are given."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


@compiled
def solve_in_place(matrix: Floats, vector: Floats, size: int) -> None:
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
