"""Text to rows of cells, and what a single row looks like."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from rn_ssm.data.cells import is_reading, tidy
from rn_ssm.data.times import is_time
from rn_ssm.errors import InputError

_SUMMARY = re.compile(
    r"(grand |sub-?)?totals?\b.*|.* total|(sum|all|overall|mean|average|cumulative)( \D*)?:?|"
    r"summe|gesamt|insgesamt|totale|totaal",
    re.IGNORECASE,
)


class Row(NamedTuple):
    """A row that is not empty. `follows_gap` says that an empty line stands above it."""

    line: int
    cells: list[str]
    follows_gap: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def width(self) -> int:
        """The number of cells up to the last that is filled."""
        return max(i for i, cell in enumerate(self.cells) if cell) + 1

    @property
    def has_values(self) -> bool:
        return any(map(is_value, self.cells))


def is_value(cell: str) -> bool:
    """Whether the cell is a reading or a time, and so no name."""
    return bool(cell) and (is_reading(cell) or is_time(cell))


def is_summary(cell: str) -> bool:
    """Whether the cell labels a row of totals or the like."""
    return bool(_SUMMARY.fullmatch(cell))


def is_comment(line: str) -> bool:
    """A spreadsheet's error values, such as #N/A, also start with #."""
    return line.lstrip().startswith("#") and not re.match(r"#[A-Z/0]+[!?]|#N/A", line)


def text_rows(lines: list[str], separator: str, source: str, strict: bool = True) -> Iterator[Row]:
    """The rows of a delimited file. Unless `strict`, a misplaced quote ends them quietly."""
    # Comments are blanked first, since a quote in one would swallow the lines after it.
    code = ("" if is_comment(line) else line.strip(" ") for line in lines)
    text = io.StringIO("\n".join(code))
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    follows_gap = False
    try:
        for written in reader:
            cells = list(map(tidy, written))
            if any(cells):
                yield Row(line, cells, follows_gap)
            follows_gap = not any(cells)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"{source}, line {line}: a quote is misplaced ({error}).") from None


def sheet_rows(sheet: list[list[str]]) -> list[Row]:
    """The rows of a workbook's sheet."""
    rows = []
    follows_gap = False
    for line, written in enumerate(sheet, 1):
        cells = list(map(tidy, written))
        is_kept = any(cells) and not is_comment(next(filter(None, cells)))
        if is_kept:
            rows.append(Row(line, cells, follows_gap))
        follows_gap = not is_kept
    return rows
