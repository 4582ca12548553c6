"""Clock times and durations, such as 24:35:00 or '1 h 30 min', to seconds."""

import re
from collections.abc import Sequence

from rn_ssm.data.cells import CellError

SECONDS_IN = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0, "week": 604800.0}
SECONDS_IN["year"] = 365.25 * SECONDS_IN["day"]

# A capital letter alone is no unit: 18S and 3D are names.
_SPELLINGS = {
    "week": "(?i:weeks?|wks?)",
    "day": "(?i:days?)|d",
    "hour": "(?i:hours?|hrs?)|h",
    "minute": "(?i:minutes?|mins?)|m",
    "second": "(?i:seconds?|secs?)|s",
}
_AMOUNT = r"\d+(?:\.\d+|,\d\d?)?"
_WITH_UNITS = re.compile(
    "".join(rf"(?:(?P<{unit}>{_AMOUNT}) ?(?:{words})[ ,]*)?" for unit, words in _SPELLINGS.items())
)
_NUMBERED = re.compile(rf"(day|week|hour)[ _]?({_AMOUNT})", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:(?P<day>\d+)(?:[.:](?=\d+:\d\d:)| ?(?:days?|d),? ))?"
    r"(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE,
)
_MINUTES_AND_SECONDS = re.compile(r"(?P<minute>\d+):(?P<second>[0-5]\d[.,]\d+)")
_FIELDS = {"%d": "day", "%H": "hour", "%M": "minute", "%S": "second"}


def is_duration(cell: str) -> bool:
    return parse_duration(cell) is not None


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def parse_duration(cell: str) -> float | None:
    """The seconds in a cell, with 5:30 taken as hours and minutes."""
    match = _CLOCK.fullmatch(cell)
    if match and match["half"]:
        hour = int(match["hour"]) % 12 + 12 * (match["half"].lower() == "p")
        return _seconds(match.groupdict() | {"hour": str(hour)})
    match = match or _MINUTES_AND_SECONDS.fullmatch(cell) or _WITH_UNITS.fullmatch(cell)
    if match and cell:
        return _seconds(match.groupdict())
    match = _NUMBERED.fullmatch(cell)
    return _seconds({match[1].lower(): match[2]}) if match else None


def read_durations(cells: Sequence[str], unit_in_name: str | None) -> list[float]:
    """A column in seconds. Its name's unit settles whether 5:30 starts with hours or minutes."""
    seconds = []
    for i, cell in enumerate(cells):
        value = parse_duration(cell)
        if value is None:
            raise CellError(i, "is not a clock time like the others. Write those as 24:35:00")
        if cell.count(":") == 1 and cell.replace(":", "").isdecimal() and value:
            if unit_in_name == "minute":
                value /= 60
            elif unit_in_name != "hour":
                raise CellError(
                    i,
                    "could be hours and minutes, or minutes and seconds. Pass "
                    "time_format='%H:%M' or '%M:%S', or use --time-format",
                )
        seconds.append(value)
    return seconds


def is_duration_format(layout: str) -> bool:
    codes = re.findall("%.", layout)
    return bool(codes) and len(set(codes)) == len(codes) and set(codes) <= set(_FIELDS)


def read_formatted_durations(cells: Sequence[str], layout: str) -> list[float]:
    """A column in seconds, by a layout such as '%M:%S'. No field has an upper limit."""
    pattern = re.escape(layout)
    for code, unit in _FIELDS.items():
        digits = r"\d\d" if re.search(f"%.{code}", layout) else _AMOUNT
        pattern = pattern.replace(code, f"(?P<{unit}>{digits})")
    seconds = []
    for i, cell in enumerate(cells):
        match = re.fullmatch(pattern, cell)
        if match is None:
            raise CellError(i, f"does not fit time_format={layout!r}")
        seconds.append(_seconds(match.groupdict()))
    return seconds


def _seconds(amounts: dict[str, str | None]) -> float:
    total = 0.0
    for unit, amount in amounts.items():
        if amount and unit in SECONDS_IN:
            total += float(amount.replace(",", ".")) * SECONDS_IN[unit]
    return total
