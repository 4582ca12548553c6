"""Written dates to dates, in the one order of day, month and year that fits a whole column."""

import datetime
import functools
import itertools
import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from rn_ssm.data.cells import CellError, is_number
from rn_ssm.data.durations import SECONDS_IN, parse_duration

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
MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in (names[:3], *names.split())
}
# Hours ahead of UTC. Only a change within a column matters, so a shared abbreviation does no harm.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_WRITTEN = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?P<day>[\w/., -]{4,30}?)"
    r"(?:[t_, ]+(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?)"
    rf" ?(?P<zone>{'|'.join(_ZONES)})?"
    r" ?(?P<offset>[-+]\d\d?(?::?\d\d)?)?)?"
)
_FILLERS = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b")
_QUARTER = re.compile(r"q([1-4])(?!\d)")
# 20210330, and the month 2021M03.
_PACKED = re.compile(r"(\d{4})(?:(\d\d)(\d\d)|[ -]?m(\d\d?))")
_FIELD = re.compile(r"\d+|[^\W\d_]+")
_YEAR = re.compile(r"\d\d|\d{4}")
_LAYOUTS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%Y/%m/%d"}
# Months with two-digit years, such as Mar-21, are seldom further apart than a quarter.
_LONGEST_MONTHLY_GAP = datetime.timedelta(days=93)


class _Written(NamedTuple):
    """A date's two or three fields in the order of writing, and what follows them."""

    fields: list[str]
    clock: datetime.timedelta
    zone: datetime.timezone | None


def is_date(cell: str) -> bool:
    """Whether the cell has the look of a date or a month. It need not be in the calendar."""
    return not is_number(cell) and _split(cell) is not None


def read_dates(cells: Sequence[str]) -> list[datetime.datetime]:
    """A column of dates, of which no two are written alike. A month is its first day."""
    written = []
    for i, cell in enumerate(cells):
        parts = _split(cell)
        if parts is None:
            raise _unlike_the_others(i)
        written.append(parts)

    readings = {}
    furthest = 0
    for order in ("dmy", "mdy", "ymd", "my", "ym"):
        try:
            readings[order] = _in_order(written, order)
        except CellError as error:
            furthest = max(furthest, error.index)
    if not readings:
        raise _unlike_the_others(furthest)
    return _only_reading(readings, written)


def read_formatted_dates(cells: Sequence[str], layout: str) -> list[datetime.datetime]:
    """A column of dates by a layout of `strptime`. A week alone is its first day."""
    weekday = ""
    if re.search("%[UVW]", layout) and not re.search("%[aAuw]", layout):
        weekday = " 0" if "%U" in layout else " 1"
    complete = f"{layout} %w" if weekday else layout
    if "%V" in layout:
        complete = complete.replace("%Y", "%G")
    dates = []
    for i, cell in enumerate(cells):
        try:
            date = datetime.datetime.strptime(cell + weekday, complete)
        except (ValueError, re.error):
            raise CellError(i, f"does not fit time_format={layout!r}") from None
        dates.append(date)
    if "%y" not in layout:
        return dates
    years = _full_years({date.year % 100 for date in dates})
    return [date.replace(year=years[date.year % 100]) for date in dates]


def _split(cell: str) -> _Written | None:
    match = _WRITTEN.fullmatch(cell.casefold())
    if match is None:
        return None
    day = _FILLERS.sub("", match["day"])
    day = _QUARTER.sub(lambda quarter: f" {_MONTH_NAMES[3 * int(quarter[1]) - 3][:3]} ", day)
    packed = _PACKED.fullmatch(day)
    fields = list(filter(None, packed.groups())) if packed else _FIELD.findall(day)
    digits = [field for field in fields if field.isdecimal()]
    names = [field for field in fields if field in MONTHS]
    if len(digits) + len(names[:1]) != len(fields) or not 2 <= len(fields) <= 3:
        return None
    has_year = any(len(field) == 4 for field in digits)
    if max(map(len, digits)) not in (2, 4) or not (has_year or names or len(fields) == 3):
        return None
    seconds = _seconds_into_day(match["clock"] or "0:00")
    if seconds is None:
        return None
    return _Written(fields, datetime.timedelta(seconds=seconds), _zone(match))


@functools.lru_cache(maxsize=24 * 60)
def _seconds_into_day(clock: str) -> float | None:
    seconds = parse_duration(clock)
    return seconds if seconds is not None and seconds <= SECONDS_IN["day"] else None


