"""A model and its data, fitted to each other. Every function that takes data starts here."""

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.data import petab
from rn_ssm.data.clock import Calendar
from rn_ssm.data.frames import Table
from rn_ssm.data.individuals import bind_snapshots
from rn_ssm.data.names import find_column, matching_columns, names_time
from rn_ssm.data.panel import Data, Panel, Series, Until, as_table, read_panel
from rn_ssm.data.periods import with_periods
from rn_ssm.data.readings import (
    Readings,
    check_readings,
    one_row_each,
    one_value_each,
    own_columns,
    parse_cells,
    require_observations,
)
from rn_ssm.errors import InputError, listing
from rn_ssm.findings import Finding, Kind
from rn_ssm.model.columns import with_extra_columns
from rn_ssm.model.covariates import bind_covariates, data_covariates
from rn_ssm.model.curves import Curve
from rn_ssm.model.instants import slack
from rn_ssm.model.layout import Extra
from rn_ssm.model.model import (
    Model,
    network_of,
    series_values_of,
    tables_of,
    with_dates_at,
    with_tables,
)
from rn_ssm.model.network import Network
from rn_ssm.model.series import CovariateTable, Curves, column_key, curve_for, label_key

_ROW = "The row"
_BY_NAME = (Mapping, pd.Series, pd.DataFrame)
# difflib's ratio for one letter missing from four.
_ALIKE = 0.85
_MOST_LABELS_COMPARED = 200
# Two copies of a covariate may differ by this share of its size, as rounding makes them.
_ROUNDING = 1e-3


def bind_data(model: Model, data: Data, takes_snapshots: bool = False) -> tuple[Model, Panel]:
    """The model as it applies to these data, and their series.

    The model gains a column for each further replicate, and for each kind of censored cell, and the
    covariates that are columns of the data.
    Filter each series with `model.for_series(label)` of the model that is returned. Snapshots are
    refused, unless the caller `takes_snapshots`.
    """
    network = network_of(model)
    from_data = data_covariates(model) if network.covariates else []
    table = as_table(network, data, from_data)
    if takes_snapshots and table.has_snapshots:
        model, panel = bind_snapshots(model, table)
        return on_calendar(model, panel.calendar), _with_missed_values(model, panel)
    tabled = (x.name for x in network.covariates if x.name not in from_data and "[" not in x.name)
    twice = [name for name in tabled if _has(table, name)]
    panel = read_panel(network, table, from_data + twice)
    if isinstance(data, Until):
        panel = panel.until(data.time)
    petab.require_conditions(panel.by, table.source, bool(network.per_series or network.covariates))
    model, positions = with_extra_columns(model, panel.extras)
    if positions:
        series = {
            x: y._replace(rows=_placed(model, y.rows, positions)) for x, y in panel.series.items()
        }
        panel = panel._replace(series=series)
    panel = _with_missed_values(model, panel)
    model = on_calendar(model, panel.calendar, panel.period)
    if network.covariates:
        model = _with_covariates(model, panel, from_data)
    for name in twice:
        _require_agreement(model, panel, name, table.source)
    return with_periods(model, panel)


def on_calendar(model: Model, calendar: Calendar | None, period: str | None = None) -> Model:
    """The model with its own dates, and its covariates', read on the data's clocks.

    If the data's rows stand at the ends of a `period`, so do those of tables with such labels.
    """
    if calendar is None:
        return model
    if calendar.origin.tz is not None:
        model = with_dates_at(model, lambda date: calendar.times(pd.DatetimeIndex([date]))[0])
    network = network_of(model)
    moved = {
        name: _table_on_calendar(network, name, table, calendar, period)
        for name, table in tables_of(model).items()
        if table.origin not in (None, calendar.origin) or (period and table.period == period)
    }
    return with_tables(model, {**tables_of(model), **moved}) if moved else model


def _table_on_calendar(
    network: Network, name: str, table: CovariateTable, calendar: Calendar, period: str | None
) -> CovariateTable:
    own = Calendar(pd.Timestamp(table.origin), calendar.seconds)
    shared = period if period == table.period else None

    def placed(curves: Curves) -> Curves:
        found = {}
        for label, curve in curves.items():
            times, kept = np.unique(calendar.times(own.dates(curve.times)), return_index=True)
            found[label] = Curve(times, curve.values[kept], curve.as_steps)
            if shared:
                ends = calendar.moved(times, shared)
                found[label] = _over_periods(network, name, found[label], ends)
        return found

    return table._replace(
        curves=placed(table.curves),
        groupings={by: placed(curves) for by, curves in table.groupings.items()},
        origin=calendar.origin,
        period=None if shared else table.period,
    )


