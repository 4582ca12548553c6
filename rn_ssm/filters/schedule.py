"""The times at which a filter stops."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Flags, Floats
from rn_ssm.data.panel import Series


class Schedule(NamedTuple):
    """The times at which a filter stops, and the positions of those that are to be reported.

    A stop that is not a row of data has empty cells, and does not reset the counters of firings.
    """

    times: Floats
    rows: Floats
    is_row: Flags
    wanted: Sequence[int]

    @classmethod
    def of(cls, series: Series, grid: Floats | None = None) -> "Schedule":
        """The rows of a series, reported at its own times or at those of a grid."""
        count = len(series.times)
        if grid is None:
            return cls(*series, np.ones(count, dtype=bool), range(count))
        # 3 × 0.1 is not 0.3, but whoever asks for it means the estimate that has seen that row.
        after = np.minimum(np.searchsorted(series.times, grid), count - 1)
        slack = 1e-9 * np.diff(grid).min(initial=1.0) + 1e-13 * np.abs(grid)
        near = np.abs(series.times[after] - grid) <= slack
        near[:-1] &= grid[1:] > series.times[after][:-1]
        grid = np.where(near, series.times[after], grid)

        times = np.union1d(series.times, grid)
        is_row = np.isin(times, series.times)
        rows = np.full((len(times), series.rows.shape[1]), np.nan)
        rows[is_row] = series.rows
        return cls(times, rows, is_row, np.searchsorted(times, grid).tolist())

    def stops(self, start: float) -> Iterator[tuple[float, float, Floats | None]]:
        """Each interval, and the row at its end if there is one."""
        for time, row, is_row in zip(self.times.tolist(), self.rows, self.is_row, strict=True):
            yield start, time, row if is_row else None
            start = time

    def side_stops(self) -> Flags:
        """The stops between rows. Going on from one would cut a stepped model's steps anew."""
        last_row = self.times[self.is_row].max(initial=-np.inf)
        return ~self.is_row & (self.times < last_row)
