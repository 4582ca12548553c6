"""Data as a model sees it: increasing times on its clock, and a checked column per observation."""

import datetime
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.formats.files import PathLike
from rn_ssm.formats.tables.grid import folded
from rn_ssm.formats.tables.reader import UNREADABLE, Table, find_column, read_table
from rn_ssm.model.laws import REAL
from rn_ssm.model.network import Network

Data: TypeAlias = pd.DataFrame | PathLike | Table


class Series(NamedTuple):
    """`rows` has a column for each observation, with NaN where nothing was measured."""

    times: Floats
    rows: Floats


class Panel(NamedTuple):
    """Independent series by their labels in the column `by`; or one series, and `by` is None."""

    by: str | None
    series: dict[Any, Series]


def read_panel(network: Network, data: Data) -> Panel:
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if isinstance(data, pd.DataFrame):
        data = Table(data)
    elif isinstance(data, str | os.PathLike):
        data = read_table(data)
    elif not isinstance(data, Table):
        raise InputError(f"The data must be a DataFrame or a path, not a {type(data).__name__}.")
    names = data.frame.columns.tolist()
    index = data.frame.index
    times = _on_clock(network, _time_labels(data, names), data.source)
    rows = observed_columns(network, data, names)
    if index.nlevels == 1:
        return Panel(None, {None: _series(network, times, rows, data.where)})

    codes, labels = pd.factorize(index.get_level_values(0), sort=True)
    if index.nlevels > 2 or folded(index.names[0]) == "time" or (codes < 0).any():
        raise InputError(f"{data.source}: index independent series by (label, time).")
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def part(chosen: Any) -> Series:
        return _series(network, times[chosen], rows[chosen], lambda i: data.where(chosen[i]))

    return Panel(index.names[0] or "series", dict(zip(labels, map(part, members), strict=False)))


def model_times(network: Network, times: ArrayLike, what: str, sort: bool = False) -> Floats:
    """Numbers or dates on the model's clock. They must increase, from the start time on."""
    values = _on_clock(network, times, what)
    values = np.unique(values) if sort else values
    _check_times(network, values, lambda row: what)
    return values


