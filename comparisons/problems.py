"""The field's standard problems: a model, the times of its rows, and the model to simulate from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from races.measles import town_problem

import rn_ssm as rn

FOLDER = Path(__file__).parent


class Problem(NamedTuple):
    model: rn.Model
    times: np.ndarray
    truth: rn.Model | None = None
    max_events: int = 100_000_000
    reference: str = "auto"
    # Methods of the study that would take most of its time here.
    too_slow: tuple[str, ...] = ()


def every(gap, rows, start=0.0):
    return start + gap * np.arange(1, rows + 1)


def benchmark(name):
    """At the times of the series that is kept beside it."""
    times = rn.read_data(FOLDER / "benchmarks" / f"{name}.csv").index.values
    return Problem(rn.load(FOLDER / "benchmarks" / f"{name}.rn"), times)


def bistable():
    model = rn.catalog.model("bistable")
    return Problem(model, every(1, 30), model.with_params(X=106), too_slow=("bootstrap:10000",))


def measles(town):
    """Two years of weekly reports, at the town's published estimates."""
    model, data = town_problem(town)
    times = data.index.get_level_values("time").values[:104]
    return Problem(model.for_series(town), times)


PROBLEMS = {
    "bistable switch": bistable,
    "limit cycle": lambda: Problem(rn.catalog.model("limit_cycle"), every(0.5, 40)),
    # Where the predators die out, the prey grow without bound.
    "predator-prey": lambda: Problem(rn.catalog.model("predator_prey"), every(2, 8), None, 200_000),
    "school": lambda: Problem(rn.catalog.model("sir"), every(1, 14)),
    "toggle": lambda: benchmark("toggle"),
    "telegraph gene": lambda: benchmark("telegraph"),
    "self-activating gene": lambda: benchmark("feedback"),
    "repressilator": lambda: benchmark("repressilator"),
    "autoregulation": lambda: benchmark("autoregulation"),
    "measles, London": lambda: measles("London"),
    "measles, Halesworth": lambda: measles("Halesworth"),
}
