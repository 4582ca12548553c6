"""`forecast`: later states and later observations."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError, whole_number
from rn_ssm.estimation.estimate import Estimate, Track
from rn_ssm.estimation.run import gathered, warn_of, within
from rn_ssm.filters.marginals import Marginals, OverTime, Samples
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.formats.tables.binding import bind_data
from rn_ssm.formats.tables.series import Data, Series, model_times
from rn_ssm.inference.posterior_file import read_draws
from rn_ssm.inference.predictions import DRAWS, mixture, over_time, predicted_row
from rn_ssm.jobs import Workers
from rn_ssm.model.model import MAX_EVENTS, Model, limited, loosened, network_of
from rn_ssm.numerics.seeds import Seed, seed_number
from rn_ssm.reports.overlays import Overlay


class Observations(Estimate):
    """An Estimate of data columns, over (time, column)."""

    _axis = "column"

    @property
    def _names(self) -> list[str]:
        return self._model.observed

    def _overlays(self) -> list[Overlay]:
        parts = zip(*(track.data for track in self._tracks.values()), strict=True)
        times, rows = map(np.concatenate, parts)
        return [Overlay(x, times, rows[:, i], {x: 1.0}, 0.0) for i, x in enumerate(self._names)]


class Forecast(Estimate):
    """An Estimate of later states. `observations` is one of later rows, over (time, column)."""

    observations: Observations


class _Outlook(NamedTuple):
    """One series, at one value of the parameters."""

    loglik: float
    marginals: Marginals
    states: Samples
    rows: Samples
    diagnostics: dict[str, float]
    doubts: list[str]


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
    """Predict the counts, and the rows of data, at `times` after the last row.

    Each time counts as a row, so an incidence is that since the time before. With `posterior`, the
    result of `sample` or its file, the forecast is a mixture over `draws` of its draws, and
    `loglik` is their mean. The observations' quantiles come from 4,000 random rows.
    """
    chosen, network = as_method(method), network_of(model)
    model, panel = bind_data(limited(model, max_events), data)
    grid = model_times(network, times, "times", sort=True)
    last = max(series.times[-1] for series in panel.series.values())
    if grid[0] < last:
        raise InputError(
            f"times: {grid[0]:g} is before the last row, at {last:g}. For earlier times, use "
            "filter or smooth with at=."
        )
    models = [model] if posterior is None else _models(model, posterior, draws)
    pool, number, size = Workers(workers), seed_number(seed), math.ceil(DRAWS / len(models))

    states, rows, notes = {}, {}, {}
    for place, (label, series) in enumerate(panel.series.items()):
        jobs = [
            (each.for_series(label), chosen, series, grid, size, [number, place, i])
            for i, each in enumerate(models)
        ]
        results = pool.collect(_attempt, jobs, "forecasting")
        with within(panel, label):
            outlooks, notes[label] = _survivors(results)
        first, loglik = outlooks[0], float(np.mean([each.loglik for each in outlooks]))
        mixed = first.marginals if posterior is None else mixture([x.states for x in outlooks])
        states[label] = Track(grid, mixed, loglik, series, first.diagnostics)
        rows[label] = states[label]._replace(marginals=mixture([x.rows for x in outlooks]))

    doubts = gathered(panel, notes)
    warn_of(doubts, chosen)
    shown = models[len(models) // 2]
    result = Forecast(shown, str(chosen), panel.by, states, doubts)
    result.observations = Observations(shown, str(chosen), panel.by, rows, doubts)
    return result


def _models(model: Model, posterior: Any, draws: int) -> list[Model]:
    table = read_draws(posterior, model)
    count = min(whole_number(draws, "draws"), len(table))
    chosen = table.iloc[np.linspace(0, len(table), count, endpoint=False).astype(int)]
    model = loosened(model, list(table.columns))
    return [model.with_params(**values) for values in chosen.to_dict("records")]


def _survivors(results: list[_Outlook | Exception]) -> tuple[list[_Outlook], list[str]]:
    outlooks = [each for each in results if isinstance(each, _Outlook)]
    errors = [each for each in results if isinstance(each, Exception)]
    if len(errors) >= len(outlooks):
        raise errors[0]
    doubtful = [each.doubts for each in outlooks if each.doubts]
    if len(results) == 1:
        return outlooks, outlooks[0].doubts
    notes = []
    if errors:
        notes.append(f"{len(errors)} of {len(results)} draws failed, and are left out. {errors[0]}")
    if len(doubtful) > len(outlooks) / 10:
        notes.append(f"In {len(doubtful)} of {len(results)} draws: {doubtful[0][0]}")
    return outlooks, notes


def _attempt(*job: Any) -> _Outlook | Exception:
    try:
        return _outlook(*job)
    except (InputError, FilterError) as error:
        return error.with_traceback(None)


def _outlook(
    model: Model,
    method: Method,
    series: Series,
    grid: Floats,
    size: int,
    key: list[int],
) -> _Outlook:
    rng, species = np.random.default_rng(key), len(model.species)
    engine = method.build(model)
    logliks, _, belief = engine.filter_series(Schedule.of(series)._replace(wanted=()), rng)
    now, empty = float(series.times[-1]), np.full(len(model.observed), np.nan)
    summaries, states, rows = [], [], []
    for time in grid.tolist():
        belief, now = engine.predict(belief, now, time, rng), time
        summaries.append(engine.marginals_at(belief, time))
        states.append(engine.distribution(belief).draw(size, rng)[:, :species])
        rows.append(predicted_row(engine, belief, time, size, rng))
        belief = engine.update(belief, time, empty.copy(), rng)[0]
    marginals = OverTime(summaries)
    return _Outlook(
        float(logliks.sum()),
        marginals,
        Samples(marginals.mean(), marginals.variance(), np.stack(states, axis=1)),
        over_time(rows),
        engine.diagnostics(belief),
        engine.warnings(belief),
    )