def checked_rows(
    network: Network, times: Floats, data: Any, where: Callable[[int], str] = lambda _: "The data"
) -> Floats:
    """The data over (time, column), once every value is one that its law can produce."""
    shape = len(times), len(network.columns)
    try:
        rows = np.array(data, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{where(0)}: must be numbers, with NaN for empty cells.") from None
    if rows.size != shape[0] * shape[1] or len(rows) != shape[0]:
        raise InputError(
            f"{where(0)}: each row needs one value for each of {list(network.columns)}, "
            "as in data[model.observed].to_numpy()."
        )
    rows = rows.reshape(shape)
    overflowed = np.isinf(rows).any()
    laws = (each.law for each in network.observations for _ in each.columns)
    for i, law in enumerate(laws):
        if law.outcomes and (overflowed or law.outcomes is not REAL):
            with np.errstate(invalid="ignore"):
                valid = law.outcomes.holds(rows[:, i]) | np.isnan(rows[:, i])
            if not valid[row := int(valid.argmin())]:
                raise InputError(
                    f"{where(row)}: at time {times[row]:g}, column {network.columns[i]!r} is "
                    f"{rows[row, i]:.12g}, but {law.text} must be {law.outcomes.words}."
                )
    return rows


def require_observations(network: Network) -> None:
    if not network.columns:
        raise InputError(
            f"{network.source}: the model observes nothing. Add a line such as "
            f"'observe y ~ Poisson({network.species[0]})', or use with_observations."
        )


def observed_columns(network: Network, table: Table, names: list[Any]) -> Floats:
    require_observations(network)
    positions = [find_column(column, names, table.source) for column in network.columns]
    if len(set(positions)) < len(positions):
        raise InputError(
            f"{table.source}: needs a column of its own for each of {network.columns}."
        )
    # Picking columns through pandas costs more than filtering a short series.
    if len(table.frame) * len(names) < 2000:
        picked = table.frame.values.take(positions, axis=1)
        if picked.dtype.kind in "fiu" or all(type(cell) in (float, int) for cell in picked.flat):
            return picked
    return np.column_stack([_numbers(table, names[i], table.frame.iloc[:, i]) for i in positions])


def _numbers(table: Table, name: Any, column: pd.Series) -> Floats:
    if column.dtype.kind not in "fiub" and name in table.frame.attrs.get(UNREADABLE, {}):
        raise InputError(table.frame.attrs[UNREADABLE][name])
    if column.dtype.kind in "mMc":
        raise InputError(f"{table.source}: column {name!r} holds {column.dtype}, not numbers.")
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for row in np.flatnonzero(np.isnan(values) & column.notna().to_numpy())[:1]:
        raise InputError(
            f"{table.where(row)}: {column.iloc[row]!r} in column {name!r}, in the row "
            f"{column.index[row]}, is not a number."
        )
    return values


def _time_labels(table: Table, names: list[Any]) -> Any:
    index = table.frame.index
    if index.names[-1] != "time" and "time" in map(folded, names):
        return table.frame.iloc[:, find_column("time", names, table.source)]
    if isinstance(index, pd.RangeIndex) and (index.name, index.start, index.step) == (None, 0, 1):
        raise InputError(
            f"{table.source}: has only pandas' row numbers as its index, and no 'time' column. "
            "Use data.set_index(column), or data.rename_axis('time') if those are the times."
        )
    return index if index.nlevels == 1 else index.get_level_values(-1)


def _on_clock(network: Network, labels: Any, what: str) -> Floats:
    """Dates and durations count in days."""
    values = np.array(getattr(labels, "values", labels), ndmin=1)
    try:
        if values.dtype.kind in "OUT":
            values = _numbers_or_dates(values)
        if values.dtype.kind == "M" and isinstance(network.start, datetime.datetime):
            if getattr(getattr(labels, "dtype", None), "tz", None):
                values = pd.DatetimeIndex(labels).tz_localize(None).values
            values = values - np.datetime64(network.start)
        if values.dtype.kind == "m":
            values = values / np.timedelta64(1, "D")
    except (TypeError, ValueError):
        raise InputError(f"{what}: times must be numbers, or dates such as 1978-01-22.") from None
    if values.dtype.kind == "M":
        raise InputError(
            f"{what}: the times are dates, so {network.source} needs a start date. "
            "Add a line such as 'time = 1978-01-21'."
        )
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "fiu":
        raise InputError(f"{what}: expected a list of one or more times.")
    return values.astype(float, copy=False)


def _numbers_or_dates(values: Any) -> Any:
    try:
        return pd.to_numeric(values)
    except (TypeError, ValueError):
        return pd.to_datetime(values, format="ISO8601").tz_localize(None).values


def _series(network: Network, times: Floats, rows: Floats, where: Callable[[int], str]) -> Series:
    if _in_order(network, times):
        return Series(times, checked_rows(network, times, rows, where))
    order = np.argsort(times, kind="stable")
    _check_times(network, times[order], lambda row: where(order[row]))
    return _series(network, times[order], rows[order], lambda row: where(order[row]))


def _in_order(network: Network, times: Floats) -> bool:
    bounded = network.start_time <= times[0] and times[-1] < np.inf
    return bool(bounded and (times[1:] > times[:-1]).all())


def _check_times(network: Network, times: Floats, where: Callable[[int], str]) -> None:
    if _in_order(network, times):
        return
    for row, time in enumerate(times):
        if not np.isfinite(time):
            raise InputError(f"{where(row)}: a time is {time}; each must be a finite number.")
        if time < network.start_time:
            raise InputError(
                f"{where(row)}: the time {time:g} is before the model's start time, "
                f"{network.start_time:g}. Set an earlier one with a line 'time = ...'."
            )
        if row and time <= times[row - 1]:
            problem = "is repeated" if time == times[row - 1] else f"follows {times[row - 1]:g}"
            raise InputError(f"{where(row)}: the time {time:g} {problem}; times must increase.")
