"""Simulation-based calibration of `sample`: a right posterior ranks the truth uniformly.

python comparisons/calibration.py [--quick] [--update] [--sets N] [--workers N]

The method is that of Talts, Betancourt, Simpson, Vehtari and Gelman (2018).
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from matplotlib import pyplot
from pages import publish
from scipy import stats

import rn_ssm as rn

DOCS = Path(__file__).parent.parent / "docs"
# The truth is ranked among this many draws, which are far enough apart to be nearly independent.
RANKED, APART, BINS = 19, 20, 10
LEVEL = 0.001


class Case(NamedTuple):
    """`truth(rng)` draws from the prior. Samplers that are `wrong` must fail, and the rest pass."""

    model: rn.Model
    truth: object
    rows: int
    series: int
    samplers: dict
    wrong: tuple = ()


def rare_truth(rng):
    return {"background": rng.normal(0, 2)}


def school_truth(rng):
    return {"beta": rng.lognormal(0.5, 0.5), "gamma": rng.lognormal(-0.7, 0.5)}


def switch_truth(rng):
    return {"top": rng.lognormal(3.2, 0.25)}


def hierarchy_truth(rng):
    b = rng.gamma(8, 1 / 16)
    return {"b": b, "k": dict(enumerate(rng.gamma(10, 1 / b, 3).tolist()))}


CASES = {
    # Most rows have no arrival, so a normal belief misjudges the mean of the concave signal.
    "rare arrivals": Case(
        rn.parse(
            "arrival: 0 -> X @ 0.3\nbackground ~ Normal(0, 2)\n"
            "observe y ~ Normal(background + 4 * sqrt(arrival), 2)"
        ),
        rare_truth,
        rows=12,
        series=1,
        samplers={
            "the default": {},
            "gpf": {"method": "gpf"},
            "gpf, corrected by bootstrap:200": {"method": "gpf", "correct": "bootstrap:200"},
            "bootstrap:200": {"method": "bootstrap:200"},
        },
        wrong=("gpf",),
    ),
    # From one infective, a third of the epidemics die out at once.
    "boarding school": Case(
        rn.catalog.model("sir"), school_truth, rows=14, series=1, samplers={"the default": {}}
    ),
    # The gene activates itself, and jumps between a low and a high state.
    "switch": Case(
        rn.parse(
            "0 -> X ; 4 + top * X^4 / (8^4 + X^4)\nX -> 0 @ 2\nX = 6\n"
            "top ~ LogNormal(3.2, 0.25)\nobserve y ~ Normal(X, 3)"
        ),
        switch_truth,
        rows=10,
        series=1,
        samplers={"the default": {}},
    ),
    "hierarchy": Case(
        rn.parse(
            "0 -> X @ k\nX -> 0 @ 1\nk ~ Gamma(10, b) per series\nb ~ Gamma(8, 16)\n"
            "observe y ~ Normal(X, 8)"
        ),
        hierarchy_truth,
        rows=5,
        series=3,
        samplers={"the default": {}},
    ),
}


def ranks(case, sampler, seed, **settings):
    """The rank of each true value, of which a value per series gives its first."""
    warnings.simplefilter("ignore", rn.FilterWarning)
    rng = np.random.default_rng(seed)
    truth = case.truth(rng)
    model = case.model.with_params(**truth)
    tables = {
        label: rn.simulate(model.for_series(label), range(1, case.rows + 1), seed=rng).data(0)
        for label in range(case.series)
    }
    posterior = rn.sample(
        case.model,
        pd.concat(tables, names=["site"]),
        draws=RANKED * APART,
        chains=1,
        tune=150,
        seed=seed,
        workers=1,
        **case.samplers[sampler],
        **settings,
    ).posterior
    found = {}
    for name, value in truth.items():
        draws = posterior[name].values[0, APART // 2 :: APART]
        found[name] = (draws[:, 0] < value[0] if isinstance(value, dict) else draws < value).sum()
    return found


def histograms(case, sampler, count, workers):
    """For each name, how many of the data sets' ranks fall in each bin."""
    jobs = (joblib.delayed(ranks)(case, sampler, seed) for seed in range(count))
    found = pd.DataFrame(joblib.Parallel(workers)(jobs))
    return {
        name: np.bincount(x * BINS // (RANKED + 1), minlength=BINS) for name, x in found.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="two data sets, as a check")
    parser.add_argument("--update", action="store_true", help="write the results into the manual")
    parser.add_argument("--sets", type=int, default=120, help="data sets for each case")
    parser.add_argument("--workers", type=int, default=-1, help="processes; by default every core")
    options = parser.parse_args()
    count, workers = (2, 1) if options.quick else (options.sets, options.workers)
    rows, bars, faults = [], {}, []
    for title, case in CASES.items():
        for sampler in case.samplers:
            for name, counts in histograms(case, sampler, count, workers).items():
                p = float(stats.chisquare(counts).pvalue)
                row = {"model": title, "sampler": sampler, "name": name, "data sets": count}
                rows.append(row | {"p": f"{p:.2g}"})
                bars[f"{title}, by {sampler}", name] = counts
                if (p < LEVEL) != (sampler in case.wrong):
                    faults.append(f"{title}, by {sampler}")
    publish("calibration", rows, DOCS / "sampling.md" if options.update else None)
    if options.update:
        plot(bars, count).savefig(DOCS / "figures" / "calibration.png", dpi=90)
    if faults and not options.quick:
        raise SystemExit(f"A right sampler failed, or a wrong one passed: {'; '.join(faults)}.")


def plot(bars, total):
    """The band holds 95% of the bars of a right sampler."""
    figure = pyplot.figure(figsize=(10, 6.5), layout="constrained")
    for place, ((title, name), counts) in enumerate(bars.items(), 1):
        panel = figure.add_subplot(3, 3, place)
        panel.axhspan(*stats.binom.interval(0.95, total, 1 / BINS), color="#DDDDDD")
        panel.stairs(counts, np.linspace(0, 1, BINS + 1), color="k", baseline=None)
        panel.set(xlabel=f"rank of the true {name}", ylabel="data sets")
        panel.set_ylim(0, 1.1 * max(map(max, bars.values())))
        panel.set_title(title, fontsize="medium", wrap=True)
    return figure


if __name__ == "__main__":
    main()
