"""`rn-ssm demo`."""

import sys
import textwrap
import time
from argparse import Namespace

import numpy as np
import pandas as pd

from rn_ssm import catalog
from rn_ssm.cli import outputs
from rn_ssm.estimation.run import filter

_METHODS = ("lna", "gpf", "bootstrap:5000")


def run(options: Namespace) -> None:
    print("The first run after installing compiles for up to half a minute.", file=sys.stderr)
    model, data = catalog.model("sir"), catalog.data("boarding_school")
    table = pd.DataFrame({"in bed": data["in_bed"].map("{:.0f}".format)})
    table.index = pd.Index(data.index.astype(int), name="day")
    logliks, figure = [""], None
    for method in _METHODS:
        dense = filter(model, data, method, at=np.linspace(0, 16, 161), seed=1)
        figure = dense.plot(ax=figure and figure.axes)
        began = time.perf_counter()
        estimate = filter(model, data, method, seed=1)
        print(f"{method}: {1000 * (time.perf_counter() - began):.1f} ms", file=sys.stderr)
        pairs = zip(estimate.mean.sel(species="I"), estimate.sd.sel(species="I"), strict=True)
        table[method] = [f"{mean:.1f} ± {sd:4.1f}" for mean, sd in pairs]
        logliks.append(f"{estimate.loglik:.2f}")
    table.loc["log-likelihood"] = logliks

    assert figure is not None
    figure.suptitle("Influenza in a boarding school, 1978: estimates from the days so far")
    outputs.write_figure(options.plot, figure)
    print(f"Influenza in a boarding school, 1978\n\n{model}")
    print("Infected boys (I), mean ± sd, from the days so far:\n")
    print(table.reset_index().to_string(index=False, col_space=14))
    print(f"\n{textwrap.fill('Data: ' + catalog.credit('boarding_school'), 78)}")
    print(f"\nThe plot is in {options.plot}")
