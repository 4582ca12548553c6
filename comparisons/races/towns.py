"""Indexed models: the block filter on twenty towns, and how costs grow with the labels."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import rn_ssm as rn
from races.networks import ring
from races.timing import race, require, seconds

FOLDER = Path(__file__).parent.parent / "towns"
AGES = FOLDER.parent / "ages" / "ages.rn"
# G, outside, and a reference: the published sum, then one run of a separate numpy implementation.
SETTINGS = [(0, 1, -40345.7), (100, 0.5, -40446.5), (400, 0.2, -41014.4)]
FIRST_CALL = """
import time, rn_ssm as rn
rn.load, rn.filter
data = rn.read_data({data!r})
began = time.perf_counter()
rn.filter(rn.load({model!r}), data, {method!r}, seed=1)
print(time.perf_counter() - began)
"""


def problem(rows=None):
    return rn.load(FOLDER / "towns.rn"), rn.read_data(FOLDER / "cases.csv").iloc[:rows]


def copied_towns(folder, sources, neighbours):
    """A model of towns that copy these ones, each coupled to some neighbours on a ring."""
    names = [f"town {i}" for i in range(len(sources))]
    towns = pd.read_csv(FOLDER / "towns.csv", index_col="town").iloc[sources]
    towns.set_axis(pd.Index(names, name="town")).to_csv(folder / "towns.csv")
    demography = pd.read_csv(FOLDER / "demography.csv", index_col="town")
    own = {
        name: demography.loc[x].set_index("time")
        for name, x in zip(names, towns.index, strict=True)
    }
    pd.concat(own, names=["town"]).to_csv(folder / "demography.csv")
    shifts = [np.roll(np.eye(len(names)), k, axis=1) for k in range(1, neighbours // 2 + 1)]
    gravity = sum((each + each.T for each in shifts), np.zeros((len(names),) * 2))
    pd.DataFrame(gravity, names, names).to_csv(folder / "gravity.csv")
    (folder / "towns.rn").write_text((FOLDER / "towns.rn").read_text())
    return rn.load(folder / "towns.rn")


def alone(data):
    """Each town's model and data."""
    with tempfile.TemporaryDirectory() as folder:
        models = [copied_towns(Path(folder), [i], 0) for i in range(data.shape[1])]
    return [
        (x, data[[name]].set_axis(["town 0"], axis=1)) for x, name in zip(models, data, strict=True)
    ]


def likelihoods(quick):
    """The mean of single runs, with its standard error."""
    size, runs, rows = (500, 2, 10) if quick else (2000, 4, None)
    model, data = problem(rows)

    def mean_of(loglik):
        found = np.array([loglik(seed) for seed in range(runs)])
        return f"{found.mean():.1f} ± {found.std(ddof=1) / np.sqrt(runs):.1f}"

    table = []
    for G, outside, reference in SETTINGS:
        own = model.with_params(G=G, outside=outside)
        found = mean_of(
            lambda seed, own=own: rn.filter(own, data, f"block:{size}", seed=seed).loglik
        )
        table.append(
            {"G": G, "outside": str(outside), "reference": str(reference), f"`block:{size}`": found}
        )
    towns = [] if quick else alone(data)
    table[0]["twenty bootstrap filters"] = mean_of(
        lambda seed: sum(rn.filter(*x, f"bootstrap:{size}", seed=seed).loglik for x in towns)
    )
    return table


