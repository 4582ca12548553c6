"""Numbers, dates and durations to a model's clock, and back to dates."""

import contextlib
import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.data.cells import CellError, Column
from rn_ssm.data.dates import SECONDS_IN
from rn_ssm.data.frames import Table, with_notes
from rn_ssm.data.times import EPOCHS, LENGTH_OF, NUMBER, Times, read_column, since_epoch
from rn_ssm.errors import InputError
from rn_ssm.model.network import Network

# Numbers are suspected of being dates if, as those, they begin this near to the model's start.
_SUSPECT_YEARS = 5
_SUSPECT_WEEKS = 4


class Calendar(NamedTuple):
    """The dates of a model's times.

    Attributes:
        origin: The model's start. It is in the data's time zone, if they have one.
        seconds: The length of the model's unit of time.
    """

    origin: pd.Timestamp
    seconds: float

    def dates(self, times: ArrayLike) -> pd.DatetimeIndex:
        """The date of each time, to the millisecond."""
        milliseconds = np.round(np.array(times, dtype=float, ndmin=1) * self.seconds * 1e3)
        moments = self._instant() + milliseconds.astype(np.int64).astype("timedelta64[ms]")
        dates = pd.DatetimeIndex(moments, name="date")
        zone = self.origin.tz
        return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)

    def text(self, time: float) -> str:
        """The day on which a time falls, or the minute if the model counts less than days."""
        layout = "%Y-%m-%d" if self.seconds >= SECONDS_IN["day"] else "%Y-%m-%d %H:%M"
        return self.dates(time)[0].strftime(layout)

    def times(self, dates: pd.DatetimeIndex) -> Floats:
        """The time that has passed at each date, whatever the clocks did meanwhile."""
        if dates.tz is None and self.origin.tz is not None:
            dates = _in_zone(dates, self.origin.tz)
        if dates.tz is not None:
            dates = dates.tz_localize(None) if self.origin.tz is None else dates.tz_convert(None)
        return _in_units(dates.to_numpy() - self._instant(), self.seconds)

    def moved(self, times: ArrayLike, period: str, count: int = 1) -> Floats:
        """The times so many weeks, months, quarters or years later."""
        return self.times(self.dates(times).tz_localize(None) + count * LENGTH_OF[period])

    def _instant(self) -> np.datetime64:
        return self.origin.to_datetime64().astype("datetime64[us]")


class Clocked(NamedTuple):
    """Times on a model's clock.

    Attributes:
        times: In the order given.
        calendar: Theirs, if they were dates.
        period: 'week', 'month', 'quarter' or 'year', if the times are the starts of those, and
            the model counts firings.
    """

    times: Floats
    calendar: Calendar | None = None
    period: str | None = None

    def row_times(self) -> Floats:
        """A count covers a period that ends at its row, so a labelled row stands at its end."""
        if self.calendar is None or self.period is None:
            return self.times
        return self.calendar.moved(self.times, self.period)


def calendar_of(network: Network, times: Any) -> Calendar | None:
    """The calendar of these times if they are dates, and None if they are numbers or durations."""
    if not isinstance(network.start, datetime.datetime):
        return None
    written = _written(times, "times")
    return _calendar(network, written, "times") if written.values.dtype.kind == "M" else None


def labelled_period(network: Network, times: Any) -> str | None:
    """'week', 'month', 'quarter' or 'year', if these times label such periods of a count."""
    return on_clock(network, _written(times, "times"), "times").period


def model_times(
    network: Network,
    times: ArrayLike,
    what: str,
    sort: bool = False,
    calendar: Calendar | None = None,
) -> Floats:
    """A user's times on the model's clock, over (time,). They must increase from its start on.

    Args:
        network: Its start and its unit of time count. Without a unit, that is the day.
        times: One or more numbers, dates or durations, typed or as text.
        what: Their name in messages.
        sort: Whether to sort them, and drop repeats.
        calendar: That of the data which these times go with, so that all share one time zone.
    """
    values = on_clock(network, _written(times, what), what, calendar).row_times()
    values = np.unique(values) if sort else values
    if not is_in_order(network, values):
        check_bounds(network, values, lambda _: what)
        row = 1 + int(np.argmax(values[1:] <= values[:-1]))
        problem = (
            "is repeated" if values[row] == values[row - 1] else f"follows {values[row - 1]:g}"
        )
        raise InputError(f"{what}: the time {values[row]:g} {problem}; times must increase.")
    return values


