"""Formulas that differ only in their names and numbers, as one loop in generated code.

The members of an indexed line are such a family, and so are like lines that were typed out. A
family is compiled once, from its first member. Tables say where each other member's values are.
"""

import enum
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from rn_ssm.codegen import covariates
from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.model.arithmetic import replaced
from rn_ssm.model.expressions import TIME, names_in, symbol
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Reaction

Scope = TypeVar("Scope", bound=Formulas)


class Store(enum.Enum):
    """Where a value is. A cell is whatever differs between paths, and the kernel lays those out."""

    NUMBER = enum.auto()
    PARAMETER = enum.auto()
    CURVE = enum.auto()
    COUNT_CELL = enum.auto()
    CELL = enum.auto()
    # A parameter that differs between paths, in a kernel that keeps those apart from the cells.
    OWN = enum.auto()


_CELLS = (Store.CELL, Store.COUNT_CELL)


class Place(NamedTuple):
    store: Store
    number: int


Places = Mapping[sp.Basic, Place]


def places_of(network: Network, cells: Mapping[sp.Basic, int]) -> dict[sp.Basic, Place]:
    """Those of the names in θ; and of the cells, which may be names or whole formulas."""
    places = {symbol(x): Place(Store.PARAMETER, i) for i, x in enumerate(network.parameters)}
    for slot, covariate in enumerate(network.covariates, start=len(network.parameters)):
        places[symbol(covariate.name)] = Place(Store.CURVE, slot)
    species = set(map(symbol, network.species))
    for tree, cell in cells.items():
        places[tree] = Place(Store.COUNT_CELL if tree in species else Store.CELL, cell)
    return places


class Family(NamedTuple):
    """Items of one shape.

    Attributes:
        members: Their positions among all the items.
        trees: Those of the first, with a symbol for each formula that is in a cell, and for each
            number that differs between members.
        slots: For each symbol, its store, and each member's number there.
    """

    members: list[int]
    trees: tuple[Any, ...]
    slots: dict[sp.Symbol, tuple[Store, list[int]]]

    def is_shared(self, tree: sp.Basic) -> bool:
        """Whether one of its trees uses no cell."""
        stores = (self.slots[x][0] for x in map(symbol, names_in(tree)) if x in self.slots)
        return set(_CELLS).isdisjoint(stores)


def families_of(
    items: Iterable[tuple[Hashable, Sequence[sp.Basic]]], places: Places
) -> list[Family]:
    """The items by shape, in order of appearance. Each has a tag that must agree too, and trees."""
    found: dict[Hashable, tuple[Sequence[sp.Basic], list[int], list[list[sp.Basic]]]] = {}
    for number, (tag, trees) in enumerate(items):
        leaves: dict[sp.Basic, int] = {}
        shape = tuple(_shape(tree, places, leaves) for tree in trees)
        _, members, rows = found.setdefault((tag, shape), (trees, [], []))
        members.append(number)
        rows.append(list(leaves))
    return [_family(*each, places) for each in found.values()]


def _shape(tree: sp.Basic, places: Places, leaves: dict[sp.Basic, int]) -> Hashable:
    """The tree with each leaf's store and its number among the `leaves`, which it adds to."""
    if tree in places:
        return places[tree].store, leaves.setdefault(tree, len(leaves))
    if _may_differ(tree):
        return float(tree) < 0, leaves.setdefault(tree, len(leaves))
    if tree.is_Pow and tree.exp.is_Number:
        return _shape(tree.base, places, leaves), tree.exp
    parts = tree.args
    if tree.is_Add and len(parts) > 2:
        # In S[a] · Σ x[b], the term that is a's own may stand anywhere.
        met = {leaf.name for leaf in leaves if leaf.is_Symbol}
        parts = sorted(parts, key=lambda term: -len(met & names_in(term)))
    return (tree.func, *(_shape(part, places, leaves) for part in parts)) if parts else tree


def _may_differ(tree: sp.Basic) -> bool:
    """sympy builds differences and quotients from 1 and −1."""
    return bool(tree.is_Float or tree.is_Integer) and abs(float(tree)) not in (0, 1, math.inf)


def _family(
    trees: Sequence[sp.Basic], members: list[int], rows: list[list[sp.Basic]], places: Places
) -> Family:
    slots = {}
    renamed: dict[sp.Basic, sp.Basic] = {}
    for i, column in enumerate(zip(*rows, strict=True)):
        leaf = column[0]
        slot = leaf if leaf.is_Symbol else symbol(f"slot {i}")
        if leaf in places:
            slots[slot] = places[leaf].store, [places[each].number for each in column]
            renamed[leaf] = slot
        elif len(set(column)) > 1:
            slots[slot] = Store.NUMBER, np.abs(np.array(column, float)).view(np.int64).tolist()
            renamed[leaf] = -slot if leaf < 0 else slot
    return Family(members, tuple(replaced(tree, renamed) for tree in trees), slots)


