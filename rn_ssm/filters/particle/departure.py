"""Keeps a stepped model's likelihood that of its rows, wherever else a filter stops.

The steps divide the time from one row to the next. A stop between rows would divide it otherwise,
and so change the model. Such stops are therefore reached on a side branch.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.model.bound import BoundModel
from rn_ssm.numerics.seeds import Random
from rn_ssm.simulation.paths import advance, advance_by_keys

# A stop that misses the end of a step by less than this share of one is taken to be there.
_ON_A_STEP = 1e-4


class Departure(NamedTuple):
    """The particles as they leave a row, and the seed of their paths to the next.

    Attributes:
        branch_steps: How many whole steps the side branch has gone.
        branch_states: Its states there.
    """

    time: float
    states: Floats
    key: int
    branch_steps: int
    branch_states: Floats

    @classmethod
    def of(cls, time: float, states: Floats, rng: Random) -> "Departure":
        return cls(time, states, int(rng.integers(2**62)), 0, states)

    def to_row(self, bound: BoundModel, time: float) -> Floats:
        """The states if the next row is at this time, over (particle, variable)."""
        times = np.array([self.time, time])
        return advance_by_keys(bound, self.states, times, itertools.count(self.key))[:, 0]

    def on_the_way(self, bound: BoundModel, times: Floats) -> Floats:
        """The paths of `to_row(bound, times[-1])`, over (particle, time, variable)."""
        grid = np.append(self.time, times)
        return advance_by_keys(bound, self.states, grid, itertools.count(self.key), passing=True)

    def to_stop(self, bound: BoundModel, step: float, time: float) -> tuple[Floats, "Departure"]:
        """The states after whole steps and one shorter one, and the departure to go on from."""
        steps_away = (time - self.time) / step
        whole = max(math.ceil(steps_away - _ON_A_STEP) - 1, self.branch_steps)
        times = self.time + step * np.array([self.branch_steps, whole, whole])
        times[2] = time
        rng = np.random.default_rng([self.key, self.branch_steps, whole])
        moved = advance(bound, self.branch_states, times, rng)
        branch_states = moved[:, 0].copy()
        return moved[:, 1].copy(), self._replace(branch_steps=whole, branch_states=branch_states)
