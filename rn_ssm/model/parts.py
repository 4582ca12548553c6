"""The parts of a network, one for each kind of line in a model file."""

import functools
import math
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import sympy as sp

from rn_ssm.model.arithmetic import product
from rn_ssm.model.cancellation import zero_if_cancelled
from rn_ssm.model.expressions import Expression, number_text, symbol
from rn_ssm.model.functions import Drawn
from rn_ssm.model.laws import Law

Side = tuple[tuple[str, int], ...]

# What a count of firings covers: a length of time, or SINCE_PREVIOUS. None leaves it to the data.
Period = float | str | None
SINCE_PREVIOUS = "previous"

AT_ROWS = re.compile(r"rows\s+where\s(.+)")

GAMMA_NOISE = "GammaNoise"
# The processes that a hidden real may follow, with their arguments.
DRIFTS = {"RandomWalk": ("sd",), "OrnsteinUhlenbeck": ("mean", "rate", "sd")}


@functools.lru_cache(maxsize=2**16)
def _mass_action(rate: sp.Expr, reactants: Side) -> sp.Expr:
    falling = [symbol(name) - i for name, count in reactants for i in range(count)]
    orderings = math.prod(math.factorial(count) for _, count in reactants)
    return product(rate, sp.Rational(1, orderings), *falling)


@functools.lru_cache(maxsize=2**16)
def _guarded(propensity: sp.Expr, needs: Side) -> sp.Expr:
    enough = sp.And(*(sp.Ge(symbol(name), least, evaluate=False) for name, least in needs))
    return sp.Piecewise((zero_if_cancelled(propensity), enough), (0, True), evaluate=False)


class Reaction(NamedTuple):
    """`rate` is the rate constant under mass action, and otherwise the propensity itself.

    Attributes:
        noise: The name of one that multiplies it, which is in the rate's text but not its tree.
        bursts: Products whose number is drawn. Those numbers are not in `products` or `change`.
        dwell: The law of the time after which its one reactant leaves. The rate's tree is then
            1 / the mean time, which serves for guesses and never for answers.
    """

    name: str | None
    reactants: Side
    products: Side
    rate: Expression
    mass_action: bool
    where: str
    noise: str | None = None
    bursts: tuple[tuple[str, Law], ...] = ()
    dwell: Law | None = None

    @property
    def laws(self) -> list[Law]:
        """Those of its bursts, and of its dwell time."""
        return [*(law for _, law in self.bursts), *filter(None, [self.dwell])]

    def with_arguments(self, new: Callable[[sp.Expr], sp.Expr]) -> "Reaction":
        """With a function applied to each argument of its laws, in order."""

        def changed(law: Law) -> Law:
            return law._replace(arguments=tuple(map(new, law.arguments)))

        bursts = tuple((name, changed(law)) for name, law in self.bursts)
        return self._replace(bursts=bursts, dwell=self.dwell and changed(self.dwell))

    @property
    def propensity(self) -> sp.Expr:
        """Under mass action, h = k ∏ C(x_i, ν_i), with ν_i the number of species i consumed."""
        return _mass_action(self.rate.tree, self.reactants) if self.mass_action else self.rate.tree

    @property
    def change(self) -> dict[str, int]:
        """What one firing adds to each species that it changes."""
        net = dict(self.products)
        for name, count in self.reactants:
            net[name] = net.get(name, 0) - count
        return {name: count for name, count in net.items() if count}

    @property
    def source(self) -> str | None:
        """The species, if it removes one molecule and no other."""
        removed = [(name, count) for name, count in self.change.items() if count < 0]
        return removed[0][0] if [count for _, count in removed] == [-1] else None

    @property
    def needs(self) -> dict[str, int]:
        """The least counts at which it can fire. No reaction takes a count below 0."""
        if self.mass_action:
            return dict(self.reactants)
        return {name: -count for name, count in self.change.items() if count < 0}

    @property
    def guarded_propensity(self) -> sp.Expr:
        """The propensity, but 0 wherever the reaction cannot fire."""
        return _guarded(self.propensity, tuple(self.needs.items()))

    @property
    def equation(self) -> str:
        bursts = ((name, law.text) for name, law in self.bursts)
        return f"{side_text(self.reactants)} -> {side_text(self.products, bursts)}"

    @property
    def label(self) -> str:
        return repr(self.name or self.equation)

    def __str__(self) -> str:
        name = f"{self.name}: " if self.name else ""
        sign = "after" if self.dwell else "@" if self.mass_action else ";"
        return f"{name}{self.equation} {sign} {self.rate.text}"


