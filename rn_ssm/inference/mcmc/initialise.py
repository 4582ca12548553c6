"""Where chains start, and what they first propose."""

import math

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import Likelihood
from rn_ssm.inference.mcmc.chain import Chain, log_prior, values_at
from rn_ssm.inference.optimise.maximise import Peak, climb, curvature, distinct
from rn_ssm.inference.parameters import scattered

_PRIOR_DRAWS = 40
_CLIMBS = 4
# A mode this far below the highest holds no mass to speak of, and would only trap a chain.
_NEGLIGIBLE = 8.0
_TRIES = 20


def launch(likelihood: Likelihood, count: int, tune: int, rng: np.random.Generator) -> list[Chain]:
    """Chains spread over the modes that the scout finds, each at a point of finite likelihood."""
    unknowns, scout = likelihood.unknowns, likelihood.scout
    guess = np.array([each.guess for each in unknowns])
    points = np.array([scattered(unknowns, likelihood.model, rng) for _ in range(_PRIOR_DRAWS)])
    spreads = points.std(axis=0)
    discrete = [i for i, each in enumerate(unknowns) if each.is_discrete]

    def height(point: Floats) -> float:
        prior = log_prior(scout, point)
        return prior + scout(values_at(scout, point)) if prior > -math.inf else prior

    def laplace(mode: Floats) -> Floats:
        """The root of the normal approximation's covariance, no wider than the prior's."""
        smooth = np.array([i not in discrete for i in range(len(mode))])
        matrix = curvature(height, mode, spreads, np.zeros(len(mode))) * np.outer(smooth, smooth)
        strengths, directions = np.linalg.eigh(matrix * np.outer(spreads, spreads))
        covariance = directions / strengths.clip(1, 1e12) @ directions.T
        return np.linalg.cholesky(covariance) * spreads[:, None]

    best = distinct([Peak(height(point), point) for point in points])[: _CLIMBS - 1]
    peaks = distinct([climb(height, x, discrete) for x in (guess, *(each.point for each in best))])
    modes = [
        (peak.point, laplace(peak.point))
        for peak in peaks[:count]
        if peak.height > peaks[0].height - _NEGLIGIBLE
    ]
    # The scout may be unable to take the model, or be wrong about it.
    fallback = [guess, *points[: _TRIES - 1]], np.diag(spreads / 5)

    chains = []
    for number, own in enumerate(rng.spawn(count)):
        options = [fallback]
        if modes:
            mode, root = modes[number % len(modes)]
            widths = np.linspace(2, 0, _TRIES)[:, None]
            near = mode + widths * own.standard_normal((_TRIES, len(mode))) @ root.T
            options.insert(0, (list(near), root))
        for point, root in ((x, root) for candidates, root in options for x in candidates):
            loglik = likelihood(values_at(likelihood, point), own)
            if loglik + log_prior(likelihood, point) > -math.inf:
                centre = mode if modes and root is not fallback[1] else point
                chains.append(Chain(own, point, loglik, centre, root, tune))
                break
        else:
            raise likelihood.no_start(values_at(likelihood, guess), own)
    return chains
