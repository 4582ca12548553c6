"""Which species have exact counts, and which variables the axes are made of.

Some species are badly served by Gaussians, however narrow. One with a few copies at most, such as a
promoter, is always exact. One that can die out for good, or of which a single molecule matters, is
exact while it is rare and continuous above a ceiling, so its cost does not grow with its count.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import sympy as sp

from rn_ssm.arrays import Flags, Floats
from rn_ssm.filters.mixture.equations import Layout
from rn_ssm.filters.mixture.system import Roles
from rn_ssm.filters.mixture.tuning import RULES
from rn_ssm.filters.moments.structure import structure_of
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import Evaluator, evaluator, names_in, symbol
from rn_ssm.model.functions import Group
from rn_ssm.model.network import Network
from rn_ssm.model.polynomials import degree
from rn_ssm.process.propensities import rate_laws
from rn_ssm.process.starts import start_normal

NO_CEILING = 2**62


def choose_roles(bound: BoundModel, named: Sequence[str] | None, automatic: bool) -> Roles:
    """Each variable's role.

    Args:
        bound: The model.
        named: The species that the user wants exact at every count, or None.
        automatic: Whether to choose discrete species when none are named.
    """
    network = bound.network
    ceilings: dict[int, int] = {}
    partial: dict[int, int] = {}
    if named or (named is None and automatic):
        largest = _largest_counts(bound)
        barred = noisy_species(network)
        if named:
            always = list(map(network.species.index, named))
        else:
            always = [a for a in _promoters(network, largest) if a not in barred]
            partial = _rare_species(bound, frozenset(always))
            if not barred.isdisjoint(partial):
                partial = {}
        for a in always:
            ceilings[a] = int(largest[a]) + 1 if largest[a] <= RULES.few else NO_CEILING
    return _roles(network, tuple(sorted((ceilings | partial).items())), tuple(partial))


def noisy_species(network: Network) -> set[int]:
    """Those that gamma noise moves in continuous time, by more than single jumps can."""
    if network.step is not None:
        return set()
    noisy = (each for each in network.reactions if each.noise)
    return {network.species.index(name) for each in noisy for name in each.change}


@functools.lru_cache(maxsize=128)
def _roles(
    network: Network, ceilings: tuple[tuple[int, int], ...], partial: tuple[int, ...]
) -> Roles:
    discrete = [a for a, _ in ceilings]
    jumps = Layout(network, tuple(discrete)).jumps
    always = set(discrete).difference(partial)
    is_watched = np.zeros(len(network.reactions), np.int64)
    is_watched[structure_of(network).watched] = 1
    return Roles(
        counts=len(network.species),
        moving=len(network.variables),
        discrete=np.array(discrete, np.int64),
        ceilings=np.array([ceiling for _, ceiling in ceilings], np.int64),
        is_partial=np.array([a in partial for a in discrete], np.int64),
        changes=network.stoichiometry[discrete][:, jumps].T.copy(),
        gridded=np.array(_gridded(network, always), np.int64),
        is_watched=is_watched,
        varies_in_time=int(bool(network.varies_in_time)),
    )


def _gridded(network: Network, exact: set[int]) -> list[int]:
    """The continuous variables that enter a rate nonlinearly or are observed; or else all."""
    xs = [symbol(name) for name in network.reported]
    nonlinear: set[str] = set()
    for reaction in network.reactions:
        h = reaction.propensity
        if degree(h, xs) > 1:
            used = [x for x in xs if x in h.free_symbols]
            nonlinear.update(x.name for x in used if degree(h.diff(x), used) > 0)
            nonlinear.update(x.name for x in used if degree(h, [x]) > 1)
    continuous = [a for a in range(len(xs)) if a not in exact]
    if not any(network.reported[a] in nonlinear for a in continuous):
        return continuous
    observed = observed_variables(network)
    return [a for a in continuous if network.reported[a] in nonlinear or a in observed]


def _promoters(network: Network, largest: Floats) -> list[int]:
    """The species with few copies, fewest first, for as long as their combinations are few."""
    chosen: list[int] = []
    combinations = 1.0
    A = network.stoichiometry
    for a in np.argsort(largest, kind="stable").tolist():
        if largest[a] > RULES.few:
            break
        # A count that the chosen ones decide, as a promoter's last state is, costs nothing.
        is_free = _rank(network, (*chosen, a)) > _rank(network, tuple(chosen))
        more = largest[a] + 1 if is_free else 1
        if A[a].any() and combinations * more <= RULES.most_combinations:
            chosen.append(a)
            combinations *= more
    return chosen


@functools.lru_cache(maxsize=1024)
def _rank(network: Network, species: tuple[int, ...]) -> int:
    return int(np.linalg.matrix_rank(network.stoichiometry[list(species)])) if species else 0


def _largest_counts(bound: BoundModel) -> Floats:
    """Each species' largest count if that is few, and otherwise infinity."""
    network = bound.network
    species = len(network.species)
    means, covariance = start_normal(bound)
    highest = np.ceil(means + RULES.start_reach * np.sqrt(covariance.diagonal()))[:species]
    for a, law, _ in bound.random_starts():
        if a < species and law.family == "Binomial":
            highest[a] = evaluator(law.arguments[0])(bound.values)
    highest = np.minimum(highest, RULES.few + 1)
    # Each event may add to a conserved total, while a limit by rates depends on the highest alone.
    added = highest.copy()
    for event in network.timed_events:
        for name, value in event.changes:
            if name in network.species:
                a = network.species.index(name)
                new = _highest_after(bound, name, value.tree, highest[a])
                added[a] = min(added[a] + new, RULES.few + 1)
                highest[a] = max(highest[a], new)
    largest = np.array(_conserved_limits(network, tuple(added.tolist())))
    for a in np.flatnonzero((highest <= RULES.few) & (largest > RULES.few)):
        largest[a] = _limit_by_rates(bound, a, highest[a])
    return largest


