"""How a belief of moments starts, and moves between rows through switches and timed events."""

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.moments import checks
from rn_ssm.filters.moments.advance import CONTINUOUS, Dynamics, advance
from rn_ssm.filters.moments.belief import Moments, reset_counters, unknowns
from rn_ssm.filters.moments.equations import MomentEquations
from rn_ssm.filters.moments.events import Normals, through_event
from rn_ssm.filters.moments.structure import structure_of
from rn_ssm.filters.moments.support import opening_record
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.parts import Event
from rn_ssm.numerics.dormand_prince import STAGE_ROWS, step_kernel
from rn_ssm.numerics.stepper import ARRIVED, PAUSED, STIFF, OdeSystem, Progress, unstarted
from rn_ssm.numerics.stiff import solve_stiff
from rn_ssm.process.covariates import require_for_rates
from rn_ssm.process.events import event_segments, opening_events, smooth_segments
from rn_ssm.process.propensities import propensities
from rn_ssm.process.starts import start_normal
from rn_ssm.process.stationary import in_whole_steps, settling_time
from rn_ssm.process.steps import step_count

MAX_STEPS = 2_000_000
# The implicit solver holds a dense Jacobian of all the moments.
MAX_STIFF_VARIABLES = 75
# Python handles Ctrl-C between calls, so a call takes about this many steps times unknowns.
_WORK_PER_CALL = 2_000_000
_LEAST_STEPS_PER_CALL = 20
# After a breakdown with means beyond this, the rates there say nothing about the model.
_ASTRONOMICAL = 1e12


def _is_hopeless(progress: Progress, length: float) -> bool:
    """Whether steps of the present size could not finish a segment within the budget."""
    is_running = progress.status == PAUSED and progress.steps < MAX_STEPS
    return is_running and length - progress.elapsed > MAX_STEPS * progress.step


