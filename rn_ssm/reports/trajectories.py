"""Whole paths, with a colour for each scenario."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from rn_ssm.data.panel import Panel
from rn_ssm.errors import InputError, suggest
from rn_ssm.model.indexing import stem_of
from rn_ssm.reports.bands import tick_dates
from rn_ssm.reports.style import DATA_COLOUR, literal, panels

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_PATHS_SHOWN = 5
_MOST_PANELS = 24


def plot_paths(
    arrays: Sequence[xr.DataArray],
    panel: Panel,
    columns: Sequence[str],
    names: str | Sequence[str] | None,
    ax: Any,
) -> Any:
    """The figure. The last dimension of each array has names, and the first array's are shown."""
    known = {str(x): each for each in arrays[::-1] for x in each[each.dims[-1]].values}
    asked = [names] if isinstance(names, str) else names or arrays[0][arrays[0].dims[-1]].values
    shown = [[x for x in known if name in (x, stem_of(x))] for name in asked]
    for name in (name for name, own in zip(asked, shown, strict=True) if not own):
        raise InputError(f"These paths have no {name!r}.{suggest(name, known)}")
    pairs = list(itertools.product(panel.series, itertools.chain(*shown)))[:_MOST_PANELS]
    titles = [name if label is None else f"{name}, {label}" for label, name in pairs]
    axes = panels(ax, titles)
    for own, title, (label, name) in zip(axes, titles, pairs, strict=False):
        array = known[name].sel(
            {known[name].dims[-1]: name, **({panel.by: label} if panel.by else {})}
        )
        clock = "date" if "date" in array.coords else "time"
        times = array[clock].values
        scenarios = array["scenario"].values if "scenario" in array.dims else ["median, 90% band"]
        values = array.values.reshape(len(scenarios), -1, len(times))
        for scenario, paths, colour in zip(scenarios, values, itertools.cycle(_COLOURS)):
            low, median, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)
            own.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
            own.plot(times, paths[:_PATHS_SHOWN].T, color=colour, alpha=0.35, linewidth=0.5)
            own.plot(times, median, color=colour, label=literal(scenario))
        series = panel.series[label]
        if known[name].dims[-1] == "column" and series.rows.size:
            at = panel.calendar.dates(series.times) if panel.calendar else series.times
            own.plot(at, series.rows[:, columns.index(name)], ".", color=DATA_COLOUR, markersize=3)
        own.set(xlabel=clock, ylabel=literal(title))
        if clock == "date":
            tick_dates(own)
    axes[0].legend(fontsize="small")
    return axes[0].figure
