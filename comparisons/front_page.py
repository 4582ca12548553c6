"""The README's picture: two beliefs about a protein that is never measured, through a switch.

python comparisons/front_page.py [FILE]
"""

import argparse
import warnings
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib import pyplot

import rn_ssm as rn

FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "switch.png"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", metavar="FILE", default=FIGURE)
    options = parser.parse_args()
    matplotlib.use("agg")
    warnings.simplefilter("ignore", rn.FilterWarning)  # gpf is shown out of its depth

    model = rn.catalog.model("toggle")
    times = np.arange(1, 641) / 4
    simulation = rn.simulate(model, times, seed=18)
    truth = simulation.states[0].sel(species="V")
    data = simulation.data(0).iloc[15::16]
    figure, axes = pyplot.subplots(2, figsize=(9, 4.4), sharex=True, layout="constrained")
    for ax, method in zip(axes, ["gpf", "mixture"], strict=True):
        rn.filter(model, data, method, at=times).plot("V", ax, kind="heatmap")
        ax.plot(times, truth, color="k", lw=0.6)
        ax.set_ylim(0, 135)
        ax.label_outer()
    figure.savefig(options.file, dpi=100)


if __name__ == "__main__":
    main()
