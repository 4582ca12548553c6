"""Where the table stands in a file, whatever its separator, preamble and notes."""

import collections
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rn_ssm.data import names
from rn_ssm.data.cells import (
    CellError,
    Column,
    Origin,
    decimal_marks,
    is_missing,
    is_number,
    is_reading,
    numbers,
)
from rn_ssm.data.names import folded, hints_at_time, is_summary, names_time
from rn_ssm.data.rows import DITTO, Row, is_comment, is_value, read_sheets, text_rows
from rn_ssm.data.times import is_time
from rn_ssm.errors import InputError, listing, suggest
from rn_ssm.files import PathLike, decode, read_bytes, split_lines
from rn_ssm.findings import Finding, Kind

MAX_MEGABYTES = 200
# As `time=`, the times are the columns' names. As `by=`, each column is a series.
COLUMNS = "columns"

SEPARATORS = "\t;|, "
_DITTOS = {DITTO, "''", "”", "“", "„", "〃", "ditto"}
_ROWS_SAMPLED = 200
_MOST_HEADER_ROWS = 20
# What heads a row of numbers that describe the columns.
_DESCRIPTIONS = re.compile(r"(dose|conc|dilution|temp|lat|lon|pop|wavelength|gain|moi|ph\b).*")
_NO_TABLE = (
    "found no table. It needs a header that names two or more columns, then rows with a time in "
    "each. If the times are the names of the columns, pass time='columns'. If each row is another "
    "individual, pass snapshots=True."
)


class Request(NamedTuple):
    """The arguments of `read_data`, with `time` and `by` as lists."""

    time: Sequence[str] = ()
    by: Sequence[str] = ()
    sheet: str | None = None
    names_from: str | None = None
    values_from: str | None = None
    replicates: bool = False
    time_format: str | None = None
    encoding: str | None = None
    snapshots: bool = False
    weights: str | None = None


class _Top(NamedTuple):
    """A header. If its cells in `times` are times, the table runs across; `name` is theirs."""

    row: Row
    times: range = range(0)
    name: str | None = None


def read_columns(path: PathLike, request: Request, found: list[Finding]) -> list[Column]:
    """The table of a CSV, TSV or xlsx file. What is left out is added to `found`."""
    content = read_bytes(path, MAX_MEGABYTES)
    origin = Origin(str(path))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an xls file, or has a password. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        sheets, is_1904 = read_sheets(content, origin.source)
        origin = origin._replace(separator="", serials="excel 1904" if is_1904 else "excel")
        top, rows = _in_workbook(sheets, origin.source, request)
    else:
        lines = split_lines(decode(content, path, request.encoding))
        top, rows, separator = _in_text(lines, origin.source, request)
        origin = origin._replace(separator=separator)
    rows = [row for row in rows if row.line > top.row.line]
    rows = _without_comments(top, rows, origin, request.by, found)
    if top.times:
        columns = _across(top, rows, origin, request.by, found)
    else:
        columns = _down(top.row, rows, origin, found)
    marks = decimal_marks({cell for column in columns for cell in column.cells})
    for column in columns:
        column.origin = column.origin._replace(marks=marks)
        for row in 1 + np.flatnonzero([cell in _DITTOS for cell in column.cells[1:]]):
            column.cells[row] = column.cells[row - 1]
    return columns


