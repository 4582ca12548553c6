"""Where a table stands among a file's rows, if its times run down a column."""

import collections
import itertools
from collections.abc import Sequence

from rn_ssm.data.cells import is_missing
from rn_ssm.data.columns import Grid
from rn_ssm.data.names import folded, hints_at_time, is_unit, names_time, unit_in
from rn_ssm.data.rows import Row, is_summary, is_value
from rn_ssm.errors import InputError

_MOST_HEADER_ROWS = 6


def find_header(rows: list[Row], asked: Sequence[str]) -> Row | None:
    """The row that names the columns.

    Args:
        rows: The first rows of the file.
        asked: The names that the user gave, or 'time'. They tell a header from a title.
    """
    spanning = _spanning_header(rows, asked)
    if spanning is not None and heads_times(spanning, rows, asked):
        return spanning
    # An instrument's export may have other tables, such as a map of the plate, before this one.
    for row in rows:
        if row.filled > 1 and heads_times(row, rows, asked):
            is_title_or_units = spanning is not None and _head_one_table(row, spanning, rows)
            return spanning if is_title_or_units else row
    return spanning


def _head_one_table(one: Row, other: Row, rows: list[Row]) -> bool:
    """Whether no row of data stands between these two."""
    top, bottom = sorted([one.line, other.line])
    return not any(row.filled > 1 and row.has_values for row in rows if top < row.line < bottom)


def heads_times(header: Row, rows: list[Row], asked: Sequence[str]) -> bool:
    """Whether a cell of the row names a time, and a column of values stands under it."""
    wanted = set(map(folded, asked))
    for column, name in enumerate(header.cells):
        if name and (folded(name) in wanted or names_time(name)) and not is_value(name):
            for row in _rows_under(header, rows):
                if is_value(row.cell(column)):
                    if row.filled > 1 and row.width <= header.width:
                        return True
                    break
                if row.has_values and not any(map(is_summary, row.cells)):
                    break
    return False


def _rows_under(header: Row, rows: list[Row]) -> list[Row]:
    return list(itertools.islice((x for x in rows if x.line > header.line), _MOST_HEADER_ROWS))


def _spanning_header(rows: list[Row], asked: Sequence[str]) -> Row | None:
    """A row of names that spans the table, above the first row that starts with a value."""
    body = [row for row in rows if row.has_values]
    wide = [row for row in body if len(row.cells) > 1]
    if not wide or 2 * len(wide) < len(body):
        return None
    width = max(row.width for row in wide)
    counts = [sum(is_value(row.cell(i)) for row in wide) for i in range(width)]
    most = max(counts)
    filled = [i for i, count in enumerate(counts) if 2 * count > most]
    candidates: list[Row] = []
    for row in rows:
        first, *others = (row.cell(i) for i in filled)
        if is_value(first):
            if candidates:
                break
        elif all(others) and len(row.cells) > 1 and (first or others):
            candidates.append(row)
    return max(candidates, key=lambda row: _merit(row, candidates, asked), default=None)


def _merit(row: Row, candidates: list[Row], asked: Sequence[str]) -> tuple[int, ...]:
    """What makes a row the header, and not a title or a row of units, by order of weight."""
    present = set(map(folded, row.cells))
    is_units = all(not cell or cell[0] in "([" for cell in row.cells) or "-" in row.cells
    for above in candidates:
        if above.line == row.line - 1:
            pairs = zip(above.cells, row.cells, strict=False)
            is_units |= any(hints_at_time(name) and is_unit(cell) for name, cell in pairs)
    return (
        sum(folded(name) in present for name in asked),
        not row.has_values,
        not is_units,
        row.filled,
        any(map(hints_at_time, row.cells)),
        len(present - {""}),
        row.line,
    )


def with_row_names(rows: list[Row], lines: list[str], separator: str) -> list[Row]:
    """R's write.table gives its row names no cell in the header. This adds an empty one."""
    start = next((i for i, row in enumerate(rows) if row.has_values), 0)
    if start == 0:
        return rows
    header = rows[start - 1]
    body = rows[start:]
    width = len(header.cells) + 1
    if width < 3 or any(len(row.cells) != width for row in body):
        return rows
    labels = [row.cells[0] for row in body]
    if len(set(labels)) < len(labels) or not any(row.cells[-1] for row in body):
        return rows
    # With commas, the extra cell may as well come from a decimal comma.
    written = lines[body[0].line - 1]
    is_quoted = written.lstrip().startswith('"') and written.count('"') < 2 * width
    is_counted = separator != "," and labels == [str(i + 1) for i in range(len(labels))]
    if is_quoted or (is_counted and _leads_with_times(header, body)):
        return [*rows[: start - 1], header._replace(cells=["", *header.cells]), *body]
    return rows


def _leads_with_times(header: Row, body: list[Row]) -> bool:
    """Whether the column that is named as the time comes in order, once the names are shifted."""
    for column, name in enumerate(header.cells, 1):
        if names_time(name):
            cells = [row.cells[column] for row in body]
            try:
                values = [float(cell) for cell in cells]
            except ValueError:
                return all(map(is_value, cells))
            return values == sorted(values)
    return False


