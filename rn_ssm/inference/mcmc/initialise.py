"""Where chains start, and what they first propose."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.mcmc.chain import Chain, Start
from rn_ssm.inference.mcmc.panel_chain import PanelChain
from rn_ssm.inference.optimise.differences import curvature, inverse_root
from rn_ssm.inference.optimise.evolution import evolve
from rn_ssm.inference.optimise.explore import agrees, explore, surrogate_of
from rn_ssm.inference.optimise.maximise import maximise
from rn_ssm.inference.optimise.objective import log_posterior

_PRIOR_DRAWS = 40
_CLIMBS = 4
# A mode this far below the highest holds no mass to speak of, and would only trap a chain.
_NEGLIGIBLE = 8.0
_TRIES = 20
_OVERDISPERSION = 2.0
_MOST_GENERATIONS = 30
_NOISY_REPEATS = 3


class _Mode(NamedTuple):
    """A normal approximation of one part of the posterior, with covariance root · rootᵀ."""

    centre: Floats
    root: Floats


def initialise_chains(density: LogDensity, count: int, rng: np.random.Generator) -> list[Chain]:
    """Chains spread over the posterior's modes, each at a point of finite density."""
    space = density.space
    draws = np.array([space.scattered(rng) for _ in range(_PRIOR_DRAWS)])
    spreads = draws.std(axis=0)
    if density.method.is_random:
        modes = _suggested_modes(density, spreads, rng) or _evolved_mode(density, draws, rng)
    else:
        modes = _laplace_modes(density, spreads, rng)
    if not modes:
        raise density.no_start(rng)

    kind = PanelChain if space.own else Chain
    chains = []
    for number, own_rng in enumerate(rng.spawn(count)):
        start = _start_near(density, modes, number % len(modes), own_rng)
        chains.append(kind(density, start, own_rng))
    return chains


def _laplace_modes(density: LogDensity, spreads: Floats, rng: np.random.Generator) -> list[_Mode]:
    """Laplace approximations, no wider than the prior's `spreads`, under a deterministic method.

    Hyperparameters are held, since the joint density has no bound where a population's sd is 0.
    """
    space = density.space
    is_held = np.array([each.is_discrete for each in space.parameters])
    is_held[space.hyperparameters] = True
    held = np.flatnonzero(is_held).tolist()
    objective = log_posterior(density)
    rough = explore(density, log_posterior, _CLIMBS, rng, held)
    rough = [each for each in rough if each.height > rough[0].height - _NEGLIGIBLE]
    modes: list[_Mode] = []
    for optimum in rough:
        if not any(_is_within(mode, optimum.point) for mode in modes):
            information = curvature(objective, optimum.point, spreads)
            information *= np.outer(~is_held, ~is_held)
            centre = maximise(objective, optimum.point, held, True, information).point
            modes.append(_Mode(centre, inverse_root(information, spreads)))
    return modes


def _is_within(mode: _Mode, point: Floats) -> bool:
    """Whether a point is no farther from the centre than the approximation's own draws are."""
    scores = np.linalg.solve(mode.root, point - mode.centre)
    return bool(scores @ scores < len(point) + _NEGLIGIBLE)


def _suggested_modes(density: LogDensity, spreads: Floats, rng: np.random.Generator) -> list[_Mode]:
    """The surrogate's modes, if a random method bears the first one out."""
    space = density.space
    surrogate = surrogate_of(density)
    modes = _laplace_modes(surrogate, spreads, rng) if surrogate else []
    if not (surrogate and modes):
        return []
    best = modes[0].centre
    loglik = _noisy_loglik(density, best, rng)
    at_mode = loglik + space.log_prior(best)
    at_initial = _noisy_loglik(density, space.initial, rng) + space.log_prior(space.initial)
    is_sound = agrees(surrogate, best, loglik) and at_mode > at_initial - _NEGLIGIBLE / 2
    return modes if is_sound else []


def _noisy_loglik(density: LogDensity, point: Floats, rng: np.random.Generator) -> float:
    values = density.space.values(point, whole=True)
    estimates = [density(values, rng).total for _ in range(_NOISY_REPEATS)]
    return float(np.logaddexp.reduce(estimates)) - math.log(_NOISY_REPEATS)


def _evolved_mode(density: LogDensity, draws: Floats, rng: np.random.Generator) -> list[_Mode]:
    """One mode by the random method alone, from the best of the prior's draws."""
    space = density.space

    def height(point: Floats) -> float:
        prior = space.log_prior(point)
        if prior == -math.inf:
            return prior
        return prior + density(space.values(point, whole=True), rng).total

    points = np.vstack([space.initial, draws])
    heights = np.array([height(point) for point in points])
    if heights.max() == -np.inf:
        return []
    generations = evolve(height, points[heights.argmax()], draws.std(axis=0) / 2, rng)
    for generation in itertools.islice(generations, _MOST_GENERATIONS):
        if not generation.is_tempered:
            break
    return [_Mode(generation.centre, np.linalg.cholesky(generation.covariance))]


def _start_near(
    density: LogDensity, modes: list[_Mode], number: int, rng: np.random.Generator
) -> Start:
    """A point that is spread more widely than the mode, or else ever closer to it."""
    space = density.space
    centre, root = modes[number]
    for width in np.linspace(_OVERDISPERSION, 0, _TRIES):
        point = centre + width * root @ rng.standard_normal(len(centre))
        if space.log_prior(point) > -math.inf:
            found = density(space.values(point, whole=True), rng)
            if not found.failure:
                return Start(point, found.terms, centre, root @ root.T, number)
    raise density.no_start(rng)
