"""The exact filter: the master equation between rows, and Bayes' rule at them."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.filters.master_equation.lattice import (
    LatticeFilter,
    Move,
    Prediction,
    Tape,
    start_distribution,
)
from rn_ssm.filters.master_equation.solver import MAX_WORK, MasterEquation, Spread
from rn_ssm.filters.master_equation.state_sets import merged
from rn_ssm.filters.master_equation.uniformisation import COARSER
from rn_ssm.model.model import Model
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.events import after_events, event_segments
from rn_ssm.process.observations import log_likelihoods, unexplained_cells

# A row that draws on the fringe of the set makes the filter start again with the next of these.
CUTOFFS = (1e-15, 1e-22, 1e-34, 1e-60, 1e-120, 1e-250)
_ROW_TOLERANCE = 1e-5
_DOUBTFUL = 1e-3
# It starts again from at most this many rows back, so that memory stays bounded.
_ROWS_REMEMBERED = 256

# The times of the predictions since the row before, and then a row.
Stage = tuple[tuple[float, ...], Floats]


class ExactBelief(NamedTuple):
    """Probabilities of states. `pairs` has each one's fine and coarse mass; see uniformisation."""

    states: Floats
    pairs: Floats
    cutoff: float
    loglik: float = 0.0
    error: float = 0.0
    tape: Tape = ()
    # How to get here again: from the anchor, or the start, through the stages and then `times`.
    anchor: ExactBelief | None = None
    stages: tuple[Stage, ...] = ()
    times: tuple[float, ...] = ()

    @property
    def masses(self) -> Floats:
        return self.pairs[:, 0]


class ExactFilter(LatticeFilter[ExactBelief]):
    honours = frozenset({"varying rates", "timed events", "incidence"})
    is_unbiased = True

    def __init__(self, model: Model, max_work: float = MAX_WORK) -> None:
        super().__init__(model)
        bound = self.bound
        self.solver = MasterEquation(bound)
        self.solver.max_work = max_work

    def start(self, rng: Random = NO_RANDOMNESS, cutoff: float = CUTOFFS[0]) -> ExactBelief:
        states, masses = start_distribution(self.bound, cutoff)
        pairs = np.column_stack([masses, masses * (masses > COARSER * cutoff)])
        return ExactBelief(states, pairs, cutoff)

    def predict(
        self, belief: ExactBelief, t0: float, t1: float, rng: Random = NO_RANDOMNESS
    ) -> ExactBelief:
        states, pairs, tape = belief.states, belief.pairs, belief.tape
        self.solver.recording = self.recording
        for begin, end, events in event_segments(self.bound, float(t0), float(t1)):
            states, pairs, drifts = self.solver.solve(
                Spread(states, pairs), begin, end, belief.cutoff
            )
            for drift in drifts:
                tape = self.record(tape, drift)
            if events:
                moved = after_events(self.bound, states, end, events)
                tape = self.record(tape, Move(states, moved, 0.0))
                states, pairs = merged(moved, pairs)
        tape = self.record(tape, Prediction(states, pairs[:, 0]))
        times = (*(belief.times or (t0,)), t1)
        return belief._replace(states=states, pairs=pairs, tape=tape, times=times)

    def update(
        self, belief: ExactBelief, time: float, row: Floats, rng: Random = NO_RANDOMNESS
    ) -> tuple[ExactBelief, float]:
        predicted, best = belief, self._condition(belief, time, row)
        for cutoff in (each for each in CUTOFFS if each < belief.cutoff):
            if best and best.error - predicted.error <= _ROW_TOLERANCE:
                break
            try:
                predicted = self._again(belief, cutoff)
            except FilterError as error:
                raise FilterError(
                    f"At time {time:g}, the row is so surprising, or impossible, that it needs "
                    f"states of probability below {belief.cutoff:g}. {error}"
                ) from None
            best = self._condition(predicted, time, row)
        if best is None:
            cells = unexplained_cells(self.bound, predicted.states, time, row)
            raise FilterError(
                f"At time {time:g}, {cells} is impossible, or has a probability below "
                f"{CUTOFFS[-1]:g}. Check that row, the starting counts and the observation law."
            )
        if len(best.stages) >= _ROWS_REMEMBERED:
            best = best._replace(anchor=None, stages=(), cutoff=CUTOFFS[0])
            best = best._replace(anchor=best)
        return best, best.loglik - belief.loglik

    def warnings(self, belief: ExactBelief) -> list[str]:
        if belief.error < _DOUBTFUL:
            return []
        return [
            f"Dropped states may change the log-likelihood by {belief.error:.2g} or more. "
            "The data are very surprising: check them and the parameters."
        ]

    def diagnostics(self, belief: ExactBelief) -> dict[str, float]:
        return {"truncation_error": belief.error}

    def _condition(self, belief: ExactBelief, time: float, row: Floats) -> ExactBelief | None:
        """Bayes' rule, or None if no state can produce the row."""
        network, states = self.bound.network, belief.states
        scores = log_likelihoods(self.bound, states, time, row)
        if (top := scores.max()) == -np.inf:
            return None
        pairs = belief.pairs * np.exp(scores - top)[:, None]
        fine, coarse = pairs.sum(axis=0)
        after = states.copy()
        after[:, len(network.species) :] = 0
        tape = self.record(belief.tape, Move(states, after, scores - top))
        kept = pairs[:, 0] > 0
        after, pairs = after[kept], pairs[kept] / fine
        if network.counters:
            after, pairs = merged(after, pairs)
        # Bring the coarse masses back to a total of 1, so that each row's loss is its own.
        pairs[:, 1] *= fine / max(coarse, 1e-3 * fine)
        return belief._replace(
            states=after,
            pairs=pairs,
            loglik=belief.loglik + (0 if np.isnan(row).all() else top + math.log(fine)),
            error=belief.error + abs(1 - coarse / fine),
            tape=tape,
            stages=(*belief.stages, (belief.times or (time,), row)),
            times=(),
        )

    def _again(self, belief: ExactBelief, cutoff: float) -> ExactBelief:
        """The same prediction with a smaller cut-off."""
        anchor = belief.anchor
        again = (
            anchor._replace(cutoff=cutoff, anchor=anchor) if anchor else self.start(cutoff=cutoff)
        )
        for times, row in (*belief.stages, (belief.times, None)):
            for t0, t1 in itertools.pairwise(times):
                again = self.predict(again, t0, t1)
            if row is not None:
                again = self._condition(again, times[-1], row) or again
        return again
