"""`simulate`: paths of a model, and data from them."""

import functools

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError, whole_number
from rn_ssm.formats.tables.series import model_times
from rn_ssm.model.expressions import evaluator
from rn_ssm.model.laws import COUNT
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited
from rn_ssm.numerics.seeds import Seed, generator
from rn_ssm.process.observations import draw_rows
from rn_ssm.simulation.paths import whole_paths


class Simulation:
    """`states` holds the counts, over (replicate, time, species).

    After the species come any that a `:=` formula defines, such as by an SBML assignment rule.
    """

    def __init__(self, model: Model, times: Floats, paths: Floats, noise_key: int) -> None:
        self._model, self._times, self._paths, self._noise_key = model, times, paths, noise_key

    @functools.cached_property
    def states(self) -> xr.DataArray:
        bound = bind(self._model)
        network, values = bound.network, bound.at(self._paths, self._times)
        derived = [each for each in network.formulas if each.name in network.declared]
        names = [*network.reported, *(each.name for each in derived)]
        counts = np.empty((*self._paths.shape[:2], len(names)))
        counts[..., : len(network.reported)] = self._paths[..., : len(network.reported)]
        for i, each in enumerate(derived, len(network.reported)):
            counts[..., i] = evaluator(each.value.tree)(values)
        whole = not network.reals and (not derived or (counts == np.rint(counts)).all())
        coords = {"replicate": np.arange(len(counts)), "time": self._times, "species": names}
        return xr.DataArray(counts.astype(np.int64) if whole else counts, coords, name="count")

    def data(self, i: int = 0) -> pd.DataFrame:
        """The observations of replicate i, indexed by time. They are the same at every call."""
        if whole_number(i, "The replicate", least=0) >= len(self._paths):
            raise InputError(f"There is no replicate {i}: the last is {len(self._paths) - 1}.")
        bound = bind(self._model)
        rng = np.random.default_rng([self._noise_key, int(i)])
        rows = draw_rows(bound, self._paths[int(i)], self._times, rng)
        frame = pd.DataFrame(rows, pd.Index(self._times, name="time"), self._model.observed)
        counts = [each for each in bound.network.observations if each.law.outcomes is COUNT]
        return frame.astype({each.columns[0]: np.int64 for each in counts})

    def __repr__(self) -> str:
        return f"<Simulation over {dict(self.states.sizes)}>"


def simulate(
    model: Model, times: ArrayLike, n: int = 1, seed: Seed = None, *, max_events: int = MAX_EVENTS
) -> Simulation:
    """Draw n exact paths by Gillespie's algorithm, from the model's start time.

    A path that needs more than `max_events` events from one time to the next raises FilterError.
    """
    bound = bind(limited(model, max_events))
    grid = model_times(bound.network, times, "times")
    rng = generator(seed)
    states = whole_paths(bound, grid, whole_number(n, "n"), rng)
    return Simulation(model, grid, states, int(rng.integers(2**63)))
