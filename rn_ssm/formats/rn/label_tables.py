"""An index's labels, and a family's values, from a line or from a table."""

import collections
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data.cells import CellError, Column
from rn_ssm.data.labels import (
    UNKNOWN,
    label_places,
    member_numbers,
    member_text,
    plain_table,
    with_labels,
)
from rn_ssm.data.names import find_column, matching_columns
from rn_ssm.errors import InputError, listing
from rn_ssm.formats.rn.lines import IndexLine, located
from rn_ssm.model.indexing import listed, unquoted

MAX_LABELS = 5000
# A long table of pairs may leave out its zeros. With this share of all, it seems to lack a row.
_NEARLY_ALL = 0.75
_RANGE = re.compile(r"(-?[0-9]{1,9})\s*:\s*(-?[0-9]{1,9})(?:\s*:\s*([1-9][0-9]{0,8}))?")

Labels = Sequence[tuple[str, Sequence[str]]]


def index_labels(lines: Sequence[IndexLine]) -> dict[str, tuple[str, ...]]:
    """Those of each index, in order."""
    found: dict[str, tuple[str, ...]] = {}
    for line in lines:
        with located(line.where):
            if line.name in found or line.name == "time":
                raise InputError(f"{line.name!r} is defined twice.")
            labels = _from_file(line.path, line.name) if line.path else _from_text(line.text)
            if len(labels) > MAX_LABELS:
                raise InputError(f"an index has at most {MAX_LABELS:,} labels.")
            for label, count in collections.Counter(labels).items():
                if count > 1 or not label:
                    raise InputError(
                        f"the label {label!r} is {'there twice' if label else 'empty'}."
                    )
                if not label.isprintable() or any(label == each.name for each in lines):
                    raise InputError(f"{label!r} cannot be a label. Rename it.")
            found[line.name] = tuple(labels)
    return found


def _from_text(text: str) -> list[str]:
    labels: list = []
    for part in listed(text):
        if match := _RANGE.fullmatch(part):
            numbers = range(int(match[1]), int(match[2]) + 1, int(match[3] or 1))
            if not numbers:
                raise InputError(f"the range {part} must rise.")
            labels += map(str, numbers[: MAX_LABELS + 1 - len(labels)])
        else:
            labels.append(unquoted(part))
    return labels


def _from_file(path: Path, index: str) -> list[str]:
    columns = plain_table(path)
    header = [column.name for column in columns]
    if len(columns) == 1:  # then a title cannot be told from the rows by its width
        [column] = columns
        for row in matching_columns(index, column.text)[: not matching_columns(index, header)]:
            columns, header = [column.take(slice(row + 1, None))], [index]
    column = columns[find_column(index, header, str(path))]
    labels = list(dict.fromkeys(filter(None, column.text)))
    member_numbers([(index, labels)], [column.text], column.where, str(path), may_lack=True)
    if "" in column.text:
        raise InputError(f"{column.where(column.text.index(''))}: has no {index}.")
    return labels


def table_values(
    path: Path,
    stem: str,
    indexes: Sequence[str],
    every: Mapping[str, Sequence[str]],
    skips_zeros: bool,
) -> dict[tuple[int, ...], float]:
    """Each member's value, by its position along each index.

    Args:
        path: A table with a column for each index and one for the values, or a labelled matrix.
        stem: The family's name.
        indexes: The family's.
        every: The labels of each index.
        skips_zeros: Whether to leave out the values that are 0.
    """
    columns = plain_table(path)
    labels = with_labels(every, indexes)
    shape = [len(own) for _, own in labels]
    titles = [column.name for column in columns[1:]]
    is_wide = len(labels) == 2 and any(
        (label_places(x, titles) != UNKNOWN).any() for _, x in labels
    )
    numbers, values = _matrix(columns, labels) if is_wide else _long(columns, stem, labels)
    if not skips_zeros and len(numbers) < math.prod(shape):
        values = np.bincount(numbers, values, math.prod(shape)).astype(float)
        numbers = np.arange(len(values))
    kept = np.argsort(numbers)
    kept = kept[values[kept] != 0] if skips_zeros else kept
    places = np.transpose(np.unravel_index(numbers[kept], shape)).tolist()
    return dict(zip(map(tuple, places), values[kept].tolist(), strict=True))


