"""The chosen time columns of a table to its index, whether they come as text or already typed."""

import functools
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from rn_ssm.formats.tables import names
from rn_ssm.formats.tables.cells import CellError, is_missing, is_number
from rn_ssm.formats.tables.columns import Columns
from rn_ssm.formats.tables.durations import is_clock
from rn_ssm.formats.tables.times import NUMBER, SMALLEST_CODED_DATE, read_times

# The lowest value with which each count ends its round, and the highest.
_LAST_OF_ROUND = {"week": (52, 53), "month": (12, 12)}
_DAY = pd.Timedelta(days=1)


def time_index(
    table: Columns, chosen: Sequence[int], layout: str | None = None, series: Any = None
) -> pd.Index:
    """The time of each row, as floats, dates or durations.

    Args:
        table: The columns.
        chosen: The one that holds the times, or those that spell them together.
        layout: The user's `time_format`.
        series: A code for each row's series, or None for one series.
    """
    try:
        if len(chosen) > 1:
            return _combined(table, chosen, layout).rename("time")
        times = _single(table, chosen[0], layout)
        if layout != NUMBER:
            _refuse_wrapping(table, chosen[0], times, series)
    except CellError as error:
        raise table.error(error, *chosen) from None
    return times.rename("time")


def _single(table: Columns, column: int, layout: str | None) -> pd.Index:
    typed = table.typed(column)
    if typed is not None and typed.dtype.kind in "mM":
        return typed
    if typed is not None and layout is None:
        values = table.numbers(column)
        if not (len(values) and values.min() >= SMALLEST_CODED_DATE):
            return pd.Index(values)
    numbers = functools.partial(table.numbers, column)
    return read_times(table.text(column), table.names[column], numbers, layout)


def _combined(table: Columns, chosen: Sequence[int], layout: str | None) -> pd.Index:
    """Columns such as year and week, or date and time, are written out as one and read so."""
    texts = [[cell.removesuffix(".0") for cell in table.text(i)] for i in chosen]
    for column in texts:
        for row, cell in enumerate(column):
            if is_missing(cell):
                raise CellError(row, "is not a time. Every row needs all its parts")
    name = " ".join(table.names[i] for i in chosen)
    kinds = [names.part_named(table.names[i]) for i in chosen]
    if layout is None and sorted(map(str, kinds)) == ["date", "time"]:
        days = _single(table, chosen[kinds.index("date")], None)
        clock = texts[kinds.index("time")]
        if days.dtype.kind == "M" and all(map(is_clock, clock)):
            return days + read_times(clock, "hour", _no_numbers)
    rows = zip(*texts, strict=True)
    if "%" in (layout or "") or None in kinds or len(set(kinds)) < len(kinds):
        cells = [" ".join(row) for row in rows]
    elif set(kinds) == {"year", "day"}:
        cells = [" ".join(row) for row in rows]
        layout = "%Y %j" if kinds[0] == "year" else "%j %Y"
    else:
        cells = [_spelled(dict(zip(kinds, row, strict=True))) for row in rows]
    return read_times(cells, name, _no_numbers, layout)


def _no_numbers() -> NoReturn:
    raise CellError(0, "is not a date. Give its layout with time_format= or --time-format")


def _spelled(parts: dict[Any, str]) -> str:
    day = "-".join(
        parts[kind].zfill(2) for kind in names.PARTS[: names.PARTS.index("hour")] if kind in parts
    )
    clock = parts.get("time") or parts.get("hour")
    if clock is None:
        return day
    if is_number(clock):
        clock = f"{clock:0>2}:{parts.get('minute', '0'):0>2}:{parts.get('second', '0'):0>2}"
    if "year" in parts or "date" in parts or not day:
        return f"{day} {clock}".strip()
    return f"{day} days {clock}"


def _refuse_wrapping(table: Columns, column: int, times: pd.Index, series: Any) -> None:
    """Rows may come in any order, but 23:50 then 00:05, or week 52 then 1, must not be sorted."""
    unit = names.unit_in(table.names[column])
    if times.dtype.kind == "m" and table.typed(column) is None and times.max() < _DAY:
        values = np.asarray(times / _DAY)
        half_round = 0.5
        advice = "Count on past midnight, as in 24:05:00, or add a column of dates"
    elif times.dtype.kind == "f" and unit in _LAST_OF_ROUND and len(times):
        values = times.to_numpy()
        least, most = _LAST_OF_ROUND[unit]
        if values.max() > most or values.min() < 1:
            return
        half_round = least / 2
        advice = (
            f"Name the column of years too, as in time=['year', {table.names[column]!r}], or pass "
            f"time_format={NUMBER!r} if the rows are merely out of order"
        )
    else:
        return
    codes = np.zeros(len(values)) if series is None else series
    order = np.argsort(codes, kind="stable")
    steps = np.where(np.diff(codes[order]) == 0, np.diff(values[order]), 0)
    # A repeated time has its own advice.
    if series is None and not times.is_unique:
        return
    is_newest_first = (steps < 0).sum() > max(1, (steps > 0).sum())
    forwards = -steps if is_newest_first else steps
    wraps = forwards < -half_round
    if wraps.any() and (forwards[~wraps] >= 0).all():
        raise CellError(int(order[1 + wraps.argmax()]), f"starts a new round. {advice}")
