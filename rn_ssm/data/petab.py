"""PEtab's measurement table on its own, which its headers give away (Schmiester et al. 2021)."""

import warnings
from typing import Any

import pandas as pd

from rn_ssm.errors import FilterWarning, InputError

_NAMES, _VALUES, _TIME = "observableId", "measurement", "time"
# Versions 1 and 2 of the format.
_CONDITIONS = ("simulationConditionId", "experimentId")
_OVERRIDES = ("observableParameters", "noiseParameters")
_PREEQUILIBRATION, _MODEL = "preequilibrationConditionId", "modelId"
_HEADERS = (_NAMES, _VALUES, _TIME, *_CONDITIONS, *_OVERRIDES, _PREEQUILIBRATION, _MODEL)

# The label of the series whose rows name no experiment.
NO_CONDITION = "default"
_ADVICE = 'Read the whole problem: load("problem.yaml") and read_data("problem.yaml").'


def lone_table(cells: pd.DataFrame, source: str) -> pd.DataFrame | None:
    """A measurement table as from `widened`, or None if this is another kind of table.

    Args:
        cells: Every cell as text, indexed by the number of its line.
        source: The file's name, for messages.
    """
    spellings = {name.casefold(): name for name in _HEADERS}
    cells = cells.rename(columns=lambda name: spellings.get(str(name).strip().casefold(), name))
    if not {_NAMES, _VALUES, _TIME} <= set(cells.columns):
        return None
    by = next((name for name in _CONDITIONS if name in cells), _CONDITIONS[0])
    cells = cells.loc[:, ~cells.columns.duplicated()].reindex(columns=list(_HEADERS), fill_value="")
    cells = cells.fillna("").map(str.strip).replace({"nan": "", "NaN": "", "NA": ""})
    _refuse_unless_complete(cells, source)
    if needs := [x for x in _OVERRIDES if cells[x].any()] + [by] * (cells[by].nunique() > 1):
        message = (
            f"{source}: PEtab's other tables, which say what its {' and '.join(needs)} stand for, "
            f"were not read, so your model must say it. {_ADVICE}"
        )
        warnings.warn(message, FilterWarning, stacklevel=2)
    rows = {
        by: cells[by].replace("", NO_CONDITION),
        _TIME: _numbers(cells[_TIME]),
        "column": cells[_NAMES],
        "value": _numbers(cells[_VALUES]),
    }
    frame = widened(pd.DataFrame(rows))
    # With one observable the table is also an ordinary one, whose values a model may observe.
    return frame.assign(**{_VALUES: frame.iloc[:, 0]}) if frame.shape[1] == 1 else frame


def widened(rows: pd.DataFrame) -> pd.DataFrame:
    """Readings with a column for each name, over (any condition, time, any replicate).

    Args:
        rows: A reading in each, with the columns (its condition), "time", "column" and "value".
    """
    keys = [rows.columns[0], _TIME]
    rows = rows.assign(replicate=rows.groupby([*keys, "column"], dropna=False).cumcount() + 1)
    index = [x for x in (*keys, "replicate") if x == _TIME or rows[x].nunique() > 1]
    wide = rows.pivot(index=index, columns="column", values="value")
    return wide[rows["column"].unique()].rename_axis(columns=None)


def require_conditions(by: Any, source: str, model_tells_series_apart: bool) -> None:
    """Refuse a model that would treat all of a lone table's conditions as one."""
    if by in _CONDITIONS and not model_tells_series_apart:
        raise InputError(
            f"{source}: its series are PEtab's conditions, but the model is the same for all. "
            f'{_ADVICE} Or give each its values, as in: k = 2 for "high".'
        )


def _refuse_unless_complete(cells: pd.DataFrame, source: str) -> None:
    """Refuse what would be lost, or misread, with the table's readings alone."""
    overrides = cells[list(_OVERRIDES)].replace(r"(?<=\d)\.0*(?=;|$)", "", regex=True)  # 1.0 is 1
    differs = overrides != overrides.groupby(cells[_NAMES]).transform("first")
    faults = {
        f"its {name} differ between the readings of one observable. {_ADVICE}": differs[name]
        for name in _OVERRIDES
    }
    faults |= {
        f"it needs a {_PREEQUILIBRATION}. {_ADVICE}": cells[_PREEQUILIBRATION] != "",
        f"it has more than one {_MODEL}. {_ADVICE}": cells[_MODEL].ne(cells[_MODEL].max()),
        "it has no observableId.": cells[_NAMES] == "",
        "it has no time.": cells[_TIME] == "",
        "'inf' is PEtab's mark for a steady state. Give a finite time instead, with "
        "'start stationary' in the model.": cells[_TIME].str.fullmatch("(?i)inf(inity)?"),
    }
    for problem, is_at_fault in faults.items():
        if is_at_fault.any():
            raise InputError(f"{source}, line {is_at_fault.idxmax()}: {problem}")


def _numbers(cells: pd.Series) -> pd.Series:
    """PEtab's numbers have a decimal point. Any other column is left to the reader of cells."""
    try:
        return cells.replace("", "nan").astype(float)
    except ValueError:
        return cells
