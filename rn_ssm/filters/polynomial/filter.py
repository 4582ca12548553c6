"""The polynomial projection filter: p ∝ exp(a polynomial of degree d), for one free species."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.filters.master_equation.rates import Clock
from rn_ssm.filters.master_equation.smoothing import (
    LatticeFilter,
    Move,
    Prediction,
    PropagationStep,
    Tape,
    recorded,
)
from rn_ssm.filters.master_equation.starts import start_distribution
from rn_ssm.filters.master_equation.state_sets import log_of
from rn_ssm.filters.polynomial import flow
from rn_ssm.filters.polynomial.belief import PolynomialState, advanced, extended, placed, projected
from rn_ssm.filters.polynomial.lattice import direction_of
from rn_ssm.filters.row_ceilings import surprise
from rn_ssm.findings import Finding, noted
from rn_ssm.model.model import Model
from rn_ssm.model.parts import Event
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.events import after_events, event_segments, smooth_segments
from rn_ssm.process.observations import log_likelihoods, unexplained_cells
from rn_ssm.process.watchers import switching_variables

# The start, and an event, keep the states above this mass.
_CUTOFF = 1e-18
# How often the lattice may grow in search of a point that can produce a row.
_MOST_SEARCHES = 10
_ROUNDING = 1e-14


class PolynomialFilter(LatticeFilter[PolynomialState]):
    """The projection filter (Brigo, Hanzon and Le Gland 1999) on p ∝ exp(Σ θ_k xᵏ), k ≤ d.

    The moments follow the master equation, d/dt E[xᵏ] = E[L xᵏ], while p stays in the family. It is
    assumed-density filtering: each short step, and each row, is followed by moment matching. A
    belief that is too narrow for the family, such as one exact count, is kept as it is.

    Args:
        model: The model of one series.
        degree: d, which is even.
    """

    honours = frozenset({"varying rates", "timed events", "covariates", "stationary start"})
    size_option: ClassVar[str | None] = "degree"
    sizes = range(2, 13, 2)

    def __init__(self, model: Model, degree: int = 6) -> None:
        super().__init__(model)
        self.degree = degree
        self._switches_by_state = bool(switching_variables(self.bound.network))
        direction_of(self.bound.network.stoichiometry.T)  # it refuses several free species

    def start(self, rng: Random = NO_RANDOMNESS) -> PolynomialState:
        states, masses, _ = start_distribution(self.bound, _CUTOFF)
        belief = placed(self.bound, states, masses, self.bound.network.start_time, self.degree)
        return belief._replace(tape=self.blank_tape)

    def predict(
        self, belief: PolynomialState, t0: float, t1: float, rng: Random = NO_RANDOMNESS
    ) -> PolynomialState:
        origin = belief.origin or belief
        times = (*(belief.times or (t0,)), t1)
        for begin, end, events in event_segments(self.bound, float(t0), float(t1)):
            belief = self._through_segments(belief, begin, end)
            if events:
                belief = self._after_events(belief, end, events)
        tape = belief.tape
        if tape is not None:
            tape = recorded(tape, Prediction(belief.states, log_of(belief.masses)))
        return belief._replace(tape=tape, origin=origin, times=times)

    def condition(
        self, belief: PolynomialState, time: float, row: Floats
    ) -> tuple[PolynomialState, float]:
        if np.isnan(row).all():
            return belief._replace(origin=None, times=()), 0.0
        for attempt in itertools.count():
            log_weights = self._log_weights(belief, time, row)
            is_fitted = belief.solver_state[flow.FITTED]
            log_joint = log_weights + (belief.log_pmf if is_fitted else log_of(belief.masses))
            top = log_joint.max()
            if top > -np.inf:
                masses = np.exp(log_joint - top)
                total = masses.sum()
                loglik = top + math.log(total)
                masses /= total
                if not (belief.lattice.is_open and flow.mass_at_boundary(masses, len(masses))):
                    break
            elif not belief.lattice.is_open or attempt >= _MOST_SEARCHES:
                cells = unexplained_cells(self.bound, belief.states, time, row)
                raise FilterError(
                    f"At time {time:g}, {cells} is impossible, or far beyond the belief. Check "
                    "that row, or try 'exact'."
                )
            belief = self._on_longer_lattice(belief, time)

        possible = np.flatnonzero(log_weights > -np.inf)
        states = belief.states
        found = surprise(
            self.bound,
            (time, row, loglik),
            states[log_weights.argmax()],
            lambda: (_variance(belief.masses), _variance(masses)),
        )
        # A normal likelihood keeps the belief in the family, so that the search starts at its end.
        solver_state = belief.solver_state.copy()
        solver_state[flow.FITTED] = (
            is_fitted and len(possible) == len(masses) and _is_quadratic(log_weights)
        )
        lowest = possible[0]
        highest = possible[-1]
        if highest == len(log_weights) - 1:
            highest = belief.support[1]
        posterior = PolynomialState(
            lattice=belief.lattice,
            masses=masses,
            log_pmf=log_joint - loglik,
            solver_state=solver_state,
            degree=self.degree,
            findings=noted(belief.findings, found),
            tape=recorded(belief.tape, Move(states, states, log_weights - loglik)),
            support=(lowest, highest),
        )
        return projected(posterior), loglik

    def warnings(self, belief: PolynomialState) -> Sequence[Finding]:
        return belief.findings

    def diagnostics(self, belief: PolynomialState) -> dict[str, float]:
        return {"unmatched_steps": belief.solver_state[flow.UNMATCHED]}

    def _log_weights(self, belief: PolynomialState, time: float, row: Floats) -> Floats:
        log_weights = log_likelihoods(self.bound, belief.states, time, row)
        lowest, highest = belief.support
        log_weights[: int(lowest)] = -np.inf
        if highest < len(log_weights):
            log_weights[int(highest) + 1 :] = -np.inf
        return log_weights

    def _through_segments(
        self, belief: PolynomialState, begin: float, end: float
    ) -> PolynomialState:
        """If the lattice gains points whose rates switch at other times, it starts again."""
        while True:
            after = belief
            for start, stop in smooth_segments(self.bound, begin, end, belief.states):
                if start < stop:
                    after = advanced(self.bound, after, start, stop)
                    after = after._replace(tape=self._with_steps(after, start, stop))
            if len(after.states) == len(belief.states) or not self._switches_by_state:
                return after
            belief = self._with_points(belief, len(after.states), begin)

    def _with_points(self, belief: PolynomialState, size: int, time: float) -> PolynomialState:
        """The belief on a lattice of at least this size, or as near to it as can be reached."""
        while len(belief.states) < size and belief.lattice.is_open:
            belief = extended(self.bound, belief, time)
        return belief

    def _with_steps(self, belief: PolynomialState, start: float, stop: float) -> Tape:
        """The belief's tape, with the segment that has led to it."""
        tape = belief.tape
        if tape is None:
            return None
        steps = flow.STEPS_PER_SEGMENT if self.bound.network.varies_in_time else 1
        span = (stop - start) / steps
        for i in range(steps):
            clock = Clock.at(start + (i + 0.5) * span)
            tape = recorded(tape, PropagationStep(belief.states, clock, span))
        return tape

    def _after_events(
        self, belief: PolynomialState, time: float, events: list[Event]
    ) -> PolynomialState:
        is_held = belief.masses > _CUTOFF
        states = belief.states[is_held]
        moved = after_events(self.bound, states, time, events)
        after = placed(self.bound, moved, belief.masses[is_held], time, self.degree)
        after.solver_state[flow.UNMATCHED] += belief.solver_state[flow.UNMATCHED]
        tape = recorded(belief.tape, Move(states, moved, 0.0))
        return after._replace(findings=belief.findings, tape=tape)

    def _on_longer_lattice(self, belief: PolynomialState, time: float) -> PolynomialState:
        """The same prediction with more room."""
        bound = self.bound
        origin = belief.origin
        times = belief.times
        if origin is None or not origin.lattice.is_open or times[0] == times[-1]:
            return extended(bound, belief, time)
        if any(events for _, _, events in event_segments(bound, times[0], times[-1])):
            return extended(bound, belief, time)
        again = self._with_points(origin, len(belief.states) + 1, time)
        for t0, t1 in itertools.pairwise(times):
            again = self.predict(again, t0, t1)
        return again


class QuarticFilter(PolynomialFilter):
    """The quartic projection filter of Koyama (2016), which is that of degree 4."""

    size_option = None

    def __init__(self, model: Model) -> None:
        super().__init__(model, degree=4)


def _variance(masses: Floats) -> Floats:
    """In steps of the lattice."""
    return np.cov(np.arange(len(masses)), aweights=masses, bias=True)


def _is_quadratic(values: Floats) -> bool:
    third_differences = values[3:] - values[:-3] - 3 * (values[2:-1] - values[1:-2])
    return bool(np.abs(third_differences).max(initial=0) <= _ROUNDING * np.abs(values).max())
