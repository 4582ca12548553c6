"""Written dates, weeks and durations. Each reading of a column is tried, and they must agree.

In both calendars of weeks, the first is the one that holds 4 January. ISO 8601 weeks begin on
Monday, and the epidemiological weeks of the CDC's MMWR on Sunday. They disagree on which years have
a week 53: 2015 has one in the first, and 2014 in the second.
"""

import contextlib
import datetime
import functools
import re
import zoneinfo
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.data.cells import CellError, is_number

Moments = list[datetime.datetime]

SECONDS_IN = {"millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0}
SECONDS_IN |= {"week": 7 * 86400.0, "year": 365.25 * 86400.0, "microsecond": 1e-6}
ISO, MMWR = "iso week", "mmwr week"

_MONTH_NAMES = (
    "january januar janvier janv enero ene",
    "february februar février févr febrero",
    "march märz mär mrz mars marzo",
    "april avril avr abril abr",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet juil julio",
    "august août agosto ago",
    "september sept septembre septiembre",
    "october oktober okt octobre octubre",
    "november novembre noviembre",
    "december dezember dez décembre déc diciembre dic",
)
MONTHS = {x: i for i, names in enumerate(_MONTH_NAMES, 1) for x in (names[:3], *names.split())}

# Hours ahead of UTC.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
# Of the many zones whose clocks change alike, these give the name.
_USUAL_ZONES = ("Europe/London", "CET", "EET", "EST5EDT", "CST6CDT", "MST7MDT", "PST8PDT")

_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?P<day>[\w/., -]{4,30}?)"
    r"(?:[t_, ]+(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?)"
    rf" ?(?P<zone>{'|'.join(ZONES)})?"
    r" ?(?:(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?)?"
)
_FILLERS = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b")
_QUARTER = re.compile(r"q([1-4])(?!\d)")
# 20210330, and the month 2021M03.
_PACKED = re.compile(r"(\d{4})(?:(\d\d)(\d\d)|[ -]?m(\d\d?))")
_LAYOUTS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%Y/%m/%d"}
# Months with two-digit years, such as Mar-21, are seldom further apart than a quarter.
_LONGEST_MONTHLY_GAP = np.timedelta64(93, "D")
_GIVE_LAYOUT = "Write dates as 1978-01-22, or give their layout with time_format= or --time-format"

# Epidemiological weeks have marks of their own: EW, and SE for semana epidemiológica.
_EPI = r"ew|se|(?:epi(?:demiological)?|mmwr|cdc)[ _-]?(?:week|wk|w)?|semana epi\w*"
_MARK = rf"(?:(?P<epi>{_EPI})|week|wk|woche|semana|semaine|kw|cw|w|s)\.? ?"
_YEAR, _WEEK = r"(?P<year>[12]\d{3})", r"(?P<week>\d\d?)"
_MARKED_WEEKS = (
    re.compile(rf"{_YEAR}[-/_., ]*{_MARK}{_WEEK}(?:-?(?P<day>[1-7]))?", re.IGNORECASE),
    re.compile(rf"{_MARK}{_WEEK}(?:[-/_., ]+| of | de ){_YEAR}", re.IGNORECASE),
    re.compile(rf"{_MARK}{_YEAR}[-/_. ]w?{_WEEK}", re.IGNORECASE),
)
_BARE_WEEKS = (
    re.compile(rf"{_YEAR}(?:[-/_ ]|\.?(?=\d\d)){_WEEK}(?:\.0)?"),
    re.compile(rf"{_WEEK}[-/_. ]{_YEAR}"),
)

_AMOUNT = r"\d+(?:\.\d+|,\d\d?)?"
# A capital letter alone is no unit: 18S and 3D are names.
_SPELLINGS = {
    "week": "(?i:weeks?|wks?)",
    "day": "(?i:days?)|d",
    "hour": "(?i:hours?|hrs?)|h",
    "minute": "(?i:minutes?|mins?)|m",
    "second": "(?i:seconds?|secs?)|s",
}
CLOCK = re.compile(
    r"(?:(?P<day>\d+)(?:[.:](?=\d+:\d\d:)| ?(?:days?|d),? ))?"
    r"(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE,
)
_DURATIONS = (
    CLOCK,
    re.compile(r"(?P<minute>\d+):(?P<second>[0-5]\d[.,]\d+)"),
    re.compile("".join(rf"(?:(?P<{x}>{_AMOUNT}) ?(?:{y})[ ,]*)?" for x, y in _SPELLINGS.items())),
    re.compile("|".join(rf"{x}[ _]?(?P<{x}>{_AMOUNT})" for x in ("day", "week", "hour")), re.I),
)
_DURATION_CODES = {"%d": "day", "%H": "hour", "%M": "minute", "%S": "second"}


