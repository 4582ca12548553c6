"""Cells to numbers, and `Column`, which holds the cells of a file or of a DataFrame alike."""

import dataclasses
import datetime
import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import InputError

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing"}
_MISSING |= {"-", "--", "–", "—", ".", "?"}
_NOT_DETECTED_OR_NOT_DONE = re.compile(r"n[./]? ?d\.?", re.IGNORECASE)
_BOUND = re.compile(r"(<=|>=|<|>|≤|≥) ?(.+)")
_PLAIN_SIGNS = {"≤": "<=", "≥": ">="}
_CHARACTERS_SHOWN = 40
_TRUTH = {"true": 1, "false": 0, "yes": 1, "no": 0}
_CELLS_SAMPLED = 40


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+| ?%)?")


# By decimal mark.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class CellError(Exception):
    """The cell at `index` of a column cannot be read, for the reason that `problem` gives."""

    def __init__(self, index: Any, problem: str) -> None:
        self.index = int(index)
        self.problem = problem


class Origin(NamedTuple):
    """What a table's file says about all of its cells.

    Attributes:
        source: Its name in messages.
        separator: What stands between cells, which bears on what 1.234 is.
        marks: The decimal marks that its cells prove, for a column that proves none.
        serials: The `time_format` of its spreadsheet's numbers for dates.
        turned_by: If its times ran across, the heading of the labels that now name the columns.
    """

    source: str = "The data"
    separator: str = ","
    marks: frozenset[str] = frozenset()
    serials: str = "excel"
    turned_by: str | None = None


