"""The answers that `auto` is judged against, and the measure of its promise."""

import math
from typing import NamedTuple

import numpy as np

import rn_ssm as rn

EXACT = rn.method("exact", max_series_work=3e10)
# The problems that the exact filter solves in seconds. The others take four runs of particles.
EXACT_PROBLEMS = ("bistable switch", "school", "toggle", "self-activating gene")
PARTICLES = {"repressilator": 10_000, "limit cycle": 10_000, "measles, London": 15_000}
USUAL_PARTICLES = 30_000
LEAST_SD = 0.1


class Answer(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    loglik: float
    is_far: bool = False

    @classmethod
    def of(cls, estimate):
        return cls(estimate.mean.values, estimate.sd.values, estimate.loglik)


def reference(name, model, data):
    if name is None or name in EXACT_PROBLEMS:
        return Answer.of(rn.filter(model, data, EXACT))
    method = f"bootstrap:{PARTICLES.get(name, USUAL_PARTICLES)}"
    return Answer.of(rn.filter(model, data, method, seed=2, repeats=4))


def shares(found, wanted):
    """The errors of the means, the sds and the log-likelihood, as shares of their tolerances."""
    scale = np.maximum(wanted.sd, LEAST_SD)
    mean = np.sqrt(np.mean(((found.mean - wanted.mean) / scale) ** 2))
    sd = np.sqrt(np.mean(((found.sd - wanted.sd) / scale) ** 2))
    allowed = 0.5 * math.sqrt(max(len(wanted.mean) / 100, 1))
    if wanted.is_far:
        allowed = max(allowed, 0.02 * abs(wanted.loglik))
    return np.array([mean / 0.1, sd / 0.15, abs(found.loglik - wanted.loglik) / allowed])
