"""What methods are measured against: the exact filter where it fits, else many particles."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.comparison.runs import Task, run
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.methods import Method, MethodLike, as_method, method
from rn_ssm.model.model import bind
from rn_ssm.process.propensities import propensities
from rn_ssm.simulation.paths import whole_paths

# An error counts against at least this many molecules, since a known count has no sd.
LEAST_SD = 0.1


class _Tuning(NamedTuple):
    """How the reference is chosen. Costs are rough measurements, in SSA events."""

    # Independent runs, which share the particles: enough for a rough standard error.
    islands: int = 5
    # With fewer, a reference is no better than the methods that it judges.
    fewest_particles: int = 1000
    most_particles: int = 100_000
    pilot_paths: int = 8
    # A steered path costs about this many plain ones.
    bridge_cost: int = 4
    # One multiplication in the exact filter; a particle's row; a reaction's draw in a step.
    multiplication: float = 0.4
    row: float = 50
    draw: float = 4
    # The exact filter has no error, so it may cost this many times the particles, or two seconds.
    exact_premium: float = 3
    always_affordable: float = 8e8


_TUNING = _Tuning()


class Reference(NamedTuple):
    """`error` is its own in the mean, in its sds; `loglik_error` its own in the log-likelihood.

    With a `warning` it has collapsed, and those errors mean nothing.
    """

    method: str
    mean: Floats
    sd: Floats
    loglik: float
    error: float
    loglik_error: float
    warning: str | None


def distance(mean: Floats, centre: Floats, sd: Floats) -> float:
    """The root mean square, over times and species, of the difference in sds."""
    return float(np.sqrt(np.mean(((mean - centre) / np.maximum(sd, LEAST_SD)) ** 2)))


def check_reference(reference: MethodLike | None) -> None:
    if reference not in (None, "auto") and not as_method(reference).is_unbiased:
        raise InputError(
            "reference must be 'auto', None, or an unbiased method such as 'exact', 'bootstrap:N' "
            f"or 'bridge:N', not {reference!r}."
        )


def find_reference(
    task: Task, wanted: MethodLike | None, budget: float, key: list[int]
) -> Reference | None:
    """'auto' takes the first that works within a budget of SSA events, or none."""
    if wanted is None:
        return None
    if wanted != "auto":
        return _by(task, as_method(wanted), key)
    collapsed = None
    for candidate in _candidates(task, budget, key):
        try:
            found = _by(task, candidate, key)
        except (InputError, FilterError):
            continue
        if found.warning is None:
            return found
        collapsed = collapsed or found
    return collapsed


def _candidates(task: Task, budget: float, key: list[int]) -> list[Method]:
    """The exact filter with a limit on its work, then particles if enough are affordable."""
    try:
        cost = _events_per_particle(task, key)
    except FilterError:
        cost = math.inf
    size = int(float(f"{min(budget / cost, _TUNING.most_particles):.0e}"))
    particles = []
    if size >= _TUNING.fewest_particles:
        particles = [
            method("bootstrap", size=size),
            method("bridge", size=size // _TUNING.bridge_cost),
        ]
        budget = min(budget, max(_TUNING.exact_premium * size * cost, _TUNING.always_affordable))
    work = budget / _TUNING.multiplication / len(task.schedules)
    return [method("exact", "exact", max_series_work=work), *particles]


def _by(task: Task, chosen: Method, key: list[int]) -> Reference:
    if chosen.is_random:
        return _by_islands(task, chosen, key)
    found = run(task, chosen, key)
    sd = np.sqrt(found.read("variance"))
    error = sum(each.diagnostics.get("truncation_error", 0.0) for each in found.each)
    return Reference(str(chosen), found.read("mean"), sd, found.loglik, 0.0, error, found.warning)


def _by_islands(task: Task, chosen: Method, key: list[int]) -> Reference:
    """Independent runs, whose scatter gives their own error. Particles are shared among them."""
    island = chosen
    if chosen.name and chosen.size:
        island = method(chosen, size=math.ceil(chosen.size / _TUNING.islands))
    runs = [run(task, island, [*key, 0, i]) for i in range(_TUNING.islands)]
    means = np.array([each.read("mean") for each in runs])
    logliks = np.array([each.loglik for each in runs])
    mean = means.mean(axis=0)
    sd = np.sqrt(np.mean([each.read("variance") for each in runs], axis=0) + means.var(axis=0))
    return Reference(
        str(chosen),
        mean,
        sd,
        float(special.logsumexp(logliks) - math.log(_TUNING.islands)),
        distance(means, mean, sd) / math.sqrt(_TUNING.islands - 1),
        float(logliks.std() / math.sqrt(_TUNING.islands - 1)),
        # Islands that have all diverged can agree with each other, and still be wrong.
        next(filter(None, (each.warning for each in runs)), None),
    )


def _events_per_particle(task: Task, key: list[int]) -> float:
    rng = np.random.default_rng(key)
    total = 0.0
    for label, schedule in task.schedules.items():
        bound = bind(task.model.for_series(label))
        times = schedule.times
        if bound.step:
            steps = (times[-1] - bound.network.start_time) / bound.step + len(times)
            total += _TUNING.draw * steps * len(bound.network.reactions)
            continue
        paths = whole_paths(bound, times, _TUNING.pilot_paths, rng)
        states = paths.reshape(-1, paths.shape[-1])
        rates = propensities(
            bound, states, np.tile(times, _TUNING.pilot_paths), "on a simulated path"
        )
        mean_rates = rates.sum(axis=0).reshape(_TUNING.pilot_paths, -1).mean(axis=0)
        gaps = np.diff(times, prepend=bound.network.start_time)
        total += mean_rates @ gaps + _TUNING.row * len(times)
    return total
