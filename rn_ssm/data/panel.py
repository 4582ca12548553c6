"""Data as a model sees it: increasing times on its clock, and a checked column per observation."""

import datetime
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data import advice, clock
from rn_ssm.data.by_label import widened, words_of
from rn_ssm.data.cells import frame_columns, row_codes
from rn_ssm.data.clock import Calendar
from rn_ssm.data.frames import Table, compare_labels, required_times, times_of, totals_among
from rn_ssm.data.layout import Request
from rn_ssm.data.names import part_named
from rn_ssm.data.read import read_table
from rn_ssm.data.readings import (
    check_readings,
    covariate_column,
    observed_readings,
    one_row_each,
    one_value_each,
    own_columns,
)
from rn_ssm.data.times import Times
from rn_ssm.errors import InputError
from rn_ssm.files import PathLike
from rn_ssm.findings import Finding
from rn_ssm.model.layout import Extra
from rn_ssm.model.network import Network


class Until(NamedTuple):
    """The rows of a table up to a time on the model's clock. Nothing is inferred from the rest."""

    table: Table
    time: float


Data: TypeAlias = pd.DataFrame | PathLike | Table | Until


class Snapshot(NamedTuple):
    """The individuals that were measured at one time, each of them only then.

    Attributes:
        rows: Over (row, column), with NaN where nothing was measured.
        weights: How many individuals each row stands for.
        covariates: The individuals' own values, over (row,).
    """

    rows: Floats
    weights: Floats
    covariates: Mapping[str, Floats]

    def each(self, most: int) -> Ints:
        """The row of each individual, or of so many evenly spaced ones."""
        ends = np.cumsum(self.weights)
        count = int(min(ends[-1], most))
        return np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)


class Series(NamedTuple):
    """One series of data.

    Attributes:
        times: Over (row,).
        rows: Over (row, column), with NaN where nothing was measured.
        periods: What its counts of firings cover, from data/periods.py.
        snapshots: If the data are snapshots, one for each time. `rows` are then all empty.
    """

    times: Floats
    rows: Floats
    periods: Any = None
    snapshots: tuple[Snapshot, ...] = ()


class Panel(NamedTuple):
    """A data set on a model's clock.

    Attributes:
        by: The column that labels independent series, or None if there is one series.
        series: The series by their labels. A lone one has the label None.
        calendar: Turns times back into dates, if they came as dates.
        extras: What the columns after the observed ones hold: replicates, or bounds.
        covariates: For each label, any columns that are covariates, over that series' times.
        findings: The doubts about the data.
        period: 'week', 'month', 'quarter' or 'year', if the rows were labelled by those and the
            model counts firings. Each row's time is then the end of its period.
    """

    by: str | None
    series: dict[Any, Series]
    calendar: Calendar | None = None
    extras: tuple[Extra, ...] = ()
    covariates: Mapping[Any, Mapping[str, Floats]] = {}
    findings: tuple[Finding, ...] = ()
    period: str | None = None

    @property
    def has_snapshots(self) -> bool:
        return any(each.snapshots for each in self.series.values())

    def about(self, label: Any, text: str) -> str:
        """A message, with the name of its series if there are several."""
        return text if self.by is None else f"In {self.by} {label}: {text}"

    def until(self, time: float) -> "Panel":
        """The rows up to a time, of the series that have any. Call it before finding periods."""
        series, covariates = {}, {}
        for label, each in self.series.items():
            if end := np.searchsorted(each.times, time, side="right"):
                series[label] = Series(each.times[:end], each.rows[:end])
                covariates[label] = {name: x[:end] for name, x in self.covariates[label].items()}
        return self._replace(series=series, covariates=covariates)

    def period_starts(self, times: Floats) -> Floats:
        """When the labelled periods that end at these times began."""
        assert self.calendar is not None and self.period is not None  # noqa: PT018
        return self.calendar.moved(times, self.period, -1)


def as_table(network: Network, data: Data, covariates: Collection[str] = ()) -> Table:
    """With a column for each member of a family that is observed, or is among the covariates."""
    if isinstance(data, Until):
        return data.table
    if isinstance(data, pd.DataFrame | pd.Series):
        data = Table(data if data.ndim == 2 else data.to_frame())
    elif isinstance(data, str | os.PathLike):
        data = file_table(network, data)
    elif not isinstance(data, Table):
        raise InputError(f"The data must be a DataFrame or a path, not a {type(data).__name__}.")
    return (
        widened(network, data, covariates) if network.indexing and not data.has_snapshots else data
    )


