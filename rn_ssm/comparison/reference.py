"""What methods are measured against: the exact filter where it fits, else many particles."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.comparison.runs import Task, run
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.master_equation.filter import ExactFilter
from rn_ssm.filters.methods import Method, parse_method
from rn_ssm.process.propensities import propensities
from rn_ssm.simulation.paths import whole_paths

# An error counts against at least this many molecules, since a known count has no sd.
LEAST_SD = 0.1
_ISLANDS = 5
_FEWEST, _MOST = 1000, 100_000
# A multiplication in the exact filter, and a particle's row, cost about this many SSA events.
_EVENTS_PER_MULTIPLICATION, _EVENTS_PER_ROW = 0.5, 50


class Reference(NamedTuple):
    """`error` is its own in the mean, in its sds; `loglik_error` its own in the log-likelihood."""

    method: str
    mean: Floats
    sd: Floats
    loglik: float
    error: float
    loglik_error: float


def distance(mean: Floats, centre: Floats, sd: Floats) -> float:
    """The root mean square, over times and species, of the difference in sds."""
    return float(np.sqrt(np.mean(((mean - centre) / np.maximum(sd, LEAST_SD)) ** 2)))


def check_reference(reference: str | None) -> None:
    if reference not in (None, "auto") and not parse_method(reference).is_unbiased:
        raise InputError(
            "reference must be 'auto', 'exact', 'bootstrap:N', 'bridge:N' or None, "
            f"not {reference!r}."
        )


def find_reference(
    task: Task, wanted: str | None, budget: float, key: list[int]
) -> Reference | None:
    """'auto' takes the first that works within a budget of SSA events, or none."""
    if wanted != "auto":
        return None if wanted is None else _by(task, parse_method(wanted), key)
    with contextlib.suppress(InputError, FilterError):
        rows = sum(len(each.times) for each in task.schedules)
        return _exact(task, budget / _EVENTS_PER_MULTIPLICATION / rows * min(rows, 4))
    with contextlib.suppress(FilterError):
        affordable = min(budget / _events_per_particle(task, key), _MOST)
        size = int(float(f"{affordable:.0e}"))
        for method in (Method("bootstrap", size), Method("bridge", size // 4)):
            with contextlib.suppress(InputError, FilterError):
                if size >= _FEWEST:
                    return _by(task, method, key)
    return None


def _by(task: Task, method: Method, key: list[int]) -> Reference:
    """The particles run as independent islands, whose scatter gives the reference's own error."""
    if method.size is None:
        return _exact(task, None)
    island = method._replace(size=math.ceil(method.size / _ISLANDS))
    runs = [run(task.engine(island, [*key, 0, i]), task.schedules) for i in range(_ISLANDS)]
    means, logliks = np.array([x.read("mean") for x in runs]), np.array([x.loglik for x in runs])
    mean = means.mean(axis=0)
    sd = np.sqrt(np.mean([each.read("variance") for each in runs], axis=0) + means.var(axis=0))
    return Reference(
        str(method),
        mean,
        sd,
        float(special.logsumexp(logliks) - math.log(_ISLANDS)),
        distance(means, mean, sd) / math.sqrt(_ISLANDS - 1),
        float(logliks.std() / math.sqrt(_ISLANDS - 1)),
    )


def _exact(task: Task, work_per_row: float | None) -> Reference:
    engine = ExactFilter(task.instance)
    engine.solver.max_work = work_per_row or engine.solver.max_work
    found = run(engine, task.schedules)
    sd, error = np.sqrt(found.read("variance")), found.diagnostics["truncation_error"]
    return Reference("exact", found.read("mean"), sd, found.loglik, 0.0, error)


def _events_per_particle(task: Task, key: list[int]) -> float:
    instance, rng, total = task.instance, np.random.default_rng(key), 0.0
    for times, *_ in task.schedules:
        paths = whole_paths(instance, times, 8, rng, task.max_events)
        states, clock = paths.reshape(-1, paths.shape[-1]), np.tile(times, len(paths))
        rates = propensities(instance, states, clock, "on a simulated path").sum(axis=0)
        spans = np.diff(times, prepend=instance.network.start_time)
        total += rates.reshape(len(paths), -1).mean(axis=0) @ spans + _EVENTS_PER_ROW * len(times)
    return total
