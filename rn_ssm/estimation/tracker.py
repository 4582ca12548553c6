"""`Tracker`: filtering as the rows arrive."""

import copy
import functools
from typing import Any

import numpy as np

from rn_ssm.data.bind import bind_row, on_calendar
from rn_ssm.data.clock import Calendar, calendar_of, model_times
from rn_ssm.data.panel import Series
from rn_ssm.data.readings import require_observations
from rn_ssm.errors import InputError
from rn_ssm.estimation.derived import derived_names, joint_at, read_derived
from rn_ssm.estimation.estimate import Derived, Estimate, Track
from rn_ssm.estimation.series_notes import warn_of
from rn_ssm.filters.base import Filter
from rn_ssm.filters.driver import Run, Step, marginals_at, take
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.findings import worded
from rn_ssm.model.covariates import data_covariates
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.numerics.seeds import Seed


def _derived(method: Method, model: Model, step: Step, estimate: Estimate) -> Derived:
    """That of one row's estimate."""
    bound = bind(model)
    derived_names(bound.network)
    rng = np.random.default_rng(0)
    marginals = read_derived(bound, joint_at(method.build(model), step, rng), step.t1, rng)
    return Derived.beside(estimate, {None: estimate._tracks[None]._replace(marginals=marginals)})


class Tracker:
    """Online filtering in constant memory. Row by row, its answers are those of `filter`.

    Under `auto` it keeps checking, and filters the last rows again by another method when it must.

    `loglik` is the log-likelihood of the rows so far, and `time` that of the last one. It can be
    pickled, and then goes on as it would have.

    Args:
        model: From `load` or `parse`.
        method: As in `filter`.
        seed: Makes a random method repeatable.
        max_events: The most events on one simulated path between two times.
    """

    def __init__(
        self,
        model: Model,
        method: MethodLike = "auto",
        seed: Seed = None,
        *,
        max_events: int = MAX_EVENTS,
    ) -> None:
        self._method = as_method(method)
        self._model = limited(model, max_events)
        require_observations(network_of(model))
        self._method.require_honoured(network_of(model))
        self._rng = self._method.generator(seed)
        # The model as the last row left it, with that row's covariates.
        self._latest: Model | None = None
        self._engine = self._shared_engine()
        self._belief = self._engine.start(self._rng) if self._engine else None
        self._warnings: list[str] = []
        self._calendar: Calendar | None = None
        self.loglik = 0.0
        self.time: float | None = None

    def update(self, time: Any, row: Any) -> Estimate:
        """Take one more row, and return the estimate at its time.

        A row that raises an error leaves the tracker as it was.

        Args:
            time: A number or a date, after the last row's.
            row: Maps column names to values, or lists the values in the order of
                `model.observed`. NaN or None is an empty cell, text such as '<5' a censored one,
                and a list holds replicates.
        """
        network = network_of(self._model)
        calendar = self._calendar or calendar_of(network, [time])
        times = model_times(network, [time], "time", calendar=calendar)
        now = float(times[0])
        if self.time is not None and now <= self.time:
            raise InputError(f"The time {now:g} does not come after the last, {self.time:g}.")
        before = network.start_time if self.time is None else self.time
        plain = on_calendar(self._model, calendar)
        # Replicates and censored cells add columns to the model, but leave its state as it is.
        model, cells = bind_row(plain, now, row, self._latest)
        is_shared = model is self._model
        engine = self._engine if self._engine and is_shared else self._method.build(model)

        # Nothing is kept until all that can fail is done, and that includes the random numbers.
        rng = copy.deepcopy(self._rng)
        earlier = self._belief
        if self._engine is None and self.time is None:
            earlier = engine.start(rng)
        bound = bind(model)
        reset = np.arange(len(network.reported), len(bound.network.variables))
        step = take(engine, earlier, before, now, cells, reset, rng)
        total = np.array([self.loglik + step.loglik])
        run = Run(engine, total, marginals_at(engine, step), step.after)
        track = Track.of(run, times, Series(times, cells[None]))
        warnings = worded(track.warnings, date=calendar and calendar.text)
        warn_of([each for each in warnings if each not in self._warnings], self._method)

        if plain is not self._model:
            self._model = plain
            self._engine = self._shared_engine()
        self._latest = model
        self._belief = step.after
        self._rng = rng
        self._warnings = warnings
        self._calendar = calendar
        self.time = now
        self.loglik = track.loglik
        label = str(self._method)
        derive = functools.partial(_derived, self._method, model, step)
        return Estimate(
            model, label, None, {None: track}, warnings, calendar=calendar, derive=derive
        )

    def __getstate__(self) -> dict[str, Any]:
        """Machine code is not pickled, but generated again."""
        return {name: value for name, value in vars(self).items() if name != "_engine"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._engine = self._shared_engine()

    def _shared_engine(self) -> Filter[Any] | None:
        """That for plain rows. There is none if the model takes covariates from each row."""
        return None if data_covariates(self._model) else self._method.build(self._model)

    def __repr__(self) -> str:
        return f"<Tracker by {self._method} at time {self.time}, loglik {self.loglik:.6g}>"
