"""A model as a `particles` StateSpaceModel."""

from __future__ import annotations

import collections
import copy
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.data.clock import calendar_of, model_times
from rn_ssm.data.panel import Panel, Series
from rn_ssm.data.periods import with_periods_kept
from rn_ssm.data.readings import checked_rows
from rn_ssm.errors import FilterWarning, InputError, whole_number
from rn_ssm.model.columns import with_own_counters
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.process.observations import draw_rows
from rn_ssm.simulation.paths import whole_paths
from rn_ssm.simulation.simulate import simulated_periods
from rn_ssm.smc.library import StateSpaceModel
from rn_ssm.smc.transitions import Measurement, Observed, Transition, fresh_generator
from rn_ssm.smc.unsupported import NO_DENSITY, unsupported

_WARNINGS_SHOWN = 3
_PROBLEMS_KEPT = 100


class _ModelFamily:
    """A method that stands for a class of models, whose `state_container` ParticleGibbs wants."""

    def __init__(self, function: Callable[..., StateSpace]) -> None:
        self._function = function

    def __get__(self, ssm: StateSpace | None, owner: type) -> Callable[..., StateSpace]:
        if ssm is None:
            return self._function
        family = functools.partial(_with_params, ssm)
        width = len(network_of(ssm.model).variables)
        vars(family)["state_container"] = functools.partial(_state_container, width)
        family.__doc__ = self._function.__doc__
        return family


def _with_params(ssm: StateSpace, /, **values: float) -> StateSpace:
    """A function that pickle can find by its name."""
    return StateSpace.with_params(ssm, **values)


def _state_container(width: int, draws: int, steps: int) -> Floats:
    return np.empty((draws, steps, width))


class StateSpace(StateSpaceModel):
    """The counts of `model` at `times`, which may be irregular: X_t is the state at times[t].

    Particles are float arrays over (particle, species), with further columns for each hidden real
    and each observed count of firings. Step t of the data has one value for each of
    `model.observed`, with NaN where nothing was measured. Randomness comes from `np.random`, as
    everywhere in `particles`.

    A sampler must be able to try any parameters, so a filter that fails inside `particles` does
    not raise. Its log-likelihood drops to −1e100, and the reason goes to `problems`, which keeps
    the latest 100 and is shared with the copies from `with_params`. The first few are also
    warnings.

    Args:
        model: From `load` or `parse`.
        times: Increasing numbers or dates, from the model's start time on.
        max_events: The most events on one simulated path between two times.
    """

    def __init__(self, model: Model, times: ArrayLike, *, max_events: int = MAX_EVENTS) -> None:
        # Which columns have the same periods is not yet known, so they share no counter.
        self.model = with_own_counters(limited(model, max_events), {x: x for x in model.observed})
        self.times = model_times(network_of(model), times, "times")
        self.max_events = whole_number(max_events, "max_events")
        self.problems: collections.deque[str] = collections.deque(maxlen=_PROBLEMS_KEPT)
        self._calendar = calendar_of(network_of(model), times)
        # The last data that were seen, by their bytes. Copies share it.
        self._known: dict[bytes, Observed] = {}
        self._caller: tuple[Any, Observed] | None = None

    @_ModelFamily
    def with_params(self, /, **values: float) -> StateSpace:
        """A copy with other values. Pass this method as the `ssm_cls` of the samplers."""
        from rn_ssm.smc.priors import on_support  # it cannot be imported without particles

        changed = copy.copy(self)
        changed.model = self.model.with_params(**on_support(network_of(self.model), values))
        return changed

    def PX0(self) -> Transition:
        """The state at times[0], which is reached by simulation from the model's start time."""
        self._caller = None
        return Transition(self, 0, None, self._callers_data())

    def PX(self, t: int, xp: Floats) -> Transition:
        return Transition(self, t, xp, self._callers_data())

    def PY(self, t: int, xp: Floats | None, x: Floats) -> Measurement:
        return Measurement(self, t, xp, x)

    def simulate(self, T: int | None = None) -> tuple[list[Floats], list[Floats]]:
        """States and data at the first T times (by default all), as lists of one-row arrays."""
        steps = len(self.times) if T is None else whole_number(T, "T")
        self.interval(steps - 1)
        bound = bind(self.model)
        rng = fresh_generator()
        since, is_read = simulated_periods(bound.network, self.times[:steps])
        states = whole_paths(bound, self.times[:steps], 1, rng, since)[0]
        rows = np.where(is_read, draw_rows(bound, states, self.times[:steps], rng), np.nan)
        return list(states[:, None]), list(rows[:, None])

    def interval(self, t: int) -> tuple[float, float]:
        """The times between which step t moves."""
        if t >= len(self.times):
            raise InputError(
                f"Step {t} has no time: this StateSpace has only {len(self.times)}. "
                "Give it one time for each row of data."
            )
        return self.times[t - 1] if t else network_of(self.model).start_time, self.times[t]

    def report(self, problem: str) -> None:
        """Keep the reason for a failure, or for a doubt."""
        self.problems.append(problem)
        if len(self.problems) == _WARNINGS_SHOWN:
            problem += " Further problems go only to the StateSpace's .problems."
        if len(self.problems) <= _WARNINGS_SHOWN:
            warnings.warn(problem, FilterWarning, stacklevel=2)

    def proposal0(self, data: Any) -> NoReturn:
        raise unsupported(NO_DENSITY)

    def proposal(self, t: int, xp: Floats, data: Any) -> NoReturn:
        raise unsupported(NO_DENSITY)

    def upper_bound_log_pt(self, t: int) -> NoReturn:
        raise unsupported(NO_DENSITY)

    def logeta(self, t: int, x: Floats, data: Any) -> NoReturn:
        raise unsupported("needs the next row's likelihood given a state, which has no closed form")

    def _callers_data(self) -> Observed | None:
        """The periods of counts are in the data, which `Bootstrap` does not pass to PX."""
        network = network_of(self.model)
        if not network.counters:
            return None
        data = getattr(sys._getframe(2).f_locals.get("self"), "data", None)
        if self._caller is None or self._caller[0] is not data:
            rows = data
            if data is None:
                rows = np.where(simulated_periods(network, self.times)[1], 0.0, np.nan)
            self._caller = data, observed(self, rows)
        return self._caller[1]

    def __deepcopy__(self, memo: object) -> StateSpace:
        return self


def observed(ssm: StateSpace, data: Any) -> Observed:
    """Data over (step, column), checked. A sampler passes the same array at every iteration."""
    network = network_of(ssm.model)
    ssm.interval(len(data) - 1)
    times = ssm.times[: len(data)]
    if not (isinstance(data, np.ndarray) and data.dtype == float):
        data = checked_rows(network, times, data)
    key = data.tobytes()
    if key not in ssm._known or len(ssm._known[key].rows) != len(data):
        panel = Panel(
            None, {None: Series(times, checked_rows(network, times, data))}, ssm._calendar
        )
        found = Observed.of(network, with_periods_kept(network, panel).series[None])
        ssm._known.clear()
        ssm._known[key] = found
    return ssm._known[key]
