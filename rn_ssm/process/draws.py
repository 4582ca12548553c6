"""Draws from a model's laws, and their means and variances. Censoring plays no part in these."""

import numpy as np

from rn_ssm.arrays import Numeric
from rn_ssm.model.expressions import Values, evaluator
from rn_ssm.model.laws import JOINT_NORMAL, Law

# Inside the domain of every argument but the first, in each law that can vanish.
_HARMLESS = 0.5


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
