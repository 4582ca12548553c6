"""Sample egfp_cells.rn, in which each cell has its own values, on fluorescence of single cells.

    python comparisons/egfp.py FILE [--quick] [--update]

FILE has the columns time_s, cell and fluorescence.
"""

import argparse
import math
import time
import warnings
from pathlib import Path

from pages import publish

import rn_ssm as rn
from rn_ssm.reports.arviz_calls import convergence, draws_of

HERE, HOUR = Path(__file__).parent, 3600
OWN = ["translation", "mRNA_decay", "eGFP_decay", "delay", "background", "noise"]


def row(cell, medians, data):
    k = {name: medians[name].sel(series=cell).item() for name in OWN}
    model = rn.load(HERE / "egfp.rn").with_params(**k)
    residuals = rn.check(model, data.loc[cell], "gpf", seed=1).summary().iloc[0]
    return {
        "cell": cell,
        "delay (h)": k["delay"] / HOUR,
        "mRNA half-life (h)": math.log(2) / k["mRNA_decay"] / HOUR,
        "eGFP half-life (h)": math.log(2) / k["eGFP_decay"] / HOUR,
        "noise": k["noise"],
        "autocorrelation of residuals": round(float(residuals["autocorrelation"]), 2),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", metavar="FILE")
    parser.add_argument("--quick", action="store_true", help="two cells and few draws, as a check")
    parser.add_argument("--update", action="store_true", help="write the tables into the manual")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rn.FilterWarning)  # the table has R-hat and the ESS
    data = rn.read_data(options.data, time="time_s", by="cell")
    cells = data.index.unique("cell")[: 2 if options.quick else None]
    settings = {"draws": 50, "tune": 50, "chains": 2} if options.quick else {}
    began = time.perf_counter()
    posterior = rn.sample(
        rn.load(HERE / "egfp_cells.rn"), data.loc[cells], "gpf", seed=1, **settings
    )
    elapsed = time.perf_counter() - began

    draws = draws_of(posterior)
    page = HERE.parent / "docs" / "sampling.md" if options.update else None
    publish("egfp", [row(cell, draws.median(["chain", "draw"]), data) for cell in cells], page)
    (_, r_hat), (_, ess) = convergence(draws)
    figures = {"worst R-hat": f"{r_hat:.3f}", "least ESS": ess, "seconds": elapsed}
    publish("egfp run", [{"thinning": posterior.attrs["thin"], **figures}], page)


if __name__ == "__main__":
    main()
