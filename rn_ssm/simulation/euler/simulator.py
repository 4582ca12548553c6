"""Paths of a model that has a `step`, with failures put into words."""

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.domains import LARGEST_COUNT
from rn_ssm.numerics.pace import pace
from rn_ssm.process.covariates import rate_curves, require_for_rates
from rn_ssm.process.steps import step_count
from rn_ssm.simulation.euler.blocks import Halt, Steps, run_blocks
from rn_ssm.simulation.simulator import invalid_path


class Euler:
    """Euler-multinomial steps of at most `step`, as a Simulator."""

    def __init__(self, bound: BoundModel, step: float) -> None:
        self.bound = bound
        self.step = step

    def advance(self, starts: Floats, times: Floats, key: int, passing: bool = False) -> Floats:
        if self.bound.network.rate_covariates and times[-1] > self._covariates_known_until():
            require_for_rates(self.bound, times[0], times[-1])
        steps = self._steps_past(times) if passing else self._steps_between(times)
        watch = pace("Simulating these paths", "Use fewer paths or particles, or a longer step.")
        result = run_blocks(self.bound, starts, steps, key, watch=watch)
        if isinstance(result, Halt):
            when = f"in the step from time {result.time:g}"
            causes = [f"a count, or the firings in one step, passed {LARGEST_COUNT:g}"]
            raise invalid_path(self.bound, result.state, np.array([result.time]), when, causes)
        return result

    def _covariates_known_until(self) -> float:
        """A time before which no check is needed. One at each row would slow a filter by 5%."""
        bound = self.bound
        if "covariates known until" not in bound.cache:
            start = bound.network.start_time
            curves = [curve for _, curve, _ in rate_curves(bound.network, bound.theta)]
            end = min(curve.times[-1] for curve in curves)
            is_whole = all(curve.first_lack(start, end) is None for curve in curves)
            bound.cache["covariates known until"] = end if is_whole else -np.inf
        return bound.cache["covariates known until"]

    def _steps_between(self, times: Floats) -> Steps:
        """Each interval has its own equal steps."""
        origins = times[:-1].astype(float)
        lengths = times[1:] - origins
        if lengths.max() > self.step * self.bound.max_events:
            i = lengths.argmax()
            needed = lengths[i] / self.step
            raise FilterError(
                f"From time {times[i]:g} to {times[i + 1]:g} there are {needed:.2g} steps, "
                f"more than max_events, {self.bound.max_events:,}. Use a longer step."
            )
        counts = step_count(origins, times[1:], self.step)
        return Steps(origins, lengths / np.maximum(counts, 1), np.zeros_like(counts), counts)

    def _steps_past(self, times: Floats) -> Steps:
        """The steps from the first time to the last. An inner time sees those that have ended."""
        [origin], [length], _, [count] = self._steps_between(times[[0, -1]])
        ended = np.zeros(len(times), dtype=np.int64)
        if count:
            ended = count - step_count(times, times[-1], length)
            ended[0] = 0
        intervals = len(times) - 1
        return Steps(np.full(intervals, origin), np.full(intervals, length), ended[:-1], ended[1:])
