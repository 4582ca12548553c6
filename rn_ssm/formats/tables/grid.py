"""A file as a header and rows of text cells, whatever its separator and preamble."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from rn_ssm.errors import InputError, listing, suggest
from rn_ssm.formats.files import PathLike, decode, read_bytes, split_lines
from rn_ssm.formats.tables.cells import is_date, is_number, tidy
from rn_ssm.formats.tables.workbook import read_sheets

MAX_MEGABYTES = 200
_SEPARATORS = "\t;|, "
_ROWS_SAMPLED = 200
_NO_TABLE = (
    "found no table. It needs a header that names two or more columns, then rows with a time in "
    "each."
)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Grid(NamedTuple):
    header: list[str]
    rows: list[Row]
    separator: str


def folded(name: object) -> str:
    """A column's name, without the differences of case and spacing that people overlook."""
    return re.sub(r"[\s_-]+", "_", tidy(str(name)).removeprefix("'").casefold())


def is_time_like(name: str) -> bool:
    return bool(
        re.search(r"^t(_|\b)|time|date|day|week|month|year|hour|minute|second", folded(name))
    )


def read_grid(path: PathLike, time: str, sheet: str | None = None) -> Grid:
    """`time` is the likely name of the time column, which helps to tell a header from a title."""
    content = read_bytes(path, MAX_MEGABYTES)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(read_sheets(content, path), path, time, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an xls file, or has a password. Save it as xlsx or CSV.")
    if sheet is not None:
        raise InputError(f"{path}: is not a workbook, so it has no sheet {sheet!r}.")
    lines = split_lines(decode(content, path))
    if re.fullmatch(r'"?sep=."?', lines[0]):
        lines[0] = ""
    for separator in _SEPARATORS:
        sample = list(_rows(lines[:_ROWS_SAMPLED], separator, path, strict=False))
        if (header := _find_header(sample, time)) is not None:
            return _below(header, list(_rows(lines, separator, path)), separator, path)
    raise InputError(f"{path}: {_NO_TABLE}")


def _from_workbook(
    sheets: dict[str, list[list[str]]], path: PathLike, time: str, sheet: str | None
) -> Grid:
    """The one sheet that has a table, or the one whose table has a time column."""
    if sheet is not None and sheet not in sheets:
        raise InputError(f"{path}: has no sheet {sheet!r}.{suggest(str(sheet), sheets)}")
    tables = {}
    for name in sheets if sheet is None else [sheet]:
        rows = [
            Row(line, _trimmed(list(map(tidy, cells))))
            for line, cells in enumerate(sheets[name], 1)
            if any(map(tidy, cells)) and not _is_comment(next(filter(tidy, cells)))
        ]
        if header := _find_header(rows[:_ROWS_SAMPLED], time):
            tables[name] = header, rows
    timed = [x for x, (header, _) in tables.items() if any(map(is_time_like, header.cells))]
    names = timed or list(tables)
    if len(names) > 1:
        raise InputError(
            f"{path}: the sheets {listing(map(repr, names))} each have a table. Choose one with "
            "sheet= or --sheet."
        )
    if not names:
        raise InputError(f"{path}: {_NO_TABLE}")
    header, rows = tables[names[0]]
    padded = [Row(line, cells + [""] * (len(header.cells) - len(cells))) for line, cells in rows]
    return _below(header, padded, ",", path)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(i for i, cell in enumerate(cells) if cell) + 1]


def _rows(lines: list[str], separator: str, path: PathLike, strict: bool = True) -> Iterator[Row]:
    # Comments are blanked first, since a quote in one would swallow the lines after it.
    code = ("" if _is_comment(line) else line.rstrip(" ") for line in lines)
    text = io.StringIO("\n".join(line.lstrip(" ") for line in code))
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if any(cells := list(map(tidy, cells))):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, line {line}: a quote is misplaced ({error}).") from None


def _is_comment(line: str) -> bool:
    """A spreadsheet's error values, such as #N/A, also start with #."""
    return line.lstrip().startswith("#") and not re.match(r"#[A-Z/0]+[!?]|#N/A", line)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _find_header(rows: list[Row], time: str) -> Row | None:
    """A row of names that spans the table, above the first row that starts with a value."""
    body = [row.cells for row in rows if any(map(_is_value, row.cells))]
    wide = [cells for cells in body if len(cells) > 1]
    if not wide or 2 * len(wide) < len(body):
        return None
    counts = [
        sum(i < len(cells) and _is_value(cells[i]) for cells in wide)
        for i in range(max(map(len, wide)))
    ]
    filled = [i for i, count in enumerate(counts) if 2 * count > max(counts)]
    candidates: list[Row] = []
    for row in rows:
        first, *others = (row.cells[i] if i < len(row.cells) else "" for i in filled)
        if not _is_value(first):
            candidates += [row] if all(others) and len(row.cells) > 1 and (first or others) else []
        elif candidates:
            break

    def merit(row: Row) -> tuple[int, ...]:
        is_units = all(not cell or cell[0] in "([" for cell in row.cells) or "-" in row.cells
        names_time = folded(time) in map(folded, row.cells)
        all_text = not any(map(_is_value, row.cells))
        filled, hints_time = sum(map(bool, row.cells)), any(map(is_time_like, row.cells))
        return names_time, all_text, not is_units, filled, hints_time, row.line

    return max(candidates, key=merit, default=None)


def _below(header: Row, rows: list[Row], separator: str, path: PathLike) -> Grid:
    rows = [row for row in rows if row.line > header.line]
    # A row of units, or a rule, may stand under the header.
    if rows and not any(any(map(str.isdecimal, cell)) for cell in rows[0].cells):
        rows = rows[1:]
    if not rows:
        raise InputError(f"{path}, line {header.line}: there are no rows under the header.")
    width = max(i for i, name in enumerate(header.cells) if name) + 1
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: has {len(cells)} cells, but the header on line "
                f"{header.line} has {width}. Keep the separator for an empty cell, quote a cell "
                "that holds one, and start a comment with #."
            )
    # A table need not start in the first column.
    first = next(i for i in range(width) if header.cells[i] or any(row.cells[i] for row in rows))
    rows = [Row(line, cells[first:]) for line, cells in rows] if first else rows
    return Grid(header.cells[first:width], rows, separator)
