"""`Paths`: a Simulation given the data, with its firings, formulas, readings and scenarios."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rn_ssm.arrays import Floats
from rn_ssm.data.panel import Panel
from rn_ssm.model.expressions import evaluator
from rn_ssm.model.instants import earliest
from rn_ssm.model.model import Model, bind, network_of
from rn_ssm.process.observations import draw_rows
from rn_ssm.simulation.simulate import Run, Simulation


class Stretch(NamedTuple):
    """Paths that share their values.

    Attributes:
        paths: Over (path, time, variable). A counter has the firings of its column's period.
        firings: Over (path, time, named reaction), since the time before.
    """

    model: Model
    paths: Floats
    firings: Floats


class Paths(Simulation):
    """Arrays are over (replicate, time, name). Scenarios, and then several series, come before.

    Attributes:
        method: The particle filter behind the paths.
        ancestors: The fewest different particles that the paths go through, at any of the times.
        warnings: Reasons to distrust them.
    """

    def __init__(
        self,
        found: Mapping[Any, list[dict[Any, Stretch]]],
        size: int,
        panel: Panel,
        times: Floats,
        key: int,
        plain: Any,
        free: Sequence[str],
        method: str,
        ancestors: int,
        warnings: list[str],
    ) -> None:
        """`found` has, for each series and each run of its filter, a Stretch for each scenario.

        `plain` names the scenario that has no lines, and `free` the values that differ by draw.
        """
        self.method, self.ancestors, self.warnings = method, ancestors, warnings
        self._panel, self._plain, self._free = panel, plain, free
        # Draws that failed leave fewer paths.
        size = min(
            size,
            *(
                sum(len(x.paths) for run in runs for x in [*run.values()][:1])
                for runs in found.values()
            ),
        )
        self._stretches = {
            name: {
                label: _first(size, [run[name] for run in runs]) for label, runs in found.items()
            }
            for name in next(iter(found.values()))[0]
        }
        self._each = {
            name: Simulation(_runs(own), panel.by, times, key, panel.calendar)
            for name, own in self._stretches.items()
        }
        super().__init__(
            _runs(next(iter(self._stretches.values()))), panel.by, times, key, panel.calendar
        )

    @functools.cached_property
    def states(self) -> xr.DataArray:
        """The counts. A species that only another scenario has is 0."""
        return _over_scenarios({name: each.states for name, each in self._each.items()}, 0)

    @functools.cached_property
    def firings(self) -> xr.DataArray:
        """Those of each named reaction since the time before; at the first, since the start."""

        def read(stretch: Stretch, _: Any) -> dict[str, Floats]:
            names = filter(None, (each.name for each in network_of(stretch.model).reactions))
            return dict(zip(names, np.moveaxis(stretch.firings, -1, 0), strict=True))

        return self._gathered(read, "reaction", 0).astype(np.int64).rename("firings")

    @functools.cached_property
    def derived(self) -> xr.DataArray:
        """The value of each `:=` formula."""

        def read(stretch: Stretch, _: Any) -> dict[str, Floats]:
            bound = bind(stretch.model)
            values = bound.at(stretch.paths, self._times)
            with np.errstate(all="ignore"):
                return {
                    x.name: evaluator(x.value.tree)(values) for x in bound.network.state_formulas
                }

        return self._gathered(read, "quantity", np.nan).rename("derived")

    @functools.cached_property
    def observations(self) -> xr.DataArray:
        """A new reading of each column at each time. A count covers its column's period."""

        def read(stretch: Stretch, place: list[int]) -> dict[str, Floats]:
            rng = np.random.default_rng([self._noise_key, *place])
            bound, size = bind(stretch.model), len(stretch.paths)
            states = stretch.paths.swapaxes(0, 1).reshape(-1, stretch.paths.shape[-1])
            rows = draw_rows(bound, states, self._times.repeat(size), rng)
            columns = rows.reshape(len(self._times), size, -1).T
            return dict(zip(bound.network.columns, columns, strict=True))

        return self._gathered(read, "column", np.nan).rename("observations")

    @functools.cached_property
    def params(self) -> xr.Dataset:
        """Each path's value of the posterior's names, and of those that are `per series`."""
        return self._params(dict.fromkeys([*self._free, *self._network.per_series]))

    def data(self, i: int = 0) -> pd.DataFrame:
        """The `observations` of replicate i, by any scenario, any series and time."""
        rows = self.observations.isel(replicate=self._replicate(i), drop=True).to_series()
        return rows.unstack("column")[self.observations["column"].values].rename_axis(columns=None)

    def plot(self, names: str | Sequence[str] | None = None, ax: Any = None) -> Any:
        """Each scenario's median, 90% band and a few paths, and the data.

        Args:
            names: Columns, species, reactions or formulas. By default, the columns or the species.
            ax: An Axes for each name, and for each series.
        """
        from rn_ssm.reports.trajectories import plot_paths  # matplotlib is slow to import

        arrays = [self.observations, self.states, self.firings, self.derived]
        return plot_paths(
            [x for x in arrays if x.size], self._panel, self._network.columns, names, ax
        )

    def _gathered(
        self, read: Callable[[Stretch, list[int]], Mapping[str, Floats]], last: str, fill: float
    ) -> xr.DataArray:
        """`read` gives values over (path, time), by name."""
        arrays = {}
        for scenario, own in self._stretches.items():
            tables = []
            for i, stretches in enumerate(own.values()):
                for k, stretch in enumerate(stretches):
                    found = read(stretch, [i, k])
                    tables.append(np.empty((*stretch.paths.shape[:2], len(found))))
                    for j, values in enumerate(found.values()):
                        tables[-1][..., j] = values
            array = self._array(
                np.concatenate(tables), last, time=self._times, **{last: list(found)}
            )
            if self._calendar is not None:
                array = array.assign_coords(date=("time", self._calendar.dates(self._times)))
            arrays[scenario] = array
        # A scenario's new values and formulas do not reach back to the last row, or before it.
        plain = arrays[self._plain]
        forks = np.array([each.times[-1] for each in self._panel.series.values()])
        is_past = earliest(self._times)[:, None] <= forks.reshape(-1, *[1] * (plain.ndim - 1))
        for array in arrays.values():
            shared = {last: plain[last].values}
            array.loc[shared] = np.where(is_past, plain.values, array.loc[shared].values)
        return _over_scenarios(arrays, fill)

    def __repr__(self) -> str:
        return f"<Paths over {dict(self.states.sizes)}, by {self.method}>"


def _first(size: int, stretches: list[Stretch]) -> list[Stretch]:
    """So many paths in all, as evenly from each as they allow."""
    lengths = np.array([len(each.paths) for each in stretches])
    owners = np.nonzero(np.arange(lengths.max())[:, None] < lengths)[1][:size]
    pairs = zip(stretches, np.bincount(owners, minlength=len(lengths)), strict=True)
    return [x._replace(paths=x.paths[:n], firings=x.firings[:n]) for x, n in pairs if n]


def _runs(stretches: Mapping[Any, list[Stretch]]) -> dict[Any, list[Run]]:
    return {label: [Run(x.model, x.paths) for x in own] for label, own in stretches.items()}


def _over_scenarios(arrays: Mapping[Any, xr.DataArray], fill: float) -> xr.DataArray:
    if None in arrays:
        return arrays[None]
    last = next(iter(arrays.values())).dims[-1]
    names = list(dict.fromkeys(name for each in arrays.values() for name in each[last].values))
    alike = [each.reindex({last: names}, fill_value=fill) for each in arrays.values()]
    joined = xr.concat(alike, "scenario", coords="minimal", compat="equals")
    return joined.assign_coords(scenario=list(arrays))
