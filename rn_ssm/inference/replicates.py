"""Fresh data sets from posterior draws, for predictive checks."""

import contextlib

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.gaussian.filter import LinearNoise
from rn_ssm.filters.moments.flow import Moments
from rn_ssm.inference.log_density import Likelihood
from rn_ssm.model.model import Instance, instance_of
from rn_ssm.numerics.resampling import randomly_rounded
from rn_ssm.process.observations import draw_rows
from rn_ssm.simulation.paths import whole_paths

# A path that needs more events than about this is drawn from the LNA, where that can take it.
_EVENTS_PER_PATH = 1_000_000


def replicate(likelihood: Likelihood, values: list[float], key: list[int]) -> list[Floats]:
    """Rows for each series, from a new path from the start; NaN if none can be simulated."""
    rng, instance = np.random.default_rng(key), instance_of(likelihood.model_with(values))
    tables = []
    for times, rows in likelihood.panel.series.values():
        tables.append(np.full(rows.shape, np.nan))
        with contextlib.suppress(InputError, FilterError):
            path = _path(instance, times, rng, likelihood.max_events)
            tables[-1] = draw_rows(instance, path, times, rng)
    return tables


def _path(instance: Instance, times: Floats, rng: np.random.Generator, max_events: int) -> Floats:
    with contextlib.suppress(FilterError):
        return whole_paths(instance, times, 1, rng, max(_EVENTS_PER_PATH // len(times), 1000))[0]
    with contextlib.suppress(InputError, FilterError):
        return _gaussian_path(instance, times, rng)
    return whole_paths(instance, times, 1, rng, max_events)[0]


def _gaussian_path(instance: Instance, times: Floats, rng: np.random.Generator) -> Floats:
    engine, network = LinearNoise(instance), instance.network
    belief, now, size = engine.start(), network.start_time, len(network.variables)
    is_species, path = np.arange(size) < len(network.species), np.empty((len(times), size))
    for state, time in zip(path, times.tolist(), strict=True):
        belief, now = engine.predict(belief, now, time), time
        state[:] = engine.draw(belief, 1, rng)[0]
        belief = Moments.of(state * is_species, np.zeros((size, size)), belief.log)
    return randomly_rounded(path, rng)
