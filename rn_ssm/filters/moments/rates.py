"""Every propensity and its gradient under a Gaussian belief, as generated code."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import sympy as sp

from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.families import Member
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.filters.moments.belief import unordered_index
from rn_ssm.filters.moments.expectations import Closure, Gaussian, Linearisation, averaged
from rn_ssm.filters.moments.structure import structure_of
from rn_ssm.filters.moments.tuning import TUNING
from rn_ssm.model.expressions import TIME, names_in, symbol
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
        member: For a family, the member whose variables stand for those of the first.

    Attributes:
        reactions: Those to be emitted, by their positions. By default, all.
        sigmas: Those of their noises.
        reals: The hidden reals to be emitted.
    """

    def __init__(
        self,
        formulas: Formulas,
        network: Network,
        closure: Closure,
        moments: Array | Sequence[Value],
        size: int,
        member: Member | None = None,
    ) -> None:
        self.formulas = formulas
        self.network = network
        self.size = size
        self.reactions = dict(enumerate(network.reactions))
        self.sigmas = {noise.name: noise.sigma for noise in network.noises}
        self.reals = network.reals
        self._member = member
        self._closure = closure
        self._moments: Any = moments

    def place(self, a: int) -> Any:
        """Where a variable stands among the moments."""
        return self._member.cell(self.network.variables[a]) if self._member else a

    def mean(self, a: int) -> Value:
        return self._moments[self.place(a)]

    def covariance(self, a: Any, b: Any) -> Value:
        """That of the variables in two places."""
        return self._moments[unordered_index(a, b, self.size)]

    def variables_in(self, *trees: sp.Basic) -> list[sp.Symbol]:
        position = self.network.position
        return list(
            map(symbol, sorted(names_in(*trees) & position.keys(), key=position.__getitem__))
        )

    def of(self, tree: sp.Expr, xs: list[sp.Symbol]) -> Linearisation:
        """The expectation of a function of xs, and of its gradient."""
        own = [self.network.position[x.name] for x in xs]
        counts = [x for x, a in zip(xs, own, strict=True) if a < len(self.network.species)]
        means, places = list(map(self.mean, own)), list(map(self.place, own))
        belief = Gaussian(xs, means, counts, places, self.covariance)
        return self._closure(self.formulas, tree, belief)

    def rate(self, reaction: Reaction) -> Rate:
        xs = self.variables_in(reaction.propensity)
        plain, slopes = self.of(reaction.propensity, xs)
        value = plain
        if self._closure is averaged and len(structure_of(self.network).nonlinear):
            value, slopes = self._realisable(reaction, xs, plain, slopes)
        places = [self.network.position[x.name] for x in xs]
        return Rate(plain, value, dict(zip(places, slopes, strict=True)))

    def noisy_products(self) -> Iterator[tuple[int, int, Value]]:
        """j ≤ k and E[h_j h_k], for the reactions that share a noise."""
        reactions = self.reactions
        for noise in self.sigmas:
            sharing = [j for j, each in reactions.items() if each.noise == noise]
            # The same sigma points serve all the pairs, which keeps their matrix positive.
            xs = self.variables_in(*(reactions[j].propensity for j in sharing))
            for j, k in itertools.combinations_with_replacement(sharing, 2):
                product = Group(reactions[j].propensity) * Group(reactions[k].propensity)
                yield j, k, self.of(product, xs)[0]

    def regime(self) -> Value | int:
        """A word that changes at each switch whose time depends on the state; 0 if none can."""
        total = None
        weights = map(math.log, itertools.count(2.5))
        for reaction in self.reactions.values():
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
        means = [self.mean(self.network.position[x.name]) for x in xs]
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
