"""The columns that a model observes, as numbers that their laws can produce."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.data import names
from rn_ssm.data.cells import is_missing, split_bound, tidy
from rn_ssm.data.reshape import numbered_families, wells
from rn_ssm.data.table import UNNAMED_READINGS, UNREADABLE, Table
from rn_ssm.errors import InputError
from rn_ssm.model.domains import REAL
from rn_ssm.model.network import Network

# A smaller frame is converted whole, since picking columns in pandas costs more than filtering it.
_FEW_CELLS = 2000


class Readings(NamedTuple):
    """Cells over (row, column).

    Attributes:
        values: NaN for an empty cell, and its bound for a censored one.
        signs: '<', '<=', '>' or '>=' for a censored cell, else ''. None if there is no such cell.
    """

    values: Floats
    signs: Any = None

    def take(self, rows: Any) -> "Readings":
        return Readings(self.values[rows], None if self.signs is None else self.signs[rows])


def own_columns(network: Network) -> tuple[str, ...]:
    """The columns that the user's model observes, without those for replicates and bounds."""
    return network.columns[: len(network.columns) - len(network.extra_sources)]


def require_observations(network: Network) -> None:
    if not network.columns:
        raise InputError(
            f"{network.source}: the model observes nothing. Add a line such as "
            f"'observe y ~ Poisson({network.species[0]})', or use with_observations."
        )


def observed_readings(network: Network, table: Table, header: list[Any]) -> Readings:
    """The cells of the model's own columns. `header` has the names of the table's."""
    require_observations(network)
    wanted = own_columns(network)
    positions = [_position(name, len(wanted), table, header) for name in wanted]
    if len(set(positions)) < len(positions):
        raise InputError(f"{table.source}: needs a column of its own for each of {wanted}.")
    if len(table.frame) * len(header) < _FEW_CELLS:
        picked = table.frame.values.take(positions, axis=1)
        if picked.dtype.kind in "fiu" or all(type(cell) in (float, int) for cell in picked.flat):
            return Readings(np.ascontiguousarray(picked, dtype=float))
    columns = [_column(table, header[i], table.frame.iloc[:, i]) for i in positions]
    values = np.column_stack([column.values for column in columns])
    if all(column.signs is None for column in columns):
        return Readings(values)
    plain = np.full(len(values), "")
    return Readings(
        values, np.column_stack([plain if x.signs is None else x.signs for x in columns])
    )


def numbers_of(table: Table, name: str) -> Floats:
    """One column that must hold plain numbers, as a covariate does. Empty cells are NaN."""
    position = names.find_column(name, table.frame.columns.tolist(), table.source)
    column = _column(table, table.frame.columns[position], table.frame.iloc[:, position])
    if column.signs is not None:
        row = int(np.argmax(column.signs != ""))
        cell = table.frame.iloc[row, position]
        raise InputError(f"{table.where(row)}: {cell!r} in column {name!r} is not a number.")
    return column.values


def covariate_column(table: Table, name: str) -> Floats:
    """A column of the data that the model declares as a covariate."""
    header = table.frame.columns.tolist()
    if not names.matching_columns(name, header):
        raise InputError(
            f"{names.no_such_column(name, header, table.source)} The model's line 'covariate "
            f"{name}' asks for it. For another table, name its file, or use with_covariates."
        )
    values = numbers_of(table, name)
    if np.isinf(values).any():
        where = table.where(int(np.isinf(values).argmax()))
        raise InputError(f"{where}: the covariate {name!r} must be finite, or empty.")
    return values


def parse_cells(cells: Sequence[Any], describe: Callable[[int], str]) -> Readings:
    """Numbers, empty cells and text such as '<5', as one column.

    `describe` says which cell is at a position, for a message.
    """
    objects = pd.Series(cells, dtype=object)
    values = np.array(pd.to_numeric(objects, errors="coerce").to_numpy(float, na_value=np.nan))
    signs = np.full(len(values), "", dtype="U2")
    for row in np.flatnonzero(np.isnan(values) & objects.notna().to_numpy()):
        text = tidy(str(objects.iloc[row]))
        if is_missing(text):
            continue
        signs[row], number = split_bound(text)
        try:
            values[row] = float(number)
        except ValueError:
            raise InputError(f"{describe(row)} is not a number.") from None
    return Readings(values, signs if (signs != "").any() else None)


