"""From the lines of a model file to a Network."""

import datetime
import re
from collections.abc import Iterable, Iterator

import sympy as sp

from rn_ssm.errors import InputError, suggest
from rn_ssm.formats.rn.expression_text import comma_separated
from rn_ssm.formats.rn.lines import (
    DefinitionLine,
    EventLine,
    Line,
    ObserveLine,
    ReactionLine,
    SettingLine,
    SpeciesLine,
    located,
)
from rn_ssm.formats.rn.scope import (
    CONSTANT,
    FIRINGS,
    MOVING,
    PARAMETER,
    SPECIES,
    Scope,
    in_order_of_use,
)
from rn_ssm.model.expressions import Expression, names_in
from rn_ssm.model.laws import JOINT_NORMAL
from rn_ssm.model.network import TIME_UNITS, Assignment, Draw, Event, Network, Observation, Reaction

MAX_ORDER = 20
LIMITS = {"species": 2000, "reactions": 5000, "events": 2000, "'when' events": 20, "columns": 500}


def assemble(lines: list[Line], source: str) -> Network:
    return _Assembly(lines, source).network()


def species_in(lines: Iterable[Line]) -> dict[str, str]:
    """Each name on a `species` line or on a side of a reaction, and where it first stands."""
    found: dict[str, str] = {}
    for line in lines:
        sides = line.reactants + line.products if isinstance(line, ReactionLine) else ()
        for name in line.names if isinstance(line, SpeciesLine) else dict(sides):
            found.setdefault(name, line.where)
    return found