class MomentFlow:
    """Solves moment equations.

    Args:
        bound: The model.
        equations: Its equations, or its `chain_step` if it has a step.
        size: The number of variables that they have.
        remedy: What an error is to suggest.
        is_normal: Whether the belief has a tail below 0, which must be watched.
    """

    def __init__(
        self,
        bound: BoundModel,
        equations: MomentEquations,
        size: int,
        remedy: str,
        is_normal: bool = False,
    ) -> None:
        self.bound = bound
        self.size = size
        self.remedy = remedy
        count = unknowns(size)
        self.steps_per_call = _WORK_PER_CALL // count + _LEAST_STEPS_PER_CALL
        structure = structure_of(bound.network)
        self._watched = structure.watched
        self._relative = structure.relative_unknowns(size)
        # An address is valid only while its kernel is referenced.
        self._equations = equations.kernel
        self._stepper = None if bound.step else step_kernel(count, self._relative)
        self._ode = OdeSystem(
            stepper=self._stepper.address if self._stepper else 0,
            equations=equations.kernel.address,
            theta=bound.theta,
            scratch=np.empty(equations.scratch_size),
            stages=np.empty((STAGE_ROWS, count)),
        )
        self._nonlinear = structure.nonlinear if is_normal else structure.nonlinear[:0]
        species = len(bound.network.species)
        self.dynamics = tuple(
            Dynamics(tuple(self._ode), size, species, self._watched, self._nonlinear)
        )

    def start(self, *earlier: "MomentFlow") -> Moments:
        """The belief at the start time, after any events at that time.

        A stationary belief settles under each `earlier` flow in turn, or else under this one.
        """
        bound = self.bound
        mean, covariance = start_normal(bound)
        belief = Moments.of(mean, covariance, opening_record(bound, mean, covariance))
        if bound.network.is_stationary:
            for flow in earlier or [self]:
                belief = flow._settled(belief)
        if not bound.network.timed_events:
            return belief
        return self.jumped(belief, bound.network.start_time, opening_events(bound))

    def predict(self, belief: Moments, t0: float, t1: float) -> Moments:
        bound = self.bound
        after = belief.copy()
        for begin, end, events in event_segments(bound, float(t0), float(t1)):
            self.move(after, belief, begin, end)
            after = self.jumped(after, end, events)
        species = len(bound.network.species)
        checks.note_negative_mean(after.moments, species, after.solver_state, float(t1))
        return after

    def move(self, belief: Moments, origin: Moments, begin: float, end: float) -> None:
        """In place, between two events. `origin` is where its prediction began."""
        bound = self.bound
        if bound.step:
            require_for_rates(bound, begin, end)
            self._solve(belief, origin, (begin, end, int(step_count(begin, end, bound.step))))
        else:
            for start, stop in smooth_segments(bound, begin, end):
                self._solve(belief, origin, (start, stop, CONTINUOUS))

    def _settled(self, given: Moments) -> Moments:
        """The stationary belief: where the moments come to rest, before any event has happened."""
        bound = self.bound
        length = in_whole_steps(bound, settling_time(bound))
        count = round(length / bound.step) if bound.step else CONTINUOUS
        end = -2 * abs(bound.network.start_time) - 1
        belief = given.copy()
        self._solve(belief, given, (end - length, end, count))
        reset_counters(belief.moments, self.size, len(bound.network.reported), self.size)
        # What the belief went through on the way is forgotten with the given counts.
        return Moments(belief.moments, given.solver_state)

    def _solve(self, belief: Moments, origin: Moments, segment: tuple[float, float, int]) -> None:
        """Move the belief in place through one segment. `origin` is where its prediction began."""
        moments, solver_state = belief
        start, end, count = segment
        progress = Progress(*unstarted(solver_state[checks.STEP]))
        may_switch = count == CONTINUOUS and self.size <= MAX_STIFF_VARIABLES
        while progress.status == PAUSED and max(progress.steps, count - 1) < MAX_STEPS:
            reached = advance(
                self.dynamics, moments, solver_state, segment, tuple(progress), self.steps_per_call
            )
            progress = Progress(*reached)
            # Stiffness can escape the test, as when rounding in huge counts limits the step.
            if may_switch and (progress.status == STIFF or _is_hopeless(progress, end - start)):
                may_switch = False
                progress = self._try_implicitly(belief, start, end, progress)
            if progress.status == STIFF:
                self._require_solvable(start, end, progress)
                progress = progress._replace(status=PAUSED, stiff_steps=0)
        solver_state[checks.STEP] = progress.step

        is_finite = np.abs(moments[: self.size]).max() < checks.EXPLODED and moments.max() < np.inf
        if progress.status != ARRIVED or not is_finite:
            raise self._breakdown(belief, progress.status, start + progress.elapsed, end)
        reaction = checks.negative_rate(self._ode.scratch, self._watched) if count else -1
        if reaction >= 0:
            if not solver_state[checks.NEGATIVE_RATE]:
                self._blame_model(origin.mean, belief.mean, end)
            checks.note(solver_state, checks.NEGATIVE_RATE, end, reaction)

    def _try_implicitly(
        self, belief: Moments, start: float, end: float, progress: Progress
    ) -> Progress:
        """Finish a segment in place by LSODA. If that fails, as on a threshold, nothing moves."""
        moments = belief.moments.copy()
        if solve_stiff(self._ode, moments, start, end, progress.elapsed, self._relative) != ARRIVED:
            return progress
        belief.moments[:] = moments
        checks.note_divergence(moments, self.size, self._nonlinear, belief.solver_state, end)
        return progress._replace(status=ARRIVED)

    def _require_solvable(self, start: float, end: float, progress: Progress) -> None:
        """Refuse stiff equations that are too large for the implicit solver."""
        # A smoother has twice the variables. It may go on explicitly where its filter would run.
        variables = len(self.bound.network.variables)
        steps_left = (end - start - progress.elapsed) / progress.step
        is_within_budget = variables <= MAX_STIFF_VARIABLES and steps_left < MAX_STEPS
        if self.size <= MAX_STIFF_VARIABLES or is_within_budget:
            return
        limit = f"{MAX_STIFF_VARIABLES} species"
        if self.size > variables:
            limit += ", or half as many in a smoother"
        raise FilterError(
            f"The moment equations are stiff at time {start + progress.elapsed:g}, and would need "
            f"about {steps_left:.1g} steps to reach {end:g}. Stiff rates are solved for at most "
            f"{limit}, and this model has {variables}. Slow the fastest reactions, or merge the "
            "species that they keep in balance."
        )

    def jumped(self, belief: Moments, time: float, events: list[Event]) -> Moments:
        for event in events:
            before = Normals(np.ones(1), belief.mean[None], belief.covariance[None])
            _, [mean], [Q] = through_event(self.bound, before, time, event, belief.solver_state)
            belief = Moments.of(mean, Q, belief.solver_state)
        return belief

    def _blame_model(self, before: Floats, after: Floats, time: float) -> None:
        """Raise if the dynamics, and not a noisy row, have led to counts with an invalid rate."""
        when = f"which the mean reaches by time {time:g}"
        try:
            propensities(self.bound, checks.nearest_states(self.bound.network, before), time, when)
        except InputError:
            return
        propensities(self.bound, checks.nearest_states(self.bound.network, after), time, when)

    def _breakdown(self, belief: Moments, status: int, now: float, end: float) -> FilterError:
        mean = belief.mean
        causes = {ARRIVED: "exploded", PAUSED: f"needed more than {MAX_STEPS:,} steps"}
        message = (
            f"The moment equations {causes.get(status, 'exploded or became undefined')} at time "
            f"{now:g}, on the way to {end:g}, with means {self.bound.describe(mean)}."
        )
        if np.abs(mean).max() < _ASTRONOMICAL:
            reach = np.diag(1 + 2 * np.sqrt(np.abs(belief.covariance.diagonal())))
            nearby = np.vstack([mean, mean + reach, mean - reach])
            message += checks.invalid_rate(self.bound, nearby, now)
        return FilterError(
            f"{message} {self.remedy}{checks.divergence_excuse(belief.solver_state)}"
        )