class _Written(NamedTuple):
    """A date's two or three fields in the order of writing, and what follows them."""

    fields: list[str]
    clock: datetime.timedelta
    zone: datetime.timezone | None


class Week(NamedTuple):
    """`day` counts from 1, and is None for the whole week."""

    year: int
    number: int
    day: int | None = None
    is_epidemiological: bool = False


def is_date(cell: str) -> bool:
    """Whether the cell has the look of a date, a week or a month, in a way that no number has."""
    return is_marked_week(cell) or (not is_number(cell) and _split(cell) is not None)


def read_dates(cells: Sequence[str]) -> tuple[Moments, str | None]:
    """Distinct dates; and 'month' or 'quarter' if they name those, which give their first days."""
    written = list(map(_split, cells))
    readings, furthest = {}, 0
    for order in ("dmy", "mdy", "ymd", "my", "ym"):
        try:
            readings[order] = _in_order(written, order)
        except CellError as error:
            furthest = max(furthest, error.index)
    if not readings:
        raise CellError(furthest, f"is not a date like the others. {_GIVE_LAYOUT}")
    # 25/03/21 has its year last, unless the dates lie closer together if it is first.
    spans = {order: np.ptp(_wall_clock(dates)) for order, dates in readings.items()}
    if "ymd" in spans and any(spans[x] <= spans["ymd"] for x in spans if x != "ymd"):
        del readings["ymd"]
    order, dates = next(iter(readings.items()))
    has_year = bool(re.search(r"\d{4}", cells[0]))
    for i, versions in enumerate(zip(*readings.values(), strict=True)):
        if len(set(versions)) > 1:
            doubt = "year" if "ymd" in readings else "month"
            layouts = " or ".join(repr(_LAYOUTS[each]) for each in readings if len(each) == 3)
            layouts = (layouts or "'%m/%Y'").replace("%Y", "%Y" if has_year else "%y")
            problem = f"could have the day or the {doubt} first. {_GIVE_LAYOUT}, such as {layouts}"
            raise CellError(i, problem)
    if len(order) == 3:
        return dates, None
    gaps = np.sort(np.diff(np.sort(_wall_clock(dates))))
    if not has_year and (not len(gaps) or gaps[len(gaps) // 2] > _LONGEST_MONTHLY_GAP):
        problem = f"could be a day with no year, or a month. {_GIVE_LAYOUT}, such as '%b-%y'"
        raise CellError(0, problem)
    return dates, "quarter" if _QUARTER.search(cells[0].casefold()) else "month"


@functools.lru_cache(1024)
def _split(cell: str) -> _Written | None:
    match = _DATE.fullmatch(cell.casefold())
    if match is None:
        return None
    day = _FILLERS.sub("", match["day"])
    day = _QUARTER.sub(lambda quarter: f" {_MONTH_NAMES[3 * int(quarter[1]) - 3][:3]} ", day)
    packed = _PACKED.fullmatch(day)
    fields = list(filter(None, packed.groups())) if packed else re.findall(r"\d+|[^\W\d_]+", day)
    lengths = [len(field) for field in fields if field.isdecimal()]
    has_month = any(field in MONTHS for field in fields)
    if len(lengths) + has_month != len(fields) or len(fields) not in (2, 3):
        return None
    seconds = parse_duration(match["clock"] or "0:00")
    is_long_enough = 4 in lengths or has_month or len(fields) == 3
    if max(lengths) not in (2, 4) or not is_long_enough or seconds is None or seconds > 86400:
        return None
    hours: float | None = ZONES.get(match["zone"])
    if match["sign"]:
        hours = (int(match["hours"]) + int(match["minutes"] or 0) / 60) * int(match["sign"] + "1")
    zone = None if hours is None else datetime.timezone(datetime.timedelta(hours=hours))
    return _Written(fields, datetime.timedelta(seconds=seconds), zone)


def _in_order(written: list[Any], order: str) -> Moments:
    """The dates, if their fields are in an order such as 'dmy'."""
    rows = []
    for i, each in enumerate(written):
        fits = each is not None and len(each.fields) == len(order)
        rows.append(dict(zip(order, each.fields, strict=True)) if fits else {"y": ""})
        if not re.fullmatch(r"\d\d|\d{4}", rows[-1]["y"]):
            raise CellError(i, "")
    years = with_centuries([row["y"] for row in rows])
    dates = []
    for i, (row, year, each) in enumerate(zip(rows, years, written, strict=True)):
        try:
            month = MONTHS.get(row["m"]) or int(row["m"])
            day = datetime.datetime(int(year), month, int(row.get("d", 1)), tzinfo=each.zone)
            dates.append(day + each.clock)
        except (ValueError, OverflowError):
            raise CellError(i, "") from None
    return dates


def with_centuries(years: list[str]) -> list[str]:
    """Two-digit years as one run, as short and as late as can be without starting in the future."""
    short = sorted({int(year) for year in years if len(year) == 2 and year.isdecimal()})
    if not short:
        return years
    gaps = [(year - short[i - 1] - 1) % 100 for i, year in enumerate(short)]
    first = short[gaps.index(max(gaps))]
    latest = datetime.date.today().year + 1
    full = {f"{x:02}": str(latest - (latest - first) % 100 + (x - first) % 100) for x in short}
    return [full.get(year, year) for year in years]


def read_formatted_dates(cells: Sequence[str], layout: str) -> tuple[Moments, str | None]:
    """Like `read_dates`, by a layout of `strptime`. It need not have the cells' separators."""
    order = "".join(re.findall("%(.)", layout)).lower()
    if set(order).isdisjoint("ygcx"):
        raise CellError(0, f"has no year by time_format={layout!r}. Write dates as 1978-01-22")
    if order in _LAYOUTS and "%M" not in layout and not cells[0].isdecimal():
        # The order of the fields is enough, whatever time of day follows them.
        with contextlib.suppress(CellError):
            return _in_order(list(map(_split, cells)), order), None
    week = re.search("%[UVW]", layout)
    period = None
    if not re.search("%[adjuwxAc]", layout):
        period = "week" if week else "month" if re.search("%[bmB]", layout) else "year"
    weekday = "" if period != "week" else " 0" if "%U" in layout else " 1"
    complete = layout.replace("%Y", "%G" if "%V" in layout else "%Y") + " %w" * bool(weekday)
    dates = []
    for i, cell in enumerate(cells):
        date = _parsed(cell + weekday, complete)
        # strptime carries a week 53 that the year lacks into the next year.
        if date is None or (week and "53" in cell and _is_carried(date, week[0], cell)):
            raise CellError(i, f"does not fit time_format={layout!r}")
        dates.append(date)
    if "%y" in layout:
        years = with_centuries([f"{date.year % 100:02}" for date in dates])
        dates = [date.replace(year=int(year)) for date, year in zip(dates, years, strict=True)]
    return dates, period


def _parsed(cell: str, layout: str) -> datetime.datetime | None:
    plain = [re.sub(r"[-/., ]+", "/", text) for text in (cell, layout)]
    for text, form in [(cell, layout), plain][: 1 if "%z" in layout else 2]:
        try:
            return datetime.datetime.strptime(text, form)
        except (ValueError, re.error):
            continue
    return None


def _is_carried(date: datetime.datetime, code: str, cell: str) -> bool:
    year = date.isocalendar().year if code == "%V" else date.year
    return f"{year % 100:02}" not in cell and int(date.strftime(code)) <= 1


def _wall_clock(dates: Moments) -> Any:
    return np.array([date.replace(tzinfo=None) for date in dates], dtype="datetime64[us]")


def date_index(moments: Moments) -> pd.DatetimeIndex:
    """Dates as an index. If their offset from UTC changes, it is in a zone whose clocks do so."""
    for i, moment in enumerate(moments):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise CellError(i, "and the first row must both have a time zone, or both have none")
    zone = min(moments).tzinfo
    if zone is None:
        return pd.DatetimeIndex(_wall_clock(moments))
    if any(moment.astimezone(zone).utcoffset() != moment.utcoffset() for moment in moments):
        known = sorted(zoneinfo.available_timezones(), key=lambda x: (x not in _USUAL_ZONES, x))
        fitting = (
            other
            for other in map(zoneinfo.ZoneInfo, known)
            if all(x.astimezone(other).utcoffset() == x.utcoffset() for x in moments)
        )
        zone = next(fitting, zone)
    in_utc = _wall_clock([moment.astimezone(datetime.UTC) for moment in moments])
    return pd.DatetimeIndex(in_utc).tz_localize("UTC").tz_convert(zone)


def is_marked_week(cell: str) -> bool:
    """Whether the cell says that it is a week, as 2020-W52 does and 2020-52 does not."""
    return any(pattern.fullmatch(cell) for pattern in _MARKED_WEEKS)


def parse_week(cell: str) -> Week | None:
    """The parts of 2020-W52, 'week 52, 2020', 2020-52, 202052 and the like."""
    for pattern in _MARKED_WEEKS + _BARE_WEEKS:
        if match := pattern.fullmatch(cell):
            day, epi = map(match.groupdict().get, ("day", "epi"))
            return Week(int(match["year"]), int(match["week"]), int(day or 0) or None, bool(epi))
    return None


def read_weeks(
    cells: Sequence[str], calendar: str | None = None, likely: str | None = None
) -> tuple[Moments, str | None]:
    """The first day of each week, and 'week' unless the cells name days of their weeks.

    Args:
        cells: The column.
        calendar: ISO or MMWR, if the user has said which.
        likely: The one that the table suggests. It gives way if only the other has its week 53.
    """
    weeks = []
    for i, week in enumerate(map(parse_week, cells)):
        if week is None or not 1 <= week.number <= 53:
            raise CellError(i, "is not a week from 1 to 53 of a year. Write weeks as 2020-W52")
        weeks.append(week)
    calendar = calendar or (MMWR if weeks[0].is_epidemiological else None)
    tried = [calendar] if calendar else sorted([ISO, MMWR], key=lambda each: each != likely)
    lacking = {x: [i for i, week in enumerate(weeks) if not _exists(week, x)] for x in tried}
    fitting = [each for each in tried if not lacking[each]]
    if not fitting:
        row = lacking[tried[0]][0]
        other = [x for x in (ISO, MMWR) if calendar and all(_exists(week, x) for week in weeks)]
        remedy = f"Pass time_format={other[0]!r}" if other else "Check that row, or give dates"
        problem = f"which {weeks[row].year} does not have in the calendar {tried[0]!r}"
        raise CellError(row, f"is in week 53, {problem}. {remedy}")
    if len(fitting) > 1 and likely is None:
        _refuse_skipped_week(weeks)
    return [_first_day(week, fitting[0]) for week in weeks], None if weeks[0].day else "week"


def _refuse_skipped_week(weeks: list[Week]) -> None:
    present = {week[:2] for week in weeks}
    for i, (year, number, *_) in enumerate(weeks):
        skips_53 = number == 52 and (year, 53) not in present and (year + 1, 1) in present
        if skips_53 and _exists(Week(year, 53), ISO) and not _exists(Week(year, 53), MMWR):
            raise CellError(
                i,
                f"is followed by week 1, but {year} has a week 53 in the ISO calendar. Pass "
                f"time_format={MMWR!r} for the CDC's weeks, or time_format={ISO!r} if week 53 is "
                "missing (or use --time-format)",
            )


def _exists(week: Week, calendar: str) -> bool:
    return _first_day(week, calendar) < _first_day(Week(week.year + 1, 1), calendar)


def _first_day(week: Week, calendar: str) -> datetime.datetime:
    fourth = datetime.datetime(week.year, 1, 4)
    into_week = (fourth.weekday() + (calendar == MMWR)) % 7
    return fourth + datetime.timedelta(weeks=week.number - 1, days=(week.day or 1) - 1 - into_week)


@functools.lru_cache(24 * 60)
def parse_duration(cell: str) -> float | None:
    """The seconds in a cell such as 24:35:00 or '1 h 30 min'. 5:30 is hours and minutes."""
    match = next(filter(None, (form.fullmatch(cell) for form in _DURATIONS)), None)
    if match is None or not cell:
        return None
    amounts = match.groupdict()
    if half := amounts.get("half"):
        amounts["hour"] = str(int(amounts["hour"]) % 12 + 12 * (half.lower() == "p"))
    return _seconds(amounts)


def read_durations(cells: Sequence[str], leading_unit: str | None) -> list[float]:
    """A column in seconds. `leading_unit` settles whether 5:30 starts with hours or minutes."""
    seconds = []
    for i, cell in enumerate(cells):
        value = 0.0 if cell == "0" else parse_duration(cell)
        if value is None:
            raise CellError(i, "is not a clock time like the others. Write those as 24:35:00")
        has_two_fields = bool(value and re.fullmatch(r"\d+:\d+", cell))
        if has_two_fields and leading_unit not in ("hour", "minute"):
            raise CellError(
                i,
                "could be hours and minutes, or minutes and seconds. Pass "
                "time_format='%H:%M' or '%M:%S', or use --time-format",
            )
        seconds.append(value / 60 if has_two_fields and leading_unit == "minute" else value)
    return seconds


def is_duration_format(layout: str) -> bool:
    codes = re.findall("%.", layout)
    return bool(codes) and len(set(codes)) == len(codes) and set(codes) <= set(_DURATION_CODES)


def read_formatted_durations(cells: Sequence[str], layout: str) -> list[float]:
    """A column in seconds, by a layout such as '%M:%S'. No field has an upper limit."""
    pattern = re.escape(layout)
    for code, unit in _DURATION_CODES.items():
        digits = r"\d\d" if re.search(f"%.{code}", layout) else _AMOUNT
        pattern = pattern.replace(code, f"(?P<{unit}>{digits})")
    matches = [re.fullmatch(pattern, cell) for cell in cells]
    if None in matches:
        raise CellError(matches.index(None), f"does not fit time_format={layout!r}")
    return [_seconds(match.groupdict()) for match in matches if match]


def _seconds(amounts: dict[str, Any]) -> float:
    given = (unit for unit in amounts if amounts[unit] and unit in SECONDS_IN)
    return sum(float(amounts[unit].replace(",", ".")) * SECONDS_IN[unit] for unit in given)
