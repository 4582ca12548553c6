"""`Tracker`: filtering as the rows arrive."""

import bisect
import copy
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data.bind import bind_row, on_calendar
from rn_ssm.data.clock import Calendar, row_time
from rn_ssm.data.panel import Panel, Series
from rn_ssm.data.periods import Periods, with_periods_kept
from rn_ssm.data.readings import own_columns, require_observations
from rn_ssm.errors import InputError
from rn_ssm.estimation.derived import derived_names, joint_at, read_derived
from rn_ssm.estimation.estimate import Derived, Estimate, Track
from rn_ssm.estimation.series_notes import texts_of, warn_of
from rn_ssm.filters.base import Filter
from rn_ssm.filters.driver import Run, Step, marginals_at, take
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.model.columns import with_extra_columns, with_own_counters
from rn_ssm.model.covariates import data_covariates
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.numerics.seeds import Random, Seed

# So many daily rows hold four monthly counts, which is enough to tell their spacing.
_KEPT = 128


def _derived(method: Method, model: Model, step: Step, estimate: Estimate) -> Derived:
    """That of one row's estimate."""
    bound = bind(model)
    derived_names(bound.network)
    rng = np.random.default_rng(0)
    marginals = read_derived(bound, joint_at(method.build(model), step, rng), step.t1, rng)
    return Derived.beside(estimate, {None: estimate._tracks[None]._replace(marginals=marginals)})


class _State(NamedTuple):
    """A run after some rows. Before the first, it has no time."""

    belief: Any
    rng: Random
    time: float | None
    loglik: float


class _Row(NamedTuple):
    """Each has its own model, since it may bring replicates, bounds or covariates.

    Attributes:
        cells: Over that model's columns.
        marks: Over the user's columns: 0 for a reading of any kind, and else NaN.
        reset: The columns of the state that start again after it.
    """

    model: Model
    time: float
    cells: Floats
    marks: Floats
    reset: Ints = np.empty(0, dtype=np.int64)

    @classmethod
    def of(cls, model: Model, time: float, cells: Floats) -> "_Row":
        network = network_of(model)
        read = set(itertools.compress(network.source_columns, ~np.isnan(cells)))
        marks = np.array([0 if name in read else np.nan for name in own_columns(network)])
        return cls(model, time, cells, marks)


class _Window(NamedTuple):
    """The last rows, from which the periods of counts are told.

    Attributes:
        anchors: The state before those rows, and any that will replace it.
        rows: Up to twice `_KEPT` of them.
        periods: Those of each counter.
    """

    anchors: tuple[_State, ...]
    rows: tuple[_Row, ...] = ()
    periods: tuple[Periods, ...] = ()

    def extended(self, row: _Row, panel: Panel, state: _State) -> tuple["_Window", Panel, _State]:
        """With one more row; the panel with any findings; and the state to go on from."""
        anchors, rows = self.anchors, (*self.rows, row)
        if len(rows) > 2 * _KEPT:
            anchors, rows = anchors[1:], rows[_KEPT + 1 :]
        network = network_of(with_extra_columns(row.model, ())[0])
        if not network.counters:
            return _Window(anchors, rows), panel, state
        series = Series(np.array([x.time for x in rows]), np.array([x.marks for x in rows]))
        panel = with_periods_kept(network, panel._replace(series={None: series}))
        periods = panel.series[None].periods
        since, until = (-math.inf if x.time is None else x.time for x in (anchors[0], state))
        for old, new in zip(self.periods, periods, strict=False):
            was, now = (x[(since < x) & (x <= until)] for x in (old.edges, new.edges))
            slack = new.spacing.slack if new.spacing else 0
            if len(was) != len(now) or (np.abs(was - now) > slack).any():
                return _Window(anchors[:1], rows, periods), panel, anchors[0]
        return _Window(anchors, rows, periods), panel, state

    def stops(self, after: float | None) -> Iterator[_Row]:
        """The later rows with their resets, and an empty one wherever else a period begins."""
        earlier = -math.inf if after is None else after
        first = len(network_of(self.rows[-1].model).reported)
        for row in self.rows[bisect.bisect(self.rows, earlier, key=lambda x: x.time) :]:
            edges = [x.edges[(earlier < x.edges) & (x.edges <= row.time)] for x in self.periods]
            for time in sorted({row.time}.union(*(each.tolist() for each in edges))):
                cells = row.cells if time == row.time else np.full_like(row.cells, np.nan)
                reset = first + np.flatnonzero([time in each for each in edges])
                yield row._replace(time=time, cells=cells, reset=reset)
            earlier = row.time

    def passing(self, state: _State) -> "_Window":
        """With this state as the next anchor, if that is its place."""
        is_due = len(self.rows) > _KEPT and state.time == self.rows[_KEPT].time
        return self._replace(anchors=(self.anchors[0], state)) if is_due else self


class Tracker:
    """Online filtering in constant memory. Row by row, its answers are those of `filter`.

    Under `auto` it keeps checking, and filters the last rows again by another method when it must.
    It does the same when a row shows that earlier counts of firings had other periods.

    `loglik` is the log-likelihood of the rows so far, and `time` that of the last one. It can be
    pickled, and then goes on as it would have.

    Args:
        model: From `load` or `parse`.
        method: As in `filter`.
        seed: Makes a random method repeatable.
        max_events: The most events on one simulated path between two times.
    """

    _window: _Window | None = None

    def __init__(
        self,
        model: Model,
        method: MethodLike = "auto",
        seed: Seed = None,
        *,
        max_events: int = MAX_EVENTS,
    ) -> None:
        self._method = as_method(method)
        # Which columns have the same periods is not yet known, so they share no counter.
        self._model = with_own_counters(limited(model, max_events), {x: x for x in model.observed})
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
        now, calendar, period = row_time(network_of(self._model), time, row, self._calendar)
        if self.time is not None and now <= self.time:
            raise InputError(f"The time {now:g} does not come after the last, {self.time:g}.")
        plain = on_calendar(self._model, calendar, period)
        since = calendar.moved([now], period, -1)[0] if calendar and period else None
        # Replicates and censored cells add columns to the model, but leave its state as it is.
        model, cells = bind_row(plain, now, row, self._latest, since)
        panel = Panel(None, {}, calendar, period=period)

        # Nothing is kept until all that can fail is done, and that includes the random numbers.
        state = _State(self._belief, self._rng, self.time, self.loglik)
        window = self._window or _Window((state,))
        window, panel, state = window.extended(_Row.of(model, now, cells), panel, state)
        for stop in window.stops(after=state.time):
            is_shared = stop.model is self._model
            engine = self._engine if self._engine and is_shared else self._method.build(stop.model)
            rng = copy.deepcopy(state.rng)
            before, t0 = state.belief, state.time
            if t0 is None:
                before = before if self._engine else engine.start(rng)
                t0 = network_of(model).start_time
            step = take(engine, before, t0, stop.time, stop.cells, stop.reset, rng)
            state = _State(step.after, rng, stop.time, state.loglik + step.loglik)
            window = window.passing(state)
        run = Run(engine, np.array([state.loglik]), marginals_at(engine, step), step.after)
        times = np.array([now])
        track = Track.of(run, times, Series(times, cells[None]))
        warnings = texts_of(panel, [*panel.findings, *track.warnings])
        warn_of([each for each in warnings if each not in self._warnings], self._method)

        if plain is not self._model:
            self._model = plain
            self._engine = self._shared_engine()
        self._belief, self._rng, self.time, self.loglik = state
        self._window = window if network_of(model).counters else None
        self._latest = model
        self._warnings = warnings
        self._calendar = calendar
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
