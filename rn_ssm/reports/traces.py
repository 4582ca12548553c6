"""The draws of each chain."""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from rn_ssm.reports.style import literal

_BINS = 30
_MOST_VARIABLES = 24


def plot_traces(draws: pd.DataFrame) -> Figure:
    """Each variable's density and trace. `draws` has a column for each, over (chain, draw)."""
    shown = draws.columns[:_MOST_VARIABLES]
    figure, axes = pyplot.subplots(
        len(shown), 2, figsize=(10, 1.8 * len(shown) + 0.4), squeeze=False, layout="constrained"
    )
    for name, (density, trace) in zip(shown, axes, strict=True):
        edges = np.histogram_bin_edges(draws[name], _BINS)
        for chain in draws[name].unstack().to_numpy():
            density.hist(chain, edges, density=True, histtype="step")
            trace.plot(chain, linewidth=0.5, alpha=0.7)
        density.set(xlabel=literal(name), ylabel="density")
        trace.set(xlabel="draw", ylabel=literal(name))
    if len(shown) < len(draws.columns):
        figure.suptitle(f"The first {len(shown)} of {len(draws.columns)} variables")
    return figure
