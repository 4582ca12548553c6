"""The search for posterior mass that a surrogate lacks, and that no weights can therefore see."""

import functools
import itertools

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.mcmc.modes import Block, Height, Mode, evolved_modes, mean_height
from rn_ssm.inference.mcmc.settings import AUTO


def overlooked_modes(
    surrogate: LogDensity,
    exact: LogDensity,
    block: Block,
    draws: Floats,
    limit: float,
    seed: list[int],
) -> list[Mode]:
    """Normal distributions that cover the mass which a surrogate's chains would miss.

    Points are drawn from the mode made wider, from the prior, and from the modes that the exact
    density is found to have near the highest overlooked ones. Each set gives an importance-sampling
    estimate of the overlooked mass, in which a point z sds from the mode counts 1 + z² times,
    since that is how it would move a variance.

    Args:
        surrogate: The deterministic density that was sampled.
        exact: The density under an unbiased method.
        block: The coordinates to search, at the surrogate's greatest mode.
        draws: From the prior, over (draw, coordinate of the block).
        limit: The least estimate, as a share of the posterior's mass, that is worth reporting.
        seed: It decides every random number.
    """
    rng = np.random.default_rng(seed)
    mode, size = block.mode, len(block.places)
    rough = functools.partial(block.height, surrogate, rng)
    height = functools.partial(block.height, exact, rng)
    rough_top, top = rough(mode.centre), mean_height(height, mode.centre)
    unvisited = rough_top - special.chdtri(size, AUTO.unvisited) / 2
    suspects: list[tuple[float, Floats]] = []

    def is_missed(region: Mode) -> bool:
        noise = rng.standard_normal((AUTO.probes + AUTO.probes_per_name * size, size))
        log_masses = []
        for score in noise:
            point = region.centre + region.root @ score
            if (low := rough(point)) > unvisited:
                continue
            least = top + low - rough_top + AUTO.excess
            # A second run keeps one lucky estimate from raising a false alarm.
            if (first := height(point)) > least and (found := min(first, height(point))) > least:
                suspects.append((found, point))
                distance = np.abs((point - mode.centre) / np.linalg.norm(mode.root, axis=1)).max()
                log_masses.append(found - top + score @ score / 2 + np.log1p(distance**2))
        log_share = special.logsumexp([-np.inf, *log_masses]) + region.log_volume - mode.log_volume
        return bool(log_share > np.log(limit * len(noise)))

    widened = Mode(mode.centre, mode.root * (1 + 2 / np.sqrt(size)))
    prior = Mode(draws.mean(axis=0), np.diag(draws.std(axis=0)))
    missed = [widened] if is_missed(widened) else []
    suspects.clear()  # a climb from the tails would only return to the mode
    missed += [prior] if is_missed(prior) else []
    highest = sorted(suspects, key=lambda each: -each[0])[: AUTO.suspects]
    apart = (point for found, point in highest if _has_valley(height, found, point, mode.centre))
    starts = [(point, draws.std(axis=0) / 8) for point in itertools.islice(apart, AUTO.climbs)]
    generations = AUTO.climb_length // (12 + 4 * size) + 1
    climbed = evolved_modes(height, starts, rng, generations)
    return [each for each in climbed if is_missed(each)] + missed


def _has_valley(height: Height, first: float, start: Floats, end: Floats) -> bool:
    """Whether the way from a point of this height goes down anywhere, by more than noise."""
    heights = np.array([first, *map(height, np.linspace(start, end, 6)[1:-1])])
    return bool((heights < np.maximum.accumulate(heights) - AUTO.excess).any())
