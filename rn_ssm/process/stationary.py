"""`start stationary`: how long the process takes to forget its given counts, if it ever does.

The rate equations are followed to their fixed point. The slowest eigenvalue of their Jacobian there
says how fast the last traces of the start fade. For a linear network that is exact. For any other
it is the linear noise approximation, so the cases where that is known to fail are refused.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import linalg

from rn_ssm.arrays import Flags, Floats
from rn_ssm.errors import FilterError, InputError, listing
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.domains import LARGEST_COUNT
from rn_ssm.model.expressions import TIME, Expression, symbol
from rn_ssm.model.functions import Earliest, Lookup, Remainder, Staircase
from rn_ssm.model.network import Network
from rn_ssm.model.polynomials import degree
from rn_ssm.model.values import Valuation
from rn_ssm.process.dwell import memory_time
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
    # A species is rarely seeded if it would have under this many molecules without its own help.
    rare: float = 0.5
    # The most events on one path that are spent on waiting for such seeds: about 10 ms.
    most_events: float = 2e6
    # A switch is tested so long before the start, which is well beyond the clock's rounding.
    just_before: float = 1e-9


_TUNING = _Tuning()


def before_start(bound: BoundModel) -> BoundModel:
    """The process that leads up to a stationary start: no events, and its rates held still."""
    if "before start" not in bound.cache:
        network = _without_events(bound.network, bound.network.places)
        valuation = Valuation(network, bound.valuation.free, bound.valuation.tables)
        bound.cache["before start"] = BoundModel(valuation, bound.overrides, bound.max_events)
    return bound.cache["before start"]


@functools.lru_cache(maxsize=128)
def _without_events(network: Network, places: tuple[str, ...]) -> Network:
    reactions = []
    for reaction in network.reactions:
        tests = (x for x in reaction.rate.tree.atoms(sp.Rel) if Earliest in map(type, x.args))
        # The answer of each for a time before the change.
        not_yet = {x: x.func(*(int(side != TIME) for side in x.args)) for x in tests}
        tree = reaction.rate.tree.xreplace(not_yet)
        text = reaction.rate.text
        if tree.has(TIME):
            tree = _just_before(tree, network.start_time)
            text += " before the start"  # networks that print alike share their kernels
        if tree.has(TIME, sp.zoo, sp.nan, sp.I):
            raise InputError(
                f"{reaction.where}: the rate of {reaction.label} depends on time through a cycle "
                "or a covariate, or has no value at the start, so there is no stationary "
                "distribution to start from. Give the rate at rest, as in 'k if time <= 0 else "
                "...', or use an early start time."
            )
        reactions.append(reaction._replace(rate=Expression(tree, text)))
    if network.triggers:
        raise _cannot_judge(network, "'when' events act on it")
    return dataclasses.replace(network, reactions=tuple(reactions), events=(), is_stationary=False)


def _just_before(tree: sp.Basic, start: float, in_switch: bool = False) -> sp.Basic:
    """A rate as it was just before the start. Cycles and tables have no such rest, and stay."""
    if tree == TIME:
        return sp.Float(start - in_switch * _TUNING.just_before * max(abs(start), 1))
    if not tree.has(TIME) or isinstance(tree, sp.sin | sp.cos | Remainder | Lookup):
        return tree
    in_switch |= isinstance(tree, sp.Rel | Staircase)
    parts = (_just_before(part, start, in_switch) for part in tree.args)
    options = {"evaluate": False} if isinstance(tree, sp.Min | sp.Max) else {}
    return tree.func(*parts, **options)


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
    return _settling(bound).time


def mixing_time(bound: BoundModel) -> float:
    """`settling_time` for simulated paths, which must also wait for any rare seed to take hold."""
    time, equations, end, slowest = _settling(bound)
    if equations is None:
        return time
    if "seeding time" not in bound.cache:
        with np.errstate(all="ignore"):
            bound.cache["seeding time"] = _seeding_time(equations, end, slowest)
    return time + bound.cache["seeding time"]


class _Settling(NamedTuple):
    """The time; and, if a nonlinear network relaxes, its fixed point and its slowest rate there."""

    time: float
    equations: RateEquations | None = None
    end: Floats = np.empty(0)
    slowest: float = 0.0


def _settling(bound: BoundModel) -> _Settling:
    if "settling" not in bound.cache:
        with np.errstate(all="ignore"):
            found = _settle(before_start(bound))
        time = found.time + memory_time(before_start(bound))
        if math.isnan(time):
            raise _cannot_judge(bound.network, "a dwell time in a loop may keep it swinging")
        bound.cache["settling"] = found._replace(time=time)
    return bound.cache["settling"]


def _settle(bound: BoundModel) -> _Settling:
    network = bound.network
    state = start_normal(bound)[0]
    drift_time = _settle_reals(bound, state)
    equations = RateEquations(bound, state)
    start = state[: len(network.species)]
    if not equations.basis.size:
        return _Settling(drift_time)
    if is_linear(network):
        time = _linear_settling_time(equations, start)
        if time is not None:
            return _Settling(drift_time + time)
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
    time = float(drift_time + travel_time + _fading_time(rates))
    return _Settling(time, equations, end, rates.min()) if len(rates) else _Settling(time)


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
    for siphon in _siphons(equations, end, np.zeros(len(end))):
        names = listing(np.array(equations.network.species)[siphon & _is_used(equations, end)])
        raise _cannot_judge(equations.network, f"{names} can linger for ages, and then die out")


def _seeding_time(equations: RateEquations, end: Floats, slowest: float) -> float:
    """The time to forget whether species that mostly replenish themselves were absent at first.

    The rate equations grow at once from a fraction of a molecule. The process waits for a whole
    one, as an epidemic does for an imported case, and most of those may fail to spread.
    """
    turnover = _inflow(equations, np.ceil(end)) / np.maximum(end, 1)
    rates, (jacobian,) = equations.linearise(end[None])
    jumps = equations.basis.T @ equations.changes
    start = equations.state[: len(end)]
    time = 0.0
    for group in _siphons(equations, end, _TUNING.rare * turnover):
        seeds = _inflow(equations, np.where(group, 0.0, np.ceil(end)))[group].sum()
        escape = seeds * min(1, slowest / turnover[group].max())
        total = equations.basis.T @ group
        covariance = linalg.solve_continuous_lyapunov(jacobian, -jumps * rates @ jumps.T)
        variance = total @ covariance @ total
        # A fall to 0 from z sds above it has a chance of about exp(−z²/2). Half that is relied on.
        is_safe = end[group].sum() ** 2 / variance / 4 > _TUNING.e_folds + np.log(slowest / escape)
        if is_safe and start[group].sum() >= end[group].sum() / 2:
            continue
        time = max(time, _TUNING.e_folds / escape)
        step = equations.bound.step
        if not time * (rates.size / step if step else rates.sum()) <= _TUNING.most_events:
            names = listing(np.array(equations.network.species)[group])
            cause = f"{names} can be absent for ages between rare arrivals"
            if is_safe:
                cause += f" (unless it starts near {equations.bound.describe(end.round())})"
            raise _cannot_judge(equations.network, cause)
    return time


def _inflow(equations: RateEquations, counts: Floats) -> Floats:
    """The rate at which each species is made."""
    return np.maximum(equations.changes, 0) @ equations.propensities(counts[None])[0]


def _is_used(equations: RateEquations, end: Floats) -> Flags:
    return (equations.changes < 0) @ (equations.propensities(np.rint(end)[None])[0] > 0)


def _siphons(equations: RateEquations, end: Floats, trickle: Floats) -> Iterator[Flags]:
    """Sets of species that can all be absent, and are then made no faster than `trickle`.

    They cannot be if they share a conserved total, so each of those is left out in turn.
    """
    is_used = _is_used(equations, end)
    pending = [(equations.changes < 0).any(axis=1)]
    for _ in range(_TUNING.most_siphons):
        if not pending:
            return
        siphon = pending.pop()
        while True:
            is_made = _inflow(equations, np.where(siphon, 0.0, np.ceil(end))) > trickle
            if not (siphon & is_made).any():
                break
            siphon = siphon & ~is_made
        if (siphon & is_used).any():
            conserved = np.flatnonzero(equations.conserved(siphon, end))
            if not len(conserved):
                yield siphon
            pending += [siphon & (np.arange(len(end)) != i) for i in conserved]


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
def is_linear(network: Network) -> bool:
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
