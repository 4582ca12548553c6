"""Long and wide tables to one row for each series and time, and one column for each quantity."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Ints
from rn_ssm.data import names
from rn_ssm.data.cells import CellError, Column, is_reading, ranks, row_codes
from rn_ssm.data.names import folded
from rn_ssm.data.time_columns import holds_times
from rn_ssm.errors import InputError, listing
from rn_ssm.findings import Finding, Kind

_WELL = re.compile(r"[A-P](0?[1-9]|1\d|2[0-4])")
_NUMBERED = re.compile(r"(.*?)[ _.#-]*(?:\(?rep(?:licate)?[ _.]*)?\d+\)?", re.IGNORECASE)
_NAMELESS_STEMS = ("", "r", "rep", "replicate", "sample", "well")
# SD and SE are also places, so those count only in lower case.
_ASIDES = re.compile(
    r"sd|se|(?i:sem|std|st\.?dev|stderr|median|row|index|unnamed.*|cycle( nr\.?)?|"
    r"temp(erature)?(\W.*)?|t ?°.*)"
)


class Records(NamedTuple):
    """A table's rows on their way to a DataFrame. Every array runs over the rows.

    Attributes:
        times: Floats, dates or durations.
        labels: Each row's series, or None for one series.
        columns: As yet unread. Their names need not differ.
        lines: Each row's line in the file, or None.
    """

    times: pd.Index
    labels: pd.Index | None
    columns: list[Column]
    lines: Ints | None

    def keys(self) -> Ints:
        """A code for each row's series and time."""
        return row_codes(self.times, *([] if self.labels is None else [self.labels]))

    def take(self, rows: Ints) -> "Records":
        labels, lines = (None if x is None else x.take(rows) for x in (self.labels, self.lines))
        return Records(self.times.take(rows), labels, [x.take(rows) for x in self.columns], lines)


def readings_of(column: Column) -> Any:
    """A column that must hold readings: floats, or objects if some are censored."""
    try:
        cells = column.readings()
    except CellError as error:
        raise column.error(error.index, error.problem) from None
    return column.numbers() if cells.dtype.kind in "fiu" else np.asarray(cells, dtype=object)


def as_labels(texts: Sequence[str]) -> pd.Index:
    """Labels as integers if all are, so that 10 sorts after 2."""
    whole = all(re.fullmatch(r"(0|[1-9]\d{0,15})(\.0)?", text) for text in set(texts))
    return pd.Index([int(text.removesuffix(".0")) for text in texts] if whole else texts)


def spread(records: Records, variables: Sequence[str], values: Column) -> Records:
    """A long table's values in a column for each variable.

    A variable's second value at one time opens a second row. The other columns stay only if they
    have one number for each series and time, as a temperature or a population does.
    """
    keys = records.keys()
    codes, distinct = pd.factorize(np.array(variables, dtype=object))
    targets = row_codes(keys, ranks(row_codes(keys, codes)))
    firsts = np.unique(targets, return_index=True)[1]
    readings = readings_of(values)
    cells = np.full((len(distinct), len(firsts)), np.nan, dtype=readings.dtype)
    cells[codes, targets] = readings
    shared = [
        column
        for column in records.columns
        if column.name not in distinct
        and row_codes(keys, column.cells).max() == keys.max()
        and all(map(is_reading, column.text))
    ]
    wide = records._replace(columns=shared, lines=None).take(firsts)
    own = (pd.Series(each).infer_objects().to_numpy() for each in cells)
    return wide._replace(columns=[*map(Column, distinct, own), *wide.columns])


def _gather(records: Records, groups: Mapping[str, list[Column]], labels: Any = None) -> Records:
    """Columns of one quantity stacked into one. The other columns are repeated beside them.

    Args:
        records: The wide table.
        groups: The name of each new column, and those that it stacks.
        labels: The series that each of the stacked columns is. Without them they are replicates.
    """
    count = len(records.times)
    depth = max(map(len, groups.values()))
    members = {column for group in groups.values() for column in group}
    others = [column for column in records.columns if column not in members]
    long = records._replace(columns=others).take(np.tile(np.arange(count), depth))
    stacked = []
    for name, group in groups.items():
        padding = np.full(count * (depth - len(group)), np.nan)
        stacked.append(Column(name, np.concatenate([*map(readings_of, group), padding])))
    if labels is not None:
        return long._replace(labels=labels.repeat(count), columns=stacked + long.columns)
    # A quantity that was read once must not count again with each replicate.
    once = [_blanked(column, np.arange(count * depth) < count) for column in long.columns]
    return long._replace(columns=stacked + once)


