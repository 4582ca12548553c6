"""Times in a model file: the start, dates, and lists and ranges of events."""

import datetime
import decimal
import re
from collections.abc import Iterable, Mapping

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.lines import (
    CovariateLine,
    DefinitionLine,
    EventLine,
    Line,
    ObserveLine,
    formulas_on,
    located,
    names_on,
)
from rn_ssm.formats.rn.syntax import CLOCK_TIME, comma_separated, names_written
from rn_ssm.model.dates import TIME_UNITS, elapsed, looks_like_date, read_date
from rn_ssm.model.indexing import SUBSCRIPT, stem_of
from rn_ssm.model.parts import AT_ROWS

_NUMBER = r"[-+]?(?:[0-9]{1,99}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?"
_RANGE = re.compile(rf"({_NUMBER})\s*:\s*({_NUMBER})(?:\s*:\s*({_NUMBER}))?")
# No one writes a range with a leading zero.
_SURELY_A_CLOCK_TIME = re.compile(r"(?<![\d.:])(?:0\d:\d\d|\d\d?:0\d|\d\d?:\d\d:0\d)")
# From 0 or 1, as in 1:10, a range is far likelier, unless it ends at a quarter of an hour.
_MAYBE_A_CLOCK_TIME = re.compile(r"(?:[2-9]|1\d|2[0-3])(?::[0-5]\d){1,2}|[01]:(?:15|30|45)")
_MIDNIGHT = datetime.time()
_YEAR = r"(?:19|20)\d\d"
# Dates in other forms, which would pass for arithmetic: in any model, and in one with a start date.
_SURE_DATE = rf"[0-3]\d[-/][0-3]\d[-/]{_YEAR}|{_YEAR}/[01]\d/[0-3]\d"
_LIKELY_DATE = (
    rf"\d\d?([-/.])\d\d?\1{_YEAR}|{_YEAR}([/.])\d\d?\2\d\d?|\d\d([-/.])[0-3]\d\3\d\d"
    rf"|{_YEAR}(?:-[01]\d|(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))"
)


class Clock:
    """A model's start and unit of time, which give its dates and clock times their numbers.

    Args:
        line: The line `time = ...`, if there is one.
        unit: That of the line `time in ...`.
        given: The times of any dates that do not lie where the plain calendar has them.

    Attributes:
        dates: The time of each date that has been read.
    """

    def __init__(
        self,
        line: DefinitionLine | None,
        unit: str | None,
        given: Mapping[datetime.datetime, float],
    ) -> None:
        self.unit = unit
        self.dates = dict(given)
        self.start: float | datetime.datetime = 0.0
        if line:
            with located(line.where):
                self.start = self._start_on(line)

    def _start_on(self, line: DefinitionLine) -> float | datetime.datetime:
        if line.sign == "=" and re.fullmatch(_NUMBER, line.formula):
            return float(line.formula)
        if line.sign == "=" and re.fullmatch(CLOCK_TIME, line.formula):
            return self.time_of(line.formula)
        return read_date(line.formula if line.sign == "=" else f"{line.sign} {line.formula}")

    @property
    def tells_hours(self) -> bool:
        """Whether a time of day is likely in this model."""
        has_hour = isinstance(self.start, datetime.datetime) and self.start.time() != _MIDNIGHT
        return has_hour or self.unit in ("hours", "minutes", "seconds")

    def time_of(self, text: str) -> float:
        """The time of a date, or of a clock time: on the start's day, or else since time 0."""
        if looks_like_date(text):
            date = read_date(text)
        else:
            hours, minutes, seconds = map(float, [*text.split(":"), "0"][:3])
            if max(minutes, seconds) >= 60:
                raise InputError(f"{text} is no clock time.")
            span = datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
            if not isinstance(self.start, datetime.datetime):
                return self.length_of(span, f"the clock time {text}")
            date = datetime.datetime.combine(self.start, _MIDNIGHT) + span
        return self.dates.setdefault(date, elapsed(date, self.start, self.unit))

    def length_of(self, span: datetime.timedelta, what: str) -> float:
        """A span in the model's unit of time."""
        if not (self.unit or isinstance(self.start, datetime.datetime)):
            raise InputError(f"{what} needs the model's unit, from a line such as 'time in hours'.")
        return span / TIME_UNITS[self.unit or "days"]

    def refuse_unclear_times(self, line: Line) -> None:
        """15/11/2024 is hardly a division, and `+ 00:30` is hardly a time of day."""
        is_dated = isinstance(self.start, datetime.datetime)
        date = rf"(?<![\w.-])(?:{_LIKELY_DATE if is_dated else _SURE_DATE})(?![\w.-])"
        for text in (re.sub(rf"(?<=\w){SUBSCRIPT}", "", each) for each in formulas_on(line)):
            if match := re.search(date, text):
                raise InputError(
                    f"{line.where}: {match[0]} may be a date. Write a date as 2024-11-15, and "
                    "arithmetic with spaces around its signs."
                )
            if is_dated and (match := re.search(rf"\+\s+({CLOCK_TIME})", text)):
                raise InputError(
                    f"{line.where}: {match[1]} is a time of day. Write a length of time as a "
                    f"number of {self.unit or 'days'}."
                )


def with_row_covariates(lines: list[Line]) -> list[Line]:
    """The lines, with a covariate for each column that only an `at rows where` names."""
    known = {"and", "or", "if", "else", "time", "pi"}
    for line in lines:
        if not isinstance(line, EventLine | ObserveLine):
            known.update(map(stem_of, names_on(line)))
    added: dict[str, Line] = {}
    for line in lines:
        if isinstance(line, EventLine) and (rows := AT_ROWS.fullmatch(line.trigger)):
            for name in (x for x in names_written(rows[1]) if stem_of(x) not in known):
                added.setdefault(name, CovariateLine((name,), True, line.where))
    return [*lines, *added.values()]


def separate_events(lines: Iterable[EventLine], most: int, clock: Clock) -> list[EventLine]:
    """One line for each time of `at 1, 5, 10:20`. No range may take the total above `most`."""
    events: list[EventLine] = []
    for line in lines:
        if not line.timed or AT_ROWS.fullmatch(line.trigger):
            events.append(line)
            continue
        with located(line.where):
            for part in comma_separated(line.trigger):
                times = _times_in(part, most - len(events), clock)
                events += [line._replace(trigger=time) for time in times]
    return events


def _times_in(text: str, room: int, clock: Clock) -> list[str]:
    """`first:last` or `first:last:step` written out. In decimals, 0.1 + 2 × 0.1 is 0.3."""
    if ":" not in text or "[" in text or looks_like_date(text) or _SURELY_A_CLOCK_TIME.search(text):
        return [text]
    if clock.tells_hours and _MAYBE_A_CLOCK_TIME.fullmatch(text):
        hour, minute, *second = text.split(":")
        if int(minute) < int(hour):
            return [text]
        time = f"{clock.time_of(text):.12g}" if second else f"{text}:00"
        raise InputError(
            f"{text} may be a clock time or a range. Write {time} for the time, or "
            f"{text.replace(':', '.0:', 1)} for the range."
        )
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
