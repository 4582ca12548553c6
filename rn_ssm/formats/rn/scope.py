"""What each name in a model file means, and where it may be used."""

import enum
import graphlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import sympy as sp

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.expression_text import Formula, Meaning
from rn_ssm.formats.rn.lines import DefinitionLine, located
from rn_ssm.formats.rn.syntax import MAX_TOKENS, names_written
from rn_ssm.formats.rn.times import Clock
from rn_ssm.model.expressions import TIME, Expression, names_in, symbol
from rn_ssm.model.functions import Earliest, Group, Lookup, StepLookup
from rn_ssm.model.parts import Assignment, Covariate


class Kind(enum.StrEnum):
    """The kinds of name, as messages call them."""

    PARAMETER = "parameters"
    SPECIES = "species"
    FIRINGS = "reactions"
    CLOCK = "time"
    FORMULA = "formulas"
    HIDDEN = "hidden variables"
    NOISE = "noises"
    COVARIATE = "covariates"


CONSTANT = (Kind.PARAMETER,)
STATE = (Kind.PARAMETER, Kind.SPECIES, Kind.HIDDEN)
MOVING = (*STATE, Kind.COVARIATE, Kind.CLOCK)

_SCHEDULED = (Kind.PARAMETER, Kind.COVARIATE, Kind.CLOCK)
_COUNTED = (Kind.SPECIES, Kind.FIRINGS, Kind.HIDDEN)
_UNNAMED = (Kind.PARAMETER, Kind.CLOCK, Kind.FORMULA)

MAX_TOTAL_TOKENS = 10_000_000
MAX_CHANGES = 500
_TINY = 1e-300

Named = TypeVar("Named", Assignment, DefinitionLine)


class Change(NamedTuple):
    """A timed event's new values for parameters, as text."""

    time: sp.Expr
    values: Mapping[str, str]
    where: str


