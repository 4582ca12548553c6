"""One timed run of one method."""

import time
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.marginals import Marginals
from rn_ssm.filters.methods import Method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.model import Model, network_of
from rn_ssm.numerics.threads import one_thread

# A shorter run is timed again, since its first time mostly measures cold caches.
_BRIEF_SECONDS = 0.05


class Task(NamedTuple):
    """A model, and the series to filter with it, by their labels."""

    model: Model
    schedules: dict[Any, Schedule]


class Run(NamedTuple):
    """`diagnostics` and `marginals` have an entry for each series."""

    loglik: float
    marginals: list[Marginals]
    warnings: list[str]
    diagnostics: list[dict[str, float]]
    seconds: float

    def read(self, what: str, *arguments: float) -> Floats:
        """A method of the marginals, over (time of every series, species)."""
        return np.concatenate([getattr(each, what)(*arguments) for each in self.marginals])


def run(task: Task, method: Method, key: list[int]) -> Run:
    """Each method has its own stream, which does not depend on the others in the comparison.

    The time is this thread's CPU time, which a busy machine does not stretch.
    """
    rng = method.generator(np.random.default_rng([*key, *method.definition.encode()]))
    loglik = seconds = 0.0
    marginals = []
    warnings = []
    diagnostics = []
    for label, engine in method.build_each(task.model, task.schedules):
        began = time.thread_time()
        found = engine.filter_series(task.schedules[label], rng)
        seconds += time.thread_time() - began
        loglik += float(found.logliks.sum())
        marginals.append(found.marginals)
        warnings += engine.warnings_of(found.belief)
        diagnostics.append(engine.diagnostics(found.belief))
    return Run(loglik, marginals, warnings, diagnostics, seconds)


def timed_run(task: Task, method: Method, key: list[int]) -> Run:
    """On one thread, with compilation apart."""
    with one_thread():
        if (name := (network_of(task.model), method.definition)) not in _compiled:
            label, first = next(iter(task.schedules.items()))
            opening = Schedule(first.times[:2], first.rows[:2], first.is_row[:2], ())
            run(Task(task.model, {label: opening}), method, key)
            _compiled.add(name)
        result = run(task, method, key)
        if result.seconds < _BRIEF_SECONDS:
            result = run(task, method, key)
    return result


_compiled: set[tuple[Any, str]] = set()
