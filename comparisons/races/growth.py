"""Start-up, compilation, and how time and memory grow."""

import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import rn_ssm as rn
from races.networks import ring
from races.timing import race, seconds


def start_up(quick):
    """Seconds for a whole process."""

    def python(*words):
        return lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True)

    rows, imports = [], python("-c", "import particles, xarray")
    for line in ("filter sir boarding_school", "--help"):
        (command := python("-m", "rn_ssm", *line.split()))()
        theirs, ours, ratio = race(imports, command, 1 if quick else 7)
        times = {"seconds": ours, "`import particles, xarray`": theirs}
        rows.append({"command": f"`rn-ssm {line}`", **times, "ratio": ratio})
    return rows


def _observed_ring(size):
    model = ring(size).model()
    return model.with_observations(np.eye(1, size), 25)


def compiling(quick):
    """Seconds for the first call on a network that this process has not seen."""
    data, rows = pd.DataFrame({"time": [0.01], "y": [25]}), []
    for size in (2, 3) if quick else (2, 3, 9, 30, 99):
        model = _observed_ring(size)
        methods = {"SSA": "bootstrap:32", "LNA": "lna", "GPF": "gpf"}
        times = {x: seconds(lambda m=model, k=methods[x]: rn.filter(m, data, k)) for x in methods}
        rows.append({"species": size, "reactions": 3 * size, **times})
    return rows[1:]  # the first also loads the cached drivers


def _cost(work):
    """Seconds, and the peak of the memory allocated, in MB."""
    work()
    elapsed = min(seconds(work) for _ in range(2))
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return elapsed, peak / 1e6


def tenfold(quick):
    sir, school = rn.catalog.model("sir"), rn.catalog.data("boarding_school")
    folder = tempfile.TemporaryDirectory()

    def steady(rate):
        return rn.parse(f"0 -> X @ {rate}\nX -> 0 @ {rate / 50}\nX = 50\nobserve y ~ Poisson(X)")

    def rows(method):
        def prepare(count):
            path = Path(folder.name, "rows.csv")
            rn.simulate(steady(50), range(count), seed=1).data(0).to_csv(path)
            return lambda model=steady(50): rn.filter(model, path, method, seed=1)  # noqa: B008

        return prepare

    def species(method):
        def prepare(count):
            model, data = _observed_ring(count), pd.DataFrame({"time": range(1, 6), "y": 25})
            return lambda: rn.filter(model, data, method, seed=1)

        return prepare

    def events(count):
        model, data = steady(count / 20), pd.DataFrame({"time": range(1, 11), "y": 50})
        return lambda: rn.filter(model, data, "bootstrap:10000", seed=1)

    def particles(count):
        return lambda: rn.filter(sir, school, f"bootstrap:{count}", seed=1)

    def draws(count):
        return lambda: rn.sample(sir, school, "gpf", draws=count, chains=1, seed=1, workers=1)

    cases = [
        ("rows of a CSV file, `gpf`", rows("gpf"), 10_000),
        ("rows, `qpf`", rows("qpf"), 300),
        ("rows, `exact`", rows("exact"), 300),
        ("rows, `bootstrap:1000`", rows("bootstrap:1000"), 300),
        ("particles, boarding school", particles, 100_000),
        ("events per path, `bootstrap:10000`", events, 2000),
        ("species, `lna`", species("lna"), 10),
        ("species, `bootstrap:1000`", species("bootstrap:1000"), 10),
        ("draws of `sample`", draws, 5000),
    ]
    table = []
    with folder:
        for name, prepare, size in cases:
            size = max(size // 100, 2) if quick else size
            (t0, m0), (t1, m1) = _cost(prepare(size)), _cost(prepare(10 * size))
            table.append({
                "what grows": name, "to": f"{10 * size:,}", "seconds": t1,
                "times the tenth": t1 / t0, "peak MB": m1, "times the tenth's": m1 / m0,
            })  # fmt: skip
    return table