def _in_text(lines: list[str], source: str, request: Request) -> tuple[_Top, list[Row], str]:
    """The top of the table, the rows, and the first separator by which there is a table."""
    start = 1 if re.fullmatch(r'"?sep=."?', lines[0]) else 0
    if request.sheet is not None:
        # A list of settings may have the title earlier.
        titled = [i for i, x in enumerate(lines, 1) if x.strip(SEPARATORS + '"') == request.sheet]
        if not titled:
            raise InputError(
                f"{source}: is not a workbook, so it has no sheet {request.sheet!r}, and no table "
                "has that title."
            )
        start = titled[-1]
    versions = [[""] * start + lines[start:]]
    # numpy's savetxt writes the header as a comment.
    at = start + len(list(itertools.takewhile(is_comment, lines[start:]))) - 1
    if at >= start and any(map(names_time, re.split(f"[#{SEPARATORS}]", lines[at]))):
        header = lines[at] if re.match("#[\t;|,]", lines[at]) else lines[at].lstrip("# ")
        versions.append([""] * at + [re.sub("^#", '"#"', header)] + lines[at + 1 :])
    samples = []
    for version, separator in itertools.product(versions, SEPARATORS):
        sample = text_rows(version[: start + _ROWS_SAMPLED], separator, source, strict=False)
        if top := _find_top(_with_row_names(sample, version, separator), request):
            return top, text_rows(version, separator, source), separator
        samples.append(sample)
    for sample in samples:
        # Names over rows that all have more cells are no table, and the message can say why.
        for header_row, row in itertools.pairwise(sample):
            if header_row.has_values:
                break
            if any(map(hints_at_time, header_row.cells)) and 1 < header_row.width < row.width:
                _require_cells(row, header_row, source)
    text_rows(lines[:_ROWS_SAMPLED], ",", source)  # a misplaced quote is the likelier cause
    raise InputError(f"{source}: {_NO_TABLE}")


def _in_workbook(
    sheets: dict[str, list[Row]], source: str, request: Request
) -> tuple[_Top, list[Row]]:
    """The one sheet that has a table, or the one whose table has times."""
    title = request.sheet
    if title is not None:
        titled = {
            name: rows[i + 1 :]
            for name, rows in sheets.items()
            for i, row in enumerate(rows)
            if row.filled == 1 and title in row.cells
        }
        if title not in sheets and not titled:
            raise InputError(f"{source}: has no sheet {title!r}.{suggest(str(title), sheets)}")
        sheets = {title: sheets[title]} if title in sheets else titled
    tops = {x: top for x in sheets if (top := _find_top(sheets[x][:_ROWS_SAMPLED], request))}
    timed = [x for x, top in tops.items() if top.times or any(map(hints_at_time, top.row.cells))]
    chosen = timed or list(tops)
    if len(chosen) > 1:
        raise InputError(
            f"{source}: the sheets {listing(map(repr, chosen))} each have a table. Choose one with "
            "sheet= or --sheet."
        )
    if not chosen:
        raise InputError(f"{source}: {_NO_TABLE}")
    top = tops[chosen[0]]
    # A workbook's rows end where their cells do.
    padding = [""] * len(top.row.cells)
    return top, [x._replace(cells=x.cells + padding[len(x.cells) :]) for x in sheets[chosen[0]]]


def _find_top(rows: list[Row], request: Request) -> _Top | None:
    """The header of a table that runs down, or the times of one that runs across."""
    time = request.time[0] if request.time else None
    others = filter(None, [request.names_from, request.values_from])
    header = _find_header(rows, [*(request.time or ["time"]), *request.by, *others])
    if header is not None and not request.replicates:
        header = _with_names_above(header, rows)
    if header is not None and time != COLUMNS and _heads_times(header, rows, request.time):
        return _Top(header)
    return _find_time_row(rows, time, header) or (None if header is None else _Top(header))


def _find_header(rows: list[Row], asked: Sequence[str]) -> Row | None:
    """The row that names the columns. The names that the user `asked` for tell it from a title."""
    spanning = _spanning_header(rows, asked)
    if spanning is not None and _heads_times(spanning, rows, asked):
        return spanning
    # An instrument's export may have other tables, such as a map of the plate, before this one.
    for row in rows:
        if row.filled > 1 and _heads_times(row, rows, asked):
            if spanning is None:
                return row
            top, bottom = sorted([row.line, spanning.line])
            is_apart = any(x.filled > 1 and x.has_values for x in rows if top < x.line < bottom)
            return row if is_apart else spanning
    return spanning


