"""The result of a filter."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rn_ssm.arrays import Floats
from rn_ssm.data.clock import Calendar
from rn_ssm.data.panel import Series
from rn_ssm.errors import FilterError, InputError, suggest
from rn_ssm.estimation.choices import evidence_lines, merged_choices, methods_used
from rn_ssm.estimation.derived import derived_names
from rn_ssm.filters.driver import Run, combined_diagnostics
from rn_ssm.filters.marginals import Marginals, SideBySide
from rn_ssm.findings import Finding, as_findings
from rn_ssm.model.indexing import stem_of
from rn_ssm.model.model import Model, bind, network_of
from rn_ssm.reports.overlays import Overlay, overlays
from rn_ssm.reports.tables import html_table
from rn_ssm.simulation.labelled import label_table, over_indexes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rn_ssm.verify.search import Answer

_READERS: dict[str, Callable[[Marginals], Floats]] = {
    "mean": lambda marginals: marginals.mean(),
    "sd": lambda marginals: np.sqrt(marginals.variance()),
    "mode": lambda marginals: marginals.mode(),
    "q05": lambda marginals: marginals.quantile(0.05),
    "q95": lambda marginals: marginals.quantile(0.95),
}
_TAKEN_NAMES = ("species", "column", "quantity", "quantile", "date", "row", *_READERS)
_HEAT_BINS = 150
_HEAT_TAIL = 1e-4
_NAMES_SHOWN = 6
_MOST_PANELS = 24
# An array over (series, time) with more cells than this, and mostly empty, is stacked instead.
_MOST_DENSE = 10**7
_LEAST_FILLED = 0.1


class Track(NamedTuple):
    """What a filter found for one series.

    Attributes:
        marginals: Over (time, variable).
        data: The series.
        loglik_se: The Monte Carlo error of `loglik`.
        warnings: The findings, which do not yet name the series.
        rows: In a forecast, the distribution of the rows, over (time, column).
    """

    times: Floats
    marginals: Marginals
    loglik: float
    data: Series
    diagnostics: dict[str, float]
    loglik_se: float = math.nan
    choices: Mapping[str, Any] = {}
    warnings: Sequence[Finding] = ()
    rows: Marginals | None = None

    @classmethod
    def of(cls, run: Run | Answer, times: Floats, data: Series) -> Track:
        """From a run that has reported these times."""
        figures = run.diagnostics, run.loglik_se, run.choices, run.findings
        return cls(times, run.marginals, run.loglik, data, *figures)


def findings_of(tracks: Mapping[Any, Track]) -> list[Finding]:
    """Those of every track, each with the label of its series."""
    return [x for label, track in tracks.items() for x in as_findings(track.warnings, label)]


class Estimate:
    """The distribution of the counts over time.

    Arrays are over (time, species). Independent series add a first dimension, with NaN at the
    times that a series lacks. If that would be huge and mostly NaN, the two are stacked into `row`,
    which takes the same `.sel`. Where the data had dates, a `date` stands beside each time.

    Attributes:
        loglik: The log-likelihood of the data.
        loglik_se: Its Monte Carlo error: 0 for a deterministic method, and NaN for a random one
            that is named without `repeats`.
        method: The full name of the method, or of what `auto` chose.
        warnings: The text of any FilterWarning, about the data or about the run.
    """

    _axis = "species"

    def __init__(
        self,
        model: Model,
        method: str,
        by: str | None,
        tracks: dict[Any, Track],
        warnings: list[str],
        *,
        calendar: Calendar | None = None,
        derive: Callable[[Estimate], Derived] | None = None,
    ) -> None:
        self._choices = [track.choices for track in tracks.values()]
        self.method = methods_used(method, self._choices)
        self.loglik: float = sum(track.loglik for track in tracks.values())
        self.loglik_se = math.hypot(*(track.loglik_se for track in tracks.values()))
        self.warnings = warnings
        self._model = model
        self._tracks = tracks
        self._by = f"{by}_label" if by in _TAKEN_NAMES else by
        self._calendar = calendar
        self._derive = derive

    @property
    def diagnostics(self) -> dict[str, float]:
        """The method's own figures of accuracy, which its page of the manual explains.

        Over several series they are summed, but for a least, a most or an earliest, which is that
        of the worst series. Over the draws of a posterior, each is the worst.
        """
        return combined_diagnostics([track.diagnostics for track in self._tracks.values()])

    @property
    def choices(self) -> dict[str, Any]:
        """What the method chose by itself: for `auto`, the `method` and its `evidence`.

        Where series differ, each has a list.
        """
        return merged_choices(self._choices)

    @functools.cached_property
    def mean(self) -> xr.DataArray:
        return self._array("mean", _READERS["mean"])

    @functools.cached_property
    def sd(self) -> xr.DataArray:
        return self._array("sd", _READERS["sd"])

    @functools.cached_property
    def mode(self) -> xr.DataArray:
        """The most probable state. Particles give each species' own, from a smoothed histogram."""
        return self._array("mode", _READERS["mode"])

    @functools.cached_property
    def derived(self) -> Estimate:
        """An Estimate of the `:=` formulas and of observed firings, over (time, quantity).

        Firings are those since their period began. It runs the method again when it is first read,
        and takes 4,000 draws from each belief that is not itself a set of states.
        """
        if self._derive is None:
            raise InputError("This result has no derived quantities. Those of `filter` do.")
        return self._derive(self)

    def indexed(self, name: str) -> Estimate:
        """The Estimate of one family, with its indexes as dimensions in place of `species`.

        Args:
            name: Such as 'I' for `I[town]`: a species, a hidden real, or a name from `derived`.
        """
        network = network_of(self._model)
        members = [x for x in self._names if stem_of(x) == name and x != name]
        if members:
            return Indexed(self, name)
        if self._derive is not None and name in map(stem_of, network.derived_names):
            return self.derived.indexed(name)
        families = dict.fromkeys(stem_of(x) for x in self._names if "[" in x)
        raise InputError(f"This result has no family {name!r}.{suggest(str(name), families)}")

    def quantile(self, q: float | Sequence[float]) -> xr.DataArray:
        """Each species' quantile.

        Args:
            q: A level between 0 and 1. A list of levels adds the dimension `quantile`.
        """
        if np.ndim(q) == 1 and np.size(q):
            levels = pd.Index(q, name="quantile")
            return xr.concat([self.quantile(level) for level in levels], levels)
        if not (isinstance(q, numbers.Real) and 0 < float(q) < 1):
            raise InputError(f"A quantile's level must be strictly between 0 and 1, not {q!r}.")
        return self._array("count", lambda marginals: marginals.quantile(float(q)))

    def to_dataset(self) -> xr.Dataset:
        """The mean, sd, mode and central 90% band, with the method and the log-likelihood."""
        arrays = {name: self._array(name, read) for name, read in _READERS.items()}
        return xr.Dataset(arrays, attrs={"method": self.method, "loglik": self.loglik})

    def to_dataframe(self) -> pd.DataFrame:
        """The same as a table, with a row for each time and species that a series has."""
        return self._table(list(_READERS))

    def plot(
        self, species: str | Sequence[str] | None = None, ax: Any = None, kind: str = "band"
    ) -> Figure:
        """Each species' mean and 90% band, with the data on it.

        A column that counts firings gets a panel of its own, whose curve is from `derived`.

        Args:
            species: Those to draw, or else names from `derived`. By default, all species.
            ax: One matplotlib Axes for each. Pass another plot's `figure.axes` to lay two methods
                over each other.
            kind: 'band', or 'heatmap' for each whole distribution, which shows two modes.
        """
        from rn_ssm.reports import bands  # matplotlib is slow to import

        derived = network_of(self._model).derived_names
        given = [species] if isinstance(species, str) else species or self._shown_first
        names = [x for name in given for x in self._members(name, [*self._names, *derived])]
        for name in names:
            if name in self._names:
                continue
            if self._derive is not None and set(names) <= set(derived):
                return self.derived.plot(names, ax, kind)
            hint = suggest(str(name), self._names)
            if self._derive is not None and name in derived:
                hint = " It is a derived quantity, so draw it in a plot of its own."
            raise InputError(f"There is no {self._axis} {name!r}.{hint}")
        dates = None if self._calendar is None else self._calendar.dates
        backdrop = bands.Backdrop(self.method, self._overlays(), dates)
        if kind == "band":
            if (species or names != self._names) and "[" in names[0]:
                backdrop = backdrop._replace(overlays=[x for x in backdrop.overlays if x.weights])
            if ax is None or np.size(ax) > len(names):
                backdrop = backdrop._replace(column_bands=self._column_bands(backdrop.overlays))
            return bands.plot_bands(self._bands(), names, backdrop, ax)
        if kind != "heatmap" or len(self._tracks) > 1:
            raise InputError("kind must be 'band', or else 'heatmap' for one series.")
        return bands.plot_heat(self._densities(names), backdrop, ax)

    @property
    def _names(self) -> list[str]:
        return list(network_of(self._model).reported)

    @property
    def _shown_first(self) -> list[str]:
        """What a plot shows by default. Of many members, that is the first family's."""
        names = self._names
        is_long = len(names) > _MOST_PANELS and "[" in names[0]
        return self._members(stem_of(names[0]), names) if is_long else names

    def _members(self, name: str, known: Sequence[str]) -> list[str]:
        """The names that a user's stands for."""
        members = [x for x in known if stem_of(x) == name]
        return list(dict.fromkeys(members)) or [network_of(self._model).indexing.spelt(name)]

    @functools.cached_property
    def _times(self) -> Floats:
        return np.unique(np.concatenate([track.times for track in self._tracks.values()]))

    def _overlays(self) -> list[Overlay]:
        data = {label: track.data for label, track in self._tracks.items()}
        return overlays(self._model, data)

    def _column_bands(self, columns: Sequence[Overlay]) -> pd.DataFrame | None:
        """Like `_bands`, for the typical value of each column that counts a reaction's firings."""
        counting = {each.label: (*each.firings, each.offset) for each in columns if each.firings}
        # Between rows, a counter holds only a part of a row's firings.
        tracks = self._tracks.values()
        is_at_rows = all(np.array_equal(each.times, each.data.times) for each in tracks)
        if not (counting and is_at_rows):
            return None
        try:
            firings = self.derived._bands()
        except (InputError, FilterError):
            return None
        tables = {
            label: firings.xs(reaction, level=-1) * gain + offset
            for label, (reaction, gain, offset) in counting.items()
        }
        table = pd.concat(tables)
        return table.reorder_levels([*range(1, table.index.nlevels), 0])

    def _bands(self) -> pd.DataFrame:
        """A normal belief knows no upper limit, such as a promoter's 1, so its band is cut."""
        from rn_ssm.reports.ceilings import ceilings  # scipy's optimisers are slow to import

        table = self._table(["mean", "q05", "q95"])[["mean", "q05", "q95"]]
        models = dict.fromkeys(self._model.for_series(label) for label in self._tracks)
        if self._axis != "species" or len(models) > 1:
            return table
        limits = ceilings(bind(next(iter(models))))
        tops = [limits.get(name, np.inf) for name in table.index.get_level_values(-1)]
        return table.clip(upper=tops, axis=0)

    def _densities(self, names: Sequence[str]) -> dict[str, xr.DataArray]:
        """The probability for each unit, over (count, time). Counts have bins of whole numbers."""
        [track] = self._tracks.values()
        low = np.nanmin(track.marginals.quantile(_HEAT_TAIL), axis=0)
        high = np.nanmax(track.marginals.quantile(1 - _HEAT_TAIL), axis=0)
        network = network_of(self._model)
        is_count = np.isin(self._names, [*network.species, *network.counters])
        whole_widths = (high - np.floor(low)) // _HEAT_BINS + 1
        real_widths = np.where(high > low, high - low, 1) / (_HEAT_BINS - 1)
        widths = np.where(is_count, whole_widths, real_widths)
        first_edge = np.where(is_count, np.floor(low) - 0.5, low - widths / 2)
        edges = first_edge + widths * np.arange(_HEAT_BINS + 1)[:, None]
        below = np.array([track.marginals.cdf(np.tile(x, (len(track.times), 1))) for x in edges])
        densities = {}
        for name in names:
            i = self._names.index(name)
            used = np.flatnonzero(below[:-1, :, i].min(axis=1) < 1 - _HEAT_TAIL)
            coords = {"count": edges[used, i] + widths[i] / 2, "time": track.times}
            densities[name] = xr.DataArray(np.diff(below[..., i], axis=0)[used] / widths[i], coords)
        return densities

    def _array(self, name: str, read: Callable[[Marginals], Floats]) -> xr.DataArray:
        shape = len(self._tracks), len(self._times), len(self._names)
        filled = sum(len(track.times) for track in self._tracks.values())
        if math.prod(shape) > _MOST_DENSE and filled < _LEAST_FILLED * shape[0] * shape[1]:
            return self._stacked(name, read)
        values = np.full(shape, np.nan)
        for layer, track in zip(values, self._tracks.values(), strict=True):
            layer[np.searchsorted(self._times, track.times)] = read(track.marginals)
        coords: dict[str, Any] = {"time": self._times, self._axis: self._names}
        if self._by is None:
            array = xr.DataArray(values[0], coords, name=name)
        else:
            array = xr.DataArray(values, {self._by: list(self._tracks), **coords}, name=name)
        if self._calendar is None:
            return array
        return array.assign_coords(date=("time", self._calendar.dates(self._times)))

    def _stacked(self, name: str, read: Callable[[Marginals], Floats]) -> xr.DataArray:
        """Over (row, species), with each series at its own times."""
        index = self._index(())
        values = np.concatenate([read(track.marginals) for track in self._tracks.values()])
        coords = xr.Coordinates.from_pandas_multiindex(index, "row")
        array = xr.DataArray(values, coords, ("row", self._axis), name)
        array = array.assign_coords({self._axis: self._names})
        if self._calendar is None:
            return array
        return array.assign_coords(date=("row", self._calendar.dates(array["time"].values)))

    def _index(self, names: Sequence[str]) -> pd.MultiIndex:
        """By series if there are several, then by its own times, then by any names."""
        tracks = self._tracks.values()
        series = np.repeat(np.arange(len(tracks)), [len(track.times) for track in tracks])
        times = np.searchsorted(self._times, np.concatenate([track.times for track in tracks]))
        width = len(names) or 1
        parts: list[Any] = [("time", self._times, np.repeat(times, width))]
        if self._by is not None:
            parts.insert(0, (self._by, list(self._tracks), np.repeat(series, width)))
        if names:
            parts.append((self._axis, names, np.tile(np.arange(width), len(times))))
        titles, levels, codes = zip(*parts, strict=True)
        return pd.MultiIndex(levels, codes, names=titles)

    def _table(self, columns: list[str]) -> pd.DataFrame:
        """Series by series, since a dense array of those with their own times would be huge."""
        tracks = self._tracks.values()
        index = self._index(self._names)
        values = {
            name: np.concatenate([_READERS[name](track.marginals) for track in tracks]).ravel()
            for name in columns
        }
        if self._calendar is not None:
            values["date"] = self._calendar.dates(index.get_level_values("time"))
        return pd.DataFrame(values, index)

    def _loglik_text(self) -> str:
        error = f" ± {self.loglik_se:.2g}" if self.loglik_se > 0 else ""
        return f"{self.loglik:.6g}{error}"

    def _choices_text(self) -> str:
        """Those of the first series, to follow a headline."""
        choices = {} if "evidence" in self._choices[0] else self._choices[0]
        texts = [
            f"{name} = {value:.3g}" if isinstance(value, float) else f"{name} = {value}"
            for name, value in choices.items()
        ]
        return f", with {', '.join(texts)}" if texts else ""

    def _repr_html_(self) -> str:
        table = self._table(["mean", "sd"])[["mean", "sd"]].unstack(self._axis).swaplevel(axis=1)
        caption = f"{self.method}: log-likelihood {self._loglik_text()}{self._choices_text()}"
        return html_table(
            table[self._names[:_NAMES_SHOWN]], caption, *evidence_lines(self._choices)
        )

    def __repr__(self) -> str:
        sizes = {} if self._by is None else {self._by: len(self._tracks)}
        sizes |= {"time": len(self._times), self._axis: len(self._names)}
        ending = self._loglik_text() + self._choices_text()
        headline = f"<Estimate by {self.method} over {sizes}, loglik {ending}>"
        return "\n".join([headline, *evidence_lines(self._choices)])


