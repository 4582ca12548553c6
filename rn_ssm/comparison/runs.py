"""One timed run of one method."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters import driver
from rn_ssm.filters.methods import Method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.model import Model, network_of
from rn_ssm.numerics.threads import one_thread
from rn_ssm.verify.choose import Job, Verifier
from rn_ssm.verify.search import Answer

# A shorter run is timed again, since its first time mostly measures cold caches.
_BRIEF_SECONDS = 0.05


class Task(NamedTuple):
    """A model, and the series to filter with it, by their labels."""

    model: Model
    schedules: dict[Any, Schedule]


class Runs(NamedTuple):
    """One method's run on each series, and the CPU time of them all."""

    each: Sequence[driver.Run | Answer]
    seconds: float

    @property
    def loglik(self) -> float:
        return sum(run.loglik for run in self.each)

    @property
    def warning(self) -> str | None:
        """The first finding of any series."""
        return next((str(finding) for run in self.each for finding in run.findings), None)

    def read(self, what: str, *arguments: float) -> Floats:
        """A method of the marginals, over (time of every series, species)."""
        return np.concatenate([getattr(run.marginals, what)(*arguments) for run in self.each])


def run(task: Task, method: Method, key: list[int]) -> Runs:
    """Each method has its own stream, which does not depend on the others in the comparison.

    The time is this thread's CPU time, which a busy machine does not stretch.
    """
    rng = method.generator(np.random.default_rng([*key, *method.definition.encode()]))
    engines = list(method.build_each(task.model, task.schedules))
    began = time.thread_time()
    if method.is_auto:
        verifier = Verifier(method, task.schedules.values(), rng)
        answers = [verifier(Job(x.model, task.schedules[label])) for label, x in engines]
        return Runs(answers, time.thread_time() - began)
    runs = [driver.run(engine, task.schedules[label], rng) for label, engine in engines]
    return Runs(runs, time.thread_time() - began)


def timed_run(task: Task, method: Method, key: list[int]) -> Runs:
    """On one thread, with compilation apart."""
    with one_thread():
        if (name := (network_of(task.model), method.definition)) not in _compiled:
            label, first = next(iter(task.schedules.items()))
            run(Task(task.model, {label: first.part(slice(2))}), method, key)
            _compiled.add(name)
        result = run(task, method, key)
        return run(task, method, key) if result.seconds < _BRIEF_SECONDS else result


_compiled: set[tuple[Any, str]] = set()
