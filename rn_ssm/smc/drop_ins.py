"""Each method as a class that goes in place of `particles`' Bootstrap."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.base import Filter
from rn_ssm.filters.methods import as_method
from rn_ssm.filters.particle.steering import Steering
from rn_ssm.filters.schedule import Schedule
from rn_ssm.formats.tables.series import Series
from rn_ssm.model.model import bind, network_of
from rn_ssm.numerics.seeds import NO_RANDOMNESS
from rn_ssm.smc.adapter import Deterministic, OnStateSpace, Particle
from rn_ssm.smc.state_space import LOG_FLOOR, StateSpace, moved


class _Named(Deterministic):
    """One of the package's own methods."""

    method: str

    @functools.cached_property
    def _engine(self) -> Filter[Any]:
        return as_method(self.method).build(self.ssm.model)

    @functools.cached_property
    def _ahead(self) -> NDArray[np.object_] | None:
        """Every step's particle, where that is cheap. A failure is left to its own step."""
        if type(self).__module__ != __name__:  # a subclass may have changed the steps
            return None
        try:
            steps = self._engine.take_stops_at_once(
                Schedule.of(Series(self.ssm.times[: self.T], self.data))
            )
        except (InputError, FilterError):
            return None
        every = (Particle(belief, max(loglik, LOG_FLOOR)) for belief, loglik in steps)
        return np.fromiter(every, object)[:, None] if steps else None

    def _step(self, t: int, previous: Particle | None, count: int) -> NDArray[np.object_]:
        if self._ahead is None:
            cloud = super()._step(t, previous, count)
        else:
            cloud = self._ahead[t].repeat(count)
        if t == self.T - 1 and not cloud[0].failure:
            for doubt in self._engine.warnings(cloud[0].belief):
                self.ssm.report(doubt)
        return cloud

    def start(self) -> Any:
        return self._engine.start(NO_RANDOMNESS)

    def predict(self, belief: Any, t0: float, t1: float) -> Any:
        return self._engine.predict(belief, t0, t1, NO_RANDOMNESS)

    def update(self, belief: Any, time: float, row: Floats) -> tuple[Any, float]:
        return self._engine.update(belief, time, row, NO_RANDOMNESS)

    def moments(self, belief: Any) -> tuple[Floats, Floats]:
        marginals = self._engine.distribution(belief).marginals()
        return marginals.mean()[0], marginals.variance()[0]


class LNA(_Named):
    """The linear noise approximation, in place of `Bootstrap`."""

    method = "lna"


class GPF(_Named):
    """The Gaussian projection filter, in place of `Bootstrap`."""

    method = "gpf"


class QPF(_Named):
    """The quartic projection filter, for one free species, in place of `Bootstrap`."""

    method = "qpf"


class PPF(_Named):
    """The polynomial projection filter of an even degree, in place of `Bootstrap`.

    As the `fk_cls` of PMMH or SMC2, pass `functools.partial(PPF, degree=8)`.
    """

    def __init__(self, ssm: StateSpace, data: Any, degree: int = 6) -> None:
        super().__init__(ssm, data)
        self.degree = as_method(f"ppf:{degree}").size
        self.method = f"ppf:{self.degree}"


class Gamma(_Named):
    """The gamma projection filter, for one species, in place of `Bootstrap`."""

    method = "gamma"


class GammaClosure(_Named):
    """Gamma moment closure, for one species, in place of `Bootstrap`."""

    method = "gamma-closure"


class Exact(_Named):
    """The master-equation filter, in place of `Bootstrap`."""

    method = "exact"


class Bridge(OnStateSpace):
    """A particle filter whose paths are steered towards the next row, in place of `Bootstrap`.

    A particle is a state of the StateSpace, and then the log of its last path's likelihood ratio.
    """

    @functools.cached_property
    def _engine(self) -> Steering:
        return Steering(bind(self.ssm.model))

    def M0(self, N: int) -> Floats:
        return self._move(0, None, N)

    def M(self, t: int, xp: Floats) -> Floats:
        return self._move(t, xp[:, :-1], len(xp))

    def logG(self, t: int, xp: Floats | None, x: Floats) -> Floats:
        return self.ssm.PY(t, None, x[:, :-1]).logpdf(self.data[t]) + np.nan_to_num(x[:, -1])

    def default_moments(self, W: Floats, X: Floats) -> dict[str, Floats]:
        return super().default_moments(W, X[:, : self.du])

    def _move(self, t: int, previous: Floats | None, size: int) -> Floats:
        ssm = self.ssm

        def steered(starts: Floats, rng: np.random.Generator) -> Floats:
            even, interval = np.full(size, 1 / size), ssm.interval(t)
            return np.column_stack(self._engine.move(starts, even, interval, self.data[t], rng))

        return moved(ssm, steered, previous, size, len(network_of(ssm.model).variables) + 1)
