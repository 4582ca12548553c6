"""The polynomial projection filter: p ∝ exp(a polynomial of degree d), for one free species.

Degree 4 is the quartic filter of Koyama (2016). A belief that is too narrow for the family, such
as a start at one exact count, follows the master equation until it is wide enough.
"""

from __future__ import annotations

import itertools
import math
from typing import ClassVar, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.filters.master_equation.lattice import (
    Drift,
    LatticeFilter,
    Move,
    Prediction,
    Tape,
    rates_on,
    start_distribution,
)
from rn_ssm.filters.master_equation.state_sets import Clock, rate_kernel
from rn_ssm.filters.polynomial import line_flow, matching
from rn_ssm.filters.polynomial.line import Line, direction_of
from rn_ssm.model.model import Model
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.events import after_events, event_segments, smooth_segments
from rn_ssm.process.observations import log_likelihoods, unexplained_cells

MAX_STEPS = 2_000_000
_STEPS_PER_PIECE = 16
# The divergence, in nats, of a normal belief from one that is 6 sds away.
_SURPRISING = 18.0


class Shape(NamedTuple):
    """Masses on a line. If the log says FITTED, `levels` is the polynomial behind them."""

    line: Line
    masses: Floats
    levels: Floats
    log: Floats
    surprises: tuple[int, float] = (0, math.nan)
    tape: Tape = ()
    # The first and last points that the count can be at. The polynomial knows no such bounds.
    bounds: tuple[float, float] = (0, math.inf)
    # The belief after the last row, and the times since, to predict again on a longer line.
    origin: Shape | None = None
    times: tuple[float, ...] = ()

    @property
    def states(self) -> Floats:
        return self.line.states


