"""A table's time columns to numbers, dates or durations. What is ambiguous is refused."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data import dates
from rn_ssm.data.cells import CellError, Column, is_missing, is_number
from rn_ssm.data.dates import ISO, MMWR, SECONDS_IN, Moments
from rn_ssm.data.names import EPI_WEEKS, meanings, part_named, unit_in, words
from rn_ssm.errors import InputError

NUMBER = "number"
# Counts of days or seconds since an epoch: the epoch, and the seconds in one count.
EPOCHS = {
    "excel": (np.datetime64("1899-12-30", "us"), 86400.0),
    "excel 1904": (np.datetime64("1904-01-01", "us"), 86400.0),
    "unix": (np.datetime64("1970-01-01", "us"), 1.0),
    "unix ms": (np.datetime64("1970-01-01", "us"), 0.001),
    "unix days": (np.datetime64("1970-01-01", "us"), 86400.0),
}
# No smaller number is taken for a date.
SMALLEST_CODED_DATE = 10_000
# The part that divides each, and how many of it there are.
DIVIDED_BY = {"day": ("hour", 24), "hour": ("minute", 60), "minute": ("second", 60)}
LENGTH_OF = {"week": pd.DateOffset(days=7), "month": pd.DateOffset(months=1)}
LENGTH_OF |= {"quarter": pd.DateOffset(months=3), "year": pd.DateOffset(years=1)}

# As layouts, these make plain numbers durations. The values are their seconds.
_UNITS = {f"{unit}s": seconds for unit, seconds in SECONDS_IN.items()}
# A spreadsheet's numbers for 1970 and 2100. Below them lie the day counts of R, SAS and Stata.
_SERIALS = (25_569, 73_051)
_LONGEST_SECONDS = 250e9
_YEARS = r"(?:1[6-9]|2[01])\d\d"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d{8}T")
# As 991101. What begins with 19 or 20 is likelier a year with a week or a month.
_SHORT_DATE = re.compile(r"(?!19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_COMPACT_LAYOUTS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# The ECDC counts ISO weeks.
_MMWR_NAME = re.compile(r"mmwr|\bcdc|\bepi(?!sod|.*iso)|\b(ew|se)\b", re.IGNORECASE)
_ZONE_IN_NAME = re.compile(r"(?:UTC|GMT|(?<![a-z])(?:utc|gmt)) ?(?:([-+])([01]?\d):?([0-5]\d)?)?")
_FIRST_DAY_WORDS = {"start", "starting", "begin", "beginning", "commencing"}
_PERIOD_CODES = {"W": "week", "M": "month", "Q": "quarter", "Y": "year"}
_PARTS_OF_A_DATE = ("year", "quarter", "month", "week", "day", "date")
_NO_TIME = "is not a time. Every row needs a number or a date there"


class Times(NamedTuple):
    """A table's own times, in the order of its rows.

    Attributes:
        values: An index or array of numbers, dates or durations.
        unit: What numbers count, if their header says. NUMBER if the user says they are plain.
        period: 'week', 'month', 'quarter' or 'year' if the dates are the first days of those,
            and stand for them.
        is_clock: Whether durations were written as text, which counts in no unit by default.
        original: The numbers that were read under that header, if these may have been changed.
    """

    values: Any
    unit: str | None = None
    period: str | None = None
    is_clock: bool = False
    original: Sequence[float] = ()


def is_time(cell: str) -> bool:
    return is_number(cell) or dates.is_date(cell) or dates.parse_duration(cell) is not None


def is_compact_date(cell: str) -> bool:
    """Whether the cell has the look of 20210330."""
    return bool(re.fullmatch(_YEARS + r"(0[1-9]|1[0-2])[0-3]\d", cell))


def is_season(cell: str) -> bool:
    """Whether the cell is two years in a row, as 2019/20 is."""
    match = re.fullmatch(r"(\d{4})[-/](\d\d)", cell)
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def require_known_format(layout: object) -> None:
    named = (NUMBER, ISO, MMWR, *EPOCHS, *_UNITS)
    if layout is not None and layout not in named and "%" not in str(layout):
        raise InputError(
            f"time_format must be a layout such as '%d/%m/%Y', or one of "
            f"{', '.join(map(repr, named))}, not {layout!r}."
        )


def read_times(
    columns: Sequence[Column], layout: str | None = None, series: Ints | None = None
) -> Times:
    """The time of each row.

    Args:
        columns: The one that holds the times, or those that spell them together.
        layout: The user's `time_format`.
        series: A code for each row's series, or None for one series.
    """
    if len(columns) > 1:
        return _from_parts(columns, layout)
    [column] = columns
    try:
        times = read_column(column, layout)
        if layout != NUMBER:
            _refuse_wrapping(times, column.name, series)
    except CellError as error:
        raise column.error(error.index, error.problem) from None
    return times


def read_column(column: Column, layout: str | None = None) -> Times:
    """One column's times. Raises CellError for a cell that is not a time, or could be two."""
    dtype = column.cells.dtype
    if isinstance(dtype, pd.PeriodDtype):
        periods = pd.PeriodIndex(column.cells)
        return Times(periods.start_time, period=_PERIOD_CODES.get(periods.freqstr.split("-")[0]))
    if dtype.kind in "mM":
        times = Times(pd.Index(column.cells))
    elif column.is_typed and not layout and not (column.numbers() >= SMALLEST_CODED_DATE).all():
        times = Times(pd.Index(column.numbers()))
    else:
        times = _from_cells(column, layout)
    if times.values.dtype.kind == "f":
        return times._replace(unit=layout or unit_in(column.unit or column.name))
    if times.values.dtype.kind == "M" and times.period is None:
        zone = _ZONE_IN_NAME.search(f"{column.name} {column.unit}")
        if zone and times.values.tz is None:
            hours = (int(zone[2] or 0) + int(zone[3] or 0) / 60) * (-1 if zone[1] == "-" else 1)
            offset = datetime.timezone(datetime.timedelta(hours=hours))
            times = Times(times.values.tz_localize(offset))
        return times._replace(period=_period_named(column.name, times.values))
    return times


