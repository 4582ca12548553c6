"""Tables whose rows or columns are labelled by an index of the model."""

import collections
import itertools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from rn_ssm.arrays import Ints
from rn_ssm.data import names
from rn_ssm.data.cells import Column, Origin, decimal_marks, is_missing, is_reading
from rn_ssm.data.layout import MAX_MEGABYTES, SEPARATORS
from rn_ssm.data.rows import Row, read_sheets, text_rows
from rn_ssm.errors import FilterWarning, InputError, listing, suggest
from rn_ssm.files import decode, read_bytes, split_lines

UNKNOWN = -1

_ROWS_SAMPLED = 50


def plain_table(
    path: Path,
    sheet: str | None = None,
    encoding: str | None = None,
    keeps_short_rows: bool = False,
) -> list[Column]:
    """The columns of a CSV, TSV or xlsx table that has no times.

    With `keeps_short_rows`, a row that has only a number in its first cell is no note.
    """
    content = read_bytes(path, MAX_MEGABYTES)
    source = str(path)
    if content.startswith(b"PK\x03\x04"):
        book = read_sheets(content, source)[0]
        if sheet is not None and sheet not in book:
            raise InputError(f"{source}: has no sheet {sheet!r}.{suggest(sheet, book)}")
        sheets = [rows for name, rows in book.items() if rows and sheet in (None, name)]
        if len(sheets) > 1:
            raise InputError(f"{source}: has several sheets. Save each table in a file of its own.")
        rows, separator = sheets[0] if sheets else [], ""
    else:
        lines = split_lines(decode(content, path, encoding))
        sample = lines[:_ROWS_SAMPLED]
        separator = max(SEPARATORS, key=lambda x: _evenness(text_rows(sample, x, source, False), x))
        rows = text_rows(lines, separator, source)
    # Titles and notes have one cell. So has every row of a list of labels.
    if first := next((row.line for row in rows if row.width > 1), 0):
        rows = [
            row
            for row in rows
            if row.width > 1 or (keeps_short_rows and row.line > first and is_reading(row.cells[0]))
        ]
    elif keeps_short_rows:
        # In a lone column, the header is the last of the words above the first number.
        top = itertools.takewhile(lambda row: not is_reading(row.cells[0]), rows)
        for i in [i for i, row in enumerate(top) if not is_missing(row.cells[0])][-1:]:
            rows = [row._replace(cells=[row.cells[0].rstrip(",;")]) for row in rows[i:]]
    if len(rows) < 2:
        raise InputError(f"{source}: found no table. It needs a header, and rows under it.")
    width = collections.Counter(row.width for row in rows[1:]).most_common(1)[0][0]
    start = next(i for i, row in enumerate(rows) if row.width >= width - 1 or row is rows[-2])
    header, *body = rows[start:]
    # R gives its row names no cell in the header.
    titles = [""] * (len(header.cells) == width - 1) + header.cells[: header.width]
    for row in filter(lambda row: row.width > len(titles), body):
        raise InputError(
            f"{source}, line {row.line}: has {row.width} cells, but the header on line "
            f"{header.line} has {len(titles)}. Quote a cell that holds the separator."
        )
    cells = np.array(
        [(row.cells + [""] * len(titles))[: len(titles)] for row in body], dtype=object
    )
    origin = Origin(source, separator, decimal_marks(set(cells.flat)))
    numbers = np.array([row.line for row in body])
    columns = [Column(name, cells[:, i], origin, numbers) for i, name in enumerate(titles)]
    return [column for column in columns if column.name or any(column.cells)]


def _evenness(rows: list[Row], separator: str) -> tuple[bool, bool]:
    """Whether it splits most rows alike, and is no mere space within labels, as in New York."""
    # Columns of unequal length leave empty cells at the ends of rows.
    widths = [row.width for row in rows], [len(row.cells) for row in rows]
    usual = (collections.Counter([1, *each]).most_common(1)[0] for each in widths)
    is_even = any(width > 1 and 2 * count > len(rows) for width, count in usual)
    has_numbers = any(is_reading(cell) for row in rows for cell in row.cells)
    return is_even and (separator != " " or has_numbers), separator != " "


