"""What the filters on sets of states share: starts, rates, and the backward equation."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
from scipy import sparse

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.filters.base import BuiltInFilter, Pass
from rn_ssm.filters.marginals import Histogram, Histograms, OverTime
from rn_ssm.filters.master_equation.state_sets import (
    MISSING,
    Clock,
    fill_rates,
    locate,
    merged,
    rate_kernel,
)
from rn_ssm.filters.master_equation.uniformisation import carry, poisson_weights
from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.model import BoundModel
from rn_ssm.model.network import Network
from rn_ssm.numerics.resampling import systematic
from rn_ssm.numerics.seeds import Random
from rn_ssm.process.events import after_events, opening_events
from rn_ssm.process.propensities import propensities
from rn_ssm.process.starts import fixed_starts, start_masses

MAX_STATES = 2_000_000
MAX_DENSE = 1600
# Products of smaller numbers are subnormal, which is slow.
DENSE_FLOOR = 1e-150
_LOWEST_RUNG = 6


def too_many_states(time: float) -> FilterError:
    return FilterError(
        f"At time {time:g}, the belief needs more than the limit of {MAX_STATES:,} states. "
        "Use 'gpf', 'lna', 'bridge' or 'bootstrap'."
    )


def start_distribution(bound: BoundModel, cutoff: float) -> tuple[Floats, Floats]:
    """The distinct states at the start, and their probabilities down to about the cut-off."""
    time = bound.network.start_time
    states, masses = np.rint(fixed_starts(bound))[None] + 0.0, np.ones(1)
    for i, law, _ in bound.random_starts():
        found = start_masses(law, bound.values, cutoff, MAX_STATES // len(states))
        if found is None:
            raise too_many_states(time)
        counts, chances = found
        states, masses = np.repeat(states, len(counts), axis=0), np.outer(masses, chances).ravel()
        states[:, i] = np.resize(counts, len(states))
        states, masses = states[masses > cutoff], masses[masses > cutoff]
    states, column = merged(
        after_events(bound, states, time, opening_events(bound)), masses[:, None]
    )
    return states, column[:, 0]


def rates_on(bound: BoundModel, states: Floats, clock: Clock) -> Floats:
    """h over (state, reaction)."""
    rates = np.empty((len(states), len(bound.network.reactions)))
    kernel = rate_kernel(bound.network)
    culprit = fill_rates(kernel.address, tuple(clock), states, bound.theta, rates)
    if culprit != MISSING:
        refuse_rates(bound, states[culprit], clock)
    return rates


def refuse_rates(bound: BoundModel, state: Floats, clock: Clock) -> NoReturn:
    for time in (clock.early, clock.late):
        propensities(bound, state, time, f"which the belief reaches by time {time:g}")
    raise FilterError(f"At time {clock.late:g}, a rate is invalid at {bound.describe(state)}.")


class Propagator:
    """e^{Lτ} on a fixed set of states, with one more state that collects whatever leaves it.

    Where the rates are fast and the set is small, it keeps a ladder of dense matrices, each the
    square of the last, and takes τ apart in binary. `unit` is the span that it suits best.
    """

    def __init__(self, bound: BoundModel, states: Floats, clock: Clock, unit: float) -> None:
        self.states, size = states, len(states)
        rates = rates_on(bound, states, clock)
        sources, reactions = np.nonzero(rates)
        targets = locate(states[sources] + bound.network.stoichiometry.T[reactions], states)
        exits = np.append(rates.sum(axis=1), 0)
        self._max_rate = max_rate = max(exits.max(), 1e-100)
        jumps = (rates[sources, reactions] / max_rate, (sources, targets % (size + 1)))
        self._step = sparse.csr_array(jumps, (size + 1,) * 2) + sparse.diags_array(
            1 - exits / max_rate
        )
        self._base = unit / 2 ** max(math.ceil(math.log2(max_rate * unit + 1e-9)), 0)
        self._ladder: list[Any] = []
        self._spent = 0.0

    @staticmethod
    def ladder_cost(size: int) -> float:
        """In units of one multiplication by a sparse entry."""
        return 0.5 * size**3 if size <= MAX_DENSE else math.inf

    def apply(self, vectors: Floats, span: float, cutoff: float, forward: bool) -> Floats:
        """Pairs of masses, moved forward; or a function of the state, pulled back."""
        self._spent += span * self._max_rate * (self._step.nnz + 10_000)
        if self._spent > self.ladder_cost(len(self.states)) and cutoff > 1e20 * DENSE_FLOOR:
            whole = math.floor(span / self._base * (1 + 1e-10)) >> _LOWEST_RUNG << _LOWEST_RUNG
            span = 0 if abs(whole * self._base - span) < 1e-10 * span else span - whole * self._base
            for rung in range(whole.bit_length()):
                if whole >> rung & 1:
                    matrix = self._rung(rung)
                    if forward:
                        carry(matrix, vectors, moved := np.zeros((2, len(matrix))))
                        vectors = np.ascontiguousarray(moved.T)
                    else:
                        vectors = matrix @ vectors
        if not span:
            return vectors
        step = self._step.T if forward else self._step
        return _series(step, vectors, self._max_rate * span, cutoff)

    def _rung(self, k: int) -> Floats:
        if not self._ladder:
            identity = sparse.eye_array(len(self.states) + 1, format="csr")
            self._ladder = [
                _series(self._step, identity, self._max_rate * self._base, 1e-22).toarray()
            ]
        while len(self._ladder) <= k:
            square = self._ladder[-1] @ self._ladder[-1]
            square[square < DENSE_FLOOR] = 0
            if len(self._ladder) <= _LOWEST_RUNG:
                self._ladder[-1] = None
            self._ladder.append(square)
        return self._ladder[k]


def _series(step: Any, vectors: Any, mean: float, cutoff: float) -> Any:
    first, *weights = poisson_weights(mean, cutoff)
    total = first * vectors
    for weight in weights:
        vectors = step @ vectors
        total = total + weight * vectors
    return total


class Drift(NamedTuple):
    """The master equation, on these states, for a span."""

    states: Floats
    clock: Clock
    span: float


class Move(NamedTuple):
    """An event or a row: each state before it, the same after it, and its log-likelihood."""

    before: Floats
    after: Floats
    scores: Floats | float


class Prediction(NamedTuple):
    """The belief at a stop, before that stop's row."""

    states: Floats
    masses: Floats