def checked_rows(
    network: Network, times: Floats, data: Any, where: Callable[[int], str] = lambda _: "The data"
) -> Floats:
    """The data over (time, column), once every value is one that its law can produce."""
    shape = (len(times), len(network.columns))
    try:
        rows = np.array(data, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{where(0)}: must be numbers, with NaN for empty cells.") from None
    if rows.size != shape[0] * shape[1] or len(rows) != shape[0]:
        raise InputError(
            f"{where(0)}: each row needs one value for each of {list(network.columns)}, "
            "as in data[model.observed].to_numpy()."
        )
    rows = rows.reshape(shape)
    check_readings(network, times, Readings(rows), where)
    return rows


def check_readings(
    network: Network, times: Floats, readings: Readings, where: Callable[[int], str]
) -> None:
    """Refuse a value that its law cannot produce. A bound may be any finite number."""
    laws = (each.law for each in network.observations for _ in each.columns)
    for i, law in zip(range(readings.values.shape[1]), laws, strict=False):
        outcomes = law.outcomes
        values = readings.values[:, i]
        if outcomes is None or (outcomes is REAL and not np.isinf(values).any()):
            continue
        with np.errstate(invalid="ignore"):
            is_valid = outcomes.holds(values) | np.isnan(values)
        if readings.signs is not None:
            is_valid |= (readings.signs[:, i] != "") & np.isfinite(values)
        row = int(is_valid.argmin())
        if not is_valid[row]:
            raise InputError(
                f"{where(row)}: at time {times[row]:g}, column {network.columns[i]!r} is "
                f"{values[row]:.12g}, but {law.text} must be {outcomes.words}."
            )


def _column(table: Table, name: Any, column: pd.Series) -> Readings:
    if column.dtype.kind in "fiub":
        return Readings(column.to_numpy(dtype=float, na_value=np.nan))
    if name in table.frame.attrs.get(UNREADABLE, {}):
        raise InputError(table.frame.attrs[UNREADABLE][name])
    if column.dtype.kind in "mMc":
        raise InputError(f"{table.source}: column {name!r} holds {column.dtype}, not numbers.")

    def describe(row: int) -> str:
        cell = column.iloc[row]
        return f"{table.where(row)}: {cell!r} in column {name!r}, in the row {column.index[row]},"

    return parse_cells(column.to_numpy(dtype=object), describe)


def _position(name: str, count: int, table: Table, header: list[Any]) -> int:
    """Where an observed column is. `count` is the number that the model observes."""
    found = names.matching_columns(name, header)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{table.source}: {len(found)} columns are called {name!r}. Rename the others, or pass "
            "replicates=True if they are readings of the same state."
        )
    unnamed = table.frame.attrs.get(UNNAMED_READINGS)
    if count == 1 and unnamed in header:
        return header.index(unnamed)
    message = names.no_such_column(name, header, table.source)
    raise InputError(message + _advice_on_missing(name, count, table.frame, message))


def _advice_on_missing(name: str, count: int, frame: pd.DataFrame, message: str) -> str:
    """The name may be among a long table's labels, or be what a wide one's columns all measure."""
    is_numeric = [dtype.kind in "fiu" for dtype in frame.dtypes]
    for i, heading in enumerate(frame.columns):
        if not is_numeric[i] and names.folded(name) in map(names.folded, frame.iloc[:, i].unique()):
            return f" It is in the column {heading!r}: read the data with names_from={heading!r}."
    header = frame.columns.tolist()
    is_family = wells(header) or numbered_families(header)
    if count > 1 or not (is_family or (sum(is_numeric) > 1 and not message.endswith("?"))):
        return ""
    advice = f" If each column is a series of {name!r}, read the data with by='columns'"
    if is_family:
        return f"{advice}; if they are readings of the same state, with replicates=True."
    return f"{advice}."
