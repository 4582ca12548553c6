"""`Table`: a DataFrame with its origin, and the marks by which a DataFrame keeps its meaning."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

# The last level of the index, after the time, if rows at one time are readings of one state.
REPLICATE = "replicate"

# These are keys of `DataFrame.attrs`. One that is lost costs a message or a convenience.
# A column that is not numeric is no mistake until a model observes it. The messages wait here.
UNREADABLE = "rn_ssm.unreadable"
# The durations were written as clock times, which count in no unit until the model gives one.
CLOCK_TIMES = "rn_ssm.clock_times"
# The name that the column of numeric times had, and the last of them.
TIME_COLUMN = "rn_ssm.time_column"
# The column that gathers wells or cells. The file does not say what was measured in them.
UNNAMED_READINGS = "rn_ssm.unnamed_readings"


class Table(NamedTuple):
    """A DataFrame, and where its rows came from."""

    frame: pd.DataFrame
    source: str = "The data"
    lines: Sequence[int] | None = None

    def where(self, row: int) -> str:
        return self.source if self.lines is None else f"{self.source}, line {self.lines[row]}"
