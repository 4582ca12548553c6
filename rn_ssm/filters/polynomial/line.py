"""The states of a network with one free species: evenly spaced points on a line."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.master_equation.lattice import rates_on
from rn_ssm.filters.master_equation.state_sets import Clock
from rn_ssm.model.model import BoundModel

MAX_POINTS = 500_000
_MAX_BAND = 50_000_000


def direction_of(moves: Ints) -> Ints:
    """The longest step of which every move is a whole multiple."""
    if not moves.any():
        return np.eye(moves.shape[1], dtype=np.int64)[0]
    longest = moves[np.abs(moves).sum(axis=1).argmax()]
    pivot = np.flatnonzero(longest)[0]
    if (moves * longest[pivot] != np.outer(moves[:, pivot], longest)).any():
        raise InputError(
            "A polynomial projection filter needs a network with one free species after conserved "
            "totals, and no observed firings. Use 'lna', 'gpf', 'exact', 'bootstrap' or 'bridge'."
        )
    return longest * np.gcd.reduce(moves[:, pivot]) // longest[pivot]


class Line(NamedTuple):
    """`jumps` has the points by which each reaction moves. An open line can grow at the top."""

    states: Floats
    direction: Floats
    jumps: Ints
    rates: Floats
    is_open: bool

    @classmethod
    def through(cls, bound: BoundModel, states: Floats, time: float) -> tuple[Line, Ints]:
        """The line on which these states lie, with some room above them, and their places."""
        A = bound.network.stoichiometry.T
        moves = np.concatenate([A, (states - states[0]).astype(np.int64)])
        direction = direction_of(moves)
        pivot = np.flatnonzero(direction)[0]
        spacing = direction[pivot]
        below = (states[0][direction > 0] // direction[direction > 0]).min()
        origin = states[0] - below * direction
        places = ((states[:, pivot] - origin[pivot]) // spacing).astype(np.int64)
        seed = cls(origin[None], direction.astype(float), A[:, pivot] // spacing, np.empty(0), True)
        return seed._resized(bound, places.max() + 1, time), places

    def grown(self, bound: BoundModel, time: float) -> Line:
        size = len(self.states)
        return self._resized(bound, math.ceil(1.2 * size) + 8 * int(self.jumps.max()), time)

    def _resized(self, bound: BoundModel, size: int, time: float) -> Line:
        """As many points as asked for, or up to the last that the reactions can reach."""
        origin, falling = self.states[0], self.direction < 0
        most = (origin[falling] // -self.direction[falling]).min(initial=np.inf) + 1
        size, reach = int(min(size, most)), int(np.abs(self.jumps).max())
        if size > MAX_POINTS or size * reach > _MAX_BAND:
            raise FilterError(
                f"At time {time:g}, the belief needs a line of {size:,} states with jumps of up to "
                f"{reach:,}, which is too large (the limit is {MAX_POINTS:,}). Use 'gpf' or 'lna'."
            )
        states = origin + np.arange(size)[:, None] * self.direction
        clock, rising = Clock(time, time), self.jumps > 0

        def escapes(rates: Floats, first: int) -> bool:
            over = np.arange(first - len(rates), first)[:, None] + self.jumps >= first
            return bool((rates * over).any())

        # A rate such as 100 − X closes the line by itself, and is invalid beyond that.
        known = len(self.states) if len(self.rates) else size
        try:
            rates = rates_on(bound, states, clock)
        except InputError:
            for known in range(known + 1, size + 1):  # noqa: B020
                top = rates_on(bound, states[max(known - reach, 0) : known], clock)
                if not escapes(top, known):
                    break
            states = states[:known]
            rates, most = rates_on(bound, states, clock), known
        may_rise = rising.any() if bound.network.varies_in_time else escapes(rates, len(states))
        return self._replace(
            states=states, rates=rates, is_open=bool(may_rise and len(states) < most)
        )
