"""A table of data as an indexed model reads it, with a column for each member."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Ints
from rn_ssm.data.cells import as_text, row_codes
from rn_ssm.data.frames import NOTES, Notes, Table, required_times
from rn_ssm.data.labels import UNKNOWN, label_key, label_places, member_numbers, with_labels
from rn_ssm.data.names import matching_columns, no_such_column
from rn_ssm.errors import InputError
from rn_ssm.model.indexing import Indexing, member_name, subscripts_of, unquoted
from rn_ssm.model.network import Network

# The indexes of each family that a table is to give.
Families = Mapping[str, tuple[str, ...]]


def words_of(indexing: Indexing) -> list[str]:
    """What an indexed model's columns may be called, besides the names of its members."""
    labels = [label for own in indexing.labels.values() for label in own]
    return [*indexing.labels, *indexing.columns, *indexing.families, *labels]


def widened(network: Network, table: Table, covariates: Collection[str]) -> Table:
    """The table with a column for each member that is observed, or is among these covariates."""
    indexing = network.indexing
    table = with_labels_as_columns(indexing, table)
    wanted = {*network.columns, *covariates}
    stems = {subscripts_of(name)[0] for name in covariates}
    families = {
        **{x: indexing.families[x] for x in stems if x in indexing.families},
        **indexing.columns,
    }
    long = {stem: own for stem, own in families.items() if is_long(table, stem, own)}
    if long:
        table = _spread(network, table, long, wanted)
    for stem, indexes in families.items():
        if stem not in long:
            is_alone = list(indexing.columns) == [stem]
            table = with_members_named(indexing, table, stem, indexes, wanted, is_alone)
    return table


def with_labels_as_columns(indexing: Indexing, table: Table) -> Table:
    """A level of labels leaves the rows' index, and one of the columns' joins their names."""
    frame = table.frame
    if levels := [x for x in frame.index.names if matching_columns(x, list(indexing.labels))]:
        frame = frame.reset_index(levels)
    if frame.columns.nlevels > 1:
        titles = ((str(stem), [*filter(None, map(as_text, own))]) for stem, *own in frame.columns)
        frame = frame.set_axis([member_name(x, own) if own else x for x, own in titles], axis=1)
    return table._replace(frame=frame)


def is_long(table: Table, stem: str, indexes: Sequence[str]) -> bool:
    header = table.frame.columns.tolist()
    return all(matching_columns(name, header) for name in (stem, *indexes))


def members_by_row(
    indexing: Indexing, table: Table, indexes: Sequence[str], keys: Ints, may_lack: bool = False
) -> Ints:
    """In a long table, the number of each row's member. See `member_numbers`."""
    cells = [list(map(as_text, _column(table, index))) for index in indexes]
    labels = with_labels(indexing.labels, indexes)
    return member_numbers(labels, cells, table.where, table.source, keys, may_lack)


def with_members_named(
    indexing: Indexing,
    table: Table,
    stem: str,
    indexes: Sequence[str],
    wanted: Collection[str],
    is_alone: bool,
) -> Table:
    """A wide table, with `cases[London]` for cases_London; or for London, if `is_alone`."""
    header = table.frame.columns.tolist()
    members = indexing.members(stem, indexes)
    texts = list(map(as_text, header))
    places = label_places(members, texts)
    loose = label_places(list(map(_unbracketed, members)), list(map(_unbracketed, texts)))
    places = np.where(places == UNKNOWN, loose, places)
    known = members
    if is_alone and len(indexes) == 1 and (places == UNKNOWN).all():
        known = list(indexing.labels[indexes[0]])
        places = label_places(known, texts)
    counts = np.bincount(places[places != UNKNOWN], minlength=len(members))
    for i in (i for i, name in enumerate(members) if name in wanted and counts[i] != 1):
        if counts[i]:
            raise InputError(f"{table.source}: {counts[i]} columns are called {known[i]!r}.")
        others = [x for x, place in zip(header, places, strict=True) if place == UNKNOWN]
        long = f" A long table needs the columns {', '.join([*indexes, stem])}."
        message = no_such_column(known[i], others if counts.any() else header, table.source)
        raise InputError(
            message.replace("columns found", "other columns") if counts.any() else message + long
        )
    titles = [x if i == UNKNOWN else members[i] for x, i in zip(header, places, strict=True)]
    frame = table.frame.set_axis(titles, axis=1)
    return _with_unreadable(table._replace(frame=frame), dict(zip(titles, header, strict=True)))


