"""Where a DataFrame keeps its times and its series: in the index, or in columns."""

import os
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rn_ssm.arrays import Ints
from rn_ssm.data import names
from rn_ssm.data.columns import FrameColumns, as_text
from rn_ssm.data.read import read_table
from rn_ssm.data.repeats import advice
from rn_ssm.data.table import CLOCK_TIMES, REPLICATE, TIME_COLUMN, Table
from rn_ssm.data.time_column import find_time_columns, is_row_count, rising_first_column
from rn_ssm.data.time_index import time_index
from rn_ssm.data.times import SMALLEST_CODED_DATE, is_time
from rn_ssm.errors import FilterWarning, InputError
from rn_ssm.files import PathLike

Data: TypeAlias = pd.DataFrame | PathLike | Table


class Times(NamedTuple):
    """A table's own times, in the order of its rows.

    Attributes:
        values: Numbers, dates or durations.
        name: What they were called, which may give the unit of numbers.
        needs_unit: Whether they are durations that were written as clock times.
        columns: The positions of the columns that they came from. None came from the index.
    """

    values: Any
    name: str = "time"
    needs_unit: bool = False
    columns: tuple[int, ...] = ()


class Groups(NamedTuple):
    """Independent series: what they are called, their sorted labels, and each row's position."""

    by: str
    labels: Any
    codes: Ints


def as_table(data: Data) -> Table:
    if isinstance(data, pd.DataFrame):
        return Table(data)
    if isinstance(data, pd.Series):
        return Table(data.to_frame())
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if isinstance(data, Table):
        return data
    raise InputError(f"The data must be a DataFrame or a path, not a {type(data).__name__}.")


def has_replicates(index: pd.Index) -> bool:
    """Whether a level 'replicate' follows the time. Before the time, it labels series."""
    if index.nlevels == 1 or names.folded(index.names[-1]) != REPLICATE:
        return False
    return names.names_time(str(index.names[-2]))


def groups_of(table: Table) -> Groups | None:
    """The series that the first level of the index labels, or None if there is only one."""
    index = table.frame.index
    if index.nlevels == 1:
        return None
    levels = index.nlevels - has_replicates(index)
    if levels == 1:
        return None
    codes, labels = pd.factorize(index.get_level_values(0), sort=True)
    if levels > 2 or names.folded(index.names[0]) == "time" or (codes < 0).any():
        raise InputError(
            f"{table.source}: index independent series by (label, time), and readings of one "
            f"state by (time, {REPLICATE})."
        )
    return Groups(index.names[0] or "series", labels, codes)


def times_of(table: Table, header: list[Any], observed: Collection[str] = ()) -> Times | None:
    """The times in the index or the columns. None if there are only row numbers.

    Args:
        table: The data.
        header: The names of its columns.
        observed: Those that the model observes, which are no times whatever they are called.
    """
    index = table.frame.index
    if isinstance(index, pd.MultiIndex):
        index = index.get_level_values(index.nlevels - 1 - has_replicates(index))
        _warn_if_first_level_is_a_time(table)
    if index.name == "time":
        return _from_index(table, index)
    if "time" in map(names.folded, header):
        position = names.find_column("time", header, table.source)
        column = table.frame.iloc[:, position]
        if column.dtype.kind in "fiu" and _are_small_numbers(column.values):
            return Times(column.values, columns=(position,))
    elif _is_time_index(index):
        return _from_index(table, index)

    found = _from_columns(table, observed)
    if found is not None:
        _warn_if_index_is_sparse(table, index, found)
        return found
    is_default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    is_shuffled = index.dtype.kind == "i" and not index.is_monotonic_increasing
    if index.name is None and (is_default or (is_shuffled and _counts_from_zero(index))):
        return None
    _warn_if_index_numbers_rows(table, index, observed)
    return _from_index(table, index)


def required_times(table: Table, header: list[Any], observed: Collection[str] = ()) -> Times:
    times = times_of(table, header, observed)
    if times is None:
        raise InputError(
            f"{table.source}: has only pandas' row numbers as its index, and no 'time' column. "
            "Use data.set_index(column), or data.rename_axis('time') if those are the times."
        )
    return times


def advice_on_repeats(table: Table, times: Times, keys: Ints, observed: Collection[str]) -> str:
    columns = FrameColumns(table.frame, table.source)
    taken = _positions(observed, columns)
    return f"{advice(columns, keys, times.columns, taken)} read_data takes a DataFrame too."


def _positions(observed: Collection[str], columns: FrameColumns) -> list[int]:
    return [i for name in observed for i in names.matching_columns(name, columns.names)]


def _is_time_index(index: pd.Index) -> bool:
    """Whether the index is the time, whatever the columns hold. Row numbers and labels are not."""
    if index.name is not None and names.hints_at_time(str(index.name)):
        return True
    if index.dtype.kind in "iu":
        is_named = index.name is not None and not names.names_row_numbers(str(index.name))
        return is_named and index.is_unique
    if index.dtype.kind == "O" and not isinstance(index.dtype, pd.PeriodDtype) and len(index):
        first = as_text(index[0])
        return is_time(first) and not first.isdecimal()
    return True


