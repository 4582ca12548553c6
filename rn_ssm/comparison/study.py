"""`study`: methods against the truth, on simulated data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.comparison.checkpoint import Checkpoint
from rn_ssm.comparison.reference import check_reference, find_reference
from rn_ssm.comparison.result import Comparison
from rn_ssm.comparison.runs import Task
from rn_ssm.comparison.trials import YARDSTICK_TRIALS, Trial, parse_methods, trial
from rn_ssm.errors import FilterError, InputError, whole_number
from rn_ssm.filters.methods import Method, MethodLike
from rn_ssm.filters.schedule import Schedule
from rn_ssm.formats.files import PathLike
from rn_ssm.formats.tables.series import Series, model_times, require_observations
from rn_ssm.jobs import Workers, progress_bar
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited
from rn_ssm.numerics.seeds import Seed, seed_number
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
    max_events: int


def study(
    model: Model,
    times: ArrayLike,
    methods: Sequence[MethodLike] = ("lna", "gpf", "bootstrap:1000"),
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

    Estimates are scored at those times, or else at `at`. `truth` is another model to simulate
    from. `reference` is as in `compare`; None skips it, and with it most of the cost and the
    verdict. A `checkpoint` file saves each replicate as it ends, and a later call resumes from it.
    """
    network, truth = bind(model).network, truth or model
    require_observations(network)
    bind(truth)
    if (truth.species, truth.observed) != (model.species, model.observed):
        raise InputError("truth must have the same species and data columns as the model.")
    check_reference(reference)
    design = _Design(
        limited(model, max_events),
        limited(truth, max_events),
        model_times(network, times, "times"),
        None if at is None else model_times(network, at, "at", sort=True),
        parse_methods(methods),
        reference,
        whole_number(max_events, "max_events"),
    )
    count, pool = whole_number(replicates, "replicates"), Workers(workers)
    number = seed_number(seed)
    trials: dict[int, Trial] = {}
    if checkpoint is not None:
        saved = Checkpoint(checkpoint, _settings(design), number, any_seed=seed is None)
        number, trials = saved.seed, saved.trials

    jobs = {i: (design, [number, i]) for i in range(count) if i not in trials}
    with progress_bar(count, "replicates", count - len(jobs)) as bar:
        for i, trials[i] in pool.map(_replicate, jobs):
            if checkpoint is not None:
                saved.add(i, trials[i])
            bar.update()
    return Comparison(model, design.methods, [trials[i] for i in range(count)], number)


def _settings(design: _Design) -> dict[str, object]:
    return design._asdict() | {
        "model": str(design.model),
        "truth": str(design.truth),
        "times": design.times.tolist(),
        "at": None if design.at is None else design.at.tolist(),
        "methods": list(map(str, design.methods)),
    }


def _replicate(design: _Design, key: list[int]) -> Trial:
    empty = np.full((len(design.times), len(design.model.observed)), np.nan)
    schedule = Schedule.of(Series(design.times, empty), design.at)
    source, species = bind(design.truth), len(design.model.species)
    rng, is_row = np.random.default_rng(key), schedule.is_row
    try:
        path = whole_paths(source, schedule.times, 1, rng)[0]
    except FilterError as error:
        runs = {
            str(each): {"failure": f"No data were simulated. {error}"} for each in design.methods
        }
        return {"reference": None, "runs": runs, "yardstick": None}
    # Firings add up over the stops between rows.
    measured = path[is_row]
    measured[:, species:] = np.diff(path[:, species:].cumsum(axis=0)[is_row], axis=0, prepend=0)
    schedule.rows[is_row] = draw_rows(source, measured, design.times, rng)

    task = Task(design.model, {None: schedule})
    try:
        reference = find_reference(task, design.reference, _REFERENCE_BUDGET, key)
    except FilterError:
        reference = None
    truth = path[list(schedule.wanted), :species]
    return trial(task, design.methods, reference, truth, key, key[-1] < YARDSTICK_TRIALS)
