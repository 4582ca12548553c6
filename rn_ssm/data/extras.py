"""Replicates and censored cells to further columns, so that each time has one row of numbers."""

from collections.abc import Callable

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data.readings import Readings
from rn_ssm.data.reshape import ranks
from rn_ssm.errors import InputError
from rn_ssm.model.columns import Extra


def one_row_each(
    columns: tuple[str, ...], readings: Readings, targets: Ints
) -> tuple[Floats, tuple[Extra, ...]]:
    """Spread the readings of each time along one row.

    Args:
        columns: The names of the observed columns.
        readings: Over (reading, column).
        targets: The row that each reading goes to, over (reading,).

    Returns:
        The rows, with the observed columns first, and what each further column is.
    """
    count = int(targets.max()) + 1
    # Plain readings keep their replicate's place, since a joint law reads several columns of it.
    replicate = ranks(targets)
    own = []
    further = []
    extras: list[Extra] = []
    for i, name in enumerate(columns):
        values = readings.values[:, i]
        signs = np.full(len(values), "") if readings.signs is None else readings.signs[:, i]
        plain = (signs == "") & ~np.isnan(values)
        block = _block(count, targets[plain], replicate[plain], values[plain])
        own.append(block[:, :1])
        further.append(block[:, 1:])
        extras += [(name, None)] * (block.shape[1] - 1)
        for sign in np.unique(signs[signs != ""]).tolist():
            censored = signs == sign
            block = _block(count, targets[censored], ranks(targets[censored]), values[censored])
            further.append(block)
            extras += [(name, sign)] * block.shape[1]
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


def _block(count: int, rows: Ints, places: Ints, values: Floats) -> Floats:
    block = np.full((count, places.max(initial=0) + 1), np.nan)
    block[rows, places] = values
    return block
