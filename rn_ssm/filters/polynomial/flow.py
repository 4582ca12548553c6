"""The projection filter between rows: a short step of the master equation, then a projection."""

import math
from typing import NamedTuple

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.master_equation.rates import Generator, fill_rates
from rn_ssm.filters.polynomial.implicit import advance, factorise, ordered_sum
from rn_ssm.filters.polynomial.matching import FAILED, MATCHED, Matcher, keep_target, project
from rn_ssm.filters.polynomial.matching_kernels import CHANGE, MASS, SCRATCH, TARGET
from rn_ssm.filters.polynomial.tuning import TUNING
from rn_ssm.numerics.hashing import MISSING

ARRIVED, PAUSED, AT_BOUNDARY, INVALID = range(4)
# A belief's solver state: whether it is in the family, the step to try next, the last step, the
# steps to wait after a failed projection, and the counts of steps and of such failures.
FITTED, NEXT_STEP, LAST_STEP, WAIT, STEPS, UNMATCHED, SOLVER_STATE_SIZE = range(7)

# Where the rates vary in time, a segment takes at least this many steps.
STEPS_PER_SEGMENT = 16
_ROUNDING = 1e-9
_MOST_STEPS = 1e15
# Python handles Ctrl-C between calls.
_WORK_PER_CALL = 5_000_000


class Segment(NamedTuple):
    """The master equation on a lattice, over a time in which its rates are smooth.

    Attributes:
        states: Over (point, species).
        rates: Over (point, reaction). They are overwritten if they vary in time.
        jumps: The points by which each reaction moves.
        band: Room for the factors of an implicit step, over (point, diagonal).
        is_open: Whether the lattice can grow at the top.
    """

    generator: Generator
    states: Floats
    rates: Floats
    jumps: Ints
    band: Floats
    is_open: bool
    varies_in_time: bool
    start: float
    length: float


@compiled
def flow(
    segment: Segment, matcher: Matcher, solver_state: Floats, elapsed: float
) -> tuple[int, float]:
    """Move the matcher's MASS along the segment, and return a status and the time elapsed.

    Time counts from the segment's start, so that a large clock does not round the steps. After
    AT_BOUNDARY the lattice needs more points, and TARGET has the belief at the time reached.
    """
    work = matcher.work
    p = work[MASS]
    longest = math.inf
    if segment.varies_in_time:
        longest = segment.length / STEPS_PER_SEGMENT
        middle = elapsed + min(longest, segment.length - elapsed) / 2
        if not _freeze_rates(segment, middle):
            return INVALID, middle
    relaxation = 0.0
    factorised = 0.0
    for count in range(_WORK_PER_CALL // matcher.size + 1):
        if elapsed >= segment.length:
            return ARRIVED, elapsed
        if count % TUNING.steps_per_relaxation == 0 or not solver_state[FITTED]:
            relaxation = _relaxation_rate(segment, work)
        left = segment.length - elapsed
        ideal = min(abs(solver_state[NEXT_STEP]) or math.inf, longest)
        # A negative step is one that may exceed the relaxation time.
        if solver_state[NEXT_STEP] >= 0:
            ideal = min(ideal, TUNING.relaxation_share / relaxation)
        step = solver_state[LAST_STEP]
        if segment.varies_in_time or not _is_reusable(step, ideal, left):
            step = ideal
            if left / ideal < _MOST_STEPS:
                step = left / max(math.ceil(left / ideal - TUNING.stretch), 1)
            solver_state[LAST_STEP] = step
        if segment.varies_in_time and not _freeze_rates(segment, elapsed + step / 2):
            return INVALID, elapsed + step / 2
        if segment.varies_in_time or step != factorised:
            factorise(segment.rates, segment.jumps, step, segment.band, work[SCRATCH])
            factorised = step

        moved = advance(segment.band, p, work[TARGET], work[SCRATCH])
        solver_state[NEXT_STEP] = step * min(
            TUNING.safety * TUNING.most_moved / moved, TUNING.most_growth
        )
        if moved > TUNING.most_moved:
            continue
        if moved < TUNING.at_rest:
            solver_state[NEXT_STEP] = -step * min(
                TUNING.at_rest / moved, TUNING.most_growth_at_rest
            )
        elapsed = segment.length if left < 1.5 * step else elapsed + step
        solver_state[STEPS] += 1
        settle(matcher, solver_state)
        if segment.is_open and mass_at_boundary(p, matcher.size):
            return AT_BOUNDARY, elapsed
    return PAUSED, elapsed


@compiled
def settle(matcher: Matcher, solver_state: Floats) -> None:
    """Project the matcher's TARGET. A belief that the family cannot match is kept as it is."""
    if solver_state[WAIT] > 0:
        solver_state[WAIT] -= 1
        solver_state[FITTED] = False
        keep_target(matcher)
        return
    outcome = project(matcher, solver_state[FITTED] > 0)
    solver_state[FITTED] = outcome == MATCHED
    if outcome == FAILED:
        solver_state[WAIT] = min(solver_state[UNMATCHED], TUNING.longest_wait)
        solver_state[UNMATCHED] += 1


@compiled
def mass_at_boundary(p: Floats, size: int) -> bool:
    """Whether the belief presses on the top of the lattice.

    A polynomial that rises at the top leaves a trace of mass there, however long the lattice is. So
    what counts is the valley before that rise.
    """
    i = size - 1
    rise = 0.0
    while i > 0 and p[i - 1] < p[i]:
        rise += p[i]
        i -= 1
    return (
        rise > TUNING.most_rise or max(p[i], p[max(i - 1, 0)], p[max(i - 2, 0)]) > TUNING.top_mass
    )


@compiled
def _is_reusable(step: float, ideal: float, left: float) -> bool:
    """Whether a step divides the time that is left, and is near the ideal."""
    if not 0 < step < 1.5 * left or abs(left / step - round(left / step)) >= _ROUNDING:
        return False
    return TUNING.shortest_kept * min(ideal, left) < step < TUNING.longest_kept * ideal


@compiled
def _freeze_rates(segment: Segment, elapsed: float) -> bool:
    """Write the rates at this time, and say whether they are valid."""
    time = segment.start + elapsed
    kernel, theta, changes, sources, shares, _, _, _ = segment.generator
    generator = Generator(kernel, theta, changes, sources, shares, time, time, 0.0)
    return fill_rates(generator, segment.states, segment.rates) == MISSING


@compiled
def _relaxation_rate(segment: Segment, work: Floats) -> float:
    """2 Σ h (√p(x + a) − √p(x))², which is diffusion over variance for a normal belief."""
    size = len(segment.rates)
    p = work[MASS]
    roots = work[SCRATCH]
    terms = work[CHANGE]
    for i in range(size):
        roots[i] = math.sqrt(p[i])
        terms[i] = 0.0
    for k, jump in enumerate(segment.jumps):
        low = max(-jump, 0)
        high = min(size - jump, size)
        here = roots[low:high]
        there = roots[low + jump :]
        h = segment.rates[low:high, k]
        for i in range(high - low):
            terms[i] += h[i] * (there[i] - here[i]) ** 2
    return 2 * ordered_sum(terms, size)
