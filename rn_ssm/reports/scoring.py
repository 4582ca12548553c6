"""Plots of scored forecasts, and of models side by side."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, pyplot, ticker
from matplotlib.figure import Figure

from rn_ssm.reports.style import DATA_COLOUR, GUIDE, literal, panels

_MOST_COLUMNS = 6
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")


def plot_backtest(scores: pd.DataFrame, summary: pd.DataFrame, ax: Any) -> Figure:
    """Forecasts of the first series, and the means of all. `summary` is by column and horizon."""
    columns = scores["column"].unique()[:_MOST_COLUMNS]
    if ax is None:
        size = 10, 0.8 + 2.8 * len(columns)
        ax = pyplot.subplots(
            len(columns), 2, figsize=size, width_ratios=[2, 1], layout="constrained"
        )[1]
    axes = panels(ax, [f"{x} {kind}" for x in columns for kind in ("forecasts", "scores")])
    for name, left, right in zip(columns, axes[::2], axes[1::2], strict=False):
        own, title = scores[scores["column"] == name], literal(name)
        if "series" in own:
            title += f" in {literal(own['series'].iloc[0])}"
            own = own[own["series"] == own["series"].iloc[0]]
        _forecasts(left, own)
        left.set(ylabel=title)
        means = summary.loc[name]
        right.plot(means["wis"], "o-", color=_COLOURS[0], label="model")
        right.plot(means["baseline_wis"], "s--", color=GUIDE["color"], label="flat baseline")
        right.set(xlabel="horizon", ylabel="mean WIS", ylim=(0, None))
        if (means.index % 1 == 0).all():
            right.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes[0].set_title(
        "Readings, and each origin's median, 50% and 90% intervals", fontsize="medium"
    )
    axes[1].legend(frameon=False)
    return axes[0].figure


def _forecasts(ax: Any, scores: pd.DataFrame) -> None:
    x = "date" if "date" in scores else "time"
    for i, (_, each) in enumerate(scores.groupby("origin")):
        colour = _COLOURS[i % len(_COLOURS)]
        ax.plot(each[x], each["median"], "_-", color=colour, linewidth=1)
        for percent, width in ((90, 2), (50, 6)):
            ends = each[f"low_{percent}"], each[f"high_{percent}"]
            ax.vlines(each[x], *ends, color=colour, linewidth=width, alpha=0.4)
    ax.plot(scores[x], scores["observed"], ".", color=DATA_COLOUR)
    ax.set(xlabel=x)
    if x == "date":
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def plot_selection(table: pd.DataFrame) -> Figure:
    """Each model's distance from the best, with two Monte Carlo errors on either side."""
    figures = {"AIC above the lowest": (table["delta_aic"], 2 * table["loglik_se"])}
    if (logs := table["log_evidence"]).notna().any():
        figures["log evidence below the highest"] = logs.max() - logs, table["log_evidence_se"]
    size = 1.5 + 3.5 * len(figures), 1.3 + 0.4 * len(table)
    figure, [axes] = pyplot.subplots(
        1, len(figures), figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    places = np.arange(len(table))
    for ax, (title, (distances, errors)) in zip(axes, figures.items(), strict=True):
        ax.errorbar(distances, places, xerr=2 * errors.fillna(0), fmt="o", color=_COLOURS[0])
        ax.axvline(0, **GUIDE)
        ax.set(xlabel=title, ylim=(len(table) - 0.5, -0.5))
    axes[0].set_yticks(places, list(map(literal, table.index)))
    return figure
