"""`study`: methods against the truth, on simulated data."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.comparison.checkpoint import Checkpoint
from rn_ssm.comparison.lineup import Methods, fingerprint, lineup
from rn_ssm.comparison.reference import check_reference, find_reference
from rn_ssm.comparison.result import Comparison
from rn_ssm.comparison.runs import Task
from rn_ssm.comparison.trials import NO_DATA, YARDSTICK_TRIALS, Trial, trial
from rn_ssm.data.clock import model_times
from rn_ssm.data.panel import Series
from rn_ssm.data.readings import require_observations
from rn_ssm.errors import FilterError, InputError, whole_number
from rn_ssm.files import PathLike
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.jobs import Workers, progress_bar
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.numerics.seeds import Random, Seed, seed_number
from rn_ssm.process.observations import draw_rows
from rn_ssm.simulation.paths import whole_paths

# In SSA events for each replicate: a few seconds.
_REFERENCE_BUDGET = 1e9


class _Design(NamedTuple):
    model: Model
    truth: Model
    times: Floats
    at: Floats | None
    methods: list[Method]
    reference: MethodLike | None


def study(
    model: Model,
    times: ArrayLike,
    methods: Methods = ("lna", "gpf", "bootstrap:1000"),
    replicates: int = 20,
    seed: Seed = None,
    workers: int | None = None,
    *,
    at: ArrayLike | None = None,
    truth: Model | None = None,
    reference: MethodLike | None = "auto",
    checkpoint: PathLike | None = None,
    max_events: int = MAX_EVENTS,
) -> Comparison:
    """Simulate `replicates` paths with data at `times`, and score every method on each.

    Args:
        model: The model that the methods filter with.
        times: Those of the rows.
        methods: As in `compare`.
        replicates: The number of simulated data sets.
        seed: Makes the result repeatable, but for the times.
        workers: The number of processes. By default they start only for long work.
        at: Other times than the rows' at which to score the estimates.
        truth: Another model to simulate from.
        reference: As in `compare`. None skips it, and with it most of the cost and the verdict.
        checkpoint: A file that saves each replicate as it ends. A later call resumes from it.
        max_events: The most events on one simulated path between two times.

    Returns:
        A Comparison, with a run for each replicate and method.
    """
    network = bind(model).network
    truth = truth or model
    require_observations(network)
    bind(truth)
    if (network_of(truth).reported, truth.observed) != (network.reported, model.observed):
        raise InputError("truth must have the same species and data columns as the model.")
    check_reference(reference)
    design = _Design(
        limited(model, max_events),
        limited(truth, max_events),
        model_times(network, times, "times"),
        None if at is None else model_times(network, at, "at", sort=True),
        lineup(methods, model),
        reference,
    )
    count = whole_number(replicates, "replicates")
    pool = Workers(workers)
    number = seed_number(seed)
    trials: dict[int, Trial] = {}
    if checkpoint is not None:
        settings = _settings(design) | {"max_events": whole_number(max_events, "max_events")}
        saved = Checkpoint(checkpoint, settings, number, any_seed=seed is None)
        number = saved.seed
        trials = saved.trials

    jobs = {i: (design, [number, i]) for i in range(count) if i not in trials}
    with progress_bar(count, "replicates", count - len(jobs)) as bar:
        for i, finished in pool.map(_replicate, jobs):
            trials[i] = finished
            if checkpoint is not None:
                saved.add(i, finished)
            bar.update()
    return Comparison(model, design.methods, [trials[i] for i in range(count)], number)


def _settings(design: _Design) -> dict[str, object]:
    """What a checkpoint must agree with. A setting that an older file lacks reads as None."""
    methods = list(design.methods)
    reference = design.reference
    if not (reference is None or isinstance(reference, str)):
        methods.append(as_method(reference))
        reference = str(methods[-1])
    fingerprints = {str(each): fingerprint(each) for each in methods if fingerprint(each)}
    return {
        "model": str(design.model),
        "truth": str(design.truth),
        "times": design.times.tolist(),
        "at": None if design.at is None else design.at.tolist(),
        "methods": list(map(str, design.methods)),
        "methods' options or code": fingerprints or None,
        "reference": reference,
    }


def _replicate(design: _Design, key: list[int]) -> Trial:
    try:
        schedule, truth = _simulated(design, np.random.default_rng(key))
    except FilterError as error:
        failure = f"{NO_DATA} {error}"
        runs = {str(each): {"failure": failure} for each in design.methods}
        return {"reference": None, "runs": runs, "yardstick": None}
    task = Task(design.model, {None: schedule})
    try:
        reference = find_reference(task, design.reference, _REFERENCE_BUDGET, key)
    except FilterError:
        reference = None
    return trial(task, design.methods, reference, truth, key, key[-1] < YARDSTICK_TRIALS)


def _simulated(design: _Design, rng: Random) -> tuple[Schedule, Floats]:
    """A schedule with fresh data, and the true state over (output time, reported variable)."""
    empty = np.full((len(design.times), len(design.model.observed)), np.nan)
    schedule = Schedule.of(Series(design.times, empty), design.at)
    source = bind(design.truth)
    reported = len(source.network.reported)
    [path] = whole_paths(source, schedule.times, 1, rng)
    # Firings add up over the output times between rows.
    firings_so_far = path[:, reported:].cumsum(axis=0)[schedule.is_row]
    measured = path[schedule.is_row]
    measured[:, reported:] = np.diff(firings_so_far, axis=0, prepend=0)
    schedule.rows[schedule.is_row] = draw_rows(source, measured, design.times, rng)
    return schedule, path[list(schedule.wanted), :reported]
