"""An SBML model as the lines of a `.rn` file. Amounts are taken to be numbers of molecules."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.expression_text import Formula
from rn_ssm.formats.rn.lines import (
    DefinitionLine,
    EventLine,
    Line,
    ReactionLine,
    SpeciesLine,
    located,
)
from rn_ssm.formats.sbml.document import open_document
from rn_ssm.formats.sbml.mathml import CLOCK, ONE, ZERO, Term, Translator, apply, number
from rn_ssm.formats.sbml.reversible import directions
from rn_ssm.model.network import Side

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}
# `time > 25` turns true just after 25, so a row at 25 does not yet see the event.
_JUST_AFTER = number(1e-9)


def sbml_lines(text: str, source: str) -> list[Line]:
    document = open_document(text, source)
    try:
        return list(_Reader(document.getModel(), source).lines())
    except RecursionError:
        raise InputError(f"{source}: its formulas refer to each other in a circle.") from None


class _Reader:
    def __init__(self, model: Any, source: str) -> None:
        self.model, self.source = model, source
        self.math = Translator({x.getId(): x for x in model.getListOfFunctionDefinitions()})
        self.species = {x.getId(): x for x in model.getListOfSpecies()}
        self.others = {
            x.getId(): x for x in (*model.getListOfCompartments(), *model.getListOfParameters())
        }
        self.reactions = {x.getId(): x for x in model.getListOfReactions()}
        self.rules = {x.getVariable(): x for x in model.getListOfRules()}
        self.initial = {x.getSymbol(): x for x in model.getListOfInitialAssignments()}
        self.taken = {"time", *self.species, *self.others, *self.reactions}
        self.time_alias = self._fresh("time")
        self.used: set[str] = set()
        self.starts: dict[str, Term] = {}
        events = model.getListOfEvents()
        self.reset = {x.getVariable() for e in events for x in e.getListOfEventAssignments()}

    def lines(self) -> Iterator[Line]:
        for target, element in (self.rules | self.initial).items():
            if target not in self.species and target not in self.others:
                raise InputError(f"{self._where(element)}: setting {target!r} cannot be honoured.")
        counted = {key: x for key, x in self.species.items() if self._is_counted(key)}
        yield from (SpeciesLine((self._name(key),), self._where(x)) for key, x in counted.items())
        for reaction in self.reactions.values():
            yield from self._reaction(reaction)
        for event in self.model.getListOfEvents():
            with self._inside(event, "event"):
                yield from self._event(event)
        lines = {key: self._definition(key, x) for key, x in (self.species | self.others).items()}
        for key, line in lines.items():
            if line.formula or key in self.used or key in self.species:
                yield line

    def _where(self, element: Any) -> str:
        return f"{self.source}, line {element.getLine()}"

    @contextmanager
    def _inside(self, element: Any, kind: str) -> Iterator[None]:
        with located(f"{self._where(element)}: in the {kind} {element.getId()!r}"):
            yield

    def _fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def _name(self, key: str) -> str:
        return self.time_alias if key == "time" else key

    def _is_fixed(self, key: str) -> bool:
        species = self.species[key]
        return species.getBoundaryCondition() or species.getConstant() or key in self.rules

    def _is_counted(self, key: str) -> bool:
        """A boundary species that nothing sets, and that is not whole, becomes a parameter."""
        if key in self.rules or key in self.reset or not self._is_fixed(key):
            return True
        species = self.species[key]
        stated = species.isSetInitialAmount() and key not in self.initial
        amount = species.getInitialAmount()
        if species.isSetInitialConcentration() and key not in self.initial:
            room = self.others.get(species.getCompartment())
            size = room.getSize() if room is not None and room.isSetSize() else 1
            stated, amount = True, species.getInitialConcentration() * size
        return bool(stated and 0 <= amount < 1e15 and abs(amount - round(amount)) < 1e-9)

    def _volume(self, key: str, meaning: Callable[[str], Term]) -> Term | None:
        """What divides the amount where this name stands for a concentration."""
        species = self.species.get(key)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        room = self.others.get(species.getCompartment())
        flat = room is not None and room.getSpatialDimensionsAsDouble() == 0
        return None if flat else meaning(species.getCompartment())

    def _amount(self, key: str, value: Term, meaning: Callable[[str], Term]) -> Term:
        volume = self._volume(key, meaning)
        return apply("*", value, volume) if volume else value

    def _running(self, key: str) -> Term:
        """What an identifier stands for during a run."""
        if key in self.reactions:
            raise InputError(f"using the rate of the reaction {key!r} cannot be honoured.")
        if key not in self.species and key not in self.others:
            raise InputError(f"{key!r} is not a species, a compartment or a parameter.")
        self.used.add(key)
        name, volume = Term(self._name(key)), self._volume(key, self._running)
        return apply("/", name, volume) if volume else name

    def _at_start(self, key: str) -> Term:
        """The same at the start, in terms of parameters alone."""
        if key not in self.rules and not (key in self.species and self._is_counted(key)):
            return self._running(key)
        if key not in self.starts:
            amount, volume = self._start(key), self._volume(key, self._at_start)
            if amount is None:
                raise InputError(f"{key!r} has no value at the start.")
            self.starts[key] = apply("/", amount, volume) if volume else amount
        return self.starts[key]

    def _start(self, key: str) -> Term | None:
        if setter := self.rules.get(key) or self.initial.get(key):
            value = _at_time_zero(self.math(setter.getMath(), self._at_start))
            return self._amount(key, value, self._at_start)
        if (species := self.species.get(key)) is None:
            other = self.others[key]
            if other.getElementName() == "compartment":
                return number(other.getSize()) if other.isSetSize() else ONE
            return number(other.getValue()) if other.isSetValue() else None
        if species.isSetInitialConcentration():
            volume = self._at_start(species.getCompartment())
            return apply("*", number(species.getInitialConcentration()), volume)
        return number(species.getInitialAmount()) if species.isSetInitialAmount() else None

    def _definition(self, key: str, element: Any) -> DefinitionLine:
        name, rule = self._name(key), self.rules.get(key)
        with self._inside(element, "definition of"):
            if rule is not None:
                value = self._amount(key, self.math(rule.getMath(), self._running), self._running)
                return DefinitionLine(name, ":=", str(value), self._where(rule))
            return DefinitionLine(name, "=", str(self._start(key) or ""), self._where(element))

    def _reaction(self, reaction: Any) -> Iterator[Line]:
        law, key, where = reaction.getKineticLaw(), reaction.getId(), self._where(reaction)
        local = {}
        with self._inside(reaction, "reaction"):
            for each in map(law.getParameter, range(law.getNumParameters())):
                local[each.getId()] = name = Term(self._fresh(f"{key}_{each.getId()}"))
                value = str(number(each.getValue())) if each.isSetValue() else ""
                yield DefinitionLine(name.head, "=", value, self._where(each))
            rate = self.math(law.getMath(), lambda word: local.get(word) or self._running(word))
            sides = reaction.getListOfReactants(), reaction.getListOfProducts()
            used, made = ([self._name(x.getSpecies()) for x in side] for side in sides)
            rates = directions(rate, used, made) if reaction.getReversible() else [rate]
            reactants, products = map(self._side, sides)
        if not (reactants or products):
            # It changes nothing, but its firings can still be observed.
            moving = (x for x in self.species if self._is_counted(x) and x not in self.rules)
            reactants = products = tuple((self._name(x), 1) for x in moving)[:1]
        if reactants or products:
            yield ReactionLine(
                self._name(key), reactants, products, False, False, str(rates[0]), where
            )
            if len(rates) == 2:
                back = self._fresh(f"{key}_reverse")
                yield ReactionLine(back, products, reactants, False, False, str(rates[1]), where)

    def _side(self, references: Any) -> Side:
        counts: Counter[str] = Counter()
        for each in references:
            key, count = each.getSpecies(), each.getStoichiometry()
            if key not in self.species:
                raise InputError(f"{key!r} is not a species.")
            if self._is_fixed(key):
                continue
            if each.isSetStoichiometryMath():
                term = self.math(each.getStoichiometryMath().getMath(), _no_names)
                count = float(Formula(str(term), {}).expression().tree)
            if math.isnan(count):
                raise InputError(f"the stoichiometry of {key!r} is missing.")
            if not (0 <= count < 1e9 and count == round(count)):
                raise InputError(f"the stoichiometry of {key!r} is {count:g}, not a whole number.")
            counts[self._name(key)] += round(count)
        return tuple((+counts).items())

    def _event(self, event: Any) -> Iterator[EventLine]:
        trigger, where = event.getTrigger(), self._where(event)
        test = self.math(trigger and trigger.getMath(), self._running)
        changes = {}
        for each in event.getListOfEventAssignments():
            key, value = each.getVariable(), self.math(each.getMath(), self._running)
            changes[self._name(key)] = self._amount(key, value, self._running)
        if not changes:
            return
        texts = tuple((name, str(value)) for name, value in changes.items())
        # Level 2 has no initialValue, and behaves as if it were true.
        may_fire_at_start = trigger.isSetInitialValue() and not trigger.getInitialValue()
        if not _uses_time(test):
            yield EventLine(False, str(test), texts, where)
            if may_fire_at_start:
                guarded = ((x, apply("if", new, test, Term(x))) for x, new in changes.items())
                yield EventLine(True, "0", tuple((x, str(new)) for x, new in guarded), where)
        elif (time := _onset(test)) != ZERO or may_fire_at_start:
            yield EventLine(True, str(time), texts, where)


def _no_names(word: str) -> Term:
    raise InputError(f"a stoichiometry that depends on {word!r} cannot be honoured.")


def _uses_time(term: Term) -> bool:
    return term == CLOCK or any(map(_uses_time, term.parts))


def _at_time_zero(term: Term) -> Term:
    return ZERO if term == CLOCK else term._replace(parts=tuple(map(_at_time_zero, term.parts)))


def _onset(test: Term) -> Term:
    """When `time >= T`, or a window such as `time >= T and time < U`, becomes true."""
    onsets = []
    for part in test.parts if test.head == "and" else [test]:
        if part.head not in _MIRRORED or len(part.parts) != 2 or CLOCK not in part.parts:
            break
        first = part.parts[0] == CLOCK
        sign, bound = part.head if first else _MIRRORED[part.head], part.parts[first]
        if _uses_time(bound):
            break
        if sign in (">", ">=", "=="):
            onsets.append(apply("+", bound, _JUST_AFTER) if sign == ">" else bound)
    else:
        if len(onsets) == 1:
            return onsets[0]
    raise InputError(
        f"the trigger {str(test)[:80]!r} cannot be honoured. A trigger may compare the time with "
        "a constant, or test the counts, but not both."
    )
