"""The columns that a model observes, as one row for each time, of numbers that fit their laws."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data import names
from rn_ssm.data.cells import CellError, Origin, as_text, numbers, ranks, split_bound
from rn_ssm.data.frames import Table
from rn_ssm.data.reshape import numbered_families, wells
from rn_ssm.errors import InputError
from rn_ssm.model.domains import REAL
from rn_ssm.model.layout import Extra
from rn_ssm.model.network import Network

# A smaller frame is converted whole, since picking columns in pandas costs more than filtering it.
_FEW_CELLS = 2000


class Readings(NamedTuple):
    """Cells over (row, column).

    Attributes:
        values: NaN for an empty cell, and its bound for a censored one.
        signs: '<', '<=', '>' or '>=' for a censored cell, else ''. None if there is no such cell.
    """

    values: Floats
    signs: Any = None


def own_columns(network: Network) -> tuple[str, ...]:
    """The columns that the user's model observes, without those for replicates and bounds."""
    return network.columns[: network.own_columns]


def require_observations(network: Network) -> None:
    if not network.columns:
        raise InputError(
            f"{network.source}: the model observes nothing. Add a line such as "
            f"'observe y ~ Poisson({network.species[0]})', or use with_observations."
        )


def parse_cells(cells: Any, describe: Callable[[int, int], str]) -> Readings:
    """Objects over (row, column): numbers, empty cells and text such as '<5'.

    `describe` says which cell is in a row and a column, for a message.
    """
    values = np.empty(cells.shape)
    signs = np.full(cells.shape, "", dtype="U2")
    for column, objects in enumerate(cells.T):
        plain = pd.to_numeric(pd.Series(objects, dtype=object), errors="coerce")
        values[:, column] = plain.to_numpy(float, na_value=np.nan)
        rows = np.flatnonzero(np.isnan(values[:, column]) & pd.notna(objects))
        split = [split_bound(as_text(cell)) for cell in objects[rows]]
        signs[rows, column] = [sign for sign, _ in split]
        try:
            values[rows, column] = numbers([number for _, number in split], Origin())
        except CellError as error:
            raise InputError(f"{describe(rows[error.index], column)} {error.problem}.") from None
    return Readings(values, signs if (signs != "").any() else None)


def observed_readings(network: Network, table: Table) -> Readings:
    """The cells of the model's own columns."""
    require_observations(network)
    header = np.asarray(table.frame.columns).tolist()  # far faster than pandas' own
    wanted = own_columns(network)
    positions = [_position(name, len(wanted), table, header) for name in wanted]
    if len(set(positions)) < len(positions):
        raise InputError(f"{table.source}: needs a column of its own for each of {wanted}.")
    if len(table.frame) * len(header) < _FEW_CELLS:
        picked = table.frame.values.take(positions, axis=1)
        if picked.dtype.kind in "fiu" or all(type(cell) in (float, int) for cell in picked.flat):
            return Readings(np.ascontiguousarray(picked, dtype=float))
    return _readings_at(table, positions)


def covariate_column(table: Table, name: str) -> Floats:
    """A column that must hold finite numbers. Empty cells are NaN."""
    header = table.frame.columns.tolist()
    if not names.matching_columns(name, header):
        raise InputError(
            f"{names.no_such_column(name, header, table.source)} The model's line 'covariate "
            f"{name}' asks for it. For another table, name its file, or use with_covariates."
        )
    position = names.find_column(name, header, table.source)
    values, signs = _readings_at(table, [position])
    if signs is not None:
        row = int(np.argmax(signs != ""))
        cell = table.frame.iloc[row, position]
        raise InputError(f"{table.where(row)}: {cell!r} in column {name!r} is not a number.")
    if np.isinf(values).any():
        where = table.where(int(np.isinf(values).argmax()))
        raise InputError(f"{where}: the covariate {name!r} must be finite, or empty.")
    return values[:, 0]


def _readings_at(table: Table, positions: Sequence[int]) -> Readings:
    frame = table.frame.iloc[:, positions]
    worded = {name: dtype for name, dtype in frame.dtypes.items() if dtype.kind not in "fiub"}
    if not worded:
        return Readings(np.ascontiguousarray(frame.to_numpy(dtype=float, na_value=np.nan)))
    for name, dtype in worded.items():
        if name in table.notes.get("unreadable", {}):
            raise InputError(table.notes["unreadable"][name])
        if dtype.kind in "mMc":
            raise InputError(f"{table.source}: column {name!r} holds {dtype}, not numbers.")

    def describe(row: int, column: int) -> str:
        cell = f"{frame.iloc[row, column]!r} in column {frame.columns[column]!r}"
        return f"{table.where(row)}: {cell}, in the row {frame.index[row]},"

    return parse_cells(frame.to_numpy(dtype=object), describe)