def _period_named(name: str, days: pd.DatetimeIndex) -> str | None:
    """Dates stand for periods under 'week beginning', or as first days under 'month'."""
    if "week" in meanings(name):
        is_first_day = _FIRST_DAY_WORDS.intersection(words(name)) or words(name) == ["week", "of"]
        return "week" if is_first_day else None
    named = [each for each in ("month", "quarter", "year") if each in meanings(name)]
    if not named or any(word.startswith("end") for word in words(name)):
        return None
    return named[0] if are_first_days(days, named[0]) else None


def are_first_days(days: pd.DatetimeIndex, period: str) -> bool:
    """Whether each date could be that on which a week, a month, a quarter or a year begins."""
    wall = days.tz_localize(None)
    if period == "week":
        return bool((wall == wall.normalize()).all() and wall.day_of_week.nunique() == 1)
    return bool((wall == wall.to_period(period[0].upper()).start_time).all())


def _from_cells(column: Column, layout: str | None) -> Times:
    # Many series share their times, and each is read once.
    codes, unique = pd.factorize(np.array(column.text, dtype=object))
    cells = unique.tolist()
    firsts = np.unique(codes, return_index=True)[1]
    is_numeric = layout in (NUMBER, *EPOCHS, *_UNITS) if layout else all(map(is_number, cells))
    for i in filter(lambda i: is_missing(cells[i]), range(len(cells))):
        raise CellError(firsts[i], _NO_TIME)
    values = column.numbers()[firsts] if is_numeric else None
    try:
        if values is not None:
            times = _from_numbers(cells, values, column, layout)
        elif layout is None:
            times = _from_text(cells, f"{column.name} {column.unit}")
        elif layout in (ISO, MMWR):
            times = _dated(*dates.read_weeks(cells, layout))
        elif dates.is_duration_format(layout):
            times = _lasting(dates.read_formatted_durations(cells, layout))
        else:
            times = _dated(*dates.read_formatted_dates(cells, layout))
    except CellError as error:
        raise CellError(firsts[error.index], error.problem) from None
    return times._replace(values=times.values.take(codes))


def _dated(moments: Moments, period: str | None = None) -> Times:
    return Times(dates.date_index(moments), period=period)


