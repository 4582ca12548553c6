"""`Tracker`: filtering as the rows arrive."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.estimation.estimate import Estimate, Track
from rn_ssm.estimation.run import warn_of
from rn_ssm.filters.methods import MethodLike, as_method
from rn_ssm.formats.tables.reader import find_column
from rn_ssm.formats.tables.series import Series, checked_rows, model_times, require_observations
from rn_ssm.model.model import MAX_EVENTS, Model, limited, network_of
from rn_ssm.numerics.seeds import Seed


class Tracker:
    """Online filtering in constant memory. Row by row, its answers are those of `filter`.

    `loglik` is the log-likelihood of the rows so far, and `time` that of the last one.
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
        self._doubts: list[str] = []
        self.loglik = 0.0
        self.time: float | None = None

    def update(self, time: Any, row: Any) -> Estimate:
        """Take one more row, and return the estimate at its time.

        `row` maps column names to values, or lists the values in the order of `model.observed`.
        NaN or None is an empty cell. A row that raises an error leaves the tracker as it was.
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
        doubts = engine.warnings(belief)
        warn_of([each for each in doubts if each not in self._doubts], self._method)

        self._belief = belief
        self._rng = rng
        self._doubts = doubts
        self.time = now
        self.loglik += loglik
        track = Track(times, marginals, self.loglik, Series(times, rows), diagnostics)
        return Estimate(self._model, str(self._method), None, {None: track}, doubts)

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