class Derived(Estimate):
    """An Estimate of formulas and firings, over (time, quantity)."""

    _axis = "quantity"

    @classmethod
    def beside(cls, estimate: Estimate, tracks: dict[Any, Track]) -> Derived:
        """With an estimate's model, method and warnings, but these tracks."""
        return cls(
            estimate._model,
            estimate.method,
            estimate._by,
            tracks,
            estimate.warnings,
            calendar=estimate._calendar,
        )

    @property
    def _names(self) -> list[str]:
        return derived_names(network_of(self._model))

    def _overlays(self) -> list[Overlay]:
        return []


class Indexed(Estimate):
    """One family of another Estimate, over its indexes."""

    def __init__(self, whole: Estimate, stem: str) -> None:
        indexing = network_of(whole._model).indexing
        self._whole = whole
        self._stem = stem
        self._axis = whole._axis
        self._indexes = (indexing.columns if whole._axis == "column" else indexing.families)[stem]
        places = {name: i for i, name in enumerate(whole._names)}
        self._own = [name for name in indexing.members(stem, self._indexes) if name in places]
        widths, columns = [len(places)], [places[name] for name in self._own]
        tracks = {
            label: track._replace(marginals=SideBySide([track.marginals], widths, columns))
            for label, track in whole._tracks.items()
        }
        settings = whole._model, whole.method, whole._by, tracks, whole.warnings
        super().__init__(*settings, calendar=whole._calendar)

    @property
    def _names(self) -> list[str]:
        return self._own

    def to_dataframe(self) -> pd.DataFrame:
        table = super().to_dataframe()
        indexing = network_of(self._model).indexing
        labels = label_table(indexing, self._stem, self._indexes)
        own = labels.loc[table.index.get_level_values(-1)]
        return table.droplevel(-1).set_index([pd.Index(own[x]) for x in own], append=True)

    def plot(self, species: Any = None, ax: Any = None, kind: str = "band") -> Figure:
        """A panel for each label, or for some of them."""
        given = [species] if isinstance(species, str | int) else species
        names = [x if x in self._own else f"{self._stem}[{x}]" for x in given or self._own]
        return self._whole.plot(names, ax, kind)

    def _array(self, name: str, read: Callable[[Marginals], Floats]) -> xr.DataArray:
        indexing = network_of(self._model).indexing
        return over_indexes(indexing, super()._array(name, read), self._stem, self._indexes)

    def __repr__(self) -> str:
        return f"<Estimate of {self._stem} by {self.method} over {dict(self.mean.sizes)}>"
