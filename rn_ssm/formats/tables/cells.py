"""Columns of text to numbers and dates. What could be read in two ways is refused."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from rn_ssm.arrays import Floats

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing"}
_MISSING |= {"nd", "n.d.", "-", "--", "–", "—", ".", "?"}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_DATE_LIKE = re.compile(r"\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{2,4}.*|[A-Za-z]{3,9} \d\d?,? \d{4}.*")
_DAYS = ("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d/%b/%Y", "%d/%B/%Y", "%b/%d/%Y", "%B/%d/%Y")
_DATE_FORMATS = [day + clock for day in _DAYS for clock in ("", "/%H:%M", "/%H:%M:%S")]


class CellError(Exception):
    """The cell at `index` of a column cannot be read, for the reason that `problem` gives."""

    def __init__(self, index: int, problem: str) -> None:
        self.index, self.problem = index, problem


def tidy(cell: str) -> str:
    cell = cell.strip()
    if cell.isascii():
        return cell
    # Compatibility folding would also turn 10² into 102.
    folded = (
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
    )
    return "".join(folded).replace("−", "-").replace("’", "'")


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_date(cell: str) -> bool:
    return bool(_DATE_LIKE.fullmatch(cell)) and not is_number(cell)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves: 1,5 proves the comma, but 1,500 proves nothing."""
    proven = set()
    for cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            proven.update(fits if len(fits) == 1 else [])
    return proven


def numbers(cells: Sequence[str], marks_in_file: set[str], separator: str) -> Floats:
    """The column as numbers, with NaN for missing values."""
    marks = decimal_marks(cells) or marks_in_file
    if len(marks) != 1:
        _refuse_ambiguous(cells, separator)
    mark = "," if marks == {","} else "."
    plain = str.maketrans({",": None, ".": None, " ": None, "'": None} | {mark: "."})
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if _NUMBER[mark].fullmatch(cell):
            values[i] = float(cell.translate(plain))
        elif is_number(cell):
            raise CellError(i, "has a decimal comma, but other cells have decimal points")
        elif not is_missing(cell):
            raise CellError(i, "is not a number. Leave the cell empty if nothing was measured")
    return values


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


def dates(cells: Sequence[str]) -> NDArray[np.datetime64]:
    """The column as dates, in the one format that fits every cell."""
    readings, furthest = [], 0
    for read in (datetime.datetime.fromisoformat, *map(_reader, _DATE_FORMATS)):
        parsed: list[datetime.datetime] = []
        try:
            parsed.extend(map(read, cells))
            readings.append(parsed)
        except ValueError:
            furthest = max(furthest, len(parsed))
    if not readings:
        raise CellError(furthest, "is not a date like the others. Write dates as 1978-01-22")
    for i, versions in enumerate(zip(*readings, strict=True)):
        if len(set(versions)) > 1:
            raise CellError(i, "could have the day or the month first. Write dates as 1978-01-22")
        if versions[0].utcoffset() != readings[0][0].utcoffset():
            raise CellError(i, "is in another time zone than the first row. Use one throughout")
    return np.array([each.replace(tzinfo=None) for each in readings[0]], dtype="datetime64[us]")


def _reader(layout: str) -> Callable[[str], datetime.datetime]:
    return lambda cell: datetime.datetime.strptime(re.sub(r"[-/., ]+", "/", cell), layout)
