"""`simulate`: paths of a model, and data from them."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from rn_ssm.arrays import Flags, Floats
from rn_ssm.data.clock import Calendar, calendar_of, model_times
from rn_ssm.data.periods import period_starts
from rn_ssm.errors import FilterError, InputError, whole_number
from rn_ssm.model.columns import with_own_counters
from rn_ssm.model.domains import COUNT
from rn_ssm.model.expressions import evaluator, names_in
from rn_ssm.model.indexing import stem_of
from rn_ssm.model.instants import slack
from rn_ssm.model.model import (
    MAX_EVENTS,
    Model,
    bind,
    limited,
    network_of,
    series_values_of,
    tables_of,
    values_of,
    with_fractional_starts,
)
from rn_ssm.model.network import Network
from rn_ssm.numerics.seeds import Random, Seed, generator
from rn_ssm.process.draws import draw
from rn_ssm.process.observations import draw_rows
from rn_ssm.simulation.labelled import over_indexes
from rn_ssm.simulation.paths import whole_paths
from rn_ssm.simulation.simulator import keys_from

# For times that were written to a few decimals.
_NEARLY = 1 - 1e-4
_DIMENSIONS = ("replicate", "time", "species")


class Run(NamedTuple):
    """Replicates that share all their values, with `paths` over (replicate, time, variable)."""

    model: Model
    paths: Floats


class Simulation:
    """`states` holds the counts, over (replicate, time, species).

    After the species come the hidden reals, and then any species that a `:=` formula defines, such
    as by an SBML assignment rule. Several series add a first dimension. Where the times were
    dates, a `date` stands beside each.
    """

    def __init__(
        self,
        runs: dict[Any, list[Run]],
        by: str | None,
        times: Floats,
        noise_key: int,
        calendar: Calendar | None = None,
    ) -> None:
        """Each series has one run for all its replicates, or else one for each."""
        self._runs = runs
        self._by = by
        self._times = times
        self._noise_key = noise_key
        self._calendar = calendar
        first = next(iter(runs.values()))
        self._network = network_of(first[0].model)
        self._replicates = sum(len(run.paths) for run in first)

    @functools.cached_property
    def states(self) -> xr.DataArray:
        network = self._network
        derived = [each for each in network.formulas if each.name in network.declared]
        names = [*network.reported, *(each.name for each in derived)]
        runs = [run for series in self._runs.values() for run in series]
        ends = np.cumsum([len(run.paths) for run in runs])
        values = np.empty((ends[-1], len(self._times), len(names)))
        for layer, (model, paths) in zip(np.split(values, ends[:-1]), runs, strict=True):
            layer[..., : len(network.reported)] = paths[..., : len(network.reported)]
            for i, each in enumerate(derived, len(network.reported)):
                layer[..., i] = evaluator(each.value.tree)(bind(model).at(paths, self._times))
        formulas = values[..., len(network.reported) :]
        are_counts = ((formulas == np.rint(formulas)) & (np.abs(formulas) < 2.0**63)).all()
        if are_counts and not network.reals:
            values = values.astype(np.int64)
        states = self._array(values, "count", time=self._times, species=names)
        if self._calendar is None:
            return states
        return states.assign_coords(date=("time", self._calendar.dates(self._times)))

    def indexed(self, name: str) -> xr.DataArray:
        """One family's `states`, such as 'I' for `I[town]`, with its indexes as dimensions."""
        indexing = self._network.indexing
        if name not in {stem_of(x) for x in self.states["species"].values.tolist() if "[" in x}:
            raise InputError(f"These states have no family {name!r}.")
        return over_indexes(indexing, self.states, name, indexing.families[name])

    @functools.cached_property
    def params(self) -> xr.Dataset:
        """The value of each `per series` name that was used, over the replicates."""
        return self._params(self._network.per_series)

    def _params(self, names: Iterable[str]) -> xr.Dataset:
        arrays = {}
        for name in names:
            values = [
                np.full(len(paths), values_of(model).get(name, np.nan))
                for series in self._runs.values()
                for model, paths in series
            ]
            arrays[name] = self._array(np.concatenate(values), name)
        return xr.Dataset(arrays)

    def data(self, i: int = 0) -> pd.DataFrame:
        """The observations of replicate i, by any series and by time, the same at every call."""
        index = self._replicate(i)
        rng = np.random.default_rng([self._noise_key, index])
        is_read = simulated_periods(self._network, self._times)[1]
        frames = {}
        for label, runs in self._runs.items():
            run, place = divmod(index, len(runs[0].paths))
            model, paths = runs[run]
            rows = draw_rows(bind(model), paths[place], self._times, rng)
            rows[~is_read] = np.nan
            frames[label] = pd.DataFrame(rows, pd.Index(self._times, name="time"), model.observed)
        frame = frames[None] if self._by is None else pd.concat(frames, names=[self._by])
        counts = [x.columns[0] for x in self._network.own_observations if x.law.outcomes is COUNT]
        return frame.astype({name: np.int64 for name in counts if frame[name].notna().all()})

    def _replicate(self, i: int) -> int:
        index = whole_number(i, "The replicate", least=0)
        if index >= self._replicates:
            raise InputError(f"There is no replicate {i}: the last is {self._replicates - 1}.")
        return index

    def _array(self, values: np.ndarray, name: str, **last: Any) -> xr.DataArray:
        """Values of all runs in order, over any series, the replicates and the last dimensions."""
        coords = {"replicate": np.arange(self._replicates), **last}
        if self._by is not None:
            coords = {self._by: list(self._runs), **coords}
        return xr.DataArray(values.reshape(list(map(len, coords.values()))), coords, name=name)

    def __repr__(self) -> str:
        return f"<Simulation over {dict(self.states.sizes)}>"


