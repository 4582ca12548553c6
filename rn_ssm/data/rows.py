"""A text file's lines, or a workbook's sheets, as rows of cells."""

import csv
import datetime
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from rn_ssm.data.cells import as_text, is_reading, tidy
from rn_ssm.data.times import is_time
from rn_ssm.errors import InputError

MAX_UNPACKED_MEGABYTES = 200
MAX_CELLS = 10_000_000
DITTO = '"'

_MAX_ROWS = 2**20
_UNCALCULATED = "(a formula with no saved value)"
_STRICT_NAMESPACE = b"http://purl.oclc.org/ooxml/"
# A cell that shows only a clock, and lies this near to the workbook's day 0, is a duration.
_LONGEST_DURATION_DAYS = 1000
# The apostrophe by which a CSV file, such as our own, keeps a spreadsheet from seeing a formula.
_GUARD = re.compile(r"^'(?='*[=+\-@\t\r])")


class Row(NamedTuple):
    """A row that is not empty. `follows_gap` says that an empty line stands above it."""

    line: int
    cells: list[str]
    follows_gap: bool = False
    is_comment: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def width(self) -> int:
        """The number of cells up to the last that is filled."""
        return max(i for i, cell in enumerate(self.cells) if cell) + 1

    @property
    def has_values(self) -> bool:
        return any(map(is_value, self.cells))


@functools.lru_cache(4096)
def is_value(cell: str) -> bool:
    """Whether the cell is a reading or a time, and so no name."""
    return bool(cell) and (is_reading(cell) or is_time(cell))


def is_comment(line: str) -> bool:
    """A spreadsheet's error values, such as #N/A, also start with #."""
    return line.lstrip().startswith("#") and not re.match(r"#[A-Z/0]+[!?]|#N/A", line)


def _rows(records: Iterator[tuple[int, list[str], bool]]) -> Iterator[Row]:
    """Of the comments, only those stay that could be rows whose label begins with #."""
    follows_gap = False
    has_begun = False
    for line, cells, comment in records:
        is_kept = any(cells)
        if comment:
            label, *others = filter(None, cells)
            is_label = bool(re.match(r"#[^\s#]|# \d+$", label))
            is_kept = has_begun and is_label and any(map(is_value, others))
        if is_kept:
            yield Row(line, cells, follows_gap, comment)
        has_begun |= is_kept
        follows_gap = not is_kept


def text_rows(lines: list[str], separator: str, source: str, strict: bool = True) -> list[Row]:
    """The rows of a delimited file. Unless `strict`, a misplaced quote ends them quietly."""
    return list(_rows(_records(lines, separator, source, strict)))


def _records(
    lines: list[str], separator: str, source: str, strict: bool
) -> Iterator[tuple[int, list[str], bool]]:
    """Each record's line and cells, and whether it is a comment."""
    split = functools.partial(csv.reader, delimiter=separator, skipinitialspace=True)
    ditto = re.compile(rf'(?<![^{separator}]) *" *(?![^{separator}])')
    count = at = 0
    while at < len(lines):
        first, line = at, lines[at].strip(" ")
        at += 1
        comment = is_comment(line)
        try:
            # A quote in a comment, or a ditto mark, must not swallow the lines after it.
            if comment or '"' not in line:
                cells = next(split([line]), [])
            else:
                cells = next(split([ditto.sub('""""', line)]))
                opens_cell = at < len(lines) and ditto.sub("", lines[at]).count('"') % 2
                if DITTO not in cells or len(cells) != count or opens_cell:
                    rest = (lines[i].strip(" ") + "\n" for i in range(first, len(lines)))
                    reader = split(rest, strict=strict)
                    cells = next(reader)
                    at = first + reader.line_num
                    for inner in split(lines[first + 1 : at], quoting=csv.QUOTE_NONE):
                        if len(inner) >= count > 1 and any(map(is_value, map(tidy, inner))):
                            raise csv.Error("it takes in the next rows")
        except csv.Error as error:
            if strict:
                raise InputError(
                    f"{source}, line {first + 1}: a quote is misplaced ({error})."
                ) from None
            return
        if "'" in line:
            cells = [_GUARD.sub("", cell) for cell in cells]
        count = count if comment or not cells else len(cells)
        yield first + 1, list(map(tidy, cells)), comment


def read_sheets(content: bytes, source: str) -> tuple[dict[str, list[Row]], bool]:
    """An xlsx file's visible sheets by name, and whether it counts its dates from 1904."""
    # These are about styles and extensions that would be lost if the workbook were saved.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")
    try:
        _screen(content, source)
        sheets, epoch = _sheets(content, source, saved_values=False)
        if any(_UNCALCULATED in row for sheet in sheets.values() for row in sheet):
            for name, saved in _sheets(content, source, saved_values=True)[0].items():
                for row, values in zip(sheets[name], saved, strict=True):
                    row[:] = (x if y is None else y for x, y in zip(row, values, strict=False))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part raises
        raise InputError(f"{source}: is not a readable xlsx file ({error}).") from None

    def records(sheet: list[list[str | None]]) -> Iterator[tuple[int, list[str], bool]]:
        for line, row in enumerate(sheet, 1):
            yield line, [cell or "" for cell in row], is_comment(next(filter(None, row), ""))

    return {name: list(_rows(records(x))) for name, x in sheets.items()}, epoch.year == 1904


def _screen(content: bytes, source: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_MEGABYTES * 2**20:
            raise InputError(f"{source}: unpacks to over the limit of {MAX_UNPACKED_MEGABYTES} MB.")
        for name in archive.namelist():
            part = archive.read(name) if name.endswith((".xml", ".rels")) else b""
            if b"<!ENTITY" in part:
                raise InputError(f"{source}: declares XML entities, which no spreadsheet needs.")
            if name.endswith("workbook.xml") and _STRICT_NAMESPACE in part:
                raise InputError(
                    f"{source}: is a Strict Open XML spreadsheet, which cannot be read. Save it as "
                    "an ordinary Excel workbook (xlsx), or as CSV."
                )


def _sheets(
    content: bytes, source: str, saved_values: bool
) -> tuple[dict[str, list[list[str | None]]], datetime.datetime]:
    import openpyxl  # slow to import

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=saved_values)
    sheets: dict[str, list[list[str | None]]] = {}
    count = 0
    for sheet in filter(lambda each: each.sheet_state == "visible", book.worksheets):
        sheet.reset_dimensions()  # programs often record a wrong size
        sheets[sheet.title] = []
        for row in itertools.islice(sheet.iter_rows(), _MAX_ROWS):
            count += len(row)
            if count > MAX_CELLS:
                raise InputError(f"{source}: has more than the limit of {MAX_CELLS:,} cells.")
            sheets[sheet.title].append([_text(cell, book.epoch) for cell in row])
    return sheets, book.epoch


def _text(cell: Any, epoch: datetime.datetime) -> str | None:
    """None for a cell that holds nothing, not even a formula's empty text."""
    value = cell.value
    if cell.data_type == "f":
        return _UNCALCULATED
    if value is None:
        return "" if cell.data_type == "str" else None
    if isinstance(value, datetime.datetime) and not re.search("[dy]", cell.number_format.lower()):
        from openpyxl.utils.datetime import to_excel

        days = to_excel(value, epoch)
        if days < _LONGEST_DURATION_DAYS:
            value = datetime.timedelta(seconds=round(days * 86400, 3))
    return as_text(value)
