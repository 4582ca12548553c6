"""The rate equations dx/dt = A h(x) of a model with constant rates, followed to rest.

Linearly implicit Euler steps grow as the counts slow down, and so end as Newton's method: this is
pseudo-transient continuation. It finds a fixed point, and roughly the time to reach it.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from rn_ssm.arrays import Flags, Floats
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.domains import LARGEST_COUNT
from rn_ssm.model.expressions import evaluator
from rn_ssm.process.draws import jump_moments


class _Tuning(NamedTuple):
    """The control of the steps' lengths, and when to stop."""

    most_steps: int = 1000
    # A step may change a count by this share of 1 + the count. A longer one is cut to a quarter.
    largest_change: float = 0.5
    step_growth: float = 2.0
    step_cut: float = 0.25
    # An unstable mode may grow by this much in a step. A longer implicit step would damp it.
    largest_growth: float = 0.5
    # A step that is this many times the fastest time scale has no more to gain.
    longest_step: float = 1e13
    # The journey is over once the counts are this near their end, as a share of 1 + the count.
    arrived: float = 0.05
    at_rest: float = 1e-7
    difference: float = 1e-6


_TUNING = _Tuning()


class Ends(NamedTuple):
    """For each start: the counts that it reached, the time to come near, and whether they rest."""

    counts: Floats
    travel_times: Floats
    is_fixed: Flags


class RateEquations:
    """Counts are arrays over (point, species).

    Args:
        bound: Its rates must not depend on time.
        state: Over the variables. It gives the values of the hidden reals.

    Attributes:
        changes: A, over (species, reaction).
        basis: Orthonormal columns that span the directions in which reactions move the counts.
    """

    def __init__(self, bound: BoundModel, state: Floats) -> None:
        self.bound = bound
        self.network = bound.network
        self.state = state
        self.changes = jump_moments(bound)[0][: len(self.network.species)]
        self.basis = linalg.orth(self.changes)
        self._laws = [evaluator(each.propensity) for each in self.network.reactions]

    def propensities(self, counts: Floats, fading: bool = True) -> Floats:
        """Over (point, reaction). If `fading`, each falls to 0 over its last needed molecule."""
        states = np.tile(self.state, (len(counts), 1))
        states[:, : counts.shape[1]] = counts
        values = self.bound.at(states, self.network.start_time)
        rates = np.empty((len(counts), len(self._laws)))
        for j, reaction in enumerate(self.network.reactions):
            rates[:, j] = self._laws[j](values)
            if fading and not reaction.mass_action:
                for name, least in reaction.needs.items():
                    empty = {**values, name: np.float64(least - 1)}
                    last_molecule = np.clip(least - values[name], 0, 1)
                    rates[:, j] -= last_molecule * np.nan_to_num(self._laws[j](empty))
        return np.fmax(rates, 0)

    def is_cut_off(self, counts: Floats, species: int, reaction: int) -> bool:
        """Whether a reaction's rate law is still positive when it has too few of this species."""
        too_few = counts.copy()
        too_few[species] = self.network.reactions[reaction].needs[self.network.species[species]] - 1
        return bool(self.propensities(too_few[None], fading=False)[0, reaction] > 0)

    def conserved(self, among: Flags, counts: Floats) -> Flags:
        """Which of these species share a conserved total with each other that is not 0."""
        totals = linalg.null_space(self.changes[among].T)
        found = np.zeros(len(among), dtype=bool)
        found[among] = abs(totals @ (totals.T @ counts[among])) > _TUNING.difference
        return found

    def linearise(self, counts: Floats) -> tuple[Floats, Floats]:
        """The propensities, and the Jacobians in `basis`, over (point, direction, direction)."""
        size = counts.shape[1]
        shifts = _TUNING.difference * (1 + counts)
        offsets = np.vstack([np.zeros(size), np.eye(size)])
        points = counts[:, None] + offsets * shifts[:, None]
        rates = self.propensities(points.reshape(-1, size)).reshape(len(counts), size + 1, -1)
        slopes = ((rates[:, 1:] - rates[:, :1]) / shifts[:, :, None]).swapaxes(1, 2)
        return rates[:, 0], np.nan_to_num(self.basis.T @ self.changes @ slopes @ self.basis)

    def follow(self, starts: Floats) -> Ends:
        """Follow each start until it rests, passes the largest count, or runs out of steps."""
        counts = starts.copy()
        history = [counts]
        times = [np.zeros(len(counts))]
        steps = np.full(len(counts), np.nan)
        is_fixed = np.zeros(len(counts), dtype=bool)
        for _ in range(_TUNING.most_steps):
            is_moving = ~is_fixed & (counts.max(axis=1) <= LARGEST_COUNT)
            if not is_moving.any():
                break
            moves, steps, is_longest = self._try_steps(counts, steps)
            change = (abs(moves) / (1 + counts)).max(axis=1)
            is_taken = is_moving & (change <= _TUNING.largest_change)
            is_fixed |= is_taken & ((change == 0) | (is_longest & (change < _TUNING.at_rest)))
            counts = np.where(is_taken[:, None], np.maximum(counts + moves, 0), counts)
            history.append(counts)
            times.append(times[-1] + np.where(is_taken, steps, 0))
            steps = steps * np.where(is_taken, _TUNING.step_growth, _TUNING.step_cut)
            steps[is_taken & (change < _TUNING.at_rest)] *= _TUNING.step_growth**8
        is_away = (abs(np.array(history) - counts) > _TUNING.arrived * (1 + counts)).any(axis=2)
        last_away = np.where(is_away, np.arange(len(history))[:, None], -1).max(axis=0)
        return Ends(counts, np.array(times)[last_away + 1, range(len(counts))], is_fixed)

    def _try_steps(self, counts: Floats, steps: Floats) -> tuple[Floats, Floats, Flags]:
        """The moves, the steps as taken, and which of those no longer one could improve on."""
        rates, jacobians = self.linearise(counts)
        velocities = rates @ self.changes.T @ self.basis
        fastest = np.maximum(
            abs(jacobians).max(axis=(1, 2)), (rates.sum(axis=1) / (1 + counts.max(axis=1)))
        )
        shortest = 1 / np.where(fastest > 0, fastest, 1)
        growth = np.linalg.eigvals(jacobians).real.max(axis=1)
        is_unstable = growth * shortest > _TUNING.difference
        longest = np.where(
            is_unstable, _TUNING.largest_growth / growth, _TUNING.longest_step * shortest
        )
        steps = np.minimum(np.where(np.isnan(steps), _TUNING.step_cut * shortest, steps), longest)
        systems = np.eye(self.basis.shape[1]) / steps[:, None, None] - jacobians
        moves = np.linalg.solve(systems, velocities[:, :, None])[:, :, 0] @ self.basis.T
        return moves, steps, steps == longest
