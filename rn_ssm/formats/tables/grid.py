"""A file's bytes to its table of cells, whatever its format, separator and preamble."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from rn_ssm.errors import InputError, listing, suggest
from rn_ssm.formats.files import PathLike, decode, read_bytes, split_lines
from rn_ssm.formats.tables.across import COLUMNS, TimeRow, find_time_row, grid_across
from rn_ssm.formats.tables.columns import Grid
from rn_ssm.formats.tables.layout import find_header, grid_below, heads_times, with_row_names
from rn_ssm.formats.tables.names import hints_at_time
from rn_ssm.formats.tables.rows import Row, sheet_rows, text_rows
from rn_ssm.formats.tables.workbook import read_sheets

MAX_MEGABYTES = 200
_SEPARATORS = "\t;|, "
_ROWS_SAMPLED = 200
_NO_TABLE = (
    "found no table. It needs a header that names two or more columns, then rows with a time in "
    "each."
)


class Hints(NamedTuple):
    """The names that the user gave for the time, for the series, and for anything else."""

    time: Sequence[str] = ()
    by: Sequence[str] = ()
    others: Sequence[str] = ()


def read_grid(path: PathLike, hints: Hints, sheet: str | None = None) -> tuple[Grid, list[str]]:
    """The table of a CSV, TSV or xlsx file, and warnings about what was left out."""
    content = read_bytes(path, MAX_MEGABYTES)
    source = str(path)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(read_sheets(content, path), source, hints, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source}: is an xls file, or has a password. Save it as xlsx or CSV.")
    if sheet is not None:
        raise InputError(f"{source}: is not a workbook, so it has no sheet {sheet!r}.")
    return _from_text(split_lines(decode(content, path)), source, hints)


def _from_text(lines: list[str], source: str, hints: Hints) -> tuple[Grid, list[str]]:
    if re.fullmatch(r'"?sep=."?', lines[0]):
        lines[0] = ""
    for separator in _SEPARATORS:
        sample = list(text_rows(lines[:_ROWS_SAMPLED], separator, source, strict=False))
        top = _find_top(with_row_names(sample, lines, separator), hints)
        if top is None:
            continue
        rows = list(text_rows(lines, separator, source))
        if isinstance(top, TimeRow):
            return grid_across(top, rows, source, separator, hints.by)
        return grid_below(top, rows, source, separator)
    raise InputError(f"{source}: {_NO_TABLE}")


def _from_workbook(
    sheets: dict[str, list[list[str]]], source: str, hints: Hints, sheet: str | None
) -> tuple[Grid, list[str]]:
    """The one sheet that has a table, or the one whose table has times."""
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"{source}: has no sheet {sheet!r}.{suggest(str(sheet), sheets)}")
        sheets = {sheet: sheets[sheet]}
    rows = {name: sheet_rows(cells) for name, cells in sheets.items()}
    tops = {name: _find_top(rows[name][:_ROWS_SAMPLED], hints) for name in sheets}
    tables = {name: top for name, top in tops.items() if top is not None}
    names = [name for name, top in tables.items() if _has_times(top)] or list(tables)
    if len(names) > 1:
        raise InputError(
            f"{source}: the sheets {listing(map(repr, names))} each have a table. Choose one with "
            "sheet= or --sheet."
        )
    if not names:
        raise InputError(f"{source}: {_NO_TABLE}")
    top = tables[names[0]]
    if isinstance(top, TimeRow):
        return grid_across(top, rows[names[0]], source, ",", hints.by)
    return grid_below(top, rows[names[0]], source, ",", padded=True)


def _has_times(top: Row | TimeRow) -> bool:
    return isinstance(top, TimeRow) or any(map(hints_at_time, top.cells))


def _find_top(rows: list[Row], hints: Hints) -> Row | TimeRow | None:
    """The header of a table that runs down, or the times of one that runs across."""
    time = hints.time[0] if hints.time else None
    header = find_header(rows, [*(hints.time or ["time"]), *hints.by, *hints.others])
    if header is not None and time != COLUMNS and heads_times(header, rows, hints.time):
        return header
    return find_time_row(rows, time, header) or header
