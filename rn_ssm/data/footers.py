"""Rows of a table that are no measurements: totals, and an instrument's padding."""

import re

from rn_ssm.data.cells import is_missing
from rn_ssm.data.columns import Columns
from rn_ssm.data.durations import parse_duration
from rn_ssm.data.rows import is_summary

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def without_last_total(table: Columns, variable: int | None) -> tuple[Columns, list[str]]:
    """A last row that alone is called the total goes, even if its times were added up too.

    `variable` is the column of a long table in which 'total' would be what a row measures.
    """
    last = len(table) - 1
    for column in range(len(table.names)):
        label = table.text(column, slice(last, None))[0]
        is_total = last and column != variable and _TOTAL.fullmatch(label)
        if is_total and table.text(column).count(label) == 1:
            return table.take(range(last)), [_left_out(table, {last: label}, column)]
    return table, []


def without_summaries(table: Columns, time: list[int]) -> tuple[Columns, list[str]]:
    """A row of totals says so where its time should be, or says so elsewhere and has no time."""
    timeless = set()
    for column in time:
        typed = table.typed(column)
        if typed is None or typed.hasnans:
            cells = table.text(column)
            marks = {cell for cell in set(cells) if is_missing(cell) or is_summary(cell)}
            timeless |= {row for row, cell in enumerate(cells) if cell in marks}
    if not timeless:
        return table, []
    rows = sorted(timeless)
    texts = zip(*map(table.take(rows).text, range(len(table.names))), strict=True)
    labels = (next(filter(is_summary, cells), None) for cells in texts)
    summaries = {row: label for row, label in zip(rows, labels, strict=True) if label}
    if len(summaries) in (0, len(table)):
        return table, []
    kept = [row for row in range(len(table)) if row not in summaries]
    return table.take(kept), [_left_out(table, summaries, time[0])]


def without_padding(table: Columns, time: list[int]) -> Columns:
    """A plate reader that is stopped early fills its table up with empty rows at 0:00:00."""
    if len(time) > 1 or table.typed(time[0]) is not None:
        return table
    others = [i for i in range(len(table.names)) if i not in time]
    end = len(table)
    while end > 1:
        last = slice(end - 1, end)
        clock = table.text(time[0], last)[0]
        if parse_duration(clock) != 0 or any(table.text(i, last)[0] for i in others):
            break
        end -= 1
    return table if end == len(table) else table.take(range(end))


def _left_out(table: Columns, labels: dict[int, str], column: int) -> str:
    first = min(labels)
    others = f", and so were {len(labels) - 1} more like it" if len(labels) > 1 else ""
    return (
        f"{table.where(first, column)}: the row {labels[first]!r} was left out, as a total or "
        f"other summary{others}."
    )


def totals_among_series(table: Columns, by: list[int]) -> list[str]:
    """A warning if one of the series is called the total, since it then counts the others again."""
    for column in by:
        labels = table.text(column)
        distinct = sorted(set(labels))
        for label in filter(_TOTAL.fullmatch, distinct if len(distinct) > 1 else []):
            return [
                f"{table.where(labels.index(label), column)}: the series {label!r} seems to be the "
                f"sum of the others. If so, leave it out with data.drop({label!r})."
            ]
    return []
