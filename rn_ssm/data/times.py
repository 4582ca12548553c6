"""A time column's cells to numbers, dates or durations. What is ambiguous is refused."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.data import dates, durations, weeks
from rn_ssm.data.cells import CellError, is_missing, is_number
from rn_ssm.data.names import meanings, unit_in, words
from rn_ssm.errors import InputError

NUMBER = "number"
# Counts of days or seconds since an epoch: the epoch, and the seconds in one count.
EPOCHS = {
    "excel": (np.datetime64("1899-12-30", "us"), 86400.0),
    "unix": (np.datetime64("1970-01-01", "us"), 1.0),
    "unix ms": (np.datetime64("1970-01-01", "us"), 0.001),
    "unix days": (np.datetime64("1970-01-01", "us"), 86400.0),
}
# As layouts, these make plain numbers durations. The values are their seconds.
_UNITS = {f"{unit}s": seconds for unit, seconds in durations.SECONDS_IN.items()}
# No smaller number is taken for a date.
SMALLEST_CODED_DATE = 10_000
# A spreadsheet's numbers for 1970 and 2100. Below them lie the day counts of R, SAS and Stata.
_SERIALS = (25_569, 73_051)
_LONGEST_SECONDS = 250e9
_YEARS = r"(?:1[6-9]|2[01])\d\d"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d{8}T")
# As 991101. What begins with 19 or 20 is likelier a year with a week or a month.
_SHORT_DATE = re.compile(r"(?!19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_COMPACT_LAYOUTS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# The ECDC counts ISO weeks.
_MMWR_NAME = re.compile(r"mmwr|\bcdc|\bepi(?!sod|.*iso)", re.IGNORECASE)
_NO_TIME = "is not a time. Every row needs a number or a date there"


def is_time(cell: str) -> bool:
    return is_number(cell) or is_calendar_time(cell) or durations.is_duration(cell)


def is_calendar_time(cell: str) -> bool:
    """Whether the cell is a date, a week or a month, in a way that no number is."""
    return weeks.is_marked_week(cell) or dates.is_date(cell)


def is_compact_date(cell: str) -> bool:
    """Whether the cell has the look of 20210330."""
    return bool(re.fullmatch(_YEARS + r"(0[1-9]|1[0-2])[0-3]\d", cell))


def is_season(cell: str) -> bool:
    """Whether the cell is two years in a row, as 2019/20 is."""
    match = re.fullmatch(r"(\d{4})[-/](\d\d)", cell)
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def require_known_format(layout: object) -> None:
    named = (NUMBER, weeks.ISO, weeks.MMWR, *EPOCHS, *_UNITS)
    if layout is not None and layout not in named and "%" not in str(layout):
        raise InputError(
            f"time_format must be a layout such as '%d/%m/%Y', or one of "
            f"{', '.join(map(repr, named))}, not {layout!r}."
        )


def read_times(
    cells: Sequence[str], name: str, numbers: Callable[[], Floats], layout: str | None = None
) -> pd.Index:
    """The times of a column, as floats, dates or durations.

    Args:
        cells: The column.
        name: Its name, which tells what a number such as 202003 or 44257 stands for.
        numbers: Gives the column as numbers, by the decimal mark of its file.
        layout: The user's `time_format`.

    Raises CellError for a cell that is not a time, or could be two.
    """
    # Many series share their times, and each is read once.
    codes, unique = pd.factorize(np.array(cells, dtype=object))
    distinct = unique.tolist()
    firsts = np.unique(codes, return_index=True)[1]
    for i, cell in enumerate(distinct):
        if is_missing(cell):
            raise CellError(int(firsts[i]), _NO_TIME)
    is_numeric = layout in (NUMBER, *EPOCHS, *_UNITS) if layout else all(map(is_number, distinct))
    values = numbers()[firsts] if is_numeric else None
    try:
        if values is not None:
            times = _from_numbers(distinct, values, name, layout)
        elif layout is not None:
            times = _by_layout(distinct, layout)
        else:
            times = _from_text(distinct, name)
    except CellError as error:
        raise CellError(int(firsts[error.index]), error.problem) from None
    return times.take(codes)


def _from_numbers(cells: list[str], values: Floats, name: str, layout: str | None) -> pd.Index:
    coded = None if layout else _coded_dates(cells, values, name)
    if coded is not None:
        return coded
    layout = layout or _epoch_of(values, name)
    if layout in _UNITS:
        return pd.Index(_timedeltas(values * _UNITS[layout]))
    if layout in EPOCHS:
        epoch, seconds = EPOCHS[layout]
        # A spreadsheet's fraction of a day is good to about a millisecond.
        return pd.DatetimeIndex(epoch + _timedeltas(np.round(values * seconds, 3)))
    return pd.Index(values)


def _from_text(cells: list[str], name: str) -> pd.Index:
    if all(map(_ISO_DATE.match, cells)):
        with contextlib.suppress(ValueError):
            return date_index([datetime.datetime.fromisoformat(cell) for cell in cells])
    written = [cell for cell in cells if not is_number(cell)]
    try:
        if 2 * len(written) < len(cells):
            raise CellError(cells.index(written[0]), "is not a number like the other times")
        if durations.is_duration(written[0]):
            padded = ["0:00:00" if cell == "0" else cell for cell in cells]
            return pd.Index(_timedeltas(durations.read_durations(padded, _leading_unit(name))))
        if _are_weeks(cells, name):
            return _weeks(cells, name)
        return date_index(dates.read_dates(cells))
    except CellError:
        _refuse_words(cells)
        raise


def _refuse_words(cells: list[str]) -> None:
    """A cell that is no time of any kind is a likelier cause than the kind of the others."""
    for i, cell in enumerate(cells):
        if not is_time(cell):
            hint = ", or pass their layout as time_format=" if re.search(r"\d", cell) else ""
            raise CellError(i, _NO_TIME + hint) from None


def _by_layout(cells: list[str], layout: str) -> pd.Index:
    if layout in (weeks.ISO, weeks.MMWR):
        return date_index(weeks.read_weeks(cells, layout))
    if durations.is_duration_format(layout):
        return pd.Index(_timedeltas(durations.read_formatted_durations(cells, layout)))
    try:
        return date_index(dates.read_formatted_dates(cells, layout))
    except CellError:
        # A layout says the order of the fields. It need not have the file's separators.
        plain = [re.sub(r"[-/., ]+", "/", cell) for cell in cells]
        if "%z" in layout:
            raise
        try:
            return date_index(dates.read_formatted_dates(plain, re.sub(r"[-/., ]+", "/", layout)))
        except CellError as error:
            raise CellError(error.index, f"does not fit time_format={layout!r}") from None


def _leading_unit(name: str) -> str | None:
    """The unit of the first field of a clock time, by a name such as 'Time (hh:mm)'."""
    if "hh" in words(name):
        return "hour"
    return "minute" if "ss" in words(name) else unit_in(name)


def _are_weeks(cells: list[str], name: str) -> bool:
    """2020-03 is a month, unless the name or a later row such as 2020-13 says otherwise."""
    if weeks.is_marked_week(cells[0]):
        return True
    parsed = list(itertools.takewhile(bool, map(weeks.parse_week, cells)))
    if len(parsed) < len(cells) or "month" in meanings(name):
        return False
    if "week" in meanings(name):
        return True
    if len(cells) > 1 and all(map(is_season, cells)):
        raise CellError(0, "could be a season, a month or a week. Give dates, or time_format=")
    return max(week.number for week in parsed if week) > 12


def _weeks(cells: list[str], name: str) -> pd.DatetimeIndex:
    likely = None
    if _MMWR_NAME.search(name) or _MMWR_NAME.search(" ".join(words(name))):
        likely = weeks.MMWR
    elif "iso" in name.casefold() or weeks.is_marked_week(cells[0]):
        likely = weeks.ISO
    return date_index(weeks.read_weeks(cells, likely=likely))


def _coded_dates(cells: list[str], values: Floats, name: str) -> pd.DatetimeIndex | None:
    """Numbers whose digits spell a date, as in 20210402 or 201852."""
    meaning = meanings(name)
    if unit_in(name) in ("second", "minute", "hour"):
        return None
    if "week" in meaning and all(re.fullmatch(_YEARS + r"\.\d\d", cell) for cell in cells):
        return _weeks(cells, name)
    if values.min() < SMALLEST_CODED_DATE or (values != np.floor(values)).any():
        return None
    digits = [
        x if x.isdecimal() else f"{value:.0f}" for x, value in zip(cells, values, strict=True)
    ]
    lengths = set(map(len, digits))
    if len(digits) > 2 and all(map(_SHORT_DATE.fullmatch, digits)):
        raise CellError(
            0,
            "could be a date with a two-digit year, or a plain number. Pass time_format='%y%m%d' "
            f"or {NUMBER!r}, or use --time-format",
        )
    if len(lengths) == 1 and all(re.match(_YEARS, cell) for cell in digits):
        found = _spelled_year_first(digits, name)
        if found is not None:
            return found
    if meaning & {"date", "week", "month"} and max(lengths) in (6, 7, 8):
        raise CellError(
            0,
            "looks like a date, but not all the column fits one. Give its layout, as in "
            f"time_format='%d%m%Y' or '%y%m%d', or {NUMBER!r} for plain numbers (or use "
            "--time-format)",
        )
    return None


def _spelled_year_first(digits: list[str], name: str) -> pd.DatetimeIndex | None:
    length = len(digits[0])
    if length == 6:
        return _years_and_numbers(digits, name)
    if length not in _COMPACT_LAYOUTS:
        return None
    try:
        return date_index(dates.read_formatted_dates(digits, _COMPACT_LAYOUTS[length]))
    except CellError as error:
        fitting = sum(is_compact_date(cell[:8]) for cell in digits)
        if error.index and 2 * fitting > len(digits):
            raise CellError(
                error.index,
                f"is not a date like the others. If none is, pass time_format={NUMBER!r}",
            ) from None
        return None


def _years_and_numbers(digits: list[str], name: str) -> pd.DatetimeIndex | None:
    """Six digits: a year, then a week or a month."""
    if "week" in meanings(name):
        return _weeks(digits, name)
    if "month" in meanings(name):
        return date_index(dates.read_dates([f"{cell[:4]}-{cell[4:]}" for cell in digits]))
    within_year = {int(cell[4:]) for cell in digits}
    if min(within_year) < 1 or max(within_year) > 53:
        return None
    if 1 in within_year and max(within_year) >= 52 and len({cell[:4] for cell in digits}) > 1:
        return _weeks(digits, name)
    raise CellError(
        0,
        "could be a year and a week, a year and a month, or a plain number. Pass "
        f"time_format={weeks.ISO!r}, '%Y%m' or {NUMBER!r}, or use --time-format",
    )


def _epoch_of(values: Floats, name: str) -> str | None:
    """'excel' for a column that is named as dates, and holds a spreadsheet's numbers for them."""
    if not meanings(name) & {"date", "week", "month"} or "timestamp" in words(name):
        return None
    if values.min() < SMALLEST_CODED_DATE or values.max() > _SERIALS[1]:
        return None
    if values.min() < _SERIALS[0]:
        raise CellError(
            0,
            "could count days from 1900 or from 1970. Pass time_format='excel', 'unix days' or "
            f"{NUMBER!r}, or use --time-format",
        )
    return "excel"


def _timedeltas(seconds: Any) -> Any:
    seconds = np.asarray(seconds, dtype=float)
    for i in np.flatnonzero(~(np.abs(seconds) < _LONGEST_SECONDS))[:1]:
        raise CellError(int(i), "is too large for a date or a duration")
    return np.round(seconds * 1e6).astype(np.int64).astype("timedelta64[us]")


def date_index(moments: Sequence[datetime.datetime]) -> pd.DatetimeIndex:
    """Dates as an index. If their offset from UTC changes, all take that of the earliest."""
    for i, moment in enumerate(moments):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise CellError(i, "and the first row must both have a time zone, or both have none")
    offsets = {moment.utcoffset() for moment in moments}
    zone = None
    if len(offsets) > 1:
        zone = datetime.timezone(min(moments).utcoffset() or datetime.timedelta())
        moments = [moment.astimezone(zone) for moment in moments]
    wall_clock = [moment.replace(tzinfo=None) for moment in moments]
    return pd.DatetimeIndex(np.array(wall_clock, dtype="datetime64[us]")).tz_localize(zone)
