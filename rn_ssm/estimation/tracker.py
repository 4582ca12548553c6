"""`Tracker`: filtering as the rows arrive."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.estimation.estimate import Estimate, Track
from rn_ssm.estimation.run import warn_of
from rn_ssm.filters.methods import parse_method
from rn_ssm.formats.tables.reader import find_column
from rn_ssm.formats.tables.series import Series, checked_rows, model_times, require_observations
from rn_ssm.model.model import Model, instance_of
from rn_ssm.numerics.seeds import Seed
from rn_ssm.simulation.paths import MAX_EVENTS


class Tracker:
    """Online filtering in constant memory. Row by row, its answers are those of `filter`.

    `loglik` is the log-likelihood of the rows so far, and `time` that of the last one.
    """

    def __init__(
        self, model: Model, method: str = "gpf", seed: Seed = None, *, max_events: int = MAX_EVENTS
    ) -> None:
        chosen, instance = parse_method(method), instance_of(model)
        require_observations(instance.network)
        self._model, self._method = model, str(chosen)
        self._engine = chosen.build(instance, seed, max_events)
        self._belief = self._engine.start()
        self._doubts: list[str] = []
        self.loglik = 0.0
        self.time: float | None = None

    def update(self, time: Any, row: Any) -> Estimate:
        """Take one more row, and return the estimate at its time.

        `row` maps column names to values, or lists the values in the order of `model.observed`.
        NaN or None is an empty cell. A row that raises an error leaves the tracker as it was.
        """
        engine, network = self._engine, self._engine.instance.network
        times = model_times(network, [time], "time")
        if self.time is not None and times[0] <= self.time:
            raise InputError(f"The time {times[0]:g} does not come after the last, {self.time:g}.")
        rows = checked_rows(network, times, [self._cells(row)], lambda _: "The row")
        before = network.start_time if self.time is None else self.time
        belief, loglik = engine.step(self._belief, before, float(times[0]), rows[0])

        doubts = engine.doubts(belief)
        warn_of([each for each in doubts if each not in self._doubts], self._method)
        self._belief, self._doubts, self.time = belief, doubts, float(times[0])
        self.loglik += float(loglik)
        marginals = engine.marginals([engine.summarise(belief)])
        track = Track(
            times, marginals, self.loglik, Series(times, rows), engine.diagnostics(belief)
        )
        return Estimate(self._model, self._method, None, {None: track}, doubts)

    def _cells(self, row: Any) -> list[Any] | Floats:
        if hasattr(row, "_asdict"):  # as from DataFrame.itertuples
            row = row._asdict()
        if isinstance(row, Mapping | pd.Series):
            names, values = zip(*row.items(), strict=True) if len(row) else ((), ())
            row = [values[find_column(name, names, "The row")] for name in self._model.observed]
        return [np.nan if pd.isna(cell) else cell for cell in np.ravel(np.array(row, dtype=object))]

    def __repr__(self) -> str:
        return f"<Tracker by {self._method} at time {self.time}, loglik {self.loglik:.6g}>"
