"""Covariates' tables, from files, from DataFrames, and from knots written in a model file."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data import names
from rn_ssm.data.by_label import (
    is_long,
    members_by_row,
    with_labels_as_columns,
    with_members_named,
    words_of,
)
from rn_ssm.data.cells import ranks, row_codes
from rn_ssm.data.clock import on_clock
from rn_ssm.data.frames import Groups, Table, required_times
from rn_ssm.data.read import read_table
from rn_ssm.data.readings import covariate_column
from rn_ssm.errors import FilterWarning, InputError, listing
from rn_ssm.formats.rn.lines import CovariateLine, located
from rn_ssm.model.curves import Curve
from rn_ssm.model.indexing import stem_of
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Covariate
from rn_ssm.model.series import CovariateTable, Curves, column_key, label_key

# The rows of each series, in order of time.
Members = dict[str | None, Ints]


def tables_from_lines(
    network: Network, lines: Mapping[str, Sequence[CovariateLine]]
) -> dict[str, CovariateTable]:
    """The tables that a model file gives, from each covariate's lines."""
    tables = {}
    by_file: dict[Path, list[Covariate]] = {}
    for covariate in network.covariates:
        own = lines[covariate.name]
        if own[0].path:
            by_file.setdefault(own[0].path, []).append(covariate)
        elif any(line.knots for line in own):
            tables[covariate.name] = _written_table(covariate, own)
    for path, covariates in by_file.items():
        with located(covariates[0].where):
            used = [*(each.name for each in covariates), *words_of(network.indexing)]
            table = read_table(path, used=used, keep_repeats=True)
            for finding in table.findings:  # no result will list them
                warnings.warn(str(finding), FilterWarning, stacklevel=2)
            tables |= _by_family(network, table, covariates)
    return tables