def times(quick):
    """Ratios of times, and first calls in a new process whose loops are already compiled."""
    size, rounds, rows = (600, 1, 3) if quick else (2000, 3, 100)
    model, data = problem(rows)
    model = model.with_params(G=100, outside=0.5)
    towns = alone(data.iloc[:, : 2 if quick else None])

    def blocks(threads=1):
        with mock.patch.dict(os.environ, RN_SSM_THREADS=str(threads)):
            return rn.filter(model, data, f"block:{size}", seed=1).loglik

    def separately():
        return [rn.filter(*each, f"bootstrap:{size}", seed=1) for each in towns]

    require(blocks(1) == blocks(2), "one thread and two")
    separately()
    figures = {
        "twenty bootstrap filters, over `block`": race(blocks, separately, rounds)[2],
        "one thread, over two": race(lambda: blocks(2), blocks, rounds)[2],
    }
    if not quick:
        figures |= _growth(size) | _first_calls()
    return [{"what": what, "measured": value} for what, value in figures.items()]


def _growth(size):
    runs, peaks = [], []
    for count in (20, 200):
        with tempfile.TemporaryDirectory() as folder:
            model = copied_towns(Path(folder), np.arange(count) % 20, 4).with_params(G=10)
        data = rn.simulate(model, problem(20)[1].index, seed=1).data()
        runs.append(lambda model=model, data=data: rn.filter(model, data, f"block:{size}", seed=1))
        runs[-1]()
        tracemalloc.start()
        runs[-1]()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return {
        "200 towns over 20, in time": race(*runs, 3)[2],
        "200 towns over 20, in memory": peaks[1] / peaks[0],
    }


def _first_calls():
    with tempfile.TemporaryDirectory() as folder:
        week, days = (str(Path(folder) / name) for name in ("week.csv", "days.csv"))
        problem(1)[1].to_csv(week)
        rn.simulate(rn.load(AGES).with_step(0.1), range(1, 101), seed=1).data().to_csv(days)
        calls = {
            "20 towns, from text to the first row's likelihood, s": (
                FOLDER / "towns.rn",
                week,
                "block:2000",
            ),
            "16 ages, from text to `gpf` on 100 rows, s": (AGES, days, "gpf"),
        }
        return {what: min(_in_new_process(*call) for _ in range(2)) for what, call in calls.items()}


def _in_new_process(model, data, method):
    code = FIRST_CALL.format(model=str(model), data=data, method=method)
    return float(
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    )


def sparse_events(quick):
    """Nanoseconds for an event of a ring, over many paths and on one."""
    table = []
    for species in (10, 100) if quick else (10, 100, 1000):
        row = {"species": species}
        for title, paths in {"many paths": 64, "one path": 1}.items():
            network = ring(species, end=(2000 if quick else 100_000) / species / paths)
            model = network.model()

            def run(model=model, network=network, paths=paths):
                return rn.simulate(model, [network.end], n=paths, seed=1)

            run()
            row[title] = (
                1e9 * min(seconds(run) for _ in "abc") / paths / network.events_per_path(paths)
            )
        table.append(row)
    return table


def recovery(quick):
    """G and a shared R0, fitted to simulated reports from the ten largest towns."""
    rows, size, searches = (4, 100, 1) if quick else (208, 500, 2)
    with tempfile.TemporaryDirectory() as folder:
        copied_towns(Path(folder), np.arange(2 if quick else 10), 2)
        text = (FOLDER / "towns.rn").read_text().replace("R0[town], ", "").replace("R0[town]", "R0")
        (path := Path(folder) / "shared.rn").write_text(text + "R0 = 30\n")
        truth = {"G": 1000, "R0": 30}
        model = rn.load(path).with_params(outside=0.1, **truth)
    data = rn.simulate(model, problem(rows)[1].index, seed=1).data()
    start = {"G": 300, "R0": 24}
    found = rn.fit(model.with_params(**start), data, f"block:{size}", list(truth), starts=searches)
    at_truth = rn.filter(model, data, f"block:{size}", seed=1, repeats=10).loglik
    return [
        {"": "the truth", **truth, "log-likelihood": f"{at_truth:.1f}"},
        {"": "the start", **start},
        {
            "": "the fit",
            **found.params,
            "log-likelihood": f"{found.loglik:.1f} ± {found.loglik_se:.1f}",
        },
    ]
