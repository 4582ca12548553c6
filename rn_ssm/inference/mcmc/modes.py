"""The modes of a posterior, where chains start and what they first propose."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.mcmc.settings import MCMC
from rn_ssm.inference.optimise.differences import curvature, inverse_root
from rn_ssm.inference.optimise.evolution import evolve
from rn_ssm.inference.optimise.explore import agrees, explore, surrogate_of
from rn_ssm.inference.optimise.maximise import maximise
from rn_ssm.inference.optimise.objective import log_posterior


class Mode(NamedTuple):
    """A normal approximation of one part of the posterior, with covariance root · rootᵀ."""

    centre: Floats
    root: Floats

    def holds(self, point: Floats) -> bool:
        """Whether a point is no farther from the centre than the approximation's own draws are."""
        scores = np.linalg.solve(self.root, point - self.centre)
        return bool(scores @ scores < len(point) + MCMC.negligible)


def find_modes(density: LogDensity, rng: np.random.Generator) -> list[Mode]:
    """At least one mode, with the highest first."""
    draws = np.array([density.space.scattered(rng) for _ in range(MCMC.prior_draws)])
    spreads = draws.std(axis=0)
    if density.method.is_random:
        modes = _suggested_modes(density, spreads, rng) or _evolved_mode(density, draws, rng)
    else:
        modes = _laplace_modes(density, spreads, rng)
    if not modes:
        raise density.no_start(rng)
    return modes


def _laplace_modes(density: LogDensity, spreads: Floats, rng: np.random.Generator) -> list[Mode]:
    """Laplace approximations, no wider than the prior's `spreads`, under a deterministic method.

    Hyperparameters are held, since the joint density has no bound where a population's sd is 0.
    """
    space = density.space
    is_held = np.array([each.is_discrete for each in space.parameters])
    is_held[space.hyperparameters] = True
    held = np.flatnonzero(is_held).tolist()
    objective = log_posterior(density)
    rough = explore(density, log_posterior, MCMC.climbs, rng, held)
    modes: list[Mode] = []
    for height, point, _ in rough:
        if height > rough[0].height - MCMC.negligible and not any(x.holds(point) for x in modes):
            information = curvature(objective, point, spreads) * np.outer(~is_held, ~is_held)
            centre = maximise(objective, point, held, True, information).point
            modes.append(Mode(centre, inverse_root(information, spreads)))
    return modes


def _suggested_modes(density: LogDensity, spreads: Floats, rng: np.random.Generator) -> list[Mode]:
    """The surrogate's modes, if a random method bears the first one out."""
    surrogate = surrogate_of(density)
    if not (surrogate and (modes := _laplace_modes(surrogate, spreads, rng))):
        return []
    best = modes[0].centre
    at_mode, at_initial = (_height(density, x, rng, 3) for x in (best, density.space.initial))
    is_accurate = agrees(surrogate, best, at_mode - density.space.log_prior(best))
    return modes if is_accurate and at_mode > at_initial - MCMC.negligible / 2 else []


def _evolved_mode(density: LogDensity, draws: Floats, rng: np.random.Generator) -> list[Mode]:
    """One mode by the random method alone, from the best of the prior's draws."""
    points = np.vstack([density.space.initial, draws])
    heights = np.array([_height(density, point, rng) for point in points])
    if heights.max() == -np.inf:
        return []
    start = points[heights.argmax()]
    generations = evolve(lambda x: _height(density, x, rng), start, draws.std(axis=0) / 2, rng)
    for generation in itertools.islice(generations, MCMC.generations):
        if not generation.is_tempered:
            break
    return [Mode(generation.centre, np.linalg.cholesky(generation.covariance))]


def _height(density: LogDensity, point: Floats, rng: np.random.Generator, runs: int = 1) -> float:
    """The log posterior density at a point, from the mean likelihood of so many runs."""
    prior = density.space.log_prior(point)
    if prior == -math.inf:
        return prior
    estimates = [density(density.space.values(point, whole=True), rng).total for _ in range(runs)]
    return prior + float(np.logaddexp.reduce(estimates)) - math.log(runs)