def reaction_families(
    network: Network, groups: Sequence[Sequence[int]], places: Places
) -> list[tuple[Family, dict[int, Reaction]]]:
    """The families of these groups of reactions, each with its first group as a pattern for all."""
    sigmas = {noise.name: noise.sigma for noise in network.noises}

    def item(group: Sequence[int]) -> tuple[Hashable, list[sp.Basic]]:
        tags, names, arguments, trees = [], [], [], []
        for j in group:
            reaction, change = network.reactions[j], network.changes[j]
            counts = tuple(count for _, count in reaction.reactants)
            kind = reaction.mass_action, not reaction.noise, *(x.family for x in reaction.laws)
            tags.append((counts, tuple(change.values()), kind))
            names += [*dict(reaction.reactants), *change, *filter(None, [reaction.noise])]
            names += [name for name, _ in reaction.bursts]
            arguments += [tree for law in reaction.laws for tree in law.arguments]
            trees += [sigmas.get(reaction.noise or "", sp.S.Zero), reaction.rate.tree]
        return tuple(tags), [*arguments, *map(symbol, names), *trees]

    found = []
    for family in families_of(map(item, groups), places):
        first = groups[family.members[0]]
        rates = family.trees[1 - 2 * len(first) :: 2]
        pairs = zip(first, (network.reactions[j] for j in first), rates, strict=True)
        next_argument = functools.partial(next, iter(family.trees))
        patterns = {
            j: each._replace(rate=each.rate._replace(tree=x)).with_arguments(next_argument)
            for j, each, x in pairs
        }
        found.append((family, patterns))
    return found


def sigmas_in(family: Family, patterns: Mapping[int, Reaction]) -> dict[str, sp.Expr]:
    """The σ of each noise, in one of the `reaction_families`."""
    pairs = zip(patterns.values(), family.trees[-2 * len(patterns) :: 2], strict=True)
    return {reaction.noise: sigma for reaction, sigma in pairs if reaction.noise}


class Member:
    """One member of a family, which is known only when the kernel runs.

    Args:
        code: The kernel under construction.
        family: Its tables become part of the kernel.
        position: That among the family's members.
    """

    def __init__(self, code: Code, family: Family, position: Value | int) -> None:
        self.code = code
        self.family = family
        self._position = position
        self._numbers: dict[sp.Symbol, Value | int] = {}
        # One table, so that a member's numbers share a cache line.
        differing = {x: own for x, (_, own) in family.slots.items() if len(set(own)) > 1}
        if differing:
            table = code.table(np.transpose(list(differing.values())).ravel().tolist())
            row = table.shifted(position * len(differing))
            self._numbers = {x: row[i] for i, x in enumerate(differing)}

    def word(self, words: Sequence[int]) -> Value | int:
        """This member's entry, of one for each."""
        return words[0] if len(set(words)) == 1 else self.code.table(list(words))[self._position]

    def cell(self, name: str | sp.Symbol) -> Value | int:
        """The number of the cell, or of the place in θ, that stands for this one of the first's."""
        slot = symbol(name) if isinstance(name, str) else name
        return self._numbers.get(slot, self.family.slots[slot][1][0])

    def shared(self, scope: type[Scope], theta: Array) -> Scope:
        """A scope with its parameters, its covariates and its numbers."""
        code = self.code
        bindings: dict[sp.Basic, Any] = {}
        for slot, (store, _) in self.family.slots.items():
            if store is Store.PARAMETER:
                bindings[slot] = code.broadcast(theta[self.cell(slot)])
            elif store is Store.CURVE:
                bindings[slot] = covariates.table_at(theta, self.cell(slot))
            elif store is Store.NUMBER:
                with code.lanes(1):
                    number = code.word(self.cell(slot)).reinterpret()
                bindings[slot] = code.broadcast(number)
        return scope(code, bindings)

    def with_cells(
        self, scope: Scope, read: Callable[[Value | int], Value], stores: Sequence[Store] = _CELLS
    ) -> Scope:
        """The scope with what its cells hold now."""
        slots = self.family.slots.items()
        cells = (x for x, (store, _) in slots if store in stores)
        return scope.given((x, read(self.cell(x))) for x in cells)  # type: ignore[return-value]

    def at_time(self, scope: type[Scope], theta: Array, time: Value) -> Scope:
        """`shared`, with the time. Functions that use no cell are worked out once, in one lane."""
        code = self.code
        functions = set().union(*(tree.atoms(sp.Function) for tree in self.family.trees))
        trees = sorted(filter(self.family.is_shared, functions), key=sp.default_sort_key)
        with code.lanes(1):
            scalars = self.shared(Formulas, theta).given([(TIME, time)])
            known = [(tree, scalars(tree)) for tree in (TIME, *trees)]
        lanes = self.shared(scope, theta)
        return lanes.given((tree, code.broadcast(value)) for tree, value in known)  # type: ignore[return-value]


@contextmanager
def each_member(code: Code, family: Family) -> Iterator[Member]:
    """A loop over the members."""
    if len(family.members) == 1:
        yield Member(code, family, 0)
        return
    with code.counting(0, len(family.members)) as position:
        yield Member(code, family, position)


def for_item(code: Code, families: Sequence[Family], item: Value) -> Iterator[Member]:
    """A branch for each family, of which that of this item runs. Iterate to the end."""
    if len(families) == 1:
        yield Member(code, families[0], item)
        return
    entries = {
        x: i << 32 | k for k, each in enumerate(families) for i, x in enumerate(each.members)
    }
    entry = code.table([entries[x] for x in range(len(entries))])[item]
    position = entry >> 32
    for k in code.branches(entry & 0xFFFF_FFFF, len(families)):
        yield Member(code, families[k], position)


@functools.lru_cache(maxsize=128)
def competitors_of(network: Network) -> tuple[list[list[int]], list[int]]:
    """In a step: the reactions that each remove one molecule of one species, and then the rest."""
    groups: dict[str, list[int]] = {}
    others = []
    for j, reaction in enumerate(network.reactions):
        if reaction.source is None:
            others.append(j)
        else:
            groups.setdefault(reaction.source, []).append(j)
    return list(groups.values()), others
