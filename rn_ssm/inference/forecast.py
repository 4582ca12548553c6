"""`forecast`: later states and later observations."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.data.bind import bind_data
from rn_ssm.data.clock import model_times
from rn_ssm.data.panel import Data, Panel, Series
from rn_ssm.data.readings import own_columns
from rn_ssm.errors import InputError, whole_number
from rn_ssm.estimation.derived import derived_names, read_derived
from rn_ssm.estimation.estimate import Derived, Estimate, Track
from rn_ssm.estimation.posterior import (
    MIXTURE_DRAWS,
    PosteriorDraws,
    as_part,
    mixture,
    over_draws,
    read_draws,
    undrawn_names,
)
from rn_ssm.estimation.series_notes import gathered, warn_of, within
from rn_ssm.filters.base import Filter
from rn_ssm.filters.marginals import Marginals, OverTime, Samples
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.inference.predictions import over_time, predicted_row
from rn_ssm.jobs import Workers
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.numerics.seeds import Seed, seed_number
from rn_ssm.reports.overlays import Overlay


class Observations(Estimate):
    """An Estimate of data columns, over (time, column)."""

    _axis = "column"

    @property
    def _names(self) -> list[str]:
        return list(own_columns(network_of(self._model)))

    def _overlays(self) -> list[Overlay]:
        network = network_of(self._model)
        times = np.concatenate([track.data.times for track in self._tracks.values()])
        rows = np.concatenate([track.data.rows for track in self._tracks.values()])
        is_reading = np.array([sign is None for sign in network.censoring])
        overlays = []
        for name in self._names:
            readings = rows[:, is_reading & (np.array(network.source_columns) == name)]
            repeated = np.repeat(times, readings.shape[1])
            overlays.append(Overlay(name, repeated, readings.ravel(), {name: 1.0}, 0.0))
        return overlays


class Forecast(Estimate):
    """An Estimate of later states. `observations` is one of later rows, over (time, column)."""

    observations: Observations

    def _column_bands(self, columns: Sequence[Overlay]) -> pd.DataFrame:
        return self.observations._bands()


def forecast(
    model: Model,
    data: Data,
    times: ArrayLike,
    method: MethodLike = "gpf",
    posterior: Any = None,
    seed: Seed = None,
    workers: int | None = None,
    *,
    draws: int = 200,
    max_events: int = MAX_EVENTS,
) -> Forecast:
    """Predict the counts, and the rows of data, after the last row.

    A series that has no values of its own for a `per series` prior draws them from that prior.
    The observations' quantiles come from 4,000 random rows.

    Args:
        model: From `load` or `parse`.
        data: As for `filter`.
        times: Numbers or dates. Each counts as a row, so an incidence is that since the one before.
        method: As for `filter`.
        posterior: The result of `sample`, its file, or a DataFrame of draws. The forecast is then
            a mixture over its draws, and `loglik` is their mean.
        seed: Makes the result repeatable, with any number of workers.
        workers: Processes for the draws. None is every core, for long work.
        draws: How many of the posterior's draws to use.
        max_events: The most events on one simulated path between two times.
    """
    chosen = as_method(method)
    model, panel = bind_data(limited(model, max_events), data)
    grid = model_times(network_of(model), times, "times", sort=True, calendar=panel.calendar)
    last = max(series.times[-1] for series in panel.series.values())
    if grid[0] < last:
        raise InputError(
            f"times: {grid[0]:g} is before the last row, at {last:g}. For earlier times, use "
            "filter or smooth with at=."
        )
    if posterior is None:
        table = PosteriorDraws(whole_number(draws, "draws"), {}, {})
    else:
        table = read_draws(posterior, model, list(panel.series), draws)
    job = _Job(model, panel, chosen, grid, table, seed_number(seed), Workers(workers))

    states = {}
    rows = {}
    found = {}
    for label, outlooks, found[label] in job.outlooks(derives=False):
        loglik = float(np.mean([each.loglik for each in outlooks]))
        error = math.nan if chosen.is_random else 0.0
        series = panel.series[label]
        first = outlooks[0]
        track = Track(
            grid, _mixed(outlooks), loglik, series, first.diagnostics, error, first.choices
        )
        states[label] = track
        rows[label] = track._replace(marginals=mixture([each.rows for each in outlooks]))
    warnings = gathered(panel, found)
    if grid[0] == last and network_of(model).counters:
        warnings.append(
            f"The time {last:g} is that of the last row, so its forecast counts no firings. To "
            "predict that row, leave it out of the data, and give covariates by with_covariates."
        )
    warn_of(warnings, chosen)

    shown = table.typical(model, list(panel.series))
    name = str(chosen)
    calendar = panel.calendar
    result = Forecast(
        shown, name, panel.by, states, warnings, calendar=calendar, derive=job.derived
    )
    result.observations = Observations(shown, name, panel.by, rows, warnings, calendar=calendar)
    return result


class _Outlook(NamedTuple):
    """One series, at one value of the parameters."""

    loglik: float
    marginals: Marginals
    rows: Samples
    diagnostics: dict[str, float]
    choices: Mapping[str, Any]
    warnings: list[str]


class _Job(NamedTuple):
    """A call's checked arguments. The result keeps it, to work out `derived` if that is wanted."""

    model: Model
    panel: Panel
    method: Method
    grid: Floats
    draws: PosteriorDraws
    seed: int
    pool: Workers

    def outlooks(self, derives: bool) -> Iterator[tuple[Any, list[_Outlook], list[str]]]:
        """Each series' label, its equally likely outlooks, and the warnings about them."""
        for place, (label, series) in enumerate(self.panel.series.items()):
            draws = self.draws
            if not (draws.shared or draws.own or undrawn_names(self.model, label, draws)):
                draws = draws._replace(size=1)
            work = functools.partial(_outlook, self.method, series, self.grid, draws.size, derives)
            with within(self.panel, label):
                found = over_draws(work, self.model, label, draws, [self.seed, place], self.pool)
            yield label, *found

    def derived(self, estimate: Estimate) -> Derived:
        derived_names(network_of(self.model))
        marginals = {label: _mixed(found) for label, found, _ in self.outlooks(derives=True)}
        return Derived.beside(estimate, marginals)


