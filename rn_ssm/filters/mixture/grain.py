"""Species whose single counts show, even where they are in the tens."""

import functools

import numpy as np

from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import Evaluator, evaluator, names_in, symbol
from rn_ssm.model.network import Network
from rn_ssm.model.polynomials import degree

# A reaction that makes this many at once is a burst.
_BURST = 3
# A normal reading with less noise, in molecules, has a peak at each count.
_SHARP_SD = 0.6


def grainy_species(bound: BoundModel) -> set[int]:
    """Those that come in bursts or pairs, that an event cuts, or that are read to a molecule."""
    network = bound.network
    found = set(_grainy_by_structure(network))
    for species, gain, sd in _normal_readings(network):
        if sd(bound.values) < _SHARP_SD * abs(gain(bound.values)):
            found.add(species)
    return found


@functools.lru_cache(maxsize=128)
def _normal_readings(network: Network) -> list[tuple[int, Evaluator, Evaluator]]:
    """The species, gain and sd of each normal reading of one species with a constant gain."""
    readings = []
    for _, law, _ in network.observations:
        if law.family != "Normal" or not network.is_constant(law.arguments[1]):
            continue
        mean, sd = law.arguments
        used = names_in(mean).intersection(network.variables)
        if len(used) != 1 or not used <= set(network.species):
            continue
        [name] = used
        gain = mean.diff(symbol(name))
        if degree(mean, [symbol(name)]) == 1 and network.is_constant(gain):
            readings.append((network.species.index(name), evaluator(gain), evaluator(sd)))
    return readings


@functools.lru_cache(maxsize=128)
def _grainy_by_structure(network: Network) -> frozenset[int]:
    changes = network.stoichiometry[: len(network.species)].astype(np.int64)
    is_lumpy = (changes.max(axis=1, initial=0) >= _BURST) | (np.gcd.reduce(changes, axis=1) > 1)
    found = set(np.flatnonzero(is_lumpy).tolist())
    xs = list(map(symbol, network.variables))
    for event in network.timed_events:
        for _, value in event.changes:
            if degree(value.tree, xs) > 1:
                found.update(map(network.species.index, names_in(value.tree) & {*network.species}))
    return frozenset(found)


@functools.lru_cache(maxsize=128)
def observed_variables(network: Network) -> list[int]:
    """The indices of those that the observation laws use."""
    used = names_in(*(tree for each in network.observations for tree in each.law.arguments))
    return [a for a, name in enumerate(network.variables) if name in used]
