"""Limits on a filter's work. They count operations, so that a run ends the same on any machine."""

import numbers

from rn_ssm.errors import InputError

# A series may spend this share of its budget ahead of an even pace.
_HEAD_START = 0.2


def checked_budget(method: str, name: str, value: object) -> float:
    """The value of a method's option of this name."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(f"The {name} of {method!r} must be a number above 0, not {value!r}.")
    return float(value)


def allowance(budget: float, rows: int, series_rows: int | None) -> float:
    """What may be spent by the next row, after so many. A hopeless series then ends early."""
    return budget * min(_HEAD_START + (rows + 1) / series_rows, 1.0) if series_rows else budget
