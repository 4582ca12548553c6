"""Fresh data sets from posterior draws, for predictive checks."""

import contextlib
import math
from typing import Any

import numpy as np
import xarray as xr

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.gaussian.filter import GaussianFilter
from rn_ssm.filters.methods import as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.posterior_file import RowLayout
from rn_ssm.inference.predictions import whole_states
from rn_ssm.jobs import Workers
from rn_ssm.model.model import Model, bind, network_of
from rn_ssm.process.observations import draw_rows
from rn_ssm.simulation.paths import whole_paths

# A path that needs more events than about this is drawn from the LNA, where that can take it.
_EVENTS_PER_PATH = 1_000_000
_LEAST_EVENTS_PER_ROW = 1000
# Long data get fewer data sets, down to the least, so as to keep to about this many rows in all.
_MOST_DATA_SETS = 400
_LEAST_DATA_SETS = 40
_ROWS_IN_ALL = 100_000


def posterior_predictive(
    density: LogDensity, values: Floats, key: list[int], pool: Workers
) -> tuple[xr.Dataset, list[str]]:
    """A data set for each of some evenly spaced draws, and any warning.

    Args:
        density: It has the model and the data's times.
        values: Over (chain, draw, free value).
        key: The seed.
        pool: The workers.
    """
    chains, draws, _ = values.shape
    space, series = density.space, list(density.panel.series.values())
    rows_in_each = sum(len(each.times) for each in series)
    wanted = min(_MOST_DATA_SETS, max(_ROWS_IN_ALL // rows_in_each, _LEAST_DATA_SETS))
    kept = range(0, draws, math.ceil(draws * chains / wanted))
    # Series with the same model, times and periods are simulated in one call.
    alike: dict[Any, tuple[Schedule, list[int]]] = {}
    for i, schedule in enumerate(map(Schedule.of, series)):
        model = i if space.own else id(space.series_models[i])
        layout = schedule.times, schedule.wanted, schedule.reset_table(space.network)
        key_of_series = model, *(np.asarray(each).tobytes() for each in layout)
        alike.setdefault(key_of_series, (schedule, []))[1].append(i)
    jobs = [
        (density, list(alike.values()), values[chain, draw], [*key, chain, draw])
        for chain in range(chains)
        for draw in kept
    ]
    tables, failures = zip(*pool.collect(_data_set, jobs, "predicting"), strict=True)
    rows = np.reshape(tables, (chains, len(kept), rows_in_each, -1))
    warning = f"{sum(failures)} posterior predictive series could not be simulated, and are NaN."
    group = RowLayout(density).group(rows, {"chain": range(chains), "draw": kept})
    return group, [warning] if any(failures) else []


def _data_set(
    density: LogDensity, alike: list[tuple[Schedule, list[int]]], values: Floats, key: list[int]
) -> tuple[Floats, int]:
    """Every series' rows end to end, from new paths, and how many series could not be simulated."""
    rng = np.random.default_rng(key)
    tables = [np.full(each.rows.shape, np.nan) for each in density.panel.series.values()]
    failures = 0
    for schedule, members in alike:
        times = np.tile(schedule.times[schedule.wanted], len(members))
        try:
            model = density.space.model_at(values, members[0])
            states = _paths(model, schedule, len(members), rng)[:, schedule.wanted]
            rows = draw_rows(bind(model), np.concatenate(states), times, rng)
        except (InputError, FilterError):
            failures += len(members)
            continue
        for i, table in zip(members, np.split(rows, len(members)), strict=True):
            tables[i] = table
    return np.concatenate(tables), failures


def _paths(model: Model, schedule: Schedule, count: int, rng: np.random.Generator) -> Floats:
    """States over (path, time, variable)."""
    bound, times = bind(model), schedule.times
    with contextlib.suppress(FilterError):
        brief = bound.limited(max(_EVENTS_PER_PATH // len(times), _LEAST_EVENTS_PER_ROW))
        return whole_paths(brief, times, count, rng)
    with contextlib.suppress(InputError, FilterError):
        return np.array([_gaussian_path(model, schedule, rng) for _ in range(count)])
    return whole_paths(bound, times, count, rng)


def _gaussian_path(model: Model, schedule: Schedule, rng: np.random.Generator) -> Floats:
    """A path by the linear noise approximation, restarted at each time from a drawn state."""
    engine = as_method("lna").build(model)
    if not isinstance(engine, GaussianFilter):
        raise FilterError("It cannot start again from counts that have no ages.")
    network = network_of(model)
    belief = engine.start(rng)
    path = []
    for t0, t1, _, reset in schedule.intervals(network):
        belief = engine.predict(belief, t0, t1, rng)
        path.append(engine.distribution(belief).draw(1, rng)[0])
        belief = engine.reset(engine.at_state(belief, path[-1]), reset)
    return whole_states(network, np.array(path), rng)
