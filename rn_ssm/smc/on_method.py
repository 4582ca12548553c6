"""Any method as a Feynman–Kac model, which is what calling a Method gives."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters import driver
from rn_ssm.filters.base import BuiltInFilter, Filter
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import as_findings
from rn_ssm.model.model import network_of
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.smc.adapter import Deterministic, Particle
from rn_ssm.smc.state_space import StateSpace
from rn_ssm.smc.transitions import LOG_FLOOR, fresh_generator

# The most steps times squared variables to work out ahead. SMC2 keeps it for each particle.
_MOST_AHEAD = 8000


class OnMethod(Deterministic):
    """A Method inside `particles`. A random one takes its randomness from `np.random`."""

    method: Any

    @classmethod
    def _is_ours(cls) -> bool:
        """A user's subclass may have changed the steps."""
        return cls.__module__.startswith("rn_ssm.")

    @functools.cached_property
    def _engine(self) -> Filter[Any]:
        return self.method.build(self.ssm.model)

    @functools.cached_property
    def _ahead(self) -> NDArray[np.object_] | None:
        """Every step's particle, where that is cheap. A failure is left to its own step."""
        if not self._is_ours() or self.T * self.du**2 > _MOST_AHEAD:
            return None
        try:
            engine = self._engine
            compiled = isinstance(engine, BuiltInFilter) and engine.whole_series(self._schedule())
            steps = compiled.history() if compiled else []
        except (InputError, FilterError):
            return None
        if not steps:
            return None
        at_rows = (steps[stop] for stop in self._observed.schedule.wanted)
        every = (Particle(belief, max(loglik, LOG_FLOOR)) for belief, loglik in at_rows)
        return np.fromiter(every, object)[:, None]

    def start(self) -> Any:
        return driver.opening_belief(self._engine, self._schedule(), self._rng())

    def predict(self, belief: Any, t0: float, t1: float) -> Any:
        return self._engine.predict(belief, t0, t1, self._rng())

    def update(self, belief: Any, time: float, row: Floats) -> tuple[Any, float]:
        engine = self._engine
        belief, loglik = engine.update(belief, time, row, self._rng())
        counters = np.arange(self.du, len(network_of(self.ssm.model).variables))
        if len(counters) and not driver.resets_in_update(engine):
            belief = engine.reset(belief, counters)
        return belief, loglik

    def moments(self, belief: Any) -> tuple[Floats, Floats]:
        marginals = self._engine.distribution(belief).marginals()
        return marginals.mean()[0], marginals.variance()[0]

    def _schedule(self) -> Schedule:
        return self._observed.schedule

    def _rng(self) -> Random:
        return fresh_generator() if self._engine.is_random else NO_RANDOMNESS

    def _advance(
        self, belief: Any, t0: float, t1: float, row: Any, reset: Ints
    ) -> tuple[Any, float]:
        if not self._is_ours():
            return super()._advance(belief, t0, t1, row, reset)
        step = driver.take(self._engine, belief, t0, t1, row, reset, self._rng())
        return step.after, step.loglik

    def _step(self, t: int, previous: Particle | None, count: int) -> NDArray[np.object_]:
        if self._ahead is None:
            cloud = super()._step(t, previous, count)
        else:
            cloud = self._ahead[t].repeat(count)
        if t == self.T - 1 and not cloud[0].failure:
            for finding in as_findings(self._engine.warnings(cloud[0].belief)):
                self.ssm.report(str(finding))
        return cloud


def feynman_kac(method: Any, ssm: StateSpace, data: Any) -> OnMethod:
    """What calling a Method gives."""
    model = OnMethod(ssm, data)
    model.method = method
    return model
