"""The one table of method names."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from rn_ssm.errors import InputError, suggest, whole_number
from rn_ssm.filters.base import Filter
from rn_ssm.filters.gamma.filter import GammaClosure, GammaProjection
from rn_ssm.filters.gaussian.filter import GaussianProjection, LinearNoise
from rn_ssm.filters.master_equation.filter import ExactFilter
from rn_ssm.filters.particle.bootstrap import BootstrapFilter
from rn_ssm.filters.particle.bridge import BridgeFilter
from rn_ssm.filters.polynomial.filter import DEGREES, PolynomialFilter
from rn_ssm.model.model import Instance
from rn_ssm.numerics.seeds import Seed, generator
from rn_ssm.simulation.paths import MAX_EVENTS


class _Entry(NamedTuple):
    build: Callable[..., Filter[Any]]
    default_size: int | None = None
    is_random: bool = False
    sizes: range = range(1, 10**9)
    # It follows only moments: fast, and smooth in the starting counts.
    is_cheap: bool = False


_METHODS = {
    "lna": _Entry(LinearNoise, is_cheap=True),
    "gpf": _Entry(GaussianProjection, is_cheap=True),
    "qpf": _Entry(PolynomialFilter),
    "ppf": _Entry(PolynomialFilter, default_size=6, sizes=DEGREES),
    "gamma": _Entry(GammaProjection, is_cheap=True),
    "gamma-closure": _Entry(GammaClosure, is_cheap=True),
    "exact": _Entry(ExactFilter),
    "bootstrap": _Entry(BootstrapFilter, default_size=1000, is_random=True),
    "bridge": _Entry(BridgeFilter, default_size=200, is_random=True),
}


class Method(NamedTuple):
    """A method's name and its size, if it has one."""

    name: str
    size: int | None

    @property
    def is_random(self) -> bool:
        return _METHODS[self.name].is_random

    @property
    def is_cheap(self) -> bool:
        return _METHODS[self.name].is_cheap

    @property
    def is_unbiased(self) -> bool:
        return self.is_random or self.name == "exact"

    def build(
        self, instance: Instance, seed: Seed = None, max_events: int = MAX_EVENTS
    ) -> Filter[Any]:
        sized = () if self.size is None else (self.size,)
        random = (generator(seed), whole_number(max_events, "max_events")) if self.is_random else ()
        return _METHODS[self.name].build(instance, *sized, *random)

    def __str__(self) -> str:
        return self.name if self.size is None else f"{self.name}:{self.size}"


def parse_method(text: str) -> Method:
    """Read a name such as 'gpf' or 'bootstrap:1000'."""
    if not isinstance(text, str):
        raise InputError(f"A method is a string, such as 'gpf' or 'bootstrap:1000', not {text!r}.")
    return _parse(text)


@functools.lru_cache(maxsize=64)
def _parse(text: str) -> Method:
    name, colon, size = (part.strip() for part in text.lower().partition(":"))
    if name not in _METHODS:
        hint = suggest(name, _METHODS)
        every = f" The methods are {', '.join(_METHODS)}." if hint.endswith("?") else ""
        raise InputError(f"Unknown method {text!r}.{hint}{every}")
    default = _METHODS[name].default_size
    if not colon:
        return Method(name, default)
    if default is None:
        raise InputError(f"The method {name!r} takes no size.")
    if not (size.isdecimal() and len(size) < 10 and int(size) > 0):
        raise InputError(f"The size in {text!r} must be a whole number, as in '{name}:{default}'.")
    if int(size) not in (sizes := _METHODS[name].sizes):
        raise InputError(f"The size in {text!r} must be one of {', '.join(map(str, sizes))}.")
    return Method(name, int(size))
