"""The part of a table that --series and --between ask for."""

import numpy as np
import pandas as pd

from rn_ssm.arrays import Flags
from rn_ssm.errors import InputError, suggest
from rn_ssm.formats.tables.frames import groups_of, has_replicates
from rn_ssm.formats.tables.table import Table
from rn_ssm.model.series import label_key


def selected(table: Table, labels: list[str], span: list[str] | None) -> Table:
    """The rows of these series, or of all, from the first time of the span to its last."""
    if not (labels or span):
        return table
    is_kept = np.ones(len(table.frame), dtype=bool)
    if labels:
        is_kept &= _in_series(table, labels)
    if span:
        is_kept &= _in_span(table, span)
    if not is_kept.any():
        raise InputError(f"{table.source}: --between leaves no rows.")
    lines = None if table.lines is None else np.asarray(table.lines)[is_kept].tolist()
    return Table(table.frame[is_kept], table.source, lines)


def _in_series(table: Table, labels: list[str]) -> Flags:
    groups = groups_of(table)
    if groups is None:
        raise InputError(f"{table.source}: --series needs --by, the column that labels them.")
    known = list(map(label_key, groups.labels))
    for label in labels:
        if label not in known:
            hint = suggest(label, known)
            raise InputError(f"{table.source}: has no {groups.by} {label!r}.{hint}")
    return np.isin(groups.codes, list(map(known.index, labels)))


def _in_span(table: Table, span: list[str]) -> Flags:
    index = table.frame.index
    times = index.get_level_values(index.nlevels - 1 - has_replicates(index))
    try:
        if times.dtype.kind == "M":
            times = times.tz_localize(None)
            wanted = "dates such as 2020-03-01"
            first, last = pd.to_datetime(span, format="ISO8601")
        elif times.dtype.kind == "m":
            wanted = "durations such as 01:30:00"
            first, last = (pd.Timedelta(_with_unit(text)) for text in span)
        else:
            wanted = "numbers"
            first, last = map(float, span)
        return np.asarray((first <= times) & (times <= last))
    except (TypeError, ValueError):
        raise InputError(f"--between takes two {wanted} for {table.source}, not {span}.") from None


def _with_unit(text: str) -> str:
    """pandas would take a bare number for nanoseconds."""
    if text.replace(".", "").isdecimal():
        raise ValueError(text)
    return text
