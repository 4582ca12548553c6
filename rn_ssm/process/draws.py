"""Draws from a model's laws, and their means and variances."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Numeric
from rn_ssm.model.expressions import Values, evaluator
from rn_ssm.model.laws import Law


class _Recipe(NamedTuple):
    draw: Callable[..., Numeric]
    moments: Callable[..., tuple[float, float]]


_RECIPES = {
    "Normal": _Recipe(lambda rng, n, m, sd: rng.normal(m, sd, n), lambda m, sd: (m, sd**2)),
    "LogNormal": _Recipe(
        lambda rng, n, m, sd: rng.lognormal(m, sd, n),
        lambda m, sd: (np.exp(m + sd**2 / 2), np.expm1(sd**2) * np.exp(2 * m + sd**2)),
    ),
    "Poisson": _Recipe(lambda rng, n, m: rng.poisson(m, n), lambda m: (m, m)),
    "NegativeBinomial": _Recipe(
        lambda rng, n, m, size: rng.poisson(rng.gamma(size, m / size, n)),
        lambda m, size: (m, m + m**2 / size),
    ),
    "Binomial": _Recipe(
        lambda rng, n, trials, p: rng.binomial(np.rint(trials).astype(np.int64), p, n),
        lambda trials, p: (trials * p, trials * p * (1 - p)),
    ),
    "Exactly": _Recipe(lambda rng, n, value: np.full(n, value), lambda value: (value, 0.0)),
    "Gamma": _Recipe(
        lambda rng, n, shape, rate: rng.gamma(shape, 1 / rate, n),
        lambda shape, rate: (shape / rate, shape / rate**2),
    ),
    "Beta": _Recipe(
        lambda rng, n, a, b: rng.beta(a, b, n),
        lambda a, b: (a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))),
    ),
    "Uniform": _Recipe(
        lambda rng, n, low, high: rng.uniform(low, high, n),
        lambda low, high: ((low + high) / 2, (high - low) ** 2 / 12),
    ),
    "Exponential": _Recipe(
        lambda rng, n, rate: rng.exponential(1 / rate, n), lambda rate: (1 / rate, 1 / rate**2)
    ),
    "HalfNormal": _Recipe(
        lambda rng, n, sd: np.abs(rng.normal(0, sd, n)),
        lambda sd: (sd * math.sqrt(2 / math.pi), sd**2 * (1 - 2 / math.pi)),
    ),
}


def arguments_of(law: Law, values: Values) -> list[Numeric]:
    with np.errstate(all="ignore"):
        return [evaluator(tree)(values) for tree in law.arguments]


def draw(law: Law, values: Values, size: int, rng: np.random.Generator) -> Numeric:
    return _RECIPES[law.family].draw(rng, size, *arguments_of(law, values))


def moments_of(law: Law, values: Values) -> tuple[Numeric, Numeric]:
    with np.errstate(all="ignore"):
        return _RECIPES[law.family].moments(*arguments_of(law, values))


def scipy_law(family: str, arguments: list[float]) -> Any:
    from scipy import stats  # slow to import

    laws: dict[str, Callable[..., Any]] = {
        "Normal": stats.norm,
        "LogNormal": lambda m, sd: stats.lognorm(sd, scale=math.exp(m)),
        "Poisson": stats.poisson,
        "NegativeBinomial": lambda m, size: stats.nbinom(size, size / (size + m)),
        "Binomial": lambda trials, p: stats.binom(round(trials), p),
        "Gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
        "Beta": stats.beta,
        "Uniform": lambda low, high: stats.uniform(low, high - low),
        "Exponential": lambda rate: stats.expon(scale=1 / rate),
        "HalfNormal": lambda sd: stats.halfnorm(scale=sd),
    }
    return laws[family](*arguments)
