"""Columns of cells to a table that is indexed by its times."""

from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Ints
from rn_ssm.data import petab, wide
from rn_ssm.data.cells import CellError
from rn_ssm.data.columns import Columns
from rn_ssm.data.footers import (
    totals_among_series,
    without_last_total,
    without_padding,
    without_summaries,
)
from rn_ssm.data.repeats import advice, row_codes
from rn_ssm.data.reshape import VALUE, Records, ranks, spread
from rn_ssm.data.roles import Request, Roles, find_roles, value_column
from rn_ssm.data.table import (
    CLOCK_TIMES,
    REPLICATE,
    TIME_COLUMN,
    UNNAMED_READINGS,
    UNREADABLE,
    Table,
)
from rn_ssm.data.time_column import find_time_columns
from rn_ssm.data.time_index import time_index
from rn_ssm.errors import InputError


def tabulate(table: Columns, request: Request) -> tuple[Table, list[str]]:
    """The table, sorted by series and time, and warnings about what was left out."""
    roles = find_roles(table, request)
    table, warnings = without_last_total(table, roles.variable)
    time = roles.time or find_time_columns(table, roles.taken, _series_codes(table, roles))
    table, more = without_summaries(table, time)
    table = without_padding(table, time)
    times = time_index(table, time, request.time_format, _series_codes(table, roles))

    records, unreadable = _records(table, request, roles, time, times)
    if roles.columns_are_series:
        name = request.values_from or VALUE
        records, left_out = wide.as_series(records, request.by[0], name, table, unreadable)
        more += left_out
    result = _indexed(records, roles, table.source)

    marks = result.frame.attrs
    if unreadable:
        marks[UNREADABLE] = unreadable
    if request.values_from is None and VALUE in records.names and VALUE not in table.names:
        marks[UNNAMED_READINGS] = VALUE
    if times.dtype.kind == "m" and not isinstance(table.typed(time[0]), pd.TimedeltaIndex):
        marks[CLOCK_TIMES] = True
    written = " ".join(filter(None, [table.names[time[0]], table.units.get(time[0])]))
    if times.dtype.kind == "f" and written != "time" and not request.time_format:
        marks[TIME_COLUMN] = [written, float(times.max())]
    return result, roles.warnings + warnings + more + totals_among_series(table, roles.by)


def _records(
    table: Columns, request: Request, roles: Roles, time: list[int], times: pd.Index
) -> tuple[Records, dict[str, str]]:
    """A row for each series, time and replicate; and a message for each column of text."""
    jobs = roles.taken
    if roles.variable is not None:
        jobs = [*jobs, value_column(table, request, time + jobs)]
    kept = [i for i, name in enumerate(table.names) if name and i not in time + jobs]
    if roles.variable is not None and petab.is_measurement_table(table):
        kept = petab.kept_columns(table)
    columns, unreadable = _readings(table, kept)
    lines = table.lines()
    records = Records(
        times=times,
        labels=_labels(table, roles.by),
        names=[table.names[i] for i in kept],
        columns=columns,
        lines=None if lines is None else np.asarray(lines),
    )

    keys = records.keys()
    if roles.variable is not None:
        keys = row_codes(keys, table.text(roles.variable))
    has_repeats = keys.max() + 1 < len(keys)
    if has_repeats and not (roles.replicates or request.keep_repeats):
        raise _repeated(table, records, keys, advice(table, keys, time, jobs, roles.by))

    if roles.variable is not None:
        variables = _filled(table, roles.variable, "what the row measures")
        records = spread(records, variables, _values(table, jobs[-1]))
        unreadable = {}
    elif request.replicates and not (has_repeats or roles.columns_are_series):
        records = wide.as_replicates(records, request.values_from or VALUE, unreadable)
    return records, unreadable


def _series_codes(table: Columns, roles: Roles) -> Ints | None:
    """Within each series and variable, the times should increase."""
    return row_codes(*map(table.text, roles.taken)) if roles.taken else None


def _readings(table: Columns, kept: list[int]) -> tuple[list[Any], dict[str, str]]:
    """The columns, and for each that is not numeric, the message that says where."""
    columns = []
    unreadable = {}
    for i in kept:
        try:
            columns.append(table.readings(i))
        except CellError as error:
            columns.append(np.array(table.text(i), dtype=object))
            unreadable[table.names[i]] = str(table.error(error, i))
    return columns, unreadable


def _values(table: Columns, column: int) -> Any:
    try:
        return table.readings(column)
    except CellError as error:
        raise table.error(error, column) from None


def _filled(table: Columns, column: int, what: str) -> list[str]:
    cells = table.text(column)
    if "" in cells:
        raise table.error(CellError(cells.index(""), f"does not say {what}"), column)
    return cells


def _labels(table: Columns, by: list[int]) -> pd.Index | None:
    if not by:
        return None
    if len(by) == 1:
        _filled(table, by[0], "which series the row is in")
        return pd.Index(table.labels(by[0]))
    rows = zip(*map(table.text, by), strict=True)
    return pd.Index(["/".join(filter(None, cells)) for cells in rows])


def _repeated(table: Columns, records: Records, keys: Ints, what_to_do: str) -> InputError:
    row = int(np.argmax(ranks(keys) > 0))
    place = table.source
    earlier = ""
    if records.lines is not None:
        place += f", line {records.lines[row]}"
        earlier = f" from line {records.lines[np.argmax(keys == keys[row])]}"
    return InputError(f"{place}: the time {records.times[row]} is repeated{earlier}. {what_to_do}")


def _indexed(records: Records, roles: Roles, source: str) -> Table:
    sort_keys = [pd.factorize(records.times, sort=True)[0]]
    if records.labels is not None:
        sort_keys.append(pd.factorize(records.labels, sort=True)[0])
    records = records.take(np.lexsort(sort_keys))

    levels = [records.times.rename("time")]
    if records.labels is not None:
        levels.insert(0, records.labels.rename(roles.series_name))
    kept = list(range(len(records.names)))
    if roles.replicates:
        replicate = ranks(records.keys())
        if replicate.any():
            levels.append(pd.Index(replicate + 1, name=REPLICATE))
            kept = [i for i in kept if records.names[i] != REPLICATE]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    frame = pd.DataFrame({i: records.columns[i] for i in kept}, index=index)
    frame = frame.set_axis([records.names[i] for i in kept], axis=1).copy()
    return Table(frame, source, None if records.lines is None else records.lines.tolist())
