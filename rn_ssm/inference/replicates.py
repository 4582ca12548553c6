"""Fresh data sets from posterior draws, for predictive checks."""

import contextlib

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.methods import as_method
from rn_ssm.filters.moments.flow import Moments
from rn_ssm.inference.log_density import Likelihood
from rn_ssm.model.model import BoundModel, bind, limited
from rn_ssm.numerics.resampling import randomly_rounded
from rn_ssm.process.observations import draw_rows
from rn_ssm.simulation.paths import whole_paths

# A path that needs more events than about this is drawn from the LNA, where that can take it.
_EVENTS_PER_PATH = 1_000_000


def replicate(likelihood: Likelihood, values: list[float], key: list[int]) -> list[Floats]:
    """Rows for each series, from a new path from the start; NaN if none can be simulated."""
    rng, bound = np.random.default_rng(key), bind(likelihood.model_with(values))
    tables = []
    for times, rows in likelihood.panel.series.values():
        tables.append(np.full(rows.shape, np.nan))
        with contextlib.suppress(InputError, FilterError):
            path = _path(bound, times, rng)
            tables[-1] = draw_rows(bound, path, times, rng)
    return tables


def _path(bound: BoundModel, times: Floats, rng: np.random.Generator) -> Floats:
    with contextlib.suppress(FilterError):
        brief = limited(bound.model, max(_EVENTS_PER_PATH // len(times), 1000))
        return whole_paths(bind(brief), times, 1, rng)[0]
    with contextlib.suppress(InputError, FilterError):
        return _gaussian_path(bound, times, rng)
    return whole_paths(bound, times, 1, rng)[0]


def _gaussian_path(bound: BoundModel, times: Floats, rng: np.random.Generator) -> Floats:
    engine, network = as_method("lna").build(bound.model), bound.network
    belief, now, size = engine.start(rng), network.start_time, len(network.variables)
    is_species, path = np.arange(size) < len(network.species), np.empty((len(times), size))
    for state, time in zip(path, times.tolist(), strict=True):
        belief, now = engine.predict(belief, now, time, rng), time
        state[:] = engine.distribution(belief).draw(1, rng)[0]
        belief = Moments.of(state * is_species, np.zeros((size, size)), belief.log)
    return randomly_rounded(path, rng)
