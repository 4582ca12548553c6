"""The chosen time columns of a table to its index, whether they come as text or already typed."""

import functools
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from rn_ssm.data import names
from rn_ssm.data.cells import CellError, is_missing, is_number
from rn_ssm.data.columns import Columns
from rn_ssm.data.dates import with_centuries
from rn_ssm.data.durations import is_clock
from rn_ssm.data.times import NUMBER, SMALLEST_CODED_DATE, is_calendar_time, read_times

# The lowest value with which each count ends its round, and the highest.
_LAST_OF_ROUND = {"week": (52, 53), "month": (12, 12)}
_PARTS_OF_A_DAY = ("year", "month", "week", "day", "date")
_NESTED = (("day", "hour", 24), ("date", "hour", 24), ("hour", "minute", 60))
# 31.12, if a date with no year is taken for a number.
_LAST_DAY_AND_MONTH = 31.12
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
    if layout is None and _holds_whole_dates(table, chosen[0], kinds[1:]):
        kinds[0] = "date"
    if layout is None:
        _refuse_unnamed_parts(kinds, texts)
        _refuse_clashing_parts(dict(zip(kinds, texts, strict=True)))
        if "year" in kinds:
            texts[kinds.index("year")] = with_centuries(texts[kinds.index("year")])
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


def _holds_whole_dates(table: Columns, column: int, finer_kinds: list[str | None]) -> bool:
    """A column of dates may have any name, if only a time of day follows it."""
    is_followed_by_clock = set(finer_kinds) <= {"hour", "minute", "second", "time"}
    return is_followed_by_clock and all(map(is_calendar_time, table.sample(column)))


def _refuse_unnamed_parts(kinds: list[str | None], texts: list[list[str]]) -> None:
    """Beside a year, 3 may be a month, a quarter, a fortnight or a week."""
    is_bare = len(kinds) == 2 and all(column[0].isdecimal() for column in texts)
    if is_bare and set(kinds) <= {"year", "time", None}:
        raise CellError(
            0,
            "does not say which part of a year it counts. Call that column 'month', 'quarter' or "
            "'week', or pass time_format='%Y %m'. For other periods, give dates or decimal years",
        )


def _refuse_clashing_parts(parts: dict[str | None, list[str]]) -> None:
    """Parts that do not nest, or that lack their year."""
    if {"month", "week"} <= parts.keys() and "day" not in parts:
        raise CellError(0, "has both a month and a week. Name only the year and the week")
    if {"week", "day"} < parts.keys() - {"year"} and "month" not in parts:
        raise CellError(0, "has a week, a day and a time of day. Write dates as 1978-01-22T09:30")
    if {"month", "day"} <= parts.keys() and parts.keys().isdisjoint(["year", "date", None]):
        raise CellError(0, "has no year. Add a column of years, or write dates as 1978-01-22")
    for coarse, fine, count in _NESTED:
        if {coarse, fine} <= parts.keys():
            values = pd.to_numeric(np.array(parts[fine], dtype=object), errors="coerce")
            if (values > count).any():
                problem = f"has over {count} {fine}s. If they count from the start, name only them"
                raise CellError(int((values > count).argmax()), problem)


def _no_numbers() -> NoReturn:
    raise CellError(0, "is not a date. Give its layout with time_format= or --time-format")


def _spelled(parts: dict[Any, str]) -> str:
    if set(parts) == {"year", "quarter"}:
        return f"{parts['year']}Q{parts['quarter'].lstrip('Qq')}"
    if set(parts) == {"year", "week", "day"}:
        return f"{parts['year']}-W{parts['week'].lstrip('Ww').zfill(2)}-{parts['day']}"
    if {"month", "day"} <= set(parts):
        parts.pop("week", None)
    day = "-".join(parts[kind].zfill(2) for kind in _PARTS_OF_A_DAY if kind in parts)
    clock = parts.get("time") or parts.get("hour")
    if clock is None and "minute" not in parts:
        return day
    if clock is None or is_number(clock):
        clock = _clock(clock or "0", parts.get("minute", "0"), parts.get("second", "0"))
    if "year" in parts or "date" in parts or not day:
        return f"{day} {clock}".strip()
    return f"{day} days {clock}"


def _clock(hour: str, minute: str, second: str) -> str:
    """Each may have a fraction. What is no number is left for the reader of times to refuse."""
    try:
        seconds = 3600 * float(hour) + 60 * float(minute) + float(second)
    except ValueError:
        return f"{hour}:{minute}:{second}"
    minutes, seconds = divmod(round(seconds, 6), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours:02.0f}:{minutes:02.0f}:{seconds:09.6f}"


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
    elif times.dtype.kind == "f" and "date" in names.meanings(table.names[column]) and len(times):
        values = times.to_numpy()
        if values.max() > _LAST_DAY_AND_MONTH or values.min() < 1:
            return
        half_round = _LAST_DAY_AND_MONTH / 4
        advice = f"Give each date its year, as in 1978-01-22, or pass time_format={NUMBER!r}"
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