def _lasting(seconds: Any) -> Times:
    is_short = np.abs(seconds) < _LONGEST_SECONDS
    if not is_short.all():
        raise CellError(is_short.argmin(), "is too large for a date or a duration")
    microseconds = np.round(np.multiply(seconds, 1e6)).astype(np.int64)
    return Times(pd.Index(microseconds.astype("timedelta64[us]")), is_clock=True)


def since_epoch(values: Floats, layout: str) -> Times:
    """Dates from counts of days or seconds. Unix times count from a midnight in UTC."""
    epoch, seconds = EPOCHS[layout]
    # A spreadsheet's fraction of a day is good to about a millisecond.
    days = pd.DatetimeIndex(epoch + _lasting(np.round(values * seconds, 3)).values.to_numpy())
    return Times(days.tz_localize("UTC") if layout in ("unix", "unix ms") else days)


def _from_text(cells: list[str], name: str) -> Times:
    if all(map(_ISO_DATE.match, cells)):
        with contextlib.suppress(ValueError):
            return _dated([datetime.datetime.fromisoformat(cell) for cell in cells])
    written = [cell for cell in cells if not is_number(cell)]
    try:
        if 2 * len(written) < len(cells):
            raise CellError(cells.index(written[0]), "is not a number like the other times")
        if dates.parse_duration(written[0]) is not None:
            leading = "hour" if "hh" in words(name) else "minute" if "ss" in words(name) else None
            return _lasting(dates.read_durations(cells, leading or unit_in(name)))
        return _weeks(cells, name) if _are_weeks(cells, name) else _dated(*dates.read_dates(cells))
    except CellError:
        # A cell that is no time of any kind is a likelier cause than the kind of the others.
        for i in filter(lambda i: not is_time(cells[i]), range(len(cells))):
            hint = ", or pass their layout as time_format=" if re.search(r"\d", cells[i]) else ""
            raise CellError(i, _NO_TIME + hint) from None
        raise


def _are_weeks(cells: list[str], name: str) -> bool:
    """2020-03 is a month, unless the name or a later row such as 2020-13 says otherwise."""
    if dates.is_marked_week(cells[0]):
        return True
    if not all(map(dates.parse_week, cells)) or "month" in meanings(name):
        return False
    if _names_weeks(name):
        return True
    if len(cells) > 1 and all(map(is_season, cells)):
        raise CellError(0, "could be a season, a month or a week. Give dates, or time_format=")
    return any(week.number > 12 for week in map(dates.parse_week, cells) if week)


def _names_weeks(name: str) -> bool:
    return "week" in meanings(name) or not EPI_WEEKS.isdisjoint(words(name))


def _weeks(cells: list[str], name: str) -> Times:
    likely = None
    if _MMWR_NAME.search(name) or _MMWR_NAME.search(" ".join(words(name))):
        likely = MMWR
    elif "iso" in name.casefold() or dates.is_marked_week(cells[0]):
        likely = ISO
    return _dated(*dates.read_weeks(cells, likely=likely))


def _from_numbers(cells: list[str], values: Floats, column: Column, layout: str | None) -> Times:
    name = column.name
    if layout is None and unit_in(name) not in ("millisecond", "second", "minute", "hour"):
        if coded := _coded_dates(cells, values, name):
            return coded
        is_dated = meanings(name) & {"date", "week", "month"} and "timestamp" not in words(name)
        if is_dated and values.min() >= SMALLEST_CODED_DATE and values.max() <= _SERIALS[1]:
            if values.min() < _SERIALS[0]:
                raise _ambiguous("count days from 1900 or from 1970", "excel", "unix days")
            layout = "excel"
    if layout in _UNITS:
        return _lasting(values * _UNITS[layout])
    if layout in EPOCHS:
        return since_epoch(values, column.origin.serials if layout == "excel" else layout)
    return Times(pd.Index(values))


def _ambiguous(readings: str, *layouts: str) -> CellError:
    return CellError(
        0,
        f"could {readings}, or be a plain number. Pass time_format="
        f"{', '.join(map(repr, layouts))} or {NUMBER!r}, or use --time-format",
    )