def _mixed(outlooks: list[_Outlook]) -> Marginals:
    parts = [each.marginals for each in outlooks if isinstance(each.marginals, Samples)]
    return mixture(parts) if parts else outlooks[0].marginals


def _outlook(
    method: Method,
    series: Series,
    grid: Floats,
    parts: int,
    derives: bool,
    model: Model,
    rng: np.random.Generator,
) -> _Outlook:
    """One of so many parts of a forecast, of the state or else of the derived quantities."""
    engine: Filter[Any] = method.build(model)
    own_rng, spare = rng.spawn(2)
    own_rng = method.generator(own_rng)
    # Some filters check their own error only if they are asked for an estimate.
    schedule = Schedule.of(series)._replace(wanted=[len(series.times) - 1])
    logliks, _, belief = engine.filter_series(schedule, own_rng)
    size = math.ceil(MIXTURE_DRAWS / parts)
    columns = len(own_columns(network_of(model)))
    now = float(series.times[-1])
    summaries: list[Marginals] = []
    rows = []
    for time in grid.tolist():
        belief = engine.predict(belief, now, time, own_rng)
        if derives:
            summaries.append(read_derived(bind(model), engine.distribution(belief), time, spare))
        else:
            summaries.append(engine.marginals_at(belief, time))
        row = predicted_row(engine, belief, time, size, spare)
        rows.append(Samples(*(each[..., :columns] for each in row)))
        belief, _ = engine.update(belief, time, np.full(series.rows.shape[1], np.nan), own_rng)
        now = time
    marginals: Marginals = OverTime(summaries)
    return _Outlook(
        loglik=float(logliks.sum()),
        marginals=as_part(marginals, parts, spare) if parts > 1 else marginals,
        rows=over_time(rows),
        diagnostics=engine.diagnostics(belief),
        choices=engine.choices(belief),
        warnings=engine.warnings_of(belief),
    )
