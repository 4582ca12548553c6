"""pypomp's side of the measles race. It runs in an environment of its own, without rn_ssm.

For each line "TOWN PARTICLES SEED" that it reads, it filters that town with pypomp's own measles
model and our tables, and prints the log-likelihood and the processor time in seconds.
"""

import functools
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pypomp
from pypomp.models.measles import model_001 as measles

FOLDER = Path(__file__).parent.parent / "measles"
DAY = 1 / 365.25


@functools.cache
def town_model(town):
    cases, demography, estimates = (
        pd.read_csv(FOLDER / f"{name}.csv", index_col="town").loc[town]
        for name in ("cases", "demography", "estimates")
    )
    # pypomp counts steps with no allowance for rounding, so it gets exact weeks.
    times = cases["time"].iloc[0] + 7 * DAY * np.arange(-1, len(cases))
    return pypomp.Pomp(
        ys=pd.DataFrame(
            {"cases": cases["cases"].to_numpy(float)}, pd.Index(times[1:], name="time")
        ),
        theta=pypomp.PompParameters({name: float(estimates[name]) for name in measles.param_names}),
        covars=demography.set_index("time"),
        t0=float(times[0]),
        nstep=7,
        statenames=measles.statenames,
        accumvars=measles.accumvars,
        rinit=measles.rinit,
        rproc=measles.rproc,
        dmeas=measles.dmeas,
    )


for line in sys.stdin:
    town, particles, seed = line.split()
    model = town_model(town)
    began = time.process_time()
    model.pfilter(J=int(particles), key=jax.random.key(int(seed)))
    loglik = float(np.ravel(model.theta.logLik)[0])
    print(loglik, time.process_time() - began, flush=True)
