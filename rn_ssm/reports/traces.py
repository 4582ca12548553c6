"""The draws of each chain."""

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

from rn_ssm.reports.style import literal

_BINS = 30
_MOST_VARIABLES = 24


def plot_traces(posterior: xr.Dataset) -> Figure:
    """A row for each variable, or for each series of one: its density, and its trace."""
    variables = {}
    for name, array in posterior.items():
        if array.ndim == 2:
            variables[str(name)] = array.values
            continue
        for label, part in array.transpose(..., "chain", "draw").groupby(str(array.dims[-1])):
            variables[f"{name}[{label}]"] = part.values[0]
    shown = list(variables)[:_MOST_VARIABLES]
    figure, axes = pyplot.subplots(
        len(shown), 2, figsize=(10, 1.8 * len(shown) + 0.4), squeeze=False, layout="constrained"
    )
    for name, (density, trace) in zip(shown, axes, strict=True):
        edges = np.histogram_bin_edges(variables[name], _BINS)
        for chain in variables[name]:
            density.hist(chain, edges, density=True, histtype="step")
            trace.plot(chain, linewidth=0.5, alpha=0.7)
        density.set(xlabel=literal(name), ylabel="density")
        trace.set(xlabel="draw", ylabel=literal(name))
    if len(shown) < len(variables):
        figure.suptitle(f"The first {len(shown)} of {len(variables)} variables")
    return figure
