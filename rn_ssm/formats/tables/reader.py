"""`read_data`: a data file as a DataFrame indexed by time."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.errors import InputError, listing, suggest
from rn_ssm.formats.files import PathLike
from rn_ssm.formats.tables import cells
from rn_ssm.formats.tables.grid import Grid, folded, is_time_like, read_grid

# A column that is not numeric is no mistake until a model observes it. This key of
# `DataFrame.attrs` keeps the messages for then.
UNREADABLE = "rn_ssm.unreadable"


class Table(NamedTuple):
    """A DataFrame, and where its rows came from."""

    frame: pd.DataFrame
    source: str = "The data"
    lines: Sequence[int] | None = None

    def where(self, row: int) -> str:
        return self.source if self.lines is None else f"{self.source}, line {self.lines[row]}"


def read_data(
    path: PathLike, time: str | None = None, by: str | None = None, *, sheet: str | None = None
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx table, sorted by time, with NaN for empty cells.

    The time column is `time`, else the one called time, else the first. `by` names the column
    that tells independent series apart; the index then has two levels, that column and time.
    `sheet` chooses among the tables of a workbook.
    """
    return read_table(path, time, by, sheet).frame


def read_table(
    path: PathLike, time: str | None = None, by: str | None = None, sheet: str | None = None
) -> Table:
    return _table(read_grid(path, time or "time", sheet), path, time, by)


def _table(grid: Grid, path: PathLike, time: str | None, by: str | None) -> Table:
    header, rows, separator = grid
    lines = np.array([row.line for row in rows])
    texts = [[row.cells[i] for row in rows] for i in range(len(header))]
    marks = cells.decimal_marks(cell for column in texts for cell in column)

    def message(i: int, error: cells.CellError) -> str:
        cell = texts[i][error.index][:40]
        where = f"{path}, line {lines[error.index]}"
        return f"{where}: {cell!r} in column {header[i]!r} {error.problem}."

    group = None if by is None else find_column(by, header, str(path))
    clock = _time_column(time, header, group, str(path))
    columns: dict[int, Any] = {}
    unreadable = {}
    for i, column in enumerate(texts):
        try:
            if i == clock:
                columns[i] = _times(column, marks, separator)
            elif i == group:
                columns[i] = _labels(column)
            else:
                columns[i] = cells.numbers(column, marks, separator)
        except cells.CellError as error:
            if i in (clock, group):
                raise InputError(message(i, error)) from None
            columns[i], unreadable[header[i]] = column, message(i, error)

    index = pd.Index(columns.pop(clock), name="time")
    if time is None and not is_time_like(header[clock]):
        # The first column is the time only if it looks like it.
        series = index.to_series().groupby(
            np.asarray(lines * 0 if group is None else columns[group])
        )
        if not series.is_monotonic_increasing.all():
            named = [name for i, name in enumerate(header) if is_time_like(name) and i != group]
            if len(named) != 1:
                raise _unclear_time(header, str(path))
            return _table(grid, path, named[0], by)
    if group is not None:
        index = pd.MultiIndex.from_arrays([columns.pop(group), index], names=[by, "time"])
    kept = {i: column for i, column in columns.items() if header[i]}
    frame = pd.DataFrame(kept, index=index).set_axis([header[i] for i in kept], axis=1)
    order = np.lexsort([index.get_level_values(i) for i in reversed(range(index.nlevels))])
    table = Table(frame.iloc[order].copy(), str(path), lines[order].tolist())
    _refuse_repeats(table)
    if unreadable:
        table.frame.attrs[UNREADABLE] = unreadable
    return table


def find_column(name: str, names: Sequence[Any], source: str) -> int:
    """The position of a column: by its exact name, else whatever its case and spacing."""
    found = [i for i, other in enumerate(names) if other == name]
    found = found or [i for i, other in enumerate(names) if folded(other) == folded(name)]
    if len(found) > 1:
        raise InputError(f"{source}: {len(found)} columns are called {name!r}. Rename the others.")
    if not found:
        hint = suggest(str(name), map(str, names))
        raise InputError(
            f"{source}: there is no column {name!r}. The columns found are: {listing(names, 50)}."
            + (hint if hint.endswith("?") else "")
        )
    return found[0]


def _time_column(time: str | None, header: list[str], group: int | None, source: str) -> int:
    if time is not None or "time" in map(folded, header):
        clock = find_column(time or "time", header, source)
    else:
        clock = 1 if group == 0 else 0
    # A first column without a name is most often row numbers, from R or pandas.
    if clock == group or clock >= len(header) or not header[clock]:
        raise _unclear_time(header, source)
    return clock


def _unclear_time(header: list[str], source: str) -> InputError:
    return InputError(
        f"{source}: cannot tell which column is the time. Call it 'time', or name it with time= "
        f"or --time. The columns found are: {listing(map(repr, header), 50)}."
    )


def _times(column: list[str], marks: set[str], separator: str) -> Any:
    for i, cell in enumerate(column):
        if not (cells.is_number(cell) or cells.is_date(cell)):
            raise cells.CellError(i, "is not a time. Every row needs a number or a date there")
    return (
        cells.dates(column) if cells.is_date(column[0]) else cells.numbers(column, marks, separator)
    )


def _labels(column: list[str]) -> list[Any]:
    if "" in column:
        raise cells.CellError(column.index(""), "does not say which series the row is in")
    whole = all(re.fullmatch(r"(0|[1-9][0-9]{0,15})(\.0)?", cell) for cell in column)
    return [int(cell.removesuffix(".0")) for cell in column] if whole else list(column)


def _refuse_repeats(table: Table) -> None:
    index = table.frame.index
    for row in np.flatnonzero(index.duplicated())[:1]:
        earlier = table.where(row - 1).rpartition(", ")[2]
        raise InputError(
            f"{table.where(row)}: the time {index.get_level_values(-1)[row]} is repeated from "
            f"{earlier}. If the rows are separate series, name the column that tells them apart "
            "with by= or --by."
        )