def file_table(network: Network, path: PathLike, request: Request = Request()) -> Table:  # noqa: B008
    """A file as this model reads it. Under an index, a time may have a row for each label."""
    used = [*_used(network), *words_of(network.indexing)]
    return read_table(path, request, used, keep_repeats=bool(network.indexing.columns))


def _used(network: Network) -> Collection[str]:
    return [*own_columns(network), *(each.name for each in network.covariates)]


def read_panel(network: Network, table: Table, covariates: Sequence[str] = ()) -> Panel:
    """A table's series, with these further columns. `bind_data` also gives their model."""
    found = table.findings
    groups = table.groups()
    written, time = required_times(table, _used(network), found)
    _refuse_weeks_of_years(network, written, table)
    clocked = clock.on_clock(network, written, table.source)
    times = clocked.row_times()
    readings = observed_readings(network, table)
    given = {name: covariate_column(table, name) for name in covariates}
    panel = Panel(None, {}, clocked.calendar, findings=tuple(found), period=clocked.period)
    if groups is None and readings.signs is None and clock.is_in_order(network, times):
        check_readings(network, times, readings, table.where)
        return panel._replace(
            series={None: Series(times, readings.values)}, covariates={None: given}
        )

    def where(row: int) -> str:
        if groups is None or table.lines is not None:
            return table.where(row)
        return f"{table.source}, {groups.by} {groups.labels[groups.codes[row]]}"

    clock.check_bounds(network, times, where)
    check_readings(network, times, readings, where)
    codes = np.zeros(len(times), dtype=np.int64) if groups is None else groups.codes
    order = np.lexsort([times, codes])
    is_new = np.append(True, (np.diff(times[order]) != 0) | (np.diff(codes[order]) != 0))
    if not (is_new.all() or table.has_replicates):
        row = order[is_new.argmin()]
        taken = {column.name for column in time}
        free = [x for x in frame_columns(table.frame, table.source) if x.name not in taken]
        by = [] if groups is None else [groups.by]
        what_to_do = advice.on_repeats(
            row_codes(codes, times), written, time, by, free, _used(network)
        )
        raise InputError(
            f"{where(row)}: the time {times[row]:g} is repeated. {what_to_do} "
            f"{advice.ON_SNAPSHOTS} read_data takes a DataFrame too."
        )

    # Each of the table's rows goes to one of the panel's, which are sorted by series and time.
    targets = np.empty(len(times), dtype=np.int64)
    targets[order] = np.cumsum(is_new) - 1
    rows = readings.values[order]
    if readings.signs is not None or not is_new.all():
        rows, extras = one_row_each(own_columns(network), readings, targets)
        panel = panel._replace(extras=extras)
    given = {name: one_value_each(name, values, targets, where) for name, values in given.items()}
    if groups is not None:
        found += compare_labels(groups, times, table.where) + totals_among(groups, table)
        panel = panel._replace(by=groups.by, findings=tuple(found))
    firsts = order[is_new]
    edges = [0, *(np.flatnonzero(np.diff(codes[firsts])) + 1).tolist(), len(firsts)]
    labels = [None] if groups is None else groups.labels
    parts = dict(zip(labels, map(slice, edges, edges[1:]), strict=True))
    times = times[firsts]
    return panel._replace(
        series={label: Series(times[part], rows[part]) for label, part in parts.items()},
        covariates={x: {name: given[name][part] for name in given} for x, part in parts.items()},
    )


def _refuse_weeks_of_years(network: Network, written: Times, table: Table) -> None:
    """Beside a column of years, week 3 need not be three weeks after the model's start."""
    if written.unit == "week" and isinstance(network.start, datetime.datetime):
        for name in filter(lambda x: part_named(str(x)) == "year", table.frame.columns):
            raise InputError(
                f"{table.source}: the weeks could count from the model's start, or within each "
                f"{name!r}. Pass time_format='weeks' to read_data for the first, or name both "
                f"columns for the second, as in time=[{name!r}, 'week']."
            )


def own_times(network: Network, frame: pd.DataFrame) -> Floats | None:
    """A DataFrame's times on the model's clock, row by row. None if it has only row numbers."""
    table = Table(frame)
    written = times_of(table, _used(network))
    return (
        None if written is None else clock.on_clock(network, written[0], table.source).row_times()
    )
