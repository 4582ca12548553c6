"""PEtab's measurement table, which its headers give away (Schmiester et al. 2021)."""

from typing import NamedTuple

from rn_ssm.data.cells import CellError, is_missing
from rn_ssm.data.columns import Columns
from rn_ssm.data.names import matching_columns

NAMES = "observableId"
VALUES = "measurement"
# Versions 1 and 2 of the format.
_CONDITIONS = ("simulationConditionId", "experimentId")
_PREEQUILIBRATION = "preequilibrationConditionId"
_SCALES = "observableParameters"


class Conditions(NamedTuple):
    """The columns that tell series apart, and warnings about what the table asks for besides."""

    by: list[int]
    warnings: list[str]


def is_measurement_table(table: Columns) -> bool:
    return all(matching_columns(name, table.names) for name in (NAMES, VALUES, "time"))


def conditions(table: Columns) -> Conditions:
    """Each condition is an independent series. The other tables of a PEtab problem are not read."""
    _refuse_steady_states(table)
    simulated = [i for name in _CONDITIONS for i in matching_columns(name, table.names)][:1]
    before = matching_columns(_PREEQUILIBRATION, table.names)[:1]
    by = simulated if _count(table, simulated) > 1 else []
    if _count(table, simulated + before) > _count(table, simulated):
        by = simulated + before

    warnings = []
    if any(not is_missing(cell) for i in before for cell in table.text(i)):
        warnings.append(
            f"{table.source}: {_PREEQUILIBRATION} is not applied. Each series begins at the "
            "model's own start, which 'start stationary' can make a steady state."
        )
    observed = by + matching_columns(NAMES, table.names)
    if _count(table, observed + matching_columns(_SCALES, table.names)) > _count(table, observed):
        warnings.append(
            f"{table.source}: {_SCALES} differ between the readings of one observable, but all "
            "are scored by one law. Give each scale an observableId of its own."
        )
    return Conditions(by, warnings)


def kept_columns(table: Columns) -> list[int]:
    """With one observable the table is also an ordinary one, whose values a model may observe."""
    has_one = _count(table, matching_columns(NAMES, table.names)) == 1
    return matching_columns(VALUES, table.names) if has_one else []


def _count(table: Columns, columns: list[int]) -> int:
    """How many different rows these columns have."""
    return len(set(zip(*map(table.text, columns), strict=True))) or 1


def _refuse_steady_states(table: Columns) -> None:
    time = matching_columns("time", table.names)[0]
    for row, cell in enumerate(table.text(time)):
        if cell.casefold() in ("inf", "infinity"):
            problem = (
                "is PEtab's mark for a steady state. Give a finite time instead, with "
                "'start stationary' in the model"
            )
            raise table.error(CellError(row, problem), time)