def _position(name: str, count: int, table: Table, header: list[Any]) -> int:
    """Where an observed column is. `count` is the number that the model observes."""
    found = names.matching_columns(name, header)
    if len(found) > 1:
        raise InputError(
            f"{table.source}: {len(found)} columns are called {name!r}. Rename the others, or pass "
            "replicates=True if they are readings of the same state."
        )
    if found:
        return found[0]
    if count == 1 and table.notes.get("unnamed") in header:
        return header.index(table.notes["unnamed"])

    # The name may be among a long table's labels, or be what a wide one's columns all measure.
    message = names.no_such_column(name, header, table.source)
    worded = [(x, cells) for x, cells in table.frame.items() if cells.dtype.kind not in "fiu"]
    for heading, cells in worded:
        if names.folded(name) in map(names.folded, cells.unique()):
            advice = f"read the data with names_from={heading!r}"
            raise InputError(f"{message} It is in the column {heading!r}: {advice}.")
    is_family = wells(header) or numbered_families(header)
    could_be_wide = is_family or (len(header) - len(worded) > 1 and not message.endswith("?"))
    if count == 1 and could_be_wide and table.groups() is None:
        message += f" If each column is a series of {name!r}, read the data with by='columns'."
    if count == 1 and is_family:
        message += " If they are readings of the same state, pass replicates=True."
    raise InputError(message)


def checked_rows(
    network: Network, times: Floats, data: Any, where: Callable[[int], str] = lambda _: "The data"
) -> Floats:
    """The data over (time, column), once every value is one that its law can produce."""
    shape = (len(times), len(network.columns))
    try:
        rows = np.array(data, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{where(0)}: must be numbers, with NaN for empty cells.") from None
    if rows.size != shape[0] * shape[1] or len(rows) != shape[0]:
        raise InputError(
            f"{where(0)}: each row needs one value for each of {list(network.columns)}, "
            "as in data[model.observed].to_numpy()."
        )
    rows = rows.reshape(shape)
    check_readings(network, times, Readings(rows), where)
    return rows


def check_readings(
    network: Network, times: Floats, readings: Readings, where: Callable[[int], str]
) -> None:
    """Refuse a value that its law cannot produce. A bound may be any finite number."""
    laws = (each.law for each in network.observations for _ in each.columns)
    for i, law in zip(range(readings.values.shape[1]), laws, strict=False):
        outcomes = law.outcomes
        values = readings.values[:, i]
        if outcomes is None or (outcomes is REAL and not np.isinf(values).any()):
            continue
        with np.errstate(invalid="ignore"):
            is_valid = outcomes.holds(values) | np.isnan(values)
        if readings.signs is not None:
            is_valid |= (readings.signs[:, i] != "") & np.isfinite(values)
        row = int(is_valid.argmin())
        if not is_valid[row]:
            raise InputError(
                f"{where(row)}: at time {times[row]:g}, column {network.columns[i]!r} is "
                f"{values[row]:.12g}, but {law.text} must be {outcomes.words}."
            )


def one_row_each(
    columns: tuple[str, ...], readings: Readings, targets: Ints
) -> tuple[Floats, tuple[Extra, ...]]:
    """Spread the replicates and the censored cells of each time along one row.

    Args:
        columns: The names of the observed columns.
        readings: Over (reading, column).
        targets: The row that each reading goes to, over (reading,).

    Returns:
        The rows, with the observed columns first, and what each further column is.
    """
    own, further = [], []
    extras: list[Extra] = []
    for i, name in enumerate(columns):
        values = readings.values[:, i]
        signs = np.full(len(values), "") if readings.signs is None else readings.signs[:, i]
        for sign in sorted({"", *signs.tolist()}):
            chosen = (signs == sign) & ~np.isnan(values)
            # Plain readings keep their replicate's place, as a joint law reads several columns.
            places = ranks(targets[chosen]) if sign else ranks(targets)[chosen]
            block = np.full((targets.max() + 1, places.max(initial=0) + 1), np.nan)
            block[targets[chosen], places] = values[chosen]
            if not sign:
                own.append(block[:, :1])
            further.append(block if sign else block[:, 1:])
            extras += [(name, sign or None)] * further[-1].shape[1]
    return np.hstack(own + further), tuple(extras)


def one_value_each(name: str, values: Floats, targets: Ints, where: Callable[[int], str]) -> Floats:
    """A covariate's value at each time. The replicates that give one must agree on it."""
    shared = np.full(int(targets.max()) + 1, np.nan)
    is_given = ~np.isnan(values)
    shared[targets[is_given]] = values[is_given]
    differs = is_given & (values != shared[targets])
    if differs.any():
        row = int(differs.argmax())
        raise InputError(
            f"{where(row)}: the covariate {name!r} is {values[row]:g} here, but "
            f"{shared[targets[row]]:g} in another replicate. It has one value at each time: give "
            "readings under other conditions a column and an 'observe' line of their own."
        )
    return shared
