"""`backtest`: forecasts from rolling origins, scored against the rows that came later."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.data.bind import bind_data
from rn_ssm.data.clock import durations, model_times
from rn_ssm.data.frames import Table
from rn_ssm.data.panel import Data, Panel, Series, Until, as_table
from rn_ssm.data.readings import own_columns
from rn_ssm.errors import FilterError, FilterWarning, InputError, listing, suggest
from rn_ssm.estimation.posterior import posterior_group
from rn_ssm.estimation.series_notes import reported, texts_of
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.findings import as_findings
from rn_ssm.inference.fit import fit
from rn_ssm.inference.forecast import Forecast, forecast
from rn_ssm.inference.sample import sample
from rn_ssm.jobs import Workers
from rn_ssm.model.covariates import data_covariates
from rn_ssm.model.expressions import names_in
from rn_ssm.model.instants import slack
from rn_ssm.model.model import MAX_EVENTS, Model, network_of
from rn_ssm.model.network import Network
from rn_ssm.numerics.seeds import Seed, seed_number
from rn_ssm.reports.tables import html_table
from rn_ssm.scoring.scores import COVERAGES, flat_baseline, scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A row meets a horizon within this share of its series' least gap, as months and summer time need.
_NEAR = 0.1
_REFITS: dict[str, Any] = {"fit": fit, "sample": sample}
_KEYS = ("series", "column", "origin", "horizon", "time")
_MEANS = ["wis", "crps", *(f"coverage_{x}" for x in COVERAGES), "baseline_wis", "baseline_crps"]


class Backtest:
    """Scored forecasts. A lower score is better, and is in the units of its column.

    Attributes:
        scores: A row for each reading that was forecast. It has the `series` if there are several,
            the `column`, `origin`, `horizon` and `time`, with dates if the data had them; what was
            `observed`; the forecast's `median` and central intervals; and the scores.
        method: The full names of the methods that made the forecasts.
        warnings: The text of any FilterWarning.
    """

    def __init__(self, table: pd.DataFrame, method: str, warnings: list[str]) -> None:
        self.scores = table
        self.method = method
        self.warnings = warnings

    def summary(self, by: str | Sequence[str] = ("column", "horizon")) -> pd.DataFrame:
        """Mean scores and coverages. A `relative_wis` below 1 beats the baseline.

        Args:
            by: Any of 'series', 'column', 'origin', 'horizon' and 'time', or none for one row.
        """
        keys = [by] if isinstance(by, str) else list(by)
        known = [name for name in _KEYS if name in self.scores]
        for name in (name for name in keys if name not in known):
            raise InputError(f"by takes any of {listing(known)}, not {name!r}.")
        # The ratio is of the same readings, and a column's first has no baseline.
        paired = self.scores["wis"].where(self.scores["baseline_wis"].notna())
        groups = self.scores.assign(paired=paired).groupby(keys or (lambda _: "all"))
        table = groups[_MEANS].mean()
        table.insert(0, "readings", groups.size())
        return table.assign(relative_wis=groups["paired"].mean() / table["baseline_wis"])

    def plot(self, ax: Any = None) -> Figure:
        """For each column: the forecasts on the readings, and the mean WIS by horizon.

        Args:
            ax: Two matplotlib Axes for each of the first six columns.
        """
        from rn_ssm.reports.scoring import plot_backtest  # matplotlib is slow to import

        return plot_backtest(self.scores, self.summary(), ax)

    def _headline(self) -> str:
        return f"Forecasts by {self.method} from {self.scores['origin'].nunique()} origins"

    def _repr_html_(self) -> str:
        return html_table(self.summary(), self._headline(), *self.warnings)

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.summary().to_string(float_format='{:.3g}'.format)}"


def backtest(
    model: Model,
    data: Data,
    origins: ArrayLike,
    horizons: Any,
    method: MethodLike = "auto",
    refit: str | None = None,
    *,
    options: Mapping[str, Any] | None = None,
    posterior: Any = None,
    draws: int = 200,
    seed: Seed = None,
    workers: int | None = None,
    max_events: int = MAX_EVENTS,
) -> Backtest:
    """Forecast from each origin with only the rows up to it, and score against the later rows.

    Args:
        model: Without `refit`, its values are used, so they must not come from the later rows.
        data: As for `filter`. Empty and censored cells are not scored.
        origins: Numbers or dates.
        horizons: How far after each origin: numbers in the model's unit of time, timedeltas, or
            text such as '7D'. One at which a series has no row is left out.
        method: As for `filter`. It serves the refits too.
        refit: 'fit' or 'sample', to call that function again at each origin.
        options: Further arguments for it, such as {"free": ["beta"]}.
        posterior: As for `forecast`. It is refused if it has seen rows after the first origin.
        draws: How many of a posterior's draws to use.
        seed: Makes the result repeatable, with any number of workers.
        workers: Processes for the origins. None is every core, for long work.
        max_events: The most events on one simulated path of a forecast between two times.

    Raises:
        InputError: For a bad model, data or argument, or if there is nothing to score.
        FilterError: If any origin fails. To leave it out would flatter the scores.
    """
    chosen = as_method(method)
    table = as_table(network_of(model), data, data_covariates(model))
    bound, panel = bind_data(model, Until(table, np.inf))
    network = network_of(bound)
    starts = model_times(network, origins, "origins", sort=True, calendar=panel.calendar)
    if panel.period:  # the last day of a week or month, as hubs name it, has seen its row
        ends = starts + durations(network, "1D", "origins")[0]
        rows = np.concatenate([each.times for each in panel.series.values()])
        is_last_day = np.isclose(ends[:, None], rows, rtol=1e-12, atol=1e-9).any(axis=1)
        starts = np.unique(np.where(is_last_day, ends, starts))
    lengths = durations(network, horizons, "horizons")
    _check_refit(refit, options or {}, posterior, starts[0])
    first = min(each.times[0] for each in panel.series.values())
    if starts[0] + slack(starts[0]) < first:
        raise InputError(f"origins: {starts[0]:g} is before the first row, at {first:g}.")
    settings = {"posterior": posterior, "draws": draws, "max_events": max_events}
    job = _Job(model, table, network, panel, lengths, chosen, refit, options or {}, settings)
    number = seed_number(chosen.seed(seed))
    jobs = [(origin, [number, i]) for i, origin in enumerate(starts.tolist())]
    results = Workers(workers).collect(job.run, jobs, "forecasting from each origin")

    found = pd.DataFrame([row for each in results for row in each.rows])
    notes = [
        f"From {job.name(x)}: {y}"
        for x, each in zip(starts, results, strict=True)
        for y in each.warnings
    ]
    columns = set(data_covariates(model))
    for event in network.events:
        if event.is_at_rows and columns & names_in(event.trigger.tree):
            notes.append(f"{event.where}: no forecast has this event, which later rows decide.")
    if found.empty:
        problem = "No reading lies at any of these horizons after any of these origins."
        raise InputError(" ".join([problem, *notes[:1]]))
    if panel.by is None:
        del found["series"]
    if panel.calendar is not None:
        found["origin_date"] = panel.calendar.dates(found["origin"])
        found["date"] = panel.calendar.dates(found["time"])
    used = ", ".join(dict.fromkeys(each.method for each in results if each.method))
    return Backtest(found, used, reported(panel, as_findings(notes), chosen))


def _check_refit(refit: Any, options: Mapping[str, Any], posterior: Any, origin: float) -> None:
    if refit not in (None, *_REFITS):
        raise InputError(f"refit must be 'fit', 'sample' or None, not {refit!r}.")
    if refit and posterior is not None:
        raise InputError("Give either refit or posterior, and not both.")
    if options and not refit:
        raise InputError(f"{listing(options)} is for a refit, so give refit='fit' or 'sample'.")
    for name in options:
        known = inspect.signature(_REFITS[refit]).parameters.keys() - {"model", "data"}
        if name not in known:
            raise InputError(f"options: {refit} takes no {name!r}.{suggest(str(name), known)}")
    if posterior is not None and not isinstance(posterior, pd.DataFrame):
        last = posterior_group(posterior).attrs.get("last_time", np.inf)
        if last > origin + slack(origin):
            seen = f"has seen rows up to time {last:g}" if last < np.inf else "may have seen rows"
            raise InputError(
                f"The posterior {seen}, after the origin {origin:g}. Use refit='sample'. If it "
                "comes from other data, pass its draws as a DataFrame."
            )


class _Scored(NamedTuple):
    rows: list[dict[str, Any]]
    method: str
    warnings: list[str]


class _Job(NamedTuple):
    """A call's checked arguments. `network` and `panel` are those of all the rows."""

    model: Model
    table: Table
    network: Network
    panel: Panel
    horizons: Floats
    method: Method
    refit: str | None
    options: Mapping[str, Any]
    settings: Mapping[str, Any]

    def name(self, origin: float) -> str:
        calendar = self.panel.calendar
        return f"the origin {calendar.text(origin) if calendar else format(origin, 'g')}"

    def run(self, origin: float, key: list[int]) -> _Scored:
        """One origin's forecast and scores."""
        end = origin + float(slack(origin))
        targets = [
            (label, horizon, row)
            for label, series in self.panel.series.items()
            for horizon, row in _rows_at(series.times, end, self.horizons)
        ]
        if not targets:
            return _Scored([], "", [])
        grid = np.unique([self.panel.series[label].times[row] for label, _, row in targets])
        if self.network.counters:  # a count may cover the time since the row before
            every = np.concatenate([each.times for each in self.panel.series.values()])
            grid = np.unique(every[(every > end) & (every <= grid[-1])])
        rng = np.random.default_rng(key)
        try:
            with warnings.catch_warnings(action="ignore", category=FilterWarning):
                predicted, notes = self._forecast(Until(self.table, end), grid, rng)
        except (InputError, FilterError) as error:
            text = f"From {self.name(origin)}: {error}"
            if any(repr(name) in text for name in data_covariates(self.model)):
                text += (
                    " A backtest does not read covariates from later rows. If their values were "
                    "known beforehand, give them as a table, with with_covariates."
                )
            raise (InputError if isinstance(error, InputError) else FilterError)(text) from None

        rows = []
        for label, horizon, row in targets:
            time = self.panel.series[label].times[row]
            for column, found in self._scores(predicted, label, row, rng, notes):
                rows.append(
                    dict(zip(_KEYS, (label, column, origin, horizon, time), strict=True)) | found
                )
        about_data = texts_of(self.panel, self.panel.findings)
        return _Scored(
            rows, predicted.method, [x for x in dict.fromkeys(notes) if x not in about_data]
        )

    def _forecast(
        self, past: Until, grid: Floats, rng: np.random.Generator
    ) -> tuple[Forecast, list[str]]:
        """It sees nothing of the later rows but the times that are wanted."""
        model, settings, notes = self.model, dict(self.settings), []
        common: dict[str, Any] = {
            "method": self.method,
            "seed": int(rng.integers(2**53)),
            "workers": 1,
        }
        if self.refit == "fit":
            fitted = fit(model, past, **common | dict(self.options))
            model, notes = fitted.model, fitted.warnings
        elif self.refit == "sample":
            settings["posterior"] = drawn = sample(model, past, **common | dict(self.options))
            if drawn.attrs["interrupted"]:
                raise KeyboardInterrupt
            notes = drawn.attrs["warnings"].splitlines()
        predicted = forecast(model, past, grid, **common, **settings)
        return predicted, notes + predicted.warnings

    def _scores(
        self, predicted: Forecast, label: Any, row: int, rng: np.random.Generator, notes: list[str]
    ) -> Iterator[tuple[str, dict[str, float]]]:
        """Each reading of a row, by its column. It adds to `notes` for those that it leaves out."""
        network, series = self.network, self.panel.series[label]
        track, time = predicted.observations._tracks[label], series.times[row]
        for place in np.flatnonzero(~np.isnan(series.rows[row])):
            name, observed = network.source_columns[place], series.rows[row, place]
            if network.censoring[place]:
                notes.append(f"Censored cells of {name!r} are not scored, which biases the means.")
                continue
            i = own_columns(network).index(name)
            draws = track.marginals.draws[:, np.searchsorted(track.times, time), i]  # type: ignore[attr-defined]
            begins = _period_start(network_of(predicted._model), track.data, i, time, track.times)
            if np.isnan(draws[0]) or not np.isclose(
                begins, _period_start(network, series, i, time)
            ):
                notes.append(
                    f"A count of {name!r} is not scored, since the rows up to the origin imply "
                    "another period for it. State the period in its line, as with 'over 7'."
                )
                continue
            is_read = ~np.isnan(track.data.rows[:, i])
            past = track.data.times[is_read], track.data.rows[is_read, i]
            flat = scores(observed, flat_baseline(*past, time, rng))
            baseline = {"baseline_wis": flat["wis"], "baseline_crps": flat["crps"]}
            yield name, {"observed": observed} | scores(observed, draws) | baseline


def _rows_at(times: Floats, origin: float, horizons: Floats) -> Iterator[tuple[float, int]]:
    """The horizons at which a series that has begun has a row, each with that row."""
    if times[0] <= origin < times[-1]:
        near = _NEAR * np.diff(times).min()
        for horizon in horizons.tolist():
            row = int(np.abs(times - origin - horizon).argmin())
            if times[row] > origin and abs(times[row] - origin - horizon) <= near:
                yield horizon, row


def _period_start(
    network: Network, series: Series, column: int, time: float, grid: Floats | None = None
) -> float:
    """When a column's count at a time begins, in the data or else in a forecast at a grid."""
    for counter in network.column_counters[column]:
        periods = series.periods[counter]
        edges = periods.edges if grid is None else periods.until(grid)[0]
        return float(edges[edges < time].max(initial=network.start_time))
    return time