def _blanked(column: Column, is_kept: Any) -> Column:
    if column.lines is not None:
        return dataclasses.replace(column, cells=np.where(is_kept, column.cells, ""))
    return dataclasses.replace(column, cells=pd.Series(column.cells).where(is_kept).array)


def wells(header: Sequence[Any]) -> list[int]:
    """The positions of names such as A1 and H12, if there are several."""
    found = [i for i, name in enumerate(header) if _WELL.fullmatch(str(name))]
    return found if len(found) > 1 else []


def numbered_families(header: Sequence[Any]) -> dict[str, list[int]]:
    """The positions of names that differ at most by a final number, by what they share."""
    families = collections.defaultdict(list)
    for i, name in enumerate(map(str, header)):
        match = _NUMBERED.fullmatch(name)
        families[match[1] if match else name].append(i)
    return {stem: members for stem, members in families.items() if len(members) > 1}


def as_series(records: Records, by: str, name: str, source: str, found: list[Finding]) -> Records:
    """Each well, cell or place as an independent series, with its readings in the column `name`."""
    columns = records.columns
    header = [column.name for column in columns]
    # A series may be mostly text, such as OVRFLW, which is then to be refused and not dropped.
    members = [
        column
        for column in columns
        if (any(map(is_reading, column.text)) or not column.sample)
        and not _ASIDES.fullmatch(column.name)
        and not (names.is_summary(column.name) or names.names_time(column.name))
    ]
    if members and not members[0].origin.turned_by:
        families = {folded(stem): each for stem, each in numbered_families(header).items()}
        on_plate = [columns[i] for i in wells(header)]
        others = [repr(column.name) for column in members if column not in on_plate]
        if folded(by) in families:
            members = [columns[i] for i in families[folded(by)]]
        elif len(on_plate) > len(others):
            members = on_plate
            if others:
                found.append(Finding(Kind.NOT_WELLS, subject=f"{source}: {listing(others)}"))
    labels = as_labels([column.name for column in members])
    if not members:
        raise InputError(f"{source}: has no columns of numbers to take as series.")
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()][0]
        raise InputError(f"{source}: several columns are called {repeated!r}. Rename them.")
    return _gather(records, {name: members}, labels)


def as_replicates(records: Records, name: str) -> Records:
    """Columns such as y_1, y_2 and y_3 as rows at one time. Wells and the like read `name`."""
    header = [column.name for column in records.columns]
    groups = {}
    for stem, members in (
        {"": wells(header)} if wells(header) else numbered_families(header)
    ).items():
        group = [records.columns[i] for i in members]
        if wells(header) or all(column.is_numeric or not column.sample for column in group):
            groups[name if folded(stem) in _NAMELESS_STEMS else stem] = group
    return _gather(records, groups) if groups else records


def with_one_time(columns: list[Column], by: Sequence[str]) -> list[Column]:
    """A table that has a time before each channel, as one with a row for each of those times."""
    # Time.1 is pandas' name for the second, and Time_GFP stands before GFP.
    header = [re.sub(r"\.\d+$", "", column.name) for column in columns]
    starts = [
        i
        for i, (name, following) in enumerate(itertools.pairwise(header))
        if ("time" in names.meanings(name) or (names.names_time(name) and header.count(name) > 1))
        and not names.names_time(following)
    ]
    beside = ({*names.words(header[i])} - {*names.words(header[i + 1])} for i in starts)
    stems = {frozenset(word for word in words if not word.isdecimal()) for words in beside}
    if len(starts) < 2 or len(stems) > 1 or not all(holds_times(columns[i]) for i in starts):
        return columns
    labels = [
        column
        for i, column in enumerate(columns)
        if folded(column.name) in map(folded, by)
        or (i < starts[0] and (names.names_labels(column.name) or not column.is_numeric))
    ]
    # For each new row, the old row that each channel gives it.
    sources: dict[Any, list[int]] = {}
    for channel, start in enumerate(starts):
        keys = list(zip(columns[start].text, *(each.text for each in labels), strict=True))
        block = columns[start : [*starts, None][channel + 1]]
        for row, key in enumerate(zip(keys, ranks(row_codes(list(map(repr, keys)))), strict=True)):
            if any(column.text[row] for column in block if column not in labels):
                sources.setdefault(key, [-1] * len(starts))[channel] = row
    rows = np.array(list(sources.values()))
    merged = []
    for i, column in enumerate(columns):
        own = rows[:, max(0, np.searchsorted(starts, i, "right") - 1)]
        if i == starts[0]:
            merged.append(column.take(rows.max(axis=1)).rewritten([key[0][0] for key in sources]))
        elif column in labels:
            merged.append(column.take(rows.max(axis=1)))
        elif i not in starts:
            merged.append(_blanked(column.take(own), own >= 0))
    return merged