def _with_names_above(header: Row, rows: list[Row]) -> Row:
    """In rows such as Well, Strain and Time, the last may name the time, and the first the rest."""
    at = rows.index(header)
    last = [header, *_further_headers(header, rows[at + 1 :])][-1]
    if not names_time(last.cells[0]) or len(set(last.cells[1:])) > 1:
        return header
    while at and not rows[at].follows_gap and rows[at - 1].filled >= header.width - 1:
        at -= 1
    above = rows[at].cells[1 : header.width]
    is_telling = 1 < len(above) == len(set(above) - {""}) and not names_time(rows[at].cells[0])
    return last._replace(cells=[last.cells[0], *above]) if is_telling else header


def _heads_times(header: Row, rows: list[Row], asked: Sequence[str]) -> bool:
    """Whether a cell of the row names a time, and a column of values stands under it."""
    wanted = set(map(folded, asked))
    for column, name in enumerate(header.cells):
        if name and (folded(name) in wanted or names_time(name)) and not is_value(name):
            below = [row for row in rows if row.line > header.line]
            for row in below[len(_further_headers(header, below)) :][:_MOST_HEADER_ROWS]:
                if is_value(row.cell(column)) and row.filled > 1 and row.width <= header.width:
                    return True
                if row.has_values and not any(map(is_summary, row.cells)):
                    break
    return False


def _spanning_header(rows: list[Row], asked: Sequence[str]) -> Row | None:
    """A row of names that spans the table, above the first row that starts with a value."""
    body = [row for row in rows if row.has_values]
    wide = [row for row in body if len(row.cells) > 1]
    if not wide or 2 * len(wide) < len(body):
        return None
    counts = collections.Counter(i for row in wide for i, x in enumerate(row.cells) if is_value(x))
    most = max(counts.values())
    filled = sorted(i for i, count in counts.items() if 2 * count > most)
    candidates: list[Row] = []
    for row in rows:
        first, *others = (row.cell(i) for i in filled)
        if is_value(first) and candidates:
            break
        if not is_value(first) and all(others) and len(row.cells) > 1 and (first or others):
            candidates.append(row)

    def merit(row: Row) -> tuple[int, ...]:
        """What makes a row the header, and not a title or a row of units, by order of weight."""
        present = set(map(folded, row.cells))
        above = next((x.cells for x in candidates if x.line == row.line - 1), [])
        is_units = all(not cell or cell[0] in "([" for cell in row.cells) or "-" in row.cells
        is_units |= any(
            hints_at_time(x) and names.is_unit(row.cell(i)) for i, x in enumerate(above)
        )
        return (
            sum(folded(name) in present for name in asked),
            not row.has_values,
            not is_units,
            row.filled,
            any(map(hints_at_time, row.cells)),
            len(present - {""}),
            row.line,
        )

    return max(candidates, key=merit, default=None)


def _with_row_names(rows: list[Row], lines: list[str], separator: str) -> list[Row]:
    """R's write.table gives its row names no cell in the header. This adds an empty one."""
    start = next((i for i, row in enumerate(rows) if row.has_values), 0)
    if start == 0:
        return rows
    header, body = rows[start - 1], rows[start:]
    header = header._replace(cells=["", *header.cells])
    width = len(header.cells)
    labels = [row.cells[0] for row in body]
    fits = all(len(row.cells) == width for row in body) and any(row.cells[-1] for row in body)
    if width < 3 or not fits or len(set(labels)) < len(labels):
        return rows
    written = lines[body[0].line - 1]
    is_quoted = written.lstrip().startswith('"') and written.count('"') < 2 * width
    # With commas, the extra cell may as well come from a decimal comma.
    is_counted = separator != "," and labels == [str(i + 1) for i in range(len(labels))]
    at = next((i for i, name in enumerate(header.cells) if names_time(name)), None)
    times = [""] if at is None else list(dict.fromkeys(row.cells[at] for row in body))
    are_times = _rising(times) if all(map(is_number, times)) else all(map(is_value, times))
    return [*rows[: start - 1], header, *body] if is_quoted or (is_counted and are_times) else rows