# What has happened so far, as (the latest entry, the tape before it).
Tape = tuple[Any, ...]
Belief = TypeVar("Belief", bound=Any)


class StateMasses(NamedTuple):
    """A distribution on distinct states."""

    network: Network
    states: Floats
    masses: Floats

    def marginals(self) -> Histograms:
        network, states, masses = self
        if network.counters:
            states, column = merged(states[:, : len(network.species)], masses[:, None])
            masses = column[:, 0]
        return Histograms([Histogram.of_states(states, masses)])

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        return self.states[systematic(self.masses, size, rng)]


class LatticeFilter(BuiltInFilter[Belief]):
    """A belief has `states`, their `masses`, and a `tape` that is empty unless it is smoothed."""

    recording = False

    def record(self, tape: Tape, entry: Drift | Move | Prediction) -> Tape:
        return (entry, tape) if self.recording else tape

    def distribution(self, belief: Belief) -> StateMasses:
        return StateMasses(self.bound.network, belief.states, belief.masses)

    def smooth_series(self, schedule: Schedule, rng: Random) -> Pass:
        """Each prediction times β(x) = p(this row and the later ones | x), where −β' = L β."""
        self.recording = True
        try:
            logliks, _, belief = self.filter_series(schedule._replace(wanted=()), rng)
        finally:
            self.recording = False
        summaries = list(self._backward(belief.states, belief.tape))[::-1]
        return Pass(logliks, OverTime([summaries[r] for r in schedule.wanted]), belief)

    def _backward(self, states: Floats, tape: Tape) -> Iterator[Histograms]:
        beta, propagator = np.ones(len(states)), None

        def beta_at(wanted: Floats) -> Floats:
            return np.append(beta, 0)[locate(wanted, states)]

        while tape:
            entry, tape = tape
            if isinstance(entry, Prediction):
                if not (weights := entry.masses * beta_at(entry.states)).sum() > 0:
                    raise FilterError(
                        "The smoothed probabilities underflow. Try 'gpf' or 'bridge'."
                    )
                yield StateMasses(self.bound.network, entry.states, weights).marginals()
            elif isinstance(entry, Move):
                beta, states = beta_at(entry.after) * np.exp(entry.scores), entry.before
            else:
                reusable = propagator and not self.bound.network.varies_in_time
                if not (
                    propagator and reusable and np.array_equal(propagator.states, entry.states)
                ):
                    propagator = Propagator(self.bound, *entry)
                column = np.append(beta_at(entry.states), 0)[:, None]
                beta, states = (
                    propagator.apply(column, entry.span, 1e-30, False)[:-1, 0],
                    entry.states,
                )
            beta = beta / max(beta.max(), 1e-300)
