"""What methods are measured against: the exact filter where it fits, else many particles."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.comparison.runs import Task, run
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.methods import method as with_options
from rn_ssm.model.model import bind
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


def check_reference(reference: MethodLike | None) -> None:
    if reference not in (None, "auto") and not as_method(reference).is_unbiased:
        raise InputError(
            "reference must be 'auto', 'exact', 'bootstrap:N', 'bridge:N' or None, "
            f"not {reference!r}."
        )


def find_reference(
    task: Task, wanted: MethodLike | None, budget: float, key: list[int]
) -> Reference | None:
    """'auto' takes the first that works within a budget of SSA events, or none."""
    if wanted != "auto":
        return None if wanted is None else _by(task, as_method(wanted), key)
    with contextlib.suppress(InputError, FilterError):
        rows = sum(len(each.times) for each in task.schedules.values())
        return _exact(task, budget / _EVENTS_PER_MULTIPLICATION / rows * min(rows, 4))
    with contextlib.suppress(FilterError):
        affordable = min(budget / _events_per_particle(task, key), _MOST)
        size = int(float(f"{affordable:.0e}"))
        for method in (
            as_method(f"bootstrap:{max(size, 1)}"),
            as_method(f"bridge:{max(size // 4, 1)}"),
        ):
            with contextlib.suppress(InputError, FilterError):
                if size >= _FEWEST:
                    return _by(task, method, key)
    return None


def _by(task: Task, method: Method, key: list[int]) -> Reference:
    """The particles run as independent islands, whose scatter gives the reference's own error."""
    if method.size is None:
        return _exact(task, None)
    island = as_method(f"{method.name}:{math.ceil(method.size / _ISLANDS)}")
    runs = [run(task, island, [*key, 0, i]) for i in range(_ISLANDS)]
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
    options = {"max_work": work_per_row} if work_per_row else {}
    found = run(task, with_options("exact", None, **options), [])
    sd, error = (
        np.sqrt(found.read("variance")),
        sum(x["truncation_error"] for x in found.diagnostics),
    )
    return Reference("exact", found.read("mean"), sd, found.loglik, 0.0, error)


def _events_per_particle(task: Task, key: list[int]) -> float:
    rng, total = np.random.default_rng(key), 0.0
    for label, (times, *_) in task.schedules.items():
        bound = bind(task.model.for_series(label))
        paths = whole_paths(bound, times, 8, rng)
        states, clock = paths.reshape(-1, paths.shape[-1]), np.tile(times, len(paths))
        rates = propensities(bound, states, clock, "on a simulated path").sum(axis=0)
        spans = np.diff(times, prepend=bound.network.start_time)
        total += rates.reshape(len(paths), -1).mean(axis=0) @ spans + _EVENTS_PER_ROW * len(times)
    return total