class _Assembly:
    """Lines come in any order, so the names are gathered before any formula is read."""

    def __init__(self, lines: list[Line], source: str) -> None:
        self.source = source
        self.reactions = [line for line in lines if isinstance(line, ReactionLine)]
        self.observations = [line for line in lines if isinstance(line, ObserveLine)]
        self.definitions = [line for line in lines if isinstance(line, DefinitionLine)]
        self.declared = species_in(line for line in lines if isinstance(line, SpeciesLine))
        self.species = species_in(lines)
        self.events = [
            line._replace(trigger=trigger)
            for line in lines
            if isinstance(line, EventLine)
            for trigger in (comma_separated(line.trigger) if line.timed else [line.trigger])
        ]
        self.settings = _settings(lines)
        self.time_unit = self.settings["time in"].text if "time in" in self.settings else None
        self._check_size()
        self._check_names()
        self.start = self._start()
        kinds = {line.name: PARAMETER for line in self._defined("=", "~")}
        kinds |= dict.fromkeys(self.species, SPECIES)
        kinds |= {line.name: "formulas" for line in self._defined(":=")}
        kinds |= {name: FIRINGS for line in self.reactions for name in _names_of(line) if name}
        self.scope = Scope(kinds)
        self.unfixed = {line.name for line in self._defined("~") if line.name in self.species}

    def network(self) -> Network:
        timed = self._timetable()
        formulas = self.scope.define(self._defined(":="))
        events = [self._event(line, time) for time, line in timed]
        events += [self._event(line, None) for line in self.events if not line.timed]
        assignments = [self._assignment(line) for line in self._defined("=")]
        uses = {each.name: names_in(each.value.tree) for each in assignments}
        for name, value, where in formulas:
            with located(where):
                self.scope.allow(
                    [value.tree] if name in self.declared else [], MOVING, "a species' formula"
                )
        network = Network(
            tuple(each for line in self.reactions for each in self._reactions(line)),
            in_order_of_use(assignments, uses),
            tuple(map(self._draw, self._defined("~"))),
            tuple(map(self._observation, self.observations)),
            tuple(events),
            formulas,
            tuple(self.declared),
            self.start,
            self.source,
            self.time_unit,
        )
        _check_priors(network)
        return network

    def _defined(self, *signs: str) -> list[DefinitionLine]:
        return [line for line in self.definitions if line.sign in signs and line.name != "time"]

    def _check_size(self) -> None:
        if not self.reactions:
            raise InputError(f"{self.source}: the model has no reactions, such as 'A -> B @ k'.")
        sizes = (
            len(self.species),
            sum(1 + line.reversible for line in self.reactions),
            len(self.events),
            sum(not line.timed for line in self.events),
            sum(len(line.columns) for line in self.observations),
        )
        for (what, limit), size in zip(LIMITS.items(), sizes, strict=True):
            if size > limit:
                raise InputError(f"{self.source}: has {size:,} {what}; the limit is {limit:,}.")

    def _check_names(self) -> None:
        firings = [(name, line.where) for line in self.reactions for name in _names_of(line)]
        for name, where in [*self.species.items(), *firings]:
            if name == "time":
                raise InputError(f"{where}: 'time' cannot be the name of a species or a reaction.")
        # A parameter may have both a value and a prior, but a species has only one start.
        _once(
            ((name, sign == "~" and name not in self.species), name, where)
            for name, sign, _, where in self.definitions
        )
        _once((name, name, line.where) for line in self.observations for name in line.columns)
        taken = {line.name: line.where for line in self.definitions} | self.species
        _once((name, name, where) for name, where in [*taken.items(), *firings] if name)
        drawn = {line.name: line.where for line in self._defined("~")} | species_in(self.reactions)
        formulas = [(line.name, line.where) for line in self._defined(":=")]
        _once((name, name, where) for name, where in [*drawn.items(), *formulas])

    def _reactions(self, line: ReactionLine) -> Iterator[Reaction]:
        with located(line.where):
            texts = comma_separated(line.formula) if line.reversible else [line.formula]
            if line.reversible and len(texts) != 2:
                raise InputError("a reversible reaction takes two rates, as in 'A <-> B @ kf, kr'.")
            sides = [(line.reactants, line.products), (line.products, line.reactants)]
            for name, text, (used, made) in zip(_names_of(line), texts, sides, strict=False):
                rate = self.scope.expression(text, MOVING, "a rate")
                if line.mass_action and sum(count for _, count in used) > MAX_ORDER:
                    raise InputError(f"mass action takes at most {MAX_ORDER} molecules at once.")
                yield Reaction(name, used, made, rate, line.mass_action, line.where)

    def _assignment(self, line: DefinitionLine) -> Assignment:
        with located(line.where):
            if not line.formula:
                raise InputError(
                    f"{line.name!r} has no value. Give it one in a .rn file that imports this one."
                )
            value = self.scope.formula(line.formula, CONSTANT).expression()
            if line.name not in self.species:
                self.scope.allow([value.tree], CONSTANT, "a value")
            self.scope.allow([value.tree], (PARAMETER, SPECIES), "a starting count")
            for name in sorted(names_in(value.tree) & self.unfixed):
                raise InputError(
                    f"{name!r} has no fixed start, so that of {line.name!r} cannot use it. Put a "
                    f"parameter in its place, as in '{name} = {name}0', and give that a prior."
                )
        return Assignment(line.name, value, line.where)

    def _draw(self, line: DefinitionLine) -> Draw:
        with located(line.where):
            law = self.scope.formula(line.formula, CONSTANT).law()
            if law.family == JOINT_NORMAL:
                raise InputError(f"{JOINT_NORMAL} is only for observations.")
            self.scope.allow(law.arguments, CONSTANT, "a prior or a start")
        return Draw(line.name, law, line.where)

    def _observation(self, line: ObserveLine) -> Observation:
        with located(line.where):
            law = self.scope.formula(line.formula, MOVING).law(len(line.columns))
            if law.outcomes is None:
                raise InputError(f"{law.family} is for priors and starts, not observations.")
            if law.family == JOINT_NORMAL:
                self.scope.allow(law.arguments[len(line.columns) :], CONSTANT, "a covariance")
        return Observation(line.columns, law, line.where)

    def _timetable(self) -> list[tuple[Expression, EventLine]]:
        """The timed events: sorted if all their times are numbers, and otherwise as written."""
        timed = [(self._time_of(line), line) for line in self.events if line.timed]
        if all(time.tree.is_Number for time, _ in timed):
            timed.sort(key=lambda pair: float(pair[0].tree))
        kinds = self.scope.kinds
        self.scope.schedule(
            (time.tree, {x: text for x, text in changes if kinds.get(x) == PARAMETER}, where)
            for time, (_, _, changes, where) in timed
        )
        return timed

    def _time_of(self, line: EventLine) -> Expression:
        with located(line.where):
            if not re.match(r"\d{4}-\d\d?-\d", line.trigger):
                return self.scope.expression(line.trigger, CONSTANT, "an event's time")
            if not isinstance(self.start, datetime.datetime):
                raise InputError("an event on a date needs a start date, as in time = 1978-01-21.")
            elapsed = (_date(line.trigger) - self.start) / TIME_UNITS[self.time_unit or "days"]
            return Expression(sp.Float(elapsed), line.trigger)

    def _event(self, line: EventLine, time: Expression | None) -> Event:
        scope, changes = self.scope, {}
        settable = (SPECIES, PARAMETER) if time else (SPECIES,)
        with located(line.where):
            trigger = time or scope.formula(line.trigger, MOVING).condition()
            scope.allow([trigger.tree], (PARAMETER, SPECIES), "the condition of 'when'")
            for name, text in line.changes:
                if name not in scope.kinds:
                    raise InputError(f"unknown name {name!r}.{suggest(name, scope.kinds)}")
                if name in changes or scope.kinds[name] not in settable:
                    what = " and ".join(settable)
                    raise InputError(f"this event can set {what}, once each, but not {name!r}.")
                kinds = MOVING if time else (PARAMETER, SPECIES)
                changes[name] = scope.expression(text, kinds, "this event")
        return Event(line.timed, trigger, tuple(changes.items()), line.where)

    def _start(self) -> float | datetime.datetime:
        for name, sign, text, where in self.definitions:
            if name == "time":
                with located(where):
                    number = r"[-+]?([0-9]{1,99}\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?"
                    if sign == "=" and re.fullmatch(number, text):
                        return float(text)
                    return _date(text if sign == "=" else "")
        return 0.0