def label_key(text: str) -> str:
    """A label without the differences that a spreadsheet or a typist makes."""
    if is_missing(text):
        return ""
    key = names.folded(text.replace("–", "-"))
    return text if text[:1] == "-" else re.sub(r"^0+(?=\d+$)|(?<=\d)\.0$", "", key)


def label_places(labels: Sequence[str], cells: Sequence[str]) -> Ints:
    """The position of each cell among the labels, or UNKNOWN."""
    keys = collections.Counter(map(label_key, labels))
    loose = {label_key(x): i for i, x in enumerate(labels) if keys[label_key(x)] == 1}
    exact = {label: i for i, label in enumerate(labels)}
    found = {x: exact.get(x, loose.get(label_key(x), UNKNOWN)) for x in set(cells)}
    return np.array([found[cell] for cell in cells], dtype=np.int64)


def member_numbers(
    labels: Sequence[tuple[str, Sequence[str]]],
    cells: Sequence[Sequence[str]],
    where: Callable[[int], str],
    source: str,
    keys: Ints | None = None,
    may_lack: bool = False,
) -> Ints:
    """The member that each row of a table is about, with the last index running fastest.

    A row whose label is not the model's gets UNKNOWN, and a warning. It is an error if it could be
    the misspelling of a row that is missing.

    Args:
        labels: Each index of the family, with its labels.
        cells: For each index, the rows' labels.
        where: The place of a row.
        source: The table's name.
        keys: Over the rows, such as a code for their times. A member has one row for each at most.
        may_lack: Whether a member may have no row, if each of its labels has some.
    """
    places = [label_places(own, x) for (_, own), x in zip(labels, cells, strict=True)]
    shape = [len(own) for _, own in labels]
    is_known = np.all([each != UNKNOWN for each in places], axis=0)
    numbers = np.where(is_known, np.ravel_multi_index(places, shape, mode="clip"), UNKNOWN)
    keys = np.zeros(len(numbers), dtype=np.int64) if keys is None else keys
    seen: dict[tuple[int, int], int] = {}
    for row in np.flatnonzero(is_known).tolist():
        if (first := seen.setdefault((keys[row], numbers[row]), row)) != row:
            member = ", ".join(repr(each[row]) for each in cells)
            earlier = where(first).rpartition(", ")[2]
            again = "" if where(first) == where(row) else f"; see also {earlier}"
            raise InputError(f"{where(row)}: {member} is there twice{again}.")

    is_complete = np.bincount(keys[is_known], minlength=keys.max() + 1) == np.prod(shape)
    for (index, own), texts, found in zip(labels, cells, places, strict=True):
        present = np.concatenate(
            [x for (i, _), x in zip(labels, places, strict=True) if i == index]
        )
        lacking = [own[i] for i in np.setdiff1d(np.arange(len(own)), present)]
        for row in np.flatnonzero((found == UNKNOWN) & ~is_complete[keys])[:1]:
            hint = suggest(texts[row], lacking or own)
            raise InputError(f"{where(row)}: {texts[row]!r} is no label of {index!r}.{hint}")
        if lacking:
            raise InputError(
                f"{source}: has nothing for the {index} {listing(map(repr, lacking))}."
            )
        if extra := dict.fromkeys(texts[row] for row in np.flatnonzero(found == UNKNOWN)):
            text = f"{source}: leaves out {listing(extra)}, which the index {index!r} lacks."
            warnings.warn(text, FilterWarning, stacklevel=2)
    if not may_lack:
        for number in np.setdiff1d(np.arange(np.prod(shape)), numbers)[:1]:
            raise InputError(f"{source}: has nothing for {member_text(labels, number)}.")
    return numbers


def member_text(labels: Sequence[tuple[str, Sequence[str]]], number: int) -> str:
    """A member's labels, for a message."""
    places = np.unravel_index(number, [len(own) for _, own in labels])
    return ", ".join(repr(own[int(i)]) for (_, own), i in zip(labels, places, strict=True))


def with_labels(
    labels: Mapping[str, Sequence[str]], indexes: Sequence[str]
) -> list[tuple[str, Sequence[str]]]:
    return [(index, labels[index]) for index in indexes]
