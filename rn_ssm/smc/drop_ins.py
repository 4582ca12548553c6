"""Each method as a class that goes in place of `particles`' Bootstrap."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters import methods
from rn_ssm.filters.methods import MethodLike, as_method
from rn_ssm.filters.particle.steering import Steering
from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.model import bind, network_of
from rn_ssm.smc.adapter import OnStateSpace
from rn_ssm.smc.on_method import OnMethod
from rn_ssm.smc.state_space import StateSpace
from rn_ssm.smc.transitions import Measurement, Transition, moved


class _Named(OnMethod):
    """A built-in method, by its name."""

    @classmethod
    def _as_method(cls) -> MethodLike | None:
        """The method that this class is."""
        return cls.method if cls._is_ours() else None


class LNA(_Named):
    """The linear noise approximation, in place of `Bootstrap`."""

    method = as_method("lna")


class GPF(_Named):
    """The Gaussian projection filter, in place of `Bootstrap`."""

    method = as_method("gpf")


class QPF(_Named):
    """The quartic projection filter, for one free species, in place of `Bootstrap`."""

    method = as_method("qpf")


class PPF(_Named):
    """The polynomial projection filter of an even degree, in place of `Bootstrap`.

    As the `fk_cls` of PMMH or SMC2, pass `functools.partial(PPF, degree=8)`.
    """

    method = as_method("ppf")

    def __init__(self, ssm: StateSpace, data: Any, degree: int = 6) -> None:
        super().__init__(ssm, data)
        self.method = as_method(f"ppf:{degree}")
        self.degree = self.method.size


class Gamma(_Named):
    """The gamma projection filter, for one species, in place of `Bootstrap`."""

    method = as_method("gamma")


class GammaClosure(_Named):
    """Gamma moment closure, for one species, in place of `Bootstrap`."""

    method = as_method("gamma-closure")


class Mixture(_Named):
    """The Gaussian mixture projection filter, in place of `Bootstrap`.

    It takes the options of the method 'mixture', and leaves out the estimate of its own error.
    """

    method = as_method("mixture")

    def __init__(self, ssm: StateSpace, data: Any, **options: Any) -> None:
        super().__init__(ssm, data)
        self.method = methods.method("mixture", **options)

    def _schedule(self) -> Schedule:
        return super()._schedule()._replace(wanted=())


class Exact(_Named):
    """The master-equation filter, in place of `Bootstrap`."""

    method = as_method("exact")


class Bridge(OnStateSpace):
    """A particle filter whose paths are steered towards the next row, in place of `Bootstrap`.

    A particle is a state of the StateSpace, and then the log of its last path's likelihood ratio.
    """

    @classmethod
    def _as_method(cls) -> MethodLike | None:
        return "bridge" if cls is Bridge else None

    @functools.cached_property
    def _engine(self) -> Steering:
        as_method("bridge").require_honoured(network_of(self.ssm.model))
        return Steering(bind(self.ssm.model))

    def M0(self, N: int) -> Floats:
        return self._move(0, None, N)

    def M(self, t: int, xp: Floats) -> Floats:
        return self._move(t, xp[:, :-1], len(xp))

    def logG(self, t: int, xp: Floats | None, x: Floats) -> Floats:
        return Measurement(self.ssm, t, xp, x).logpdf(self.data[t]) + np.nan_to_num(x[:, -1])

    def default_moments(self, W: Floats, X: Floats) -> dict[str, Floats]:
        return super().default_moments(W, X[:, : self.du])

    def _move(self, t: int, previous: Floats | None, size: int) -> Floats:
        def steered(states: Floats, t0: float, t1: float, rng: np.random.Generator) -> Floats:
            even = np.full(size, 1 / size)
            return np.column_stack(self._engine.move(states, even, (t0, t1), self.data[t], rng))

        transition = Transition(self.ssm, t, previous, self._observed)
        return moved(transition, steered, size, transition.dim + 1)
