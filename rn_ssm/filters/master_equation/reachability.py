"""What a network's structure says about the states that have been dropped."""

import functools

import numpy as np
import sympy as sp

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.master_equation.tuning import TUNING
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import symbol
from rn_ssm.model.network import Network
from rn_ssm.process.events import after_events, timetable
from rn_ssm.process.starts import start_lattice

_BOUNDED_LAWS = frozenset({"Binomial", "BetaBinomial", "Exactly", "Uniform", "Beta"})
_WHOLE_SUPPORT = 1e-300


@functools.lru_cache(maxsize=128)
def forgets(network: Network) -> bool:
    """Whether every species is removed, and is made again from nothing.

    Such a network has no absorbing state and no conserved total, so it can regain dropped states.
    """
    removed = {name for each in network.reactions for name, n in each.change.items() if n < 0}
    if removed != set(network.species):
        return False
    absent = set(network.species)
    while absent:
        zeros = {symbol(name): sp.S.Zero for name in absent}
        able = [
            reaction
            for reaction in network.reactions
            if absent.isdisjoint(reaction.needs) and reaction.propensity.xreplace(zeros) != 0
        ]
        made = {name for each in able for name, n in each.change.items() if n > 0}
        made.update(name for each in able for name, _ in each.bursts)
        if absent.isdisjoint(made):
            return False
        absent -= made
    return True


def reachable_states(bound: BoundModel) -> Floats | None:
    """A small set that the process can never leave, over (state, variable), if there is one."""
    if any(law.family not in _BOUNDED_LAWS for _, law, _ in bound.random_starts()):
        return None
    network = bound.network
    if network.bursts or network.has_random_events:
        return None
    try:
        found = start_lattice(bound, _WHOLE_SUPPORT, TUNING.most_reachable_states)
        states = None if found is None else _closed(network, found[0])
        for time, events in timetable(bound).items():
            if states is None:
                break
            moved = after_events(bound, states, time, events)
            states = _closed(network, np.concatenate([states, moved]))
    except (InputError, FilterError):
        return None  # Mass may never reach the state at which an event is invalid.
    return states


def _closed(network: Network, states: Floats) -> Floats | None:
    distinct = np.unique(states, axis=0)
    if len(distinct) > TUNING.most_reachable_states:
        return None
    return _closure(network, frozenset(map(tuple, distinct.tolist())))


@functools.lru_cache(maxsize=128)
def _closure(network: Network, seeds: frozenset[tuple[float, ...]]) -> Floats | None:
    """All that any firings, and the resetting of counters, can make of these states."""
    changes = network.stoichiometry.T
    needs = [[each.needs.get(name, 0) for name in network.variables] for each in network.reactions]
    least = np.reshape(needs, changes.shape)
    found = set(seeds)
    pending = list(seeds)
    while pending:
        if len(found) > TUNING.most_reachable_states:
            return None
        state = np.array(pending.pop())
        reset = state * (np.arange(len(state)) < len(network.species))
        arrivals = [reset, *(state + changes[(state >= least).all(axis=1)])]
        new = {tuple(each.tolist()) for each in arrivals} - found
        found |= new
        pending += new
    return np.array(sorted(found))
