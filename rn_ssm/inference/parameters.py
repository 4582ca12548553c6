"""The quantities to infer, each on a scale without bounds, and their priors on that scale."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.model.expressions import names_in, symbol
from rn_ssm.model.laws import COUNT, Law
from rn_ssm.model.model import Model, network_of, values_of
from rn_ssm.model.network import Network
from rn_ssm.process.densities import FAMILY_CODES, log_constant, log_shape
from rn_ssm.process.draws import arguments_of, draw, moments_of

# Beyond this, exp overflows when squared, and a logit rounds to its bound.
_FARTHEST = 300.0


class Scale(NamedTuple):
    """x = origin + unit · f(u), where f is the identity, exp or the logistic function."""

    kind: str
    origin: float = 0.0
    unit: float = 1.0

    def value(self, u: float) -> float:
        if self.kind != "linear":
            u = min(max(u, -_FARTHEST), _FARTHEST)
            u = math.exp(u) if self.kind == "log" else 1 / (1 + math.exp(-u))
        return self.origin + self.unit * u

    def coordinate(self, value: float) -> float:
        """A value on a bound, or past it, comes out just inside."""
        f = (value - self.origin) / self.unit
        if self.kind == "linear":
            return f
        f = f if f > 0 else 1e-3
        if self.kind == "log":
            return math.log(f)
        return math.log(f / (1 - f)) if f < 1 else math.log(1e3)

    def log_slope(self, u: float) -> float:
        """log dx/du."""
        if self.kind == "logit":
            return math.log(self.unit) - abs(u) - 2 * math.log1p(math.exp(-abs(u)))
        return math.log(self.unit) + (u if self.kind == "log" else 0.0)


def _log_logistic(u: float) -> float:
    return min(u, 0) - math.log1p(math.exp(-abs(u)))


# The log density of the coordinate u, up to a constant, from u, x and the law's arguments.
_LOG_PRIORS: dict[str, Callable[..., float]] = {
    "Normal": lambda u, x, mean, sd: -u * u / 2,
    "LogNormal": lambda u, x, mean, sd: -(((u - mean) / sd) ** 2) / 2,
    "Gamma": lambda u, x, shape, rate: shape * u - rate * x,
    "Exponential": lambda u, x, rate: u - rate * x,
    "HalfNormal": lambda u, x, sd: u - (x / sd) ** 2 / 2,
    "Beta": lambda u, x, a, b: a * _log_logistic(u) + b * _log_logistic(-u),
    "Uniform": lambda u, x, low, high: _log_logistic(u) + _log_logistic(-u),
}


class Unknown(NamedTuple):
    """`guess` is where a search starts. The prior's `arguments` are empty if it has none."""

    name: str
    scale: Scale
    guess: float
    prior: Law | None
    arguments: tuple[float, ...]

    @property
    def is_discrete(self) -> bool:
        """A count with a prior is sampled as the whole part of a continuous value."""
        return self.prior is not None and self.prior.outcomes is COUNT

    def log_prior(self, u: float) -> float:
        assert self.prior is not None
        x, family = self.scale.value(u), self.prior.family
        if family in _LOG_PRIORS:
            return _LOG_PRIORS[family](u, x, *self.arguments)
        code, count = FAMILY_CODES[family], float(math.floor(x))
        shape = log_shape(code, count, self.arguments[0], self.arguments[-1])
        return u + float(log_constant(code, count) + shape)


def unknowns_of(model: Model, free: str | Sequence[str] | None = None) -> list[Unknown]:
    """The parameters and starting counts called `free`; by default, the parameters with priors."""
    network, values = network_of(model), values_of(model)
    priors = {
        name: law
        for name, law, _ in network.draws
        if name not in network.species and law.family != "Exactly"
    }
    names = list(
        dict.fromkeys(priors if free is None else [free] if isinstance(free, str) else free)
    )
    if not names:
        raise InputError(
            f"{network.source}: there is nothing to infer. Give a parameter a prior, as in "
            "'k ~ LogNormal(0, 1)'; or, to fit it, name it with free= or --free."
        )
    starts = {name: law for name, law, _ in network.draws}
    unknowns = []
    for name in names:
        network.require_settable(name)
        if name not in values and name not in starts:
            raise InputError(
                f"{network.source}: {name!r} has no value to start from, since it depends on a "
                "parameter that has only a prior. Give that one a value too."
            )
        value = float(values[name] if name in values else moments_of(starts[name], values)[0])
        if prior := priors.get(name):
            arguments = tuple(map(float, arguments_of(prior, values)))
            scale = _prior_scale(prior.family, arguments)
            if name not in values and prior.family == "LogNormal":
                value = math.exp(arguments[0])
        else:
            arguments, scale = (), _natural_scale(network, name, value)
        unknowns.append(Unknown(name, scale, scale.coordinate(value), prior, arguments))
    return unknowns


def scattered(unknowns: Sequence[Unknown], model: Model, rng: np.random.Generator) -> Floats:
    """A point from the priors; without one, from within about a factor of 5 of the guess."""
    point = np.array([each.guess for each in unknowns]) + rng.standard_normal(len(unknowns))
    for i, each in enumerate(unknowns):
        if each.prior:
            value = draw(each.prior, values_of(model), 1, rng)[0] + each.is_discrete * rng.random()
            point[i] = each.scale.coordinate(float(value))
    return point


def _prior_scale(family: str, arguments: tuple[float, ...]) -> Scale:
    if family == "Normal":
        return Scale("linear", *arguments)
    if family == "Uniform":
        return Scale("logit", arguments[0], arguments[1] - arguments[0])
    return Scale("logit" if family == "Beta" else "log")


def _natural_scale(network: Network, name: str, value: float) -> Scale:
    """Most quantities are positive. The others are probabilities, offsets, or not so at first."""
    laws = [each.law for each in network.observations]
    if any(law.family == "Binomial" and law.arguments[1] == symbol(name) for law in laws):
        return Scale("logit")
    means = [law.arguments[0] for law in laws if law.family in ("Normal", "LogNormal")]
    is_offset = any(symbol(name) in sp.Add.make_args(mean) for mean in means)
    is_offset &= name not in names_in(*(each.propensity for each in network.reactions))
    if name not in network.species and (is_offset or value <= 0):
        return Scale("linear", 0.0, max(abs(value), 1.0))
    return Scale("log")
