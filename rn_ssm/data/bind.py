"""A model and its data, fitted to each other. Every function that takes data starts here."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.data.clock import on_calendar
from rn_ssm.data.extras import one_row_each, one_value_each
from rn_ssm.data.frames import Data
from rn_ssm.data.gaps import uneven_incidence
from rn_ssm.data.labels import missed_values
from rn_ssm.data.names import find_column
from rn_ssm.data.panel import Panel, Series, read_panel
from rn_ssm.data.readings import (
    Readings,
    check_readings,
    own_columns,
    parse_cells,
    require_observations,
)
from rn_ssm.data.zones import missed_clock_change
from rn_ssm.errors import FilterWarning, InputError
from rn_ssm.model.columns import Extra, with_extra_columns
from rn_ssm.model.covariates import bind_covariates, data_covariates
from rn_ssm.model.model import Model, network_of, series_values_of, tables_of

_ROW = "The row"
_BY_NAME = (Mapping, pd.Series, pd.DataFrame)


def bind_data(model: Model, data: Data) -> tuple[Model, Panel]:
    """The model as it applies to these data, and their series.

    The model gains a column for each further replicate, and for each kind of censored cell, and the
    covariates that are columns of the data.
    Filter each series with `model.for_series(label)` of the model that is returned.
    """
    network = network_of(model)
    panel = read_panel(network, data, data_covariates(model) if network.covariates else ())
    model, positions = with_extra_columns(model, panel.extras)
    if positions:
        series = {
            label: each._replace(rows=_placed(model, each.rows, positions))
            for label, each in panel.series.items()
        }
        panel = panel._replace(series=series)
    doubts = (
        uneven_incidence(network_of(model), panel) if network.counters else None,
        missed_values(series_values_of(model), panel),
        missed_clock_change(model, panel),
    )
    for doubt in filter(None, doubts):
        warnings.warn(doubt, FilterWarning, stacklevel=2)
    model = on_calendar(model, panel.calendar)
    return bind_covariates(model, panel.by, panel.series, panel.covariates), panel


def bind_row(
    model: Model, time: float, row: Any, previous: Model | None = None
) -> tuple[Model, Floats]:
    """Like `bind_data`, for one row.

    Args:
        model: It comes back as it is, unless the row has replicates, bounds or covariates.
        time: The row's, on the model's clock.
        row: Cells by name, or in the order of `model.observed`. A cell is a number, NaN or None,
            text such as '<5', or a list of such replicates. A DataFrame's rows are replicates.
        previous: The model that came back for the row before. A covariate in a rate goes on from
            its value there.

    Returns:
        The model from the row before up to this one, and the row over its columns.
    """
    network = network_of(model)
    require_observations(network)
    observed = own_columns(network)
    if hasattr(row, "_asdict"):  # as from DataFrame.itertuples
        row = row._asdict()
    readings = _readings(_cells(row, observed), observed)
    count = len(readings.values)
    check_readings(network, np.full(count, time), readings, _the_row)
    rows = readings.values
    extras: tuple[Extra, ...] = ()
    if count > 1 or readings.signs is not None:
        rows, extras = one_row_each(observed, readings, np.zeros(count, dtype=np.int64))
    model, positions = with_extra_columns(model, extras)
    if positions:
        rows = _placed(model, rows, positions)
    if network.covariates and data_covariates(model):
        model = _with_row_covariates(model, Series(np.array([time]), rows), row, previous)
    return model, rows[0]


def _with_row_covariates(model: Model, now: Series, row: Any, previous: Model | None) -> Model:
    """Only the last value before this row is kept, so memory stays constant."""
    names = data_covariates(model)
    if not isinstance(row, _BY_NAME):
        raise InputError(f"{_ROW}: give its cells by name, with the covariates {names}.")
    columns = {name: _covariate(name, row) for name in names}
    if previous is not None and set(names) <= set(tables_of(previous)):
        curves = {name: tables_of(previous)[name].curves[None] for name in names}
        # The filter is past the times before the last row, so its value may stand for them.
        past = np.unique([network_of(model).start_time, curves[names[0]].times[-1]])
        for name, curve in curves.items():
            columns[name] = np.append(np.full(len(past), curve.values[-1]), columns[name])
        empty = np.full((len(past), now.rows.shape[1]), np.nan)
        now = Series(np.append(past, now.times), np.vstack([empty, now.rows]))
    return bind_covariates(model, None, {None: now}, {None: columns})


def _covariate(name: str, row: Any) -> Floats:
    readings = _readings(_cells(row, (name,)), (name,))
    if readings.signs is not None or np.isinf(readings.values).any():
        raise InputError(f"{_ROW}: the covariate {name!r} must be a finite number, or empty.")
    values = readings.values[:, 0]
    return one_value_each(name, values, np.zeros(len(values), dtype=np.int64), _the_row)


def _the_row(_: int) -> str:
    return _ROW


def _placed(model: Model, rows: Floats, positions: list[int]) -> Floats:
    """Rows whose last columns are moved to these positions among the model's."""
    own = rows.shape[1] - len(positions)
    placed = np.full((len(rows), len(network_of(model).columns)), np.nan)
    placed[:, [*range(own), *positions]] = rows
    return placed


def _cells(row: Any, observed: tuple[str, ...]) -> list[Any]:
    if isinstance(row, _BY_NAME):
        names = list(row.keys())
        values = [value for _, value in row.items()]
        return [values[find_column(name, names, _ROW)] for name in observed]
    is_listed = isinstance(row, list | tuple) and len(row) == len(observed)
    cells = list(row) if is_listed else np.ravel(np.array(row, dtype=object)).tolist()
    if len(cells) != len(observed):
        raise InputError(
            f"{_ROW}: needs one value for each of {list(observed)}. Give replicates by name, as "
            f"in {{{observed[0]!r}: [22, 25]}}."
        )
    return cells


def _readings(cells: Sequence[Any], observed: tuple[str, ...]) -> Readings:
    """Cells over (replicate, column), with empty ones where a column has fewer replicates."""
    if all(isinstance(cell, float | int | np.number) for cell in cells):
        return Readings(np.array([cells], dtype=float))
    lists = [np.ravel(np.array(cell, dtype=object)) for cell in cells]
    padded = np.full((max(1, *map(len, lists)), len(cells)), None)
    for i, replicates in enumerate(lists):
        padded[: len(replicates), i] = replicates

    def describe(position: int) -> str:
        name = observed[position % len(observed)]
        return f"{_ROW}: {padded.flat[position]!r} in column {name!r}"

    flat = parse_cells(padded.ravel().tolist(), describe)
    signs = None if flat.signs is None else flat.signs.reshape(padded.shape)
    return Readings(flat.values.reshape(padded.shape), signs)
