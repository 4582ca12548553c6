"""Prediction and Bayes' rule on a lattice, at one cut-off."""

import functools
import math

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.master_equation.bayes import Update, update_masses
from rn_ssm.filters.master_equation.belief import CUTOFFS, Lattice
from rn_ssm.filters.master_equation.prediction import predict
from rn_ssm.filters.master_equation.reachability import forgets, reachable_states
from rn_ssm.filters.master_equation.smoothing import Move, Prediction, Tape, recorded
from rn_ssm.filters.master_equation.solver import MasterEquation, Projection, Solver
from rn_ssm.filters.master_equation.starts import start_distribution
from rn_ssm.filters.master_equation.state_sets import bands, locate, log_of, merged, merged_logs
from rn_ssm.filters.master_equation.truncation import (
    LOG_ABSORBED_SHARE,
    RowEvidence,
    Truncation,
    expected_surprise,
    log_add,
)
from rn_ssm.filters.master_equation.uniformisation import COARSE, COARSER, FINE
from rn_ssm.filters.row_ceilings import row_ceiling
from rn_ssm.model.bound import BoundModel
from rn_ssm.process.observations import log_likelihoods

# At the first cut-off, stray mass below this is not looked at closely.
_LOG_HARMLESS = math.log(1e-12)


class Recursion:
    """The steps of the exact filter for one model. It holds nothing about a run."""

    def __init__(self, bound: BoundModel) -> None:
        self.bound = bound
        self.forgets = forgets(bound.network)
        self._equation = MasterEquation(bound)
        self._start = functools.cache(functools.partial(start_distribution, bound))

    @functools.cached_property
    def reachable(self) -> Floats | None:
        """All the states that the process can reach, if they are few."""
        return reachable_states(self.bound)

    def has_lost_a_branch(self, lattice: Lattice) -> bool:
        """Whether a prediction has all but settled some count for good, as by its extinction."""
        if self.forgets:
            return False
        network = self.bound.network
        species = len(network.species)
        spread = np.ptp(lattice.states[:, :species], axis=0)
        at_start = np.ptp(self._start(CUTOFFS[0]).states[:, :species], axis=0)
        is_changed = network.moves[:species].any(axis=1)
        return bool(np.where(is_changed, spread == 0, spread < at_start).any())

    def start(self, cutoff: float, tape: Tape) -> Lattice:
        states, masses, dropped = self._start(cutoff)
        pairs = np.column_stack([masses, masses * (masses > COARSER * cutoff)])
        truncation = Truncation().dropping(_log(dropped))
        return Lattice(states, pairs, cutoff, truncation=truncation, tape=tape).with_cutoff(cutoff)

    def predict(self, lattice: Lattice, t0: float, t1: float, max_work: float) -> Lattice:
        """The lattice at t1, within this many multiplications."""
        solver = Solver(self._equation, lattice.cutoff, lattice.effort, max_work)
        if lattice.logs is None:
            before = Projection(lattice.states, lattice.pairs, tape=lattice.tape)
            states, pairs, dropped, tape = predict(solver, before, t0, t1)
            truncation = lattice.truncation.dropping(_log(dropped))
            after = lattice._replace(states=states, pairs=pairs, truncation=truncation)
        else:
            after = _predict_in_bands(solver, lattice, t0, t1)
            tape = _tape_for_all_states(solver, lattice, t0, t1)
        if tape is not None:
            tape = recorded(tape, Prediction(after.states, after.log_masses))
        return after._replace(effort=solver.effort, tape=tape)

    def condition(self, lattice: Lattice, time: float, row: Floats) -> Lattice | None:
        """Bayes' rule; or None if no state can produce the row."""
        log_weights = log_likelihoods(self.bound, lattice.states, time, row)
        log_prior = lattice.log_masses
        pairs = np.empty(lattice.pairs.shape)
        update = Update(*update_masses(lattice.pairs, log_prior, log_weights, pairs))
        loglik = update.loglik
        if loglik == -math.inf:
            return None
        cells = int(np.count_nonzero(row == row))
        evidence = RowEvidence(
            loglik=loglik,
            ceiling=row_ceiling(self.bound, lattice.states[log_weights.argmax()], time, row),
            allowance=expected_surprise(update, cells),
            fringe=update.fringe,
        )
        evidence = self._sharpened(evidence, lattice, time, row)
        truncation = lattice.truncation.after_row(evidence, self.forgets)

        states = lattice.states
        if lattice.logs is None:
            if pairs[:, FINE].min() == 0:
                is_held = pairs[:, FINE] > 0
                states = states[is_held]
                pairs = pairs[is_held]
                truncation = truncation.dropping(update.underflowed)
            after = lattice._replace(states=states, pairs=pairs)
        else:
            logs = log_prior + log_weights - loglik
            is_possible = logs > -np.inf
            after = lattice.with_logs(states[is_possible], logs[is_possible])
        return after._replace(
            loglik=lattice.loglik + (loglik if cells else 0.0),
            truncation=truncation,
            tape=recorded(lattice.tape, Move(lattice.states, lattice.states, log_weights - loglik)),
        )

    def reset(self, lattice: Lattice, columns: tuple[int, ...]) -> Lattice:
        """The lattice with these counters at 0."""
        if not columns:
            return lattice
        reset = lattice.states.copy()
        reset[:, columns] = 0
        if lattice.logs is None:
            states, pairs = merged(reset, lattice.pairs)
            after = lattice._replace(states=states, pairs=pairs)
        else:
            after = lattice.with_logs(*merged_logs(reset, lattice.logs))
        return after._replace(tape=recorded(lattice.tape, Move(lattice.states, reset, 0.0)))

    def _sharpened(
        self, evidence: RowEvidence, lattice: Lattice, time: float, row: Floats
    ) -> RowEvidence:
        """With a bound that does not grow for ever, if the reachable states are few.

        Stray mass that has landed on a probable state is a small relative error there, and linear
        maps with no negative entry never enlarge one. So only the other states set the ceiling.
        """
        stray = lattice.truncation.unplaced
        is_harmless = stray + evidence.ceiling.proven - evidence.loglik < _LOG_HARMLESS
        if stray == -math.inf or (is_harmless and lattice.cutoff == CUTOFFS[0]):
            return evidence
        if self.reachable is None:
            return evidence
        log_masses = np.append(lattice.log_masses, -np.inf)[locate(self.reachable, lattice.states)]
        is_probable = log_masses + LOG_ABSORBED_SHARE >= stray
        others = log_likelihoods(self.bound, self.reachable[~is_probable], time, row, strict=False)
        return evidence._replace(
            ceiling=evidence.ceiling._replace(proven=float(others.max(initial=-np.inf))),
            absorbed=math.exp(stray - log_masses[is_probable].min(initial=np.inf)),
        )


