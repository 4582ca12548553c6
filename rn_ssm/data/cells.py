"""Cells of text to numbers. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from rn_ssm.arrays import Floats

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing"}
_MISSING |= {"nd", "n.d.", "-", "--", "–", "—", ".", "?"}
_BOUND = re.compile(r"(<=|>=|<|>|≤|≥) ?(.+)")
_PLAIN_SIGNS = {"≤": "<=", "≥": ">="}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


# By decimal mark.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class CellError(Exception):
    """The cell at `index` of a column cannot be read, for the reason that `problem` gives."""

    def __init__(self, index: int, problem: str) -> None:
        self.index = index
        self.problem = problem


def tidy(cell: str) -> str:
    """The cell without padding, and with typographic digits and signs made plain."""
    cell = cell.strip()
    if cell.isascii():
        return cell
    return "".join(map(_plain_character, cell)).replace("−", "-").replace("’", "'")


def _plain_character(character: str) -> str:
    # Compatibility folding would also turn 10² into 102.
    if unicodedata.category(character) == "No":
        return character
    return unicodedata.normalize("NFKC", character)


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


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves: 1,5 proves the comma, but 1,500 proves nothing."""
    proven = set()
    for cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                proven.add(fits[0])
    return proven


def numbers(cells: Sequence[str], marks_in_file: set[str], separator: str) -> Floats:
    """A column as numbers, with NaN for missing values.

    Args:
        cells: The column.
        marks_in_file: The decimal marks that the whole file proves, for a column that proves none.
        separator: What stands between the file's cells.
    """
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
