"""Times in a model file: the start, dates, and lists and ranges of events."""

import datetime
import decimal
import re
from collections.abc import Iterable

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.lines import DefinitionLine, EventLine, located
from rn_ssm.formats.rn.syntax import comma_separated

_NUMBER = r"[-+]?(?:[0-9]{1,99}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?"
_RANGE = re.compile(rf"({_NUMBER})\s*:\s*({_NUMBER})(?:\s*:\s*({_NUMBER}))?")
_NOT_A_TIME = "the time must be a number, or a date such as 1978-01-21."


def start_of(line: DefinitionLine) -> float | datetime.datetime:
    """The time on a line `time = ...`."""
    with located(line.where):
        if line.sign != "=":
            raise InputError(_NOT_A_TIME)
        if re.fullmatch(_NUMBER, line.formula):
            return float(line.formula)
        return read_date(line.formula)


def looks_like_date(text: str) -> bool:
    return bool(re.match(r"\d{4}-\d\d?-\d", text))


def read_date(text: str) -> datetime.datetime:
    try:
        date = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise InputError(_NOT_A_TIME) from None
    if date.tzinfo:
        raise InputError(_NOT_A_TIME)
    return date


def separate_events(lines: Iterable[EventLine], most: int) -> list[EventLine]:
    """One line for each time of `at 1, 5, 10:20`. No range may take the total above `most`."""
    events: list[EventLine] = []
    for line in lines:
        if not line.timed:
            events.append(line)
            continue
        with located(line.where):
            for part in comma_separated(line.trigger):
                times = _times_in(part, most - len(events))
                events += [line._replace(trigger=time) for time in times]
    return events


def _times_in(text: str, room: int) -> list[str]:
    """`first:last` or `first:last:step` written out. In decimals, 0.1 + 2 × 0.1 is 0.3."""
    if ":" not in text or looks_like_date(text):
        return [text]
    match = _RANGE.fullmatch(text)
    if not match:
        raise InputError(
            f"cannot read {text[:60]!r} as a range. Write numbers, as in 1:100 or 0:10:0.5."
        )
    first, last, step = (decimal.Decimal(each or 1) for each in match.groups())
    if step <= 0 or last < first:
        raise InputError(f"the range {text[:60]} must rise, as first:last or first:last:step.")
    count = int((last - first) / step) + 1
    if count > room:
        raise InputError(
            f"the range {text[:60]} makes too many events. For a parameter that changes often, "
            "use a covariate."
        )
    return [f"{first + i * step:f}" for i in range(count)]
