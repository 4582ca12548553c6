"""The master equation from one time to another, through events and rates that vary in time."""

import math

import numpy as np

from rn_ssm.filters.master_equation.rates import Clock, rates_on
from rn_ssm.filters.master_equation.smoothing import Move, recorded
from rn_ssm.filters.master_equation.solver import Projection, Solver
from rn_ssm.filters.master_equation.state_sets import merged
from rn_ssm.filters.master_equation.uniformisation import FINE
from rn_ssm.process.events import after_events, event_segments, smooth_segments

# The error that one step may make in the masses, summed over the states.
_TOLERANCE = 1e-6
# Two half steps of order 4 differ from a whole one by 2⁴ − 1 times their own error.
_RICHARDSON = 15
_SAFETY = 0.8
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 3.0
_GAUSS_NODES = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)
_LEAN = 0.5 - 3**0.5 / 3
# Once this share of the budget is spent, the pace so far predicts the whole cost.
_SHARE_TO_JUDGE_PACE = 0.05


def predict(solver: Solver, current: Projection, t0: float, t1: float) -> Projection:
    """The masses at t1, after any events there, given those at t0."""
    bound = solver.bound
    for begin, end, events in event_segments(bound, float(t0), float(t1)):
        solver.begin(current, begin, end)
        if bound.network.varies_in_time:
            for start, stop in smooth_segments(bound, begin, end):
                current = _integrate(solver, current, start, stop)
        else:
            current = solver.advance(current, Clock.at(end), end - begin)
        if events:
            moved = after_events(bound, current.states, end, events)
            tape = recorded(current.tape, Move(current.states, moved, 0.0))
            states, pairs = merged(moved, current.pairs)
            current = Projection(states, pairs, current.dropped, tape)
    return current


def _integrate(solver: Solver, current: Projection, start: float, stop: float) -> Projection:
    """Adaptive steps by step doubling, over a segment on which the rates are smooth."""
    # Time counts from the segment's start, so that a large clock does not round the steps.
    length = stop - start
    elapsed = 0.0
    step = length
    work_before = solver.work
    while elapsed < length:
        is_last = step >= length - elapsed
        step = min(step, length - elapsed)
        now = start + elapsed
        whole = _magnus_step(solver, current, now, step)
        halves = _magnus_step(solver, current, now, step / 2)
        halves = _magnus_step(solver, halves, now + step / 2, step / 2)
        error = _distance(whole, halves) / _TOLERANCE / _RICHARDSON
        if error <= 1 or now + step / 4 == now:
            current = halves
            elapsed = length if is_last else elapsed + step
            work = solver.work - work_before
            is_judged = work > _SHARE_TO_JUDGE_PACE * solver.max_work
            if is_judged and work * math.sqrt(length / elapsed) > solver.max_work:
                exits = rates_on(solver.bound, current.states, Clock.at(now)).sum(axis=1)
                raise solver.too_slow(len(exits), exits.max())
        step *= min(max(_SAFETY * (error + 1e-9) ** -0.25, _MOST_SHRINKING), _MOST_GROWTH)
    return current


def _magnus_step(solver: Solver, current: Projection, now: float, step: float) -> Projection:
    """The commutator-free Magnus step of order 4 (Blanes and Moan 2006): two frozen halves."""
    early, late = (now + node * step for node in _GAUSS_NODES)
    for lean in (_LEAN, 1 - _LEAN):
        current = solver.advance(current, Clock(early, late, lean), step / 2)
    return current


def _distance(first: Projection, second: Projection) -> float:
    """The sum over states of the difference in mass."""
    states = np.concatenate([second.states, first.states])
    _, difference = merged(states, np.concatenate([second.pairs, -first.pairs]))
    return float(np.abs(difference[:, FINE]).sum())
