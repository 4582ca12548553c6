"""Which columns of a table give its times."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data import dates, names
from rn_ssm.data.cells import CellError, Column
from rn_ssm.data.times import DIVIDED_BY, is_compact_date, is_season, is_time, read_column
from rn_ssm.errors import InputError, listing

# The values that each part of a date can take.
_RANGES = {"year": (1000, 2999), "quarter": (1, 4), "month": (1, 12), "week": (0, 53)}
_RANGES |= {"day": (1, 31), "hour": (0, 24), "minute": (0, 59), "second": (0, 59)}
# The least correlation of dates with a count of their periods, such as months or fortnights.
_IN_STEP = 0.995
_HALF_OF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_UNIT_COLUMNS = ("timeunit", "timeunits", "unitoftime")
_OFFSET = re.compile(rf"(utc|gmt)?[-+]\d\d?(:?\d\d)?|{'|'.join(dates.ZONES)}", re.IGNORECASE)


def find_time_columns(
    columns: Sequence[Column],
    series: Ints | None = None,
    used: Collection[str] = (),
    *,
    guess: bool = True,
) -> list[Column]:
    """The column that holds the time, or those that spell it together, such as year and week.

    It is the one called time. Else it is the one that is named like a time or holds dates; of
    several, the first if it leads the table. Else it is the first column, if that increases and
    holds neither labels nor row numbers.

    Args:
        columns: Those that have no other job.
        series: A code for each row's series, within which times increase. None for one series.
        used: The names of those that a model uses, which are no times whatever they are called.
        guess: Whether position counts. Without it, the list is empty if none is like a time.
    """
    taken = set(map(names.folded, used))
    free = [column for column in columns if names.folded(column.name) not in taken]
    # A first column is the time only if something stands beside it.
    leads = guess and len(columns) > 1 and columns[0] in free
    chosen = _main_columns(free, series, guess, leads) if free else []
    if guess and not chosen:
        raise unclear_time(columns, "The columns found are")
    while chosen and (finer := _finer_column(chosen, [x for x in free if x not in chosen])):
        chosen = [*chosen, *finer]
    if len(chosen) == 1:
        _refuse_restarts(chosen[0], free, series)
    return chosen


def with_units(time: list[Column], columns: Sequence[Column]) -> list[Column]:
    """Numbers with what a column such as time_unit says they count."""
    for column in columns:
        if len(time) == 1 and names.folded(column.name).replace("_", "") in _UNIT_COLUMNS:
            units = set(map(names.unit_in, column.text))
            if None not in units and time[0].is_numeric:
                time[0].unit = column.text[0]
                return time if len(units) == 1 else [*time, column]
    return time


def unclear_time(columns: Sequence[Column], found: str = "It could be") -> InputError:
    return InputError(
        f"{columns[0].origin.source}: cannot tell which column is the time. Call it 'time', or "
        f"name it with time= in read_data, or --time. {found}: "
        f"{listing((repr(column.name) for column in columns), 50)}. If each row is another "
        "individual, pass snapshots=True."
    )


def _main_columns(columns: Sequence[Column], series: Any, guess: bool, leads: bool) -> list[Column]:
    if called_time := [each for each in columns if names.folded(each.name) == "time"]:
        header = [each.name for each in called_time]
        time = called_time[names.find_column("time", header, columns[0].origin.source)]
        return [*_its_date(time, columns, series), time]
    first = columns[0]
    could_lead = leads and could_be_time(first)
    if candidates := list(filter(_is_like_time, columns)):
        # A column such as lag_days does not unseat a first column that rises from row to row.
        rises = could_lead and first not in candidates and direction(first, series) == 1
        if (
            rises
            and "" not in first.text
            and not any(_is_orderly(each, series) for each in candidates)
        ):
            return [first]
        return candidates if len(candidates) == 1 else _choose(candidates, columns)
    hinted = [each for each in columns if names.hints_at_time(each.name)]
    hinted = hinted or [each for each in columns if _mostly(map(is_compact_date, each.sample))]
    if not guess:
        if likely := [x for x in hinted if holds_times(x) and _is_orderly(x, series)]:
            raise unclear_time(likely)
        return []
    if first in hinted or (could_lead and direction(first, series) in (0, 1)):
        return [first]
    return hinted if len(hinted) == 1 else []


def _its_date(time: Column, columns: Sequence[Column], series: Any) -> list[Column]:
    """A column called time may hold only the time of day, beside a column of dates."""
    if not _holds_times_of_day(time):
        for other in filter(holds_dates, columns) if time.is_numeric else ():
            _refuse_bare_clock(time, other, series)
        return []
    days = list(filter(holds_dates, columns))
    days = days or [each for each in columns if names.folded(each.name) in ("date", "day")]
    if len(days) > 1:
        raise unclear_time([*days, time])
    return days


def _refuse_bare_clock(time: Column, days: Column, series: Any) -> None:
    """Refuse numbers such as 0830 or 8.30 that do not keep step with the dates beside them."""
    values = loose_numbers(time)
    is_hhmm = ((values % 1 == 0) & (values % 100 < 60)).all() and 100 <= values.max() <= 2400
    if not (is_hhmm or values.max() <= 24) or values.min() < 0 or is_row_count(values):
        return
    try:
        elapsed = read_column(days).values
    except CellError:
        return
    elapsed = np.asarray((elapsed - elapsed.min()) / pd.Timedelta(days=1))
    groups = [slice(None)] if series is None else pd.Series(values).groupby(series).indices.values()
    for rows in groups:
        own, day = values[rows], elapsed[rows]
        if len(np.unique(own)) < len(own) or day.min() == day.max():
            continue
        lags = (day - own * seconds / 86400 for seconds in dates.SECONDS_IN.values())
        if all(np.ptp(x) > 1 for x in lags) and not np.corrcoef(day, own)[0, 1] > _IN_STEP:
            raise InputError(
                f"{time.origin.source}: {time.name!r} does not keep step with {days.name!r}. If it "
                f"is the time of day, write it as 08:30. If it alone is the time, pass "
                f"time={time.name!r} to read_data, or use --time."
            )


def _choose(candidates: list[Column], columns: Sequence[Column]) -> list[Column]:
    kinds = {each: _part_of_date(each, columns) for each in candidates}
    parts = _calendar_parts(kinds)
    dated = list(filter(holds_dates, candidates))
    clocks = [each for each in candidates if kinds[each] == "hour" or _holds_times_of_day(each)]
    if len(dated) == len(clocks) == 1 and not _is_unique(dated[0]):
        return dated + clocks
    # The date of an export, or the year of a short series, tells no rows apart.
    fixed = [x for x in candidates if (x in dated or kinds[x] == "year") and _is_constant(x)]
    varying = [each for each in candidates if each not in fixed]
    dated = [each for each in dated if each in varying]
    first = columns[0]
    if first in varying and (first not in parts or _stands_alone(first, parts)):
        return [first]
    if all(each in dated or kinds[each] for each in varying):
        dated = [each for each in dated if names.folded(each.name) == "date"] or dated
        if len(dated) == 1 or parts:
            return dated if len(dated) == 1 else parts
    if len(varying) == 1:
        return varying
    raise unclear_time(varying or candidates)


def _calendar_parts(kinds: dict[Column, str | None]) -> list[Column]:
    """The year with its week or quarter, or with its month and any day."""
    found = list(kinds.values())
    at = {kind: column for column, kind in kinds.items() if found.count(kind) == 1}
    if "day" in at and "year" in at and "month" not in at and _counts_in_year(at["day"]):
        return [at["year"], at["day"]]
    for spelling in ("year month day", "year week", "year month", "year quarter"):
        if set(spelling.split()) <= set(at):
            return [at[kind] for kind in spelling.split()]
    return []


def _counts_in_year(column: Column) -> bool:
    return not {"doy", "year", "julian"}.isdisjoint(names.words(column.name))


def _stands_alone(column: Column, parts: list[Column]) -> bool:
    """Whether one part of the date is the time by itself, as the weeks of a single year are."""
    if _is_constant(column) or names.part_named(parts[-1].name) == "day":
        return False
    if all(_is_constant(each) for each in parts if each is not column):
        return True
    if column is not parts[-1] or not all(each.is_numeric for each in parts):
        return False
    # Weeks since an outbreak began go on rising into the next year.
    values = [loose_numbers(each) for each in reversed(parts)]
    return bool((np.diff(values[0][np.lexsort(values)]) >= 0).all())


def _finer_column(chosen: list[Column], others: list[Column]) -> list[Column]:
    """The one that goes on where these stop, as an hour does after a date, or an offset then."""
    if not others:
        return []
    last = chosen[-1]
    is_dated = holds_dates(chosen[0])
    kind = "day" if is_dated and len(chosen) == 1 else names.part_named(last.name)
    halves = [x for x in others if x.sample and all(map(_HALF_OF_DAY.fullmatch, x.sample))]
    if halves and all(re.search(r"(^|\D)(0?[1-9]|1[0-2])(:\d\d){1,2}$", x) for x in last.sample):
        found = halves
    elif is_dated and any(":" in cell for cell in last.sample):
        has_offset = any(_OFFSET.search(cell.partition(":")[2]) for cell in last.sample)
        found = [] if has_offset or _holds_offsets(last) else list(filter(_holds_offsets, others))
    elif kind in DIVIDED_BY and (is_dated or (loose_numbers(last) % 1 == 0).all()):
        # Beside a lone count of days, hours that never change are likelier a measurement.
        is_lone = len(chosen) == 1 and not is_dated
        found = [x for x in others if _divides(x, kind) and not (is_lone and _is_constant(x))]
    elif kind == "year" and not _is_unique(last):
        found = [x for x in others if _part_of_date(x) == "week" and not _is_constant(x)]
    else:
        return []
    return found if len(found) == 1 else []


def _divides(column: Column, whole: str) -> bool:
    """'hour' beside a date is the time of day, but 'sun_hours' is a measurement."""
    part, count = DIVIDED_BY[whole]
    if whole == "day" and names.names_time(column.name) and _holds_times_of_day(column):
        return True
    is_plain = names.words(column.name)[1:] in ([], ["of", "day"])
    if not is_plain or names.part_named(column.name) != part:
        return False
    values = loose_numbers(column)
    return bool(((values >= 0) & (values < count)).all())


def _refuse_restarts(time: Column, columns: Sequence[Column], series: Any) -> None:
    """Refuse numbers that fall only where a column of dates or months changes."""
    others = [each for each in columns if each is not time and names.names_time(each.name)]
    if (
        not others
        or holds_dates(time)
        or not _is_unique(time)
        or direction(time, series) is not None
    ):
        return
    falls = np.diff(loose_numbers(time)) < 0
    falls &= True if series is None else np.diff(series) == 0
    is_day = _part_of_date(time, columns) == "day"
    for other in others:
        if holds_dates(other) or (is_day and _part_of_date(other, columns) == "month"):
            cells = np.array(other.text)
            changes = cells[1:] != cells[:-1]
            # Rows that are merely shuffled return to a date or a month, or never stay at one.
            is_grouped = changes.sum() + 1 == len(set(cells)) and not changes.all()
            if is_grouped and falls.any() and changes[falls].all():
                raise InputError(
                    f"{time.origin.source}: {time.name!r} seems to start anew with each "
                    f"{other.name!r}. Write the times as in 1978-01-22T09:30; or, if "
                    f"{time.name!r} alone is the time and the rows are out of order, pass "
                    f"time={time.name!r} to read_data, or use --time."
                )


def _part_of_date(column: Column, beside: Sequence[Column] = ()) -> str | None:
    """'year', 'week' and so on, for a column that is so named and holds such values."""
    kind = names.part_named(column.name)
    if kind is None or kind not in _RANGES:
        return None
    cells = column.sample
    if kind == "month" and _mostly(cell.casefold().rstrip(".") in dates.MONTHS for cell in cells):
        return kind
    if kind == "year" and {"month", "day"} <= {names.part_named(each.name) for each in beside}:
        cells = dates.with_centuries(cells)
    least, most = (1, 366) if kind == "day" and _counts_in_year(column) else _RANGES[kind]
    digits = [
        x.removesuffix(".0") for x in (cell.lstrip("WwQqEeSs ") for cell in cells) if is_time(x)
    ]
    fits = [cell.isdecimal() and least <= float(cell) <= most for cell in digits]
    return kind if fits and all(fits) else None


def _is_like_time(column: Column) -> bool:
    if names.names_time(column.name):
        return holds_times(column) or _part_of_date(column) is not None
    return holds_dates(column)


def holds_times(column: Column) -> bool:
    return column.is_typed or _mostly(map(is_time, column.sample))


def holds_dates(column: Column) -> bool:
    if column.is_typed:
        return column.cells.dtype.kind in "MO"
    return _mostly(map(dates.is_date, column.sample)) and not all(map(is_season, column.sample))


def _holds_times_of_day(column: Column) -> bool:
    clocks = [] if column.is_typed else list(filter(dates.CLOCK.fullmatch, column.sample))
    return bool(clocks) and all((dates.parse_duration(cell) or 0) <= 86400 for cell in clocks)


def _holds_offsets(column: Column) -> bool:
    is_named = {"offset", "zone", "timezone", "tz"} & set(names.words(column.name))
    return bool(is_named and column.sample) and all(map(_OFFSET.fullmatch, column.sample))


def could_be_time(column: Column) -> bool:
    """Whether a column whose name says nothing holds times, and not labels or row numbers."""
    if not column.name or names.names_labels(column.name) or not holds_times(column):
        return False
    return not (names.names_row_numbers(column.name) and is_row_count(loose_numbers(column)))


def is_row_count(values: Any) -> bool:
    """Whether these are 0, 1, 2 ... or 1, 2, 3 ..., in any order."""
    ordered = np.sort(values)
    return bool(len(ordered) and ordered[0] in (0, 1) and (np.diff(ordered) == 1).all())


def _is_orderly(column: Column, series: Any) -> bool:
    """Whether a column has the look of times: dates, or numbers that come in order."""
    is_plainly_named = len(names.words(column.name)) == 1 and names.names_time(column.name)
    is_in_order = holds_dates(column) or is_plainly_named or direction(column, series) is not None
    return is_in_order and not _is_constant(column)


def direction(column: Column, series: Any) -> int | None:
    """1 if the numbers rise within each series, 0 if they never fall, −1 if they never rise."""
    values = loose_numbers(column)
    codes = np.zeros(len(values)) if series is None else series
    known = np.flatnonzero(~np.isnan(values))
    order = known[np.argsort(codes[known], kind="stable")]
    steps = np.diff(values[order])[np.diff(codes[order]) == 0]
    if (steps >= 0).all():
        return int((steps > 0).all())
    return -1 if (steps <= 0).all() else None


def loose_numbers(column: Column) -> Floats:
    """The column's numbers or durations, with NaN for whatever else it holds."""
    try:
        return column.numbers()
    except CellError:
        cells = [cell.replace(",", ".") for cell in column.text]
        values = np.array([dates.parse_duration(cell) or cell for cell in cells], dtype=object)
        return pd.to_numeric(values, errors="coerce").astype(float)


def _is_constant(column: Column) -> bool:
    if len(set(filter(is_time, column.sample))) > 1:
        return False
    return len(column) > 1 and len(set(column.text) - {""}) == 1


def _is_unique(column: Column) -> bool:
    return len(set(column.text)) == len(column)


def _mostly(flags: Iterable[bool]) -> bool:
    listed = list(flags)
    return bool(listed) and 2 * sum(listed) >= len(listed)