def _over_periods(network: Network, name: str, curve: Curve, ends: Floats) -> Curve:
    """A covariate whose knots are the starts of periods, and whose values are those of all of them.

    A law reads it at a period's end, where its row is.
    """
    starts, values = curve.times, curve.values
    is_in_law = _is_in_law(network, name)
    if is_in_law and not curve.as_steps:
        return Curve(np.append(starts[0], ends), np.append(values[0], values), as_steps=False)
    if is_in_law:
        starts = np.append(starts[0], starts[1:] + 4 * slack(starts[1:]))
    return Curve(np.append(starts, ends[-1]), np.append(values, values[-1]), curve.as_steps)


def _is_in_law(network: Network, name: str) -> bool:
    return any(name in used for used in network.column_covariates)


def _own_curve(network: Network, panel: Panel, label: Any, name: str) -> Curve:
    """A covariate as a series' own column gives it."""
    times = panel.series[label].times
    as_steps = next(each.as_steps for each in network.covariates if each.name == name)
    values = panel.covariates[label][name]
    if panel.period is None:
        return Curve(times, values, as_steps)
    return _over_periods(network, name, Curve(panel.period_starts(times), values, as_steps), times)


def _with_covariates(model: Model, panel: Panel, from_data: Sequence[str]) -> Model:
    if panel.period is None or not from_data:
        return bind_covariates(model, panel.by, panel.series, panel.covariates)
    network = network_of(model)
    keys = {label: None if label is None else label_key(label) for label in panel.series}
    own = {
        name: CovariateTable({keys[x]: _own_curve(network, panel, x, name) for x in keys})
        for name in from_data
    }
    model = bind_covariates(
        with_tables(model, {**tables_of(model), **own}), panel.by, panel.series, {}
    )
    own = {name: table._replace(is_from_data=True) for name, table in own.items()}
    return with_tables(model, {**tables_of(model), **own})


def _has(table: Table, name: str) -> bool:
    """Whether the data have a column of numbers for this covariate. N is not n, and T is not t."""
    header = table.frame.columns.tolist()
    found = [i for i in matching_columns(name, header) if len(name) > 1 or header[i] == name]
    return (
        len(found) == 1
        and table.frame.dtypes.iloc[found[0]].kind in "fiub"
        and not names_time(name)
    )


def _require_agreement(model: Model, panel: Panel, name: str, source: str) -> None:
    """Refuse a column of the data that says otherwise than the model's table for that covariate."""
    network = network_of(model)
    covariate = next(each for each in network.covariates if each.name == name)
    for label, series in panel.series.items():
        own = _own_curve(network, panel, label, name)
        is_at_row = panel.period is None or _is_in_law(network, name)
        times = series.times if is_at_row else panel.period_starts(series.times)
        given, tabled = own.at(times), curve_for(covariate, tables_of(model)[name], label).at(times)
        differs = np.abs(given - tabled) > _ROUNDING * np.maximum(np.abs(given), np.abs(tabled))
        if differs.any():
            row = int(differs.argmax())
            text = (
                f"at time {times[row]:g}, the column {name!r} is {given[row]:g}, but the model's "
                f"table of that covariate has {tabled[row]:g}. For the table, leave the column "
                f"out, as with data.drop(columns={name!r}). For the column, give no table."
            )
            raise InputError(f"{source}: {panel.about(label, text)}")


def _with_missed_values(model: Model, panel: Panel) -> Panel:
    if missed := _missed_values(model, panel):
        return panel._replace(findings=(*panel.findings, Finding(Kind.DATA, subject=missed)))
    return panel


def _missed_values(model: Model, panel: Panel) -> str | None:
    """A doubt about the first name whose values for single series were probably meant to be used.

    Data may lack some of a model's series and have new ones, so only a near miss counts.
    """
    for name, own in series_values_of(model).items():
        if own and panel.by is None:
            return (
                f"{name!r} has values for the series {listing(own)}, but the data have no labels, "
                "so none of those is used. Choose one with model.for_series(label), or keep the "
                "label, as in data.loc[[label]]."
            )
        labels = dict.fromkeys(map(label_key, panel.series if own else ()))
        unused = [label for label in own if label not in labels][:_MOST_LABELS_COMPARED]
        for label in [label for label in labels if label not in own][:_MOST_LABELS_COMPARED]:
            for other in filter(lambda other: _are_alike(label, other), unused):
                return (
                    f"{name!r} has a value for {other!r}, which is not used for the data's "
                    f"{panel.by} {label!r}. If they are one series, spell them alike."
                )
    return None


def _are_alike(*labels: str) -> bool:
    """Labels with different numbers in them, as cell 1 and cell 11, are different series."""
    first, second = (list(map(int, re.findall(r"\d{1,99}", label))) for label in labels)
    one, other = (re.sub(r"\d+|_", "", column_key(label)) for label in labels)
    return first == second and difflib.SequenceMatcher(None, one, other).ratio() >= _ALIKE