def _settings(lines: list[Line]) -> dict[str, SettingLine]:
    """Each file has a setting at most once. Its own come last, and so replace imported ones."""
    settings = [line for line in lines if isinstance(line, SettingLine)]
    _once(((x.keyword, x.where.rpartition(", ")[0]), x.keyword, x.where) for x in settings)
    return {line.keyword: line for line in settings}


def _names_of(line: ReactionLine) -> list[str | None]:
    return [line.name, line.name and f"{line.name}_reverse"][: 1 + line.reversible]


def _date(text: str) -> datetime.datetime:
    problem = InputError("the time must be a number, or a date such as 1978-01-21.")
    try:
        date = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise problem from None
    if date.tzinfo:
        raise problem
    return date


def _once(entries: Iterable[tuple[object, str, str]]) -> None:
    first: dict[object, str] = {}
    for key, name, where in entries:
        if key in first:
            file, _, line = first[key].rpartition(", ")
            earlier = line if where.startswith(file) else first[key]
            raise InputError(f"{where}: {name!r} is defined twice; see also {earlier}.")
        first[key] = where


def _check_priors(network: Network) -> None:
    priors = [draw for draw in network.draws if draw.name not in network.species]
    inferred = network.dependents(draw.name for draw in priors)
    for name, law, where in priors:
        if used := sorted(names_in(*law.arguments) & inferred):
            raise InputError(
                f"{where}: the prior of {name!r} uses {used[0]!r}, which is itself inferred. "
                "Priors must be independent."
            )
