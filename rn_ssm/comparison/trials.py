"""A trial runs every method on the same data, and scores each. Its result is plain JSON."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.comparison.reference import Reference, distance
from rn_ssm.comparison.runs import Task, timed_run
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.methods import Method, as_method

# {"reference": {method, error, loglik_error, and any warning} or None,
#  "runs": {method: its scores},
#  "yardstick": error × √N of a bootstrap filter with N particles, or None}
Trial = dict[str, Any]

_YARDSTICK = as_method("bootstrap:200")
YARDSTICK_TRIALS = 5
# How every run's failure begins where a study's true path could not be simulated.
NO_DATA = "No data were simulated."


def trial(
    task: Task,
    methods: Sequence[Method],
    reference: Reference | None,
    truth: Floats | None,
    key: list[int],
    with_yardstick: bool,
) -> Trial:
    """The yardstick is the largest bootstrap filter among the methods, else a small extra one."""
    runs = {str(method): _scores(task, method, reference, truth, key) for method in methods}
    if reference is None:
        return {"reference": None, "runs": runs, "yardstick": None}
    figures = {name: getattr(reference, name) for name in ("method", "error", "loglik_error")}
    if reference.warning:
        figures["warning"] = reference.warning
    bootstraps = [each for each in methods if each.name == "bootstrap"]
    particles = max(bootstraps, key=lambda each: each.size or 0, default=_YARDSTICK)
    scores = runs[str(particles)] if bootstraps else {}
    if with_yardstick and not bootstraps:
        scores = _scores(task, particles, reference, None, key)
    yardstick = None
    if "error" in scores:
        own_variance = max(scores["error"] ** 2 - reference.error**2, scores["error"] ** 2 / 4)
        yardstick = (own_variance * (particles.size or 1)) ** 0.5
    return {"reference": figures, "runs": runs, "yardstick": yardstick}


def _scores(
    task: Task, method: Method, reference: Reference | None, truth: Floats | None, key: list[int]
) -> dict[str, Any]:
    try:
        run = timed_run(task, method, key)
    except (InputError, FilterError) as error:
        return {"failure": str(error)}
    mean = run.read("mean")
    scores: dict[str, Any] = {"loglik": run.loglik, "seconds": run.seconds}
    if run.warning:
        scores["warning"] = run.warning
    if reference is not None:
        scores["error"] = distance(mean, reference.mean, reference.sd)
        scores["loglik_error"] = run.loglik - reference.loglik
    if truth is not None:
        # A band is read in whole counts, so that one with no width can hold the truth.
        edges = np.array([run.read("quantile", level) for level in (0.05, 0.95)])
        is_count = np.arange(truth.shape[1]) < len(task.model.species)
        low, high = np.where(is_count, np.rint(edges), edges)
        scores["mse_mode"] = float(((run.read("mode") - truth) ** 2).sum(axis=1).mean())
        scores["mse_mean"] = float(((mean - truth) ** 2).sum(axis=1).mean())
        scores["coverage"] = float(((low <= truth) & (truth <= high)).mean())
    return scores