def tables_from_frame(network: Network, frame: pd.DataFrame) -> dict[str, CovariateTable]:
    """The tables of those covariates for which the frame has a column."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"with_covariates takes a DataFrame, not a {type(frame).__name__}.")
    table = with_labels_as_columns(network.indexing, Table(frame, "The table of covariates"))
    header = table.frame.columns.tolist()
    stems = [stem_of(str(name)) for name in header]
    found = [x for x in network.covariates if names.matching_columns(stem_of(x.name), stems)]
    if not found and len({stem_of(each.name) for each in network.covariates}) == 1:
        found = [each for each in network.covariates if "[" in each.name]
    if not found:
        declared = listing(each.name for each in network.covariates) or "none"
        raise InputError(
            f"The table has the columns {listing(header)}, but {network.source} declares no such "
            f"covariate (it has {declared}). Declare one with a line 'covariate name'."
        )
    return _by_family(network, table, found)


def _by_family(
    network: Network, table: Table, covariates: Sequence[Covariate]
) -> dict[str, CovariateTable]:
    """In a long table, each member has its own rows, and so its own times."""
    indexing = network.indexing
    families: dict[str, dict[str, Covariate]] = {}
    for each in covariates:
        families.setdefault(stem_of(each.name), {})[each.name] = each
    tables = {}
    wide: list = []
    for stem, own in families.items():
        indexes = indexing.families.get(stem)
        if indexes and is_long(table, stem, indexes):
            times = required_times(table, words_of(indexing))[0].values
            # Rows at one time may be those of several series.
            header = table.frame.columns.tolist()
            labels = [table.frame.iloc[:, names.find_column(x, header, "")] for x in indexes]
            keys = row_codes(times, ranks(row_codes(times, *labels)))
            numbers = members_by_row(indexing, table, indexes, keys)
            order = np.argsort(numbers, kind="stable")
            edges = np.searchsorted(numbers[order], np.arange(numbers.max() + 2))
            for name, first, stop in zip(indexing.members(stem), edges, edges[1:], strict=False):
                if name in own:
                    rows = order[first:stop]
                    lines = None if table.lines is None else table.lines[rows]
                    part = Table(table.frame.iloc[rows], table.source, lines)
                    found = _tables(network, part, [own[name]._replace(name=stem)], indexes)
                    tables[name] = found[stem]
        else:
            if indexes:
                table = with_members_named(indexing, table, stem, indexes, own, len(families) == 1)
            wide += own.values()
    return tables | (_tables(network, table, wide) if wide else {})


def _tables(
    network: Network, table: Table, covariates: Sequence[Covariate], indexes: Sequence[str] = ()
) -> dict[str, CovariateTable]:
    columns = {each.name: covariate_column(table, each.name) for each in covariates}
    written, time = required_times(table, [*columns, *indexes])
    times, calendar, period = on_clock(network, written, table.source)
    if not np.isfinite(times).all():
        raise InputError(f"{table.where(int(np.isfinite(times).argmin()))}: has no valid time.")
    taken = set(map(names.folded, [*columns, *indexes, *(column.name for column in time)]))

    groupings = {}
    for groups in sorted(_possible_groups(table, taken), key=lambda each: len(each.labels)):
        members = _members(times, groups)
        if members:
            groupings[column_key(groups.by)] = members
    shared = _members(times, Groups("", [None], np.zeros(len(times), dtype=np.int64)))
    indexed = table.groups()
    if indexed:
        chosen = groupings.get(column_key(indexed.by))
    else:
        chosen = shared or next(iter(groupings.values()), None)
    if not chosen:
        row = int(pd.Index(times).duplicated().argmax())
        raise InputError(
            f"{table.where(row)}: the time {times[row]:.12g} is repeated, and no column tells "
            "the series apart."
        )

    def curves(covariate: Covariate, members: Members) -> Curves:
        values = columns[covariate.name]
        return {x: Curve(times[i], values[i], covariate.as_steps) for x, i in members.items()}

    return {
        each.name: CovariateTable(
            curves(each, chosen),
            {by: curves(each, members) for by, members in groupings.items()},
            origin=calendar.origin if calendar else None,
            period=period,
        )
        for each in covariates
    }


def _possible_groups(table: Table, taken: set[str]) -> Iterator[Groups]:
    """The index's own series; or else every other column whose cells repeat, as labels do."""
    indexed = table.groups()
    if indexed:
        yield indexed
        return
    candidates = [x for x in table.frame.items() if names.folded(x[0]) not in taken]
    if table.frame.index.name is not None:
        candidates.append((table.frame.index.name, table.frame.index))
    for name, column in candidates:
        codes, labels = pd.factorize(column)
        if codes.min() >= 0 and 2 * len(labels) <= len(codes):
            yield Groups(str(name), labels, codes)


def _members(times: Floats, groups: Groups) -> Members | None:
    """None if a series has a time twice."""
    order = np.lexsort([times, groups.codes])
    is_same_series = np.diff(groups.codes[order]) == 0
    if (is_same_series & (np.diff(times[order]) == 0)).any():
        return None
    parts = np.split(order, np.flatnonzero(~is_same_series) + 1)
    keys = (None if label is None else label_key(label) for label in groups.labels)
    return dict(zip(keys, parts, strict=True))


def _written_table(covariate: Covariate, lines: Sequence[CovariateLine]) -> CovariateTable:
    """Each line continues the knots of its series."""
    knots: dict[str | None, Floats] = {}
    for line in lines:
        if line.knots:
            with located(line.where):
                earlier = knots.get(line.label, np.empty((0, 2)))
                knots[line.label] = np.concatenate([earlier, _knots(line.knots)])
                if not (np.diff(knots[line.label][:, 0]) > 0).all():
                    raise InputError(f"the times of {covariate.name!r} must increase.")
    curves = {x: Curve(xy[:, 0], xy[:, 1], covariate.as_steps) for x, xy in knots.items()}
    return CovariateTable(curves)


def _knots(text: str) -> Floats:
    """Over (knot, time and value)."""
    try:
        pairs = [cell.split(":") for cell in text.split(",")]
        knots = np.array([(float(time), float(value)) for time, value in pairs])
    except ValueError:
        knots = np.full((1, 2), np.inf)
    if np.isinf(knots).any() or np.isnan(knots[:, 0]).any():
        raise InputError("write each time and its value as numbers, as in '0: 1.5, 10: 2'.")
    return knots
