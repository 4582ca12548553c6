"""Dates on a model's clock."""

import datetime
import re

from rn_ssm.errors import InputError

TIME_UNITS = {
    "seconds": datetime.timedelta(seconds=1),
    "minutes": datetime.timedelta(minutes=1),
    "hours": datetime.timedelta(hours=1),
    "days": datetime.timedelta(days=1),
    "weeks": datetime.timedelta(weeks=1),
    "years": datetime.timedelta(days=365.25),
}


def looks_like_date(text: str) -> bool:
    return bool(re.match(r"\d{4}-\d\d?-\d", text))


def read_date(text: str) -> datetime.datetime:
    """A date as ISO 8601 writes it, but for any leading zeros, and with no time zone."""
    padded = re.sub(r"(?<=[-T ])(\d)(?!\d)", r"0\1", text)
    try:
        date = datetime.datetime.fromisoformat(padded)
    except ValueError:
        date = None
    if date is None or date.tzinfo:
        raise InputError(
            f"{text[:60]!r} is no valid time: the time must be a number, or a date such as "
            "1978-01-21, with no time zone."
        )
    return date


def elapsed(date: datetime.datetime, start: float | datetime.datetime, unit: str | None) -> float:
    """The time of a date, on a clock with this start and one of TIME_UNITS, or else days."""
    if not isinstance(start, datetime.datetime):
        raise InputError(
            f"the date {date.date()} needs a start date, as in time = 1978-01-21. For a "
            "subtraction, put spaces around the signs."
        )
    return (date - start) / TIME_UNITS[unit or "days"]