def durations(network: Network, lengths: Any, what: str) -> Floats:
    """Numbers, timedeltas or text such as '7D', as rising lengths on the model's clock."""

    def length(given: Any) -> float:
        if not isinstance(given, datetime.timedelta | np.timedelta64):
            with contextlib.suppress(ValueError):
                return float(given)
        return float(pd.Timedelta(given) / network.unit_length)

    with contextlib.suppress(TypeError, ValueError):
        found = np.unique([length(x) for x in (lengths if np.ndim(lengths) else [lengths])])
        if len(found) and found[0] > 0 and found[-1] < np.inf:
            return found
    raise InputError(f"{what}: expected numbers above 0, or durations such as '7D'.")


def row_time(
    network: Network, time: Any, row: Any, calendar: Calendar | None = None
) -> tuple[float, Calendar | None, str | None]:
    """One row's time as its table would give it, its calendar, and any period that labels it."""
    written = _written([time], "time")
    if isinstance(row, pd.Series) and row.attrs:
        frame = pd.DataFrame([row.to_numpy()])
        frame.attrs = row.attrs
        written = with_notes(written, "time", Table(frame))
    clocked = on_clock(network, written, "time", calendar)
    times = clocked.row_times()
    check_bounds(network, times, lambda _: "time")
    return float(times[0]), clocked.calendar or calendar, clocked.period


def on_clock(
    network: Network, written: Times, what: str, calendar: Calendar | None = None
) -> Clocked:
    """A table's times as the model's. The arguments are as for `model_times`."""
    is_dated = isinstance(network.start, datetime.datetime)
    if written.values.dtype.kind in "fiu" and written.unit != NUMBER and is_dated:
        written = _numbers_as_dates(network.start, written, what)
    values = written.values
    if values.dtype.kind == "M":
        calendar = calendar or _calendar(network, written, what)
        return Clocked(
            calendar.times(values), calendar, written.period if network.counters else None
        )
    if values.dtype.kind != "m":
        numbers = np.array(values, dtype=float)
        is_converted = written.unit not in (None, NUMBER) and (is_dated or network.time_unit)
        return Clocked(_converted(network, numbers, written, what) if is_converted else numbers)
    if written.is_clock and network.time_unit is None:
        raise InputError(
            f"{what}: the times are clock times or durations, so {network.source} needs the unit "
            "that its rates are in. Add a line such as 'time in minutes' or 'time in hours'."
        )
    return Clocked(_in_units(np.asarray(values), network.unit_length.total_seconds()))


def _converted(network: Network, numbers: Floats, written: Times, what: str) -> Floats:
    """Numbers in the unit of their header, in that of the model."""
    own = network.time_unit or "days"
    if written.unit == "month" and own != "years":
        raise InputError(
            f"{what}: the times count months, which have no one length in the model's {own}. Give "
            "dates such as 2024-03, or give the model the line 'time in years'."
        )
    if written.unit not in (*SECONDS_IN, "month"):
        if own == "minutes":
            return numbers
        raise InputError(
            f"{what}: the times' unit could be the {written.unit}. Spell it out in their header, "
            "or pass time_format='minutes' to read_data."
        )
    seconds = SECONDS_IN.get(str(written.unit), SECONDS_IN["year"] / 12)
    own_seconds = network.unit_length.total_seconds()
    if seconds == own_seconds or not len(written.original) or _are_like(numbers, written.original):
        return numbers * seconds / own_seconds if seconds != own_seconds else numbers
    if _are_like(numbers * own_seconds / seconds, written.original):
        return numbers  # the user has converted them
    raise InputError(
        f"{what}: the times were read as {written.unit}s, and have been changed since. Give their "
        f"unit as their name, as with data.rename_axis(index={{'time': {own!r}}})."
    )


def _are_like(numbers: Floats, original: Any) -> bool:
    """Whether these are mostly the original times, or have their spacing from another start."""
    distinct = np.unique(numbers)
    nearest = np.take(original, np.searchsorted(original, distinct * (1 - 1e-9)), mode="clip")
    if np.isclose(distinct, nearest, rtol=1e-9, atol=0).all():
        return True
    if min(len(distinct), len(original)) < 2:
        return False
    own, theirs = (np.quantile(np.diff(each), [0, 0.5]) for each in (distinct, original))
    return bool(np.isclose(own, theirs).any())


