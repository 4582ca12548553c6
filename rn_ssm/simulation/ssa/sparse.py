"""The direct method for large networks, on one path at a time.

An event updates only the propensities that it changes (Gibson and Bruck 2000). They are the leaves
of a tree whose nodes hold the running sums of eight children, so a choice or an update takes one
vector operation at each level.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import sparse

from rn_ssm.codegen.builder import REAL, Array, Code, Value
from rn_ssm.codegen.elementary import logarithm
from rn_ssm.codegen.families import (
    Family,
    Member,
    Place,
    Store,
    families_of,
    for_item,
    places_of,
    reaction_families,
)
from rn_ssm.codegen.formulas import Formulas, LaneFormulas
from rn_ssm.codegen.intermediates import intermediates
from rn_ssm.codegen.jit import Kernel
from rn_ssm.codegen.random import STREAM_WORDS, uniform
from rn_ssm.model.expressions import TIME, names_of, symbol
from rn_ssm.model.network import Network
from rn_ssm.simulation.rules import after_triggers, total_of, trigger_scope
from rn_ssm.simulation.ssa.step import BOUND_SLACK, MAX_LANES, SSA, propensity, propensity_bound


class _Tuning(NamedTuple):
    """Costs are in evaluations of a term by the vector kernel. They are from timings on rings."""

    event: float = 70.0
    term: float = 6.0
    # Beyond so many terms, the vector kernel takes too long to compile.
    most_unrolled: int = 1500
    # Running sums keep the rounding of their largest total, so they are redone after such a fall.
    fall: float = 2.0**-20


_TUNING = _Tuning()
_CHILDREN = 8
# The rows of the time left and of the segment's ends come after the variables.
_CLOCK_ROWS = 3


class _Graph(NamedTuple):
    """What must be worked out, in order: the intermediates, and then each reaction's propensity.

    Attributes:
        levels: The intermediates.
        dependents: Over (reaction, all of those): whether a firing changes it.
        terms: How many each has.
    """

    levels: list[dict[sp.Expr, tuple[sp.Expr, ...]]]
    dependents: sparse.csr_array
    terms: np.ndarray


@functools.lru_cache(maxsize=32)
def _graph(network: Network) -> _Graph:
    reactions = network.reactions
    levels = intermediates((x.rate.tree for x in reactions), lambda x: "time" not in names_of(x))
    uses = [names_of(tree) for level in levels for tree in level]
    uses += [names_of(each.rate.tree).union(each.needs, dict(each.reactants)) for each in reactions]

    def incidence(rows: list) -> sparse.csr_array:
        places = [[network.position[x] for x in row if x in network.position] for row in rows]
        ends = np.cumsum([0, *map(len, places)])
        entries = np.ones(ends[-1], dtype=bool), np.concatenate([[], *places]).astype(int), ends
        return sparse.csr_array(entries, (len(rows), len(network.variables)))

    dependents = sparse.csr_array(incidence(list(network.touched)) @ incidence(uses).T)
    dependents.sort_indices()
    terms = [len(own) for level in levels for own in level.values()] + [1] * len(reactions)
    return _Graph(levels, dependents, np.array(terms))


@functools.lru_cache(maxsize=128)
def is_sparse(network: Network) -> bool:
    """Whether this kernel beats the one that works out every propensity at every event."""
    if len(network.reactions) < _TUNING.event:
        return False
    _, dependents, terms = _graph(network)
    cost = _TUNING.event + _TUNING.term * np.mean(dependents @ terms)
    return bool(terms.sum() > min(cost, _TUNING.most_unrolled))


@functools.lru_cache(maxsize=32)
def sparse_kernel(network: Network, own_names: tuple[str, ...]) -> tuple[Kernel, int]:
    """As `ssa_kernel` for one lane; and the number of rows that it needs, which start at 0."""
    emitter = _Sparse(network, own_names)
    return emitter.emit(), emitter.height


class _SumTree:
    """Numbers of 0 or more, from which one is chosen in proportion to its size."""

    def __init__(self, memory: Array, count: int) -> None:
        self.code = memory.code
        nodes = [math.ceil(count / _CHILDREN)]
        while nodes[-1] > 1:
            nodes.append(math.ceil(nodes[-1] / _CHILDREN))
        # The numbers come first, then their sums from the lowest level up. Rounding may choose a
        # child past the last, so each level has all the children of the one above.
        sizes = [_CHILDREN * _CHILDREN * above for above in nodes[1:]] + [_CHILDREN]
        starts = np.cumsum([0, max(sizes[0], _CHILDREN ** len(nodes)), *sizes]).tolist()
        self.size = starts[-1]
        self.leaves = memory
        self._levels = [memory.shifted(start) for start in starts[1:-1]]
        self._nodes = nodes
        steps = np.triu(np.ones((_CHILDREN, _CHILDREN))).view(np.int64)
        self._from_child = Array(self.code, self.code.table(steps.ravel().tolist()).pointer, REAL)

    @property
    def total(self) -> Value:
        return self._levels[-1][_CHILDREN - 1]

    def clear(self) -> None:
        with self.code.counting(0, self.size) as i:
            self.leaves[i] = 0

    def set(self, leaf: Value, value: Value) -> None:
        code = self.code
        change = value - self.leaves[leaf]
        self.leaves[leaf] = value
        with code.lanes(_CHILDREN):
            changes = code.broadcast(change)
            for level in self._levels:
                child, node = leaf & (_CHILDREN - 1), leaf & -_CHILDREN
                later = self._from_child.load(child * _CHILDREN)
                level.store(node, code.call("fmuladd", later, changes, level.load(node)))
                leaf >>= 3

    def choose(self, pick: Value) -> tuple[Value, Value]:
        """The leaf in whose share of the total the pick falls, and how far into that share."""
        code = self.code
        leaf = code.word(0)
        for level in reversed(self._levels):
            with code.lanes(_CHILDREN):
                passed = code.bits(level.load(leaf * _CHILDREN) <= code.broadcast(pick))
            child = Value(code, code.ir.ctpop((passed & (2 ** (_CHILDREN - 1) - 1)).raw))
            leaf = leaf * _CHILDREN + child
            pick -= (child > 0).choose(level[leaf - 1], 0)
        return leaf, pick


class _Sparse:
    def __init__(self, network: Network, own_names: tuple[str, ...]) -> None:
        self.network = network
        self.code = code = Code(SSA)
        self.rows = rows = code.arguments.rows
        self.graph = _graph(network)
        size = len(network.variables)
        self.segment = rows.shifted(size + 1)
        self.own = {name: i for i, name in enumerate(own_names, size + _CLOCK_ROWS)}
        cells = {symbol(name): i for name, i in (network.position | self.own).items()}
        places = places_of(network, cells)

        self.first_sum = size + _CLOCK_ROWS + len(own_names)
        self.sums = 0
        self.term_families: list[Family] = []
        first_term = 0
        for level in self.graph.levels:
            terms = [term for own in level.values() for term in own]
            for family in families_of(((None, [term]) for term in terms), places):
                members = [first_term + i for i in family.members]
                self.term_families.append(family._replace(members=members))
            first_term += len(terms)
            for self.sums, tree in enumerate(level, self.sums + 1):  # noqa: B020
                places[tree] = Place(Store.CELL, self.first_sum + self.sums - 1)
        singles = [[j] for j in range(len(network.reactions))]
        found = reaction_families(network, singles, places)
        self.families = [family for family, _ in found]
        self.patterns = [next(iter(reactions.values())) for _, reactions in found]

        start = -(-(self.first_sum + self.sums) // _CHILDREN) * _CHILDREN
        self.tree = _SumTree(rows.shifted(start), len(singles))
        self.height = start + self.tree.size

    def emit(self) -> Kernel:
        code, rows, tree = self.code, self.rows, self.tree
        _, own, streams, _, _, most = code.arguments
        for i, cell in enumerate(self.own.values()):
            rows[cell] = own[i]
        self.stream = stream = [code.variable(streams[i]) for i in range(STREAM_WORDS)]
        left = code.variable(rows[len(self.network.variables)])
        steps = code.variable(code.word(0))
        # The last list of work, which has all of it, is for starting afresh.
        dependents = self.graph.dependents
        count = dependents.shape[1]
        jobs = code.table([*dependents.indices.tolist(), *range(count)])
        ends = code.table([*dependents.indptr.tolist(), dependents.nnz + count])
        afresh = len(self.network.reactions)
        fired = code.variable(code.word(afresh))
        peak = code.variable(code.real(0))

        with code.loop() as go_on_if:
            with code.ir.if_then(fired[0].equals(afresh).raw, likely=False):
                tree.clear()
                peak[0] = 0
            is_stale = code.ir.if_then((fired[0] >= 0).raw, likely=True)
            with is_stale, code.counting(ends[fired[0]], ends[fired[0] + 1]) as k:
                self._work_out(jobs[k])
            total = tree.total
            peak[0] = peak[0].at_least(total)
            fired[0] = afresh
            with code.ir.if_then((~(total < peak[0] * _TUNING.fall)).raw, likely=True):
                waited = logarithm(uniform(stream)) / (total + 0.0)
                left[0] = (total < math.inf).choose(left[0] + waited, math.nan)
                steps[0] += 1
                go_on_if(left[0] >= 0)
                fired[0] = self._fire(uniform(stream) * total, left)
                go_on_if((left[0] >= 0) & (steps[0] < most))

        rows[len(self.network.variables)] = left[0]
        for i, word in enumerate(stream):
            streams[i] = word[0]
        return code.finish((steps[0] << MAX_LANES) | (~(left[0] >= 0)).as_word())

    def _scope(self, member: Member) -> Formulas:
        shared = member.shared(LaneFormulas, self.code.arguments.theta)
        return member.with_cells(shared, self.rows.__getitem__)

    def _work_out(self, job: Value) -> None:
        code = self.code
        if not self.sums:
            self._update(job)
            return
        ends = code.table(np.cumsum([0, *self.graph.terms[: self.sums]]).tolist())
        with code.ir.if_else((job < self.sums).raw) as (a_sum, a_propensity):
            with a_sum:
                total = code.variable(code.real(0))
                with code.counting(ends[job], ends[job + 1]) as term:
                    for member in for_item(code, self.term_families, term):
                        total[0] += self._scope(member)(member.family.trees[0])
                self.rows[job + self.first_sum] = total[0]
            with a_propensity:
                self._update(job - self.sums)

    def _update(self, reaction: Value) -> None:
        """One that is negative becomes NaN, and so does the total."""
        found = self.code.variable(self.code.real(0))
        for member, pattern in zip(
            for_item(self.code, self.families, reaction), self.patterns, strict=True
        ):
            is_constant = functools.partial(_is_constant, member.family)
            found[0] = propensity_bound(self._scope(member), pattern, is_constant, self.segment)
        self.tree.set(reaction, (found[0] >= 0).choose(found[0], math.nan))

    def _fire(self, pick: Value, left: Array) -> Value:
        """The reaction whose dependents are now stale, or −1 if the candidate did not fire."""
        code, network = self.code, self.network
        total = self.tree.total
        reaction, pick = self.tree.choose(pick)
        bound = self.tree.leaves[reaction]
        fires = code.variable(bound > 0)
        if network.varies_in_time:
            with code.ir.if_then(fires[0].raw):
                branches = for_item(code, self.families, reaction)
                for member, pattern in zip(branches, self.patterns, strict=True):
                    if "time" in names_of(pattern.rate.tree):
                        now = self._scope(member).given([(TIME, self.segment[1] - left[0])])
                        h = propensity(now, pattern, functools.partial(_is_constant, member.family))
                        is_valid = (h >= 0) & (h <= bound + BOUND_SLACK * total)
                        left[0] = is_valid.choose(left[0], math.nan)
                        fires[0] = is_valid & (pick < h)
        stale = code.variable(code.word(-1))
        with code.ir.if_then(fires[0].raw, likely=True):
            stale[0] = reaction
            before = self._watched()
            changes = [(network.position[x], n) for own in network.changes for x, n in own.items()]
            table = code.table(
                [x for i, n in changes for x in (i, int(np.float64(n).view(np.int64)))]
            )
            ends = code.table(np.cumsum([0, *(2 * len(own) for own in network.changes)]).tolist())
            with code.counting(ends[reaction], ends[reaction + 1], 2) as k:
                self.rows[table[k]] += table[k + 1].reinterpret()
            if network.bursts:
                self._add_bursts(reaction)
            if network.triggers:
                self._trigger(before, left, stale)
        return stale[0]

    def _add_bursts(self, reaction: Value) -> None:
        branches = for_item(self.code, self.families, reaction)
        for member, pattern in zip(branches, self.patterns, strict=True):
            for name, law in pattern.bursts:
                made = total_of(self._scope(member), law, self.code.real(1), uniform(self.stream))
                self.rows[member.cell(name)] += made

    def _watched(self) -> dict[str, Value]:
        return {x: self.rows[self.network.position[x]] for x in self.network.trigger_variables}

    def _trigger(self, before: dict[str, Value], left: Array, stale: Array) -> None:
        network = self.network
        own = {name: self.rows[cell] for name, cell in self.own.items()}
        scope = trigger_scope(self.code, network, self.code.arguments.theta, own)
        fired = self._watched()
        after, is_settled = after_triggers(
            scope, network, before, fired, lambda: uniform(self.stream)
        )
        left[0] = is_settled.choose(left[0], math.nan)
        for name, value in after.items():
            self.rows[network.position[name]] = value
            stale[0] = value.equals(fired[name]).choose(
                stale[0], self.code.word(len(network.reactions))
            )


def _is_constant(family: Family, tree: sp.Basic) -> bool:
    return family.is_shared(tree) and "time" not in names_of(tree)