def simulate(
    model: Model,
    times: ArrayLike,
    n: int = 1,
    seed: Seed = None,
    *,
    max_events: int = MAX_EVENTS,
    series: Iterable[Any] | None = None,
) -> Simulation:
    """Draw paths from the model's start time: in steps if it has a `step`, and else exactly.

    Args:
        model: A `per series` name that has a law but no value is drawn anew for each path.
        times: When to record the paths. Each is a row of the data, and ends a step.
        n: The number of replicates, of each series.
        seed: A number or a numpy Generator.
        max_events: A path that needs more events from one time to the next raises FilterError.
        series: The labels of the series to simulate. By default they are those for which the
            model has values or covariates of their own, if there are any.
    """
    model = limited(model, max_events)
    grid = model_times(network_of(model), times, "times")
    calendar = calendar_of(network_of(model), times)
    network = network_of(model)
    if network.stated_periods:
        model = with_own_counters(model, network.stated_periods)
    size = whole_number(n, "n")
    rng = generator(seed)
    labels = _known_labels(model) if series is None else _checked_labels(series)
    if not labels:
        alone = {None: _runs(model, grid, size, rng)}
        return Simulation(alone, None, grid, next(keys_from(rng)), calendar)
    by = _series_name(model)
    runs = {}
    for label in labels:
        try:
            runs[label] = _runs(model.for_series(label), grid, size, rng)
        except FilterError as error:
            raise FilterError(f"In {by} {label}: {error}") from None
    return Simulation(runs, by, grid, next(keys_from(rng)), calendar)


def _runs(model: Model, times: Floats, size: int, rng: Random) -> list[Run]:
    network = network_of(model)
    since = simulated_periods(network, times)[0] if network.counters else None
    unset = [name for name in network.per_series if name not in values_of(model)]
    if not any(prior.name in unset for prior in network.priors):
        return [Run(model, whole_paths(bind(model), times, size, rng, since))]
    model = with_fractional_starts(model, unset)
    models = [_from_population(model, network, rng) for _ in range(size)]
    return [Run(each, whole_paths(bind(each), times, 1, rng, since)) for each in models]


def simulated_periods(network: Network, times: Floats) -> tuple[Floats, Flags]:
    """When each count begins, over (time, counter), and which cells over (time, column) are read.

    A column with a stated period is read only where a whole one has passed since its last reading.
    """
    since = np.empty((len(times), len(network.counters)))
    is_read = np.ones((len(times), len(network.columns)), dtype=bool)
    for column, counters in enumerate(network.column_counters):
        period = network.periods[column]
        if not counters:
            continue
        starts = np.append(network.start_time, times[:-1])
        if isinstance(period, float):
            last = network.start_time
            for i, time in enumerate(times):
                is_read[i, column] = time - last >= period * _NEARLY - slack(time)
                last = time if is_read[i, column] else last
        if is_read[:, column].any():
            read = times[is_read[:, column]]
            starts[is_read[:, column]] = period_starts(read, period, network.start_time)
        since[:, counters] = starts[:, None]
    return since, is_read


def _from_population(model: Model, network: Network, rng: Random) -> Model:
    """The model with a draw for each `per series` name that lacks a value, in any order."""
    for _ in network.per_series:
        for name, law, _ in network.priors:
            values = values_of(model)
            is_wanted = name in network.per_series and name not in values
            if is_wanted and values.keys() >= names_in(*law.arguments):
                model = model.with_params(**{name: draw(law, values, 1, rng)[0]})
    return model


def _known_labels(model: Model) -> list[Any]:
    keys: list[str | None] = [
        label for values in series_values_of(model).values() for label in values
    ]
    keys += [label for table in tables_of(model).values() for label in table.curves]
    return [label for label in dict.fromkeys(keys) if label is not None]


def _checked_labels(series: Any) -> list[Any]:
    labels = list(series) if isinstance(series, Iterable) and not isinstance(series, str) else []
    if not labels or None in labels or not pd.Index(labels).is_unique:
        raise InputError(f"series must list different labels, such as ['a', 'b'], not {series!r}.")
    return labels


def _series_name(model: Model) -> str:
    """The column that labels the series in a table of covariates, so that data can use it too."""
    for table in tables_of(model).values():
        for column, curves in table.groupings.items():
            if curves.keys() == table.curves.keys() and column not in _DIMENSIONS:
                return column
    return "series"
