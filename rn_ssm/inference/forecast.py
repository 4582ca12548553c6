"""`forecast`: later states and later observations."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rn_ssm.arrays import Flags, Floats
from rn_ssm.data.bind import bind_data
from rn_ssm.data.clock import labelled_period, model_times
from rn_ssm.data.panel import Data, Panel, Series
from rn_ssm.data.periods import require_periods_of
from rn_ssm.data.readings import own_columns
from rn_ssm.errors import InputError, whole_number
from rn_ssm.estimation.averaging import Averaging
from rn_ssm.estimation.derived import derived_names, joint_at, read_derived
from rn_ssm.estimation.estimate import Derived, Estimate, Track, findings_of
from rn_ssm.estimation.posterior import MIXTURE_DRAWS, PosteriorDraws, as_part, read_draws
from rn_ssm.estimation.series_notes import reported
from rn_ssm.filters import driver
from rn_ssm.filters.marginals import Marginals, Samples
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import Finding, Kind
from rn_ssm.inference.hub import HUB_LEVELS, Hub
from rn_ssm.inference.predictions import over_time, predicted_row
from rn_ssm.jobs import Workers
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.model.network import Network
from rn_ssm.numerics.seeds import Random, Seed, seed_number
from rn_ssm.reports.overlays import Overlay
from rn_ssm.verify.choose import Job, Verifier, hardest
from rn_ssm.verify.handover import handed_over
from rn_ssm.verify.search import Answer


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
    _panel: Panel

    def to_hub(
        self,
        reference_date: Any = None,
        step: Any = None,
        location: str | None = None,
        levels: Sequence[float] = HUB_LEVELS,
    ) -> pd.DataFrame:
        """The observations' quantiles, as a hubverse model output. The data must have had dates.

        Save it with `to_csv(path, index=False)`. Each observed column is a `target`, each series
        a `location`, and each index of a family a further column.

        Args:
            reference_date: The date that horizons count from. By default, that of the last row.
            step: The duration of one horizon, such as '7D'. By default, the rows' usual spacing.
            location: That of data which are one series. Without it they have no such column.
            levels: Those of the quantiles. By default, the 23 of the influenza and COVID-19 hubs.
        """
        rows = {label: track.marginals for label, track in self.observations._tracks.items()}
        hub = Hub(network_of(self._model), self._panel, self._times, rows)
        return hub.table(reference_date, step, location, levels)

    def _column_bands(self, columns: Sequence[Overlay]) -> pd.DataFrame:
        return self.observations._bands().dropna()


def forecast(
    model: Model,
    data: Data,
    times: ArrayLike,
    method: MethodLike = "auto",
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
        times: Numbers or dates. A count of firings covers its column's period, up to each.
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
    if panel.calendar and (unit := labelled_period(network_of(model), times)):
        require_periods_of(unit, panel)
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
    averaging = Averaging(table, seed_number(chosen.seed(seed)), Workers(workers))
    job = _Job(model, panel, chosen, grid, averaging)
    states = job.tracks(derives=False)
    findings = findings_of(states)
    network = network_of(model)
    counts = [i for i, x in enumerate(network.column_counters[: len(own_columns(network))]) if x]
    for label, series in panel.series.items() if counts else ():
        # A weekly column is expected to be empty on most days, as it is in the data.
        is_lacking = ~_is_forecast(network, series, grid)[:, counts]
        gaps = np.argwhere(is_lacking & (is_lacking.all(axis=0) | is_lacking.all(axis=1)[:, None]))
        if len(gaps):
            time, column = grid[gaps[0, 0]], network.columns[counts[gaps[0, 1]]]
            findings.append(Finding(Kind.OVERLAPPING_PERIOD, time, label, column, cases=len(gaps)))
    warnings = reported(panel, findings, chosen)

    shown = table.typical(model, list(panel.series))
    name = str(chosen)
    calendar = panel.calendar
    result = Forecast(
        shown, name, panel.by, states, warnings, calendar=calendar, derive=job.derived
    )
    result._panel = panel
    rows = {label: x._replace(marginals=x.rows) for label, x in states.items() if x.rows}
    result.observations = Observations(shown, name, panel.by, rows, warnings, calendar=calendar)
    return result


class _Job(NamedTuple):
    """A call's checked arguments. The result keeps it, to work out `derived` if that is wanted."""

    model: Model
    panel: Panel
    method: Method
    grid: Floats
    averaging: Averaging

    def tracks(self, derives: bool) -> dict[Any, Track]:
        part = functools.partial(_outlook, self.grid, derives)
        method = self._verify if self.method.is_auto else self.method
        return self.averaging.tracks(self.model, self.panel, part, method)

    def _verify(self, series: Series, models: list[Model], reused: bool) -> list[Answer]:
        """An answer for the rows, and one for the paths that go on from its belief."""
        rng = np.random.default_rng(self.averaging.seed)
        past, future = _schedules(series, self.grid)
        verifier = Verifier(self.method, self.panel.series.values(), rng, reused=reused)
        beliefs = verifier.common([Job(model, past) for model in models])
        jobs = []
        for model, answer in zip(models, beliefs, strict=True):
            start = functools.partial(handed_over, answer.run.engine, answer.run.belief, rng)
            jobs.append(Job(model, future, (float(series.times[-1]), start)))
        verifier = Verifier(self.method, self.panel.series.values(), rng, reused=reused, bands=True)
        return [hardest(beliefs), hardest(verifier.common(jobs))]

    def derived(self, estimate: Estimate) -> Derived:
        derived_names(network_of(self.model))
        return Derived.beside(estimate, self.tracks(derives=True))


