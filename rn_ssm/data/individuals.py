"""Snapshots as a model sees them: for each group and time, its distinct individuals."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data import clock, names
from rn_ssm.data.cells import row_codes
from rn_ssm.data.frames import (
    INDIVIDUALS,
    Groups,
    Table,
    compare_labels,
    required_times,
    totals_among,
)
from rn_ssm.data.panel import Panel, Series, Snapshot
from rn_ssm.data.readings import (
    check_readings,
    covariate_column,
    observed_readings,
    one_row_each,
    own_columns,
)
from rn_ssm.errors import InputError
from rn_ssm.model.columns import with_extra_columns
from rn_ssm.model.covariates import bind_covariates, data_covariates
from rn_ssm.model.expressions import names_in
from rn_ssm.model.features import FEATURES
from rn_ssm.model.model import Model, network_of
from rn_ssm.model.network import Network

_FEWEST_BARS = 4
_AMOUNT = re.compile(r"-?[\d.,]+\s*[a-z]*")


def bind_snapshots(model: Model, table: Table) -> tuple[Model, Panel]:
    """`bind_data` for a table of snapshots. Each series' own rows are empty."""
    network = network_of(model)
    for where in FEATURES["incidence"].lines(network):
        raise InputError(
            f"{where}: a snapshot has no period over which to count firings. Let the reaction "
            "make a species, and observe that."
        )
    for event in network.events:
        if event.is_at_rows and names_in(event.trigger.tree).intersection(data_covariates(model)):
            raise InputError(
                f"{event.where}: 'at rows where' needs a series, and each row of snapshots is "
                "another individual. Give the event its times."
            )
    weights = _weights(table)
    groups, clocked = _groups_and_times(network, table)
    times = clocked.times
    clock.check_bounds(network, times, table.where)
    readings = observed_readings(network, table)
    check_readings(network, times, readings, table.where)
    own, extras = one_row_each(own_columns(network), readings, np.arange(len(times)))
    if (weights == 1).all() and not table.notes.get("had_weights"):
        _refuse_bars(network, table, own[:, 0], row_codes(groups.codes, times))
    model, positions = with_extra_columns(model, extras)
    network = network_of(model)
    rows = np.full((len(times), len(network.columns)), np.nan)
    rows[:, [*range(network.own_columns), *positions]] = own
    is_used = (weights > 0) & ~np.isnan(rows).all(axis=1)
    if not is_used.any():
        raise InputError(f"{table.source}: has no individual with a reading.")

    given = {name: covariate_column(table, name) for name in data_covariates(model)}
    for name, values in given.items():
        for row in np.flatnonzero(np.isnan(values) & is_used)[:1]:
            raise InputError(f"{table.where(row)}: the covariate {name!r} is empty.")
    order = np.flatnonzero(is_used)
    order = order[np.lexsort([times[order], groups.codes[order]])]
    series, knots, curves = {}, {}, {}
    for members in _runs(order, groups.codes):
        label = groups.labels[groups.codes[members[0]]]
        parts = _runs(members, times)
        stops = times[[part[0] for part in parts]]
        snapshots = tuple(_snapshot(x, rows, weights, given) for x in parts)
        series[label] = _empty(stops, rows)._replace(snapshots=snapshots)
        knots[label] = _empty(np.union1d(network.start_time, stops), rows)
        curves[label] = {
            name: _curve(network, name, values, parts, table)[-len(knots[label].times) :]
            for name, values in given.items()
        }
    by = None if None in series else groups.by
    found = (
        compare_labels(groups, np.arange(len(times)), table.where) + totals_among(groups, table)
        if by
        else []
    )
    panel = Panel(by, series, clocked.calendar, extras, findings=tuple(found))
    return bind_covariates(model, by, knots, curves), panel


def _unused(network: Network, table: Table) -> list[tuple[str, pd.Series]]:
    used = {*map(names.folded, (*network.columns, *(x.name for x in network.covariates)))}
    return [(str(x), cells) for x, cells in table.frame.items() if names.folded(str(x)) not in used]


