"""Tables of snapshots: a row for each individual, a histogram, or a matrix of groups by them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from rn_ssm.arrays import Ints
from rn_ssm.data import names, reshape
from rn_ssm.data.cells import (
    CellError,
    Column,
    frame_columns,
    is_number,
    ranks,
    readings_of,
    row_codes,
)
from rn_ssm.data.frames import INDIVIDUALS, NOTES, Notes, Table, notes_on, with_notes
from rn_ssm.data.labels import plain_table
from rn_ssm.data.layout import COLUMNS, Request
from rn_ssm.data.time_columns import unclear_time, with_units
from rn_ssm.data.times import read_times
from rn_ssm.errors import InputError
from rn_ssm.files import PathLike

_ROWS = "rows"
_VALUE = "value"
# Tools that count reads put these beside the cells of a matrix.
_ANNOTATIONS = re.compile(r"(gene_)?(length|start|end|chr|chromosome|id)|entrez.*|total|sum|mean")
_MOST_INDIVIDUALS = 1e15


def read_snapshots(path: PathLike | pd.DataFrame, request: Request) -> Table:
    """A table whose index is ([group], [time], the number of individuals in the row)."""
    if request.replicates or request.names_from:
        raise InputError(
            "Each row of snapshots has all the readings of its own individual, so they take "
            "neither replicates= nor names_from=. To label groups, use by=."
        )
    given = Table(path) if isinstance(path, pd.DataFrame) else None
    if given is None:
        columns = plain_table(Path(path), request.sheet, request.encoding, keeps_short_rows=True)
    else:
        columns = frame_columns(_without_index(given.frame), given.source)
    source = columns[0].origin.source
    if all(is_number(column.name) for column in columns) and not request.by:
        raise InputError(f"{source}: has no header. Add a first line that names the columns.")

    def named(name: str) -> Column:
        return columns[names.find_column(name, [column.name for column in columns], source)]

    by_name = "/".join(request.by)
    if matrix := _as_matrix(columns, request):
        by_name = matrix[0].name
        columns, request = matrix, request._replace(by=[by_name])
    by = list(map(named, request.by))
    weights = [column for column in columns if column.name == INDIVIDUALS]
    if request.weights:
        weights = [named(request.weights)]
    time = list(map(named, request.time))
    if not time:
        time = [x for x in columns if x not in by + weights and names.names_time(x.name)]
        time = [x for x in time if names.folded(x.name) == "time"] or time
        if len(time) > 1:
            raise unclear_time(time)
    jobs = by + time + weights
    for column in filter(lambda each: jobs.count(each) > 1, jobs):
        raise InputError(f"{source}: column {column.name!r} has two jobs.")
    kept = [column for column in columns if column.name and column not in jobs]
    if not weights:
        _refuse_histogram(kept, by + time)

    levels = [_labels(by).rename(by_name)] if by else []
    times = read_times(with_units(time, columns), request.time_format) if time else None
    if times is not None:
        times = times if given is None else with_notes(times, time[0].name, given)
        levels.append(pd.Index(times.values, name="time"))
    counts = _counts(weights[0]) if weights else np.ones(len(columns[0]), dtype=np.int64)
    levels.append(pd.Index(counts, name=INDIVIDUALS))
    cells, unreadable = readings_of(kept)
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    frame = pd.DataFrame(cells, index).set_axis([column.name for column in kept], axis=1)
    notes = Notes() if times is None else notes_on(times._replace(period=None), frame)
    notes["unreadable"] = unreadable
    notes["unnamed"] = _VALUE if matrix else given and given.notes.get("unnamed")
    notes["had_times"] = bool(time or (given and given.notes.get("had_times")))
    notes["had_weights"] = bool(weights)
    frame.attrs = {NOTES: notes}
    keys = [pd.factorize(level, sort=True)[0] for level in reversed(levels[:-1])]
    order = np.lexsort([np.arange(len(frame)), *keys])
    lines = columns[0].lines
    return Table(frame.take(order), source, None if lines is None else lines[order])


def _without_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The index joins the columns, unless it only numbers the rows."""
    if frame.empty:
        raise InputError("The data: has no rows.")
    if frame.index.names != [None]:
        return frame.reset_index(allow_duplicates=True)
    if frame.index.dtype.kind in "iu":
        return frame
    return frame.reset_index(names="time" if frame.index.dtype.kind in "fmM" else "")