def _numbers_as_dates(start: Any, written: Times, what: str) -> Times:
    """Calendar years and Unix times are unmistakable. What else looks like dates is refused."""
    values = np.asarray(written.values, dtype=float)
    first, last = values.min(), values.max()
    if written.unit == "year" and 1000 <= first <= last < 3000:
        years = np.floor(values).astype(int) - 1970
        begins, ends = (
            x.astype("datetime64[Y]").astype("datetime64[s]") for x in (years, years + 1)
        )
        dates = pd.DatetimeIndex(begins + (ends - begins) * (values % 1))
        return Times(dates, period=None if (values % 1).any() else "year")
    remedy = None
    week = start.isocalendar().week
    if (
        written.unit == "week"
        and week > _SUSPECT_WEEKS
        and abs(first - week) <= _SUSPECT_WEEKS // 2
    ):
        remedy = f"If they are weeks of the year, write them as {start.year}-W{first:02.0f}"
    if written.unit is None and abs(first - start.year) <= _SUSPECT_YEARS and last >= start.year:
        remedy = "If they are years, call their column 'year'"
    horizon = _SUSPECT_YEARS * SECONDS_IN["year"]
    for layout, (epoch, seconds) in reversed(EPOCHS.items()):
        age = (np.datetime64(start, "us") - epoch) / np.timedelta64(1, "s")
        if age > 2 * horizon and abs(first * seconds - age) <= horizon and last * seconds >= age:
            if layout in ("unix", "unix ms"):
                return since_epoch(values, layout)
            if written.unit not in ("millisecond", "second", "minute", "hour"):
                remedy = f"If they are dates, pass time_format={layout!r} to read_data"
    if remedy is None:
        return written
    plain = f"{written.unit}s" if written.unit in SECONDS_IN else NUMBER
    raise InputError(
        f"{what}: the times begin at {first:g}, which looks like a date near the model's start. "
        f"{remedy}. If they count from that start, pass time_format={plain!r}."
    )


def is_in_order(network: Network, times: Floats) -> bool:
    is_bounded = network.start_time <= times[0] and times[-1] < np.inf
    return bool(is_bounded and (times[1:] > times[:-1]).all())


def check_bounds(network: Network, times: Floats, where: Callable[[int], str]) -> None:
    """Refuse a time that is not finite, or is before the model's start."""
    is_valid = np.isfinite(times) & (times >= network.start_time)
    if is_valid.all():
        return
    row = int(is_valid.argmin())
    if not np.isfinite(times[row]):
        raise InputError(f"{where(row)}: a time is {times[row]}; each must be a finite number.")
    start = f"{network.start_time:g}"
    if isinstance(network.start, datetime.datetime):
        start += f", which is {str(network.start).removesuffix(' 00:00:00')}"
    raise InputError(
        f"{where(row)}: the time {times[row]:g} is before the model's start time, {start}. "
        "Set an earlier one with a line 'time = ...', or leave out what comes before it."
    )


def _calendar(network: Network, written: Times, what: str) -> Calendar:
    dates = written.values
    if not isinstance(network.start, datetime.datetime):
        days = np.unique(dates.tz_localize(None).to_numpy("datetime64[D]"))
        # The first row's incidence should cover as long as the next one's.
        lead = days[1] - days[0] if network.counters and len(days) > 1 else np.timedelta64(1, "D")
        example = "1978-01-21" if dates.hasnans else days[0] - (0 if written.period else lead)
        raise InputError(
            f"{what}: the times are dates, so {network.source} needs a start date. "
            f"Add a line such as 'time = {example}'."
        )
    origin = pd.Timestamp(network.start)
    if dates.tz is not None:
        origin = _in_zone(pd.DatetimeIndex([origin]), dates.tz)[0]
    return Calendar(origin, network.unit_length.total_seconds())


def _in_zone(dates: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Of an hour that comes twice, the first; for one that is skipped, the next."""
    first = np.ones(len(dates), dtype=bool)
    return dates.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def _in_units(durations: Any, seconds: float) -> Floats:
    return np.asarray(durations / np.timedelta64(int(seconds), "s"))


def _written(times: Any, what: str) -> Times:
    """Times as a user gives them in an argument. Numbers are on the model's clock."""
    problem = f"{what}: times must be numbers, or dates such as 1978-01-22."
    try:
        values = times if isinstance(times, pd.Index | pd.Series) else np.array(times, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(problem) from None
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "fiumMOUT":
        raise InputError(f"{what}: expected a list of one or more times.")
    if values.dtype.kind in "OUT":
        values = pd.Index(values.tolist())
        if values.dtype.kind == "O" and not isinstance(values, pd.PeriodIndex):
            with contextlib.suppress(TypeError, ValueError):
                values = pd.to_numeric(values)
    if values.dtype.kind in "fiu":
        return Times(np.asarray(values, dtype=float), NUMBER)
    column = Column("time", pd.Index(values).array)
    try:
        return read_column(column)
    except CellError as error:
        raise InputError(f"{problem} {column.text[error.index]:.40} {error.problem}.") from None
