"""Fresh data sets from posterior draws, for predictive checks."""

import contextlib
import math

import numpy as np
import xarray as xr

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.gaussian.filter import GaussianFilter
from rn_ssm.filters.methods import as_method
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.posterior_file import RowLayout
from rn_ssm.inference.predictions import whole_states
from rn_ssm.jobs import Workers
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.model import bind, limited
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
    lengths = [len(series.times) for series in density.panel.series.values()]
    wanted = min(_MOST_DATA_SETS, max(_ROWS_IN_ALL // sum(lengths), _LEAST_DATA_SETS))
    kept = range(0, draws, math.ceil(draws * chains / wanted))
    jobs = [
        (density, values[chain, draw], [*key, chain, draw])
        for chain in range(chains)
        for draw in kept
    ]
    rows = np.array(pool.collect(_data_set, jobs, "predicting"))
    warnings = []
    if lost := np.isnan(rows[:, np.cumsum(lengths) - 1, 0]).sum():
        warnings.append(f"{lost} posterior predictive series could not be simulated, and are NaN.")
    shaped = rows.reshape(chains, len(kept), *rows.shape[1:])
    return RowLayout(density).predicted(shaped, {"chain": range(chains), "draw": kept}), warnings


def _data_set(density: LogDensity, values: Floats, key: list[int]) -> Floats:
    """Every series' rows end to end, from new paths; NaN where none can be simulated."""
    rng = np.random.default_rng(key)
    space = density.space
    series = list(density.panel.series.values())
    # Series with the same model and the same times are simulated in one call.
    alike: dict[tuple[int, bytes], list[int]] = {}
    for i, each in enumerate(series):
        model = i if space.own else id(space.series_models[i])
        alike.setdefault((model, each.times.tobytes()), []).append(i)

    tables = [np.full(each.rows.shape, np.nan) for each in series]
    for members in alike.values():
        times = series[members[0]].times
        with contextlib.suppress(InputError, FilterError):
            bound = bind(space.model_at(values, members[0]))
            states = np.concatenate(_paths(bound, times, len(members), rng))
            rows = draw_rows(bound, states, np.tile(times, len(members)), rng)
            for i, table in zip(members, np.split(rows, len(members)), strict=True):
                tables[i] = table
    return np.concatenate(tables)


def _paths(bound: BoundModel, times: Floats, count: int, rng: np.random.Generator) -> Floats:
    """States over (path, time, variable)."""
    with contextlib.suppress(FilterError):
        brief = limited(bound.model, max(_EVENTS_PER_PATH // len(times), _LEAST_EVENTS_PER_ROW))
        return whole_paths(bind(brief), times, count, rng)
    with contextlib.suppress(InputError, FilterError):
        return np.array([_gaussian_path(bound, times, rng) for _ in range(count)])
    return whole_paths(bound, times, count, rng)


def _gaussian_path(bound: BoundModel, times: Floats, rng: np.random.Generator) -> Floats:
    """A path by the linear noise approximation, restarted at each time from a drawn state."""
    engine = as_method("lna").build(bound.model)
    assert isinstance(engine, GaussianFilter)
    network = bound.network
    belief = engine.start(rng)
    now = network.start_time
    path = np.empty((len(times), len(network.variables)))
    is_kept = np.arange(path.shape[1]) < len(network.reported)
    for state, time in zip(path, times.tolist(), strict=True):
        belief = engine.predict(belief, now, time, rng)
        state[:] = engine.distribution(belief).draw(1, rng)[0]
        belief = engine.at_state(belief, state * is_kept)
        now = time
    return whole_states(network, path, rng)
