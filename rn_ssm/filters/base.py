"""What every method provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from rn_ssm.arrays import Flags, Floats
from rn_ssm.errors import InputError
from rn_ssm.filters.marginals import Marginals
from rn_ssm.formats.tables.series import Series
from rn_ssm.model.model import Instance
from rn_ssm.numerics.pace import pace

Belief = TypeVar("Belief")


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


class Pass(NamedTuple):
    """One series, done: each stop's log-likelihood, the wanted marginals, and the last belief."""

    logliks: Floats
    marginals: Marginals
    belief: Any


class Filter(ABC, Generic[Belief]):
    """Three functions over an immutable belief about the counts, and ways to read that belief.

    A step that cannot go on raises FilterError, saying when, why and what to try.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance = instance

    @abstractmethod
    def start(self) -> Belief:
        """The belief at the model's start time."""

    @abstractmethod
    def predict(self, belief: Belief, t0: float, t1: float) -> Belief:
        """The belief at t1, given the belief at t0."""

    @abstractmethod
    def update(self, belief: Belief, time: float, row: Floats) -> tuple[Belief, float]:
        """The belief given one more row, whose empty cells are NaN, and its log-likelihood.

        The counters of firings start again from 0.
        """

    @abstractmethod
    def summarise(self, belief: Belief) -> Any:
        """As much of a belief as is worth keeping for every time."""

    @abstractmethod
    def marginals(self, summaries: Sequence[Any]) -> Marginals:
        """Each species' distribution at a sequence of times."""

    @abstractmethod
    def draw(self, belief: Belief, size: int, rng: np.random.Generator) -> Floats:
        """States from the belief, over (draw, variable)."""

    @abstractmethod
    def doubts(self, belief: Belief) -> list[str]:
        """Reasons to distrust the steps that have led to this belief."""

    def diagnostics(self, belief: Belief) -> dict[str, float]:
        """Figures that say how accurate those steps were."""
        return {}

    def step(
        self, belief: Belief, t0: float, t1: float, row: Floats | None
    ) -> tuple[Belief, float]:
        """Predict, and update if there is a row. A method that looks ahead overrides this."""
        belief = self.predict(belief, t0, t1)
        return (belief, 0.0) if row is None else self.update(belief, t1, row)

    def steps(self, schedule: Schedule) -> Iterator[tuple[Belief, float]]:
        belief, watch = self.start(), pace("This filter")
        for done, stop in enumerate(schedule.stops(self.instance.network.start_time), 1):
            belief, loglik = self.step(belief, *stop)
            watch(done / len(schedule.times))
            yield belief, loglik

    def ahead(self, schedule: Schedule) -> list[tuple[Belief, float]]:
        """What `steps` yields, if it is much cheaper to work out all at once; else nothing."""
        return []

    def run(self, schedule: Schedule) -> Pass:
        """Filter a series."""
        logliks, keep, summaries = np.zeros(len(schedule.times)), set(schedule.wanted), []
        for r, (belief, loglik) in enumerate(self.steps(schedule)):
            logliks[r] = loglik
            if r in keep:
                summaries.append(self.summarise(belief))
        return Pass(logliks, self.marginals(summaries), belief)

    def smooth(self, schedule: Schedule) -> Pass:
        """The same with marginals that are given all the rows."""
        raise InputError("This method has no smoother. Try 'gpf', 'qpf' or 'exact'.")