def grid_below(
    header: Row, rows: list[Row], source: str, separator: str, *, padded: bool = False
) -> tuple[Grid, list[str]]:
    """The table under a header, and a warning for anything after it that was left out.

    `padded` says that rows may end early, as they do in a workbook.
    """
    rows = [row for row in rows if row.line > header.line]
    further_headers = _further_headers(header, rows)
    rows = rows[len(further_headers) :]
    written = header.cells
    header = _completed(header, further_headers)
    if not rows:
        raise InputError(f"{source}, line {header.line}: there are no rows under the header.")
    end = _end_of_table(header, rows)
    while end > 1 and _is_note(rows[end - 1], header):
        end -= 1
    warnings = []
    if any(row.filled > 1 and row.has_values for row in rows[end:]):
        warnings.append(left_out(source, rows[end].line))
    # Files that were joined end to end repeat their header.
    rows = [row for row in rows[:end] if row.cells != written]

    width = header.width
    for row in rows:
        is_short = len(row.cells) < width and not padded and not any(map(is_summary, row.cells))
        # A remark may stand under an empty name, but a number there may be half of 2,5.
        is_long = any(row.cells[len(header.cells) :]) or any(map(is_value, row.cells[width:]))
        if is_short or is_long:
            raise InputError(
                f"{source}, line {row.line}: has {len(row.cells)} cells, but the header on line "
                f"{header.line} has {width}. Keep the separator for an empty cell, quote a cell "
                "that holds one, and start a comment with #."
            )
    full = [row.cells[:width] + [""] * (width - len(row.cells)) for row in rows]
    texts = [list(column) for column in zip(*full, strict=True)]
    # A table need not start in the first column.
    first = next(i for i in range(width) if header.cells[i] or any(texts[i]))
    lines = [row.line for row in rows]
    units = {
        column: cell
        for row in further_headers
        for column, cell in enumerate(row.cells[first:])
        if unit_in(cell)
    }
    grid = Grid(header.cells[first:width], texts[first:], source, separator, lines, units=units)
    return grid, warnings


def refuse_longer_rows(rows: list[Row], source: str, separator: str) -> None:
    """Names over rows that all have more cells are no table, and the message can say why."""
    for header, row in itertools.pairwise(rows):
        if header.has_values:
            return
        if any(map(hints_at_time, header.cells)) and 1 < header.width < row.width:
            grid_below(header, rows, source, separator)


def left_out(source: str, line: int) -> str:
    return (
        f"{source}: the table ends before line {line}, and what follows was left out. For a later "
        "table, pass its title as sheet= or --sheet."
    )


def _further_headers(header: Row, rows: list[Row]) -> list[Row]:
    """The rows of units or of more names. Numbers count too, if they tell equal names apart."""
    names = list(filter(None, header.cells))
    has_equal_names = len(set(names)) < len(names)
    first = header.cells.index(names[0])

    def is_further(row: Row) -> bool:
        return _is_header_row(row) or (has_equal_names and not row.cell(first))

    return list(itertools.takewhile(is_further, rows[:_MOST_HEADER_ROWS]))


def _completed(header: Row, further: list[Row]) -> Row:
    """The header, with the rows under it added to each name that is empty or not unique."""
    if not further:
        return header
    counts = collections.Counter(header.cells)
    first = next(i for i, name in enumerate(header.cells) if name)
    names = []
    for i in range(max(len(row.cells) for row in (header, *further))):
        name = header.cell(i)
        # Left of the names, only a row of its own names a column, as pandas writes an index's.
        more = [row.cell(i) for row in further if row.cell(i) and (i > first or row.width <= first)]
        if more and (not name or counts[name] > 1):
            name = " ".join(filter(None, [name, *more]))
        names.append(name)
    return header._replace(cells=names)


def _is_header_row(row: Row) -> bool:
    """Whether a row under the header holds units, a rule or other names."""
    if not any(character.isdecimal() for cell in row.cells for character in cell):
        return True
    has_gaps = any(is_missing(cell) for cell in row.cells if cell not in ("", "-"))
    return not (row.has_values or has_gaps)


def _end_of_table(header: Row, rows: list[Row]) -> int:
    """The position of the row after an empty line at which notes or another table begin."""
    key = next((i for i, cell in enumerate(rows[0].cells) if is_value(cell)), 0)

    def is_data(row: Row) -> bool:
        values = sum(map(is_value, row.cells))
        is_total = values and any(map(is_summary, row.cells))
        return bool(is_value(row.cell(key)) or is_total or 2 * values > header.filled)

    for i, row in enumerate(rows):
        if i and row.follows_gap and not is_data(row) and row.cells != header.cells:
            between = list(itertools.takewhile(lambda other: not is_data(other), rows[i:]))
            if i + len(between) == len(rows) or any(other.filled > 1 for other in between[1:]):
                return i
            # A lone row before more data is a mistake, unless it heads or titles another table.
            following = rows[i + len(between)]
            if (row.filled > 1 and not row.has_values) or following.width != rows[0].width:
                return i
    return len(rows)


def _is_note(row: Row, header: Row) -> bool:
    return not row.has_values and (row.filled == 1 or len(row.cells) != len(header.cells))