def _refuse_bars(network: Network, table: Table, readings: Floats, snapshots: Ints) -> None:
    """Readings that mostly rise in equal steps are the bars of a histogram, whatever its header."""
    steps = (np.diff(readings[rows]) for rows in _runs(np.arange(len(readings)), snapshots))
    if not any(len(x) >= _FEWEST_BARS and 0 < np.median(x) < 1.001 * x.min() for x in steps):
        return
    if table.notes.get("unnamed"):
        raise InputError(
            f"{table.source}: one group rises in equal steps, so it seems to be the bars of "
            "histograms, or the numbers of rows. Leave it out; or for histograms, give a row to "
            "each group and bar, and pass by= and weights=."
        )
    for name, cells in _unused(network, table):
        if cells.dtype.kind in "fiu":
            raise InputError(
                f"{table.source}: seems to be a histogram. If {name!r} is the number of "
                f"individuals in each row, pass weights={name!r} or --weights. If each row is "
                f"one, add a column {INDIVIDUALS!r} of ones."
            )


def _weights(table: Table) -> Floats:
    level = table.frame.index.get_level_values(-1)
    weights = pd.to_numeric(level, errors="coerce").to_numpy(float, na_value=np.nan)
    if not ((weights >= 0) & (weights < np.inf) & (weights == np.rint(weights))).all():
        raise InputError(f"{table.source}: its {INDIVIDUALS!r} must be whole numbers of 0 or more.")
    return weights


def _groups_and_times(network: Network, table: Table) -> tuple[Groups, clock.Clocked]:
    index = table.frame.index
    if "time" in index.names:
        timed = pd.DataFrame(index=index.get_level_values("time"))
        timed.attrs = table.frame.attrs
        written, _ = required_times(table._replace(frame=timed))
        clocked = clock.on_clock(network, written, table.source)
    elif table.notes.get("had_times"):
        raise InputError(
            f"{table.source}: has lost its times. To keep them, choose rows as in "
            "data.query('time == 60')."
        )
    else:
        moves = network.events or network.varies_in_time or not network.is_stationary
        groups = table.groups()
        if moves and groups and all(_AMOUNT.fullmatch(str(label)) for label in groups.labels):
            raise InputError(
                f"{table.source}: has no times, and its groups are numbers. If those are times, "
                "give a row for each individual, with a column 'time'. If all are at the start "
                "time, add that column too."
            )
        for name, cells in _unused(network, table):
            is_grouping = cells.dtype.kind in "fiu" and 2 * cells.nunique() <= len(cells)
            if names.hints_at_time(name) or (moves and is_grouping):
                raise InputError(
                    f"{table.source}: if {name!r} is the time of each snapshot, read the data "
                    f"with time={name!r}. If all are at the start time, leave that column out."
                )
        clocked = clock.Clocked(np.full(len(index), float(network.start_time)))
    return table.groups() or Groups("", [None], np.zeros(len(index), dtype=np.int64)), clocked


def _runs(rows: Ints, keys: Any) -> list[Ints]:
    """Sorted rows, split wherever their key changes."""
    return np.split(rows, np.flatnonzero(np.diff(keys[rows])) + 1)


def _empty(times: Floats, like: Floats) -> Series:
    return Series(times, np.full((len(times), like.shape[1]), np.nan))


def _snapshot(members: Ints, rows: Floats, weights: Floats, given: dict[str, Floats]) -> Snapshot:
    """Individuals that agree in every reading and covariate become one row."""
    cells = np.column_stack([rows[members], *(values[members] for values in given.values())])
    comparable = np.nan_to_num(cells, nan=np.inf)
    _, first, copies = np.unique(comparable, axis=0, return_index=True, return_inverse=True)
    kept = members[first]
    totals = np.bincount(copies.ravel(), weights[members]).astype(float)
    return Snapshot(rows[kept], totals, {name: values[kept] for name, values in given.items()})


def _curve(
    network: Network, name: str, values: Floats, parts: Sequence[Ints], table: Table
) -> Floats:
    """A covariate at the start and at each time. Laws read each individual's own in its place."""
    changes = (value.tree for event in network.events for _, value in event.changes)
    in_process = network.rate_covariates | network.start_covariates | names_in(*changes)
    members = np.concatenate(parts)
    differs = values[members] != values[members[0]]
    if name in in_process and differs.any():
        raise InputError(
            f"{table.where(members[differs.argmax()])}: the covariate {name!r} differs between "
            "individuals, but acts on the process, and not only on its observation. Give each "
            f"value a group, with by= and a copy of that column; or give {name!r} a table."
        )
    return np.full(len(parts) + 1, values[members[0]])