def _matrix(columns: list[Column], labels: Labels) -> tuple[Ints, Floats]:
    """Its rows are the first index, unless they have the other one's name, or only its labels."""
    side, *body = columns
    source = side.origin.source
    fits = [(label_places(own, side.text) != UNKNOWN).sum() for _, own in labels]
    is_named = [bool(matching_columns(index, [side.name])) for index, _ in labels]
    is_turned = (is_named[1], fits[1]) > (is_named[0], fits[0])
    down, across = labels[::-1] if is_turned else labels
    rows = member_numbers([down], [side.text], side.where, source)
    titles = [column.name for column in body]
    places = member_numbers([across], [titles], lambda _: f"{source}, in the header", source)
    kept = np.flatnonzero(rows != UNKNOWN)
    matrix = np.empty((len(down[1]), len(across[1])))
    for column, place in zip(body, places, strict=True):
        if place != UNKNOWN:
            matrix[rows[kept], place] = _values(column, kept, [side])
    return np.arange(matrix.size), (matrix.T if is_turned else matrix).ravel()


def _long(columns: list[Column], stem: str, labels: Labels) -> tuple[Ints, Floats]:
    """A pair of one index is in the first two columns that have its labels, by any names."""
    source = columns[0].origin.source
    header = [column.name for column in columns]
    indexes = [index for index, _ in labels]
    is_square = len(set(indexes)) < len(indexes)
    named = [columns[i] for i in matching_columns(stem, header)]
    keys: list[Column] = []
    for index, own in labels:
        free = [x for x in columns if x not in keys + named]
        holding = [x for x in free if 2 * (label_places(own, x.text) != UNKNOWN).sum() >= len(own)]
        called = (
            [] if is_square else [free[i] for i in matching_columns(index, [x.name for x in free])]
        )
        if not (called or holding):
            raise InputError(
                f"{source}: no column has the labels of {index!r}, which are {listing(own, 5)}. "
                f"Give the table a column {index!r}, or label the rows and columns of a matrix."
            )
        keys.append((called or holding)[0])
    others = [column for column in columns if column not in keys]
    is_only = len(labels) > 1 and len(others) == 1
    column = others[0] if is_only else columns[find_column(stem, header, source)]
    cells = [key.text for key in keys]
    numbers = member_numbers(labels, cells, column.where, source, may_lack=is_square)
    kept = np.flatnonzero(numbers != UNKNOWN)
    if is_square and len(labels) == 2:
        _require_pairs(labels, numbers[kept], source)
    return numbers[kept], _values(column, kept, keys)


def _require_pairs(labels: Labels, numbers: Ints, source: str) -> None:
    size = len(labels[0][1])
    has_diagonal = (numbers % (size + 1) == 0).any()
    if len(numbers) > _NEARLY_ALL * size * (size - (not has_diagonal)):
        lacking = np.setdiff1d(np.arange(size * size), numbers)
        for number in lacking if has_diagonal else lacking[lacking % (size + 1) > 0]:
            pair = member_text(labels, number)
            raise InputError(f"{source}: has most pairs, but not {pair}. If it is 0, add that row.")


def _values(column: Column, rows: Ints, keys: list[Column]) -> Floats:
    column = column.take(rows)
    try:
        values = column.numbers()
    except CellError as error:
        raise column.error(error.index, error.problem.partition(". Leave")[0]) from None
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        member = ", ".join(repr(key.text[rows[row]]) for key in keys)
        raise InputError(f"{column.where(row)}: {member} has no number in column {column.name!r}.")
    return values