class Scope:
    """Values, priors and the times of events see a parameter as it is at the start.

    Everything else sees it as events change it, and sees `:=` formulas written out.

    Args:
        kinds: The kind of each name.
        switched: The parameters that `when` events set, which are part of the state.
        clock: For dates and clock times.
    """

    def __init__(self, kinds: Mapping[str, Kind], switched: Iterable[str], clock: Clock) -> None:
        self.clock = clock
        self.kinds = {**kinds, "time": Kind.CLOCK}
        self.switched = frozenset(switched)
        counted = (name for name, kind in kinds.items() if kind in _COUNTED)
        self._counts = frozenset([*counted, *self.switched])
        self._at_start = {name: Meaning(symbol(name)) for name in self.kinds}
        self._running = dict(self._at_start)
        self._opening = dict(self._at_start)
        self._unopened: dict[str, str] = {}
        self._tokens = 0

    def add_covariate(self, covariate: Covariate, start_time: float) -> None:
        lookup = StepLookup if covariate.as_steps else Lookup
        name = covariate.name
        self._at_start[name] = Meaning(lookup(symbol(name), sp.Float(start_time)))
        self._opening[name] = self._at_start[name]
        self._running[name] = Meaning(lookup(symbol(name), TIME))

    def at_start(self, text: str) -> Formula:
        return self._read(text, self._at_start)

    def opening(self, text: str) -> Formula:
        """The start of a variable, which also sees `:=` formulas as they are at the start."""
        for name in filter(self._unopened.__contains__, names_written(text)):
            self._opening[name] = self.opening(self._unopened.pop(name)).meaning()
        return self._read(text, self._opening)

    def running(self, text: str) -> Formula:
        return self._read(text, self._running)

    def expression(self, text: str, kinds: tuple[str, ...], place: str) -> Expression:
        """A formula that may use names of these kinds. `place` describes it in an error."""
        formula = self.at_start(text) if kinds == CONSTANT else self.running(text)
        expression = formula.expression()
        self.allow([expression.tree], kinds, place)
        return expression

    def allow(self, trees: Iterable[sp.Basic], kinds: tuple[str, ...], place: str) -> None:
        """Raise an InputError if these trees use a name of any other kind."""
        for name in sorted(names_in(*trees)):
            kind = self.kinds[name]
            if kind in kinds:
                continue
            present = {Kind.PARAMETER, *self.kinds.values()}
            allowed = " and ".join(each for each in kinds if each in present)
            singular = kind if kind is Kind.SPECIES else kind.removesuffix("s")
            culprit = f"{name!r}" if kind in _UNNAMED else f"the {singular} {name!r}"
            message = f"{place} can use {allowed}, but not {culprit}."
            if kind == Kind.CLOCK and "'when'" in place:
                message += " A covariate, or a parameter that a timed event sets, counts as time."
            if place == "a value":
                message += " For a quantity that changes, write := in place of =."
            raise InputError(message)

    def require_unchanging(self, trees: Iterable[sp.Basic], place: str) -> None:
        """Raise an InputError unless these trees use only parameters that no event sets."""
        trees = list(trees)
        self.allow(trees, CONSTANT, place)
        for name in sorted(names_in(*trees)):
            if name in self.switched or self._running[name] is not self._at_start[name]:
                raise InputError(f"{place} must not change, but an event sets {name!r}.")

    def schedule(self, changes: Iterable[Change]) -> None:
        """Write timed changes of parameters, given in order of time, into their meanings."""
        latest = dict(self._running)
        history: dict[str, list[tuple[Meaning, sp.Basic]]] = {}
        sizes: dict[str, int] = {}
        for place, (time, texts, where) in enumerate(changes):
            with located(where):
                new = {name: self._new_value(text, time, latest) for name, text in texts.items()}
                latest.update(new)
                for name, meaning in new.items():
                    history.setdefault(name, []).append((meaning, Earliest(time, place) <= TIME))
                    sizes[name] = sizes.get(name, 0) + meaning.size
                    if len(history[name]) > MAX_CHANGES or sizes[name] > MAX_TOKENS:
                        raise InputError(f"{name!r} changes too often; the limit is {MAX_CHANGES}.")
        for name, steps in history.items():
            branches = [(meaning.tree, since) for meaning, since in reversed(steps)]
            self._running[name] = Meaning(
                sp.Piecewise(*branches, (symbol(name), True), evaluate=False),
                sum(meaning.size + 3 for meaning, _ in steps),
                1 + max(meaning.depth for meaning, _ in steps),
            )

    def _new_value(self, text: str, time: sp.Expr, latest: Mapping[str, Meaning]) -> Meaning:
        meaning = self._read(text, latest).meaning()
        self.allow([meaning.tree], _SCHEDULED, "a parameter's new value")
        switched = sorted(names_in(meaning.tree) & self.switched)
        if switched:
            raise InputError(
                f"a parameter's new value cannot use {switched[0]!r}, which a 'when' event sets."
            )
        return Meaning(meaning.tree.xreplace({TIME: Group(time)}), meaning.size, meaning.depth)

    def define(self, lines: list[DefinitionLine]) -> tuple[Assignment, ...]:
        """Read the `:=` lines."""
        formulas = []
        uses = {line.name: names_written(line.formula) for line in lines}
        for line in in_order_of_use(lines, uses):
            with located(line.where):
                meaning = self.running(line.formula).meaning()
            self._running[line.name] = meaning
            self._unopened[line.name] = line.formula
            value = Expression(meaning.tree, line.formula)
            formulas.append(Assignment(line.name, value, line.where))
        return tuple(formulas)

    def _read(self, text: str, meanings: Mapping[str, Meaning]) -> Formula:
        formula = Formula(text, meanings, self._counts, self.clock.time_of)
        self._tokens += formula.size
        if self._tokens > MAX_TOTAL_TOKENS:
            raise InputError(
                f"the model's formulas have more than {MAX_TOTAL_TOKENS:,} parts when written out."
            )
        return formula


def as_seen_by(tree: sp.Expr, place: int) -> sp.Expr:
    """The tree for the timed event in this place, which comes before the changes from there on.

    Each of those holds only once its instant is past.
    """
    later = (each for each in tree.atoms(Earliest) if each.args[1] >= place)
    return tree.xreplace({each: _TINY - Earliest(-each.args[0]) for each in later})


def in_order_of_use(lines: list[Named], uses: Mapping[str, Iterable[str]]) -> tuple[Named, ...]:
    """Each after those that it uses, and otherwise in the order of the file."""
    by_name = {each.name: each for each in lines}
    needs = {name: [used for used in uses[name] if used in by_name] for name in by_name}
    depth: dict[str, int] = {}
    try:
        for name in graphlib.TopologicalSorter(needs).static_order():
            depth[name] = 1 + max((depth[used] for used in needs[name]), default=0)
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise InputError(
            f"{by_name[cycle[0]].where}: {cycle[0]!r} depends on itself: {' -> '.join(cycle)}."
        ) from None
    return tuple(sorted(lines, key=lambda each: depth[each.name]))
