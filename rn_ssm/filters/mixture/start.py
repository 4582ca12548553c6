"""The mixture at the start time, before any count is made exact."""

import math

import numpy as np

from rn_ssm.filters.mixture.components import CONTINUOUS, NEGLIGIBLE, Components
from rn_ssm.filters.mixture.tuning import TUNING
from rn_ssm.model.bound import BoundModel
from rn_ssm.process.discretise import law_nodes
from rn_ssm.process.starts import start_normal

# One Gaussian serves these, or else the whole counts that it is divided among.
_NEARLY_NORMAL = frozenset({"Normal", "Poisson", "Binomial"})
# The slices of each other random start, by how many of those are sliced.
_SLICES = {1: 256, 2: 48}


def starting_components(bound: BoundModel, discrete: int, may_slice: bool) -> Components:
    """One Gaussian, cut into slices along the first two random starts that are far from normal.

    The other variables follow by regression, so the mean and the covariance are kept.

    Args:
        bound: The model.
        discrete: The number of discrete species.
        may_slice: Whether there may be more than one component.
    """
    mean, Q = start_normal(bound)
    weights = np.ones(1)
    means = mean[None]
    laws = [
        (a, law)
        for a, law, _ in bound.random_starts()
        if may_slice and law.family not in _NEARLY_NORMAL and Q[a, a] > 0
    ][: len(_SLICES)]
    for a, law in laws:
        nodes, chances = law_nodes(law, bound.values, _SLICES[len(laws)], is_count=False)
        offsets = nodes - chances @ nodes
        between = chances @ offsets**2
        if not between > 0:
            continue
        within = min(TUNING.slice_overlap * np.diff(nodes).min() ** 2, Q[a, a])
        offsets *= math.sqrt((Q[a, a] - within) / between)
        slopes = Q[a] / Q[a, a]
        means = (means[:, None] + np.outer(offsets, slopes)).reshape(-1, len(mean))
        weights = np.outer(weights, chances).ravel()
        Q = Q - np.outer(slopes, slopes) * (Q[a, a] - within)
    is_kept = weights > NEGLIGIBLE
    count = is_kept.sum()
    labels = np.full((count, 1 + discrete), CONTINUOUS)
    labels[:, 0] = np.arange(count)
    return Components.of(weights[is_kept], means[is_kept], np.tile(Q, (count, 1, 1)), labels)
