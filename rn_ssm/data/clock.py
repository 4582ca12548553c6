"""Numbers, dates and durations to a model's clock, and back to dates."""

import datetime
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.data import names
from rn_ssm.data.cells import CellError
from rn_ssm.data.columns import as_text, typed_times
from rn_ssm.data.durations import SECONDS_IN
from rn_ssm.data.times import EPOCHS, read_times
from rn_ssm.errors import FilterWarning, InputError
from rn_ssm.model.curves import Curve
from rn_ssm.model.model import Model, tables_of, with_tables
from rn_ssm.model.network import Network
from rn_ssm.model.series import Curves

_MICROSECOND = np.timedelta64(1, "us")
# A number is suspected of being a date if, as one, it falls this soon after the model's start.
_SUSPECT_YEARS = 5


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
        moments = self._instant() + milliseconds.astype(np.int64) * 1000 * _MICROSECOND
        dates = pd.DatetimeIndex(moments, name="date")
        if self.origin.tz is None:
            return dates
        return dates.tz_localize("UTC").tz_convert(self.origin.tz)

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

    def _instant(self) -> np.datetime64:
        return self.origin.to_datetime64().astype("datetime64[us]")


def calendar_of(network: Network, times: Any) -> Calendar | None:
    """The calendar of these times if they are dates, and None if they are numbers or durations."""
    if not isinstance(network.start, datetime.datetime):
        return None
    values = _typed(times, "times")
    return _calendar(network, values, "times") if values.dtype.kind == "M" else None


def model_times(
    network: Network,
    times: ArrayLike,
    what: str,
    sort: bool = False,
    calendar: Calendar | None = None,
) -> Floats:
    """Like `on_clock`, for times that must increase, from the model's start on."""
    values = on_clock(network, times, what, calendar)
    if sort:
        values = np.unique(values)
    check_times(network, values, lambda row: what)
    return values


def on_clock(
    network: Network,
    times: Any,
    what: str,
    calendar: Calendar | None = None,
    *,
    needs_unit: bool = False,
) -> Floats:
    """Numbers, dates or durations as the model's times, in the same order.

    Args:
        network: Its start and its unit of time count. Without a unit, that is the day.
        times: One or more, typed or as text.
        what: Their name in messages.
        calendar: That of the data which these times go with, so that all share one time zone.
        needs_unit: Whether durations were clock times, which never count in days by default.
    """
    values = _typed(times, what)
    kind = values.dtype.kind
    if values.ndim != 1 or not len(values) or kind not in "fiumM":
        raise InputError(f"{what}: expected a list of one or more times.")
    if kind == "M":
        return (calendar or _calendar(network, values, what)).times(values)
    if kind != "m":
        return values.astype(float, copy=False)
    if network.time_unit is None and (needs_unit or _array(times).dtype.kind != "m"):
        raise InputError(
            f"{what}: the times are clock times or durations, so {network.source} needs the unit "
            "that its rates are in. Add a line such as 'time in minutes' or 'time in hours'."
        )
    return _in_units(values, network.unit_length.total_seconds())


def is_in_order(network: Network, times: Floats) -> bool:
    is_bounded = network.start_time <= times[0] and times[-1] < np.inf
    return bool(is_bounded and (times[1:] > times[:-1]).all())


def check_times(network: Network, times: Floats, where: Callable[[int], str]) -> None:
    """Refuse times that do not increase from the model's start on."""
    if is_in_order(network, times):
        return
    check_bounds(network, times, where)
    row = 1 + int(np.argmax(times[1:] <= times[:-1]))
    problem = "is repeated" if times[row] == times[row - 1] else f"follows {times[row - 1]:g}"
    raise InputError(f"{where(row)}: the time {times[row]:g} {problem}; times must increase.")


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


def warn_of_other_units(network: Network, numbers: Floats, name: str, source: str) -> None:
    """Numbers are taken as they stand. Say so if the model's unit is known, and is not theirs."""
    is_dated = isinstance(network.start, datetime.datetime)
    if not (is_dated or network.time_unit):
        return
    own = network.time_unit or "days"
    layout = _layout_as_dates(network.start, numbers.min()) if is_dated else None
    unit = names.unit_in(name)
    if layout is not None:
        problem = f"the times look like dates, but are taken as {own} since the model's start"
        remedy = f"pass time_format={layout!r} to read_data"
    elif unit is not None and f"{unit}s" != own:
        problem = f"the column {name!r} seems to count {unit}s, but is taken as the model's {own}"
        remedy = f"pass time_format='{unit}s' to read_data" if unit in SECONDS_IN else "give dates"
    else:
        return
    warnings.warn(f"{source}: {problem}. To convert, {remedy}.", FilterWarning, stacklevel=2)


