"""Beliefs that are a mean and a covariance, and how they move between rows."""

import functools
import math

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.moments import checks
from rn_ssm.filters.moments.belief import Moments, positions, unknowns
from rn_ssm.filters.moments.equations import MomentEquations
from rn_ssm.model.model import BoundModel
from rn_ssm.model.network import Event, Network
from rn_ssm.numerics.dormand_prince import STAGE_ROWS, step_kernel
from rn_ssm.numerics.linear import covariance_root
from rn_ssm.numerics.stepper import ARRIVED, PAUSED, STIFF, OdeSystem, solve
from rn_ssm.numerics.stiff import solve_stiff
from rn_ssm.process.events import event_segments, new_values, opening_events, smooth_segments
from rn_ssm.process.propensities import propensities
from rn_ssm.process.starts import start_moments

MAX_STEPS = 2_000_000
# Python handles Ctrl-C between calls, so a call takes about this many steps times unknowns.
_WORK_PER_CALL = 2_000_000
# The implicit solver holds a dense Jacobian.
_MAX_IMPLICIT_UNKNOWNS = 3000


@functools.lru_cache(maxsize=128)
def watched_reactions(network: Network) -> Ints:
    """1 for each rate law that the user wrote, since it may turn negative."""
    return np.array([not network.is_plain(each) for each in network.reactions], dtype=np.int64)


class MomentFlow:
    """Solves moment equations of `size` variables, through switches and timed events."""

    def __init__(
        self, bound: BoundModel, equations: MomentEquations, size: int, remedy: str
    ) -> None:
        self.bound = bound
        self.size = size
        self.remedy = remedy
        count = unknowns(size)
        # An address is valid only while its kernel is referenced.
        self._kernels = (step_kernel(count), equations.kernel)
        self.system = OdeSystem(
            stepper=self._kernels[0].address,
            equations=equations.kernel.address,
            theta=bound.theta,
            scratch=np.empty(equations.scratch_size),
            # The last row is for a caller to restore a belief from.
            stages=np.empty((STAGE_ROWS + 1, count)),
        )
        self.steps_per_call = _WORK_PER_CALL // count + 20

    def start(self) -> Moments:
        bound, moments = self.bound, np.zeros(unknowns(self.size))
        moments[: self.size], moments[positions(self.size).diagonal()] = start_moments(bound)
        belief = Moments(moments, np.zeros(checks.SOLVER_STATE_SIZE))
        return self._jump(belief, bound.network.start_time, opening_events(bound))

    def predict(self, belief: Moments, t0: float, t1: float) -> Moments:
        bound = self.bound
        after = belief.copy()
        for begin, end, events in event_segments(bound, float(t0), float(t1)):
            for now, stop in smooth_segments(bound, begin, end):
                self._solve(after, belief, now, stop)
            after = self._jump(after, end, events)
        checks.note_negative_mean(after.moments, self.size, after.solver_state, float(t1))
        return after

    def warnings(self, belief: Moments) -> list[str]:
        return checks.warnings_in(belief.solver_state, self.bound.network)

    def _solve(self, belief: Moments, origin: Moments, now: float, end: float) -> None:
        """Move the belief in place."""
        moments, solver_state = belief
        status = PAUSED
        steps = 0
        while status == PAUSED and steps < MAX_STEPS:
            status, now, solver_state[checks.STEP], taken = solve(
                self.system, moments, now, end, solver_state[checks.STEP], self.steps_per_call
            )
            steps += taken
            if status == STIFF:
                small = len(moments) <= _MAX_IMPLICIT_UNKNOWNS
                status = solve_stiff(self.system, moments, now, end) if small else PAUSED

        if status != ARRIVED or not moments[: self.size].max() < checks.EXPLODED:
            raise self._breakdown(belief, status, now, end)
        reaction = checks.negative_rate(self.system.scratch, watched_reactions(self.bound.network))
        if reaction >= 0:
            self._blame_model(origin.mean, belief.mean, end)
            checks.note(solver_state, checks.NEGATIVE_RATE, end, reaction)

    def _jump(self, belief: Moments, time: float, events: list[Event]) -> Moments:
        """The moments after events, by the cubature rule, which is exact for affine ones."""
        if not events:
            return belief
        offsets = covariance_root(belief.covariance) * math.sqrt(self.size)
        points = belief.mean + np.concatenate([offsets, -offsets])
        moved = new_values(self.bound, points, time, events)
        if not np.isfinite(moved).all():
            raise FilterError(
                f"At time {time:g}, the event ({events[0].where}) is undefined for counts that the "
                f"belief reaches. {self.remedy}"
            )
        covariance = np.atleast_2d(np.cov(moved, rowvar=False, bias=True))
        return Moments.of(moved.mean(axis=0), covariance, belief.solver_state)

    def _blame_model(self, before: Floats, after: Floats, time: float) -> None:
        """Raise if the dynamics, and not a noisy row, have led to counts with an invalid rate."""
        when = f"which the mean reaches by time {time:g}"
        try:
            propensities(self.bound, np.rint(np.maximum(before, 0)), time, when)
        except InputError:
            return
        propensities(self.bound, np.rint(np.maximum(after, 0)), time, when)

    def _breakdown(self, belief: Moments, status: int, now: float, end: float) -> FilterError:
        mean, variances = belief.mean, belief.covariance.diagonal()
        cause = {ARRIVED: "exploded", PAUSED: f"took more than {MAX_STEPS:,} steps"}
        message = (
            f"The moment equations {cause.get(status, 'exploded or became undefined')} at time "
            f"{now:g}, on the way to {end:g}, with means {self.bound.describe(mean)}."
        )
        if np.abs(mean).max() < 1e12:
            reach = np.diag(1 + 2 * np.sqrt(np.abs(variances)))
            nearby = np.rint(np.vstack([mean, mean + reach, mean - reach]).clip(0))
            try:
                propensities(self.bound, nearby, now, "which the belief reaches")
            except InputError as error:
                message += f" {error}"
        return FilterError(f"{message} {self.remedy}")