def _coded_dates(cells: list[str], values: Floats, name: str) -> Times | None:
    """Numbers whose digits spell a date, as in 20210402 or 201852."""
    if _names_weeks(name) and all(re.fullmatch(_YEARS + r"\.\d\d", cell) for cell in cells):
        return _weeks(cells, name)
    if values.min() < SMALLEST_CODED_DATE or (values != np.floor(values)).any():
        return None
    digits = [x if x.isdecimal() else f"{y:.0f}" for x, y in zip(cells, values, strict=True)]
    if len(digits) > 2 and all(map(_SHORT_DATE.fullmatch, digits)):
        raise _ambiguous("be a date with a two-digit year", "%y%m%d")
    length = max(map(len, digits))
    if all(len(cell) == length and re.match(_YEARS, cell) for cell in digits):
        if length == 6 and (found := _years_and_numbers(digits, name)):
            return found
        if length in _COMPACT_LAYOUTS and (found := _compact_dates(digits)):
            return found
    if meanings(name) & {"date", "week", "month"} and length in (6, 7, 8):
        raise _ambiguous("be a date whose year is short or last", "%d%m%Y", "%y%m%d")
    return None


def _compact_dates(digits: list[str]) -> Times | None:
    try:
        return _dated(*dates.read_formatted_dates(digits, _COMPACT_LAYOUTS[len(digits[0])]))
    except CellError as error:
        if error.index and 2 * sum(is_compact_date(cell[:8]) for cell in digits) > len(digits):
            problem = f"is not a date like the others. If none is, pass time_format={NUMBER!r}"
            raise CellError(error.index, problem) from None
        return None


def _years_and_numbers(digits: list[str], name: str) -> Times | None:
    """Six digits: a year, then a week or a month."""
    if _names_weeks(name):
        return _weeks(digits, name)
    if "month" in meanings(name):
        return _dated(*dates.read_dates([f"{cell[:4]}-{cell[4:]}" for cell in digits]))
    within_year = {int(cell[4:]) for cell in digits}
    if min(within_year) < 1 or max(within_year) > 53:
        return None
    if 1 in within_year and max(within_year) >= 52 and len({cell[:4] for cell in digits}) > 1:
        return _weeks(digits, name)
    raise _ambiguous("be a year with its week or its month", ISO, "%Y%m")


def _from_parts(columns: Sequence[Column], layout: str | None) -> Times:
    """Columns such as year and week, or date and time: the day, plus the time of day."""
    columns = [each.rewritten([x.removesuffix(".0") for x in each.text]) for each in columns]
    for column in columns:
        for row in filter(lambda row: is_missing(column.text[row]), range(len(column))):
            raise column.error(row, "is not a time. Every row needs all its parts")
    kinds = [part_named(column.name) for column in columns]
    if set(kinds[1:]).isdisjoint(_PARTS_OF_A_DATE) and all(map(dates.is_date, columns[0].sample)):
        kinds[0] = "date"
    whole = _joined(columns, " ")
    is_bare = len(columns) == 2 and all(column.text[0].isdecimal() for column in columns)
    if layout is None and is_bare and set(kinds) <= {"year", "time", None}:
        raise whole.error(
            0,
            "does not say which part of a year it counts. Call that column 'month', 'quarter' or "
            "'week', or pass time_format='%Y %m'. For other periods, give dates or decimal years",
        )
    if "%" in (layout or "") or None in kinds or len(set(kinds)) < len(kinds):
        return read_times([whole], layout)
    parts = dict(zip(kinds, columns, strict=True))
    calendar = {kind: parts.pop(kind) for kind in _PARTS_OF_A_DATE if kind in parts}
    if set(calendar) <= {"day"}:
        return _lasting(_seconds_in(calendar | parts))
    days = _days(calendar, layout)
    if not parts:
        return days
    if days.values.dtype.kind != "M":
        raise whole.error(0, "is not a date. Give its layout with time_format= or --time-format")
    return Times(days.values + _lasting(_seconds_in(parts, is_in_day=True)).values)


def _joined(columns: Sequence[Column], between: str, cells: Sequence[str] = ()) -> Column:
    rows = cells or list(map(between.join, zip(*(each.text for each in columns), strict=True)))
    return columns[0].rewritten(rows, name=" ".join(each.name for each in columns), unit="")


