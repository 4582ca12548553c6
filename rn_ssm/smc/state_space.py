"""A model as a `particles` StateSpaceModel."""

from __future__ import annotations

import collections
import copy
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from particles import distributions, state_space_models

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, FilterWarning, InputError, whole_number
from rn_ssm.formats.tables.series import checked_rows, model_times
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.process.observations import draw_rows, log_likelihoods, no_survivor
from rn_ssm.simulation.paths import advance, start_states, whole_paths

# Stands for log 0. If every weight were −∞, `logLt` would be NaN, and PMMH would freeze.
LOG_FLOOR = -1e100

_WARNINGS_SHOWN = 3
_PROBLEMS_KEPT = 100


class StateSpace(state_space_models.StateSpaceModel):
    """The counts of `model` at `times`, which may be irregular: X_t is the state at times[t].

    Particles are float arrays over (particle, species), with a further column for each reaction
    whose firings are observed. Step t of the data has one value for each of `model.observed`, with
    NaN where nothing was measured. Randomness comes from `np.random`, as everywhere in `particles`.

    A sampler must be able to try any parameters, so a filter that fails inside `particles` does
    not raise. Its log-likelihood drops to −1e100, and the reason goes to `problems`, which keeps
    the latest 100 and is shared with the copies from `with_params`. The first few are also
    warnings.
    """

    def __init__(self, model: Model, times: ArrayLike, *, max_events: int = MAX_EVENTS) -> None:
        self.model = limited(model, max_events)
        self.times = model_times(network_of(model), times, "times")
        self.max_events = whole_number(max_events, "max_events")
        self.problems: collections.deque[str] = collections.deque(maxlen=_PROBLEMS_KEPT)
        self._last_checked: dict[bytes, Floats] = {}

    def with_params(self, /, **values: float) -> StateSpace:
        """A copy with other values. Pass this method as the `ssm_cls` of PMMH or SMC2."""
        changed = copy.copy(self)
        changed.model = self.model.with_params(**values)
        return changed

    def PX0(self) -> distributions.ProbDist:
        """The state at times[0], which is reached by simulation from the model's start time."""
        return _Transition(self, 0, None)

    def PX(self, t: int, xp: Floats) -> distributions.ProbDist:
        return _Transition(self, t, xp)

    def PY(self, t: int, xp: Floats | None, x: Floats) -> distributions.ProbDist:
        return _Measurement(self, t, x)

    def simulate(self, T: int | None = None) -> tuple[list[Floats], list[Floats]]:
        """States and data at the first T times (by default all), as lists of one-row arrays."""
        steps = len(self.times) if T is None else whole_number(T, "T")
        self.interval(steps - 1)
        bound, rng = bind(self.model), fresh_generator()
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
        raise _needs_density("GuidedPF")

    def proposal(self, t: int, xp: Floats, data: Any) -> NoReturn:
        raise _needs_density("GuidedPF")

    def upper_bound_log_pt(self, t: int) -> NoReturn:
        raise _needs_density("Backward sampling")

    def __deepcopy__(self, memo: object) -> StateSpace:
        return self


def rows_for(ssm: StateSpace, data: Any) -> Floats:
    """The data over (step, column). A sampler passes the same array at every iteration."""
    network, times = network_of(ssm.model), ssm.times[: len(data)]
    if not (isinstance(data, np.ndarray) and data.dtype == float):
        return checked_rows(network, times, data)
    rows = ssm._last_checked.get(key := data.tobytes())
    if rows is None or len(rows) != len(data):
        rows = checked_rows(network, times, data)
        ssm._last_checked.clear()
        ssm._last_checked[key] = rows
    return rows


def _needs_density(algorithm: str) -> NotImplementedError:
    return NotImplementedError(
        f"{algorithm} needs the transition density, which a jump process does not have in closed "
        "form. Use Bootstrap without qmc, or a deterministic filter such as rn_ssm.GPF."
    )


def fresh_generator() -> np.random.Generator:
    """Seeded from `np.random` at each call: a kept one would make multiSMC's runs identical."""
    return np.random.default_rng(np.random.randint(2**63, dtype=np.int64))


def moved(
    ssm: StateSpace,
    move: Callable[[Floats, np.random.Generator], Floats],
    previous: Floats | None,
    size: int,
    width: int,
) -> Floats:
    """`move` on the previous particles, or else on starting ones, with their counters at 0.

    After a failure all `width` columns are NaN, which `_Measurement` turns into the floor.
    """
    rng = fresh_generator()
    if previous is None or not np.isnan(previous).any():
        try:
            bound = bind(ssm.model)
            if previous is None:
                starts = start_states(bound, size, rng)
            else:
                starts = np.full((size, previous.shape[1]), previous, dtype=float)
            starts[:, len(bound.network.species) :] = 0
            return move(starts, rng)
        except (InputError, FilterError) as error:
            ssm.report(str(error))
    return np.full((size, width), np.nan)


class _Transition(distributions.ProbDist):
    def __init__(self, ssm: StateSpace, t: int, previous: Floats | None) -> None:
        self.ssm, self.t, self.previous = ssm, t, previous
        self.dim = len(network_of(ssm.model).variables)

    def rvs(self, size: int | None = None) -> Floats:
        ssm, times = self.ssm, np.array(self.ssm.interval(self.t))
        previous = None if self.previous is None else np.reshape(self.previous, (-1, self.dim))

        def simulated(starts: Floats, rng: np.random.Generator) -> Floats:
            return advance(bind(ssm.model), starts, times, rng)[:, 0]

        size = size or (1 if previous is None else len(previous))
        return moved(ssm, simulated, previous, size, self.dim)

    def logpdf(self, x: Floats) -> NoReturn:
        raise _needs_density("Backward sampling")

    def ppf(self, u: Floats) -> NoReturn:
        raise _needs_density("SQMC")


class _Measurement(distributions.ProbDist):
    def __init__(self, ssm: StateSpace, t: int, states: Floats) -> None:
        self.ssm, self.t = ssm, t
        size = len(network_of(ssm.model).variables)
        self.states = np.asarray(states, dtype=float).reshape(-1, size)
        self.dim = len(ssm.model.observed)

    def rvs(self, size: int | None = None) -> Floats:
        states = np.broadcast_to(self.states, (size or len(self.states), self.states.shape[1]))
        time = self.ssm.times[self.t]
        return draw_rows(bind(self.ssm.model), states, time, fresh_generator())

    def logpdf(self, y: ArrayLike) -> Floats:
        ssm, times = self.ssm, self.ssm.times[self.t : self.t + 1]
        row = checked_rows(network_of(ssm.model), times, [y])[0]
        if not np.isnan(self.states).any():
            try:
                bound = bind(ssm.model)
                scores = log_likelihoods(bound, self.states, times[0], row)
                if scores.max() > LOG_FLOOR:
                    return np.maximum(scores, LOG_FLOOR)
                raise no_survivor(bound, self.states, times[0], row)
            except (InputError, FilterError) as error:
                ssm.report(str(error))
        return np.full(len(self.states), LOG_FLOOR)
