"""Output files, which are written whole or not at all."""

import io
import json
import os
import re
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from rn_ssm.errors import InputError, listing

# The endings that each flag's file may have. A device or a pipe has none.
TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".txt")
_ENDINGS = {
    "out": (*TABLE_ENDINGS, ""),
    "save_model": (".rn", ".txt", ""),
    "plot": (".png", ".pdf", ".svg"),
}
_POSTERIOR_ENDINGS = (".nc", ".nc4", ".netcdf", ".h5")
# What a spreadsheet would run as a formula, and what our reader would take for a guarded one.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def check_targets(options: Namespace) -> None:
    """Refuse a hopeless or harmful output path before the work, not after it."""
    given = vars(options)
    taken = [
        Path(given[name]).resolve() for name in ("model", "data", "posterior") if given.get(name)
    ]
    taken += [Path(name).resolve() for name in given.get("models", ())]
    for name in filter(given.get, ("checkpoint", "out", "save_model", "plot")):
        path, flag = Path(given[name]).resolve(), f"--{name.replace('_', '-')} {given[name]}"
        if path in taken:
            raise InputError(f"{flag} would overwrite another file of this command.")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{flag} must be a file in a folder that exists.")
        endings = _ENDINGS.get(name, ())
        if (options.command, name) == ("sample", "out"):
            endings = _POSTERIOR_ENDINGS + endings
        if endings and ending(given[name]) not in endings:
            raise InputError(f"{flag} must end in one of {listing(filter(None, endings))}.")
        taken.append(path)
    if given.get("plot"):
        import matplotlib

        matplotlib.use("agg")


@contextmanager
def timed(what: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    print(f"{what}: {time.perf_counter() - began:.2f} s, with compilation", file=sys.stderr)


def csv_text(table: pd.DataFrame, separator: str = ",") -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = table.apply(lambda column: column.map(as_text) if column.dtype.kind == "O" else column)
    return str(safe.rename(columns=as_text).to_csv(sep=separator, index=False, lineterminator="\n"))


def by_name(array: xr.DataArray) -> dict[str, Any]:
    """Nested lists for each label of the last dimension."""
    names = array[array.dims[-1]].values.tolist()
    return {name: array.values[..., i].tolist() for i, name in enumerate(names)}


def print_json(content: dict[str, Any]) -> None:
    """JSON has no NaN or infinity, so they become null."""
    print(json.dumps(json.loads(json.dumps(content), parse_constant=lambda _: None)))


def write_table(path: str, table: pd.DataFrame) -> None:
    """Write it in the format that the path's ending names."""
    if ending(path) == ".xlsx":
        write(path, _workbook(path, table))
    else:
        write(path, csv_text(table, "\t" if ending(path) == ".tsv" else ",").encode())


def _workbook(path: str, table: pd.DataFrame) -> bytes:
    from openpyxl.utils.exceptions import IllegalCharacterError

    # A workbook has no time zones, so such dates go in as text.
    zoned = table.select_dtypes("datetimetz").map(lambda date: date.isoformat())
    content = io.BytesIO()
    writer = pd.ExcelWriter(content, engine="openpyxl")
    try:
        table.assign(**zoned).to_excel(writer, index=False)
    except (ValueError, IllegalCharacterError) as error:
        raise InputError(f"{path}: a workbook cannot hold this table; use .csv. {error}") from None
    for row in writer.book.active.iter_rows():
        for cell in row:
            if cell.data_type in ("f", "e"):  # openpyxl takes "=A1" for a formula
                cell.data_type, cell.quotePrefix = "s", True
    writer.close()
    return content.getvalue()


def write_figure(path: str, figure: Any) -> None:
    """Write a matplotlib Figure."""
    image = io.BytesIO()
    figure.savefig(image, format=ending(path)[1:], dpi=130)
    write(path, image.getvalue())


def ending(path: str) -> str:
    return Path(path).suffix.lower()


def write(path: str, content: bytes) -> None:
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe
            Path(path).write_bytes(content)
            return
        try:
            partial.write_bytes(content)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from None
