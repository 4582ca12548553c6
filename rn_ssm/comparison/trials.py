"""A trial runs every method on the same data, and scores each. Its result is plain JSON."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.comparison.reference import Reference, distance
from rn_ssm.comparison.runs import Task, timed_run
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.methods import Method, MethodLike, as_method

# {"reference": {method, error, loglik_error} or None, "runs": {method: its scores},
#  "yardstick": error × √N of a bootstrap filter with N particles, or None}
Trial = dict[str, Any]

_YARDSTICK, YARDSTICK_TRIALS = as_method("bootstrap:200"), 5


def parse_methods(methods: str | Sequence[MethodLike]) -> list[Method]:
    names = methods.split(",") if isinstance(methods, str) else methods
    if not (chosen := list(dict.fromkeys(map(as_method, names)))):
        raise InputError("Name at least one method, as in ['lna', 'gpf', 'bootstrap:1000'].")
    return chosen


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
    particles = max(
        (each for each in methods if each.name == "bootstrap"),
        key=lambda each: each.size or 0,
        default=_YARDSTICK,
    )
    scores = runs.get(str(particles), {})
    if with_yardstick and not scores:
        scores = _scores(task, particles, reference, None, key)
    yardstick = None
    if "error" in scores:
        own = max(scores["error"] ** 2 - reference.error**2, scores["error"] ** 2 / 4)
        yardstick = (own * (particles.size or 1)) ** 0.5
    figures = {name: getattr(reference, name) for name in ("method", "error", "loglik_error")}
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
    if run.warnings:
        scores["warning"] = run.warnings[0]
    if reference is not None:
        scores["error"] = distance(mean, reference.mean, reference.sd)
        scores["loglik_error"] = run.loglik - reference.loglik
    if truth is not None:
        # A band is read in whole counts, so that one with no width can hold the truth.
        low, high = (np.rint(run.read("quantile", level)) for level in (0.05, 0.95))
        scores["mse_mode"] = float(((run.read("mode") - truth) ** 2).sum(axis=1).mean())
        scores["mse_mean"] = float(((mean - truth) ** 2).sum(axis=1).mean())
        scores["coverage"] = float(((low <= truth) & (truth <= high)).mean())
    return scores
