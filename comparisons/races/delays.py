"""A fixed delay fitted to traces of transcription, and how well scenarios are paired."""

import time

import numpy as np
import pandas as pd

import rn_ssm as rn

MS2 = """
Off <-> On @ on, off
On -> On + N @ rate
N -> 0 after tau
Off = 1
observe glow ~ Normal(N, 2)
"""
TRUTH = {"on": 0.3, "off": 0.6, "rate": 8, "tau": 3}
START = {"on": 0.5, "off": 0.4, "rate": 5, "tau": 2.5}
SIR = "infection: S -> I ; beta * S * I / 763\nI -> R @ 0.5\nS = 753\nI = 10\nbeta = 1.5\n"


def traces(quick):
    """Twelve traces of 90 frames, fitted by `gpf` from one start."""
    cells, frames = (1, 30) if quick else (12, 90)
    model = rn.parse(MS2 + "".join(f"{name} = {x}\n" for name, x in TRUTH.items()))
    paths = rn.simulate(model, np.arange(1, frames + 1) / 3, n=cells, seed=1)
    data = pd.concat({i: paths.data(i) for i in range(cells)}, names=["cell"])
    free = ["rate"] if quick else list(TRUTH)
    rn.filter(model, data, "gpf")
    began = time.process_time()
    fitted = rn.fit(model.with_params(**START), data, "gpf", free, starts=1, workers=1)
    figures = fitted.summary()[["estimate", "low", "high"]]
    table = [{"": x, "truth": TRUTH[x], **figures.loc[x]} for x in free]
    return [*table, {"": "seconds", "estimate": time.process_time() - began}]


def pairs(quick):
    """The share of pairs, in %, in which a cut of 10% in beta gives the larger epidemic."""
    size, days, table = 200 if quick else 10_000, range(1, 61), []
    for title, step in {"`step 0.25`": "step 0.25", "exact paths": ""}.items():
        model = rn.parse(SIR + step)
        paired = rn.paths(model, None, days, size, scenarios={"cut": "beta = 1.35"}, seed=1)
        seeded = [rn.simulate(model.with_params(beta=x), days, size, seed=1) for x in (1.5, 1.35)]
        row = {"model": title}
        for name, (plain, cut) in {
            "`simulate` with one seed": [each.states for each in seeded],
            "`paths`": paired.states,
        }.items():
            row[name] = 100 * float((cut < plain).sel(species="S", time=60).mean())
        table.append(row)
    return table
