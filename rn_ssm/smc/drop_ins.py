"""Each method as a class that goes in place of `particles`' Bootstrap."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rn_ssm.arrays import Floats
from rn_ssm.data.panel import Series
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters import methods
from rn_ssm.filters.base import Filter
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.particle.steering import Steering
from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.model import bind, network_of
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.smc.adapter import Deterministic, OnStateSpace, Particle
from rn_ssm.smc.state_space import StateSpace
from rn_ssm.smc.transitions import LOG_FLOOR, Measurement, fresh_generator, moved


class OnMethod(Deterministic):
    """Any method inside `particles`. A random one takes its randomness from `np.random`."""

    method: MethodLike

    @classmethod
    def _as_method(cls) -> MethodLike | None:
        """The method that this class is, unless a user's subclass may have changed its steps."""
        return cls.method if cls.__module__ == __name__ else None

    @functools.cached_property
    def _engine(self) -> Filter[Any]:
        return as_method(self.method).build(self.ssm.model)

    @functools.cached_property
    def _is_ours(self) -> bool:
        return type(self).__module__ == __name__

    @functools.cached_property
    def _ahead(self) -> NDArray[np.object_] | None:
        """Every step's particle, where that is cheap. A failure is left to its own step."""
        if not self._is_ours:
            return None
        try:
            steps = self._engine.take_stops_at_once(self._schedule())
        except (InputError, FilterError):
            return None
        every = (Particle(belief, max(loglik, LOG_FLOOR)) for belief, loglik in steps)
        return np.fromiter(every, object)[:, None] if steps else None

    def start(self) -> Any:
        return self._engine.start_series(self._schedule(), self._rng())

    def predict(self, belief: Any, t0: float, t1: float) -> Any:
        return self._engine.predict(belief, t0, t1, self._rng())

    def update(self, belief: Any, time: float, row: Floats) -> tuple[Any, float]:
        return self._engine.update(belief, time, row, self._rng())

    def moments(self, belief: Any) -> tuple[Floats, Floats]:
        marginals = self._engine.distribution(belief).marginals()
        return marginals.mean()[0], marginals.variance()[0]

    def _schedule(self) -> Schedule:
        return Schedule.of(Series(self.ssm.times[: self.T], self.data))

    def _rng(self) -> Random:
        return fresh_generator() if self._engine.is_random else NO_RANDOMNESS

    def _advance(self, belief: Any, t0: float, t1: float, row: Floats) -> tuple[Any, float]:
        if self._is_ours:
            return self._engine.take_stop(belief, t0, t1, row, self._rng())
        return super()._advance(belief, t0, t1, row)

    def _step(self, t: int, previous: Particle | None, count: int) -> NDArray[np.object_]:
        if self._ahead is None:
            cloud = super()._step(t, previous, count)
        else:
            cloud = self._ahead[t].repeat(count)
        if t == self.T - 1 and not cloud[0].failure:
            for warning in self._engine.warnings_of(cloud[0].belief):
                self.ssm.report(warning)
        return cloud


def feynman_kac(chosen: Method, ssm: StateSpace, data: Any) -> OnMethod:
    """What calling a Method gives."""
    model = OnMethod(ssm, data)
    model.method = chosen
    return model


class LNA(OnMethod):
    """The linear noise approximation, in place of `Bootstrap`."""

    method = "lna"


class GPF(OnMethod):
    """The Gaussian projection filter, in place of `Bootstrap`."""

    method = "gpf"


class QPF(OnMethod):
    """The quartic projection filter, for one free species, in place of `Bootstrap`."""

    method = "qpf"


class PPF(OnMethod):
    """The polynomial projection filter of an even degree, in place of `Bootstrap`.

    As the `fk_cls` of PMMH or SMC2, pass `functools.partial(PPF, degree=8)`.
    """

    method = "ppf"

    def __init__(self, ssm: StateSpace, data: Any, degree: int = 6) -> None:
        super().__init__(ssm, data)
        self.degree = as_method(f"ppf:{degree}").size
        self.method = f"ppf:{self.degree}"


class Gamma(OnMethod):
    """The gamma projection filter, for one species, in place of `Bootstrap`."""

    method = "gamma"


class GammaClosure(OnMethod):
    """Gamma moment closure, for one species, in place of `Bootstrap`."""

    method = "gamma-closure"


class Mixture(OnMethod):
    """The Gaussian mixture projection filter, in place of `Bootstrap`.

    It takes the options of the method 'mixture', and leaves out the estimate of its own error.
    """

    method: MethodLike = "mixture"

    def __init__(self, ssm: StateSpace, data: Any, **options: Any) -> None:
        super().__init__(ssm, data)
        self.method = methods.method("mixture", **options)

    def _schedule(self) -> Schedule:
        return super()._schedule()._replace(wanted=())


class Exact(OnMethod):
    """The master-equation filter, in place of `Bootstrap`."""

    method = "exact"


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
        ssm = self.ssm

        def steered(starts: Floats, rng: np.random.Generator) -> Floats:
            even, interval = np.full(size, 1 / size), ssm.interval(t)
            return np.column_stack(self._engine.move(starts, even, interval, self.data[t], rng))

        return moved(ssm, steered, previous, size, len(network_of(ssm.model).variables) + 1)
