"""Snapshots' histograms, with the model laid over them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from rn_ssm.reports.style import literal, method_line, panels

_MOST_PANELS = 24


def plot_histograms(histograms: Mapping[tuple[str, str], Any], method: str, ax: Any) -> Figure:
    """A panel for each title and column, up to 24 or as many as there are Axes."""
    shown = list(histograms)[: _MOST_PANELS if ax is None else np.size(ax)]
    if ax is None and len(shown) > 2:
        columns = int(np.ceil(np.sqrt(len(shown))))
        rows = -(-len(shown) // columns)
        figure = pyplot.figure(figsize=(2.9 * columns, 2.2 * rows), layout="constrained")
        ax = [figure.add_subplot(rows, columns, i + 1) for i in range(len(shown))]
    axes = panels(ax, [title for title, _ in shown])
    for (title, column), panel in zip(shown, axes, strict=False):
        edges, seen, expected = histograms[title, column]
        panel.stairs(seen, edges, fill=True, color="#9ECAE1", label="data")
        panel.stairs(expected, edges, label="model", linewidth=1.3, **method_line(method))
        panel.set(xlabel=literal(column), ylabel="individuals")
        panel.set_title(literal(title), fontsize="medium")
    axes[0].legend(fontsize="small", frameon=False)
    if len(shown) < len(histograms):
        axes[0].figure.suptitle(f"The first {len(shown)} of {len(histograms)} snapshots")
    return axes[0].figure
