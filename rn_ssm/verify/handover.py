"""From one method's belief to another's."""

from typing import Any

import numpy as np
from scipy import linalg

from rn_ssm.arrays import Floats
from rn_ssm.filters.base import BuiltInFilter, Filter
from rn_ssm.filters.distributions import Distribution, Ensemble
from rn_ssm.filters.gaussian.filter import GaussianProjection
from rn_ssm.filters.particle.block import Blocks
from rn_ssm.model.network import Network
from rn_ssm.numerics.resampling import randomly_rounded
from rn_ssm.numerics.seeds import Random
from rn_ssm.verify.gaussian import CheckedGaussian
from rn_ssm.verify.separately import Separately

# Their mean is within 0.01 sds of the belief's.
DRAWS = 16_000


def states_of(network: Network, distribution: Distribution, size: int, rng: Random) -> Floats:
    """Draws in a random order, over (draw, variable), whose counts are whole and keep their totals.

    The rarest counts that are free to change are rounded at random, and the others follow them.
    """
    if network.dwells and isinstance(distribution, Ensemble | Blocks):
        return rng.permutation(distribution.draw(size, rng, with_memory=True))
    states = rng.permutation(distribution.draw(size, rng))
    is_count = ~np.isin(network.variables, [real.name for real in network.reals])
    counts = states[:, is_count]
    if (counts != np.rint(counts)).any():
        changes = network.moves[is_count].astype(float)
        weighted = changes.T / (1 + counts.std(axis=0))
        free = linalg.qr(weighted, mode="r", pivoting=True)[1][: np.linalg.matrix_rank(changes)]
        moves = randomly_rounded(counts[:, free], rng) - counts[:, free]
        counts = counts + moves @ (changes @ np.linalg.pinv(changes[free])).T
        states[:, is_count] = randomly_rounded(np.maximum(counts, 0), rng)
    return states


def handed_over(source: Filter[Any], belief: Any, rng: Random, target: Filter[Any]) -> Any:
    """One filter's belief as another's, or None if that one cannot take it."""
    assert isinstance(source, BuiltInFilter)
    assert isinstance(target, BuiltInFilter)
    if isinstance(source, Separately) and isinstance(target, Separately):
        own = {x.network: pair for x, *pair in zip(source.parts, source.inner, belief, strict=True)}
        pairs = zip(target.parts, target.inner, strict=True)
        beliefs = tuple(handed_over(*own[part.network], rng, engine) for part, engine in pairs)  # type: ignore[call-arg]
        return None if any(each is None for each in beliefs) else beliefs
    if type(target) is type(source) and not target.is_random:
        return belief
    if isinstance(source, CheckedGaussian) and isinstance(target, GaussianProjection):
        return belief.moments
    # Exact paths and steps of different lengths remember their arrivals in different ways.
    if source.bound.network.dwells and source.bound.step != target.bound.step:
        return None
    size = getattr(target, "size", DRAWS)
    states = states_of(source.bound.network, source.distribution(belief), size, rng)
    return target.belief_from(states)
