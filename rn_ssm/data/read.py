"""`read_data`: a data file as a DataFrame indexed by time."""

import warnings
from collections.abc import Sequence

import pandas as pd

from rn_ssm.data.columns import Columns, FrameColumns
from rn_ssm.data.grid import Hints, read_grid
from rn_ssm.data.roles import Request, name_list
from rn_ssm.data.table import Table
from rn_ssm.data.tabulate import tabulate
from rn_ssm.data.times import require_known_format
from rn_ssm.errors import FilterWarning, InputError
from rn_ssm.files import PathLike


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
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx table, sorted by time, with NaN for empty cells.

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

    Returns:
        A DataFrame whose index is the time: floats, dates or durations. With `by`, a level for the
        series comes before it. With replicates, a level 'replicate' comes after it. A censored
        cell stays as text, such as '<5'.

    Raises InputError, naming the line and the argument that helps, for whatever could be read in
    two ways. A row or a table that is left out comes with a FilterWarning.
    """
    table = read_table(
        path,
        time,
        by,
        sheet,
        names_from=names_from,
        values_from=values_from,
        replicates=replicates,
        time_format=time_format,
    )
    return table.frame


def read_table(
    path: PathLike | pd.DataFrame,
    time: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    sheet: str | None = None,
    *,
    names_from: str | None = None,
    values_from: str | None = None,
    replicates: bool = False,
    time_format: str | None = None,
    keep_repeats: bool = False,
) -> Table:
    """Like `read_data`, but with each row's line. `keep_repeats` lets rows share a time."""
    require_known_format(time_format)
    if replicates not in (True, False):
        raise InputError(f"replicates must be True or False, not {replicates!r}.")
    request = Request(
        time=name_list(time, "time"),
        by=name_list(by, "by"),
        names_from=names_from,
        values_from=values_from,
        replicates=replicates,
        time_format=time_format,
        keep_repeats=keep_repeats,
    )
    columns: Columns
    if isinstance(path, pd.DataFrame):
        columns = _frame_columns(path)
        left_out: list[str] = []
    else:
        others = [name for name in (names_from, values_from) if name is not None]
        columns, left_out = read_grid(path, Hints(request.time, request.by, others), sheet)
    table, more = tabulate(columns, request)
    if isinstance(path, pd.DataFrame):
        table.frame.attrs = path.attrs | table.frame.attrs
    for message in left_out + more:
        warnings.warn(message, FilterWarning, stacklevel=3)
    return table


def _frame_columns(frame: pd.DataFrame) -> FrameColumns:
    """The index joins the columns, unless it only numbers the rows."""
    if not len(frame):
        raise InputError("The data: has no rows.")
    index = frame.index
    if index.names == [None] and index.dtype.kind in "fmM" and "time" not in frame.columns:
        frame = frame.rename_axis("time")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if len(set(named)) < len(named):
        raise InputError("The data: two levels of its index have one name. Use rename_axis.")
    return FrameColumns(frame.reset_index(named) if named else frame, "The data")
