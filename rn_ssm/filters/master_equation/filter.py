"""The exact filter: the master equation between rows, and Bayes' rule at them."""

from __future__ import annotations

import itertools
import math

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import FilterError, ImpossibleData, InputError
from rn_ssm.filters.budget import allowance, checked_budget
from rn_ssm.filters.master_equation.belief import CUTOFFS, Block, ExactBelief, Lattice, Stage
from rn_ssm.filters.master_equation.recursion import Recursion
from rn_ssm.filters.master_equation.smoothing import LatticeFilter
from rn_ssm.filters.master_equation.solver import Effort
from rn_ssm.filters.master_equation.truncation import TOLERANCE, Truncation
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import Finding, Kind
from rn_ssm.model.model import Model
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.observations import unexplained_cells

# Multiplications between two rows: a minute or two.
MAX_WORK = 5e10
_WORTH_A_WARNING = 1e-3
# Starting again on a suspicion alone may take a multiple of the work so far, and some more.
_SUSPICION_FACTOR = 30
_SUSPICION_WORK = 2e9
_FEW_STATES = 256


class ExactFilter(LatticeFilter[ExactBelief]):
    """The filter by finite state projection (Munsky and Khammash 2006).

    It solves p' = Lᵀp on the states whose mass is above a cut-off, and multiplies by each row's
    likelihood. If a row may need the states that were dropped, it starts again with a smaller
    cut-off; see `truncation`.

    Args:
        model: The model of one series.
        max_work: The most multiplications between two rows. It does about 10⁹ in a second.
        max_series_work: The most for a whole series. It gives up as soon as it is well behind an
            even pace, which is after about a fifth of them if the series is hopeless.
    """

    honours = frozenset(
        {"varying rates", "timed events", "incidence", "covariates", "stationary start"}
        | {"bursts", "random events"}
    )
    is_unbiased = True

    def __init__(
        self, model: Model, max_work: float = MAX_WORK, max_series_work: float = math.inf
    ) -> None:
        super().__init__(model)
        self.max_work = checked_budget("exact", "max_work", max_work)
        self.max_series_work = checked_budget("exact", "max_series_work", max_series_work)
        self._recursion = Recursion(self.bound)
        # Series whose first rows are at the same time share that prediction.
        self._first_prediction: tuple[tuple[float, ...], Lattice] | None = None

    def start(self, rng: Random = NO_RANDOMNESS) -> ExactBelief:
        return ExactBelief(self._recursion.start(CUTOFFS[0], self.blank_tape))

    def start_series(self, schedule: Schedule, rng: Random) -> ExactBelief:
        return self.start(rng)._replace(series_rows=int(schedule.is_row.sum()))

    def predict(
        self, belief: ExactBelief, t0: float, t1: float, rng: Random = NO_RANDOMNESS
    ) -> ExactBelief:
        max_work = self._work_left(belief, belief.lattice)
        key = (t0, t1, max_work)
        is_first = belief.rows == 0 and not belief.times and belief.tape is None
        known = self._first_prediction
        if is_first and known and known[0] == key:
            lattice = known[1]
        else:
            lattice = self._recursion.predict(belief.lattice, t0, t1, max_work)
        if is_first:
            self._first_prediction = (key, lattice)
        times = (*(belief.times or (t0,)), t1)
        return belief._replace(lattice=lattice, times=times)

    def condition(self, belief: ExactBelief, time: float, row: Floats) -> tuple[ExactBelief, float]:
        """Its log-likelihood also makes up for what a new start adds to that of earlier rows."""
        after = self._refined_update(belief, time, row)
        return after, after.lattice.loglik - belief.lattice.loglik

    def reset(self, belief: ExactBelief, columns: Ints) -> ExactBelief:
        reset = tuple(columns.tolist())
        return belief._replace(lattice=self._recursion.reset(belief.lattice, reset), reset=reset)

    def warnings(self, belief: ExactBelief) -> list[Finding]:
        error = belief.lattice.truncation.error
        return [] if error < _WORTH_A_WARNING else [Finding(Kind.TRUNCATION, details=(error,))]

    def diagnostics(self, belief: ExactBelief) -> dict[str, float]:
        truncation = belief.lattice.truncation
        return {
            "truncation_error": truncation.error,
            "truncation_bound": truncation.bound,
            "work": belief.lattice.effort.spent,
        }

    def _work_left(self, belief: ExactBelief, lattice: Lattice) -> float:
        """The multiplications that the next prediction may take."""
        allowed = allowance(self.max_series_work, belief.rows, belief.series_rows)
        return min(self.max_work, max(allowed - lattice.effort.spent, 0))

    def _refined_update(self, belief: ExactBelief, time: float, row: Floats) -> ExactBelief:
        """The belief after a row, from a prediction at a cut-off that is fine enough for it."""
        posterior = self._recursion.condition(belief.lattice, time, row)
        for cutoff in CUTOFFS[CUTOFFS.index(belief.lattice.cutoff) + 1 :]:
            is_needed = posterior is None or posterior.truncation.fringe > TOLERANCE
            if posterior is not None and not is_needed:
                is_suspect = self._is_suspect(belief.lattice, posterior.truncation)
                if belief.is_resigned or not is_suspect:
                    break
            spent = belief.lattice.effort.spent
            most_spent = math.inf if is_needed else _SUSPICION_FACTOR * spent + _SUSPICION_WORK
            try:
                again = self._replayed(belief, cutoff, most_spent)
                posterior = self._recursion.condition(again.lattice, time, row)
            except (FilterError, InputError) as error:
                if not is_needed:
                    belief = belief._replace(is_resigned=True)
                    break
                if isinstance(error, InputError):
                    raise
                raise FilterError(
                    f"At time {time:g}, the row is so surprising, or impossible, that it needs "
                    f"states of probability below {belief.lattice.cutoff:g}. {error}"
                ) from None
            belief = again
        if posterior is None:
            cells = unexplained_cells(self.bound, belief.states, time, row)
            raise ImpossibleData(
                f"At time {time:g}, {cells} is impossible, or has a probability below "
                f"{CUTOFFS[-1]:g}. Check that row, the starting counts and the observation law."
            )
        stage = Stage(belief.reset, belief.times or (time,), row.copy())
        return belief.after_row(posterior, stage, self._recursion.forgets)

    def _is_suspect(self, predicted: Lattice, truncation: Truncation) -> bool:
        """Whether dropped mass may matter. Where a proof is cheap, the estimate will not do."""
        if truncation.stray <= math.log(TOLERANCE):
            return False
        if truncation.at_risk > math.log(TOLERANCE) or self._recursion.reachable is not None:
            return True
        is_cheap = len(predicted.states) <= _FEW_STATES and predicted.effort.spent < _SUSPICION_WORK
        return is_cheap and self._recursion.has_lost_a_branch(predicted)

    def _replayed(self, belief: ExactBelief, cutoff: float, most_spent: float) -> ExactBelief:
        """The same prediction with a smaller cut-off, from as far back as the history goes."""
        recursion = self._recursion
        blocks = (*belief.past, belief.recent)
        anchor = blocks[0].anchor
        lattice = anchor.with_cutoff(cutoff) if anchor else recursion.start(cutoff, self.blank_tape)
        lattice = lattice._replace(effort=Effort(belief.lattice.effort.spent))

        def predicted(lattice: Lattice, stage: Stage | ExactBelief) -> Lattice:
            lattice = recursion.reset(lattice, stage.reset)
            for t0, t1 in itertools.pairwise(stage.times):
                max_work = min(self._work_left(belief, lattice), most_spent - lattice.effort.spent)
                lattice = recursion.predict(lattice, t0, t1, max_work)
            return lattice

        stages = [stage for block in blocks for stage in block.stages]
        again = belief._replace(
            past=(), recent=Block(anchor), rows=belief.rows - len(stages), deepened_at=belief.rows
        )
        for stage in stages:
            lattice = predicted(lattice, stage)
            lattice = recursion.condition(lattice, stage.times[-1], stage.row) or lattice
            again = again.after_row(lattice, stage, recursion.forgets)
        lattice = predicted(lattice, belief)
        return again._replace(lattice=lattice, times=belief.times, reset=belief.reset)
