"""Plots of a comparison: error against run time, and a forest of intervals."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from rn_ssm.reports.style import GUIDE, family_of, literal, method_line, panels, plain_log_ticks

LABELS = {
    "error": "error of the mean (reference sds)",
    "loglik_bias": "bias of the log-likelihood",
    "loglik_sd": "scatter of the log-likelihood",
    "seconds": "run time (s)",
    "mse_mode": "MSE of the mode",
    "mse_mean": "MSE of the mean",
    "coverage": "coverage of 90% bands",
}
# An error below this is the reference's own method, which has no place on a log scale.
_NO_ERROR = 1e-6
# Where to look for room for a point's name: at each distance, in points, in each direction.
_SIDES = ((1, 0), (1, 1), (1, -1), (-1, 0), (-1, 1), (-1, -1), (0, 1), (0, -1))
_LABEL_PLACES = list(itertools.product((9, 18, 30, 44), _SIDES))


def plot_cost(
    summary: pd.DataFrame, intervals: pd.DataFrame, figure: str, limit: float | None, ax: Any
) -> Figure:
    """A figure against run time, with a legend and the methods' names."""
    [panel, *_] = panels(ax, [figure])
    points = draw_costs(panel, summary, intervals, figure, limit)
    size_of = "size of the " if figure == "loglik_bias" else ""
    panel.set(xlabel=LABELS["seconds"], ylabel=size_of + LABELS[figure])
    for name in summary.index[summary[figure].isna()]:
        panel.plot([], [], " ", label=literal(f"{name}: no result"))
    if panel.get_legend_handles_labels()[1]:
        panel.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    panel.figure.draw_without_rendering()
    label_points(panel, points)
    return panel.figure


def draw_costs(
    panel: Axes, summary: pd.DataFrame, intervals: pd.DataFrame, figure: str, limit: float | None
) -> dict[str, tuple[float, float]]:
    """Log scales. A method whose error is 0 stands at the foot, as a triangle.

    A point is hollow where the method misses on the likelihood. The result has each one's name.
    """
    shown = summary.dropna(subset=figure)
    signs = shown[figure].lt(0).map({True: -1, False: 1})
    shown = shown.assign(**{figure: shown[figure].abs()})
    heights = shown[figure][shown[figure] > _NO_ERROR].tolist()
    foot = min([*heights, limit] if limit else heights or [1.0]) / 4
    for family, members in shown.groupby(family_of, sort=False):
        if len(members) > 1:
            line = members.sort_values("seconds")
            panel.plot(line["seconds"], line[figure].clip(foot), lw=1, **method_line(family))

    points = {}
    for name, row in shown.iterrows():
        colour = method_line(name)["color"]
        point = row["seconds"], max(row[figure], foot)
        ends = intervals.loc[(figure, name)].iloc[2:] * signs[name]
        panel.vlines(point[0], *ends.clip(foot), color=colour)
        marker = "o" if row[figure] > foot else "v"
        fill = "white" if row["misses_likelihood"] else colour
        panel.scatter(*point, edgecolors=colour, facecolors=fill, marker=marker, zorder=3)
        points[f"{name} ({row['failures']} failed)" if row["failures"] else name] = point
    if limit:
        panel.axhline(limit, label="limit of adequacy", **GUIDE)
    if shown["misses_likelihood"].any():
        panel.plot([], [], "o", color="black", fillstyle="none", label="misses the likelihood")

    panel.set(xscale="log", yscale="log")
    panel.margins(x=0.18, y=0.14)
    panel.autoscale_view()
    plain_log_ticks(panel.xaxis)
    plain_log_ticks(panel.yaxis)
    return points


def label_points(panel: Axes, points: dict[str, tuple[float, float]]) -> None:
    """Lead a line from each point to its name, at the nearest place that is clear.

    The figure must be laid out already.
    """
    frame = panel.get_window_extent()
    centres = [panel.transData.transform(point) for point in points.values()]
    taken = [Bbox([centre, centre]).padded(4 * panel.figure.dpi / 72) for centre in centres]
    leader = {"arrowstyle": "-", "lw": 0.5, "color": GUIDE["color"], "shrinkA": 0, "shrinkB": 3}
    for name, point in points.items():
        label = panel.annotate(literal(name), point, (0, 0), textcoords="offset points")
        label.set(fontsize="small", in_layout=False)
        # If no place is clear, the nearest comes round again.
        for distance, (x, y) in [*_LABEL_PLACES, _LABEL_PLACES[0]]:
            label.set_position((distance * x / np.hypot(x, y), distance * y / np.hypot(x, y)))
            label.set(ha=("right", "center", "left")[x + 1], va=("top", "center", "bottom")[y + 1])
            box = label.get_window_extent()
            if all(frame.contains(*corner) for corner in box.corners()) and not box.count_overlaps(
                taken
            ):
                break
        taken.append(box)
        panel.annotate(
            "",
            point,
            label.get_position(),
            textcoords="offset points",
            arrowprops=leader,
            in_layout=False,
        )


def plot_forest(intervals: pd.DataFrame, figure: str, ax: Any) -> Figure:
    """Each method's mean and highest-density interval, from the top down."""
    [panel, *_] = panels(ax, [figure])
    known = intervals.loc[figure].dropna()[::-1]
    for height, (name, row) in enumerate(known.iterrows()):
        panel.hlines(height, *row.iloc[2:], color="black", linewidth=1.2)
        panel.scatter(row["mean"], height, color=method_line(name)["color"], s=45, zorder=3)
    panel.set_yticks(range(len(known)), [literal(name) for name in known.index])
    panel.set_ylim(-0.6, len(known) - 0.4)
    panel.set(xlabel=LABELS.get(figure, figure.replace("_", " ")), ylabel="method")
    panel.set_title("Means and 95% intervals", loc="left", fontsize="medium")
    return panel.figure
