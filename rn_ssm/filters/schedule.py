"""The times at which a filter stops: those of its rows, and any other output times."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Flags, Floats, Ints
from rn_ssm.data.panel import Series
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.network import Network
from rn_ssm.process.events import events_at_stops
from rn_ssm.process.steps import step_count

# A time within this share of a step of a boundary between steps is on it.
_ON_GRID = 1e-6
_NO_COLUMNS = np.empty(0, dtype=np.int64)
# The time before a stop, its own, its row if any, and the columns of the state to reset after it.
Interval = tuple[float, float, Floats | None, Ints]


class Schedule(NamedTuple):
    """A series as a filter goes through it. Each of its times, of a row or an output, is a stop.

    Attributes:
        times: Over the stops, rising.
        rows: Over (stop, column), with NaN for an empty cell.
        is_row: Over the stops. The others are only output times, and change nothing.
        wanted: The positions of the stops that are to be reported.
        resets: Over (stop, counter): whether it starts again from 0 after that stop's row. None
            means that all do at every row.
    """

    times: Floats
    rows: Floats
    is_row: Flags
    wanted: Sequence[int]
    resets: Flags | None = None

    @classmethod
    def of(cls, series: Series, grid: Floats | None = None) -> "Schedule":
        """The rows of a series, reported at its own times or at those of a rising grid."""
        times, rows = series.times, series.rows
        edges = [each.edges for each in series.periods or ()]
        if all(np.array_equal(each, times) for each in edges):
            if grid is None:
                return cls(times, rows, np.ones(len(times), dtype=bool), range(len(times)))
            edges = []
        # Where a period begins between two rows, an empty one is put in.
        row_times = np.unique(np.concatenate([times, *edges]))
        shown = times if grid is None else _onto(row_times, grid)
        stops = np.union1d(row_times, shown)
        cells = np.full((len(stops), rows.shape[1]), np.nan)
        cells[np.searchsorted(stops, times)] = rows
        resets = np.column_stack([np.isin(stops, each) for each in edges]) if edges else None
        wanted = np.searchsorted(stops, shown).tolist()
        return cls(stops, cells, np.isin(stops, row_times), wanted, resets)

    def part(self, stops: slice) -> "Schedule":
        """A stretch of successive stops, with those of `wanted` that are among them."""
        kept = range(len(self.times))[stops]
        wanted = [stop - kept.start for stop in self.wanted if stop in kept]
        resets = None if self.resets is None else self.resets[stops]
        return Schedule(self.times[stops], self.rows[stops], self.is_row[stops], wanted, resets)

    def reset_table(self, network: Network) -> Flags:
        """`resets`, even if that is None."""
        if self.resets is not None:
            return self.resets
        return np.repeat(self.is_row[:, None], len(network.counters), axis=1)

    def intervals(self, network: Network, start: float | None = None) -> Iterator[Interval]:
        """One for each stop. The first is from `start`, or else from the model's start."""
        before = network.start_time if start is None else start
        table = self.reset_table(network) if network.counters else None
        for stop, time in enumerate(self.times.tolist()):
            reset = (
                _NO_COLUMNS if table is None else table[stop].nonzero()[0] + len(network.reported)
            )
            yield before, time, self.rows[stop] if self.is_row[stop] else None, reset
            before = time

    def on_step_grid(self, bound: BoundModel, start: float | None = None) -> "Schedule":
        """With each output time of a stepped model moved back to the start of its step.

        Only rows and events divide its time into steps, so that asking for an estimate cannot
        change the likelihood. It is the schedule itself if there is nothing to move.
        """
        if not bound.step or self.is_row.all():
            return self
        rows = self.times[self.is_row]
        first = bound.network.start_time if start is None else start
        knots = np.union1d([first, *events_at_stops(bound, rows)], rows)
        wanted = self.times[~self.is_row]
        before = np.searchsorted(knots, wanted, side="right") - 1
        begin = knots[before]
        end = knots[np.minimum(before + 1, len(knots) - 1)]
        # After the last knot, steps have their full length and no end.
        is_open = before == len(knots) - 1
        count = np.where(is_open, np.inf, step_count(begin, end, bound.step))
        step = np.where(is_open, bound.step, (end - begin) / count)
        done = np.minimum(np.floor((wanted - begin) / step + _ON_GRID), count - 1)
        times = self.times.copy()
        times[~self.is_row] = begin + done * step
        return self._replace(times=times)


def _onto(rows: Floats, grid: Floats) -> Floats:
    """3 × 0.1 is not 0.3, but whoever asks for it means the estimate that has seen that row."""
    after = rows[np.minimum(np.searchsorted(rows, grid), len(rows) - 1)]
    slack = 1e-9 * np.diff(grid).min(initial=1.0) + 1e-13 * np.abs(grid)
    near = np.abs(after - grid) <= slack
    near[:-1] &= grid[1:] > after[:-1]
    return np.where(near, after, grid)


def is_within_step(bound: BoundModel, on_grid: float, time: float) -> bool:
    """Whether an output time that `on_step_grid` has moved lies inside a step."""
    return time - on_grid > _ON_GRID * (bound.step or 0)