def _schedules(series: Series, grid: Floats) -> tuple[Schedule, Schedule]:
    """That of the rows, and that of the times to forecast."""
    end = series.times[-1]
    earlier, later = [], []
    for each in series.periods or ():
        edges, _ = each.until(grid)
        is_past = (edges <= each.last) | ((edges <= end) & (edges < grid[0]))
        earlier.append(each._replace(edges=edges[is_past]))
        later.append(each._replace(edges=edges[~is_past]))
    empty = np.full((len(grid), series.rows.shape[1]), np.nan)
    # Some filters check their own error only if they are asked for an estimate.
    past = Schedule.of(series._replace(periods=earlier), series.times[-1:])
    return past, Schedule.of(Series(grid, empty, later))


def _is_forecast(network: Network, series: Series, grid: Floats) -> Flags:
    """Over (time, the user's column). A count is not, where its period would overlap another."""
    is_whole = [each.until(grid)[1] for each in series.periods or ()]
    found = np.ones((len(grid), len(own_columns(network))), dtype=bool)
    for column, counters in zip(found.T, network.column_counters, strict=False):
        for counter in counters:
            column &= is_whole[counter]
    return found


def _outlook(
    grid: Floats,
    derives: bool,
    methods: Sequence[Method],
    series: Series,
    parts: int,
    model: Model,
    rng: Random,
) -> Track:
    """One of so many parts of a forecast, of the state or else of the derived quantities."""
    engine = methods[0].build(model)
    bound = bind(model)
    own_rng, draws_rng = rng.spawn(2)
    schedule, future = _schedules(series, grid)
    past = driver.run(engine, schedule, methods[0].generator(own_rng))
    belief = past.belief
    if len(methods) > 1:
        engine = methods[1].build(model)
        belief = handed_over(past.engine, belief, own_rng, engine)
    is_forecast = _is_forecast(bound.network, series, grid)
    rows: list[Samples] = []

    def read(step: driver.Step) -> Marginals:
        joint = joint_at(engine, step, draws_rng)
        shown = read_derived(bound, joint, step.t1, draws_rng) if derives else joint.marginals()
        row = predicted_row(bound, joint, step.t1, math.ceil(MIXTURE_DRAWS / parts), draws_rng)
        kept = is_forecast[len(rows)]
        rows.append(Samples(*(np.where(kept, x[..., : len(kept)], np.nan) for x in row)))
        return shown

    start = belief, float(series.times[-1])
    run = driver.run(engine, future, methods[-1].generator(own_rng), start, read)
    marginals = as_part(run.marginals, parts, draws_rng) if parts > 1 else run.marginals
    track = Track.of(run._replace(logliks=past.logliks, marginals=marginals), grid, series)
    return track._replace(rows=over_time(rows))