def _without_comments(
    top: _Top, rows: list[Row], origin: Origin, by: Sequence[str], found: list[Finding]
) -> list[Row]:
    """#12 is a label if it stands among labels, and none of the others is 12."""
    if not any(row.is_comment for row in rows):
        return rows
    at = next(i for i, cell in enumerate(next(x for x in rows if x.is_comment).cells) if cell)
    name = top.row.cell(at)
    others = {row.cell(at) for row in rows if not row.is_comment}
    holds_values = bool(others) and all(map(is_value, others))
    is_labelled = top.times or names.names_labels(name) or folded(name) in map(folded, by)
    holds_labels = is_labelled or not (hints_at_time(name) or holds_values)
    kept = []
    for row in rows:
        is_whole = len(row.cells) >= top.row.width and row.width <= len(top.row.cells)
        if not row.is_comment or (
            holds_labels and is_whole and row.cell(at).lstrip("# ") not in others
        ):
            kept.append(row)
        elif holds_labels and is_whole:
            text = f"{origin.source}, line {row.line}: was left out, as a comment. If "
            found.append(Finding(Kind.DATA, subject=f"{text}{row.cell(at)} is a label, quote it."))
    return kept


def _down(header: Row, rows: list[Row], origin: Origin, found: list[Finding]) -> list[Column]:
    """The columns under a header."""
    further = _further_headers(header, rows)
    rows = rows[len(further) :]
    if not rows:
        raise InputError(
            f"{origin.source}, line {header.line}: there are no rows under the header."
        )
    if described := [row for row in further if row.has_values and row.cells[0]]:
        text = f"{origin.source}, line {described[0].line}: the rows "
        text += (
            f"{listing(repr(x.cells[0]) for x in described)} were left out, as labels of columns."
        )
        found.append(Finding(Kind.DATA, subject=text))
    end = _end_down(header, rows)
    # A log has a title and no readings, and is no loss.
    counts = is_value if end < len(rows) and rows[end].has_values else is_reading
    if any(row.filled > 1 and any(map(counts, row.cells)) for row in rows[end:]):
        found.append(Finding(Kind.REST_LEFT_OUT, subject=f"{origin.source}, line {rows[end].line}"))
    # Files that were joined end to end repeat their header.
    rows = [row for row in rows[:end] if row.cells != header.cells]
    header = _completed(header, further)
    width = header.width
    for row in rows:
        if len(row.cells) != width:
            _require_cells(row, header, origin.source)
    cells = np.array([(row.cells + [""] * width)[:width] for row in rows], dtype=object)
    lines = np.array([row.line for row in rows])
    # A table need not start in the first column.
    first = next(i for i in range(width) if header.cells[i] or any(cells[:, i]))
    units = {i: x for row in further for i, x in enumerate(row.cells) if _is_unit(x, row)}
    return [
        Column(header.cells[i], cells[:, i], origin, lines, units.get(i, ""))
        for i in range(first, width)
    ]


def _is_unit(cell: str, row: Row) -> bool:
    return bool(names.unit_in(cell)) and not row.has_values


def _require_cells(row: Row, header: Row, source: str) -> None:
    is_short = len(row.cells) < header.width and not any(map(is_summary, row.cells))
    # A remark may stand under an empty name, but a number there may be half of 2,5.
    is_long = any(row.cells[len(header.cells) :]) or any(map(is_value, row.cells[header.width :]))
    if is_short or is_long:
        raise InputError(
            f"{source}, line {row.line}: has {len(row.cells)} cells, but the header on line "
            f"{header.line} has {header.width}. Keep the separator for an empty cell, quote a cell "
            "that holds one, and start a comment with #."
        )