def side_text(side: Side, bursts: Iterable[tuple[str, str]] = ()) -> str:
    terms = {
        name: [name if count == 1 else f"{count} {name}"] * bool(count) for name, count in side
    }
    for name, number in bursts:
        terms[name].append(f"{number} {name}")
    return " + ".join(term for own in terms.values() for term in own) or "0"


class Assignment(NamedTuple):
    """`name = value`: a parameter, or a species' count at the start."""

    name: str
    value: Expression
    where: str


class Draw(NamedTuple):
    """`name ~ law`: a parameter's prior, or a species' distribution at the start."""

    name: str
    law: Law
    where: str


class Observation(NamedTuple):
    """How one data column arises, or several with jointly normal noise."""

    columns: tuple[str, ...]
    law: Law
    where: str

    def line(self, period: Period) -> str:
        text = f"observe {', '.join(map(column_text, self.columns))} ~ {self.law.text}"
        if isinstance(period, float):
            return f"{text} over {number_text(period)}"
        return f"{text} since previous" if period else text


def column_text(column: str) -> str:
    return column if re.fullmatch(r"[^\W\d]\w*(\[[\w, ]+\])?", column) else quoted(column)


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


class Event(NamedTuple):
    """New values, set at a time (`timed`), or whenever a condition on the counts becomes true.

    All its values are worked out before any is set. A timed change of a parameter is written into
    every formula that uses it, so only the changes of the state are left to act on.
    """

    timed: bool
    trigger: Expression
    changes: tuple[tuple[str, Expression], ...]
    where: str

    @property
    def is_at_rows(self) -> bool:
        """Whether its trigger is a condition on covariates, to be tested at their rows."""
        return self.timed and bool(AT_ROWS.fullmatch(self.trigger.text))

    @property
    def draws(self) -> dict[str, Law]:
        """The law of each value that is drawn."""
        return {x: Law.of(*value) for x, value in self.changes if isinstance(value.tree, Drawn)}

    def __str__(self) -> str:
        drawn = self.draws
        changes = ", ".join(f"{x} {'=~'[x in drawn]} {value.text}" for x, value in self.changes)
        return f"{'at' if self.timed else 'when'} {self.trigger.text}: {changes}"


class Covariate(NamedTuple):
    """A function of time that a table gives. The table belongs to the Model, not the network."""

    name: str
    as_steps: bool
    where: str

    def __str__(self) -> str:
        return f"covariate {self.name}{' as steps' if self.as_steps else ''}"


class Noise(NamedTuple):
    """White noise of mean 1, dW/δ with dW ~ Gamma(shape δ/σ², scale σ²) in a step of length δ."""

    name: str
    sigma: sp.Expr
    text: str
    where: str


class Real(NamedTuple):
    """A hidden real variable, which follows dz = rate · (mean − z) dt + sd dW between events.

    A random walk has a rate of 0. A parameter that a `when` event sets has an sd of 0 too, and no
    `text`. It stays among the parameters, where it means its value at the start.
    """

    name: str
    where: str
    text: str | None = None
    mean: sp.Expr = sp.S.Zero
    rate: sp.Expr = sp.S.Zero
    sd: sp.Expr = sp.S.Zero
