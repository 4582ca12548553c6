"""A model and its data, fitted to each other. Every function that takes data starts here."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.formats.tables.extras import one_row_each
from rn_ssm.formats.tables.names import find_column
from rn_ssm.formats.tables.readings import (
    Readings,
    check_readings,
    own_columns,
    parse_cells,
    require_observations,
)
from rn_ssm.formats.tables.series import Data, Panel, read_panel
from rn_ssm.model.columns import with_extra_columns
from rn_ssm.model.model import Model, network_of

_ROW = "The row"


def bind_data(model: Model, data: Data) -> tuple[Model, Panel]:
    """The model as it applies to these data, and their series.

    The model gains a column for each further replicate, and for each kind of censored cell.
    Filter each series with `model.for_series(label)` of the model that is returned.
    """
    panel = read_panel(network_of(model), data)
    model, positions = with_extra_columns(model, panel.extras)
    if positions:
        series = {
            label: each._replace(rows=_placed(model, each.rows, positions))
            for label, each in panel.series.items()
        }
        panel = panel._replace(series=series)
    return model, panel


def bind_row(model: Model, time: float, row: Any) -> tuple[Model, Floats]:
    """Like `bind_data`, for one row.

    Args:
        model: The model. It comes back as it is, unless the row has replicates or bounds.
        time: The row's, on the model's clock.
        row: Cells by name, or in the order of `model.observed`. A cell is a number, NaN or None,
            text such as '<5', or a list of such replicates. A DataFrame's rows are replicates.

    Returns:
        The model, and the row over its columns.
    """
    network = network_of(model)
    require_observations(network)
    observed = own_columns(network)
    cells = _cells(row, observed)
    if all(isinstance(cell, float | int | np.number) for cell in cells):
        readings = Readings(np.array([cells], dtype=float))
    else:
        readings = _replicate_readings(cells, observed)
    count = len(readings.values)
    check_readings(network, np.full(count, time), readings, lambda _: _ROW)
    if count == 1 and readings.signs is None:
        return with_extra_columns(model, ())[0], readings.values[0]
    rows, extras = one_row_each(observed, readings, np.zeros(count, dtype=np.int64))
    model, positions = with_extra_columns(model, extras)
    return model, _placed(model, rows, positions)[0]


def _placed(model: Model, rows: Floats, positions: list[int]) -> Floats:
    """Rows whose last columns are moved to these positions among the model's."""
    own = rows.shape[1] - len(positions)
    placed = np.full((len(rows), len(network_of(model).columns)), np.nan)
    placed[:, [*range(own), *positions]] = rows
    return placed


def _cells(row: Any, observed: tuple[str, ...]) -> list[Any]:
    if hasattr(row, "_asdict"):  # as from DataFrame.itertuples
        row = row._asdict()
    if isinstance(row, Mapping | pd.Series | pd.DataFrame):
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


def _replicate_readings(cells: Sequence[Any], observed: tuple[str, ...]) -> Readings:
    """Cells over (replicate, column), with empty ones where a column has fewer replicates."""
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
