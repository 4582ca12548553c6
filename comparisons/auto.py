"""Whether `auto` keeps its promise, and at what cost: on the study's problems, and at random.

python comparisons/auto.py [--quick] [--update] [--references FOLDER] [study] [random]
"""

import argparse
import itertools
import math
import pickle
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pages import publish, rounded
from problems import PROBLEMS
from random_networks import random_case

import rn_ssm as rn

PAGE = Path(__file__).parent.parent / "docs" / "auto.md"
EXACT = rn.method("exact", max_series_work=3e10)
# Four runs of so many particles are the reference. The exact filter solves the other problems.
PARTICLES = {
    "limit cycle": 25_000,
    "predator-prey": 30_000,
    "telegraph gene": 20_000,
    "repressilator": 30_000,
    "autoregulation": 100_000,
    "measles, London": 40_000,
    "measles, Halesworth": 30_000,
}
# Each rival is tried at these sizes in turn, until one meets the tolerance on every series.
RIVALS = [
    ["gpf"],
    ["lna"],
    [f"bootstrap:{250 * 2**k}" for k in range(9)],
    [f"bridge:{125 * 2**k}" for k in range(8)],
    ["mixture"],
    [rn.method("exact", "exact", max_series_work=1e9)],
]
LEAST_SD = 0.1


class Moments(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    loglik: float


class Score(NamedTuple):
    """`shares` are the errors of the means, sds and log-likelihood, over their tolerances."""

    method: str
    seconds: float
    shares: tuple[float, float, float]

    @property
    def worst(self):
        return max(self.shares)


def reference(model, data, particles=None):
    method = f"bootstrap:{particles}" if particles else EXACT
    estimate = rn.filter(model, data, method, seed=2, repeats=4)
    return Moments(estimate.mean.values, estimate.sd.values, estimate.loglik)


def scored(model, data, wanted, method="auto", seed=None):
    began = time.process_time()
    try:
        found = rn.filter(model, data, method, seed=seed)
    except (rn.FilterError, rn.InputError):
        return Score("refused", time.process_time() - began, (math.inf,) * 3)
    seconds = time.process_time() - began
    scale = np.maximum(wanted.sd, LEAST_SD)
    mean = np.sqrt(np.mean(((found.mean.values - wanted.mean) / scale) ** 2))
    sd = np.sqrt(np.mean(((found.sd.values - wanted.sd) / scale) ** 2))
    loglik = abs(found.loglik - wanted.loglik) / math.sqrt(max(len(data) / 100, 1))
    return Score(found.method, seconds, (mean / 0.1, sd / 0.15, loglik / 0.5))


def kept(folder, name, make):
    """The references take most of the time, so a folder may keep them."""
    if folder is None:
        return make()
    file = folder / f"{name}.pickle"
    if not file.exists():
        file.write_bytes(pickle.dumps(make()))
    return pickle.loads(file.read_bytes())


def study_series(name, problem, seed, quick=False):
    """Fresh data and their reference, or None if the simulated counts explode."""
    times = problem.times[:3] if quick else problem.times
    try:
        path = rn.simulate(problem.truth or problem.model, times, seed=seed, max_events=3_000_000)
    except (rn.FilterError, rn.InputError):
        return None
    data = path.data(0)
    return data, tuple(reference(problem.model, data, 1000 if quick else PARTICLES.get(name)))


def study_cases(name, problem, options):
    found = (
        kept(
            options.references,
            f"{name} {i}",
            lambda i=i: study_series(name, problem, i, options.quick),
        )
        for i in itertools.count(1)
    )
    cases = itertools.islice(filter(None, found), 1 if options.quick else 10)
    return [(problem.model, data, Moments(*wanted)) for data, wanted in cases]


def cheapest_rival(cases, seconds):
    """The fastest named method that meets the tolerance on all the series, if under `seconds`."""
    best = None
    for sizes in RIVALS:
        scored(*cases[0][:1], cases[0][1][:1], _first_row(cases[0][2]), sizes[0])  # it compiles
        for method in sizes:
            scores = []
            for seed, case in enumerate(cases):
                scores.append(scored(*case, method, seed))
                if scores[-1].worst > 1 or scores[-1].seconds > 4 * seconds:
                    break
            typical = np.median([each.seconds for each in scores])
            if len(scores) == len(cases) and scores[-1].worst <= 1 and typical < seconds:
                best, seconds = method, typical
            if best is method or typical > seconds:
                break
    return best, seconds


def _first_row(moments):
    return Moments(moments.mean[:1], moments.sd[:1], moments.loglik)


def tally(scores):
    answered = [each for each in scores if each.method != "refused"]
    used = Counter(each.method.partition(":")[0] for each in answered)
    return {
        "series": len(scores),
        "within tolerance": sum(each.worst <= 1 for each in answered),
        "refused": len(scores) - len(answered),
        "worst error": float(f"{max(each.worst for each in answered):.2g}"),
        "used": ", ".join(f"`{name}` {count}" for name, count in used.most_common()),
        "median s": float(f"{np.median([each.seconds for each in scores]):.2g}"),
        "longest s": float(f"{max(each.seconds for each in scores):.2g}"),
    }


def study_rows(options):
    for name in list(PROBLEMS)[1:4] if options.quick else PROBLEMS:
        cases = study_cases(name, PROBLEMS[name](), options)
        scored(*cases[0])  # it compiles
        row = {"problem": name, **tally([scored(*case) for case in cases])}
        rival, seconds = cheapest_rival(cases, row["median s"])
        row["cheapest named method"] = (
            f"`{rival}`: {rounded(float(seconds))} s" if rival else "none"
        )
        print(row, flush=True)
        yield row


def random_reference(seed):
    case = random_case(seed)
    try:
        return case.data, tuple(reference(case.model, case.data))
    except rn.FilterError:
        return None


def random_rows(options):
    """The networks that the exact filter cannot solve are left out."""
    by_feature = {"all": []}
    for seed in range(3 if options.quick else 120):
        if found := kept(options.references, seed, lambda seed=seed: random_reference(seed)):
            case = random_case(seed)
            scored(case.model, found[0], Moments(*found[1]))  # it compiles
            score = scored(case.model, found[0], Moments(*found[1]))
            for feature in ["all", *sorted(case.features)]:
                by_feature.setdefault(feature, []).append(score)
    return [{"networks": feature, **tally(scores)} for feature, scores in by_feature.items()]


def main():
    parts = {"study": study_rows, "random": random_rows}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="study, random, or by default both")
    parser.add_argument("--references", type=Path, help="a folder that keeps them between runs")
    parser.add_argument("--quick", action="store_true", help="a few short series, as a check")
    parser.add_argument("--update", action="store_true", help="write the results into the manual")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rn.FilterWarning)
    for part in options.parts or parts:
        publish(part, list(parts[part](options)), PAGE if options.update else None)


if __name__ == "__main__":
    main()
