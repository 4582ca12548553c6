"""Tables whose times run across the columns, with a row for each well, cell or place."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from rn_ssm.data.cells import CellError, is_missing, is_number, is_reading, numbers
from rn_ssm.data.columns import Grid
from rn_ssm.data.layout import left_out
from rn_ssm.data.names import folded, matching_columns, names_time, words
from rn_ssm.data.rows import Row, is_value
from rn_ssm.data.times import is_time

# As `time=`, the times are the columns' names. As `by=`, each column is a series.
COLUMNS = "columns"
_UNITS_OF_STUDY = {"cell", "well", "id", "track", "sample", "subject", "patient", "mouse"}


class TimeRow(NamedTuple):
    """A row whose cells from `start` up to `stop` are times. `name` is what it calls them."""

    row: Row
    start: int
    stop: int
    name: str | None


def find_time_row(rows: list[Row], time: str | None, header: Row | None) -> TimeRow | None:
    """The row of times, if the table has one.

    Args:
        rows: The first rows of the file.
        time: The name that the user gave for it.
        header: The row that would name the columns of a table that ran downwards.
    """
    unnamed = []
    for row, below in itertools.pairwise(rows):
        found = _as_time_row(row, below, time)
        if found is None or (found.name is None and time not in (None, COLUMNS)):
            continue
        times = row.cells[found.start : found.stop]
        if time is not None or not any(map(is_number, times)):
            return found
        values = _rising_numbers(times)
        if found.name is not None and values:
            return found
        # Plain 1, 2, 3 ... may count cycles, or a plate's columns.
        is_count = values == list(range(1, len(values) + 1))
        unnamed.append(found if len(values) > 2 and not is_count else None)
    if unnamed and unnamed[0] is not None and header in (None, unnamed[0].row):
        return unnamed[0]
    return None


def _as_time_row(row: Row, below: Row, time: str | None) -> TimeRow | None:
    # A total, or remarks, may follow the times.
    stop = row.width
    while stop > 0 and not is_time(row.cells[stop - 1]):
        stop -= 1
    start = stop
    while start > 0 and is_time(row.cells[start - 1]):
        start -= 1
    readings = [cell for cell in below.cells[start:stop] if not is_missing(cell)]
    if start == 0 or stop - start < 2 or 2 * sum(map(is_reading, readings)) < len(readings):
        return None
    labels = row.cells[:start]
    if any(map(is_value, labels)):
        return None
    if time is None:
        named = [label for label in labels if names_time(label)]
    else:
        named = [label for label in labels if folded(label) == folded(time)]
    if not (named or readings):
        return None
    has_label = any(cell and not is_value(cell) for cell in below.cells[:start])
    is_numbered = _UNITS_OF_STUDY.intersection(words(labels[0]))
    if not (has_label or is_numbered or time == COLUMNS):
        return None
    return TimeRow(row, start, stop, named[-1] if named else None)


def _rising_numbers(cells: list[str]) -> list[float]:
    """The cells as numbers if they rise, and else nothing."""
    for mark in ".,":
        with contextlib.suppress(CellError):
            values = numbers(cells, {mark}, ",").tolist()
            if values == sorted(set(values)):
                return values
    return []


def grid_across(
    times: TimeRow, rows: list[Row], source: str, separator: str, by: Sequence[str]
) -> tuple[Grid, list[str]]:
    """The table, turned so that each row under the times is a column; and any warning."""
    rows = [row for row in rows if row.line > times.row.line]
    end = _end_of_table(times, rows)
    warnings = []
    if any(_is_full(row, times) for row in rows[end:]):
        warnings.append(left_out(source, rows[end].line))
    rows = rows[:end]

    labels, labelled_by = _labels(times, rows, by)
    span = range(times.start, times.stop)
    grid = Grid(
        [times.name or "time", *labels],
        [[row.cell(i) for i in span] for row in (times.row, *rows)],
        source,
        separator,
        [times.row.line] * len(span),
        column_lines=[row.line for row in (times.row, *rows)],
        labelled_by=labelled_by,
    )
    return grid, warnings


def _is_full(row: Row, times: TimeRow) -> bool:
    cells = row.cells[times.start : times.stop]
    return 2 * sum(map(is_reading, cells)) > times.stop - times.start


def _end_of_table(times: TimeRow, rows: list[Row]) -> int:
    last_gap = None
    for i, row in enumerate(rows):
        if i and row.follows_gap:
            if not any(map(is_reading, row.cells[times.start :])):
                return i
            last_gap = i
        if times.name is not None and times.name in row.cells[: times.start]:
            return last_gap or i
    return len(rows)


def _labels(times: TimeRow, rows: list[Row], by: Sequence[str]) -> tuple[list[str], str | None]:
    """A name for each row: from one column that tells them apart, else from all those of text."""
    headings = times.row.cells[: times.start]
    columns = [[row.cell(i) for row in rows] for i in range(times.start)]
    asked = [i for name in by for i in matching_columns(name, headings)]
    worded = [i for i, cells in enumerate(columns) if any(x and not is_value(x) for x in cells)]
    heading = headings[asked[0]] if asked else None
    for i in asked or worded or [0]:
        if all(columns[i]) and len(set(columns[i])) == len(rows):
            return columns[i], heading
    joined = [columns[i] for i in dict.fromkeys(asked + worded or [0])]
    return ["/".join(filter(None, cells)) for cells in zip(*joined, strict=True)], heading
