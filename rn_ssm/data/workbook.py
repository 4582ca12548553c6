"""An xlsx file's sheets as rows of text, so that they are read by the same rules as CSV."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from typing import Any

from rn_ssm.data.columns import as_text
from rn_ssm.errors import InputError
from rn_ssm.files import PathLike

MAX_UNPACKED_MEGABYTES = 200
MAX_CELLS = 10_000_000
_MAX_ROWS = 2**20
_UNCALCULATED = "(a formula with no saved value)"
# A cell that shows only a clock, and lies this near to the workbook's day 0, is a duration.
_LONGEST_DURATION_DAYS = 1000

_Sheets = dict[str, list[list[str | None]]]


def read_sheets(content: bytes, path: PathLike) -> dict[str, list[list[str]]]:
    """The visible sheets by name. Row i of a sheet is at position i − 1."""
    # These are about styles and extensions that would be lost if the workbook were saved.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")
    try:
        _screen(content, path)
        sheets = _cells(content, path, saved_values=False)
        if any(_UNCALCULATED in row for sheet in sheets.values() for row in sheet):
            for name, saved in _cells(content, path, saved_values=True).items():
                pairs = zip(sheets[name], saved, strict=True)
                sheets[name] = [list(map(_filled, *pair)) for pair in pairs]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part raises
        raise InputError(f"{path}: is not a readable xlsx file ({error}).") from None
    return {name: [[cell or "" for cell in row] for row in rows] for name, rows in sheets.items()}


def _screen(content: bytes, path: PathLike) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_MEGABYTES * 2**20:
            raise InputError(f"{path}: unpacks to over the limit of {MAX_UNPACKED_MEGABYTES} MB.")
        for name in archive.namelist():
            if name.endswith((".xml", ".rels")) and b"<!ENTITY" in archive.read(name):
                raise InputError(f"{path}: declares XML entities, which no spreadsheet needs.")


def _cells(content: bytes, path: PathLike, saved_values: bool) -> _Sheets:
    import openpyxl  # slow to import

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=saved_values)
    sheets: _Sheets = {}
    count = 0
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # programs often record a wrong size
        rows = []
        for row in itertools.islice(sheet.iter_rows(), _MAX_ROWS):
            count += len(row)
            if count > MAX_CELLS:
                raise InputError(f"{path}: has more than the limit of {MAX_CELLS:,} cells.")
            rows.append([_text(cell, book.epoch) for cell in row])
        sheets[sheet.title] = rows
    return sheets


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


def _filled(written: str | None, saved: str | None) -> str | None:
    return written if saved is None else saved