def _further_headers(header: Row, rows: list[Row]) -> list[Row]:
    """The rows of units, rules and labels under a header."""
    given = list(filter(None, header.cells))
    first = header.cells.index(given[0])
    at = next((i for i, name in enumerate(header.cells) if names_time(name)), first)
    rows = rows[:_MOST_HEADER_ROWS]
    timed = [row for row in rows if is_value(row.cell(at))][:2]
    read = {i for row in timed for i, cell in enumerate(row.cells) if i != at and is_reading(cell)}
    # Labels stand where later rows have readings. Any other row is one whose time is wrong.
    labelled = [
        row.line
        for row in itertools.takewhile(lambda row: not is_value(row.cell(at)), rows)
        if 2 * sum(not (is_value(x) or is_missing(x)) for x in map(row.cell, read)) > len(read)
    ]
    further: list[Row] = []
    has_labels = False
    for row in rows:
        has_digits = any(character.isdecimal() for cell in row.cells for character in cell)
        has_gaps = any(is_missing(cell) for cell in row.cells if cell not in ("", "-"))
        is_words = not has_digits or not (row.has_values or has_gaps)
        # Numbers may tell equal names apart, or describe the columns, as a row of doses does.
        is_numbering = len(set(given)) < len(given) and not row.cell(first)
        title = row.cell(at)
        is_untimed = bool(timed) and not (is_value(title) or is_summary(title))
        describes = is_untimed and (
            row.line <= max(labelled, default=0)
            or names.names_labels(title)
            or bool(_DESCRIPTIONS.fullmatch(title.casefold()))
            or (has_labels and title[:1].isalpha() and not is_missing(title))
        )
        has_labels |= describes and not names.unit_in(title)
        if not (is_words or is_numbering or describes):
            break
        further.append(row)
    return further


def _completed(header: Row, further: list[Row]) -> Row:
    """The header, with the rows under it added to each name that is empty or not unique."""
    if not further:
        return header
    counts = collections.Counter(header.cells)
    first = next(i for i, name in enumerate(header.cells) if name)
    completed = []
    for i in range(max(len(row.cells) for row in (header, *further))):
        name = header.cell(i)
        # Left of the names, only a row of its own names a column, as pandas writes an index's.
        more = [row.cell(i) for row in further if i > first or row.width <= first]
        is_unclear = not name or (counts[name] > 1 and not names_time(name))
        completed.append(" ".join(filter(None, [name, *more])) if is_unclear else name)
    return header._replace(cells=completed)


def _end_down(header: Row, rows: list[Row]) -> int:
    """The position of the row at which notes, a log or another table begin."""
    valued = [i for i, cell in enumerate(rows[0].cells) if is_value(cell)] or [0]

    def is_log(row: Row) -> bool:
        """Whether it has a time and a sentence, where the first row has readings."""
        cells = [row.cell(i) for i in valued[1:]]
        has_sentence = any(re.search(r"[^\W\d]{2} \w", x) and not is_value(x) for x in cells)
        return has_sentence and not any(map(is_reading, cells))

    def is_data(row: Row) -> bool:
        values = sum(map(is_value, row.cells))
        is_total = values and any(map(is_summary, row.cells))
        has_time = is_value(row.cell(valued[0]))
        return bool(has_time or is_total or 2 * values > header.filled) and not is_log(row)

    end = len(rows)
    for i, row in enumerate(rows):
        if (
            i
            and (row.follows_gap or row.filled == 1)
            and not is_data(row)
            and row.cells != header.cells
        ):
            resumes = next((j for j in range(i, end) if is_data(rows[j])), end)
            # A lone row before more data is a mistake, unless it heads or titles another table.
            is_heading = row.filled > 1 and not row.has_values
            has_heading = any(x.filled > 1 and not is_log(x) for x in rows[i + 1 : resumes])
            if (
                resumes == end
                or has_heading
                or (row.follows_gap and (is_heading or rows[resumes].width != rows[0].width))
            ):
                end = i
                break
    while end > 1:
        last = rows[end - 1]
        is_note = not last.has_values and (last.filled == 1 or len(last.cells) != len(header.cells))
        # With one column of readings, "below limit" is a cell to ask about, and no log.
        is_note |= is_log(last) and last.width < rows[0].width
        if not (is_note or (end < len(rows) and not last.has_values)):
            break
        end -= 1
    return end


