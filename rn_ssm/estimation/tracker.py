"""`Tracker`: filtering as the rows arrive."""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.estimation.derived import derived_names, joint_step, read_derived
from rn_ssm.estimation.estimate import Derived, Estimate, Track
from rn_ssm.estimation.series_notes import warn_of
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.formats.tables.reader import find_column
from rn_ssm.formats.tables.series import Series, checked_rows, model_times, require_observations
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.numerics.seeds import Random, Seed


class _Step(NamedTuple):
    """What it takes to do one row again, for its estimate's `derived`."""

    method: Method
    model: Model
    before: Any
    interval: tuple[float, float]
    row: Floats
    rng: Random

    def derived(self, estimate: Estimate) -> Derived:
        bound = bind(self.model)
        derived_names(bound.network)
        engine = self.method.build(self.model)
        rng = copy.deepcopy(self.rng)
        spare = np.random.default_rng(0)
        _, joint = joint_step(engine, self.before, self.interval, self.row, rng, spare)
        return Derived.beside(estimate, {None: read_derived(bound, joint, self.interval[1], spare)})


class Tracker:
    """Online filtering in constant memory. Row by row, its answers are those of `filter`.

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
        method: MethodLike = "gpf",
        seed: Seed = None,
        *,
        max_events: int = MAX_EVENTS,
    ) -> None:
        self._method = as_method(method)
        self._model = limited(model, max_events)
        require_observations(network_of(model))
        self._engine = self._method.build(self._model)
        self._rng = self._method.generator(seed)
        self._belief = self._engine.start(self._rng)
        self._warnings: list[str] = []
        self.loglik = 0.0
        self.time: float | None = None

    def update(self, time: Any, row: Any) -> Estimate:
        """Take one more row, and return the estimate at its time.

        A row that raises an error leaves the tracker as it was.

        Args:
            time: A number or a date, after the last row's.
            row: Maps column names to values, or lists the values in the order of
                `model.observed`. NaN or None is an empty cell.
        """
        engine = self._engine
        network = network_of(self._model)
        times = model_times(network, [time], "time")
        if self.time is not None and times[0] <= self.time:
            raise InputError(f"The time {times[0]:g} does not come after the last, {self.time:g}.")
        rows = checked_rows(network, times, [self._cells(row)], lambda _: "The row")
        before = network.start_time if self.time is None else self.time
        # Nothing is kept until all that can fail is done, and that includes the random numbers.
        rng = copy.deepcopy(self._rng)
        now = float(times[0])
        belief, loglik = engine.take_stop(self._belief, before, now, rows[0], rng)
        marginals = engine.marginals_at(belief, now)
        diagnostics = engine.diagnostics(belief)
        choices = engine.choices(belief)
        warnings = engine.warnings(belief)
        warn_of([each for each in warnings if each not in self._warnings], self._method)

        step = _Step(self._method, self._model, self._belief, (before, now), rows[0], self._rng)
        self._belief = belief
        self._rng = rng
        self._warnings = warnings
        self.time = now
        self.loglik += loglik
        error = math.nan if self._method.is_random else 0.0
        data = Series(times, rows)
        track = Track(times, marginals, self.loglik, data, diagnostics, error, choices)
        label = str(self._method)
        return Estimate(self._model, label, None, {None: track}, warnings, derive=step.derived)

    def __getstate__(self) -> dict[str, Any]:
        """Machine code is not pickled, but generated again."""
        return {name: value for name, value in vars(self).items() if name != "_engine"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._engine = self._method.build(self._model)

    def _cells(self, row: Any) -> list[Any] | Floats:
        if hasattr(row, "_asdict"):  # as from DataFrame.itertuples
            row = row._asdict()
        if isinstance(row, Mapping | pd.Series):
            names, values = zip(*row.items(), strict=True) if len(row) else ((), ())
            row = [values[find_column(name, names, "The row")] for name in self._model.observed]
        return [np.nan if pd.isna(cell) else cell for cell in np.ravel(np.array(row, dtype=object))]

    def __repr__(self) -> str:
        return f"<Tracker by {self._method} at time {self.time}, loglik {self.loglik:.6g}>"
