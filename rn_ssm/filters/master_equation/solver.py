"""Solves the master equation between rows, on a set of states that follows the mass."""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.master_equation import lattice
from rn_ssm.filters.master_equation import uniformisation as series
from rn_ssm.filters.master_equation.lattice import (
    Drift,
    Propagator,
    rates_on,
    refuse_rates,
    too_many_states,
)
from rn_ssm.filters.master_equation.state_count import outlook
from rn_ssm.filters.master_equation.state_sets import (
    MISSING,
    Clock,
    empty_table,
    enter_all,
    locate,
    merged,
    rate_kernel,
)
from rn_ssm.model.model import BoundModel
from rn_ssm.process.events import smooth_segments

# Multiplications between two rows: a minute or two.
MAX_WORK = 5e10
_JUMPS_PER_SUBSTEP = 400
_WORTH_JUDGING = 100_000
_TIME_TOLERANCE = 1e-6
_GAUSS_NODES = 0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6
_LEAN = 0.5 - 3**0.5 / 3


class Spread(NamedTuple):
    """States, a (fine, coarse) pair of masses for each, and the drifts that led there."""

    states: Floats
    masses: Floats
    drifts: tuple[Drift, ...] = ()


class MasterEquation:
    def __init__(self, bound: BoundModel) -> None:
        self.bound, self.recording, self.max_work = bound, False, MAX_WORK
        self._changes = np.ascontiguousarray(bound.network.stoichiometry.T, dtype=float)
        self._dense: Propagator | None = None
        self._may_be_dense = not bound.network.varies_in_time
        self._work = 0.0
        self._unjudged: tuple[Spread, tuple[float, float]] | None = None

    def solve(self, spread: Spread, t0: float, t1: float, cutoff: float) -> Spread:
        network, self._unjudged = self.bound.network, (spread, (t0, t1))
        if not network.varies_in_time:
            return self._frozen(spread, Clock(t1, t1), t1 - t0, cutoff)
        for now, end in smooth_segments(self.bound, t0, t1):
            step = end - now
            while now < end:
                step = min(step, end - now)
                rough = self._magnus(spread, now, step, cutoff)
                fine = self._magnus(spread, now, step / 2, cutoff)
                fine = self._magnus(fine, now + step / 2, step / 2, cutoff)
                signed = np.concatenate([fine.masses, -rough.masses])
                difference = merged(np.concatenate([fine.states, rough.states]), signed)[1]
                error = np.abs(difference[:, 0]).sum() / _TIME_TOLERANCE / 15
                if error <= 1 or now + step / 4 == now:
                    spread, now = fine, end if step == end - now else now + step
                step *= min(max(0.8 * (error + 1e-9) ** -0.25, 0.2), 3)
        return spread

    def _judge(self, cutoff: float) -> None:
        """Once for each span that turns out large: refuse now what would be refused later."""
        if self._unjudged:
            (start, (t0, t1)), self._unjudged = self._unjudged, None
            size, rate = outlook(self.bound, start.states, start.masses[:, 0], (t0, t1), cutoff)
            if size > lattice.MAX_STATES:
                raise too_many_states(t1)
            if size * rate * (t1 - t0) * (len(self._changes) + 1) > self.max_work:
                raise self._too_slow(t1, size, rate)

    def _too_slow(self, time: float, size: float, rate: float) -> FilterError:
        return FilterError(
            f"On the way to time {time:g}, the master equation has about {size:,.0f} states and "
            f"rates of {rate:.3g}, which is over the limit of {self.max_work:.1g} operations "
            "between rows. Use 'gpf', 'bridge' or 'bootstrap'; or 'qpf' for one species."
        )

    def _magnus(self, spread: Spread, now: float, step: float, cutoff: float) -> Spread:
        """The commutator-free Magnus step of order 4: two exponentials of frozen rates."""
        early, late = (now + node * step for node in _GAUSS_NODES)
        for lean in (_LEAN, 1 - _LEAN):
            spread = self._frozen(spread, Clock(early, late, lean), step / 2, cutoff)
        return spread

    def _frozen(self, spread: Spread, clock: Clock, span: float, cutoff: float) -> Spread:
        work_before, whole = self._work, span
        while span > 0:
            if self._dense and (result := self._densely(spread, clock, span, whole, cutoff)):
                return result
            max_rate = 1.25 * rates_on(self.bound, spread.states, clock).sum(axis=1).max()
            if max_rate == 0:
                return self._after(spread, spread.states, spread.masses, clock, span, cutoff)
            size = len(spread.states)
            work = self._work + max_rate * span * size * (len(self._changes) + 1)
            worth_it = work > 2 * Propagator.ladder_cost(size) + 2e7 and size > 20
            if self._may_be_dense and worth_it and self._widen(spread.states, clock, whole):
                continue
            if work - work_before > self.max_work:
                raise self._too_slow(clock.late, size, max_rate)
            spread, taken = self._substep(spread, clock, span, max_rate, cutoff)
            span -= taken
        return spread

    def _substep(
        self, spread: Spread, clock: Clock, span: float, max_rate: float, cutoff: float
    ) -> tuple[Spread, float]:
        """It starts again if the set outgrows its room, or meets too fast a state."""
        bound, (size, width), reactions = self.bound, spread.states.shape, len(self._changes)
        # Wide states take more memory, so fewer of them fit.
        limit = min(lattice.MAX_STATES, 100_000_000 // (width + 2 * reactions + 10))
        room, kernel = min(4 * size + 5000, limit), rate_kernel(bound.network)
        while size < room:
            if room > _WORTH_JUDGING:
                self._judge(cutoff)
            taken = (
                span
                if max_rate * span < 1.3 * _JUMPS_PER_SUBSTEP
                else _JUMPS_PER_SUBSTEP / max_rate
            )
            weights = series.poisson_weights(max_rate * taken, cutoff)
            table, states, masses = (
                empty_table(room),
                np.empty((room, width)),
                np.zeros((3, room, 2)),
            )
            targets, chances = (
                np.empty((room, reactions), np.int32),
                np.zeros((room, reactions + 1)),
            )
            states[:size], masses[0, :size] = spread.states, spread.masses
            enter_all(table, states, size)
            progress, status = np.array([size, 0, 0]), series.PAUSED
            while status == series.PAUSED:
                status = series.spread(
                    kernel.address, tuple(clock), bound.theta, self._changes, table, states,
                    targets, chances, masses, max_rate, weights, cutoff, progress,
                )  # fmt: skip
            count, culprit = progress[series.COUNT], progress[series.CULPRIT]
            if status == series.DONE:
                self._work += len(weights) * count * (reactions + 1)
                opened = chances[:count, -1] > 0
                found = states[:count][opened], masses[2, :count][opened]
                return self._after(spread, *found, clock, taken, cutoff), taken
            if status == series.INVALID:
                refuse_rates(bound, states[culprit], clock)
            if status == series.TOO_FAST:
                max_rate = 1.4 * chances[culprit, -1]
            elif room == limit:
                break
            else:
                room = min(6 * room, limit)
        raise too_many_states(clock.late)

    def _densely(
        self, spread: Spread, clock: Clock, span: float, unit: float, cutoff: float
    ) -> Spread | None:
        """By dense matrices, on a set that is widened until almost nothing leaves it."""
        while dense := self._dense:
            places = locate(spread.states, dense.states)
            states = np.concatenate([dense.states, spread.states[places == MISSING]])
            if len(states) == len(dense.states):
                masses = np.zeros((len(states) + 1, 2))
                masses[places] = spread.masses
                masses = dense.apply(masses, span, cutoff, forward=True)
                if masses[-1, 0] <= series.COARSER * cutoff:
                    return self._after(spread, states, masses[:-1], clock, span, cutoff)
            self._widen(states, clock, unit)
        return None

    def _widen(self, states: Floats, clock: Clock, unit: float) -> bool:
        """Take a third more states, the nearest first; or give dense matrices up for good."""
        wanted, rim, self._dense = math.ceil(1.33 * len(states)) + 20, states, None
        try:
            while len(rim) and len(states) < wanted:
                sources, reactions = np.nonzero(rates_on(self.bound, rim, clock))
                rim = np.unique(rim[sources] + self._changes[reactions], axis=0)
                rim = rim[locate(rim, states) == MISSING]
                states = np.concatenate([states, rim])
            if len(states) <= lattice.MAX_DENSE:
                self._dense = Propagator(self.bound, states, clock, unit)
        except InputError:
            pass  # An invalid rate is an error only where mass reaches it.
        self._may_be_dense = self._dense is not None
        return self._may_be_dense

    def _after(
        self,
        before: Spread,
        states: Floats,
        masses: Floats,
        clock: Clock,
        span: float,
        cutoff: float,
    ) -> Spread:
        drifts = (*before.drifts, Drift(states, clock, span)) if self.recording else ()
        kept = masses[:, 0] > cutoff
        states, masses = states[kept], masses[kept]
        masses[masses[:, 0] <= series.COARSER * cutoff, 1] = 0
        if states.shape[1] > 1:  # neighbours in order are neighbours in memory
            order = np.lexsort(states.T)
            states, masses = states[order], masses[order]
        return Spread(states, masses, drifts)