def _highest_after(bound: BoundModel, name: str, value: sp.Expr, before: float) -> float:
    """The most that an event can set a species to, if it is a constant or a flip like 1 − G."""
    network = bound.network
    if network.is_constant(value):
        return float(np.rint(evaluator(value)(bound.values)))
    if not network.is_constant(value.xreplace({symbol(name): 0})):
        return RULES.few + 1
    counts = np.arange(max(before, 1) + 1)
    with np.errstate(all="ignore"):
        after = np.max(evaluator(value)({**bound.values, name: counts}))
    return counts[-1] if after <= counts[-1] else RULES.few + 1


@functools.lru_cache(maxsize=128)
def _conserved_limits(network: Network, highest: tuple[float, ...]) -> list[float]:
    """x_a ≤ c·x(0), for any c ≥ 0 with c_a = 1 whose total no reaction raises."""
    from scipy.optimize import linprog  # slow to import

    A = network.stoichiometry[: len(highest)]
    limits = []
    for a, start in enumerate(highest):
        limit = np.inf
        if start <= RULES.few:
            bounds = [(b == a, 0 if each > RULES.few else None) for b, each in enumerate(highest)]
            best = linprog(highest, A_ub=A.T, b_ub=np.zeros(A.shape[1]), bounds=bounds)
            if best.success and best.fun < RULES.few + 1 - 1e-6:
                limit = np.floor(best.fun + 1e-6)
        limits.append(limit)
    return limits


def _limit_by_rates(bound: BoundModel, a: int, start: float) -> float:
    """The count at which every rate that raises species a is 0, as k (1 − G) is at 1."""
    network = bound.network
    name = network.species[a]
    raising = [each for each in network.reactions if each.change.get(name, 0) > 0]
    if not all(each.change[name] == 1 and name in names_in(each.propensity) for each in raising):
        return np.inf
    counts = np.arange(start, RULES.few + 1)
    states = np.empty((len(RULES.trial_counts), len(counts), len(network.variables)))
    states[...] = np.reshape(RULES.trial_counts, (-1, 1, 1))
    states[..., a] = counts
    # A rate may be waiting for its time. A covariate's table need not reach any later one.
    delays = RULES.trial_delays if network.varies_in_time and not network.covariates else (0.0,)
    is_on = np.zeros(len(counts), dtype=bool)
    for delay, reaction in itertools.product(delays, raising):
        with np.errstate(all="ignore"):
            rates = evaluator(reaction.propensity)(bound.at(states, network.start_time + delay))
        is_on |= (rates > 0).any(axis=0)
    # A rate that is 0 only below some count is no limit.
    stops = is_on[::-1].cumsum()[::-1] == 0
    is_limited = stops.any() and (counts[stops][0] > start or start > 0)
    return counts[stops][0] if is_limited else np.inf


def _rare_species(bound: BoundModel, exact: frozenset[int]) -> dict[int, int]:
    """The species that are exact while they are rare, and their ceilings."""
    ceilings = {}
    if mortal := _mortal_species(bound.network, exact):
        ceilings = dict.fromkeys(mortal, RULES.mortal_ceilings[len(mortal)])
    elif len(potent := set(_potent_species(bound)) - exact) in RULES.potent_ceilings:
        ceilings = dict.fromkeys(sorted(potent), RULES.potent_ceilings[len(potent)])
    grainy = _grainy_species(bound) - exact
    count = len(grainy.union(ceilings))
    if count in RULES.grainy_ceilings:
        ceilings |= dict.fromkeys(sorted(grainy), RULES.grainy_ceilings[count])
    return ceilings