@dataclasses.dataclass(eq=False)
class Column:
    """One column of a table.

    Attributes:
        name: From the header.
        cells: An array over the rows.
        origin: Its table's.
        lines: Each cell's line if it is text from a file, and None for a DataFrame's.
        unit: The unit of time that a row under the header gives it.
    """

    name: str
    cells: Any
    origin: Origin = Origin()  # noqa: RUF009
    lines: Ints | None = None
    unit: str = ""

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: Any) -> "Column":
        lines = None if self.lines is None else self.lines[rows]
        return dataclasses.replace(self, cells=self.cells[rows], lines=lines)

    def rewritten(self, texts: Sequence[str], **changes: Any) -> "Column":
        return dataclasses.replace(self, cells=np.array(texts, dtype=object), **changes)

    @functools.cached_property
    def text(self) -> list[str]:
        """The cells as they would be written, with '' for none."""
        return list(map(as_text, self.cells) if self.lines is None else self.cells)

    @functools.cached_property
    def sample(self) -> list[str]:
        """Some cells from all along the column, without the empty ones."""
        chosen = map(as_text, self.cells[:: 1 + len(self) // _CELLS_SAMPLED])
        return [cell for cell in chosen if not is_missing(cell)]

    @property
    def is_typed(self) -> bool:
        """Whether the cells come as numbers, dates, durations or periods, and not as text."""
        return self.cells.dtype.kind in "fiumM" or isinstance(self.cells.dtype, pd.PeriodDtype)

    @property
    def is_numeric(self) -> bool:
        """Whether most of the filled cells are numbers or bounds."""
        return 2 * sum(map(is_reading, self.sample)) > len(self.sample)

    def numbers(self) -> Floats:
        """The cells, with NaN for empty ones. Raises CellError for any other text."""
        if self.cells.dtype.kind in "fiu":
            return pd.array(self.cells, copy=False).to_numpy(dtype=float, na_value=np.nan)
        return numbers(self.text, self.origin)

    def readings(self) -> Any:
        """Like `numbers`, but censored cells stay, as text such as '<5' among the floats."""
        if self.lines is None:
            return self.cells
        try:
            return self.numbers()
        except CellError:
            signs, bounds = zip(*map(split_bound, self.text), strict=True)
        values = numbers(bounds, self.origin).astype(object)
        for row in np.flatnonzero(signs):
            values[row] = signs[row] + repr(values[row]).removesuffix(".0")
        return values

    def where(self, row: int) -> str:
        source = self.origin.source
        return source if self.lines is None else f"{source}, line {self.lines[row]}"

    def error(self, row: int, problem: str) -> InputError:
        cell = self.text[row][:_CHARACTERS_SHOWN]
        return InputError(f"{self.where(row)}: {cell!r} in column {self.name!r} {problem}.")


def frame_columns(frame: pd.DataFrame, source: str) -> list[Column]:
    return [Column(str(name), cells.array, Origin(source)) for name, cells in frame.items()]


def readings_of(columns: Sequence[Column]) -> tuple[dict[int, Any], dict[str, str]]:
    """Readings by position. A column that cannot be read keeps its cells, and gets a message."""
    cells: dict[int, Any] = {}
    unreadable = {}
    for i, column in enumerate(columns):
        try:
            cells[i] = column.readings()
        except CellError as error:
            cells[i] = column.cells
            unreadable[column.name] = str(column.error(error.index, error.problem))
    return cells, unreadable


def row_codes(*columns: Any) -> Ints:
    """A whole number for each row, the same for rows that agree in all these arrays or lists."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        cells = np.array(column, dtype=object) if isinstance(column, list) else column
        own, distinct = pd.factorize(cells, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def ranks(codes: Ints) -> Ints:
    """For each row, how many rows before it have its code."""
    order = np.argsort(codes, kind="stable")
    found = np.empty(len(codes), dtype=np.int64)
    found[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return found


def tidy(cell: str) -> str:
    """The cell without padding, with plain digits and signs, and each accent in one form."""
    cell = cell.strip()
    if cell.isascii():
        return cell
    # Compatibility folding would also turn 10² into 102.
    plain = (
        x if unicodedata.category(x) == "No" else unicodedata.normalize("NFKC", x) for x in cell
    )
    return unicodedata.normalize("NFC", "".join(plain)).replace("−", "-").replace("’", "'")


def as_text(value: Any) -> str:
    """A DataFrame's or a workbook's cell as a file would have it."""
    if isinstance(value, str):
        return tidy(value)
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


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def split_bound(cell: str) -> tuple[str, str]:
    """The sign and the number of a censored cell such as <5. Any other cell has the sign ''."""
    match = _BOUND.fullmatch(cell)
    if match is None or not is_number(match[2]):
        return "", cell
    return _PLAIN_SIGNS.get(match[1], match[1]), match[2]


def is_reading(cell: str) -> bool:
    """Whether the cell is a number, or a bound on one."""
    return is_number(split_bound(cell)[1])


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """The decimal marks that some cell proves: 1,5 proves the comma, but 1,500 proves nothing."""
    marked = (split_bound(cell)[1] for cell in cells if "," in cell or "." in cell)
    fits = ([mark for mark, form in _NUMBER.items() if form.fullmatch(cell)] for cell in marked)
    return frozenset(marks[0] for marks in fits if len(marks) == 1)


def numbers(cells: Sequence[str], origin: Origin) -> Floats:
    """Cells as numbers, with NaN for empty ones. 5% is 0.05, as it is in a workbook."""
    if all(cell.lower() in _TRUTH or is_missing(cell) for cell in cells):
        return np.array([_TRUTH.get(cell.lower(), np.nan) for cell in cells], dtype=float)
    marks = decimal_marks(cells) or origin.marks
    if len(marks) != 1:
        _refuse_ambiguous(cells, origin.separator)
    mark = "," if marks == {","} else "."
    plain = str.maketrans({",": None, ".": None, " ": None, "'": None, "%": "e-2", mark: "."})
    has_percents = any(cell.endswith("%") for cell in cells)
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if _NUMBER[mark].fullmatch(cell):
            values[i] = float(cell.translate(plain))
            if has_percents and values[i] and not cell.endswith("%"):
                raise CellError(i, "has no % sign, but other cells have. Write all alike")
        elif not is_missing(cell):
            raise CellError(i, _why_no_number(cell))
    return values


def _why_no_number(cell: str) -> str:
    if is_number(cell):
        return "has a decimal comma, but other cells have decimal points"
    if _NOT_DETECTED_OR_NOT_DONE.fullmatch(cell):
        return (
            "could mean not detected, or not done. If not detected, write the limit, as in <0.05, "
            "or 0 for a count. If not done, leave the cell empty"
        )
    return "is not a number. Leave the cell empty if nothing was measured"


def _refuse_ambiguous(cells: Sequence[str], separator: str) -> None:
    # 1.234 is a decimal where commas separate the cells, or where all have three decimals.
    has_whole = any(cell.isdecimal() for cell in cells)
    point_is_decimal = separator == "," or (separator != ";" and not has_whole)
    for i, cell in enumerate(cells):
        doubtful = "," in cell or ("." in cell and not point_is_decimal)
        if doubtful and all(pattern.fullmatch(cell) for pattern in _NUMBER.values()):
            raise CellError(
                i,
                "could have a decimal mark or a thousands separator. Remove thousands "
                "separators, or give one number a fourth decimal",
            )