def _predict_in_bands(solver: Solver, lattice: Lattice, t0: float, t1: float) -> Lattice:
    """The master equation is linear, so masses of very different sizes can move apart."""
    states = []
    logs = []
    log_dropped = -math.inf
    is_moved = np.zeros(len(lattice.states), dtype=bool)
    for scale, masses in bands(lattice.log_masses):
        inside = masses > 0
        is_moved |= inside
        band = Projection(lattice.states[inside], np.column_stack([masses[inside]] * 2))
        moved = predict(solver, band, t0, t1)
        states.append(moved.states)
        logs.append(scale + log_of(moved.pairs[:, FINE]))
        log_dropped = log_add(log_dropped, scale + _log(moved.dropped))
    left_behind = np.logaddexp.reduce(lattice.log_masses[~is_moved], initial=-np.inf)
    log_dropped = log_add(log_dropped, float(left_behind))
    after = lattice.with_logs(*merged_logs(np.concatenate(states), np.concatenate(logs)))
    return after._replace(truncation=lattice.truncation.dropping(log_dropped))


def _tape_for_all_states(solver: Solver, lattice: Lattice, t0: float, t1: float) -> Tape:
    """Steps that cover every band, from a prediction in which all states have the same mass."""
    if lattice.tape is None:
        return None
    even = np.full((len(lattice.states), COARSE + 1), 1 / len(lattice.states))
    return predict(solver, Projection(lattice.states, even, tape=lattice.tape), t0, t1).tape


def _log(mass: float) -> float:
    return math.log(mass) if mass > 0 else -math.inf