def _find_time_row(rows: list[Row], time: str | None, header: Row | None) -> _Top | None:
    """The row of times, if the table runs across.

    Args:
        rows: The first rows of the file.
        time: The name that the user gave for it.
        header: The row that would name the columns of a table that ran downwards.
    """
    unnamed = []
    for row, below in itertools.pairwise(rows):
        top = _as_time_row(row, below, time)
        if top is None or (top.name is None and time not in (None, COLUMNS)):
            continue
        cells = [row.cells[i] for i in top.times]
        if time is not None or not any(map(is_number, cells)) or (top.name and _rising(cells)):
            return top
        # Plain 1, 2, 3 ... may count cycles, or a plate's columns.
        values = _rising(cells)
        unnamed.append(
            top if len(values) > 2 and values != list(range(1, len(values) + 1)) else None
        )
    return unnamed[0] if unnamed and unnamed[0] and header in (None, unnamed[0].row) else None


def _as_time_row(row: Row, below: Row, time: str | None) -> _Top | None:
    # A total, or remarks, may follow the times.
    are_times = "".join("t" if is_time(cell) else " " for cell in row.cells).rstrip()
    start, stop = len(are_times.rstrip("t")), len(are_times)
    labels = row.cells[:start]
    readings = [cell for cell in below.cells[start:stop] if not is_missing(cell)]
    is_over_readings = 2 * sum(map(is_reading, readings)) >= len(readings)
    if not labels or any(map(is_value, labels)) or stop - start < 2 or not is_over_readings:
        return None
    named = [x for x in labels if (names_time(x) if time is None else folded(x) == folded(time))]
    has_label = any(cell and not is_value(cell) for cell in below.cells[:start])
    is_numbered = any(map(names.names_labels, names.words(labels[0])))
    if (named or readings) and (has_label or is_numbered or time == COLUMNS):
        return _Top(row, range(start, stop), named[-1] if named else None)
    return None


def _rising(cells: list[str]) -> list[float]:
    """The cells as numbers if they rise, and else nothing."""
    for mark in ".,":
        try:
            values = numbers(cells, Origin(marks=frozenset(mark))).tolist()
        except CellError:
            continue
        if values == sorted(set(values)):
            return values
    return []


def _across(
    top: _Top, rows: list[Row], origin: Origin, by: Sequence[str], found: list[Finding]
) -> list[Column]:
    """The table, turned so that each row under the times is a column."""
    start = top.times.start
    end, last_gap = len(rows), None
    for i, row in enumerate(rows):
        is_after_gap = bool(i) and row.follows_gap
        last_gap = i if is_after_gap else last_gap
        is_note = is_after_gap and not any(map(is_reading, row.cells[start:]))
        if is_note or top.name in row.cells[:start]:
            end = last_gap or i
            break
    if any(2 * sum(is_reading(x.cell(i)) for i in top.times) > len(top.times) for x in rows[end:]):
        found.append(Finding(Kind.REST_LEFT_OUT, subject=f"{origin.source}, line {rows[end].line}"))
    rows = rows[:end]

    # A row's name is from one column that tells the rows apart, else from all those of text.
    headings = top.row.cells[:start]
    left = [[row.cell(i) for row in rows] for i in range(start)]
    asked = [i for name in by for i in names.matching_columns(name, headings)]
    worded = [i for i, cells in enumerate(left) if any(x and not is_value(x) for x in cells)]
    telling = [i for i in asked or worded or [0] if len(set(left[i]) - {""}) == len(rows)]
    chosen = [left[i] for i in telling[:1] or dict.fromkeys(asked + worded or [0])]
    labels = ["/".join(filter(None, cells)) for cells in zip(*chosen, strict=True)]
    origin = origin._replace(turned_by=headings[asked[0]] if asked else None)
    return [
        Column(
            name,
            np.array([row.cell(i) for i in top.times], dtype=object),
            origin,
            np.full(len(top.times), row.line),
        )
        for name, row in zip([top.name or "time", *labels], [top.row, *rows], strict=True)
    ]
