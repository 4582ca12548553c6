"""Draws from a model's laws, and their means and variances. Censoring plays no part in these."""

import numpy as np

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.errors import FilterError
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import Values, evaluator
from rn_ssm.model.laws import JOINT_NORMAL, Law
from rn_ssm.process.densities import log_density

# Inside the domain of every argument but the first, in each law that can vanish.
_HARMLESS = 0.5
_MOST_MASSES = 20_000_000


def arguments_of(law: Law, values: Values) -> list[Numeric]:
    """The law's arguments at these values.

    Where the first makes the law 0 for sure, the others are replaced by valid ones. So
    Binomial(n, I / n) is no mistake at n = 0.
    """
    with np.errstate(all="ignore"):
        first, *others = (evaluator(tree)(values) for tree in law.arguments)
    if law.family != JOINT_NORMAL and any(isinstance(x, np.ndarray) for x in others):
        vanishes = first == law.record.vanishes_at
        if np.any(vanishes):
            others = [np.where(vanishes, _HARMLESS, each) for each in others]
    return [first, *others]


def draw(law: Law, values: Values, size: int, rng: np.random.Generator) -> Numeric:
    return law.record.sample(rng, size, *arguments_of(law, values))


def moments_of(law: Law, values: Values) -> tuple[Numeric, Numeric]:
    with np.errstate(all="ignore"):
        return law.record.moments(*arguments_of(law, values))


def count_masses(law: Law, arguments: Floats, cutoff: float) -> tuple[Floats, Floats]:
    """Counts and their masses over (case, count), as far out as the masses are above the cut-off.

    `arguments` is over (argument, case). `Exactly` is shared between the whole numbers beside it.
    """
    if law.family == "Exactly":
        counts = arguments[0, :, None] // 1 + np.arange(2)
        return counts, 1 - np.abs(counts - arguments[0, :, None])
    with np.errstate(all="ignore"):
        mean, variance = law.record.moments(*arguments)
    reach = 8 * np.sqrt(np.max(variance)) + 8
    while len(mean) * reach < _MOST_MASSES:
        counts = (mean[:, None] - reach).clip(0) // 1 + np.arange(2 * reach // 1)
        masses = np.exp(log_density(law.family, counts, *arguments[..., None]))
        edges = np.maximum(masses[:, -1], masses[:, 0] * (counts[:, 0] > 0))
        if edges.max() <= cutoff and masses.sum(axis=1).min() > 1 - 1e-6:
            return counts, masses
        reach *= 2
    raise FilterError(f"{law.text} has too many values for the master equation. Try 'bootstrap'.")


def jump_moments(bound: BoundModel) -> tuple[Floats, Floats]:
    """The mean and the variance of what a firing adds, over (variable, reaction)."""
    means = bound.network.stoichiometry.astype(float)
    variances = np.zeros_like(means)
    for i, j, law in bound.network.bursts:
        mean, variance = moments_of(law, bound.values)
        means[i, j] += mean
        variances[i, j] += variance
    return means, variances
