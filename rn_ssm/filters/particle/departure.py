"""Keeps a stepped model's paths from row to row the same, wherever else a filter stops."""

import itertools
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.model.bound import BoundModel
from rn_ssm.numerics.seeds import Random
from rn_ssm.simulation.paths import advance_by_keys


class Departure(NamedTuple):
    """The particles as they leave a row, and the seed of their paths to the next."""

    time: float
    states: Floats
    key: int

    def paths(self, bound: BoundModel, times: Floats) -> Floats:
        """The states on the way to a row at times[-1], over (particle, time, variable)."""
        grid = np.append(self.time, times)
        keys = itertools.count(self.key)
        return advance_by_keys(bound, self.states, grid, keys, passing=len(times) > 1)

    def side_generator(self, t0: float, t1: float) -> Random:
        """For a move towards an output time, which must not use up the run's own numbers."""
        return np.random.default_rng([self.key, *np.array([t0, t1], dtype=float).view(np.uint64)])