def _potent_species(bound: BoundModel) -> list[int]:
    """Those of which one molecule, against none, makes a marked difference to a rate."""
    network = bound.network
    species = len(network.species)
    # For each species in turn, the states in which it alone is at 0 and at 1.
    states = np.full((2, species, len(network.variables)), RULES.bystanders)
    states[:, range(species), range(species)] = [[0.0], [1.0]]
    with np.errstate(all="ignore"):
        without, with_one = rate_laws(bound, states, network.start_time).transpose(1, 0, 2)
        is_marked = np.abs(with_one - without) > RULES.marked_change * np.abs(with_one + without)
        A = network.stoichiometry[:species].T
        # Where it would settle if it were made as at 0, and each molecule went as the first does.
        levels = (A.clip(min=0) * without).sum(axis=0) / -(A.clip(max=0) * with_one).sum(axis=0)
    is_linear = _linear_uses(network)
    is_potent = is_marked & (A >= 0) & (~is_linear | (np.abs(levels) < RULES.low_level))
    return np.flatnonzero(is_potent.any(axis=0)).tolist()


@functools.lru_cache(maxsize=128)
def _linear_uses(network: Network) -> Flags:
    """Whether a propensity is affine in a species, over (reaction, species)."""
    xs = list(map(symbol, network.species))
    return np.array([[degree(each.propensity, [x]) <= 1 for x in xs] for each in network.reactions])


@functools.lru_cache(maxsize=128)
def _mortal_species(network: Network, exact: frozenset[int]) -> tuple[int, ...]:
    """Those that breed, directly or through others, and those whose removal stops dead at 0.

    A species breeds if it is needed for a reaction that does not use it up, and whose product leads
    back to it. All the species on the shortest way back are counted, as E is in an SEIR model.
    """
    free = [name for a, name in enumerate(network.species) if a not in exact]
    makes: dict[str, set[str]] = {name: set() for name in free}
    catalysed = []
    mortal = set()
    for reaction in network.reactions:
        change = reaction.change
        products = [name for name in free if change.get(name, 0) > 0]
        for name in free:
            if _vanishes_without(reaction.propensity, name):
                makes[name].update(products)
                if change.get(name, 0) >= 0:
                    catalysed += [(name, product) for product in products]
            elif change.get(name, 0) < 0:
                mortal.add(name)
    for name, product in catalysed:
        mortal.update(_shortest_path(makes, product, name))
    found = tuple(sorted(map(network.species.index, mortal)))
    return found if len(found) in RULES.mortal_ceilings else ()


def _vanishes_without(rate: sp.Expr, name: str) -> bool:
    """Whether a rate needs this species, but for a trickle such as the ι in S (I + ι)."""
    x = symbol(name)
    if x not in rate.free_symbols:
        return False
    if rate == x:
        return True
    if rate.is_Pow:
        return not rate.exp.could_extract_minus_sign() and _vanishes_without(rate.base, name)
    if isinstance(rate, Group):
        return _vanishes_without(rate.args[0], name)
    if rate.is_Add:
        terms = (term for term in rate.args if not term.could_extract_minus_sign())
        return any(_vanishes_without(term, name) for term in terms)
    if isinstance(rate, sp.Piecewise):
        return any(_vanishes_without(branch, name) for branch, _ in rate.args)
    is_product = rate.is_Mul or isinstance(rate, sp.Min | sp.Max)
    return is_product and any(_vanishes_without(each, name) for each in rate.args)


def _shortest_path(edges: dict[str, set[str]], start: str, end: str) -> list[str]:
    """By breadth-first search, with both ends. It is empty if there is none."""
    paths = [[start]]
    seen = {start}
    for path in paths:
        if path[-1] == end:
            return path
        for name in sorted(edges[path[-1]] - seen):
            seen.add(name)
            paths.append([*path, name])
    return []


def _grainy_species(bound: BoundModel) -> set[int]:
    """Those that come in bursts or pairs, that an event cuts, or that are read to a molecule."""
    network = bound.network
    found = set(_grainy_by_structure(network))
    for species, gain, sd in _normal_readings(network):
        if sd(bound.values) < RULES.sharp_sd * abs(gain(bound.values)):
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
    is_lumpy = (changes.max(axis=1, initial=0) >= RULES.burst) | (
        np.gcd.reduce(changes, axis=1) > 1
    )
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
