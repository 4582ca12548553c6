"""One timed run of one method."""

import time
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.base import Filter, Schedule
from rn_ssm.filters.marginals import Marginals
from rn_ssm.filters.methods import Method
from rn_ssm.model.model import Instance
from rn_ssm.numerics.threads import one_thread

# A shorter run is timed again, since its first time mostly measures cold caches.
_BRIEF_SECONDS = 0.05


class Task(NamedTuple):
    """A model and the series to filter with it."""

    instance: Instance
    schedules: list[Schedule]
    max_events: int

    def engine(self, method: Method, key: list[int]) -> Filter[Any]:
        """Each method has its own stream, which does not depend on the others in the comparison."""
        rng = np.random.default_rng([*key, *str(method).encode()])
        return method.build(self.instance, rng, self.max_events)


class Run(NamedTuple):
    loglik: float
    marginals: list[Marginals]
    doubts: list[str]
    diagnostics: dict[str, float]
    seconds: float

    def read(self, what: str, *arguments: float) -> Floats:
        """A method of the marginals, over (time of every series, species)."""
        return np.concatenate([getattr(each, what)(*arguments) for each in self.marginals])


def run(engine: Filter[Any], schedules: list[Schedule]) -> Run:
    began = time.perf_counter()
    passes = [engine.run(schedule) for schedule in schedules]
    seconds = time.perf_counter() - began
    return Run(
        float(sum(each.logliks.sum() for each in passes)),
        [each.marginals for each in passes],
        [doubt for each in passes for doubt in engine.doubts(each.belief)],
        engine.diagnostics(passes[-1].belief),
        seconds,
    )


def timed_run(task: Task, method: Method, key: list[int]) -> Run:
    """On one thread, with compilation apart."""
    with one_thread():
        if (name := (task.instance.network, method)) not in _compiled:
            first = task.schedules[0]
            opening = Schedule(first.times[:2], first.rows[:2], first.is_row[:2], ())
            task.engine(method, key).run(opening)
            _compiled.add(name)
        result = run(task.engine(method, key), task.schedules)
        if result.seconds < _BRIEF_SECONDS:
            result = run(task.engine(method, key), task.schedules)
    return result


_compiled: set[tuple[Any, Method]] = set()
