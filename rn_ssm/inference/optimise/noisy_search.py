"""One search of a random likelihood, and the scoring of a point. Each is a job for a worker."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Flags, Floats
from rn_ssm.estimation.repeats import pooled_loglik
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.evolution import evolve
from rn_ssm.inference.optimise.iterated import Pass, can_iterate, iterated_filtering

_REPEATS = 10
# The estimate is the mean over this last share of the passes, which averages out their noise.
_AVERAGED_SHARE = 0.25
# A generation of the evolution costs many likelihoods, so it takes one for this many passes.
_PASSES_PER_GENERATION = 3
_WIDEST_SD = 1.0


class Cooling(NamedTuple):
    """The random walk's reach in the first pass and the last, in standard errors."""

    passes: int
    first: float
    last: float


class Score(NamedTuple):
    """A point's log-likelihood by replicated plain filters, and its Monte Carlo error."""

    point: Floats
    loglik: float
    se: float


class Course(NamedTuple):
    """Where one search went, and how good its end is."""

    passes: list[Pass]
    end: Score


def score(
    density: LogDensity, point: Floats, rng: np.random.Generator, repeats: int = _REPEATS
) -> Score:
    """Each series' estimates are pooled by themselves, which is far less noisy than their sums."""
    values = density.space.values(point)
    terms = np.array([density(values, rng).terms for _ in range(repeats)])
    if terms.max() == -np.inf:
        return Score(point, -math.inf, math.nan)
    with np.errstate(invalid="ignore"):
        logliks, errors = zip(*(pooled_loglik(each) for each in terms.T.tolist()), strict=True)
    return Score(point, math.fsum(logliks), math.hypot(*errors))


def search(
    density: LogDensity,
    start: Floats,
    information: Floats,
    is_moving: Flags,
    cooling: Cooling,
    key: list[int],
) -> Course:
    """Climb by iterated filtering where that applies, and else by evolution.

    Args:
        density: Its method is random.
        start: A point at which the model is valid.
        information: A guess at the information, which scales the steps.
        is_moving: Over the coordinates. The others are held.
        cooling: How long to search, and how widely. It cools geometrically.
        key: The seed.
    """
    rng = np.random.default_rng(key)
    if not is_moving.any():
        return Course([], score(density, start, rng))
    if can_iterate(density):
        scales = np.geomspace(cooling.first, cooling.last, cooling.passes)
        passes = list(iterated_filtering(density, start, information, is_moving, scales, rng))
    else:
        sds = np.minimum(cooling.first / np.sqrt(information.diagonal().clip(1)), _WIDEST_SD)
        generations = evolve(
            lambda point: density(density.space.values(point), rng).total,
            start,
            sds * is_moving,
            rng,
        )
        count = cooling.passes // _PASSES_PER_GENERATION
        passes = [Pass(x.centre, x.height) for x in itertools.islice(generations, count)]
    last = passes[-math.ceil(_AVERAGED_SHARE * len(passes)) :]
    end = np.where(is_moving, np.mean([each.point for each in last], axis=0), start)
    return Course(passes, score(density, end, rng))
