"""One record for each distribution that a model may name.

Its log-density and its tails are compiled, and so stand in process/masses.py and
process/tails.py under the record's `code`.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Numeric
from rn_ssm.model import domains
from rn_ssm.model.bijectors import Bijector
from rn_ssm.model.domains import COUNT, POSITIVE, REAL, Domain
from rn_ssm.model.rounded_normal import rounded_normal_moments

Moments = tuple[Numeric, Numeric]
Random = np.random.Generator


def _on_log_scale(*arguments: float) -> Bijector:
    return Bijector("log")


class Family(NamedTuple):
    """A kind of distribution. Its functions take the law's arguments, as numbers or as arrays.

    Attributes:
        code: Its number in compiled code.
        arguments: The domain of each argument, in order.
        support: The values that it can take.
        moments: Its mean and variance. For a law that can be observed, it also takes sympy trees.
        sample: `sample(rng, size, *arguments)`.
        bijector: The scale on which a parameter with this prior is moved.
        is_observable: Whether it can describe a column of data.
        limits: Wider domains, for arguments that depend on the state. At their edges the law is
            its limit, as a normal with an sd of 0 is a point mass.
        vanishes_at: The first argument at which the law is 0 for sure, whatever the others are.
    """

    code: int
    arguments: Mapping[str, Domain]
    support: Domain
    moments: Callable[..., Moments]
    sample: Callable[..., Numeric]
    bijector: Callable[..., Bijector] = _on_log_scale
    is_observable: bool = True
    limits: Mapping[str, Domain] = {}
    vanishes_at: float = math.nan

    @property
    def is_discrete(self) -> bool:
        """Whether its values are counts."""
        return self.support is COUNT


def _is_tree(*arguments: Numeric) -> bool:
    return any(isinstance(each, sp.Basic) for each in arguments)


def _where(condition: Numeric, then: Numeric, otherwise: Numeric) -> Numeric:
    if _is_tree(condition):
        return sp.Piecewise((then, condition), (otherwise, True))
    return np.where(condition, then, otherwise)[()]


def _log_normal_moments(log_mean: Numeric, log_sd: Numeric) -> Moments:
    if _is_tree(log_mean, log_sd):
        mean = sp.exp(log_mean + log_sd**2 / 2, evaluate=False)
        return mean, (sp.exp(log_sd**2) - 1) * mean**2
    mean = np.exp(log_mean + log_sd**2 / 2)
    return mean, np.expm1(log_sd**2) * np.exp(2 * log_mean + log_sd**2)


def _negative_binomial_moments(mean: Numeric, size: Numeric) -> Moments:
    return _where(size > 0, mean, 0), _where(size > 0, mean + mean**2 / size, 0)


def _negative_binomial_sample(rng: Random, n: int, mean: Numeric, size: Numeric) -> Numeric:
    is_mixed = (size > 0) & (size < math.inf)
    shape = np.where(is_mixed, size, 1.0)
    rate = rng.gamma(shape, mean / shape, n)
    return rng.poisson(np.where(is_mixed, rate, mean * (size > 0)))


def _binomial_sample(rng: Random, n: int, trials: Numeric, p: Numeric) -> Numeric:
    return rng.binomial(np.rint(trials).astype(np.int64), p, n)


def _beta_binomial_moments(trials: Numeric, a: Numeric, b: Numeric) -> Moments:
    p = a / (a + b)
    return trials * p, trials * p * (1 - p) * (a + b + trials) / (a + b + 1)


def _beta_binomial_sample(rng: Random, n: int, trials: Numeric, a: Numeric, b: Numeric) -> Numeric:
    is_mixed = (a > 0) & (b > 0)
    p = rng.beta(np.where(is_mixed, a, 1), np.where(is_mixed, b, 1), n)
    return _binomial_sample(rng, n, trials, np.where(is_mixed, p, a > 0))


def _student_moments(df: Numeric, mean: Numeric, sd: Numeric) -> Moments:
    excess = _where(df > 2, df - 2, 1)
    return mean, _where(df > 2, sd**2 * df / excess, _where(sd > 0, math.inf, 0))


def _rounded_normal_moments(mean: Numeric, sd: Numeric) -> Moments:
    if _is_tree(mean, sd):
        return mean, sd**2 + sp.Rational(1, 12)
    return rounded_normal_moments(mean, sd)


def _rounded_normal_sample(rng: Random, n: int, mean: Numeric, sd: Numeric) -> Numeric:
    return np.maximum(np.ceil(rng.normal(mean, sd, n) - 0.5), 0) + 0.0  # never −0


def _log_uniform_moments(low: Numeric, high: Numeric) -> Moments:
    mean = (high - low) / (sp.log if _is_tree(low, high) else np.log)(high / low)
    return mean, mean * ((high + low) / 2 - mean)


def _zero_inflated(code: int, plain: Family) -> Family:
    """The law that is 0 with the chance p_zero, and otherwise follows `plain`."""

    def moments(*arguments: Numeric) -> Moments:
        *own, p_zero = arguments
        mean, variance = plain.moments(*own)
        return (1 - p_zero) * mean, (1 - p_zero) * (variance + p_zero * mean**2)

    def sample(rng: Random, n: int, *arguments: Numeric) -> Numeric:
        *own, p_zero = arguments
        return plain.sample(rng, n, *own) * (rng.random(n) >= p_zero)

    arguments = {**plain.arguments, "p_zero": domains.PROBABILITY}
    return plain._replace(code=code, arguments=arguments, moments=moments, sample=sample)


_POISSON = Family(
    code=2,
    arguments={"mean": domains.AMOUNT},
    support=COUNT,
    moments=lambda mean: (mean, mean),
    sample=lambda rng, n, mean: rng.poisson(mean, n),
    vanishes_at=0.0,
)
_NEGATIVE_BINOMIAL = Family(
    code=3,
    arguments={"mean": domains.AMOUNT, "size": domains.POSITIVE_OR_INFINITE},
    support=COUNT,
    moments=_negative_binomial_moments,
    sample=_negative_binomial_sample,
    limits={"size": domains.ZERO_TO_INFINITY},
    vanishes_at=0.0,
)

FAMILIES = {
    "Normal": Family(
        code=0,
        arguments={"mean": REAL, "sd": POSITIVE},
        support=REAL,
        moments=lambda mean, sd: (mean, sd**2),
        sample=lambda rng, n, mean, sd: rng.normal(mean, sd, n),
        bijector=lambda mean, sd: Bijector("linear", mean, sd),
        limits={"sd": domains.NOT_NEGATIVE},
    ),
    "LogNormal": Family(
        code=1,
        arguments={"log_mean": domains.LOGARITHM, "log_sd": POSITIVE},
        support=POSITIVE,
        moments=_log_normal_moments,
        sample=lambda rng, n, log_mean, log_sd: rng.lognormal(log_mean, log_sd, n),
        limits={"log_sd": domains.NOT_NEGATIVE},
        vanishes_at=-math.inf,
    ),
    "Poisson": _POISSON,
    "NegativeBinomial": _NEGATIVE_BINOMIAL,
    "Binomial": Family(
        code=4,
        arguments={"n": COUNT, "p": domains.PROBABILITY},
        support=COUNT,
        moments=lambda trials, p: (trials * p, trials * p * (1 - p)),
        sample=_binomial_sample,
        vanishes_at=0.0,
    ),
    "Exactly": Family(
        code=5,
        arguments={"value": REAL},
        support=REAL,
        moments=lambda value: (value, 0 * value),
        sample=lambda rng, n, value: np.full(n, value),
        bijector=lambda value: Bijector("linear", value),
    ),
    "RoundedNormal": Family(
        code=6,
        arguments={"mean": REAL, "sd": domains.NOT_NEGATIVE},
        support=COUNT,
        moments=_rounded_normal_moments,
        sample=_rounded_normal_sample,
    ),
    "BetaBinomial": Family(
        code=7,
        arguments={"n": COUNT, "a": POSITIVE, "b": POSITIVE},
        support=COUNT,
        moments=_beta_binomial_moments,
        sample=_beta_binomial_sample,
        limits={"a": domains.NOT_NEGATIVE, "b": domains.NOT_NEGATIVE},
        vanishes_at=0.0,
    ),
    "StudentT": Family(
        code=8,
        arguments={"df": POSITIVE, "mean": REAL, "sd": POSITIVE},
        support=REAL,
        moments=_student_moments,
        sample=lambda rng, n, df, mean, sd: mean + sd * rng.standard_t(df, n),
        bijector=lambda df, mean, sd: Bijector("linear", mean, sd),
        limits={"sd": domains.NOT_NEGATIVE},
    ),
    "ZeroInflatedPoisson": _zero_inflated(9, _POISSON),
    "ZeroInflatedNegativeBinomial": _zero_inflated(10, _NEGATIVE_BINOMIAL),
    "Gamma": Family(
        code=11,
        arguments={"shape": POSITIVE, "rate": POSITIVE},
        support=POSITIVE,
        moments=lambda shape, rate: (shape / rate, shape / rate**2),
        sample=lambda rng, n, shape, rate: rng.gamma(shape, 1 / rate, n),
        is_observable=False,
    ),
    "Beta": Family(
        code=12,
        arguments={"a": POSITIVE, "b": POSITIVE},
        support=domains.PROBABILITY,
        moments=lambda a, b: (a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))),
        sample=lambda rng, n, a, b: rng.beta(a, b, n),
        bijector=lambda a, b: Bijector("logit"),
        is_observable=False,
    ),
    "Uniform": Family(
        code=13,
        arguments={"low": REAL, "high": REAL},
        support=REAL,
        moments=lambda low, high: ((low + high) / 2, (high - low) ** 2 / 12),
        sample=lambda rng, n, low, high: rng.uniform(low, high, n),
        bijector=lambda low, high: Bijector("logit", low, high - low),
        is_observable=False,
    ),
    "Exponential": Family(
        code=14,
        arguments={"rate": POSITIVE},
        support=domains.NOT_NEGATIVE,
        moments=lambda rate: (1 / rate, 1 / rate**2),
        sample=lambda rng, n, rate: rng.exponential(1 / rate, n),
        is_observable=False,
    ),
    "HalfNormal": Family(
        code=15,
        arguments={"sd": POSITIVE},
        support=domains.NOT_NEGATIVE,
        moments=lambda sd: (sd * math.sqrt(2 / math.pi), sd**2 * (1 - 2 / math.pi)),
        sample=lambda rng, n, sd: np.abs(rng.normal(0, sd, n)),
        is_observable=False,
    ),
    "LogUniform": Family(
        code=16,
        arguments={"low": POSITIVE, "high": POSITIVE},
        support=POSITIVE,
        moments=_log_uniform_moments,
        sample=lambda rng, n, low, high: np.exp(rng.uniform(np.log(low), np.log(high), n)),
        bijector=lambda low, high: Bijector("logit", low, high - low),
        is_observable=False,
    ),
}
