"""A forecast as the quantile table of a hubverse forecast hub."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.data.clock import durations, labelled_period, model_times
from rn_ssm.data.panel import Panel
from rn_ssm.data.readings import own_columns
from rn_ssm.errors import InputError
from rn_ssm.filters.marginals import Marginals
from rn_ssm.model.indexing import subscripts_of, unquoted
from rn_ssm.model.network import Network
from rn_ssm.model.series import label_key

HUB_LEVELS = (0.01, 0.025, *(i / 20 for i in range(1, 20)), 0.975, 0.99)
# Months differ in length, so a horizon may be this far from a whole number of steps.
_SLACK = 0.12
_LAST = ["output_type", "output_type_id", "value"]


class Hub(NamedTuple):
    """The data behind a forecast, its times, and each series' rows over (time, column)."""

    network: Network
    panel: Panel
    times: Floats
    rows: Mapping[Any, Marginals]

    def table(
        self, reference_date: Any, step: Any, location: str | None, levels: Sequence[float]
    ) -> pd.DataFrame:
        """See `Forecast.to_hub`."""
        if location is not None and self.panel.by is not None:
            raise InputError(f"location is for one series. Here each {self.panel.by} is one.")
        rising = _levels(levels)
        tasks = self._tasks(reference_date, step)
        parts = []
        for label, rows in self.rows.items():
            place = location if label is None else label_key(label)
            quantiles = np.stack([rows.quantile(level) for level in rising], axis=-1)
            for i, name in enumerate(own_columns(self.network)):
                part = tasks.assign(**self._target(name), location=place, output_type="quantile")
                part = part.loc[part.index.repeat(len(rising))]
                part["output_type_id"] = np.tile(rising, len(tasks))
                parts.append(part.assign(value=quantiles[:, i].ravel()).dropna(subset="value"))
        table = pd.concat(parts, ignore_index=True)
        if location is None and self.panel.by is None:
            del table["location"]
        return table[[*table.columns.drop(_LAST), *_LAST]]

    def _target(self, column: str) -> dict[str, str]:
        stem, labels = subscripts_of(column)
        indexes = self.network.indexing.columns.get(stem)
        if not indexes:
            return {"target": column}
        taken = ("reference_date", "horizon", "target_end_date", "target", "location", *_LAST)
        names = [x + "_label" * (x in taken) for x in indexes]
        names = [x + f"_{i + 1}" * (x in names[:i]) for i, x in enumerate(names)]
        return {"target": stem, **dict(zip(names, map(unquoted, labels), strict=True))}

    def _tasks(self, reference_date: Any, step: Any) -> pd.DataFrame:
        """The dates and the horizon of each time."""
        calendar, series = self.panel.calendar, self.panel.series.values()
        if calendar is None:
            raise InputError(
                "A hub's table needs dates. Index the data by date, and give the model a line "
                "such as 'time = 2024-01-06'."
            )
        # A labelled week stands at the start of the next, but a hub names its last day.
        shift = durations(self.network, "1D", "step")[0] if self.panel.period else 0.0
        ends = self.times - shift
        origin = max(each.times[-1] for each in series) - shift
        if reference_date is not None:
            origin = model_times(self.network, reference_date, "reference_date", False, calendar)[0]
            origin -= shift if labelled_period(self.network, reference_date) else 0.0
        gaps = np.concatenate([np.diff(each.times) for each in series])
        if step is None and not len(gaps):
            raise InputError("The data have no spacing, so give step, such as '7D'.")
        length = np.median(gaps) if step is None else durations(self.network, step, "step")[0]
        steps = (ends - origin) / length
        horizons = np.rint(steps).astype(int)
        reference, *days = calendar.dates(np.append(origin, ends)).strftime("%Y-%m-%d")
        if len(set(days)) < len(days):
            raise InputError("A hub's table has one row for a date, so forecast one time a day.")
        for i in np.flatnonzero(abs(steps - horizons) > _SLACK * np.sqrt(abs(horizons).clip(1))):
            raise InputError(
                f"{days[i]} is {steps[i]:.3g} steps after {reference}, but a horizon must be "
                "whole. Give another step or reference_date."
            )
        return pd.DataFrame(
            {"reference_date": reference, "horizon": horizons, "target_end_date": days}
        )


def _levels(levels: Sequence[float]) -> Floats:
    try:
        rising = np.unique(np.array(levels, dtype=float))
        if len(rising) and rising[0] > 0 and rising[-1] < 1:
            return rising
    except (TypeError, ValueError):
        pass
    raise InputError(f"levels must be numbers strictly between 0 and 1, not {levels!r}.")
