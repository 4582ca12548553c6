"""What to advise when a time is repeated. It depends on which column tells the rows apart."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Ints
from rn_ssm.data import names
from rn_ssm.data.cells import is_missing, is_reading
from rn_ssm.data.columns import Columns

_REPLICATES = re.compile(r"(bio|tech)?rep(s|licates?|lica|eat|etition)?|duplicate|triplicate")
_VARIABLES = re.compile(
    r"variables?|var|names?|observables?|species|measure|parameter|indicator|metric|quantity|"
    r"analyte|marker|target|channel|key|compartment|outcome|readout|type"
)
_VALUES = re.compile(r"values?|val|measurement|reading|result|count|n|y")
_PLACES = re.compile(r"country|region|state|county|city|town|area|site|place|sample|well|cell")
_MOST_LABELS_TRIED = 8
_REPLICATE_ADVICE = "If the rows are readings of the same state, pass replicates=True."


def row_codes(*columns: Any) -> Ints:
    """A whole number for each row, the same for rows that agree in all these columns."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        if isinstance(column, list):
            column = np.array(column, dtype=object)
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def value_columns(table: Columns, taken: Collection[int]) -> list[int]:
    """The columns that could hold the values of a long table: one, if it is so named."""
    free = [i for i in range(len(table.names)) if i not in taken and table.names[i]]
    numeric = [i for i in free if _is_numeric(table, i) and not _speaks_of(table, i, _REPLICATES)]
    named = [i for i in numeric if _speaks_of(table, i, _VALUES)]
    return named if len(named) == 1 else numeric


def advice(
    table: Columns, keys: Ints, times: Sequence[int], taken: Collection[int], by: Sequence[int] = ()
) -> str:
    """Sentences on what to pass.

    Args:
        table: The columns.
        keys: A code for each row's series, variable and time. Some are repeated.
        times: The columns that gave the time.
        taken: Those that have another job.
        by: Those among them that already tell series apart.
    """
    free = [i for i, name in enumerate(table.names) if name and i not in taken and i not in times]
    splitting = _splitting_columns(table, keys, free)
    if not splitting:
        if _is_unique(row_codes(keys, *map(table.text, range(len(table.names))))):
            return _REPLICATE_ADVICE
        return f"Remove a row that was entered twice. {_REPLICATE_ADVICE}"

    parts = [i for i in splitting if names.names_time(table.names[i])]
    periods = [i for i in splitting if i not in parts and _counts_periods(table, i, times)]
    if periods:
        return (
            f"If {table.names[periods[0]]!r} counts the parts of a year, give each row a date or a "
            "decimal year."
        )
    replicates = [i for i in splitting if _speaks_of(table, i, _REPLICATES)]
    variables = [i for i in splitting if _names_variables(table, i)][:1]
    values = value_columns(table, [*taken, *times, *splitting])
    if len(values) != 1:
        variables = []
    series = [i for i in splitting if i not in parts + replicates + variables]

    steps = []
    if parts and times:
        spelled = [table.names[i] for i in sorted([*times, *parts])]
        steps.append(f"time={spelled!r}, which spell the time together")
    if variables:
        steps.append(f"{_long_form(table, variables[0], values[0])}, to get a column for each")
    if series or (parts and not times):
        labels = [table.names[i] for i in [*by, *(series or parts)]]
        steps.append(f"by={labels[0] if len(labels) == 1 else labels!r}, for independent series")
    if replicates:
        steps.append("replicates=True, for readings of one state (separate cultures are series)")
    text = f"Pass {'; and '.join(steps)}. The commands have flags of the same names."
    if series == splitting and not any(_speaks_of(table, i, _PLACES) for i in series):
        if len(series) == 1 and len(values) == 1 and not _is_numeric(table, series[0]):
            text += f" If they are what the model observes, pass {_long_form(table, *series)}."
        text += f" {_REPLICATE_ADVICE}"
    return text


def _counts_periods(table: Columns, column: int, times: Sequence[int]) -> bool:
    """Whether this is something like a biweek, beside a year."""
    is_year = [names.part_named(table.names[i]) for i in times] == ["year"]
    return is_year and names.hints_at_time(table.names[column]) and _is_numeric(table, column)


def _long_form(table: Columns, variable: int, value: int | None = None) -> str:
    text = f"names_from={table.names[variable]!r}"
    return text if value is None else f"{text} with values_from={table.names[value]!r}"


def _splitting_columns(table: Columns, keys: Ints, free: list[int]) -> list[int]:
    """The fewest columns of labels that tell apart all the rows with one key."""
    codes = {i: row_codes(table.text(i)) for i in free if _is_label(table, i)}
    within_keys = {i: row_codes(keys, own).max() for i, own in codes.items()}
    useful = [i for i in codes if within_keys[i] > keys.max()]
    # A column of labels has few values, where one of measurements has many.
    useful.sort(key=lambda i: (not _has_telling_name(table, i), codes[i].max()))
    for size in (1, 2, 3):
        for chosen in itertools.combinations(useful[:_MOST_LABELS_TRIED], size):
            if _is_unique(row_codes(keys, *(codes[i] for i in chosen))):
                return sorted(chosen)
    # The labels may leave replicates, or the odd duplicate.
    worded = [i for i in useful if not _is_numeric(table, i)]
    return sorted(worded, key=lambda i: -within_keys[i])[:1]


def _is_label(table: Columns, column: int) -> bool:
    cells = table.text(column)
    if not _is_numeric(table, column):
        return "" not in cells
    if any(map(is_missing, cells)):
        return False
    if _has_telling_name(table, column):
        return True
    # Numbered series come back at each time, and are whole.
    distinct = set(cells)
    return 2 * len(distinct) <= len(cells) and all(cell.isdecimal() for cell in distinct)


def _has_telling_name(table: Columns, column: int) -> bool:
    if _speaks_of(table, column, _VALUES):
        return False
    return (
        names.names_time(table.names[column])
        or names.words(table.names[column])[-1:] == ["id"]
        or any(_speaks_of(table, column, kind) for kind in (_REPLICATES, _VARIABLES, _PLACES))
    )


def _names_variables(table: Columns, column: int) -> bool:
    is_place = _speaks_of(table, column, _PLACES)
    return _speaks_of(table, column, _VARIABLES) and not is_place


def _speaks_of(table: Columns, column: int, kind: re.Pattern[str]) -> bool:
    return any(map(kind.fullmatch, names.words(table.names[column])))


def _is_numeric(table: Columns, column: int) -> bool:
    cells = table.sample(column)
    return 2 * sum(map(is_reading, cells)) > len(cells)


def _is_unique(codes: Ints) -> bool:
    return bool(codes.max() + 1 == len(codes))