class PolynomialFilter(LatticeFilter[Shape]):
    honours = frozenset({"varying rates", "timed events"})
    size_option: ClassVar[str | None] = "degree"
    sizes = range(2, 13, 2)

    def __init__(self, model: Model, degree: int = 6) -> None:
        super().__init__(model)
        bound = self.bound
        self.degree = degree
        self._kernels = rate_kernel(bound.network), *matching.matching_kernels(degree)
        self._addresses = tuple(kernel.address for kernel in self._kernels)
        self._room: tuple[Line, Floats, Floats, Floats, Floats] | None = None
        self._factorised = 0.0
        direction_of(bound.network.stoichiometry.T)

    def start(self, rng: Random = NO_RANDOMNESS) -> Shape:
        time = self.bound.network.start_time
        states, masses = start_distribution(self.bound, 1e-18)
        return self._placed(states, masses, time, np.zeros(line_flow.LOG_SIZE))

    def predict(self, belief: Shape, t0: float, t1: float, rng: Random = NO_RANDOMNESS) -> Shape:
        bound, origin, tape = self.bound, belief.origin or belief, belief.tape
        varies = bound.network.varies_in_time
        times = (*(belief.times or (t0,)), t1)
        for begin, end, events in event_segments(bound, float(t0), float(t1)):
            spans = smooth_segments(bound, begin, end)
            for now, stop in (span for span in spans if span[0] < span[1]):
                (low, high), jumps = belief.bounds, belief.line.jumps
                bounds = 0 if jumps.min() < 0 else low, math.inf if jumps.max() > 0 else high
                belief = self._flow(belief, now, stop)._replace(bounds=bounds)
                parts = _STEPS_PER_PIECE if varies else 1
                for i in range(parts if self.recording else 0):
                    middle = now + (stop - now) * (i + 0.5) / parts
                    drift = Drift(belief.states, Clock(middle, middle), (stop - now) / parts)
                    tape = self.record(tape, drift)
            if events:
                held = belief.masses > 1e-18
                moved = after_events(bound, belief.states[held], end, events)
                tape = self.record(tape, Move(belief.states[held], moved, 0.0))
                belief = self._placed(moved, belief.masses[held], end, belief.log)
        tape = self.record(tape, Prediction(belief.states, belief.masses))
        return belief._replace(surprises=origin.surprises, tape=tape, origin=origin, times=times)

    def update(
        self, belief: Shape, time: float, row: Floats, rng: Random = NO_RANDOMNESS
    ) -> tuple[Shape, float]:
        if np.isnan(row).all():
            return belief._replace(origin=None, times=()), 0.0
        for attempt in range(1000):
            scores = log_likelihoods(self.bound, belief.states, time, row)
            points = np.arange(len(scores))
            scores[(points < belief.bounds[0]) | (points > belief.bounds[1])] = -np.inf
            with np.errstate(divide="ignore"):
                prior = belief.levels if belief.log[line_flow.FITTED] else np.log(belief.masses)
            levels = prior + scores
            masses = np.exp(levels - top) if (top := levels.max()) > -np.inf else None
            if masses is None and not (belief.line.is_open and attempt < 10):
                cells = unexplained_cells(self.bound, belief.states, time, row)
                raise FilterError(
                    f"At time {time:g}, {cells}"
                    " is impossible, or far beyond the belief. Check that row, or try 'exact'."
                )
            if masses is not None:
                loglik = top + math.log(masses.sum())
                masses /= masses.sum()
                if not (belief.line.is_open and line_flow.is_cramped(masses, len(masses))):
                    break
            belief = self._on_longer_line(belief, time)

        assert masses is not None
        count, first = belief.surprises
        if masses[masses > 0] @ scores[masses > 0] - loglik > _SURPRISING:
            count, first = count + 1, first if count else time
        # A normal likelihood keeps the belief in the family, so that the search starts at its end.
        log = belief.log.copy()
        log[line_flow.FITTED] *= np.isfinite(scores).all() and _is_quadratic(scores)
        after = self._projected(Shape(belief.line, masses, levels - loglik, log))
        tape = self.record(belief.tape, Move(belief.states, belief.states, scores - scores.max()))
        low, high = np.flatnonzero(scores > -np.inf)[[0, -1]]
        bounds = low, belief.bounds[1] if high == len(scores) - 1 else high
        return after._replace(surprises=(count, first), tape=tape, bounds=bounds), loglik

    def warnings(self, belief: Shape) -> list[str]:
        count, time = belief.surprises
        again = f" (first of {count} such cases)" if count > 1 else ""
        doubt = (
            f"At time {time:g}{again}, the row lay far out in the tail of the prediction. The "
            "model or the approximation is poor there: compare with 'exact'."
        )
        return [doubt] if count else []

    def diagnostics(self, belief: Shape) -> dict[str, float]:
        return {"unmatched_steps": belief.log[line_flow.UNMATCHED]}

    def _placed(self, states: Floats, masses: Floats, time: float, log: Floats) -> Shape:
        line, places = Line.through(self.bound, states, time)
        spread = np.bincount(places, masses / masses.sum(), len(line.states)).astype(float)
        # A random start has tails beyond the states that were kept.
        bounds = (places[0], places[0]) if len(places) == 1 else (0, math.inf)
        return self._extended(Shape(line, spread, spread, log, bounds=bounds), time)

    def _extended(self, belief: Shape, time: float) -> Shape:
        line = belief.line.grown(self.bound, time) if belief.line.is_open else belief.line
        masses, log = np.zeros(len(line.states)), belief.log.copy()
        masses[: len(belief.masses)], log[line_flow.FITTED] = belief.masses, False
        return self._projected(belief._replace(line=line, masses=masses, levels=masses, log=log))

    def _on_longer_line(self, belief: Shape, time: float) -> Shape:
        """The same prediction with more room."""
        origin, times = belief.origin, belief.times
        if origin is None or not origin.line.is_open or times[0] == times[-1]:
            return self._extended(belief, time)
        if any(events for *_, events in event_segments(self.bound, times[0], times[-1])):
            return self._extended(belief, time)
        again = self._extended(origin, time)
        while len(again.states) <= len(belief.states) and again.line.is_open:
            again = self._extended(again, time)
        for t0, t1 in itertools.pairwise(times):
            again = self.predict(again, t0, t1)
        return again

    def _workspace(self, belief: Shape) -> tuple[Floats, Floats, Floats, Floats]:
        """Arrays for the belief's line, with the belief loaded into them."""
        line, size = belief.line, len(belief.masses)
        if self._room is None or self._room[0] is not line:
            band = np.empty((2 * max(np.abs(line.jumps).max(), 1) + 1, size))
            self._room = line, line.rates.copy(), band, *matching.workspaces(size, self.degree)
            self._factorised = 0.0
        work = self._room[3]
        work[matching.MASS, :size], work[matching.LOG_MASS, :size] = belief.masses, belief.levels
        return self._room[1:]

    def _projected(self, belief: Shape) -> Shape:
        _, _, work, small = self._workspace(belief)
        size, log = len(belief.masses), belief.log.copy()
        work[matching.TARGET, :size] = belief.masses
        line_flow.settle(self._addresses[1:], work, small, log, size)
        return _read(belief, work, log)

    def _flow(self, belief: Shape, now: float, end: float) -> Shape:
        bound, budget = self.bound, belief.log[line_flow.STEPS] + MAX_STEPS
        longest = (end - now) / _STEPS_PER_PIECE if bound.network.varies_in_time else math.inf
        while now < end:
            line, log = belief.line, belief.log.copy()
            rates, band, work, small = self._workspace(belief)
            log[line_flow.FACTORISED] = self._factorised
            status, now = line_flow.flow(
                self._addresses[0], self._addresses[1:], bound.theta, line.states, rates,
                line.jumps, band, work, small, log, line.is_open, longest, now, end,
            )  # fmt: skip
            self._factorised = log[line_flow.FACTORISED]
            if status == line_flow.CRAMPED:
                work[matching.MASS] = work[matching.TARGET]
            belief = _read(belief, work, log)
            if status == line_flow.CRAMPED:
                belief = self._extended(belief, now)
            elif status == line_flow.INVALID:
                rates_on(bound, line.states, Clock(now, now))
            if log[line_flow.STEPS] > budget or not belief.masses.sum() > 0.5:
                raise FilterError(
                    f"At time {now:g}, the projection filter broke down or took more than "
                    f"{MAX_STEPS:,} steps on the way to {end:g}. Check the rates, or try 'gpf'."
                )
        return belief


class QuarticFilter(PolynomialFilter):
    """The quartic projection filter of Koyama (2016)."""

    size_option = None

    def __init__(self, model: Model) -> None:
        super().__init__(model, degree=4)


def _read(belief: Shape, work: Floats, log: Floats) -> Shape:
    masses, levels = work[[matching.MASS, matching.LOG_MASS], : len(belief.masses)]
    return belief._replace(masses=masses, levels=levels, log=log)


def _is_quadratic(values: Floats) -> bool:
    return bool(np.abs(np.diff(values, 3)).max(initial=0) <= 1e-14 * np.abs(values).max())
