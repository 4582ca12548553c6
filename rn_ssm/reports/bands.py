"""Each species' distribution over time, as a band or a heat map, with the data on it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from rn_ssm.arrays import Floats
from rn_ssm.reports.overlays import Overlay
from rn_ssm.reports.style import DATA_COLOUR, MARKERS, literal, method_line, panels

_MANY_POINTS = 150
# The colour scale ends at this quantile of each time's peak, so that a known start is no glare.
_BRIGHTEST = 0.9


class Backdrop(NamedTuple):
    """What a plot has beside the estimate.

    `dates` turns times into dates, if it has those. `column_bands` predicts the data's columns.
    """

    method: str
    overlays: Sequence[Overlay]
    dates: Callable[[Floats], pd.DatetimeIndex] | None
    column_bands: pd.DataFrame | None = None

    def places(self, times: Any) -> Any:
        if self.dates is None:
            return np.asarray(times)
        return self.dates(np.asarray(times)).tz_localize(None).values


def plot_bands(table: pd.DataFrame, names: Sequence[str], backdrop: Backdrop, ax: Any) -> Figure:
    """A panel for each name; unless `ax` is given, also one for each column that mixes species.

    `table` has the columns mean, q05 and q95, and is indexed by any series, time, and name.
    """
    mixed = [each for each in backdrop.overlays if _needs_own_panel(each, names)]
    axes = panels(ax, names, len(mixed))[: len(names) + len(mixed)]
    for name, panel in zip(names, axes, strict=False):
        _draw_bands(panel, table.xs(name, level=-1), backdrop)
        _draw_data(panel, _overlays_of(name, backdrop), name, backdrop)
    for overlay, panel in zip(mixed, axes[len(names) :], strict=False):
        predicted = backdrop.column_bands
        if predicted is not None and overlay.label in predicted.index.unique(-1):
            _draw_bands(panel, predicted.xs(overlay.label, level=-1), backdrop)
        elif overlay.weights:
            terms = (w * table[["mean"]].xs(x, level=-1) for x, w in overlay.weights.items())
            _draw_bands(panel, sum(terms, overlay.offset), backdrop)
        _draw_data(panel, [overlay], overlay.label, backdrop)
    _label_time(axes, backdrop)
    top_right = max(axes, key=lambda panel: (panel.get_position().y1, panel.get_position().x1))
    _one_legend(axes, top_right, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return axes[0].figure


def plot_heat(densities: Mapping[str, xr.DataArray], backdrop: Backdrop, ax: Any) -> Figure:
    """A panel for each species. The square-root scale keeps a small second mode visible."""
    axes = panels(ax, list(densities))[: len(densities)]
    for (name, density), panel in zip(densities.items(), axes, strict=True):
        scale = PowerNorm(0.5, vmin=0, vmax=float(density.max("count").quantile(_BRIGHTEST)))
        places = backdrop.places(density["time"])
        mesh = panel.pcolormesh(
            places, density["count"], density, cmap="Blues", norm=scale, rasterized=True
        )
        panel.figure.colorbar(mesh, ax=panel, label="probability", pad=0.01)
        _draw_data(panel, _overlays_of(name, backdrop), name, backdrop)
    axes[0].set_title(literal(backdrop.method), loc="left", fontsize="medium")
    _label_time(axes, backdrop)
    _one_legend(axes, axes[0], frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=4)
    return axes[0].figure


def tick_dates(panel: Axes) -> None:
    locator = dates.AutoDateLocator()
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _needs_own_panel(overlay: Overlay, names: Sequence[str]) -> bool:
    if overlay.weights is None:
        return True
    return len(overlay.weights) != 1 and set(overlay.weights) <= set(names)


def _overlays_of(name: str, backdrop: Backdrop) -> list[Overlay]:
    return [each for each in backdrop.overlays if list(each.weights or ()) == [name]]


def _draw_bands(panel: Axes, table: pd.DataFrame, backdrop: Backdrop) -> None:
    """A line for each series, with its band if the table has one."""
    style = method_line(backdrop.method)
    has_band = "q05" in table
    label = literal(backdrop.method) + (": mean, 90% band" if has_band else ": mean")
    for _, part in table.groupby(level=0, sort=False) if table.index.nlevels > 1 else [(0, table)]:
        places = backdrop.places(part.index.get_level_values(-1))
        marker = "." if len(part) == 1 else None
        panel.plot(places, part["mean"].values, lw=1.6, marker=marker, label=label, **style)
        if has_band:
            low, high = part[["q05", "q95"]].values.T
            panel.fill_between(places, low, high, color=style["color"], alpha=0.17, lw=0)


def _draw_data(panel: Axes, overlays: Sequence[Overlay], name: str, backdrop: Backdrop) -> None:
    drawn = panel.get_legend_handles_labels()[1]
    every = [each.label for each in backdrop.overlays]
    for overlay in overlays:
        if literal(overlay.label) not in drawn:
            panel.scatter(
                backdrop.places(overlay.times),
                overlay.values,
                s=14 if len(overlay.times) < _MANY_POINTS else 4,
                zorder=3,
                color=DATA_COLOUR,
                marker=MARKERS[every.index(overlay.label) % len(MARKERS)],
                label=literal(overlay.label),
            )
    panel.set_ylabel(literal(name))


def _label_time(axes: Sequence[Axes], backdrop: Backdrop) -> None:
    """The panels share their times, so only the lowest of each column shows them."""
    title = "time" if backdrop.dates is None else "date"
    for panel in axes:
        if panel is not axes[0] and len(panel.get_shared_x_axes().get_siblings(panel)) == 1:
            panel.sharex(axes[0])
        if backdrop.dates is not None:
            tick_dates(panel)
        elif np.abs(panel.dataLim.intervalx).min() > 1000:  # years have long labels
            panel.locator_params(axis="x", nbins=5)
        box = panel.get_position()
        below = [x for x in axes if x.get_position().y1 <= box.y0]
        is_lowest = not any(box.containsx(x.get_position().intervalx.mean()) for x in below)
        panel.tick_params(labelbottom=is_lowest)
        panel.xaxis.get_offset_text().set_visible(is_lowest)
        panel.set_xlabel(title if is_lowest else "")
    axes[0].autoscale(axis="x")


def _one_legend(axes: Sequence[Axes], holder: Axes, **placing: Any) -> None:
    """All that the panels show, also from earlier plots on them."""
    entries: dict[str, Any] = {}
    for panel in axes:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    # A line without its band needs no entry of its own.
    labels = [label for label in entries if f"{label}, 90% band" not in entries]
    if labels:
        holder.legend([entries[label] for label in labels], labels, fontsize="small", **placing)
