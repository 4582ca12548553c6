"""The mixture filter's accuracy on fresh series, and the fits that it gives.

python comparisons/mixture.py [--quick] [--update] [PART ...]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pages import publish

import rn_ssm as rn

FOLDER = Path(__file__).parent / "benchmarks"
PAGE = Path(__file__).parent.parent / "docs" / "mixture.md"
# The reference for each network's fresh series. Its own error is part of the figures.
REFERENCES = {
    "toggle": "bootstrap:1000",
    "toggle_mrna": "bootstrap:500",
    "feedback": "exact",
    "telegraph": "bootstrap:4000",
    "ring": "bootstrap:1000",
}


def times_of(name):
    return rn.read_data(FOLDER / f"{name}.csv").index.to_numpy()


def fresh_series(quick):
    """`study` at the benchmarks' own times, and the catalog's SIR from one infective."""
    cases = [("sir", rn.catalog.model("sir"), np.arange(1.0, 15), 200, "bootstrap:10000")]
    for name, reference in REFERENCES.items():
        cases.append((name, rn.load(FOLDER / f"{name}.rn"), times_of(name), 100, reference))
    rows = []
    for name, model, times, count, reference in cases[:1] if quick else cases:
        replicates = 2 if quick else count
        result = rn.study(model, times, ["gpf", "mixture"], replicates, seed=1, reference=reference)
        summary = result.summary()
        ours = summary.loc["mixture"]
        rows.append(
            {
                "network": name,
                "series": replicates,
                "reference": reference,
                "failures": int(ours["failures"]),
                "warnings": int(ours["warnings"]),
                "distance, in sds": float(ours["error"]),
                "90% bands cover": float(ours["coverage"]),
                "verdict": ours["verdict"],
                "gpf's distance": float(summary.loc["gpf", "error"]),
            }
        )
        print(rows[-1], flush=True)
    return rows


def recovery(name, free, times, count, start, cells=1):
    """Fits to fresh data of so many cells, each from the true values times `start`."""
    model = rn.catalog.model(name)
    truth = pd.Series({x: model.params[x] for x in free})
    wrong = model.with_params(**(truth * start))
    paths = rn.simulate(model, times, count * cells, seed=2)
    fits = []
    for numbers in np.arange(count * cells).reshape(count, cells).tolist():
        data = pd.concat({i: paths.data(i) for i in numbers}, names=["cell"])
        fits.append(rn.fit(wrong, data, "mixture", free, starts=1).summary())
        print(fits[-1], flush=True)
    rows = []
    for x, value in truth.items():
        found = pd.DataFrame([each.loc[x] for each in fits])
        covered = (found["low"] <= value) & (value <= found["high"])
        rows.append(
            {
                "network": name,
                "parameter": x,
                "truth": float(value),
                "median estimate": float(found["estimate"].median()),
                "sd of estimates": float(found["estimate"].std()),
                "median standard error": float(found["se"].median()),
                "95% intervals that cover": f"{covered.sum()} of {count}",
            }
        )
    print(rows, flush=True)
    return rows


def fits(quick):
    if quick:
        return recovery("toggle", ["a_U"], times_of("toggle")[:10], 2, [1.1])
    # One cell may stay in one well, and then says little about either rate.
    toggle = recovery("toggle", ["a_U", "a_V"], np.arange(5.0, 41, 5), 30, [1.15, 0.9], cells=10)
    ring = recovery("repressilator", ["K", "hill"], times_of("repressilator"), 3, [1.3, 0.9])
    return toggle + ring


PARTS = {"fresh-series": fresh_series, "fits": fits}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--quick", action="store_true", help="a small run, to check the script")
    parser.add_argument("--update", action="store_true", help=f"write the tables into {PAGE.name}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    warnings.simplefilter("ignore", rn.FilterWarning)
    for name in options.parts or PARTS:
        publish(name, PARTS[name](options.quick), PAGE if options.update else None)


if __name__ == "__main__":
    main()
