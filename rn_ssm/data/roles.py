"""The user's arguments to the columns that they name."""

from collections.abc import Sequence
from typing import NamedTuple

from rn_ssm.data import petab
from rn_ssm.data.across import COLUMNS
from rn_ssm.data.cells import is_reading
from rn_ssm.data.columns import Columns
from rn_ssm.data.names import find_column, matching_columns
from rn_ssm.data.repeats import value_columns
from rn_ssm.data.times import is_time
from rn_ssm.data.wide import asks_for_columns
from rn_ssm.errors import InputError, listing


class Request(NamedTuple):
    """The arguments of `read_data`, with `time` and `by` as lists."""

    time: list[str]
    by: list[str]
    names_from: str | None
    values_from: str | None
    replicates: bool
    time_format: str | None
    keep_repeats: bool


class Roles(NamedTuple):
    """The positions of the columns that have a job.

    Attributes:
        time: Those that were named as the time. If none was, it is yet to be found.
        by: Those that label the series.
        variable: The one that says what each row of a long table measures.
        series_name: What the series are called.
        columns_are_series: Whether each well, cell or place has a column.
        replicates: Whether rows at one time are readings of one state.
        warnings: What the table asks for that is not done.
    """

    time: list[int]
    by: list[int]
    variable: int | None
    series_name: str | None
    columns_are_series: bool
    replicates: bool
    warnings: list[str]

    @property
    def taken(self) -> list[int]:
        return self.by if self.variable is None else [*self.by, self.variable]


def name_list(names: object, what: str) -> list[str]:
    if names is None:
        return []
    listed = list(names) if isinstance(names, list | tuple) else [names]
    if not all(isinstance(name, str | int) for name in listed):
        raise InputError(f"{what} must be the name of a column, or a list of them, not {names!r}.")
    return [str(name) for name in listed]


def find_roles(table: Columns, request: Request) -> Roles:
    is_across = request.time == [COLUMNS] and not matching_columns(COLUMNS, table.names)
    time = [] if is_across else _positions(request.time, table)
    columns_are_series = len(request.by) == 1 and asks_for_columns(request.by[0], table)
    by = [] if columns_are_series else _positions(request.by, table)
    series_name = "/".join(request.by) or None
    if columns_are_series and series_name == COLUMNS:
        series_name = "series"

    variable = None
    replicates = request.replicates
    warnings: list[str] = []
    if request.names_from is not None:
        variable = find_column(request.names_from, table.names, table.source)
    if petab.is_measurement_table(table) and not request.keep_repeats:
        observable = find_column(petab.NAMES, table.names, table.source)
        if variable in (None, observable) and observable not in by:
            conditions, warnings = petab.conditions(table)
            variable = observable
            replicates = True
            by = by or conditions
            series_name = series_name or "/".join(table.names[i] for i in by) or None
    elif variable is None and request.values_from is not None and not columns_are_series:
        variable = _variable_column(table, request, time + by)

    jobs = [*time, *by, *([] if variable is None else [variable])]
    for column in jobs:
        if jobs.count(column) > 1:
            raise InputError(f"{table.source}: column {table.names[column]!r} has two jobs.")
    return Roles(time, by, variable, series_name, columns_are_series, replicates, warnings)


def value_column(table: Columns, request: Request, taken: Sequence[int]) -> int:
    """The column that holds a long table's values."""
    if request.values_from is not None:
        return find_column(request.values_from, table.names, table.source)
    if petab.is_measurement_table(table):
        return find_column(petab.VALUES, table.names, table.source)
    found = value_columns(table, taken)
    if len(found) != 1:
        raise InputError(
            f"{table.source}: cannot tell which column holds the values. Name it with "
            f"values_from= or --values-from. The columns found are: {listing(table.names)}."
        )
    return found[0]


def _variable_column(table: Columns, request: Request, taken: list[int]) -> int | None:
    """The one column of words, when only the values were named."""
    if request.replicates and not matching_columns(request.values_from, table.names):
        return None  # it names what replicates in several columns measure
    find_column(request.values_from, table.names, table.source)
    worded = [
        i
        for i in range(len(table.names))
        if i not in taken and not any(is_reading(x) or is_time(x) for x in table.sample(i))
        if table.sample(i)
    ]
    if len(worded) != 1:
        raise InputError(
            f"{table.source}: values_from= needs names_from= or --names-from, the column that "
            f"says what each row measures. The columns found are: {listing(table.names)}."
        )
    return worded[0]


def _positions(names: list[str], table: Columns) -> list[int]:
    """'year,week' is two names, unless a column is called that."""
    positions = []
    for name in names:
        parts = [name] if matching_columns(name, table.names) else name.split(",")
        positions += [find_column(part.strip(), table.names, table.source) for part in parts]
    return positions
