"""An xlsx file's sheets as rows of text, so that they are read by the same rules as CSV."""

import datetime
import io
import itertools
import warnings
import zipfile
from typing import Any

from rn_ssm.errors import InputError
from rn_ssm.formats.files import PathLike

MAX_UNPACKED_MEGABYTES = 200
MAX_CELLS = 10_000_000
_UNCALCULATED = "(a formula with no saved value)"


def read_sheets(content: bytes, path: PathLike) -> dict[str, list[list[str]]]:
    """The visible sheets by name. Row i of a sheet is at position i − 1."""
    try:
        _screen(content, path)
        with warnings.catch_warnings(action="ignore"):
            sheets = _cells(content, path, saved_values=False)
            rows = (row for sheet in sheets.values() for row in sheet)
            if any(_UNCALCULATED in row for row in rows):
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


def _cells(content: bytes, path: PathLike, saved_values: bool) -> dict[str, list[list[Any]]]:
    import openpyxl  # slow to import

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=saved_values)
    sheets: dict[str, list[list[Any]]] = {}
    count = 0
    for sheet in (each for each in book.worksheets if each.sheet_state == "visible"):
        sheet.reset_dimensions()  # programs often record a wrong size
        rows = sheets[sheet.title] = []
        for row in itertools.islice(sheet.iter_rows(), 2**20):
            if (count := count + len(row)) > MAX_CELLS:
                raise InputError(f"{path}: has more than the limit of {MAX_CELLS:,} cells.")
            rows.append([_text(cell) for cell in row])
    return sheets


def _text(cell: Any) -> str | None:
    """None for a cell that holds nothing, not even a formula's empty text."""
    value = cell.value
    if cell.data_type == "f":
        return _UNCALCULATED
    if value is None:
        return "" if cell.data_type == "str" else None
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        # Three decimals could pass for a group of thousands.
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return str(value)


def _filled(written: str | None, saved: str | None) -> str | None:
    return written if saved is None else saved
