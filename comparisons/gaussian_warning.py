"""How often the Gaussian filters' warning of divergence misses, and its false alarms.

python comparisons/gaussian_warning.py [--quick] [--update]

Each run is judged against a particle filter on the same data. It is bad if its means are off by
half an sd or its log-likelihood by 3, and good if they are within a quarter of an sd and 1.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from pages import publish

import rn_ssm as rn

PAGE = Path(__file__).parent.parent / "docs" / "gaussian-filters.md"
REFERENCE = "bootstrap:4000"
BAD_ERROR, BAD_LOGLIK_ERROR = 0.5, 3
GOOD_ERROR, GOOD_LOGLIK_ERROR = 0.25, 1

SIS = "S + I -> 2 I @ 0.0065\nI -> S @ 1\nS = 185\nI = 15\nobserve y ~ Poisson(0.3 * I)"
DIMERS = "0 -> X @ 4\n2 X -> 0 @ 0.5\nobserve y ~ Normal(X, 2)"
ENZYME = "E + S <-> C @ 0.01, 0.1\nC -> E + P @ 0.3\nE = 20\nS = 100\nobserve y ~ Normal(P, 5)"
TOWN = """
    S + I -> E + I @ 0.0002
    E -> I @ 1
    recovery: I -> 0 @ 1
    0 -> E @ 0.3
    0 -> S @ 20
    S = 6000
    I = 5
    observe y ~ NegativeBinomial(0.5 * recovery, 10)
"""
RING = """
    0 -> X ; 2 + 300 / (1 + (Z / 30)^3)
    0 -> Y ; 2 + 300 / (1 + (X / 30)^3)
    0 -> Z ; 2 + 300 / (1 + (Y / 30)^3)
    X -> 0 @ 1
    Y -> 0 @ 1
    Z -> 0 @ 1
    X = 100
    Y = 20
    Z = 20
    observe y ~ Normal(X, 40)
"""


def designs():
    """Each network's name, model and times."""
    sir = rn.catalog.model("sir")
    blurred = sir.with_params(I=2).with_observations([0, 1, 0], 400)
    return [
        ("SIR from 1 infective", sir, np.arange(1, 15)),
        ("SIR from 10", sir.with_params(I=10), np.arange(1, 21)),
        ("SIR from 2, noise of sd 20", blurred, np.arange(1, 15)),
        ("SIS", rn.parse(SIS), np.arange(1, 31)),
        ("SEIR in a small town", rn.parse(TOWN), np.arange(2, 60, 2)),
        ("predator-prey", rn.catalog.model("predator_prey"), np.arange(0, 22, 2)),
        ("dimerisation of a few molecules", rn.parse(DIMERS), np.arange(1, 21)),
        ("enzyme", rn.parse(ENZYME), np.arange(2, 50, 2)),
        ("gene expression", rn.catalog.model("gene_expression"), np.arange(1, 11)),
        ("ring of three repressors", rn.parse(RING), np.arange(3, 33, 3)),
    ]


def tally(name, runs):
    loglik_error = runs["loglik_error"].abs()
    is_bad = (runs["error"] > BAD_ERROR) | (loglik_error > BAD_LOGLIK_ERROR)
    is_good = (runs["error"] < GOOD_ERROR) & (loglik_error < GOOD_LOGLIK_ERROR)
    # A run keeps its first warning, and that of divergence comes first.
    warning = runs["warning"].fillna("").astype(str)
    has_diverged = warning.str.contains("has diverged")
    return {
        "network": name,
        "runs": len(runs),
        "failed": runs["failure"].count(),
        "bad": is_bad.sum(),
        "missed": (is_bad & ~has_diverged).sum(),
        "with no warning at all": (is_bad & (warning == "")).sum(),
        "good": is_good.sum(),
        "false alarms": (is_good & has_diverged).sum(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--update", action="store_true", help="write the table into the manual")
    options = parser.parse_args()
    replicates, reference = (2, "bootstrap:300") if options.quick else (30, REFERENCE)
    runs = {
        name: rn.study(model, times, ["lna", "gpf"], replicates, seed=2, reference=reference).runs
        for name, model, times in designs()
    }
    runs["all"] = pd.concat(runs.values())
    rows = [tally(name, each) for name, each in runs.items()]
    publish("warning", rows, PAGE if options.update else None)


if __name__ == "__main__":
    main()
