"""The result of a filter."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError, suggest
from rn_ssm.filters.marginals import Marginals
from rn_ssm.formats.tables.series import Series
from rn_ssm.model.model import Model
from rn_ssm.reports.overlays import Overlay, overlays
from rn_ssm.reports.tables import html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BAND = 0.05, 0.95
_HEAT_BINS = 150


class Track(NamedTuple):
    """What a filter found for one series."""

    times: Floats
    marginals: Marginals
    loglik: float
    data: Series
    diagnostics: dict[str, float]


class Estimate:
    """The distribution of the counts over time.

    `loglik` is the log-likelihood of the data, `method` the method's full name, and `warnings`
    the text of any FilterWarning. Arrays are over (time, species). Independent series add a first
    dimension, with NaN at the times that a series lacks.
    """

    _axis = "species"

    def __init__(
        self, model: Model, method: str, by: str | None, tracks: dict[Any, Track], doubts: list[str]
    ) -> None:
        self.method = method
        self.loglik: float = sum(track.loglik for track in tracks.values())
        self.warnings = doubts
        self._model, self._tracks = model, tracks
        self._by = (
            f"{by}_label" if by in ("species", "column", "mean", "sd", "mode", "quantile") else by
        )

    @property
    def diagnostics(self) -> dict[str, float]:
        """The method's own figures of accuracy, each summed or the least over the series.

        `truncation_error`, from 'exact', overstates the error that dropped states leave in the
        log-likelihood. Particle filters give `least_effective_size`, and `ancestors` when they
        smooth. Polynomial filters give `unmatched_steps`, at which the master equation's own
        belief was kept.
        """
        every = [track.diagnostics for track in self._tracks.values()]
        worst = {"least_effective_size": min, "ancestors": min}
        return {name: worst.get(name, sum)(each[name] for each in every) for name in every[0]}

    @functools.cached_property
    def mean(self) -> xr.DataArray:
        return self._array("mean", lambda marginals: marginals.mean())

    @functools.cached_property
    def sd(self) -> xr.DataArray:
        return self._array("sd", lambda marginals: np.sqrt(marginals.variance()))

    @functools.cached_property
    def mode(self) -> xr.DataArray:
        """The most probable state. Particles give each species' own, from a smoothed histogram."""
        return self._array("mode", lambda marginals: marginals.mode())

    def quantile(self, q: float | Sequence[float]) -> xr.DataArray:
        """Each species' q-quantile. A list of levels adds the dimension `quantile`."""
        if np.ndim(q) == 1 and np.size(q):
            levels = pd.Index(q, name="quantile")
            return xr.concat([self.quantile(level) for level in levels], levels)
        if not (isinstance(q, numbers.Real) and 0 < float(q) < 1):
            raise InputError(f"A quantile's level must be strictly between 0 and 1, not {q!r}.")
        return self._array("count", lambda marginals: marginals.quantile(float(q)))

    def to_dataset(self) -> xr.Dataset:
        """The mean, sd, mode and central 90% band, with the method and the log-likelihood."""
        low, high = map(self.quantile, _BAND)
        arrays = {"mean": self.mean, "sd": self.sd, "mode": self.mode, "q05": low, "q95": high}
        return xr.Dataset(arrays, attrs={"method": self.method, "loglik": self.loglik})

    def to_dataframe(self) -> pd.DataFrame:
        """The same as a table, with a row for each time and species."""
        return self.to_dataset().to_dataframe(dim_order=self.mean.dims).dropna()

    def plot(
        self, species: str | Sequence[str] | None = None, ax: Any = None, kind: str = "band"
    ) -> Figure:
        """Each species' mean and 90% band, with the data on it.

        `kind="heatmap"` shows each whole distribution instead, so that two modes are visible.

        `ax` is one matplotlib Axes for each species drawn. Pass another plot's `figure.axes` to
        lay two methods over each other.
        """
        from rn_ssm.reports import bands  # matplotlib is slow to import

        known = self._names
        names = known if species is None else [species] if isinstance(species, str) else species
        for name in names:
            if name not in known:
                raise InputError(f"There is no species {name!r}.{suggest(str(name), known)}")
        points = self._overlays()
        if kind == "band":
            return bands.plot_bands(self.to_dataset().sel({self._axis: list(names)}), points, ax)
        if kind != "heatmap" or self._by is not None:
            raise InputError("kind must be 'band', or else 'heatmap' for one series.")
        return bands.plot_heat(self._densities(names), self.method, points, ax)

    @property
    def _names(self) -> list[str]:
        return self._model.species

    def _overlays(self) -> list[Overlay]:
        return overlays(self._model, [track.data for track in self._tracks.values()])

    def _densities(self, names: Sequence[str]) -> dict[str, xr.DataArray]:
        """The probability per count, over (count, time), in bins of whole counts."""
        [(times, marginals, *_)] = self._tracks.values()
        low = np.floor(marginals.quantile(1e-4).min(axis=0))
        widths = (marginals.quantile(1 - 1e-4).max(axis=0) - low) // _HEAT_BINS + 1
        edges = low - 0.5 + widths * np.arange(_HEAT_BINS + 1)[:, None]
        below = np.array([marginals.cdf(np.tile(edge, (len(times), 1))) for edge in edges])
        densities = {}
        for name, i in ((name, self._names.index(name)) for name in names):
            used = np.flatnonzero(below[:-1, :, i].min(axis=1) < 1 - 1e-4)
            coords = {"count": edges[used, i] + widths[i] / 2, "time": times}
            densities[name] = xr.DataArray(np.diff(below[..., i], axis=0)[used] / widths[i], coords)
        return densities

    def _array(self, name: str, read: Callable[[Marginals], Floats]) -> xr.DataArray:
        tracks, species = list(self._tracks.values()), self._names
        times = np.unique(np.concatenate([track.times for track in tracks]))
        values = np.full((len(tracks), len(times), len(species)), np.nan)
        for layer, track in zip(values, tracks, strict=True):
            layer[np.searchsorted(times, track.times)] = read(track.marginals)
        coords: dict[str, Any] = {"time": times, self._axis: species}
        if self._by is None:
            return xr.DataArray(values[0], coords, name=name)
        return xr.DataArray(values, {self._by: list(self._tracks), **coords}, name=name)

    def _repr_html_(self) -> str:
        table = self.to_dataframe()[["mean", "sd"]].unstack(self._axis).swaplevel(axis=1)
        caption = f"{self.method}: log-likelihood {self.loglik:.6g}"
        return html_table(table[self._names[:6]], caption)

    def __repr__(self) -> str:
        return f"<Estimate by {self.method} over {dict(self.mean.sizes)}, loglik {self.loglik:.6g}>"