def bind_row(
    model: Model, time: float, row: Any, previous: Model | None = None, since: float | None = None
) -> tuple[Model, Floats]:
    """Like `bind_data`, for one row.

    Args:
        model: It comes back as it is, unless the row has replicates, bounds or covariates.
        time: The row's, on the model's clock.
        row: Cells by name, or in the order of `model.observed`. A cell is a number, NaN or None,
            text such as '<5', or a list of such replicates. A DataFrame's rows are replicates.
        previous: The model that came back for the row before. A covariate in a rate goes on from
            its value there.
        since: If the row is labelled by a week or a month, when that began. Its covariates hold
            from then on.

    Returns:
        The model from the row before up to this one, and the row over its columns.
    """
    network = network_of(model)
    require_observations(network)
    observed = own_columns(network)
    if hasattr(row, "_asdict"):  # as from DataFrame.itertuples
        row = row._asdict()
    readings = _row_readings(row, observed)
    count = len(readings.values)
    check_readings(network, np.full(count, time), readings, lambda _: _ROW)
    rows = readings.values
    extras: tuple[Extra, ...] = ()
    if count > 1 or readings.signs is not None:
        rows, extras = one_row_each(observed, readings, np.zeros(count, dtype=np.int64))
    model, positions = with_extra_columns(model, extras)
    if positions:
        rows = _placed(model, rows, positions)
    if network.covariates and data_covariates(model):
        model = _with_row_covariates(model, [since, time], rows, row, previous)
    return model, rows[0]


def _with_row_covariates(
    model: Model, span: list[Any], rows: Floats, row: Any, previous: Model | None
) -> Model:
    """Only the last value before this row is kept, so memory stays constant."""
    names = data_covariates(model)
    if not isinstance(row, _BY_NAME):
        raise InputError(f"{_ROW}: give its cells by name, with the covariates {names}.")
    times = np.array([time for time in span if time is not None])
    columns = {name: np.repeat(_row_covariate(name, row), len(times)) for name in names}
    if previous is not None and set(names) <= set(tables_of(previous)):
        curves = {name: tables_of(previous)[name].curves[None] for name in names}
        # The filter is past the times before the last row, so its value may stand for them.
        past = np.unique([network_of(model).start_time, curves[names[0]].times[-1]])
        past = past[past < times[0]]
        for name, curve in curves.items():
            columns[name] = np.append(np.full(len(past), curve.values[-1]), columns[name])
        times = np.append(past, times)
    rows = np.vstack([np.full((len(times) - 1, rows.shape[1]), np.nan), rows])
    return bind_covariates(model, None, {None: Series(times, rows)}, {None: columns})


def _row_covariate(name: str, row: Any) -> Floats:
    values, signs = _row_readings(row, (name,))
    if signs is not None or np.isinf(values).any():
        raise InputError(f"{_ROW}: the covariate {name!r} must be a finite number, or empty.")
    return one_value_each(name, values[:, 0], np.zeros(len(values), dtype=np.int64), lambda _: _ROW)


def _placed(model: Model, rows: Floats, positions: list[int]) -> Floats:
    """Rows whose last columns are moved to these positions among the model's."""
    own = rows.shape[1] - len(positions)
    placed = np.full((len(rows), len(network_of(model).columns)), np.nan)
    placed[:, [*range(own), *positions]] = rows
    return placed


def _row_readings(row: Any, observed: tuple[str, ...]) -> Readings:
    """Cells over (replicate, column), with empty ones where a column has fewer replicates."""
    if isinstance(row, _BY_NAME):
        names, values = list(row.keys()), [value for _, value in row.items()]
        cells = [values[find_column(name, names, _ROW)] for name in observed]
    else:
        is_listed = isinstance(row, list | tuple) and len(row) == len(observed)
        cells = list(row) if is_listed else np.ravel(np.array(row, dtype=object)).tolist()
    if len(cells) != len(observed):
        raise InputError(
            f"{_ROW}: needs one value for each of {list(observed)}. Give replicates by name, as "
            f"in {{{observed[0]!r}: [22, 25]}}."
        )
    if all(isinstance(cell, float | int | np.number) for cell in cells):
        return Readings(np.array([cells], dtype=float))
    lists = [np.ravel(np.array(cell, dtype=object)) for cell in cells]
    padded = np.full((max(1, *map(len, lists)), len(cells)), None)
    for i, replicates in enumerate(lists):
        padded[: len(replicates), i] = replicates
    return parse_cells(padded, lambda i, j: f"{_ROW}: {padded[i, j]!r} in column {observed[j]!r}")
