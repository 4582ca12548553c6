"""`start stationary`: how long the process takes to forget its given counts, if it ever does.

The rate equations are followed to their fixed point. The slowest eigenvalue of their Jacobian there
says how fast the last traces of the start fade. For a linear network that is exact. For any other
it is the linear noise approximation, so the cases where that is known to fail are refused.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import linalg

from rn_ssm.arrays import Flags, Floats
from rn_ssm.errors import FilterError, InputError, listing
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.domains import LARGEST_COUNT
from rn_ssm.model.expressions import TIME, symbol
from rn_ssm.model.functions import Earliest
from rn_ssm.model.network import Network
from rn_ssm.model.polynomials import degree
from rn_ssm.model.values import Valuation
from rn_ssm.process.rate_equations import RateEquations
from rn_ssm.process.starts import start_normal
from rn_ssm.process.steps import drift_values


class _Tuning(NamedTuple):
    """What counts as forgotten, as zero and as another state."""

    # The start fades to e⁻¹⁶ = 1e-7. Each mode may also be a stage of delay in a chain.
    e_folds: int = 16
    e_folds_per_mode: int = 2
    # An eigenvalue this small beside the largest is 0, but for the rounding of the differences.
    zero_rate: float = 1e-9
    # A chance of a further event that is below this counts as none.
    no_chance: float = 1e-3
    # Other stable states are looked for from at most this many starts, this many times as far out.
    most_probes: int = 16
    probe_reach: float = 100.0
    same_point: float = 0.1
    most_siphons: int = 64


_TUNING = _Tuning()


def before_start(bound: BoundModel) -> BoundModel:
    """The process that leads up to a stationary start: the same, but without events."""
    if "before start" not in bound.cache:
        network = _without_events(bound.network, bound.network.places)
        valuation = Valuation(network, bound.valuation.free, bound.valuation.tables)
        bound.cache["before start"] = BoundModel(valuation, bound.overrides, bound.max_events)
    return bound.cache["before start"]


@functools.lru_cache(maxsize=128)
def _without_events(network: Network, places: tuple[str, ...]) -> Network:
    not_yet = {sp.Le(Earliest(time), TIME): sp.false for time in network.parameter_change_times}
    not_yet |= {condition.canonical: sp.false for condition in not_yet}
    reactions = []
    for reaction in network.reactions:
        tree = reaction.rate.tree.xreplace(not_yet)
        if tree.has(TIME):
            raise InputError(
                f"{reaction.where}: the rate of {reaction.label} depends on time, so there is no "
                "stationary distribution to start from. To change a rate after a stationary "
                "start, use an event, as in 'at 0: k = 2'."
            )
        reactions.append(reaction._replace(rate=reaction.rate._replace(tree=tree)))
    if network.triggers:
        raise _cannot_judge(network, "'when' events act on it")
    return dataclasses.replace(network, reactions=tuple(reactions), events=(), is_stationary=False)


def in_whole_steps(bound: BoundModel, duration: float) -> float:
    """A settling time that a stepped model covers in steps of its own length."""
    if bound.step is None:
        return duration
    # However fast the reactions are, a change takes a step to pass from species to species.
    return bound.step * (math.ceil(duration / bound.step) + len(bound.network.species))


def settling_time(bound: BoundModel) -> float:
    """How long to run `before_start(bound)` from the given start for it to be stationary.

    Raises:
        InputError: There is no stationary distribution.
        FilterError: The time cannot be judged, as when noise switches between stable states.
    """
    if "settling time" not in bound.cache:
        with np.errstate(all="ignore"):
            bound.cache["settling time"] = _settling_time(before_start(bound))
    return bound.cache["settling time"]


def _settling_time(bound: BoundModel) -> float:
    network = bound.network
    state = start_normal(bound)[0]
    drift_time = _settle_reals(bound, state)
    equations = RateEquations(bound, state)
    start = state[: len(network.species)]
    if not equations.basis.size:
        return drift_time
    if _is_linear(network):
        time = _linear_settling_time(equations, start)
        if time is not None:
            return drift_time + time
    (end,), (travel_time,), (is_fixed,) = equations.follow(start[None])
    if end.max() > LARGEST_COUNT:
        raise _none(network, f"{network.species[end.argmax()]} grows without bound")
    if not is_fixed:
        raise _cannot_judge(network, "its rate equations do not come to rest")
    rates = _relaxation_rates(equations, end, travel_time)
    _require_no_extinction(equations, end)
    _require_no_hard_stop(equations, end)
    if len(rates) == equations.basis.shape[1]:
        _require_one_stable_state(equations, end)
    return float(drift_time + travel_time + _fading_time(rates))


def _fading_time(rates: Floats, distance: float = 0.0) -> float:
    """For modes with these rates, and a start this many molecules from the fixed point."""
    if not len(rates):
        return 0.0
    slowest = (_TUNING.e_folds + np.log1p(distance)) / rates.min()
    return float(slowest + _TUNING.e_folds_per_mode * (1 / rates).sum())


def _linear_settling_time(equations: RateEquations, start: Floats) -> float | None:
    """None unless every mode fades."""
    (propensities,), (jacobian,) = equations.linearise(start[None])
    rates = -np.linalg.eigvals(jacobian).real
    if rates.min() <= _TUNING.zero_rate * abs(rates).max():
        return None
    velocity = equations.basis.T @ equations.changes @ propensities
    return _fading_time(rates, math.hypot(*np.linalg.solve(jacobian, velocity)))


def _settle_reals(bound: BoundModel, state: Floats) -> float:
    """Put each Ornstein–Uhlenbeck variable at its mean. Returns the time that they need."""
    network = bound.network
    time = 0.0
    for i, (mean, rate, sd) in enumerate(zip(*drift_values(bound), strict=True)):
        if rate > 0:
            state[len(network.species) + i] = mean
            time = max(time, _TUNING.e_folds / rate)
        elif sd > 0:
            raise _none(network, f"the random walk {network.reals[i].name} spreads without bound")
    return time


def _relaxation_rates(equations: RateEquations, end: Floats, travel_time: float) -> Floats:
    """The rates at which displacements fade, without the directions in which nothing moves."""
    network = equations.network
    propensities, jacobians = equations.linearise(end[None])
    eigenvalues, left = linalg.eig(jacobians[0], left=True, right=False)
    fastest = abs(eigenvalues).max()
    is_neutral = abs(eigenvalues.real) <= _TUNING.zero_rate * fastest
    jumps = abs(left.conj().T @ equations.basis.T @ equations.changes)
    spreading = jumps**2 @ propensities[0]
    is_noisy = spreading * max(travel_time, 1 / fastest if fastest else np.inf) > _TUNING.no_chance
    if (is_neutral & is_noisy).any():
        raise _cannot_judge(network, "nothing pulls its counts back, so they wander")
    # An unstable point without noise, such as an epidemic without a case, is never left.
    if (~is_neutral & (eigenvalues.real > 0) & (spreading > 0)).any():
        raise _cannot_judge(network, "its fixed point is unstable, as in an oscillator")
    return -eigenvalues.real[~is_neutral & (eigenvalues.real < 0)]


def _require_no_extinction(equations: RateEquations, end: Floats) -> None:
    """Species that only their own presence can replenish, a siphon, die out in the end.

    They cannot if they share a conserved total, so each of those is left out in turn.
    """
    is_used = (equations.changes < 0) @ (equations.propensities(np.rint(end)[None])[0] > 0)
    pending = [(equations.changes < 0).any(axis=1)]
    for _ in range(_TUNING.most_siphons):
        if not pending:
            return
        siphon = _largest_siphon(equations, end, pending.pop())
        if not (siphon & is_used).any():
            continue
        conserved = np.flatnonzero(equations.conserved(siphon, end))
        if not len(conserved):
            names = listing(np.array(equations.network.species)[siphon & is_used])
            raise _cannot_judge(equations.network, f"{names} can linger for ages, and then die out")
        pending += [siphon & (np.arange(len(end)) != i) for i in conserved]


def _largest_siphon(equations: RateEquations, end: Floats, among: Flags) -> Flags:
    while True:
        without = np.where(among, 0.0, np.ceil(end))
        is_made = (equations.changes > 0) @ (equations.propensities(without[None])[0] > 0)
        if not (among & is_made).any():
            return among
        among = among & ~is_made


def _require_no_hard_stop(equations: RateEquations, end: Floats) -> None:
    """A rate that does not fade as its reactant runs out makes a queue, which settles slowly."""
    network = equations.network
    for j, reaction in enumerate(network.reactions):
        for name, least in reaction.needs.items():
            i = network.species.index(name)
            if end[i] < least and not reaction.mass_action and equations.is_cut_off(end, i, j):
                raise _cannot_judge(network, f"{reaction.label} stops abruptly as {name} runs out")


def _require_one_stable_state(equations: RateEquations, end: Floats) -> None:
    """Start again far out along each reaction's direction, which keeps the conserved totals."""
    directions = np.unique(np.hstack([equations.changes, -equations.changes]), axis=1).T
    room = np.where(directions < 0, end / -directions, np.inf).min(axis=1)
    lengths = np.minimum(room, _TUNING.probe_reach * (1 + end.max()))
    probes = np.maximum(end + lengths[:, None] * directions, 0)
    chosen = np.linspace(0, len(probes) - 1, min(len(probes), _TUNING.most_probes)).astype(int)
    others, _, is_fixed = equations.follow(probes[chosen])
    is_apart = (abs(others - end) > 1 + _TUNING.same_point * end).any(axis=1)
    for other in others[is_fixed & is_apart]:
        if np.linalg.eigvals(equations.linearise(other[None])[1][0]).real.max() < 0:
            states = " and ".join(equations.bound.describe(each.round()) for each in (end, other))
            raise _cannot_judge(equations.network, f"noise switches it between {states}")


@functools.lru_cache(maxsize=128)
def _is_linear(network: Network) -> bool:
    """Whether each propensity is affine in the counts, and falls to 0 with what it removes."""
    xs = list(map(symbol, network.species))
    return all(
        degree(each.propensity, xs) <= 1 and (each.mass_action or not each.needs)
        for each in network.reactions
    )


def _none(network: Network, cause: str) -> InputError:
    where = network.place_of("start")
    return InputError(f"{where}: there is no stationary distribution, because {cause}.")


def _cannot_judge(network: Network, cause: str) -> FilterError:
    return FilterError(
        f"{network.place_of('start')}: this method cannot tell when the process is stationary, "
        f"if ever, because {cause}. Try 'exact', or replace 'start stationary' by an early start "
        "time."
    )
