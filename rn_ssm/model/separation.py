"""The parts of a network that cannot affect each other, each as a network of its own."""

import dataclasses
import functools
from collections.abc import Iterator, Set
from typing import NamedTuple

import sympy as sp

from rn_ssm.model.arithmetic import replaced
from rn_ssm.model.expressions import Expression, names_in, names_of, symbol
from rn_ssm.model.indexing import NO_INDEXES
from rn_ssm.model.laws import Law
from rn_ssm.model.network import Network
from rn_ssm.model.partition import joined
from rn_ssm.model.parts import Observation

# Every filter expects a column, so a part that no data see gets one that is always empty.
_UNREAD = Observation(("(unread)",), Law("Normal", (sp.S.Zero, sp.S.One), "Normal(0, 1)"), "")


class Part(NamedTuple):
    """Its network, and where its variables and columns stand in the whole one."""

    network: Network
    variables: list[int]
    columns: list[int]


def readings(network: Network) -> Iterator[set[str]]:
    """The names that each observation reads."""
    return (names_in(*each.law.arguments) for each in network.observations)


def interactions(network: Network) -> Iterator[set[str]]:
    """Sets of names, with the variables that one reaction, event or start ties together."""
    sharing: dict[str, set[str]] = {}
    for reaction, change in zip(network.reactions, network.touched, strict=True):
        names = {*names_of(reaction.rate.tree), *dict(reaction.reactants), *change}
        yield names
        if reaction.noise:
            sharing.setdefault(reaction.noise, set()).update(change)
    yield from sharing.values()
    for timed, trigger, changes, _ in network.events:
        each = [{name, *names_of(value.tree)} for name, value in changes]
        yield from each if timed else [names_in(trigger.tree).union(*each)]
    sources: dict[str, set[str]] = {}
    for name, tree in network.definitions:
        sources[name] = {x for used in names_of(tree) for x in (used, *sources.get(used, ()))}
        sources[name] &= network.position.keys()
        yield {name, *sources[name]}


@functools.lru_cache(maxsize=32)
def independent_parts(network: Network, zeros: frozenset[str] = frozenset()) -> list[Part]:
    """Those of a network in which these parameters are 0. A whole one is its own only part."""
    groups = _groups(network)
    if zeros and len(more := _groups(pruned := _without(network, zeros))) > len(groups):
        network, groups = pruned, more
    if len(groups) == 1:
        return [
            Part(network, list(range(len(network.variables))), list(range(len(network.columns))))
        ]
    owners = {name: i for i, group in enumerate(groups) for name in group}

    def owner(names: Set[str]) -> int:
        return next((owners[name] for name in names if name in owners), 0)

    reactions: list[list[int]] = [[] for _ in groups]
    for j, (reaction, change) in enumerate(zip(network.reactions, network.touched, strict=True)):
        reactions[owner({*change, *dict(reaction.reactants)})].append(j)
    observations: list[list[int]] = [[] for _ in groups]
    for k, names in enumerate(readings(network)):
        observations[owner(names)].append(k)
    return list(map(functools.partial(_part, network), groups, reactions, observations))


def _groups(network: Network) -> list[list[str]]:
    """Variables that take part in no reaction go with the first group."""
    groups = joined(network.variables, [*interactions(network), *readings(network)])
    moved = {name for change in network.touched for name in change}
    idle = [group[0] for group in groups if moved.isdisjoint(group)]
    active = [group[0] for group in groups if not moved.isdisjoint(group)]
    return joined(network.variables, [*groups, active[:1] + idle])


def _without(network: Network, zeros: frozenset[str]) -> Network:
    """With no term of a rate that one of these multiplies."""
    factors = set(map(symbol, zeros))
    reactions = []
    for reaction in network.reactions:
        tree, text = reaction.rate
        if not zeros.isdisjoint(names_of(tree)):
            terms = (x for x in tree.atoms(sp.Mul) | {tree} if factors & {*sp.Mul.make_args(x)})
            tree = replaced(tree, dict.fromkeys(terms, sp.S.Zero))
            text += f" without {sorted(zeros & names_of(reaction.rate.tree))}"
        if tree is not sp.S.Zero or reaction.name in network.counted:
            reactions.append(reaction._replace(rate=Expression(tree, text)))
    return dataclasses.replace(network, reactions=tuple(reactions), declared=network.species)


def _part(whole: Network, group: list[str], reactions: list[int], observations: list[int]) -> Part:
    own = set(group)
    events = [
        event._replace(changes=tuple(change for change in event.changes if change[0] in own))
        for event in whole.events
    ]
    laws = [whole.observations[k] for k in observations]
    known = {column for each in laws for column in each.columns}
    columns = [i for i, column in enumerate(whole.columns) if column in known]
    groups = whole.counter_groups
    network = dataclasses.replace(
        whole,
        reactions=tuple(whole.reactions[j] for j in reactions),
        observations=tuple(laws) or (_UNREAD,),
        # In a stepped model, every timed event ends a step.
        events=tuple(each for each in events if each.changes or (each.timed and whole.step)),
        formulas=(),
        declared=tuple(name for name in group if whole.position[name] < len(whole.species)),
        reals=tuple(each for each in whole.reals if each.name in own),
        per_series=(),
        measurement=None,
        extra_sources=tuple(whole.source_columns[i] for i in columns if i >= whole.own_columns),
        counter_groups=tuple(groups[k] for k in observations if k < len(groups)),
        indexing=NO_INDEXES,
    )
    noises = {each.noise for each in network.reactions}
    network = dataclasses.replace(
        network, noises=tuple(x for x in whole.noises if x.name in noises)
    )
    starts = (tree for x in whole.start_laws if x.name in own for tree in x.law.arguments)
    used = whole.inputs(names_in(*network.running_trees, *starts) | own)
    network = dataclasses.replace(
        network,
        assignments=tuple(each for each in whole.assignments if each.name in used),
        draws=tuple(each for each in whole.draws if each.name in used),
        covariates=tuple(each for each in whole.covariates if each.name in used),
    )
    return Part(network, [whole.position[name] for name in network.variables], columns)