def _unbracketed(name: str) -> str:
    stem, parts = subscripts_of(name)
    return label_key(re.sub(r"[.:/]", "_", "_".join([stem, *map(unquoted, parts)])))


def _column(table: Table, name: str) -> pd.Series:
    return table.frame.iloc[:, matching_columns(name, table.frame.columns.tolist())[0]]


def _spread(network: Network, table: Table, long: Families, wanted: Collection[str]) -> Table:
    """A long table with one row for each series and time."""
    indexing, frame = network.indexing, table.frame
    times, time = required_times(table, [*wanted, *words_of(indexing)])
    levels = [] if time else [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    groups = table.groups()
    keys = row_codes(times.values, *levels, *([] if groups is None else [groups.codes]))
    every = list(dict.fromkeys(index for indexes in long.values() for index in indexes))
    members_by_row(indexing, table, every, keys, may_lack=True)  # to refuse a row that is doubled
    firsts = np.unique(keys, return_index=True)[1]
    header = frame.columns.tolist()
    columns: dict[Any, Any] = {x.name: x.cells[firsts] for x in time}
    sources = {}
    for name in (name for name in wanted if "[" not in name and matching_columns(name, header)):
        columns[name] = _agreed(table, name, keys)
        sources[name] = _column(table, name).name
    laws = {name: each.law for each in network.observations for name in each.columns}
    for stem, indexes in long.items():
        members = indexing.members(stem, indexes)
        numbers = members_by_row(indexing, table, indexes, np.arange(len(keys)), may_lack=True)
        cells = np.where(numbers == UNKNOWN, UNKNOWN, numbers * len(firsts) + keys)
        values = _agreed(table, stem, cells, len(members) * len(firsts))
        columns |= zip(members, values.reshape(len(members), -1), strict=True)
        sources |= dict.fromkeys(members, _column(table, stem).name)
        domains = {laws[name].outcomes for name in members if name in laws}
        _require_domain(table, stem, domains.pop() if len(domains) == 1 else None)
    index = None if time and groups is None else frame.index[firsts]
    wide = pd.DataFrame(columns, index)
    wide.attrs = frame.attrs
    return _with_unreadable(Table(wide, table.source), sources)


def _agreed(table: Table, name: str, cells: Ints, size: int = 0) -> Any:
    """A column's value in each of so many cells, on which the rows that share a cell must agree."""
    column = _column(table, name)
    is_plain = column.dtype.kind in "fiub"
    values = column.to_numpy(float if is_plain else object, na_value=np.nan)
    rows = np.flatnonzero(pd.notna(values) & (cells != UNKNOWN))
    found = np.full(size or cells.max() + 1, np.nan, dtype=values.dtype)
    found[cells[rows]] = values[rows]
    for row in rows[found[cells[rows]] != values[rows]][:1]:
        raise InputError(
            f"{table.where(row)}: {name!r} is {as_text(values[row])} here, but "
            f"{as_text(found[cells[row]])} for another label at that time, and the model has one."
        )
    return found


def _require_domain(table: Table, stem: str, domain: Any) -> None:
    """This is checked again later, but by then a cell has lost its line."""
    values = pd.to_numeric(_column(table, stem), errors="coerce").dropna().to_numpy(float)
    rows = np.flatnonzero(pd.to_numeric(_column(table, stem), errors="coerce").notna())
    for i in (
        np.flatnonzero(~domain.holds(values))[:1] if domain and table.lines is not None else ()
    ):
        raise InputError(
            f"{table.where(rows[i])}: {stem!r} is {values[i]:.12g}, but must be {domain.words}."
        )


def _with_unreadable(table: Table, sources: Mapping[Any, Any]) -> Table:
    """The messages about columns of text, under those columns' new names."""
    unreadable = table.notes.get("unreadable")
    if unreadable:
        moved = {name: unreadable[old] for name, old in sources.items() if old in unreadable}
        table.frame.attrs = table.frame.attrs | {NOTES: Notes(table.notes, unreadable=moved)}
    return table
