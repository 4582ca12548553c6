"""Data as a model sees it: increasing times on its clock, and a checked column per observation."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data import clock
from rn_ssm.data.clock import Calendar
from rn_ssm.data.extras import one_row_each, one_value_each
from rn_ssm.data.frames import (
    Data,
    Times,
    advice_on_repeats,
    as_table,
    groups_of,
    has_replicates,
    required_times,
    times_of,
)
from rn_ssm.data.readings import (
    check_readings,
    covariate_column,
    observed_readings,
    own_columns,
)
from rn_ssm.data.repeats import row_codes
from rn_ssm.data.table import Table
from rn_ssm.errors import InputError
from rn_ssm.model.columns import Extra
from rn_ssm.model.network import Network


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
        covariates: For each label, any columns that are covariates, over that series' times.
    """

    by: str | None
    series: dict[Any, Series]
    calendar: Calendar | None = None
    extras: tuple[Extra, ...] = ()
    covariates: Mapping[Any, Mapping[str, Floats]] = {}

    def about(self, label: Any, text: str) -> str:
        """A message, with the name of its series if there are several."""
        return text if self.by is None else f"In {self.by} {label}: {text}"


def read_panel(network: Network, data: Data, covariates: Sequence[str] = ()) -> Panel:
    """The series of a path or a DataFrame. `bind_data` also gives the model that goes with them.

    `covariates` are the further columns to read.
    """
    table = as_table(data)
    header = np.asarray(table.frame.columns).tolist()  # far faster than pandas' own
    observed = own_columns(network)
    used = [*observed, *covariates]
    written = required_times(table, header, used)
    times, calendar = _on_clock(network, written, table.source)
    readings = observed_readings(network, table, header)
    given = {name: covariate_column(table, name) for name in covariates}
    groups = groups_of(table)
    if groups is None and readings.signs is None and clock.is_in_order(network, times):
        check_readings(network, times, readings, table.where)
        return Panel(
            None, {None: Series(times, readings.values)}, calendar, covariates={None: given}
        )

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
        advice = advice_on_repeats(table, written, row_codes(codes, times), used)
        raise InputError(f"{where(row)}: the time {times[row]:g} is repeated. {advice}")

    targets = np.cumsum(is_new) - 1
    rows = readings.values[order]
    extras: tuple[Extra, ...] = ()
    if readings.signs is not None or not is_new.all():
        rows, extras = one_row_each(observed, readings.take(order), targets)
    for name, values in given.items():
        given[name] = one_value_each(name, values[order], targets, lambda i: where(order[i]))
    times = times[order[is_new]]

    labels = [None] if groups is None else groups.labels
    parts = _runs(codes[order[is_new]])
    series = [Series(times[part], rows[part]) for part in parts]
    columns = {}
    if given:
        for label, part in zip(labels, parts, strict=True):
            columns[label] = {name: values[part] for name, values in given.items()}
    return Panel(
        by=None if groups is None else groups.by,
        series=dict(zip(labels, series, strict=True)),
        calendar=calendar,
        extras=extras,
        covariates=columns,
    )


def own_times(network: Network, frame: pd.DataFrame) -> Floats | None:
    """A DataFrame's times on the model's clock, row by row. None if it has only row numbers."""
    table = Table(frame)
    used = [*own_columns(network), *(each.name for each in network.covariates)]
    written = times_of(table, frame.columns.tolist(), used)
    return None if written is None else _on_clock(network, written, table.source)[0]


def _on_clock(network: Network, written: Times, source: str) -> tuple[Floats, Calendar | None]:
    kind = written.values.dtype.kind
    calendar = clock.calendar_of(network, written.values) if kind == "M" else None
    times = clock.on_clock(network, written.values, source, calendar, needs_unit=written.needs_unit)
    if kind not in "mM":
        clock.warn_of_other_units(network, times, written.name, source)
    return times, calendar


def _runs(codes: Ints) -> list[slice]:
    """The rows of each series, once they are sorted."""
    edges = [0, *(np.flatnonzero(np.diff(codes)) + 1).tolist(), len(codes)]
    return list(map(slice, edges, edges[1:]))
