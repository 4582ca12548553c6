"""Numbered weeks to the dates on which they begin.

Two calendars are in use, and in both the first week is the one that holds 4 January. ISO 8601
weeks begin on Monday, and the epidemiological weeks of the CDC's MMWR on Sunday. They disagree on
which years have a week 53: 2015 has one in the first, and 2014 in the second.
"""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

from rn_ssm.data.cells import CellError

ISO = "iso week"
MMWR = "mmwr week"
_FIRST_WEEKDAY = {ISO: 0, MMWR: 6}
_MARK = r"(?:week|wk|kw|cw|ew|se|w|s)\.? ?"
_GAP = r"[-/_., ]*"
_YEAR = r"(?P<year>[12]\d{3})"
_WEEK = r"(?P<week>\d\d?)"
_MARKED = (
    re.compile(rf"{_YEAR}{_GAP}{_MARK}{_WEEK}(?:-?(?P<day>[1-7]))?", re.IGNORECASE),
    re.compile(rf"{_MARK}{_WEEK}(?:[-/_., ]+| of ){_YEAR}", re.IGNORECASE),
)
_BARE = (
    re.compile(rf"{_YEAR}(?:[-/_ ]|\.?(?=\d\d)){_WEEK}(?:\.0)?"),
    re.compile(rf"{_WEEK}[-/_. ]{_YEAR}"),
)


class Week(NamedTuple):
    year: int
    number: int
    day: int = 1


def is_marked_week(cell: str) -> bool:
    """Whether the cell says that it is a week, as 2020-W52 does and 2020-52 does not."""
    return any(pattern.fullmatch(cell) for pattern in _MARKED)


def parse_week(cell: str) -> Week | None:
    """The parts of 2020-W52, 'week 52, 2020', 2020-52, 202052 and the like."""
    for pattern in _MARKED + _BARE:
        match = pattern.fullmatch(cell)
        if match:
            day = match.groupdict().get("day") or 1
            return Week(int(match["year"]), int(match["week"]), int(day))
    return None


def read_weeks(
    cells: Sequence[str], calendar: str | None = None, likely: str | None = None
) -> list[datetime.datetime]:
    """The first day of each week.

    Args:
        cells: The column.
        calendar: ISO or MMWR, if the user has said which.
        likely: The one that the table suggests. It gives way if only the other has its week 53.
    """
    weeks = []
    for i, cell in enumerate(cells):
        week = parse_week(cell)
        if week is None or not 1 <= week.number <= 53:
            raise CellError(i, "is not a week from 1 to 53 of a year. Write weeks as 2020-W52")
        weeks.append(week)
    calendar = calendar or _choose_calendar(weeks, likely)
    for i in _impossible(weeks, calendar)[:1]:
        raise CellError(
            i,
            f"is in week 53, which {weeks[i].year} does not have in the calendar {calendar!r}. "
            f"Choose {ISO!r} or {MMWR!r} with time_format= or --time-format, or give dates",
        )
    return [_first_day(week, calendar) for week in weeks]


def _choose_calendar(weeks: list[Week], likely: str | None) -> str:
    possible = [calendar for calendar in (ISO, MMWR) if not _impossible(weeks, calendar)]
    if len(possible) == 1:
        return possible[0]
    if likely or not possible:
        return likely or ISO
    present = {week[:2] for week in weeks}
    for i, (year, number, _) in enumerate(weeks):
        skips_53 = number == 52 and (year, 53) not in present and (year + 1, 1) in present
        if skips_53 and _has_53_weeks(year, ISO) and not _has_53_weeks(year, MMWR):
            raise CellError(
                i,
                f"is followed by week 1, but {year} has a week 53 in the ISO calendar. Pass "
                f"time_format={MMWR!r} for the CDC's weeks, or time_format={ISO!r} if week 53 is "
                "missing (or use --time-format)",
            )
    return ISO


def _impossible(weeks: list[Week], calendar: str) -> list[int]:
    last = [i for i, week in enumerate(weeks) if week.number == 53]
    return [i for i in last if not _has_53_weeks(weeks[i].year, calendar)]


def _has_53_weeks(year: int, calendar: str) -> bool:
    return _first_day(Week(year, 53), calendar) < _first_day(Week(year + 1, 1), calendar)


def _first_day(week: Week, calendar: str) -> datetime.datetime:
    fourth = datetime.datetime(week.year, 1, 4)
    into_week = (fourth.weekday() - _FIRST_WEEKDAY[calendar]) % 7
    return fourth + datetime.timedelta(weeks=week.number - 1, days=week.day - 1 - into_week)
