"""Every propensity and its gradient under a Gaussian belief, as generated code."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.filters.moments.belief import packed_index
from rn_ssm.filters.moments.expectations import Closure, Gaussian, Linearisation, averaged
from rn_ssm.filters.moments.structure import structure_of
from rn_ssm.filters.moments.tuning import TUNING
from rn_ssm.model.expressions import TIME, symbol
from rn_ssm.model.functions import Floor, Group, Remainder, Staircase
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Reaction
from rn_ssm.model.polynomials import degree


class Rate(NamedTuple):
    """One reaction's propensity under the belief.

    Attributes:
        plain: What the closure gives, which may be negative.
        value: The same, kept within what a distribution of counts allows.
        gradient: The slope along each variable that it uses, by the variable's position.
    """

    plain: Value
    value: Value
    gradient: dict[int, Value]


class Expectations:
    """Emits a closure's expectations, for `lna`, `gpf` and each component of `mixture`.

    Args:
        formulas: A scope with the parameters and the time.
        network: The reactions.
        closure: One of those in `expectations`.
        moments: The belief's packed moments.
        size: The number of variables in them, of which the network's own come first.
    """

    def __init__(
        self,
        formulas: Formulas,
        network: Network,
        closure: Closure,
        moments: Array | Sequence[Value],
        size: int,
    ) -> None:
        self.formulas = formulas
        self.network = network
        self.size = size
        self.means = [moments[a] for a in range(len(network.reported))]
        self._closure = closure
        self._moments = moments
        self._position = {symbol(name): i for i, name in enumerate(network.reported)}

    def covariance(self, a: int, b: int) -> Value:
        return self._moments[packed_index(min(a, b), max(a, b), self.size)]

    def variables_in(self, *trees: sp.Basic) -> list[sp.Symbol]:
        used = set().union(*(tree.free_symbols for tree in trees))
        return sorted(used & self._position.keys(), key=self._position.__getitem__)

    def of(self, tree: sp.Expr, xs: list[sp.Symbol]) -> Linearisation:
        """The expectation of a function of xs, and of its gradient."""
        places = [self._position[x] for x in xs]
        Q = [[self.covariance(a, b) for b in places] for a in places]
        counts = [x for x in xs if x.name in self.network.species]
        belief = Gaussian(xs, [self.means[a] for a in places], Q, counts)
        return self._closure(self.formulas, tree, belief)

    def rate(self, reaction: Reaction) -> Rate:
        xs = self.variables_in(reaction.propensity)
        plain, slopes = self.of(reaction.propensity, xs)
        value = plain
        if self._closure is averaged and len(structure_of(self.network).nonlinear):
            value, slopes = self._realisable(reaction, xs, plain, slopes)
        places = [self._position[x] for x in xs]
        return Rate(plain, value, dict(zip(places, slopes, strict=True)))

    def noisy_products(self) -> Iterator[tuple[int, int, Value]]:
        """j ≤ k and E[h_j h_k], for the reactions that share a noise."""
        reactions = self.network.reactions
        for noise in self.network.noises:
            sharing = [j for j, each in enumerate(reactions) if each.noise == noise.name]
            # The same sigma points serve all the pairs, which keeps their matrix positive.
            xs = self.variables_in(*(reactions[j].propensity for j in sharing))
            for j, k in itertools.combinations_with_replacement(sharing, 2):
                product = Group(reactions[j].propensity) * Group(reactions[k].propensity)
                yield j, k, self.of(product, xs)[0]

    def regime(self) -> Value | int:
        """A word that changes at each switch whose time depends on the state; 0 if none can."""
        total = None
        weights = map(math.log, itertools.count(2.5))
        for reaction in self.network.reactions:
            xs = self.variables_in(reaction.propensity)
            found = sorted(set(_switches(reaction.propensity, xs)), key=sp.default_sort_key)
            if found:
                signature = sp.Add(*(each * next(weights) for each in found))
                value = self.of(signature, xs)[0]
                total = value if total is None else total + value
        return 0 if total is None else total.reinterpret() | 1

    def _realisable(
        self, reaction: Reaction, xs: list[sp.Symbol], h: Value, slopes: list[Value]
    ) -> Linearisation:
        """Switch off a reaction under moments that no distribution of counts has.

        Those are a negative E[h], and a negative mean of a species that the reaction uses up. Left
        on, the closure's covariance terms drive the means to −∞ in finite time. The fading is
        continuous, since the stepper would crawl along a jump.
        """
        code: Code = h.code
        if degree(reaction.propensity, xs) <= 1:
            return (h.at_least(0) if reaction.mass_action else h), slopes
        means = [self.means[self._position[x]] for x in xs]
        change = reaction.change
        spent = [mean for x, mean in zip(xs, means, strict=True) if change.get(x.name, 0) < 0]
        is_invalid = functools.reduce(operator.or_, (each < 0 for each in (h, *spent)))
        cells = [code.variable(each) for each in (h, *slopes)]
        with code.ir.if_then(is_invalid.raw, likely=False):
            supply = code.real(1)
            for mean in spent:
                supply *= _ramp(mean, code.real(TUNING.overdraft))
            scale = code.real(0)
            for mean, slope in zip(means, slopes, strict=True):
                scale += code.call("fabs", slope) * (code.call("fabs", mean) + TUNING.trace)
            cells[0][0] = h.at_least(0) * supply
            share = supply * _ramp(h, scale * TUNING.fade)
            for cell, slope in zip(cells[1:], slopes, strict=True):
                cell[0] = slope * share
        return cells[0][0], [cell[0] for cell in cells[1:]]


def _ramp(x: Value, width: Value) -> Value:
    """1 above 0, falling in a line to 0 at −width."""
    return (x < 0).choose((1 + x / width).at_least(0), 1)


def _switches(h: sp.Expr, xs: list[sp.Symbol]) -> Iterator[sp.Expr]:
    """Step functions, of which one changes on the way through any pulse that depends on xs.

    A pulse in time alone has segments of its own, and one lone threshold cannot be stepped over.
    """

    def sign(tree: sp.Expr) -> sp.Expr:
        return sp.Piecewise((1, sp.Gt(tree, 0, evaluate=False)), (0, True), evaluate=False)

    conditions = [x for x in h.atoms(sp.core.relational.Relational) if x.has(*xs)]
    for condition in conditions:
        if len(conditions) > 1 or condition.has(TIME):
            yield sign(condition.lhs - condition.rhs)
    for part in sp.preorder_traversal(h):
        if not (isinstance(part, sp.Expr) and part.has(TIME) and part.has(*xs)):
            continue
        if isinstance(part, sp.Min | sp.Max):
            yield from (sign(a - b) for a, b in itertools.combinations(part.args, 2))
        elif isinstance(part, sp.sin | sp.cos):
            yield Floor(part.args[0] * (2 / math.pi))
        elif isinstance(part, Staircase):
            yield part
        elif isinstance(part, Remainder):
            yield Floor(part.args[0] / part.args[1])
        elif isinstance(part, sp.Abs) or (part.is_Pow and part.exp.is_even):
            yield sign(part.args[0])
