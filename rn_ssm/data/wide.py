"""Which columns of a wide table are series of their own, or replicates of each other."""

import re
from collections.abc import Mapping
from typing import Any

from rn_ssm.data.across import COLUMNS
from rn_ssm.data.cells import is_missing, is_reading
from rn_ssm.data.columns import Columns, Grid, as_text, whole_numbers_or_text
from rn_ssm.data.names import folded, matching_columns, names_time
from rn_ssm.data.reshape import Records, gather, numbered_families, wells
from rn_ssm.data.rows import is_summary
from rn_ssm.errors import InputError, listing, suggest

# SD and SE are also places, so those count only in lower case.
_ASIDES = re.compile(
    r"sd|se|(?i:sem|std|st\.?dev|stderr|median|row|index|unnamed.*|cycle( nr\.?)?|"
    r"temp(erature)?(\W.*)?|t ?°.*)"
)
_NAMELESS_STEMS = ("", "r", "rep", "replicate", "sample", "well")


def asks_for_columns(by: str, table: Columns) -> bool:
    """Whether `by` names no column, but what each column is: 'columns', 'well' or 'cell'."""
    if matching_columns(by, table.names):
        return False
    if by == COLUMNS or _labels_rows(by, table):
        return True
    families = numbered_families(table.names)
    if folded(by) in map(folded, families):
        return True
    is_misspelt = suggest(by, table.names).endswith("?")
    return not is_misspelt and bool(wells(table.names) or "" in families)


def _labels_rows(by: str, table: Columns) -> bool:
    """Whether the table ran across, and `by` headed the labels that are now its columns."""
    return isinstance(table, Grid) and folded(table.labelled_by or "") == folded(by)


def as_series(
    records: Records, by: str, name: str, table: Columns, unreadable: Mapping[str, str]
) -> tuple[Records, list[str]]:
    """Each well, cell or place as an independent series, with its readings in the column `name`.

    It also gives a warning if the names of wells have ruled out other columns of numbers.
    """
    members = [
        i
        for i, column in enumerate(records.columns)
        if _has_a_reading(column) and not _is_bookkeeping(str(records.names[i]))
    ]
    warnings = []
    if not _labels_rows(by, table):
        families = {folded(stem): x for stem, x in numbered_families(records.names).items()}
        on_plate = wells(records.names)
        others = [repr(records.names[i]) for i in members if i not in on_plate]
        if folded(by) in families:
            members = families[folded(by)]
        elif len(on_plate) > len(others):
            members = on_plate
            if others:
                warnings.append(
                    f"{table.source}: only the wells are taken as series, and not "
                    f"{listing(others)}. To take those too, name them like wells."
                )
    labels = [str(records.names[i]) for i in members]
    if not labels:
        raise InputError(f"{table.source}: has no columns of numbers to take as series.")
    if len(set(labels)) < len(labels):
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"{table.source}: several columns are called {repeated!r}. Rename them.")
    _require_readable(records, members, unreadable)
    return gather(records, {name: members}, whole_numbers_or_text(labels)), warnings


def _is_bookkeeping(name: str) -> bool:
    """Whether a column of numbers only goes with the series, as a time, a mean or an sd does."""
    is_aside = _ASIDES.fullmatch(name) is not None
    return is_aside or is_summary(name) or names_time(name)


def _replicate_groups(records: Records, name: str) -> dict[str, list[int]]:
    """Columns such as y_1, y_2 and y_3, by the quantity that they read. Wells read `name`."""
    on_plate = wells(records.names)
    if on_plate:
        return {name: on_plate}
    groups = {}
    for stem, members in numbered_families(records.names).items():
        if all(_holds_readings(records.columns[i]) for i in members):
            groups[name if folded(stem) in _NAMELESS_STEMS else stem] = members
    return groups


def as_replicates(records: Records, name: str, unreadable: Mapping[str, str]) -> Records:
    """Columns that read one quantity, as rows at one time."""
    groups = _replicate_groups(records, name)
    if not groups:
        return records
    _require_readable(records, [i for members in groups.values() for i in members], unreadable)
    return gather(records, groups)


def _require_readable(records: Records, members: list[int], unreadable: Mapping[str, str]) -> None:
    for i in members:
        if records.names[i] in unreadable:
            raise InputError(unreadable[records.names[i]])


def _has_a_reading(column: Any) -> bool:
    """A series may be mostly text, such as OVRFLW, which is then to be refused and not dropped."""
    return column.dtype.kind in "fiu" or any(map(is_reading, map(as_text, column)))


def _holds_readings(column: Any) -> bool:
    if column.dtype.kind in "fiu":
        return True
    cells = [cell for cell in map(as_text, column) if not is_missing(cell)]
    return 2 * sum(map(is_reading, cells)) > len(cells)
