"""Which columns of a table give its times. Files and DataFrames both ask here."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.data import names
from rn_ssm.data.cells import CellError, is_number
from rn_ssm.data.columns import Columns
from rn_ssm.data.dates import MONTHS, with_centuries
from rn_ssm.data.durations import SECONDS_IN, is_clock, parse_duration
from rn_ssm.data.times import is_calendar_time, is_compact_date, is_season, is_time
from rn_ssm.errors import InputError, listing

# The values that each part of a date can take.
_RANGES = {
    "year": (1000, 2999),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 59),
}
_FINER_THAN_MONTHS = ("day", "hour", "minute", "second")
# The part that divides each, and how many of it there are.
_DIVIDED_BY = {"day": ("hour", 24), "hour": ("minute", 60), "minute": ("second", 60)}
_OFFSET = re.compile(r"(?i:utc|gmt)?[-+]\d\d?(:?\d\d)?|Z|UTC|GMT|BST|[CE]ES?T|[ECMP][SD]T")
_NAMES_LISTED = 50


def find_time_columns(
    table: Columns, taken: Collection[int] = (), series: Any = None, *, guess: bool = True
) -> list[int]:
    """The column that holds the time, or those that spell it together, such as year and week.

    It is the one called time. Else it is the one that is named like a time or holds dates; of
    several, the first if it leads the table. Else it is the first column, if that increases and
    is not one of row numbers.

    Args:
        table: The columns.
        taken: Those that have another job.
        series: A code for each row's series, within which times increase. None for one series.
        guess: Whether position counts. Without it, the list is empty if none is like a time.
    """
    free = [i for i in range(len(table.names)) if i not in taken]
    if guess and not free:
        raise unclear_time(table)
    chosen = _main_columns(table, free, series, guess)
    while chosen and (finer := _finer_column(table, chosen, free)) is not None:
        chosen = [*chosen, finer]
    coarser = _coarser_column(table, chosen[0], free, series) if len(chosen) == 1 else None
    if coarser is not None:
        first, second = (table.names[i] for i in (coarser, chosen[0]))
        raise InputError(
            f"{table.source}: {second!r} seems to start anew with each {first!r}. Write the times "
            f"as in 1978-01-22T09:30; or, if {second!r} alone is the time and the rows are out of "
            f"order, pass time={second!r} to read_data, or use --time."
        )
    return chosen


def _coarser_column(table: Columns, chosen: int, free: list[int], series: Any) -> int | None:
    """A column of dates or months that changes wherever the chosen numbers fall, if they do."""
    others = [i for i in free if i != chosen and names.names_time(table.names[i])]
    if not others or _holds_dates(table, chosen) or not _is_unique(table, chosen):
        return None
    if _direction(table, chosen, series) is not None:
        return None
    is_day = _part_of_date(table, chosen) == "day"
    codes = np.zeros(len(table)) if series is None else series
    falls = (np.diff(_loose_numbers(table, chosen)) < 0) & (np.diff(codes) == 0)
    for i in others:
        is_month = is_day and _part_of_date(table, i) == "month"
        if falls.any() and (is_month or _holds_dates(table, i)):
            cells = np.array(table.text(i))
            changes = cells[1:] != cells[:-1]
            # Rows that are merely shuffled return to a date or a month, or never stay at one.
            is_grouped = changes.sum() + 1 == len(set(cells)) and not changes.all()
            if changes[falls].all() and is_grouped:
                return i
    return None


def _finer_column(table: Columns, chosen: list[int], free: list[int]) -> int | None:
    """A column that goes on where these stop, as an hour does after a date, or an offset then."""
    others = [i for i in free if i not in chosen]
    last = chosen[-1]
    is_dated = _holds_dates(table, chosen[0])
    if is_dated and any(":" in cell for cell in table.sample(last)):
        found = [i for i in others if _holds_offsets(table, i) and not _holds_offsets(table, last)]
    else:
        kind = "day" if is_dated and len(chosen) == 1 else names.part_named(table.names[last])
        if kind not in _DIVIDED_BY:
            return None
        part, count = _DIVIDED_BY[kind]
        found = [i for i in others if _counts_within(table, i, part, count)]
        if not (is_dated or (_loose_numbers(table, last) % 1 == 0).all()):
            return None
        if kind == "day":
            named = [i for i in others if names.names_time(table.names[i])]
            found += [i for i in named if _holds_times_of_day(table, i) and i not in found]
    found = [i for i in found if not _is_constant(table, i)]
    return found[0] if len(found) == 1 else None


def _counts_within(table: Columns, column: int, part: str, count: int) -> bool:
    """'hour' beside a date is the time of day, but 'sun_hours' is a measurement."""
    name = table.names[column]
    if names.part_named(name) != part or names.words(name)[1:] not in ([], ["of", "day"]):
        return False
    values = _loose_numbers(table, column)
    return bool(((values >= 0) & (values < count)).all())


def _holds_offsets(table: Columns, column: int) -> bool:
    is_named = {"offset", "zone", "timezone", "tz"} & set(names.words(table.names[column]))
    return bool(is_named) and all(map(_OFFSET.fullmatch, table.sample(column)))


def _main_columns(table: Columns, free: list[int], series: Any, guess: bool) -> list[int]:
    called_time = [i for i in free if names.folded(table.names[i]) == "time"]
    if called_time:
        at = names.find_column("time", [table.names[i] for i in called_time], table.source)
        return _with_its_date(table, called_time[at], free)

    candidates = [i for i in free if _is_like_time(table, i)]
    if not candidates:
        return _by_hint_or_position(table, free, free[0] if guess else None, series)
    first = free[0]
    if guess and first not in candidates and _could_be_time(table, first):
        # A column such as lag_days does not unseat a first column that rises from row to row.
        rises = _direction(table, first, series) == 1
        if rises and not any(_is_orderly(table, i, series) for i in candidates):
            return [first]
    return _choose(table, candidates, first)


def _choose(table: Columns, candidates: list[int], first: int) -> list[int]:
    if len(candidates) == 1:
        return candidates
    parts = _calendar_parts(table, candidates)
    dated = [i for i in candidates if _holds_dates(table, i)]
    if len(dated) == 1:
        clocks = [i for i in candidates if _holds_times_of_day(table, i)]
        clocks += [i for i in candidates if _part_of_date(table, i) == "hour"]
        if len(clocks) == 1 and not _is_unique(table, dated[0]):
            return dated + clocks
    # The date of an export, or the year of a short series, tells no rows apart.
    fixed = [i for i in candidates if i in dated or _part_of_date(table, i) == "year"]
    varying = [i for i in candidates if i not in fixed or not _is_constant(table, i)]
    dated = [i for i in dated if i in varying]

    if first in varying and (first not in parts or _stands_alone(table, first, parts)):
        return [first]
    others = [i for i in varying if i not in dated and not _part_of_date(table, i)]
    called_date = [i for i in dated if names.folded(table.names[i]) == "date"]
    if len(called_date or dated) == 1 and not others:
        return called_date or dated
    if parts and not others:
        return parts
    if len(varying) == 1:
        return varying
    raise unclear_time(table, varying or candidates)


def _by_hint_or_position(
    table: Columns, free: list[int], first: int | None, series: Any
) -> list[int]:
    hinted = [i for i in free if names.hints_at_time(table.names[i])]
    hinted = hinted or [i for i in free if _mostly(list(map(is_compact_date, table.sample(i))))]
    if first is None:
        hinted = [i for i in hinted if _holds_times(table, i) and _is_orderly(table, i, series)]
        if hinted:
            raise unclear_time(table, hinted)
        return []
    if first in hinted:
        return [first]
    if _could_be_time(table, first) and _direction(table, first, series) in (0, 1):
        return [first]
    if len(hinted) == 1:
        return hinted
    raise unclear_time(table)


def unclear_time(table: Columns, candidates: Sequence[int] = ()) -> InputError:
    listed = candidates or range(len(table.names))
    shown = listing((repr(table.names[i]) for i in listed), _NAMES_LISTED)
    found = "It could be" if candidates else "The columns found are"
    return InputError(
        f"{table.source}: cannot tell which column is the time. Call it 'time', or name it with "
        f"time= in read_data, or --time. {found}: {shown}."
    )


def _with_its_date(table: Columns, time: int, free: list[int]) -> list[int]:
    """A column called time may hold only the time of day, beside a column of dates."""
    if not _holds_times_of_day(table, time):
        return [time]
    days = [i for i in free if _holds_dates(table, i)]
    days = days or [i for i in free if names.folded(table.names[i]) in ("date", "day")]
    if len(days) > 1:
        raise unclear_time(table, [*days, time])
    return [*days, time]


def _calendar_parts(table: Columns, candidates: list[int]) -> list[int]:
    """The year with its week or quarter, or with its month and whatever finer parts follow."""
    kinds = [_part_of_date(table, i) for i in candidates]
    at = {kind: i for kind, i in zip(kinds, candidates, strict=True) if kinds.count(kind) == 1}
    if "year" not in at:
        return []
    if "month" in at and ("day" in at or "week" not in at):
        parts = [at["year"], at["month"]]
        for kind in _FINER_THAN_MONTHS:
            if kind not in at:
                break
            parts.append(at[kind])
        return parts
    return next(([at["year"], at[kind]] for kind in ("week", "quarter") if kind in at), [])


def _stands_alone(table: Columns, column: int, parts: list[int]) -> bool:
    """Whether one part of the date is the time by itself, as the weeks of a single year are."""
    if _is_constant(table, column):
        return False
    if all(_is_constant(table, i) for i in parts if i != column):
        return True
    if column != parts[-1] or not all(is_number(table.sample(i)[0]) for i in parts):
        return False
    # Weeks since an outbreak began go on rising into the next year.
    values = [_loose_numbers(table, i) for i in reversed(parts)]
    return bool((np.diff(values[0][np.lexsort(values)]) >= 0).all())


def _part_of_date(table: Columns, column: int) -> str | None:
    """'year', 'week' and so on, for a column that is so named and holds such values."""
    kind = names.part_named(table.names[column])
    if kind is None or kind not in _RANGES:
        return None
    cells = table.sample(column)
    if kind == "month" and _mostly([cell.casefold().rstrip(".") in MONTHS for cell in cells]):
        return kind
    if kind == "year" and {"month", "day"} <= set(map(names.part_named, table.names)):
        cells = with_centuries(cells)
    least, most = _RANGES[kind]
    unmarked = [cell.lstrip("WwQq") for cell in cells]
    digits = [cell.removesuffix(".0") for cell in unmarked if is_time(cell)]
    fits = [cell.isdecimal() and least <= float(cell) <= most for cell in digits]
    return kind if fits and all(fits) else None


def _is_like_time(table: Columns, column: int) -> bool:
    if names.names_time(table.names[column]):
        return _holds_times(table, column) or _part_of_date(table, column) is not None
    return _holds_dates(table, column)


def _holds_times(table: Columns, column: int) -> bool:
    return table.typed(column) is not None or _mostly(list(map(is_time, table.sample(column))))


def _holds_dates(table: Columns, column: int) -> bool:
    typed = table.typed(column)
    if typed is not None:
        return isinstance(typed, pd.DatetimeIndex)
    cells = table.sample(column)
    return _mostly(list(map(is_calendar_time, cells))) and not all(map(is_season, cells))


def _holds_times_of_day(table: Columns, column: int) -> bool:
    if table.typed(column) is not None:
        return False
    clocks = [cell for cell in table.sample(column) if is_clock(cell)]
    return bool(clocks) and all((parse_duration(x) or 0) <= SECONDS_IN["day"] for x in clocks)


def _could_be_time(table: Columns, column: int) -> bool:
    """Whether a column whose name says nothing has times in it, and not row numbers."""
    name = table.names[column]
    if not name or not _holds_times(table, column):
        return False
    return not (names.names_row_numbers(name) and is_row_count(_loose_numbers(table, column)))


def is_row_count(values: Any) -> bool:
    """Whether these are 0, 1, 2 ... or 1, 2, 3 ..., in any order."""
    ordered = np.sort(values)
    return bool(len(ordered) and ordered[0] in (0, 1) and (np.diff(ordered) == 1).all())


def _is_orderly(table: Columns, column: int, series: Any) -> bool:
    """Whether a column has the look of times: dates, or numbers that come in order."""
    if _holds_dates(table, column):
        return not _is_constant(table, column)
    plainly_named = len(names.words(table.names[column])) == 1
    if plainly_named and names.names_time(table.names[column]):
        return not _is_constant(table, column)
    return _direction(table, column, series) is not None and not _is_constant(table, column)


def _direction(table: Columns, column: int, series: Any) -> int | None:
    """1 if the numbers rise within each series, 0 if they never fall, −1 if they never rise."""
    values = _loose_numbers(table, column)
    codes = np.zeros(len(values)) if series is None else series
    known = np.flatnonzero(~np.isnan(values))
    order = known[np.argsort(codes[known], kind="stable")]
    steps = np.diff(values[order])[np.diff(codes[order]) == 0]
    if (steps >= 0).all():
        return int((steps > 0).all())
    return -1 if (steps <= 0).all() else None


def _loose_numbers(table: Columns, column: int) -> Any:
    """The column's numbers or durations, with NaN for whatever else it holds."""
    try:
        return table.numbers(column)
    except CellError:
        cells = [cell.replace(",", ".") for cell in table.text(column)]
        values = [parse_duration(cell) or cell for cell in cells]
        return pd.to_numeric(np.array(values, dtype=object), errors="coerce").astype(float)


def _is_constant(table: Columns, column: int) -> bool:
    if len(set(filter(is_time, table.sample(column)))) > 1:
        return False
    return len(table) > 1 and len(set(table.text(column)) - {""}) == 1


def _is_unique(table: Columns, column: int) -> bool:
    return len(set(table.text(column))) == len(table)


def _mostly(flags: list[bool]) -> bool:
    return bool(flags) and 2 * sum(flags) >= len(flags)


def rising_first_column(table: Columns, taken: Collection[int], series: Any) -> int | None:
    """The first column, if only its name keeps it from being taken as the time."""
    is_likely = 0 not in taken and _could_be_time(table, 0) and _direction(table, 0, series) == 1
    return 0 if is_likely else None
