"""A polynomial filter's belief, and how it is placed on a lattice, projected and moved."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.filters.master_equation.rates import Clock, Generator, rates_on
from rn_ssm.filters.master_equation.smoothing import Tape
from rn_ssm.filters.polynomial import flow
from rn_ssm.filters.polynomial.lattice import Lattice1D
from rn_ssm.filters.polynomial.matching import Matcher
from rn_ssm.filters.polynomial.matching_kernels import LOG_MASS, MASS, TARGET
from rn_ssm.findings import Finding
from rn_ssm.model.bound import BoundModel

MAX_STEPS = 2_000_000
# After this many steps, it gives up at once on a pace that needs so many times MAX_STEPS.
_TELLING_STEPS = 2000
_HOPELESS = 100


class PolynomialState(NamedTuple):
    """Masses on a lattice.

    Attributes:
        log_pmf: The polynomial behind the masses, if the solver state says FITTED.
        solver_state: Laid out by `flow`.
        support: The first and last points that the count can be at. The polynomial ignores them.
        origin: The belief after the last row, to predict again from on a longer lattice.
        times: Those of the predictions since then.
    """

    lattice: Lattice1D
    masses: Floats
    log_pmf: Floats
    solver_state: Floats
    degree: int
    findings: tuple[Finding, ...] = ()
    tape: Tape = None
    support: tuple[float, float] = (0, math.inf)
    origin: PolynomialState | None = None
    times: tuple[float, ...] = ()

    @property
    def states(self) -> Floats:
        return self.lattice.states


def placed(
    bound: BoundModel, states: Floats, masses: Floats, time: float, degree: int
) -> PolynomialState:
    """A new belief from masses on some states, which are over (state, species)."""
    lattice, places = Lattice1D.through(bound, states, time)
    on_lattice = np.bincount(places, masses / masses.sum(), len(lattice.states)).astype(float)
    belief = PolynomialState(
        lattice, on_lattice, on_lattice, np.zeros(flow.SOLVER_STATE_SIZE), degree
    )
    if len(places) == 1:  # else it has tails beyond the states that were kept
        belief = belief._replace(support=(places[0], places[0]))
    return extended(bound, belief, time)


def extended(bound: BoundModel, belief: PolynomialState, time: float) -> PolynomialState:
    """The belief on a longer lattice, if there is one."""
    lattice = belief.lattice
    if lattice.is_open:
        lattice = lattice.grown(bound, time)
    masses = np.zeros(len(lattice.states))
    masses[: len(belief.masses)] = belief.masses
    solver_state = belief.solver_state.copy()
    solver_state[flow.FITTED] = False
    solver_state[flow.LAST_STEP] = 0
    return projected(
        belief._replace(lattice=lattice, masses=masses, log_pmf=masses, solver_state=solver_state)
    )


def projected(belief: PolynomialState) -> PolynomialState:
    """The member of the family that has the belief's moments."""
    matcher = Matcher.holding(belief.masses, belief.log_pmf, belief.degree)
    matcher.work[TARGET, : matcher.size] = belief.masses
    solver_state = belief.solver_state.copy()
    flow.settle(matcher, solver_state)
    return _read_back(belief, matcher, solver_state)


def advanced(
    bound: BoundModel, belief: PolynomialState, start: float, stop: float
) -> PolynomialState:
    """The belief at the end of a segment on which the rates are smooth."""
    most_steps = belief.solver_state[flow.STEPS] + MAX_STEPS
    elapsed = 0.0
    while elapsed < stop - start:
        segment = _segment(bound, belief.lattice, start, stop)
        matcher = Matcher.holding(belief.masses, belief.log_pmf, belief.degree)
        solver_state = belief.solver_state.copy()
        before = elapsed
        status, elapsed = flow.flow(segment, matcher, solver_state, elapsed)
        steps = solver_state[flow.STEPS] - belief.solver_state[flow.STEPS]
        reach = _HOPELESS * MAX_STEPS * (elapsed - before) / max(steps, 1)
        is_telling = steps > _TELLING_STEPS or elapsed == before
        is_hopeless = status == flow.PAUSED and is_telling and stop - start > reach
        now = start + elapsed
        if status == flow.INVALID:
            rates_on(bound, belief.states, Clock.at(now))  # it raises the error
        if status == flow.AT_BOUNDARY:
            matcher.work[MASS] = matcher.work[TARGET]
            belief = extended(bound, _read_back(belief, matcher, solver_state), now)
        else:
            belief = _read_back(belief, matcher, solver_state)
        if is_hopeless or solver_state[flow.STEPS] > most_steps or not belief.masses.sum() > 0.5:
            raise FilterError(
                f"At time {now:g}, the projection filter broke down, or needs more than "
                f"{MAX_STEPS:,} steps to reach {stop:g}. Check the rates, or try 'exact' or 'gpf'."
            )
    lowest, highest = belief.support
    if lowest == 0 and highest == math.inf:
        return belief
    if belief.lattice.jumps.min() < 0:
        lowest = 0
    if belief.lattice.jumps.max() > 0:
        highest = math.inf
    return belief._replace(support=(lowest, highest))


def _segment(bound: BoundModel, lattice: Lattice1D, start: float, stop: float) -> flow.Segment:
    return flow.Segment(
        generator=Generator.of(bound, Clock.at(start)),
        states=lattice.states,
        rates=lattice.rates.copy(),
        jumps=lattice.jumps,
        band=np.empty((len(lattice.states), 2 * max(lattice.reach, 1) + 1)),
        is_open=lattice.is_open,
        varies_in_time=bound.network.varies_in_time,
        start=start,
        length=stop - start,
    )


def _read_back(belief: PolynomialState, matcher: Matcher, solver_state: Floats) -> PolynomialState:
    return belief._replace(
        masses=matcher.work[MASS, : matcher.size].copy(),
        log_pmf=matcher.work[LOG_MASS, : matcher.size].copy(),
        solver_state=solver_state,
    )
