"""What each name in a model file means, and where it may be used."""

import graphlib
from collections.abc import Iterable, Mapping
from typing import TypeVar

import sympy as sp

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.expression_text import MAX_TOKENS, Formula, Meaning, names_written
from rn_ssm.formats.rn.lines import DefinitionLine, located
from rn_ssm.model.expressions import TIME, Expression, names_in, symbol
from rn_ssm.model.network import Assignment

PARAMETER, SPECIES, FIRINGS, CLOCK = "parameters", "species", "reactions", "time"
CONSTANT, MOVING = (PARAMETER,), (PARAMETER, SPECIES, CLOCK)
MAX_TOTAL_TOKENS = 300_000
MAX_CHANGES = 500

Named = TypeVar("Named", Assignment, DefinitionLine)


class Scope:
    """Values, priors and the times of events see a parameter as it is at the start.

    Everything else sees it as timed events change it, and sees `:=` formulas written out.
    """

    def __init__(self, kinds: Mapping[str, str]) -> None:
        self.kinds = {**kinds, "time": CLOCK}
        self._at_start = {name: Meaning(symbol(name)) for name in self.kinds}
        self._running = dict(self._at_start)
        self._tokens = 0

    def formula(self, text: str, kinds: tuple[str, ...]) -> Formula:
        return self._read(text, self._at_start if kinds == CONSTANT else self._running)

    def expression(self, text: str, kinds: tuple[str, ...], place: str) -> Expression:
        expression = self.formula(text, kinds).expression()
        self.allow([expression.tree], kinds, place)
        return expression

    def allow(self, trees: Iterable[sp.Basic], kinds: tuple[str, ...], place: str) -> None:
        for name in sorted(names_in(*trees)):
            if (kind := self.kinds[name]) not in kinds:
                what = {SPECIES: "the species ", FIRINGS: "the reaction "}.get(kind, "")
                hint = " For a quantity that changes, write := in place of =."
                raise InputError(
                    f"{place} can use {' and '.join(kinds)}, but not {what}{name!r}."
                    + (hint if place == "a value" else "")
                )

    def schedule(self, events: Iterable[tuple[sp.Expr, Mapping[str, str], str]]) -> None:
        """Write timed changes of parameters, given in order of time, into their meanings."""
        latest = dict(self._at_start)
        steps: dict[str, list[tuple[Meaning, sp.Basic]]] = {}
        for time, changes, where in events:
            with located(where):
                new = {name: self._read(text, latest).meaning() for name, text in changes.items()}
                for name, meaning in new.items():
                    self.allow([meaning.tree], (PARAMETER, CLOCK), "a parameter's new value")
                    latest[name] = meaning._replace(tree=meaning.tree.xreplace({TIME: time}))
                    steps.setdefault(name, []).insert(0, (latest[name], time <= TIME))
                    size = sum(each.size for each, _ in steps[name])
                    if len(steps[name]) > MAX_CHANGES or size > MAX_TOKENS:
                        raise InputError(f"{name!r} changes too often; the limit is {MAX_CHANGES}.")
        for name, later in steps.items():
            branches = [(meaning.tree, since) for meaning, since in later]
            self._running[name] = Meaning(
                sp.Piecewise(*branches, (symbol(name), True), evaluate=False),
                sum(meaning.size + 3 for meaning, _ in later),
                1 + max(meaning.depth for meaning, _ in later),
            )

    def define(self, lines: list[DefinitionLine]) -> tuple[Assignment, ...]:
        """Read the `:=` lines."""
        formulas = []
        uses = {line.name: names_written(line.formula) for line in lines}
        for name, _, text, where in in_order_of_use(lines, uses):
            with located(where):
                self._running[name] = meaning = self._read(text, self._running).meaning()
            formulas.append(Assignment(name, Expression(meaning.tree, text), where))
        return tuple(formulas)

    def _read(self, text: str, meanings: Mapping[str, Meaning]) -> Formula:
        formula = Formula(text, meanings)
        self._tokens += formula.size
        if self._tokens > MAX_TOTAL_TOKENS:
            raise InputError(
                f"the model's formulas have more than {MAX_TOTAL_TOKENS:,} parts when written out."
            )
        return formula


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
