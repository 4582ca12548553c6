"""Named columns of cells, from a file or from a DataFrame, before any is known to be the time."""

import abc
import datetime
import functools
import types
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.data import cells
from rn_ssm.data.cells import CellError
from rn_ssm.errors import InputError

_CHARACTERS_SHOWN = 40
_CELLS_SAMPLED = 40


class Columns(abc.ABC):
    """Columns by position.

    `source` names their file in messages, and `units` has the units of time that a row under the
    header gives.
    """

    names: list[str]
    source: str
    units: Mapping[int, str] = types.MappingProxyType({})

    @abc.abstractmethod
    def __len__(self) -> int:
        """The number of rows."""

    @abc.abstractmethod
    def text(self, column: int, rows: slice = slice(None)) -> list[str]:
        """The cells as they would be written, with '' for none."""

    @abc.abstractmethod
    def take(self, rows: Sequence[int]) -> "Columns":
        """Only these rows."""

    @abc.abstractmethod
    def numbers(self, column: int) -> Floats:
        """The column with NaN for empty cells. Raises CellError for any other text."""

    @abc.abstractmethod
    def readings(self, column: int) -> Any:
        """Like `numbers`, but censored cells stay, as text such as '<5' among the floats."""

    @abc.abstractmethod
    def labels(self, column: int) -> Sequence[Any]:
        """The column as the names of series."""

    def typed(self, column: int) -> pd.Index | None:
        """The column, if it comes as numbers, dates or durations and not as text."""
        return None

    def lines(self) -> Sequence[int] | None:
        """Each row's line in its file."""
        return None

    def where(self, row: int, column: int) -> str:
        return self.source

    def sample(self, column: int) -> list[str]:
        """Some cells from all along the column, without the empty ones."""
        stride = 1 + len(self) // _CELLS_SAMPLED
        chosen = self.text(column, slice(None, None, stride))
        return [cell for cell in chosen if not cells.is_missing(cell)]

    def error(self, error: CellError, *columns: int) -> InputError:
        """The error of a cell in one column, or of the cells that give a time together."""
        row = slice(error.index, error.index + 1)
        cell = " ".join(self.text(column, row)[0][:_CHARACTERS_SHOWN] for column in columns)
        names = " and ".join(repr(self.names[column]) for column in columns)
        where = self.where(error.index, columns[0])
        return InputError(f"{where}: {cell!r} in column {names} {error.problem}.")


class Grid(Columns):
    """A file's table.

    Attributes:
        row_lines: Each row's line in the file.
        column_lines: Each column's line, if the file has time running across its columns.
        labelled_by: In that case, the name of the file's column that labels its rows.
        separator: What stands between cells, which bears on what 1.234 is.
    """

    def __init__(
        self,
        names: list[str],
        texts: list[list[str]],
        source: str,
        separator: str,
        row_lines: Sequence[int],
        *,
        column_lines: Sequence[int] | None = None,
        labelled_by: str | None = None,
        units: Mapping[int, str] = Columns.units,
    ) -> None:
        self.units = units
        self.names = names
        self.source = source
        self.separator = separator
        self.row_lines = row_lines
        self.column_lines = column_lines
        self.labelled_by = labelled_by
        self._texts = texts

    def __len__(self) -> int:
        return len(self.row_lines)

    def text(self, column: int, rows: slice = slice(None)) -> list[str]:
        return self._texts[column][rows]

    def take(self, rows: Sequence[int]) -> "Grid":
        return Grid(
            self.names,
            [[column[row] for row in rows] for column in self._texts],
            self.source,
            self.separator,
            [self.row_lines[row] for row in rows],
            column_lines=self.column_lines,
            labelled_by=self.labelled_by,
            units=self.units,
        )

    @functools.cached_property
    def _marks(self) -> set[str]:
        return cells.decimal_marks({cell for column in self._texts for cell in column})

    def numbers(self, column: int) -> Floats:
        return cells.numbers(self._texts[column], self._marks, self.separator)

    def readings(self, column: int) -> Any:
        try:
            return self.numbers(column)
        except CellError:
            signs, bounds = zip(*map(cells.split_bound, self._texts[column]), strict=True)
            if not any(signs):
                raise
        values = cells.numbers(bounds, self._marks, self.separator).astype(object)
        for row, sign in enumerate(signs):
            if sign:
                values[row] = sign + repr(values[row]).removesuffix(".0")
        return values

    def labels(self, column: int) -> Sequence[Any]:
        return whole_numbers_or_text(self._texts[column])

    def lines(self) -> Sequence[int] | None:
        return self.row_lines if self.column_lines is None else None

    def where(self, row: int, column: int) -> str:
        if self.column_lines is None:
            return f"{self.source}, line {self.row_lines[row]}"
        return f"{self.source}, line {self.column_lines[column]}"


class FrameColumns(Columns):
    """A DataFrame's columns, whatever its index."""

    def __init__(self, frame: pd.DataFrame, source: str) -> None:
        self.names = [str(name) for name in frame.columns.tolist()]
        self.source = source
        self._frame = frame
        self._columns: dict[int, pd.Series] = {}

    def __len__(self) -> int:
        return len(self._frame)

    def _column(self, column: int) -> pd.Series:
        if column not in self._columns:
            self._columns[column] = self._frame.iloc[:, column]
        return self._columns[column]

    def text(self, column: int, rows: slice = slice(None)) -> list[str]:
        return [as_text(value) for value in self._column(column).array[rows]]

    def take(self, rows: Sequence[int]) -> "FrameColumns":
        return FrameColumns(self._frame.iloc[rows], self.source)

    def typed(self, column: int) -> pd.Index | None:
        return typed_times(self._column(column))

    def numbers(self, column: int) -> Floats:
        values = self._column(column)
        if values.dtype.kind in "fiu":
            return values.to_numpy(dtype=float, na_value=np.nan)
        return cells.numbers(self.text(column), set(), ",")

    def readings(self, column: int) -> Any:
        return self._column(column).array

    def labels(self, column: int) -> Sequence[Any]:
        return self._column(column).tolist()


def typed_times(values: pd.Series | pd.Index) -> pd.Index | None:
    """The values, if their type is one of numbers, dates or durations. A period is its start."""
    if values.dtype.kind in "fiumM":
        return pd.Index(values.array)
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(values).start_time
    return None


def as_text(value: Any) -> str:
    """A DataFrame's or a workbook's cell as a file would have it."""
    if isinstance(value, str):
        return cells.tidy(value)
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 6), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    if isinstance(value, float):
        # Three decimals could pass for a group of thousands.
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return str(value)


def whole_numbers_or_text(labels: Sequence[str]) -> list[Any]:
    """Labels as integers if all are, so that 10 sorts after 2."""
    digits = [label.removesuffix(".0") for label in labels]
    if all(len(each) <= 16 and each.isdecimal() and str(int(each)) == each for each in digits):
        return [int(each) for each in digits]
    return list(labels)
