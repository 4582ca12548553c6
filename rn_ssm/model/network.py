"""The structure of a model: everything that stays the same when parameter values change."""

import datetime
import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Ints
from rn_ssm.errors import InputError, suggest
from rn_ssm.model.expressions import Expression, names_in, number_text, symbol
from rn_ssm.model.laws import Law

Side = tuple[tuple[str, int], ...]

TIME_UNITS = {
    "seconds": datetime.timedelta(seconds=1),
    "minutes": datetime.timedelta(minutes=1),
    "hours": datetime.timedelta(hours=1),
    "days": datetime.timedelta(days=1),
    "weeks": datetime.timedelta(weeks=1),
    "years": datetime.timedelta(days=365.25),
}


class Reaction(NamedTuple):
    """`rate` is the rate constant under mass action, and otherwise the propensity itself."""

    name: str | None
    reactants: Side
    products: Side
    rate: Expression
    mass_action: bool
    where: str

    @property
    def propensity(self) -> sp.Expr:
        """Under mass action, h = k ∏ C(x_i, ν_i), with ν_i the number of species i consumed."""
        if not self.mass_action:
            return self.rate.tree
        falling = [symbol(name) - i for name, count in self.reactants for i in range(count)]
        orderings = math.prod(math.factorial(count) for _, count in self.reactants)
        return sp.Mul(self.rate.tree / orderings, *falling)

    @property
    def change(self) -> dict[str, int]:
        """What one firing adds to each species that it changes."""
        net = dict(self.products)
        for name, count in self.reactants:
            net[name] = net.get(name, 0) - count
        return {name: count for name, count in net.items() if count}

    @property
    def needs(self) -> dict[str, int]:
        """The least counts at which it can fire. No reaction takes a count below 0."""
        if self.mass_action:
            return dict(self.reactants)
        return {name: -count for name, count in self.change.items() if count < 0}

    @property
    def guarded_propensity(self) -> sp.Expr:
        """The propensity, but 0 wherever the reaction cannot fire."""
        enough = sp.And(*(symbol(name) >= least for name, least in self.needs.items()))
        return sp.Piecewise((self.propensity, enough), (0, True), evaluate=False)

    @property
    def equation(self) -> str:
        left, right = (
            " + ".join(name if count == 1 else f"{count} {name}" for name, count in side) or "0"
            for side in (self.reactants, self.products)
        )
        return f"{left} -> {right}"

    @property
    def label(self) -> str:
        return repr(self.name or self.equation)

    def __str__(self) -> str:
        name = f"{self.name}: " if self.name else ""
        return f"{name}{self.equation} {'@' if self.mass_action else ';'} {self.rate.text}"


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

    def __str__(self) -> str:
        names = (
            name if name.isidentifier() else '"' + name.replace('"', '""') + '"'
            for name in self.columns
        )
        return f"observe {', '.join(names)} ~ {self.law.text}"


class Event(NamedTuple):
    """New values, set at a time (`timed`), or whenever a condition on the counts becomes true.

    All the values are worked out before any is set. A parameter's change is also written into
    every formula that uses it, so only the changes of species are left to act on.
    """

    timed: bool
    trigger: Expression
    changes: tuple[tuple[str, Expression], ...]
    where: str

    def __str__(self) -> str:
        changes = ", ".join(f"{name} = {value.text}" for name, value in self.changes)
        return f"{'at' if self.timed else 'when'} {self.trigger.text}: {changes}"