def _layout_as_dates(start: Any, first: float) -> str | None:
    if start.year <= first <= start.year + _SUSPECT_YEARS:
        return "%Y"
    horizon = _SUSPECT_YEARS * SECONDS_IN["year"]
    for layout, (epoch, seconds) in EPOCHS.items():
        since_epoch = (np.datetime64(start, "us") - epoch) / np.timedelta64(1, "s")
        if since_epoch > 2 * horizon and 0 <= first * seconds - since_epoch <= horizon:
            return layout
    return None


def _calendar(network: Network, dates: pd.DatetimeIndex, what: str) -> Calendar:
    if not isinstance(network.start, datetime.datetime):
        days = np.unique(dates.tz_localize(None).to_numpy("datetime64[D]"))
        # The first row's incidence should cover as long as the next one's.
        lead = days[1] - days[0] if network.counters and len(days) > 1 else np.timedelta64(1, "D")
        example = "1978-01-21" if dates.hasnans else days[0] - lead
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


def _array(times: Any) -> Any:
    return np.array(getattr(times, "values", times), ndmin=1)


def _typed(times: Any, what: str) -> Any:
    """An array of numbers or durations, or an index of dates."""
    if isinstance(times, np.ndarray) and times.ndim and times.dtype.kind in "fiu":
        return times.copy()
    if isinstance(times, (pd.Index, pd.Series)) and times.dtype.kind in "MO":
        typed = typed_times(times)
        if typed is not None:
            return typed
    problem = f"{what}: times must be numbers, or dates such as 1978-01-22."
    try:
        values = _array(times)
        if values.dtype.kind in "OUT" and values.ndim == 1 and len(values):
            return _from_objects(values.tolist())
    except CellError as error:
        raise InputError(f"{problem} {values[error.index]!s:.40} {error.problem}.") from None
    except (TypeError, ValueError):
        raise InputError(problem) from None
    return pd.DatetimeIndex(values) if values.dtype.kind == "M" and values.ndim == 1 else values


def _from_objects(values: list[Any]) -> Any:
    if all(isinstance(value, pd.Period) for value in values):
        return pd.PeriodIndex(values).start_time
    if not isinstance(values[0], datetime.date | datetime.timedelta | np.datetime64):
        try:
            return pd.to_numeric(np.array(values, dtype=object))
        except (TypeError, ValueError):
            pass
    texts = list(map(as_text, values))
    try:
        moments = [
            value if isinstance(value, datetime.datetime) else datetime.datetime.fromisoformat(text)
            for value, text in zip(values, texts, strict=True)
        ]
    except ValueError:
        times = read_times(texts, "time", lambda: np.array(texts, dtype=float))
        return times if times.dtype.kind == "M" else times.to_numpy()
    zone = min(moments).tzinfo
    if zone is None:
        return pd.DatetimeIndex(np.array(moments, dtype="datetime64[us]"))
    return pd.to_datetime(moments, utc=True).tz_convert(zone)


def on_calendar(model: Model, calendar: Calendar | None) -> Model:
    """The model with its covariates' times counted from its start in the data's time zone."""
    if calendar is None or calendar.origin.tz is None:
        return model
    moved = {}
    for name, table in tables_of(model).items():
        if table.origin is not None and table.origin.tzinfo and table.origin != calendar.origin:
            lag = (table.origin - calendar.origin).total_seconds() / calendar.seconds
            groupings = {by: _delayed(curves, lag) for by, curves in table.groupings.items()}
            moved[name] = table._replace(
                curves=_delayed(table.curves, lag), groupings=groupings, origin=calendar.origin
            )
    return with_tables(model, {**tables_of(model), **moved}) if moved else model


def _delayed(curves: Curves, lag: float) -> Curves:
    return {label: Curve(x.times + lag, x.values, x.as_steps) for label, x in curves.items()}
