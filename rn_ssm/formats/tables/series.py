"""Data as a model sees it: increasing times on its clock, and a checked column per observation."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import InputError
from rn_ssm.formats.tables import clock
from rn_ssm.formats.tables.clock import Calendar, model_times
from rn_ssm.formats.tables.extras import one_row_each
from rn_ssm.formats.tables.frames import (
    Data,
    Times,
    advice_on_repeats,
    as_table,
    groups_of,
    has_replicates,
    required_times,
    times_of,
)
from rn_ssm.formats.tables.readings import (
    check_readings,
    checked_rows,
    numbers_of,
    observed_readings,
    own_columns,
    require_observations,
)
from rn_ssm.formats.tables.repeats import row_codes
from rn_ssm.formats.tables.table import Table
from rn_ssm.model.columns import Extra
from rn_ssm.model.network import Network

__all__ = [
    "Data",
    "Panel",
    "Series",
    "checked_rows",
    "model_times",
    "observed_columns",
    "own_times",
    "read_panel",
    "require_observations",
]


class Series(NamedTuple):
    """`rows` has a column for each observation, with NaN where nothing was measured."""

    times: Floats
    rows: Floats


class Panel(NamedTuple):
    """A data set on a model's clock.

    Attributes:
        by: The column that labels independent series, or None if there is one series.
        series: The series by their labels. A lone one has the label None.
        calendar: Turns times back into dates, if they came as dates.
        extras: What the columns after the observed ones hold: replicates, or bounds.
    """

    by: str | None
    series: dict[Any, Series]
    calendar: Calendar | None = None
    extras: tuple[Extra, ...] = ()


def read_panel(network: Network, data: Data) -> Panel:
    """The series of a path or a DataFrame. `bind_data` also gives the model that goes with them."""
    table = as_table(data)
    header = table.frame.columns.tolist()
    observed = own_columns(network)
    written = required_times(table, header, observed)
    times, calendar = _on_clock(network, written, table.source)
    readings = observed_readings(network, table, header)
    groups = groups_of(table)
    if groups is None and readings.signs is None and clock.is_in_order(network, times):
        check_readings(network, times, readings, table.where)
        return Panel(None, {None: Series(times, readings.values)}, calendar)

    def where(row: int) -> str:
        if groups is None or table.lines is not None:
            return table.where(row)
        return f"{table.source}, {groups.by} {groups.labels[groups.codes[row]]}"

    clock.check_bounds(network, times, where)
    check_readings(network, times, readings, where)
    codes = np.zeros(len(times), dtype=np.int64) if groups is None else groups.codes
    order = np.lexsort([times, codes])
    is_new = np.append(True, (np.diff(times[order]) != 0) | (np.diff(codes[order]) != 0))
    if not (is_new.all() or has_replicates(table.frame.index)):
        row = order[is_new.argmin()]
        advice = advice_on_repeats(table, written, row_codes(codes, times), observed)
        raise InputError(f"{where(row)}: the time {times[row]:g} is repeated. {advice}")

    rows = readings.values[order]
    extras: tuple[Extra, ...] = ()
    if readings.signs is not None or not is_new.all():
        rows, extras = one_row_each(observed, readings.take(order), np.cumsum(is_new) - 1)
    firsts = order[is_new]
    parts = _split(times[firsts], rows, codes[firsts])
    if groups is None:
        return Panel(None, {None: parts[0]}, calendar, extras)
    return Panel(groups.by, dict(zip(groups.labels, parts, strict=True)), calendar, extras)


def own_times(network: Network, frame: pd.DataFrame) -> Floats | None:
    """A DataFrame's times on the model's clock, row by row. None if it has only row numbers."""
    table = Table(frame)
    written = times_of(table, frame.columns.tolist(), own_columns(network))
    return None if written is None else _on_clock(network, written, table.source)[0]


def observed_columns(network: Network, table: Table, header: list[Any]) -> Floats:
    """The observed cells over (row, column), where no censored one can be taken."""
    readings = observed_readings(network, table, header)
    if readings.signs is None:
        return readings.values
    return np.column_stack([numbers_of(table, name) for name in own_columns(network)])


def _on_clock(network: Network, written: Times, source: str) -> tuple[Floats, Calendar | None]:
    kind = written.values.dtype.kind
    calendar = clock.calendar_of(network, written.values) if kind == "M" else None
    times = clock.on_clock(network, written.values, source, calendar, needs_unit=written.needs_unit)
    if kind not in "mM":
        clock.warn_of_other_units(network, times, written.name, source)
    return times, calendar


def _split(times: Floats, rows: Floats, codes: Ints) -> list[Series]:
    """Rows that are sorted by series, cut into these."""
    edges = [0, *(np.flatnonzero(np.diff(codes)) + 1).tolist(), len(codes)]
    return [Series(times[a:b], rows[a:b]) for a, b in itertools.pairwise(edges)]