@dataclass(frozen=True, eq=False)
class Network:
    """Networks that print alike are equal, so compiled code is shared between their copies.

    Each assignment comes after those that it uses. `formulas` are the `:=` lines, which are already
    written out wherever they are used. `declared` are the names on `species` lines.
    """

    reactions: tuple[Reaction, ...]
    assignments: tuple[Assignment, ...]
    draws: tuple[Draw, ...]
    observations: tuple[Observation, ...]
    events: tuple[Event, ...]
    formulas: tuple[Assignment, ...]
    declared: tuple[str, ...]
    start: float | datetime.datetime
    source: str
    time_unit: str | None = None

    @functools.cached_property
    def species(self) -> tuple[str, ...]:
        sides = (side for each in self.reactions for side in (each.reactants, each.products))
        names = [*self.declared, *(name for side in sides for name, _ in side)]
        derived = {each.name for each in self.formulas}
        return tuple(name for name in dict.fromkeys(names) if name not in derived)

    @functools.cached_property
    def counters(self) -> tuple[str, ...]:
        """The reactions whose firings since the previous row are observed."""
        used = names_in(*(tree for each in self.observations for tree in each.law.arguments))
        return tuple(each.name for each in self.reactions if each.name and each.name in used)

    @functools.cached_property
    def reported(self) -> tuple[str, ...]:
        """The variables that results report."""
        return self.species

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """What a state holds: the reported variables, then the counters."""
        return self.reported + self.counters

    @functools.cached_property
    def timed_events(self) -> tuple[Event, ...]:
        """Those that change a count."""
        timed = (each for each in self.events if each.timed)
        return tuple(each for each in timed if any(x in self.species for x, _ in each.changes))

    @functools.cached_property
    def triggers(self) -> tuple[Event, ...]:
        return tuple(each for each in self.events if not each.timed)

    @functools.cached_property
    def varies_in_time(self) -> bool:
        return "time" in names_in(*(each.rate.tree for each in self.reactions))

    @functools.cached_property
    def _moving(self) -> frozenset[str]:
        return frozenset((*self.variables, "time"))

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        names = [each.name for each in self.assignments] + [each.name for each in self.draws]
        species = set(self.species)
        return tuple(name for name in dict.fromkeys(names) if name not in species)

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for each in self.observations for column in each.columns)

    @functools.cached_property
    def stoichiometry(self) -> Ints:
        """A, with a row per variable and a column per reaction."""
        A = np.zeros((len(self.variables), len(self.reactions)), dtype=np.int64)
        row = {name: i for i, name in enumerate(self.variables)}
        for j, reaction in enumerate(self.reactions):
            for name, count in reaction.change.items():
                A[row[name], j] = count
            if reaction.name and reaction.name in self.counters:
                A[row[reaction.name], j] = 1
        return A

    @property
    def start_time(self) -> float:
        return 0.0 if isinstance(self.start, datetime.datetime) else self.start

    @property
    def unit_length(self) -> datetime.timedelta:
        """One unit of the model's time, for dates."""
        return TIME_UNITS[self.time_unit or "days"]

    def require_settable(self, name: str) -> None:
        if name not in self.parameters and name not in self.species:
            hint = suggest(str(name), self.parameters + self.species)
            raise InputError(f"{self.source} has no parameter or species {name!r}.{hint}")

    def is_constant(self, tree: sp.Basic) -> bool:
        """Whether the parameters alone decide this expression."""
        return self._moving.isdisjoint(names_in(tree))

    def is_plain(self, reaction: Reaction) -> bool:
        """Mass action with a constant rate is never negative, and stops by itself at 0."""
        return reaction.mass_action and self.is_constant(reaction.rate.tree)

    def dependents(self, names: Iterable[str]) -> set[str]:
        """These names, and all whose assigned values depend on them."""
        found = set(names)
        for each in self.assignments:
            if not found.isdisjoint(names_in(each.value.tree)):
                found.add(each.name)
        return found

    def text(self, overrides: Mapping[str, float]) -> str:
        """The model file, with some values replaced."""
        values = {each.name: each.value.text for each in self.assignments}
        values.update({name: number_text(value) for name, value in overrides.items()})
        if isinstance(self.start, datetime.datetime):
            values["time"] = self.start.isoformat().removesuffix("T00:00:00")
        elif self.start:
            values["time"] = number_text(self.start)
        fixed_starts = set(overrides).intersection(self.species)
        blocks = [
            [f"time in {self.time_unit}"] if self.time_unit else [],
            [f"species {', '.join(self.declared)}"] if self.declared else [],
            [str(each) for each in self.reactions],
            [f"{name} := {value.text}" for name, value, _ in self.formulas],
            [str(each) for each in self.events],
            [f"{name} = {value}" for name, value in values.items()],
            [f"{name} ~ {law.text}" for name, law, _ in self.draws if name not in fixed_starts],
            [str(each) for each in self.observations],
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"

    @functools.cached_property
    def _key(self) -> str:
        return self.text({})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, tuple(getattr(self, field.name) for field in fields(self))