def _zone(match: re.Match[str]) -> datetime.timezone | None:
    if not match["offset"]:
        hours = _ZONES.get(match["zone"])
        return None if hours is None else datetime.timezone(datetime.timedelta(hours=hours))
    digits = match["offset"][1:].replace(":", "")
    digits = "0" * (len(digits) % 2) + digits
    offset = datetime.timedelta(hours=int(digits[:2]) % 24, minutes=int(digits[2:] or 0) % 60)
    return datetime.timezone(-offset if match["offset"][0] == "-" else offset)


def _in_order(written: list[_Written], order: str) -> list[datetime.datetime]:
    """The dates, if their fields are in an order such as 'dmy'."""
    at = order.index("y")
    for i, each in enumerate(written):
        if len(each.fields) != len(order) or not _YEAR.fullmatch(each.fields[at]):
            raise CellError(i, "")
    years = _full_years({int(each.fields[at]) for each in written if len(each.fields[at]) == 2})
    dates = []
    for i, each in enumerate(written):
        field = dict(zip(order, each.fields, strict=True))
        try:
            year = int(field["y"])
            month = MONTHS.get(field["m"]) or int(field["m"])
            day = int(field.get("d", 1))
            date = datetime.datetime(years.get(year, year), month, day, tzinfo=each.zone)
            dates.append(date + each.clock)
        except (ValueError, OverflowError):
            raise CellError(i, "") from None
    return dates


def with_centuries(years: list[str]) -> list[str]:
    """A column of years, written out if they all have two digits."""
    if not all(len(year) == 2 and year.isdecimal() for year in years):
        return years
    full = _full_years(set(map(int, years)))
    return [str(full[int(year)]) for year in years]


def _full_years(short: set[int]) -> dict[int, int]:
    """Two-digit years as one run, as short and as late as can be without starting in the future."""
    if not short:
        return {}
    ordered = sorted(short)
    gaps = [(year - ordered[i - 1] - 1) % 100 for i, year in enumerate(ordered)]
    first = ordered[gaps.index(max(gaps))]
    latest = datetime.date.today().year + 1
    start = latest - (latest - first) % 100
    return {year: start + (year - first) % 100 for year in short}


def _only_reading(
    readings: dict[str, list[datetime.datetime]], written: list[_Written]
) -> list[datetime.datetime]:
    year_last = [readings[order] for order in ("dmy", "mdy") if order in readings]
    # 25/03/21 has its year last, unless the dates lie closer together if it is first.
    if year_last and "ymd" in readings and min(map(_span, year_last)) <= _span(readings["ymd"]):
        del readings["ymd"]
    dates = next(iter(readings.values()))
    for i, versions in enumerate(zip(*readings.values(), strict=True)):
        if len(set(versions)) > 1:
            raise CellError(i, _either_order(list(readings), written[i]))
    is_short_month = len(written[0].fields) == 2 and 4 not in map(len, written[0].fields)
    if is_short_month and _typical_gap(dates) > _LONGEST_MONTHLY_GAP:
        raise CellError(
            0,
            "could be a day with no year, or a month. Write dates as 1978-01-22, or pass a "
            "layout such as time_format='%b-%y' (or use --time-format)",
        )
    return dates


def _either_order(orders: list[str], example: _Written) -> str:
    doubt = "the day or the year" if "ymd" in orders else "the day or the month"
    layouts = [_LAYOUTS[order] for order in orders]
    if 4 not in map(len, example.fields):
        layouts = [layout.replace("%Y", "%y") for layout in layouts]
    return (
        f"could have {doubt} first. Write dates as 1978-01-22, or give their layout with "
        f"time_format= or --time-format, such as {' or '.join(map(repr, layouts))}"
    )


def _wall_clock(dates: list[datetime.datetime]) -> list[datetime.datetime]:
    return sorted(date.replace(tzinfo=None) for date in dates)


def _span(dates: list[datetime.datetime]) -> datetime.timedelta:
    ordered = _wall_clock(dates)
    return ordered[-1] - ordered[0]


def _typical_gap(dates: list[datetime.datetime]) -> datetime.timedelta:
    gaps = [later - earlier for earlier, later in itertools.pairwise(_wall_clock(dates))]
    return statistics.median_high(gaps or [datetime.timedelta.max])


def _unlike_the_others(index: int) -> CellError:
    return CellError(
        index,
        "is not a date like the others. Write dates as 1978-01-22, or give their layout with "
        "time_format= or --time-format",
    )
