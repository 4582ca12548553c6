"""Small random networks, each written twice: as a model file, and as plain Python functions."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tests.differential.laws import LAWS

ROWS = 5
CLOCKS = [0, 0, 0, 2020, 1_700_000_000]


class Reaction(NamedTuple):
    """`rate` takes the counts by name. `shape` multiplies it, and also takes the time."""

    equation: str
    change: dict
    text: str
    rate: Callable
    shape: Callable | None = None


class Shape(NamedTuple):
    """A factor on a rate, as a function of t = time − T, and the t at which it is not smooth."""

    text: str
    function: Callable
    corners: tuple = ()


class Event(NamedTuple):
    time: float
    text: str
    changes: Callable


@dataclasses.dataclass
class Case:
    """Times count from the start. The oracle holds no count above `cap`."""

    reactions: list
    start: dict
    observed: str
    is_affine: bool
    cap: int = 1000
    params: dict = dataclasses.field(default_factory=dict)
    lines: list = dataclasses.field(default_factory=list)
    random_start: tuple | None = None
    followers: dict = dataclasses.field(default_factory=dict)
    covariates: pd.DataFrame | None = None
    counter: str | None = None
    # It is None unless the rates vary in time.
    corners: tuple | None = None
    events: list = dataclasses.field(default_factory=list)
    law_text: str = ""
    clock: float = 0
    times: np.ndarray | None = None
    features: set = dataclasses.field(default_factory=set)

    @property
    def text(self):
        lines = [f"species {', '.join(self.start)}", f"time = {self.clock}", f"T = {self.clock}"]
        lines += [f"r{j}: {x.equation} ; {x.text}" for j, x in enumerate(self.reactions)]
        lines += [f"{name} = 1" for name in self.params]
        lines += [f"at T + {event.time}: {event.text}" for event in self.events]
        period = " since previous" if self.counter else ""
        observation = f"observe y ~ {self.law_text.format(self.observed)}{period}"
        return "\n".join([*lines, *self.lines, observation])

    def law(self, counts):
        return LAWS[self.law_text](counts)

    @property
    def values(self):
        """For `with_params`. Cases that differ only in these share their compiled code."""
        drawn = [self.random_start[0], *self.followers] if self.random_start else []
        fixed = {name: count for name, count in self.start.items() if name not in drawn}
        return self.params | fixed


def immigration(rng):
    a, b = rng.uniform(4, 12), rng.uniform(0.6, 1.5)
    reactions = [
        Reaction("0 -> X", {"X": 1}, "a", lambda x: a),
        Reaction("X -> 0", {"X": -1}, "b * X", lambda x: b * x["X"]),
    ]
    return Case(reactions, {"X": rng.integers(20)}, "X", True, 90, {"a": a, "b": b})


def dimers(rng):
    a, b = rng.uniform(5, 15), rng.uniform(0.01, 0.05)
    reactions = [
        Reaction("0 -> 2 X", {"X": 2}, "a", lambda x: a),
        Reaction("2 X -> X", {"X": -1}, "b * X * (X - 1)", lambda x: b * x["X"] * (x["X"] - 1)),
    ]
    return Case(reactions, {"X": rng.integers(10, 30)}, "X", False, 110, {"a": a, "b": b})


def decay(rng):
    a = rng.uniform(0.1, 0.8)
    reactions = [Reaction("X -> 0", {"X": -1}, "a * X", lambda x: a * x["X"])]
    return Case(reactions, {"X": rng.choice([1, 5, 10])}, "X", True, params={"a": a})


def isomers(rng):
    a, b = rng.uniform(0.3, 2, 2)
    reactions = [
        Reaction("Y -> X", {"Y": -1, "X": 1}, "a * Y", lambda x: a * x["Y"]),
        Reaction("X -> Y", {"X": -1, "Y": 1}, "b * X", lambda x: b * x["X"]),
    ]
    start = {"X": rng.integers(25), "Y": rng.integers(5, 40)}
    return Case(reactions, start, "X", True, params={"a": a, "b": b})


def endemic(rng):
    a, b = rng.uniform(0.03, 0.08), rng.uniform(0.5, 1.5)
    reactions = [
        Reaction("S -> X", {"S": -1, "X": 1}, "a * S * X", lambda x: a * x["S"] * x["X"]),
        Reaction("X -> S", {"X": -1, "S": 1}, "b * X", lambda x: b * x["X"]),
    ]
    return Case(reactions, {"X": rng.integers(1, 10), "S": 40}, "X", False, params={"a": a, "b": b})


def outbreak(rng):
    a, b = rng.uniform(0.1, 0.4), rng.uniform(0.3, 1)
    reactions = [
        Reaction("S -> X", {"S": -1, "X": 1}, "a * S * X", lambda x: a * x["S"] * x["X"]),
        Reaction("X -> 0", {"X": -1}, "b * X", lambda x: b * x["X"]),
    ]
    return Case(reactions, {"X": rng.integers(1, 3), "S": 5}, "X", False, params={"a": a, "b": b})


def gene(rng):
    a, b = rng.uniform(2, 5), rng.uniform(0.1, 0.6)
    reactions = [
        Reaction("0 -> X", {"X": 1}, "a * (1 + G)", lambda x: a * (1 + x["G"])),
        Reaction("X -> 0", {"X": -1}, "X", lambda x: x["X"]),
        Reaction("G -> 0", {"G": -1}, "b * G", lambda x: b * x["G"]),
    ]
    return Case(reactions, {"X": rng.integers(8), "G": 1}, "X", True, 55, {"a": a, "b": b})


NETWORKS = [immigration, dimers, decay, isomers, endemic, outbreak, gene]

SHAPES = {
    "wave": Shape("1 + 0.8 * sin(5 * (time - T))", lambda x, t: 1 + 0.8 * np.sin(5 * t)),
    "kink": Shape("min(1, 0.55 + 4.5 * (time - T))", lambda x, t: min(1, 0.55 + 4.5 * t), (0.1,)),
    "vee": Shape("0.2 + abs(time - T - 1.9) / 2", lambda x, t: 0.2 + abs(t - 1.9) / 2, (1.9,)),
    "pulse": Shape(
        "0.5 + 30 * (time > T + 1.3 and time < T + 1.33)",
        lambda x, t: 0.5 + 30 * (1.3 < t < 1.33),
        (1.3, 1.33),
    ),
    "logistic": Shape(
        "2 / (1 + 9 * exp(-1.5 * (time - T)))", lambda x, t: 2 / (1 + 9 * np.exp(-1.5 * t))
    ),
    "stairs": Shape(
        "0.4 + floor(time - T + 0.25) / 4",
        lambda x, t: 0.4 + np.floor(t + 0.25) / 4,
        tuple(np.arange(8) + 0.75),
    ),
}
GENE_PULSE = Shape(
    "0.5 + 20 * (time > T + 0.6 + G and time < T + 0.65 + G)",
    lambda x, t: 0.5 + 20 * ((t > 0.6 + x["G"]) & (t < 0.65 + x["G"])),
    (0.6, 0.65, 1.6, 1.65),
)

# A covariate's table. Its times are exact on a large clock.
KNOTS = np.array([0, 0.5625, 1.125, 1.15625, 1.1875, 2.5, 6])
LEVELS = np.array([0.6, 1.2, 0.3, 15, 0.8, 1.4, 0.5])
COVARIATES = {
    "covariate c": Shape("c", lambda x, t: np.interp(t, KNOTS, LEVELS), tuple(KNOTS)),
    "covariate c as steps": Shape(
        "c", lambda x, t: LEVELS[np.searchsorted(KNOTS, t, "right") - 1], tuple(KNOTS)
    ),
}


def pick(rng, options):
    options = list(options)
    return options[rng.integers(len(options))]


def random_case(seed):
    """Successive seeds take the networks in turn, and each feature at random."""
    rng = np.random.default_rng([seed, 0])
    network = NETWORKS[seed % len(NETWORKS)]
    case = network(rng)
    case.features.add(network.__name__)
    case.clock = pick(rng, CLOCKS)
    # Eighths are exact on a large clock.
    case.times = np.cumsum(rng.integers(2, 9, ROWS)) / 8
    if rng.random() < 0.6:
        _add_shape(case, rng)
    if rng.random() < 0.3:
        _add_event(case, rng)
    if rng.random() < 0.35:
        _add_random_start(case)
    if case.corners is None and network in (immigration, dimers, isomers) and rng.random() < 0.5:
        case.lines.append("start stationary")
        case.features.add("stationary start")
    if network in (decay, outbreak) and rng.random() < 0.5:
        case.counter = case.observed = "r0"
        case.features.add("incidence")
    case.law_text = pick(rng, LAWS)
    for feature, chance in {"outlier": 0.3, "censored cells": 0.2, "replicates": 0.15}.items():
        if rng.random() < chance:
            case.features.add(feature)
    if case.clock:
        case.features.add("shifted clock")
    return case


def _add_shape(case, rng):
    name, shape = pick(rng, (SHAPES | COVARIATES).items())
    if "G" in case.start and rng.random() < 0.5:
        name, shape = "pulse timed by a species", GENE_PULSE
        case.is_affine = False
    if name in COVARIATES:
        case.lines.append(name)
        case.covariates = pd.DataFrame({"time": case.clock + KNOTS, "c": LEVELS})
    first = case.reactions[0]
    case.reactions[0] = first._replace(text=f"{first.text} * ({shape.text})", shape=shape.function)
    case.corners = shape.corners
    case.features.add(name)


def _add_random_start(case):
    if "Y" in case.start:
        case.lines += ["X ~ Binomial(20, 0.4)", "Y = 30 - X"]
        case.random_start = ("X", stats.binom(20, 0.4))
        case.followers = {"Y": lambda count: 30 - count}
        case.features.add("dependent start")
    elif case.cap < 1000:
        case.lines.append("X ~ Poisson(6)")
        case.random_start = ("X", stats.poisson(6))
        case.features.add("random start")


def _add_event(case, rng):
    time = pick(rng, [case.times[1], 1.0625])
    if "Y" in case.start:
        event = Event(time, "X = Y, Y = X", lambda x: {"X": x["Y"], "Y": x["X"]})
    elif case.cap < 1000 and rng.random() < 0.5:
        event = Event(time, "X = X + 7", lambda x: {"X": x["X"] + 7})
    elif "endemic" in case.features:
        event = Event(time, "X = 3, S = S + X - 3", lambda x: {"X": 3, "S": x["S"] + x["X"] - 3})
    elif "outbreak" in case.features or "decay" in case.features:
        event = Event(time, "X = 1", lambda x: {"X": 1})
    else:
        event = Event(time, "X = 12", lambda x: {"X": 12})
    case.events.append(event)
    case.features.add("event")