def _days(parts: dict[str, Column], layout: str | None) -> Times:
    """The date that the columns spell, which are in the order of `_PARTS_OF_A_DATE`."""
    if "year" in parts:
        parts["year"] = parts["year"].rewritten(dates.with_centuries(parts["year"].text))
    elif "date" not in parts:
        problem = "has no year. Add a column of years, or write dates as 1978-01-22"
        raise _joined(list(parts.values()), " ").error(0, problem)
    if {"month", "day"} <= set(parts):
        parts.pop("week", None)
    if "month" in parts:
        parts.pop("quarter", None)
    columns = list(parts.values())
    if {"month", "week"} <= set(parts):
        problem = "has both a month and a week. Name only the year and the week"
        raise _joined(columns, " ").error(0, problem)
    if len(columns) == 1:
        return read_times(columns, layout)
    form = {("year", "quarter"): "{}Q{}", ("year", "week", "day"): "{}-W{:0>2}-{}"}.get(
        tuple(parts)
    )
    rows = zip(*(each.text for each in columns), strict=True)
    cells = [form.format(*(cell.lstrip("QqWw") for cell in row)) for row in rows] if form else ()
    is_day_of_year = tuple(parts) == ("year", "day")
    return read_times([_joined(columns, "-", cells)], "%Y-%j" if is_day_of_year else layout)


def _seconds_in(parts: dict[Any, Column], is_in_day: bool = False) -> Floats:
    """The sum of columns of days, hours, minutes and seconds, or of clock times."""
    seconds: Any = 0.0
    for kind, column in parts.items():
        unit = "hour" if kind == "time" else kind
        whole = next((x for x in DIVIDED_BY if DIVIDED_BY[x][0] == unit), None)
        try:
            if all(map(is_number, column.sample)):
                own = column.numbers() * SECONDS_IN[unit]
            else:
                own = np.array(dates.read_durations(column.text, unit))
        except CellError as error:
            raise column.error(error.index, error.problem) from None
        is_nested = whole in parts or (is_in_day and whole == "day")
        if whole and is_nested and own.max() > SECONDS_IN[whole]:
            problem = f"has over {DIVIDED_BY[whole][1]} {unit}s. If they count from the start, "
            raise column.error(int(own.argmax()), problem + "name only them")
        seconds = seconds + own
    return np.asarray(seconds)


def _refuse_wrapping(times: Times, name: str, series: Ints | None) -> None:
    """Rows may come in any order, but 23:50 then 00:05, or week 52 then 1, must not be sorted."""
    values = np.asarray(times.values / pd.Timedelta(days=1) if times.is_clock else times.values)
    if values.dtype.kind != "f" or not len(values):
        return
    or_plain = f"or pass time_format={NUMBER!r} if the rows are merely out of order"
    # The range of one round, and the least fall that begins another.
    if times.is_clock:
        least, most, fall = 0.0, np.nextafter(1, 0), 0.5
        advice = "Count on past midnight, as in 24:05:00, or add a column of dates"
    elif times.unit in ("week", "month"):
        least, most, fall = (1, 53, 26) if times.unit == "week" else (1, 12, 6)
        advice = f"Name the column of years too, as in time=['year', {name!r}], {or_plain}"
    elif "date" in meanings(name):
        least, most, fall = 1, 31.12, 7.78  # a day and its month, taken for a number
        advice = f"Give each date its year, as in 1978-01-22, {or_plain}"
    else:
        return
    # A repeated time has its own advice.
    if (
        values.min() < least
        or values.max() > most
        or not (series is not None or times.values.is_unique)
    ):
        return
    codes = np.zeros(len(values)) if series is None else series
    order = np.argsort(codes, kind="stable")
    steps = np.where(np.diff(codes[order]) == 0, np.diff(values[order]), 0)
    is_newest_first = (steps < 0).sum() > max(1, (steps > 0).sum())
    forwards = -steps if is_newest_first else steps
    wraps = forwards < -fall
    if wraps.any() and (forwards[~wraps] >= 0).all():
        raise CellError(order[1 + wraps.argmax()], f"starts a new round. {advice}")
