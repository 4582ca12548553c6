"""The mixture filter against our own bootstrap filter, at the same error."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

import rn_ssm as rn
from races.timing import require, spread

FOLDER = Path(__file__).parent.parent / "benchmarks"
# Each reference's log-likelihood. benchmarks/README.md says where the references come from.
LOGLIKS = {
    "toggle": -198.180,
    "toggle_mrna": -212.15,
    "feedback": -322.384,
    "telegraph": -320.947,
    "ring": -104.32,
    "repressilator": -197.59,
}
PARTICLES = 512


def error_of(estimate, reference):
    """The rms distance of the means from the reference's, in its sds."""
    scores = [
        (estimate.mean.sel(species=x).values - reference[f"mean_{x}"]) / reference[f"sd_{x}"]
        for x in estimate.mean.species.values
    ]
    return float(np.sqrt(np.mean(np.square(scores))))


def timed(*arguments, **options):
    began = time.process_time()
    estimate = rn.filter(*arguments, **options)
    return estimate, time.process_time() - began


def benchmarks(quick):
    """The bootstrap filter's time is scaled to the mixture's error, taking error ∝ 1/√N."""
    rows = []
    for name in ["feedback"] if quick else LOGLIKS:
        model = rn.load(FOLDER / f"{name}.rn")
        data = rn.read_data(FOLDER / f"{name}.csv")
        reference = pd.read_csv(FOLDER / f"{name}_reference.csv")
        for method in ("mixture", f"bootstrap:{PARTICLES}"):
            rn.filter(model, data.iloc[:1], method, seed=0)
        seconds = []
        squares = []
        for seed in range(1 if quick else 7):
            ours, our_seconds = timed(model, data, "mixture")
            theirs, their_seconds = timed(model, data, f"bootstrap:{PARTICLES}", seed=seed)
            seconds.append((our_seconds, their_seconds))
            squares.append(error_of(theirs, reference) ** 2)
        require(abs(ours.loglik - LOGLIKS[name]) < 1, f"the log-likelihood of {name}")
        error = error_of(ours, reference)
        scale = np.mean(squares) / error**2
        our_seconds, their_seconds = np.transpose(seconds)
        rows.append(
            {
                "network": name,
                "error, in sds": error,
                "its own estimate": ours.diagnostics["mean_error"],
                "log-likelihood error": round(ours.loglik - LOGLIKS[name], 2),
                "ms": float(np.median(our_seconds) * 1e3),
                "particles for that error": float(PARTICLES * scale),
                "times faster": spread(their_seconds * scale / our_seconds),
            }
        )
    return rows