def _as_matrix(columns: list[Column], request: Request) -> list[Column] | None:
    """A matrix's labels and readings as two long columns, or None if the table is no matrix."""
    is_weighted = request.weights or INDIVIDUALS in (column.name for column in columns)
    if len(request.by) != 1 or is_weighted or request.time:
        return None
    [by], first = request.by, columns[0]
    found = names.matching_columns(by, [column.name for column in columns])
    labels = columns[found[0]] if found else first
    numeric = [x for x in columns if x.name and x.is_numeric]
    if by == COLUMNS and not found:
        # A time goes with each reading, and labels of cells are no group.
        times = [x for x in columns if names.names_time(x.name)]
        parts = [x for x in numeric if x not in times and not names.names_row_numbers(x.name)]
        parts = [x for x in parts if not names.names_labels(x.name)]
        groups = np.repeat([x.name for x in parts], len(first))
        extras = [x.take(np.tile(np.arange(len(first)), len(parts))) for x in times]
    else:
        parts, extras = [x for x in numeric if x is not labels], []
        has_one_row_each = len(set(labels.text)) == len(labels)
        is_asked = by == _ROWS or not first.name or not first.is_numeric
        if not (has_one_row_each and len(parts) > 1 and (found or is_asked)):
            return None
        for x in parts:
            if _ANNOTATIONS.fullmatch(names.folded(x.name)) or names.names_time(x.name):
                raise InputError(
                    f"{x.origin.source}: each {by} has one row, so each column is taken for an "
                    f"individual, which {x.name!r} does not seem to be. Leave that column out."
                )
        groups = np.tile(labels.text, len(parts))
    if not parts:
        raise InputError(f"{first.origin.source}: has no column of numbers.")
    lines = None if first.lines is None else np.tile(first.lines, len(parts))
    cells = np.concatenate([np.asarray(x.cells) for x in parts])
    name = labels.name if found else "series" if by in (_ROWS, COLUMNS) else by
    return [
        Column(name, groups.astype(object), first.origin, lines),
        Column(request.values_from or _VALUE, cells, first.origin, lines),
        *extras,
    ]


def _refuse_histogram(kept: list[Column], keys: list[Column]) -> None:
    """Read with no weights, a histogram would be one individual for each of its bars."""
    tallies = [x for x in kept if names.names_weights(x.name)]
    if len(kept) == 2 and all(cell.isdecimal() for x in kept for cell in x.sample):
        tallies = tallies or [x for x in kept if names.folded(x.name) in ("count", "counts", "n")]
    for column in tallies:
        others = [x for x in kept if x is not column]
        if not others or any(names.names_labels(x.name) for x in others):
            continue
        if not ranks(row_codes(*(x.text for x in others + keys))).any():
            raise InputError(
                f"{column.origin.source}: seems to be a histogram. If {column.name!r} is the "
                f"number of individuals in each row, pass weights={column.name!r} or --weights. "
                f"If each row is one, add a column {INDIVIDUALS!r} of ones."
            )


def _labels(by: list[Column]) -> pd.Index:
    for column in by:
        if "" in column.text:
            raise column.error(column.text.index(""), "does not say which group the row is in")
    if len(by) == 1 and by[0].is_typed:
        return pd.Index(by[0].cells)
    return reshape.as_labels(list(map("/".join, zip(*(x.text for x in by), strict=True))))


def _counts(column: Column) -> Ints:
    try:
        counts = column.numbers()
    except CellError as error:
        raise column.error(error.index, "is not a number of individuals") from None
    is_valid = (counts >= 0) & (counts <= _MOST_INDIVIDUALS) & (counts == np.rint(counts))
    if not is_valid.all():
        problem = "must be a whole number of individuals, 0 or more, and not a share of them"
        raise column.error(int(is_valid.argmin()), problem)
    return counts.astype(np.int64)
