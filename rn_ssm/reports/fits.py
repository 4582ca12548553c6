"""Plots of a fit: profile likelihoods, searches, and one-step-ahead checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rn_ssm.reports.bands import Backdrop, tick_dates
from rn_ssm.reports.style import GUIDE, MARKERS, literal, method_line, panels

# Values that span more than this ratio go on a log axis.
_WIDE_RATIO = 20
_MANY_ROWS = 150


def plot_profiles(
    profiles: Sequence[tuple[pd.Series, pd.Series | None]], method: str, ax: Any
) -> Figure:
    """Each profile, with the smooth curve through it if it is noisy, and its threshold."""
    axes = panels(ax, [str(profile.index.name) for profile, _ in profiles])
    line = method_line(method)
    for (profile, smoothed), panel in zip(profiles, axes, strict=False):
        if smoothed is None:
            panel.plot(profile.index, profile, marker=".", label=literal(method), **line)
        else:
            panel.plot(profile.index, profile, ".", label=literal(method), color=line["color"])
            panel.plot(smoothed.index, smoothed, label="smoothed", color=line["color"])
        panel.axhline(profile.attrs["threshold"], label="95% interval", **GUIDE)
        panel.set(xlabel=literal(profile.index.name), ylabel="profile log-likelihood")
        if profile.index[-1] > _WIDE_RATIO * profile.index[0] > 0:
            panel.set_xscale("log")
    axes[0].legend(fontsize="small", frameon=False)
    return axes[0].figure


def plot_searches(traces: pd.DataFrame, ax: Any) -> Figure:
    """A line for each search. `traces` is over (search, pass), with the log-likelihood first."""
    axes = panels(ax, list(traces.columns))
    for (name, column), panel in zip(traces.items(), axes, strict=False):
        for number, course in column.groupby(level="search"):
            passes = course.index.get_level_values("pass")
            panel.plot(passes, course, linewidth=1, label=f"search {number}")
        panel.set(xlabel="pass", ylabel=literal(name))
        if column.max() > _WIDE_RATIO * column.min() > 0:
            panel.set_yscale("log")
    # The first passes lie so far down that they would flatten the rest.
    logliks = traces.iloc[:, 0].replace(-np.inf, np.nan)
    lowest = min(logliks.quantile(0.1), logliks.groupby(level="search").last().min())
    if (span := logliks.max() - lowest) > 0:
        axes[0].set_ylim(lowest - span / 2, logliks.max() + span / 10)
    axes[0].legend(fontsize="x-small", frameon=False, ncols=3, loc="lower right")
    return axes[0].figure


def plot_check(cells: pd.DataFrame, logliks: pd.Series, backdrop: Backdrop, ax: Any) -> Figure:
    """The residuals over time, the distribution of the PIT values, and the rows' likelihoods."""
    residuals, pits, rows = panels(ax, ["residuals", "PIT values", "log-likelihoods"])[:3]
    method = backdrop.method
    colour = method_line(method)["color"]
    size = 14 if len(logliks) < _MANY_ROWS else 4
    for i, (name, part) in enumerate(cells.groupby(level=-1, sort=False)):
        style = {
            "s": size,
            "marker": MARKERS[i % len(MARKERS)],
            "edgecolors": colour,
            "facecolors": "none" if i % 2 else colour,
        }
        times = backdrop.places(part.index.get_level_values(-2))
        residuals.scatter(times, part["residual"], label=literal(name), **style)
        pits.scatter(np.sort(part["pit"]), (np.arange(len(part)) + 0.5) / len(part), **style)
    for level in (-2, 0, 2):
        residuals.axhline(level, **GUIDE)
    pits.plot([0, 1], [0, 1], **GUIDE)
    logliks = logliks[logliks.index.isin(cells.index.droplevel(-1))]  # an empty row's is just 0
    rows.scatter(backdrop.places(logliks.index.get_level_values(-1)), logliks, s=size, color=colour)
    clock = "time"
    if backdrop.dates is not None:
        clock = "date"
        tick_dates(residuals)
        tick_dates(rows)
    residuals.set(xlabel=clock, ylabel="residual (sds)")
    residuals.set_title(f"One step ahead, by {literal(method)}", loc="left", fontsize="medium")
    pits.set(xlabel="PIT value", ylabel="share below")
    rows.set(xlabel=clock, ylabel="row's log-likelihood")
    if len(cells):
        residuals.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return residuals.figure
