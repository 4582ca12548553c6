"""A file's bytes to its table of cells, whatever its format, separator and preamble."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from rn_ssm.data.across import COLUMNS, TimeRow, find_time_row, grid_across
from rn_ssm.data.columns import Grid
from rn_ssm.data.layout import (
    find_header,
    grid_below,
    heads_times,
    refuse_longer_rows,
    with_row_names,
)
from rn_ssm.data.names import hints_at_time, names_time
from rn_ssm.data.rows import Row, is_comment, sheet_rows, text_rows
from rn_ssm.data.workbook import read_sheets
from rn_ssm.errors import InputError, listing, suggest
from rn_ssm.files import PathLike, decode, read_bytes, split_lines

MAX_MEGABYTES = 200
_SEPARATORS = "\t;|, "
_ROWS_SAMPLED = 200
_NO_TABLE = (
    "found no table. It needs a header that names two or more columns, then rows with a time in "
    "each. If the times are the names of the columns, pass time='columns'."
)


class Hints(NamedTuple):
    """The names that the user gave for the time, for the series, and for anything else."""

    time: Sequence[str] = ()
    by: Sequence[str] = ()
    others: Sequence[str] = ()


def read_grid(path: PathLike, hints: Hints, sheet: str | None = None) -> tuple[Grid, list[str]]:
    """The table of a CSV, TSV or xlsx file, and warnings about what was left out.

    `sheet` is the name of a workbook's sheet, or the title that stands above a table.
    """
    content = read_bytes(path, MAX_MEGABYTES)
    source = str(path)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(read_sheets(content, path), source, hints, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source}: is an xls file, or has a password. Save it as xlsx or CSV.")
    return _from_text(split_lines(decode(content, path)), source, hints, sheet)


def _from_text(
    lines: list[str], source: str, hints: Hints, title: str | None
) -> tuple[Grid, list[str]]:
    if re.fullmatch(r'"?sep=."?', lines[0]):
        lines[0] = ""
    start = 0 if title is None else _title_line(lines, title, source)
    lines = [""] * start + lines[start:]
    samples = {}
    for separator in _SEPARATORS:
        sample = list(text_rows(lines[: start + _ROWS_SAMPLED], separator, source, strict=False))
        top = _find_top(with_row_names(sample, lines, separator), hints)
        if top is None:
            samples[separator] = sample
            continue
        rows = list(text_rows(lines, separator, source))
        if isinstance(top, TimeRow):
            return grid_across(top, rows, source, separator, hints.by)
        return grid_below(top, rows, source, separator)
    uncommented = _with_header_uncommented(lines)
    if uncommented is not None:
        return _from_text(uncommented, source, hints, None)
    for separator, sample in samples.items():
        refuse_longer_rows(sample, source, separator)
    raise InputError(f"{source}: {_NO_TABLE}")


def _with_header_uncommented(lines: list[str]) -> list[str] | None:
    """numpy's savetxt writes the header as a comment. None if no such comment names a time."""
    comments = list(itertools.takewhile(is_comment, lines[:_ROWS_SAMPLED]))
    if not comments:
        return None
    at = len(comments) - 1
    header = lines[at].lstrip("# ")
    if not any(map(names_time, re.split(f"[{_SEPARATORS}]", header))):
        return None
    return [""] * at + [header] + lines[at + 1 :]


def _title_line(lines: list[str], title: str, source: str) -> int:
    """The last line that holds only the title. A list of settings may have it earlier."""
    for line in range(len(lines), 0, -1):
        if lines[line - 1].strip(_SEPARATORS + '"') == title:
            return line
    raise InputError(
        f"{source}: is not a workbook, so it has no sheet {title!r}, and no table has that title."
    )


def _under_title(sheets: dict[str, list[Row]], title: str, source: str) -> dict[str, list[Row]]:
    """The sheet of this name, or else the rows under this title on each sheet that has it."""
    if title in sheets:
        return {title: sheets[title]}
    found = {}
    for name, rows in sheets.items():
        for i, row in enumerate(rows):
            if row.filled == 1 and title in row.cells:
                found[name] = rows[i + 1 :]
    if not found:
        raise InputError(f"{source}: has no sheet {title!r}.{suggest(str(title), sheets)}")
    return found


def _from_workbook(
    sheets: dict[str, list[list[str]]], source: str, hints: Hints, sheet: str | None
) -> tuple[Grid, list[str]]:
    """The one sheet that has a table, or the one whose table has times."""
    rows = {name: sheet_rows(cells) for name, cells in sheets.items()}
    if sheet is not None:
        rows = _under_title(rows, sheet, source)
    tops = {name: _find_top(rows[name][:_ROWS_SAMPLED], hints) for name in rows}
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
