"""The states of a network with one free species: evenly spaced points on a line."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.master_equation.rates import Clock, rates_on
from rn_ssm.filters.polynomial.tuning import TUNING
from rn_ssm.model.bound import BoundModel

MAX_POINTS = 500_000
_MAX_BAND = 50_000_000


def direction_of(moves: Ints) -> Ints:
    """The longest step of which every move, over (move, variable), is a whole multiple."""
    if not moves.any():
        return np.eye(moves.shape[1], dtype=np.int64)[0]
    longest = moves[np.abs(moves).sum(axis=1).argmax()]
    pivot = np.flatnonzero(longest)[0]
    if (moves * longest[pivot] != np.outer(moves[:, pivot], longest)).any():
        raise InputError(
            "A polynomial projection filter needs a network with one free species after conserved "
            "totals. Use 'gpf', 'mixture', 'exact' or 'bootstrap'."
        )
    return longest * np.gcd.reduce(moves[:, pivot]) // longest[pivot]


class Lattice1D(NamedTuple):
    """Points from the lowest that has no negative count.

    Attributes:
        states: Over (point, species).
        direction: The step from one point to the next, over species.
        jumps: The points by which each reaction moves.
        rates: Over (point, reaction), at the time when it was last resized.
        is_open: Whether it can grow at the top.
    """

    states: Floats
    direction: Floats
    jumps: Ints
    rates: Floats
    is_open: bool

    @classmethod
    def through(cls, bound: BoundModel, states: Floats, time: float) -> tuple[Lattice1D, Ints]:
        """The lattice on which these states lie, and their places on it."""
        changes = bound.network.stoichiometry.T
        direction = direction_of(np.concatenate([changes, (states - states[0]).astype(np.int64)]))
        pivot = np.flatnonzero(direction)[0]
        spacing = direction[pivot]
        points_below = (states[0][direction > 0] // direction[direction > 0]).min()
        origin = states[0] - points_below * direction
        places = ((states[:, pivot] - origin[pivot]) // spacing).astype(np.int64)
        jumps = changes[:, pivot] // spacing
        seed = cls(origin[None], direction.astype(float), jumps, np.empty(0), is_open=True)
        return seed._resized(bound, places.max() + 1, time), places

    @property
    def reach(self) -> int:
        """The longest jump, up or down."""
        return max(map(abs, self.jumps.tolist()), default=0)

    def grown(self, bound: BoundModel, time: float) -> Lattice1D:
        size = math.ceil(TUNING.growth * len(self.states)) + TUNING.extra_jumps * int(
            self.jumps.max()
        )
        return self._resized(bound, size, time)

    def _resized(self, bound: BoundModel, size: int, time: float) -> Lattice1D:
        """As many points as asked for, or up to the last that the reactions can reach."""
        origin = self.states[0]
        is_falling = self.direction < 0
        most = (origin[is_falling] // -self.direction[is_falling]).min(initial=np.inf) + 1
        size = int(min(size, most))
        if size > MAX_POINTS or size * self.reach > _MAX_BAND:
            raise FilterError(
                f"At time {time:g}, the belief needs a line of {size:,} states with jumps of up to "
                f"{self.reach:,}, which is too large (the limit is {MAX_POINTS:,}). Use 'gpf' or "
                "'lna'."
            )
        states = origin + np.arange(size)[:, None] * self.direction
        clock = Clock.at(time)
        try:
            rates = rates_on(bound, states, clock)
        except InputError:
            if not len(self.rates):
                raise
            most = self._closing_size(bound, states, clock)
            states = states[:most]
            rates = rates_on(bound, states, clock)
        if bound.network.varies_in_time:
            may_rise = bool((self.jumps > 0).any())
        else:
            may_rise = self._escapes(rates)
        return self._replace(states=states, rates=rates, is_open=may_rise and len(states) < most)

    def _closing_size(self, bound: BoundModel, states: Floats, clock: Clock) -> int:
        """Where a rate such as 100 − X closes the lattice by itself. It is invalid beyond that."""
        for size in range(len(self.states) + 1, len(states)):
            if not self._escapes(rates_on(bound, states[max(size - self.reach, 0) : size], clock)):
                return size
        return len(states)

    def _escapes(self, rates: Floats) -> bool:
        """Whether a jump leaves the top of the points that have these rates."""
        points_above = np.arange(len(rates))[::-1, None]
        return bool((rates * (self.jumps > points_above)).any())
