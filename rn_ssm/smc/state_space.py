"""A model as a `particles` StateSpaceModel."""

from __future__ import annotations

import collections
import copy
import functools
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.data.clock import model_times
from rn_ssm.data.readings import checked_rows
from rn_ssm.errors import FilterWarning, InputError, whole_number
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.process.observations import draw_rows
from rn_ssm.simulation.paths import whole_paths
from rn_ssm.smc.library import StateSpaceModel
from rn_ssm.smc.transitions import Measurement, Transition, fresh_generator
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
    and each reaction whose firings are observed. Step t of the data has one value for each of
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
        self.model = limited(model, max_events)
        self.times = model_times(network_of(model), times, "times")
        self.max_events = whole_number(max_events, "max_events")
        self.problems: collections.deque[str] = collections.deque(maxlen=_PROBLEMS_KEPT)
        self._last_checked: dict[bytes, Floats] = {}

    @_ModelFamily
    def with_params(self, /, **values: float) -> StateSpace:
        """A copy with other values. Pass this method as the `ssm_cls` of the samplers."""
        from rn_ssm.smc.priors import on_support  # it cannot be imported without particles

        changed = copy.copy(self)
        changed.model = self.model.with_params(**on_support(network_of(self.model), values))
        return changed

    def PX0(self) -> Transition:
        """The state at times[0], which is reached by simulation from the model's start time."""
        return Transition(self, 0, None)

    def PX(self, t: int, xp: Floats) -> Transition:
        return Transition(self, t, xp)

    def PY(self, t: int, xp: Floats | None, x: Floats) -> Measurement:
        return Measurement(self, t, xp, x)

    def simulate(self, T: int | None = None) -> tuple[list[Floats], list[Floats]]:
        """States and data at the first T times (by default all), as lists of one-row arrays."""
        steps = len(self.times) if T is None else whole_number(T, "T")
        self.interval(steps - 1)
        bound = bind(self.model)
        rng = fresh_generator()
        states = whole_paths(bound, self.times[:steps], 1, rng)[0]
        rows = draw_rows(bound, states, self.times[:steps], rng)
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

    def __deepcopy__(self, memo: object) -> StateSpace:
        return self


def rows_for(ssm: StateSpace, data: Any) -> Floats:
    """The data over (step, column). A sampler passes the same array at every iteration."""
    network = network_of(ssm.model)
    times = ssm.times[: len(data)]
    if not (isinstance(data, np.ndarray) and data.dtype == float):
        return checked_rows(network, times, data)
    key = data.tobytes()
    rows = ssm._last_checked.get(key)
    if rows is None or len(rows) != len(data):
        rows = checked_rows(network, times, data)
        ssm._last_checked.clear()
        ssm._last_checked[key] = rows
    return rows
