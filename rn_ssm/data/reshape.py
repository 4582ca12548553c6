"""Long and wide tables to one row for each series and time, and one column for each quantity."""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Ints
from rn_ssm.data.repeats import row_codes

# What the gathered columns are called, unless `values_from` says.
VALUE = "value"
_WELL = re.compile(r"[A-P](0?[1-9]|1\d|2[0-4])")
_NUMBERED = re.compile(r"(.*?)[ _.#-]*(?:\(?rep(?:licate)?[ _.]*)?\d+\)?", re.IGNORECASE)


class Records(NamedTuple):
    """A table's rows on their way to a DataFrame. Every array runs over the rows.

    Attributes:
        times: Floats, dates or durations.
        labels: Each row's series, or None for one series.
        names: The names of `columns`. They need not differ.
        columns: Floats, or objects where there is text.
        lines: Each row's line in the file, or None.
    """

    times: pd.Index
    labels: pd.Index | None
    names: list[Any]
    columns: list[Any]
    lines: Ints | None

    def keys(self) -> Ints:
        """A code for each row's series and time."""
        if self.labels is None:
            return row_codes(self.times)
        return row_codes(self.labels, self.times)

    def take(self, rows: Ints) -> "Records":
        return Records(
            self.times.take(rows),
            None if self.labels is None else self.labels.take(rows),
            self.names,
            [column[rows] for column in self.columns],
            None if self.lines is None else self.lines[rows],
        )


def ranks(codes: Ints) -> Ints:
    """For each row, how many rows before it have its code."""
    order = np.argsort(codes, kind="stable")
    ordered = codes[order]
    found = np.empty(len(codes), dtype=np.int64)
    found[order] = np.arange(len(codes)) - np.searchsorted(ordered, ordered)
    return found


def spread(records: Records, variables: Sequence[Any], values: Any) -> Records:
    """A long table's values in a column for each variable.

    A variable's second value at one time opens a second row. The other columns stay only if they
    have one value for each series and time, as a temperature or a population does.
    """
    keys = records.keys()
    codes, names = pd.factorize(np.array(variables, dtype=object))
    targets = row_codes(keys, ranks(row_codes(keys, codes)))
    firsts = np.unique(targets, return_index=True)[1]
    values = np.asarray(values, dtype=float if values.dtype.kind in "fiu" else object)
    cells = np.full((len(names), len(firsts)), np.nan, dtype=values.dtype)
    cells[codes, targets] = values

    wide = records.take(firsts)
    shared = [
        i
        for i, column in enumerate(records.columns)
        if column.dtype.kind in "fiu"
        and records.names[i] not in names
        and not pd.isna(column).any()
        and row_codes(keys, column).max() == keys.max()
    ]
    return wide._replace(
        names=[*map(str, names), *(wide.names[i] for i in shared)],
        columns=[*map(_floats_if_possible, cells), *(wide.columns[i] for i in shared)],
        lines=None,
    )


def gather(records: Records, groups: Mapping[str, Sequence[int]], labels: Any = None) -> Records:
    """Columns of one quantity stacked into one. The other columns are repeated beside them.

    Args:
        records: The wide table.
        groups: The name of each new column, and the positions of those that it stacks.
        labels: The series that each of the stacked columns is. Without them they are replicates.
    """
    count = len(records.times)
    depth = max(map(len, groups.values()))
    stacked = {i for members in groups.values() for i in members}
    others = [i for i in range(len(records.names)) if i not in stacked]
    rest = records._replace(
        names=[records.names[i] for i in others], columns=[records.columns[i] for i in others]
    )
    long = rest.take(np.tile(np.arange(count), depth))
    columns = []
    for members in groups.values():
        padding = np.full(count * (depth - len(members)), np.nan)
        columns.append(np.concatenate([*(records.columns[i] for i in members), padding]))
    if labels is None:
        # A quantity that was read once must not count again with each replicate.
        is_first = np.arange(count * depth) < count
        kept = [pd.Series(column).where(is_first).to_numpy() for column in long.columns]
        long = long._replace(columns=kept)
    else:
        long = long._replace(labels=pd.Index(labels).repeat(count))
    return long._replace(names=[*groups, *long.names], columns=[*columns, *long.columns])


def wells(names: Sequence[Any]) -> list[int]:
    """The positions of names such as A1 and H12, if there are several."""
    found = [i for i, name in enumerate(names) if _WELL.fullmatch(str(name))]
    return found if len(found) > 1 else []


def numbered_families(names: Sequence[Any]) -> dict[str, list[int]]:
    """The positions of names that differ at most by a final number, by what they share."""
    families = collections.defaultdict(list)
    for i, name in enumerate(map(str, names)):
        match = _NUMBERED.fullmatch(name)
        families[match[1] if match else name].append(i)
    return {stem: members for stem, members in families.items() if len(members) > 1}


def _floats_if_possible(column: Any) -> Any:
    if column.dtype == object and all(isinstance(cell, float) for cell in column):
        return column.astype(float)
    return column