def _counts_from_zero(index: pd.Index) -> bool:
    return bool(index.min() == 0 and is_row_count(index.to_numpy()))


def _are_small_numbers(values: Any) -> bool:
    """Whether these are numbers too small to spell dates, and so need no second look."""
    is_numeric = isinstance(values, np.ndarray) and values.dtype.kind in "fiu"
    return is_numeric and not (len(values) and values[0] >= SMALLEST_CODED_DATE)


def _from_index(table: Table, index: pd.Index) -> Times:
    name = "time" if index.name is None else str(index.name)
    kind = index.dtype.kind
    if kind in "mM":
        return Times(index, name, kind == "m" and CLOCK_TIMES in table.frame.attrs)
    values: Any = index.values if kind in "fiu" else None
    # read_data has already judged the floats that it gives.
    if name == "time" and (kind == "f" or _are_small_numbers(values)):
        original = table.frame.attrs.get(TIME_COLUMN)
        # The name no longer gives the unit if the times have been changed since.
        if original is not None and len(values) and values.max() == original[1]:
            name = original[0]
        return Times(values, name)
    if _are_small_numbers(values) and index.is_monotonic_increasing:
        return Times(values, name)
    level = FrameColumns(pd.DataFrame({name: index.array}), table.source)
    return _read(table, level, [0])._replace(columns=())


def _from_columns(table: Table, observed: Collection[str]) -> Times | None:
    columns = FrameColumns(table.frame, table.source)
    taken = _positions(observed, columns)
    if len(taken) == len(columns.names):
        return None
    chosen = find_time_columns(columns, taken, _series_codes(table), guess=False)
    return _read(table, columns, chosen) if chosen else None


def _read(table: Table, columns: FrameColumns, chosen: list[int]) -> Times:
    if not len(columns):
        raise InputError(f"{table.source}: expected a list of one or more times.")
    values = time_index(columns, chosen, series=_series_codes(table))
    was_typed = isinstance(columns.typed(chosen[0]), pd.TimedeltaIndex)
    needs_unit = values.dtype.kind == "m" and (not was_typed or CLOCK_TIMES in table.frame.attrs)
    return Times(values, columns.names[chosen[0]], needs_unit, tuple(chosen))


def _series_codes(table: Table) -> Ints | None:
    groups = groups_of(table)
    return None if groups is None else groups.codes


def _warn_if_index_is_sparse(table: Table, index: pd.Index, found: Times) -> None:
    """An index such as 0, 7, 14 may be what is left of row numbers, or times that were given."""
    if index.name is not None or index.dtype.kind not in "iu" or names.folded(found.name) == "time":
        return
    numbers = np.unique(index.to_numpy())
    is_sparse = len(numbers) > 1 and numbers[-1] >= 2 * len(numbers) and np.diff(numbers).min() > 1
    if is_sparse and not np.array_equal(index, found.values):
        warnings.warn(
            f"{table.source}: the times are taken from the column {found.name!r}, and not from "
            f"the unnamed index. Say which with data.set_index({found.name!r}) or "
            "data.rename_axis('time').",
            FilterWarning,
            stacklevel=2,
        )


def _warn_if_index_numbers_rows(table: Table, index: pd.Index, observed: Collection[str]) -> None:
    """What `dropna` leaves of row numbers looks like times, if the time column has an odd name."""
    if index.name is not None or index.dtype.kind not in "iu" or len(index) < 2:
        return
    columns = FrameColumns(table.frame, table.source)
    if not columns.names:
        return
    first = rising_first_column(columns, _positions(observed, columns), _series_codes(table))
    if first is not None and not np.array_equal(index, table.frame.iloc[:, first]):
        name = columns.names[first]
        warnings.warn(
            f"{table.source}: the times are taken from the unnamed index, and not from the column "
            f"{name!r}. Say which with data.set_index({name!r}) or data.rename_axis('time').",
            FilterWarning,
            stacklevel=2,
        )


def _warn_if_first_level_is_a_time(table: Table) -> None:
    """As `groupby(['year', 'month'])` or `groupby(['day', 'well'])` leaves it."""
    levels = table.frame.index.names
    outer, inner = map(str, levels[:2])
    kinds = [names.part_named(outer), names.part_named(inner)]
    if None not in kinds and "time" not in kinds:
        advice = f"For one series, use rn.read_data(data, time={[outer, inner]!r})."
        if outer == inner:
            advice = "For one series, name the levels, as with rename_axis(['year', 'month'])."
    elif names.names_time(outer) and levels[1] is not None and not names.hints_at_time(inner):
        if has_replicates(table.frame.index):
            return
        advice = f"If {inner!r} labels the series, use data.swaplevel()."
    else:
        return
    message = f"{table.source}: each {outer!r} is taken as an independent series. {advice}"
    warnings.warn(message, FilterWarning, stacklevel=2)
