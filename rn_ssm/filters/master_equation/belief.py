"""The exact filter's belief, and the history that lets it be worked out again more finely."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.master_equation.smoothing import Tape
from rn_ssm.filters.master_equation.solver import Effort
from rn_ssm.filters.master_equation.truncation import Truncation
from rn_ssm.filters.master_equation.uniformisation import FINE

# When dropped states may matter, the filter starts again with the next of these.
CUTOFFS = (1e-15, 1e-22, 1e-34, 1e-60, 1e-120, 1e-250)
ROWS_PER_BLOCK = 128


class Lattice(NamedTuple):
    """A distribution on a finite set, with the account of how it was reached.

    Attributes:
        states: Over (state, variable).
        pairs: Masses over (state, FINE or COARSE); see `uniformisation`.
        logs: At the deepest cut-off, the fine masses' logarithms, which do not underflow.
        loglik: That of all the rows so far.
    """

    states: Floats
    pairs: Floats
    cutoff: float
    logs: Floats | None = None
    loglik: float = 0.0
    truncation: Truncation = Truncation()
    effort: Effort = Effort()
    tape: Tape = None

    @property
    def log_masses(self) -> Floats:
        # Without `logs`, every state that is held has some mass.
        return np.log(self.pairs[:, FINE]) if self.logs is None else self.logs

    def with_logs(self, states: Floats, logs: Floats) -> Lattice:
        masses = np.exp(logs)
        return self._replace(states=states, pairs=np.column_stack([masses, masses]), logs=logs)

    def with_cutoff(self, cutoff: float) -> Lattice:
        """The same distribution, to be carried on with another cut-off."""
        if cutoff == CUTOFFS[-1]:
            return self.with_logs(self.states, self.log_masses)._replace(cutoff=cutoff)
        if self.logs is None:
            return self._replace(cutoff=cutoff)
        is_held = self.pairs[:, FINE] > 0
        underflowed = np.logaddexp.reduce(self.logs[~is_held], initial=-np.inf)
        return self._replace(
            states=self.states[is_held],
            pairs=self.pairs[is_held],
            cutoff=cutoff,
            logs=None,
            truncation=self.truncation.dropping(float(underflowed)),
        )


class Stage(NamedTuple):
    """The counters reset at the row before, the times of the predictions since, and a row."""

    reset: tuple[int, ...]
    times: tuple[float, ...]
    row: Floats


class Block(NamedTuple):
    """Successive stages. `anchor` is the lattice before them, or None if that is the start."""

    anchor: Lattice | None
    stages: tuple[Stage, ...] = ()


class ExactBelief(NamedTuple):
    """A lattice, and how to reach it again: through `past`, `recent`, and then `times`.

    Attributes:
        rows: The number of rows so far.
        series_rows: The number in the whole series, if that is known. Memory may then grow with it.
        deepened_at: The row at which the cut-off was last lowered.
        is_resigned: Lowering the cut-off on suspicion has failed, and is not tried again.
        reset: The counters that were reset after the last row.
    """

    lattice: Lattice
    past: tuple[Block, ...] = ()
    recent: Block = Block(None)
    times: tuple[float, ...] = ()
    rows: int = 0
    series_rows: int | None = None
    deepened_at: int = 0
    is_resigned: bool = False
    reset: tuple[int, ...] = ()

    @property
    def states(self) -> Floats:
        return self.lattice.states

    @property
    def masses(self) -> Floats:
        return self.lattice.pairs[:, FINE]

    @property
    def tape(self) -> Tape:
        return self.lattice.tape

    def after_row(self, lattice: Lattice, stage: Stage, forgets: bool) -> ExactBelief:
        """The belief with one more stage in its history.

        Only the last two blocks are kept, unless the whole series is in memory anyway and the
        network never `forgets`. One that does goes back to the first cut-off after a quiet block.
        """
        rows = self.rows + 1
        past = self.past
        recent = Block(self.recent.anchor, (*self.recent.stages, stage))
        if len(recent.stages) == ROWS_PER_BLOCK:
            if forgets and rows - self.deepened_at >= ROWS_PER_BLOCK:
                lattice = lattice.with_cutoff(CUTOFFS[0])
            keeps_all = self.series_rows is not None and not forgets
            past = (*past, recent._replace(anchor=None)) if keeps_all else (recent,)
            recent = Block(lattice)
        return self._replace(
            lattice=lattice, past=past, recent=recent, times=(), rows=rows, reset=()
        )
