"""A model's transition and measurement as `particles` distributions, which never raise."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from typing import NamedTuple, NoReturn, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Flags, Floats
from rn_ssm.data.panel import Series
from rn_ssm.data.readings import checked_rows
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.schedule import Interval, Schedule
from rn_ssm.model.model import Model, bind, network_of
from rn_ssm.model.network import Network
from rn_ssm.numerics.seeds import Random
from rn_ssm.process.observations import draw_rows, log_likelihoods, no_survivor
from rn_ssm.simulation.paths import advance, start_states
from rn_ssm.simulation.toolkit import require_memoryless
from rn_ssm.smc.library import ProbDist
from rn_ssm.smc.unsupported import NO_DENSITY, unsupported

# Stands for log 0. If every weight were −∞, `logLt` would be NaN, and PMMH would freeze.
LOG_FLOOR = -1e100

# Which particles of a live array have no weight, by the array's id. `particles` shows us no
# weights, but hands the same array to the next step unless it has resampled.
_weightless: dict[int, Flags] = {}


class StateSpace(Protocol):
    """What these distributions need of the class of this name."""

    model: Model
    times: Floats

    def interval(self, t: int) -> tuple[float, float]: ...
    def report(self, problem: str) -> None: ...


class Observed(NamedTuple):
    """A series as `particles` goes through it.

    Attributes:
        rows: Over (step, column).
        schedule: The same with an empty row wherever else a count's period begins.
        legs: For each step, the schedule's intervals. The last of them ends at its row.
    """

    rows: Floats
    schedule: Schedule
    legs: list[list[Interval]]

    @classmethod
    def of(cls, network: Network, series: Series) -> Observed:
        schedule = Schedule.of(series)
        every = list(schedule.intervals(network))
        ends = itertools.pairwise([-1, *schedule.wanted])
        return cls(series.rows, schedule, [every[a + 1 : b + 1] for a, b in ends])


def fresh_generator() -> Random:
    """Seeded from `np.random` at each call: a kept one would make multiSMC's runs identical."""
    return np.random.default_rng(np.random.randint(2**63, dtype=np.int64))


def moved(
    transition: Transition,
    move: Callable[[Floats, float, float, Random], Floats],
    size: int,
    width: int,
) -> Floats:
    """`move` between two times, once the particles are past the last reset before the step's row.

    After a failure all `width` columns are NaN, which `Measurement` turns into the floor.
    """
    ssm, t, previous, data = transition.ssm, transition.t, transition.previous, transition.data
    now, end = ssm.interval(t)
    rng = fresh_generator()
    if previous is None or not np.isnan(previous).any():
        try:
            bound = bind(ssm.model)
            if previous is None:
                states = start_states(bound, size, rng)
            else:
                states = np.full((size, previous.shape[1]), previous, dtype=float)
            legs = [*(data.legs[t - 1][-1:] if t else ()), *data.legs[t][:-1]] if data else []
            for _, time, _, reset in legs:
                if time > now:
                    states = advance(bound, states, np.array([now, time]), rng)[:, 0]
                states[:, reset] = 0
                now = time
            return move(states, now, end, rng)
        except (InputError, FilterError) as error:
            ssm.report(str(error))
    return np.full((size, width), np.nan)


class Transition(ProbDist):
    """The state at step t, given the particles of the step before, if there was one.

    The data say when counters start again, so a model without any needs none.
    """

    def __init__(
        self, ssm: StateSpace, t: int, previous: Floats | None, data: Observed | None
    ) -> None:
        self.ssm = ssm
        self.t = t
        require_memoryless(network_of(ssm.model), "a particle filter of `particles`")
        self.dim = len(network_of(ssm.model).variables)
        self.previous = None if previous is None else np.reshape(previous, (-1, self.dim))
        self.data = data

    def rvs(self, size: int | None = None) -> Floats:
        def simulated(states: Floats, t0: float, t1: float, rng: Random) -> Floats:
            return advance(bind(self.ssm.model), states, np.array([t0, t1]), rng)[:, 0]

        count = size or (1 if self.previous is None else len(self.previous))
        return moved(self, simulated, count, self.dim)

    def logpdf(self, x: Floats) -> NoReturn:
        raise unsupported(NO_DENSITY)

    def ppf(self, u: Floats) -> NoReturn:
        raise unsupported(NO_DENSITY, "SQMC")


class Measurement(ProbDist):
    """The row at step t, given each particle. A particle may have more columns than a state."""

    def __init__(self, ssm: StateSpace, t: int, previous: Floats | None, cloud: Floats) -> None:
        self.ssm = ssm
        self.t = t
        self.dim = len(ssm.model.observed)
        self._cloud = cloud
        self._had_no_weight = _weightless.get(id(previous))
        width = len(network_of(ssm.model).variables)
        states = np.asarray(cloud, dtype=float)
        self.states = states[:, :width] if states.ndim == 2 else states.reshape(-1, width)

    def rvs(self, size: int | None = None) -> Floats:
        states = np.broadcast_to(self.states, (size or len(self.states), self.states.shape[1]))
        time = self.ssm.times[self.t]
        return draw_rows(bind(self.ssm.model), states, time, fresh_generator())

    def logpdf(self, y: ArrayLike) -> Floats:
        times = self.ssm.times[self.t : self.t + 1]
        [row] = checked_rows(network_of(self.ssm.model), times, [y])
        if not np.isnan(self.states).any():
            try:
                return self._log_weights(times[0], row)
            except (InputError, FilterError) as error:
                self.ssm.report(str(error))
        return np.full(len(self.states), LOG_FLOOR)

    def _log_weights(self, time: float, row: Floats) -> Floats:
        bound = bind(self.ssm.model)
        log_weights = np.maximum(log_likelihoods(bound, self.states, time, row), LOG_FLOOR)
        is_weightless = log_weights == LOG_FLOOR
        if self._had_no_weight is not None:
            is_weightless |= self._had_no_weight
        if is_weightless.all():
            alive = slice(None) if self._had_no_weight is None else ~self._had_no_weight
            raise no_survivor(bound, self.states[alive], time, row)
        if is_weightless.any() and isinstance(self._cloud, np.ndarray):
            _weightless[id(self._cloud)] = is_weightless
            weakref.finalize(self._cloud, _weightless.pop, id(self._cloud), None)
        return log_weights
