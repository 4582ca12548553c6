"""`read_data`: a file's or a DataFrame's columns to a table that is indexed by its times."""

import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Ints
from rn_ssm.data import advice, names, petab, petab_problem, reshape
from rn_ssm.data.cells import Column, frame_columns, is_missing, ranks, readings_of, row_codes
from rn_ssm.data.dates import parse_duration
from rn_ssm.data.frames import (
    NOTES,
    REPLICATE,
    Groups,
    Table,
    compare_labels,
    notes_on,
    totals_among,
    with_notes,
)
from rn_ssm.data.layout import COLUMNS, Request, read_columns
from rn_ssm.data.reshape import Records
from rn_ssm.data.rows import is_value
from rn_ssm.data.snapshots import read_snapshots
from rn_ssm.data.time_columns import find_time_columns, with_units
from rn_ssm.data.times import Times, read_times, require_known_format
from rn_ssm.errors import FilterWarning, InputError, listing, suggest
from rn_ssm.files import PathLike
from rn_ssm.findings import Finding, Kind

# What the columns of wells or replicates are called once they are one, unless `values_from` says.
_VALUE = "value"


def read_data(
    path: PathLike | pd.DataFrame,
    time: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    names_from: str | None = None,
    values_from: str | None = None,
    replicates: bool = False,
    time_format: str | None = None,
    encoding: str | None = None,
    snapshots: bool = False,
    weights: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx table, or a PEtab problem's `.yaml`, sorted by time.

    Args:
        path: The file. A DataFrame is rearranged by the same rules.
        time: The time column, or several that spell it, as ['year', 'week'] do. By default it is
            the one called time, else the one that is like a time, else the first.
        by: The column that tells independent series apart, or several. 'columns' makes a series
            of each column, as for the wells of a plate.
        sheet: Of several tables, the sheet of one, or the title above it.
        names_from: In a long table, the column that says what each row measures.
        values_from: In a long table, the column of values. With by='columns', a name for them.
        replicates: Whether rows at one time are readings of the same state.
        time_format: How the times are written, where that is unclear: a layout such as
            '%d/%m/%y', or 'iso week', 'mmwr week', 'excel', 'unix', 'seconds' or 'number'.
        encoding: A text file's, such as 'cp1251'. By default it is detected.
        snapshots: Whether each row is another individual, such as a fixed cell. `by` then labels
            groups, and a table with one row for each is a matrix of groups by individuals. With no
            time column, all are at the model's start time.
        weights: In a histogram of snapshots, the column of how many individuals each row is.

    Returns:
        A DataFrame whose index is the time: floats, dates or durations. With `by`, a level for the
        series comes before it. With replicates, a level 'replicate' comes after it. An empty
        cell is NaN, and a censored one stays as text, such as '<5'. Its `attrs` keep the unit of
        the times, and whether they were labels of weeks or months. Snapshots have a last level
        'individuals', which is the number in each row.

    Raises InputError, naming the line and the argument that helps, for whatever could be read in
    two ways. A row or a table that is left out comes with a FilterWarning.
    """
    listed = name_list(time, "time"), name_list(by, "by")
    request = Request(*listed, sheet, names_from, values_from, replicates, time_format, encoding)
    table = read_table(path, request._replace(snapshots=snapshots, weights=weights))
    found = table.findings
    if not table.has_snapshots and (groups := table.groups()):
        times = table.frame.index.get_level_values("time")
        found += compare_labels(groups, row_codes(times), table.where) + totals_among(groups, table)
    for finding in found:
        warnings.warn(str(finding), FilterWarning, stacklevel=2)
    return table.frame


def name_list(given: object, what: str) -> list[str]:
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str | int) for name in listed):
        raise InputError(f"{what} must be the name of a column, or a list of them, not {given!r}.")
    return [str(name) for name in listed]


def read_table(
    path: PathLike | pd.DataFrame,
    request: Request = Request(),  # noqa: B008
    used: Collection[str] = (),
    keep_repeats: bool = False,
) -> Table:
    """Like `read_data`, but with each row's line, and with findings in place of warnings.

    Args:
        path: The file, or a DataFrame.
        request: The arguments of `read_data`.
        used: The columns that a model uses, which are no times whatever they are called.
        keep_repeats: Whether rows may share a time, as in a covariate's table of several series.
    """
    require_known_format(request.time_format)
    for name in ("replicates", "snapshots"):
        if getattr(request, name) not in (True, False):
            raise InputError(f"{name} must be True or False, not {getattr(request, name)!r}.")
    if request.weights is not None and not (request.snapshots and isinstance(request.weights, str)):
        raise InputError("weights= names a column, and needs snapshots=True or --snapshots.")
    if petab_problem.is_problem(path):
        if any(request):
            raise InputError(f"{path}: a PEtab problem says how to read it, and takes no options.")
        return Table(petab_problem.measurements(path), str(path))
    if request.snapshots or (isinstance(path, pd.DataFrame) and Table(path).has_snapshots):
        return read_snapshots(path, request)
    found: list[Finding] = []
    given = Table(_with_index_as_columns(path)) if isinstance(path, pd.DataFrame) else None
    columns = read_columns(path, request, found) if given is None else frame_columns(*given[:2])
    source = columns[0].origin.source
    if not (keep_repeats or request.by or request.names_from or request.values_from):
        measurements = _petab_measurements(columns)
        if measurements is not None:
            return Table(measurements, source)

    columns = reshape.with_one_time(columns, request.by)
    roles = _find_roles(columns, request)
    columns, time = _timed_rows(columns, roles, used, found)
    time = with_units(time, columns)
    times = read_times(time, request.time_format, roles.series_codes(columns))
    if given is not None:
        times = with_notes(times, time[0].name, given)
    records = _records(columns, time, times, roles, request, keep_repeats, found)
    table, unreadable = _indexed(records, roles, request.replicates, source)

    index = table.frame.index.get_level_values("time")
    notes = notes_on(times._replace(values=index), table.frame)
    earlier = {} if given is None else given.notes
    is_gathered = request.values_from is None and _VALUE not in (each.name for each in columns)
    notes["unnamed"] = _VALUE if is_gathered else earlier.get("unnamed")
    notes["unreadable"] = earlier.get("unreadable", {}) | unreadable
    notes["findings"] = [[each.kind.name, each.subject] for each in found]
    table.frame.attrs = ({} if given is None else given.frame.attrs) | {NOTES: notes}
    return table


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The index joins the columns, unless it only numbers the rows."""
    index = frame.index
    is_times = index.dtype.kind in "fmM" or isinstance(index, pd.PeriodIndex)
    if index.names == [None] and is_times and "time" not in frame.columns:
        frame = frame.rename_axis("time")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if len(set(named)) < len(named):
        raise InputError("The data: two levels of its index have one name. Use rename_axis.")
    frame = frame.reset_index(named) if named else frame
    if frame.empty:
        raise InputError("The data: has no rows.")
    return frame


def _petab_measurements(columns: list[Column]) -> pd.DataFrame | None:
    if "observableid" not in (names.folded(column.name) for column in columns):
        return None
    cells = pd.DataFrame({column.name: column.text for column in columns}, columns[0].lines)
    return petab.lone_table(cells, columns[0].origin.source)


class _Roles(NamedTuple):
    """The names of the columns that have a job, as the table spells them.

    Attributes:
        time: Those that were named as the time. If none was, it is yet to be found.
        by: Those that label the series. There are none if each column is a series.
        variable: The one that says what each row of a long table measures, or none.
        series_name: What the series are called, if there are several.
    """

    time: list[str]
    by: list[str]
    variable: list[str]
    series_name: str | None

    def series_codes(self, columns: list[Column]) -> Ints | None:
        """Within each series and variable, the times should increase."""
        labels = _named(self.by + self.variable, columns)
        return row_codes(*(column.text for column in labels)) if labels else None


def _named(asked: Sequence[str], columns: list[Column]) -> list[Column]:
    """'year,week' is two names, unless a column is called that."""
    header = [column.name for column in columns]
    split = (
        x.strip()
        for name in asked
        for x in ([name] if names.matching_columns(name, header) else name.split(","))
    )
    return [columns[names.find_column(name, header, columns[0].origin.source)] for name in split]


def _find_roles(columns: list[Column], request: Request) -> _Roles:
    header = [column.name for column in columns]
    is_across = list(request.time) == [COLUMNS] and not names.matching_columns(COLUMNS, header)
    is_wide = len(request.by) == 1 and _asks_for_columns(request.by[0], columns)
    by = [] if is_wide else _named(request.by, columns)
    time = [] if is_across else _named(request.time, columns)
    variable = _named([] if request.names_from is None else [request.names_from], columns)
    values = request.values_from
    # With replicates in several columns, `values_from` may only give them a name.
    if values and not (
        variable or is_wide or (request.replicates and not names.matching_columns(values, header))
    ):
        _named([values], columns)
        others = [column for column in columns if column not in time + by]
        variable = [x for x in others if x.sample and not any(map(is_value, x.sample))]
        if len(variable) != 1:
            raise InputError(
                f"{columns[0].origin.source}: values_from= needs names_from= or --names-from, the "
                "column that says what each row measures. The columns found are: "
                f"{listing(header)}."
            )
    jobs = time + by + variable
    for column in filter(lambda each: jobs.count(each) > 1, jobs):
        raise InputError(f"{column.origin.source}: column {column.name!r} has two jobs.")
    series_name = "series" if is_wide and request.by[0] == COLUMNS else "/".join(request.by) or None
    return _Roles(
        [x.name for x in time], [x.name for x in by], [x.name for x in variable], series_name
    )


def _asks_for_columns(by: str, columns: list[Column]) -> bool:
    """Whether `by` names no column, but what each column is: 'columns', 'well' or 'cell'."""
    header = [column.name for column in columns]
    if names.matching_columns(by, header):
        return False
    families = reshape.numbered_families(header)
    if names.folded(by) in map(names.folded, [COLUMNS, columns[0].origin.turned_by, *families]):
        return True
    is_misspelt = suggest(by, header).endswith("?")
    return not is_misspelt and bool(reshape.wells(header) or "" in families)


def _timed_rows(
    columns: list[Column], roles: _Roles, used: Collection[str], found: list[Finding]
) -> tuple[list[Column], list[Column]]:
    """The table without its totals and an instrument's padding, and its time columns."""
    # A last row that alone is called the total may have added up its times too.
    last = len(columns[0]) - 1
    worded = [x for x in columns if last and not x.is_typed and x.name not in roles.variable]
    totals = [x for x in worded if names.is_total(x.text[-1]) and x.text.count(x.text[-1]) == 1]
    body = [column.take(slice(last)) for column in columns] if totals else columns
    free = [column for column in body if column.name not in roles.by + roles.variable]
    time = _named(roles.time, body) or find_time_columns(
        free or body, roles.series_codes(body), used
    )
    if not roles.time and len(time) == 1 and time[0].is_numeric:
        others = [column.name for column in free if column is not time[0]]
        names.refuse_histogram(time[0].name, others, time[0].origin.source)
    positions = [body.index(column) for column in time]
    time = [columns[i] for i in positions]

    # Any other summary says so where its time should be, or says so elsewhere and has no time.
    summaries = {}
    for column in time:
        cells = [] if column.is_typed and not pd.isna(column.cells).any() else column.text
        marks = {cell for cell in set(cells) if is_missing(cell) or names.is_summary(cell)}
        for row in (row for row, cell in enumerate(cells) if cell in marks):
            if label := next(filter(names.is_summary, (each.text[row] for each in columns)), None):
                summaries[row] = label
    # At a time that other series have, it is one of those.
    if totals and not (
        totals[0].name in roles.by and ranks(row_codes(*(x.text for x in time)))[-1]
    ):
        summaries[last] = totals[0].text[-1]
    if 0 < len(summaries) < len(columns[0]):
        columns = _without(columns, summaries, found)

    # A plate reader that is stopped early fills its table up with empty rows at 0:00:00.
    end = len(columns[0])
    clock = columns[positions[0]]
    while end > 1 and not clock.is_typed and parse_duration(clock.text[end - 1]) == 0:
        if any(column.text[end - 1] for column in columns if column is not clock):
            break
        end -= 1
    if end < len(clock):
        columns = [column.take(slice(end)) for column in columns]
    return columns, [columns[i] for i in positions]


def _without(columns: list[Column], labels: dict[int, str], found: list[Finding]) -> list[Column]:
    first = min(labels)
    others = f", like {len(labels) - 1} more," if len(labels) > 1 else ""
    subject = f"{columns[0].where(first)}: the row {labels[first]!r}{others}"
    found.append(Finding(Kind.ROW_LEFT_OUT, subject=subject))
    kept = np.delete(np.arange(len(columns[0])), list(labels))
    return [column.take(kept) for column in columns]


def _records(
    columns: list[Column],
    time: list[Column],
    times: Times,
    roles: _Roles,
    request: Request,
    keep_repeats: bool,
    found: list[Finding],
) -> Records:
    """A row for each series, time and replicate, and a column for each quantity."""
    by, variable = _named(roles.by, columns), _named(roles.variable, columns)
    free = [column for column in columns if column.name and column not in time + by + variable]
    values = _value_column(free, columns, request) if variable else None
    lines, last = time[0].lines, columns[-1].lines
    is_turned = lines is not None and last is not None and (lines != last).any()
    kept = [column for column in free if column is not values]
    records = Records(times.values, _labels(by), kept, None if is_turned else lines)

    series_times = records.keys()
    keys = row_codes(series_times, *(column.text for column in variable))
    is_repeated = ranks(keys) > 0
    if is_repeated.any() and not (request.replicates or keep_repeats):
        row = int(is_repeated.argmax())
        earlier = (
            ""
            if records.lines is None
            else f" from line {records.lines[np.argmax(keys == keys[row])]}"
        )
        remedy = advice.on_repeats(
            keys, times, time, roles.by, free, [values.name] if values else []
        )
        raise InputError(
            f"{time[0].where(row)}: the time {times.values[row]} is repeated{earlier}. {remedy} "
            f"{advice.ON_SNAPSHOTS}"
        )
    name = request.values_from or _VALUE
    if values is not None:
        variables = _filled(variable[0], "what the row measures")
        codes, distinct = pd.factorize(pd.Index(variables))
        found += compare_labels(Groups("name", distinct, codes), series_times, variable[0].where)
        records = reshape.spread(records, variables, values)
    if roles.series_name and not by:
        return reshape.as_series(records, request.by[0], name, time[0].origin.source, found)
    if request.replicates and values is None and not is_repeated.any():
        return reshape.as_replicates(records, name)
    return records


def _value_column(free: list[Column], columns: list[Column], request: Request) -> Column:
    """The column that holds a long table's values."""
    named = [] if request.values_from is None else _named([request.values_from], columns)
    candidates = named or advice.value_columns(free)
    if len(candidates) != 1:
        raise InputError(
            f"{columns[0].origin.source}: cannot tell which column holds the values. Name it with "
            "values_from= or --values-from. The columns found are: "
            f"{listing(column.name for column in columns)}."
        )
    return candidates[0]


def _filled(column: Column, what: str) -> list[str]:
    if "" in column.text:
        raise column.error(column.text.index(""), f"does not say {what}")
    return column.text


def _labels(by: list[Column]) -> pd.Index | None:
    if len(by) == 1:
        texts = _filled(by[0], "which series the row is in")
        if by[0].lines is not None:
            return reshape.as_labels(texts)
        return pd.Index(
            [
                x if isinstance(y, str) else y
                for x, y in zip(texts, by[0].cells.tolist(), strict=True)
            ]
        )
    rows = list(zip(*(column.text for column in by), strict=True))
    # Empty parts are skipped, and a slash may be in a part, unless two series would then be one.
    for label in (lambda row: "/".join(filter(None, row)), "/".join, repr):
        if len(set(map(label, set(rows)))) == len(set(rows)):
            break
    return pd.Index(list(map(label, rows))) if by else None


def _indexed(
    records: Records, roles: _Roles, replicates: bool, source: str
) -> tuple[Table, dict[str, str]]:
    """The table, sorted by series and time; and for each column of text, where it has some."""
    replicate = ranks(records.keys())
    is_replicated = replicates and replicate.any()
    columns = [x for x in records.columns if not (is_replicated and x.name == REPLICATE)]
    cells, unreadable = readings_of(columns)
    levels = [records.times.rename("time")]
    if records.labels is not None:
        levels.insert(0, records.labels.rename(roles.series_name))
    order = np.lexsort([pd.factorize(level, sort=True)[0] for level in reversed(levels)])
    if is_replicated:
        levels.append(pd.Index(replicate + 1, name=REPLICATE))
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    frame = pd.DataFrame(cells, index).set_axis([column.name for column in columns], axis=1)
    lines = None if records.lines is None else records.lines[order]
    return Table(frame.take(order).copy(), source, lines), unreadable
