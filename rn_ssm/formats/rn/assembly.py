"""From the lines of a model file to a Network."""

import datetime
import re
from collections.abc import Iterator

import sympy as sp

from rn_ssm.errors import InputError, suggest
from rn_ssm.formats.rn.inventory import Inventory, reaction_names
from rn_ssm.formats.rn.lines import DefinitionLine, EventLine, ObserveLine, ReactionLine, located
from rn_ssm.formats.rn.scope import (
    CONSTANT,
    MOVING,
    STATE,
    Change,
    Kind,
    Scope,
    as_seen_by,
    in_order_of_use,
)
from rn_ssm.formats.rn.syntax import called_name, comma_separated, names_written
from rn_ssm.model import parts
from rn_ssm.model.arithmetic import without_factor
from rn_ssm.model.dates import TIME_UNITS
from rn_ssm.model.expressions import Expression, names_in, symbol
from rn_ssm.model.functions import Drawn, Group
from rn_ssm.model.indexing import MEMBER
from rn_ssm.model.laws import JOINT_NORMAL, Law
from rn_ssm.model.network import Network
from rn_ssm.model.parts import AT_ROWS, DRIFTS, Assignment, Draw, Event, Observation, Reaction

MAX_ORDER = 20

_INITIAL = re.compile(rf"\binitial\(\s*({MEMBER})\s*\)")
_WITH_UNIT = re.compile(r"(.*?)\s*(?<![a-z_])(second|minute|hour|day|week|month|year)s?")


def assemble(lines: Inventory) -> Network:
    """The network that these lines describe. Its numbers are not yet judged."""
    return _Assembly(lines).network()


class _Assembly:
    def __init__(self, lines: Inventory) -> None:
        self.lines = lines
        self.switched = lines.switched()
        self.clock = lines.clock
        self.scope = Scope(lines.kinds(), self.switched, self.clock)
        self.covariates = tuple(
            parts.Covariate(name, any(line.as_steps for line in own), own[0].where)
            for name, own in lines.covariates.items()
        )
        start_time = 0.0 if isinstance(self.clock.start, datetime.datetime) else self.clock.start
        for covariate in self.covariates:
            self.scope.add_covariate(covariate, start_time)

    def network(self) -> Network:
        lines = self.lines
        timed = self._timed_events()
        formulas = self._formulas()
        events = [self._event(line, time, place) for place, (time, line) in enumerate(timed)]
        events += [
            self._event(line, self._rows_of(line), len(timed))
            for line in lines.events
            if line.timed and AT_ROWS.fullmatch(line.trigger)
        ]
        events += [self._event(line, None, 0) for line in lines.events if not line.timed]
        reals = [self._drift(line) for line in lines.drifts]
        reals += [parts.Real(name, where) for name, where in self.switched.items()]
        assignments = [self._assignment(line) for line in lines.values]
        uses = {each.name: names_in(each.value.tree) for each in assignments}
        network = Network(
            reactions=tuple(each for line in lines.reactions for each in self._reactions(line)),
            assignments=in_order_of_use(assignments, uses),
            draws=tuple(map(self._draw, lines.draws)),
            observations=tuple(map(self._observation, lines.observations)),
            events=tuple(events),
            formulas=formulas,
            declared=tuple(lines.declared),
            start=self.clock.start,
            source=lines.source,
            time_unit=self.clock.unit,
            step=self._step(),
            noises=tuple(map(self._noise, lines.noises)),
            reals=tuple(reals),
            setting_places={keyword: line.where for keyword, line in lines.settings.items()},
            covariates=self.covariates,
            per_series=lines.per_series(),
            is_stationary="start" in lines.settings,
            stated_periods={
                column: self._period(line)
                for line in lines.observations
                for column in line.columns
                if line.over or line.period
            },
            dates=tuple(self.clock.dates.items()),
            indexing=lines.indexing,
        )
        _check_priors(network)
        _check_periods(network)
        _check_initial_counts(network)
        return network

    def _formulas(self) -> tuple[Assignment, ...]:
        formulas = self.scope.define(self.lines.formulas)
        for name, value, where in formulas:
            if name in self.lines.declared:
                with located(where):
                    self.scope.allow([value.tree], MOVING, "a species' formula")
        return formulas

    def _reactions(self, line: ReactionLine) -> Iterator[Reaction]:
        with located(line.where):
            texts = comma_separated(line.formula) if line.reversible else [line.formula]
            if line.reversible and len(texts) != 2:
                raise InputError("a reversible reaction takes two rates, as in 'A <-> B @ kf, kr'.")
            sides = [(line.reactants, line.products), (line.products, line.reactants)]
            for name, text, (used, made) in zip(reaction_names(line), texts, sides, strict=False):
                dwell = self._dwell(text) if line.dwells else None
                rate, noise = (_mean_rate(dwell), None) if dwell else self._rate(text)
                if line.mass_action and sum(count for _, count in used) > MAX_ORDER:
                    raise InputError(f"mass action takes at most {MAX_ORDER} molecules at once.")
                bursts = tuple((x, self._burst(x, number)) for x, number in line.bursts)
                yield Reaction(
                    name, used, made, rate, line.mass_action, line.where, noise, bursts, dwell
                )

    def _burst(self, species: str, text: str) -> Law:
        what = f"the number of {species!r} made"
        if self.scope.kinds.get(text, Kind.SPECIES) == Kind.SPECIES and re.fullmatch(MEMBER, text):
            raise InputError(
                f"cannot read '{text} {species}' as species. Write '{text} + {species}', or give "
                f"{text!r} a value as the parameter for {what}."
            )
        law = self.scope.at_start(text).law_or_value()
        self.scope.require_unchanging(law.arguments, what)
        _require_counts(law, what)
        return law

    def _dwell(self, text: str) -> Law:
        law = self.scope.at_start(text).law_or_value()
        self.scope.require_unchanging(law.arguments, "a dwell time")
        if law.record.is_discrete or law.family in ("Normal", "StudentT"):
            raise InputError(
                f"a dwell time is above 0, which {law.text} need not be. Try Gamma or LogNormal."
            )
        return law

    def _rate(self, text: str) -> tuple[Expression, str | None]:
        """The rate with its noise taken out, and the name of that noise."""
        rate = self.scope.expression(text, (*MOVING, Kind.NOISE), "a rate")
        noises = sorted(
            name for name in names_in(rate.tree) if self.scope.kinds[name] == Kind.NOISE
        )
        if not noises:
            return rate, None
        if len(noises) > 1:
            raise InputError(f"a rate can have one noise, but this has {' and '.join(noises)}.")
        tree = without_factor(rate.tree, symbol(noises[0]))
        if tree is None:
            raise InputError(
                f"the noise {noises[0]!r} must multiply the whole rate, once. Give any part "
                "without noise a reaction of its own."
            )
        return Expression(tree, rate.text), noises[0]

    def _assignment(self, line: DefinitionLine) -> Assignment:
        with located(line.where):
            if not line.formula:
                raise InputError(
                    f"{line.name!r} has no value. Give it one in a .rn file that imports this one."
                )
            is_parameter = self.scope.kinds[line.name] == Kind.PARAMETER
            read = self.scope.at_start if is_parameter else self.scope.opening
            tree = read(_INITIAL.sub(r"(\1)", line.formula)).tree()
            value = Expression(tree, line.formula.strip())
            if is_parameter:
                bare = names_in(tree).intersection(names_written(_INITIAL.sub("1", line.formula)))
                self.scope.allow(map(symbol, bare), CONSTANT, "a value")
            self.scope.allow([value.tree], (*STATE, Kind.COVARIATE), "a starting count")
        return Assignment(line.name, value, line.where)

    def _draw(self, line: DefinitionLine) -> Draw:
        with located(line.where):
            is_prior = self.scope.kinds[line.name] == Kind.PARAMETER
            law = (self.scope.at_start if is_prior else self.scope.opening)(line.formula).law()
            if law.family == JOINT_NORMAL:
                raise InputError(f"{JOINT_NORMAL} is only for observations.")
            kinds = CONSTANT if is_prior else (Kind.PARAMETER, Kind.COVARIATE)
            self.scope.allow(law.arguments, kinds, "a prior or a start")
        return Draw(line.name, law, line.where)

    def _drift(self, line: DefinitionLine) -> parts.Real:
        kind = called_name(line.formula) or ""
        with located(line.where):
            arguments = self.scope.at_start(line.formula).arguments(DRIFTS[kind])
            self.scope.require_unchanging(arguments, f"an argument of {kind}")
        named = dict(zip(DRIFTS[kind], arguments, strict=True))
        return parts.Real(line.name, line.where, line.formula, **named)

    def _noise(self, line: DefinitionLine) -> parts.Noise:
        with located(line.where):
            (sigma,) = self.scope.at_start(line.formula).arguments(["sigma"])
            self.scope.require_unchanging([sigma], "the sigma of a noise")
        return parts.Noise(line.name, sigma, line.formula, line.where)

    def _step(self) -> Expression | None:
        line = self.lines.settings.get("step")
        if line is None:
            return None
        with located(line.where):
            step = self.scope.at_start(line.text).expression()
            self.scope.require_unchanging([step.tree], "the step")
        return step

    def _observation(self, line: ObserveLine) -> Observation:
        size = len(line.columns)
        with located(line.where):
            law = self.scope.running(line.formula).law(size)
            if law.outcomes is None:
                raise InputError(f"{law.family} is for priors and starts, not observations.")
            self.scope.allow(law.arguments, (*MOVING, Kind.FIRINGS), "an observation")
            if law.family == JOINT_NORMAL:
                self.scope.require_unchanging(law.arguments[size:], "a covariance")
        return Observation(line.columns, law, line.where)

    def _period(self, line: ObserveLine) -> parts.Period:
        if not line.over:
            return line.period
        with located(line.where):
            match = _WITH_UNIT.fullmatch(line.over.strip())
            if match and match[2] == "month":
                raise InputError("months differ in length. Label the rows as 2024-01 instead.")
            length = self.scope.at_start((match[1] or "1") if match else line.over).tree()
            if not (length.is_Number and 0 < length < sp.oo):
                raise InputError("a period must be a number above 0, as in 'over 7'.")
            unit = self.clock.length_of(TIME_UNITS[f"{match[2]}s"], "this period") if match else 1
        return float(length) * unit

    def _timed_events(self) -> list[tuple[Expression, EventLine]]:
        """Sorted if all their times are numbers, and otherwise as written.

        Their changes of parameters go into the scope.
        """
        lines = (x for x in self.lines.events if x.timed and not AT_ROWS.fullmatch(x.trigger))
        timed = [(self._time_of(line), line) for line in lines]
        if all(time.tree.is_Number for time, _ in timed):
            timed.sort(key=lambda pair: float(f"{float(pair[0].tree):.15g}"))  # 0.3 is 3 × 0.1
        scheduled = {name for name, kind in self.scope.kinds.items() if kind == Kind.PARAMETER}
        scheduled -= self.scope.switched
        self.scope.schedule(
            Change(
                time.tree,
                {x: text for x, text in line.changes if x in scheduled and text != x},
                line.where,
            )
            for time, line in timed
        )
        return timed

    def _time_of(self, line: EventLine) -> Expression:
        with located(line.where):
            return self.scope.expression(line.trigger, CONSTANT, "an event's time")

    def _rows_of(self, line: EventLine) -> Expression:
        text = AT_ROWS.sub(r"\1", line.trigger)
        with located(line.where):
            kinds = Kind.PARAMETER, Kind.COVARIATE, Kind.CLOCK
            tree = self.scope.expression(text, kinds, "the condition of 'at rows where'").tree
            if names_in(tree).isdisjoint(self.lines.covariates):
                raise InputError(f"'at rows where' needs a column, and {text!r} names none.")
        return Expression(tree, line.trigger)

    def _event(self, line: EventLine, time: Expression | None, place: int) -> Event:
        scope = self.scope
        changes: dict[str, Expression] = {}
        with located(line.where):
            trigger = time or scope.running(line.trigger).condition()
            scope.allow([] if time else [trigger.tree], STATE, "the condition of 'when'")
            for name, text in line.changes:
                if name not in scope.kinds:
                    raise InputError(f"unknown name {name!r}.{suggest(name, scope.kinds)}")
                if name in changes or scope.kinds[name] not in STATE:
                    raise InputError(
                        f"this event can set {Kind.SPECIES} and {Kind.PARAMETER}, once each, "
                        f"but not {name!r}."
                    )
                if text == name:
                    changes[name] = Expression(symbol(name), text)
                    continue
                law = scope.running(text).law_or_value()
                scope.allow(law.arguments, MOVING if time else STATE, "this event")
                if scope.kinds[name] == Kind.SPECIES:
                    _require_counts(law, f"the new count of {name!r}")
                is_fixed = law.family == "Exactly"
                tree = law.arguments[0] if is_fixed else Drawn(law.record.code, *law.arguments)
                value = Expression(tree, law.text)
                if scope.kinds[name] != Kind.PARAMETER or name in self.switched:
                    value = value._replace(tree=as_seen_by(value.tree, place))
                changes[name] = value
        return Event(line.timed, trigger, tuple(changes.items()), line.where)


def _mean_rate(dwell: Law) -> Expression:
    return Expression(1 / Group(dwell.moments[0]), dwell.text)


def _require_counts(law: Law, what: str) -> None:
    if not (law.record.is_discrete or law.family == "Exactly"):
        raise InputError(
            f"{what} is a count, which {law.text} does not give. Try Poisson, Geometric, "
            "NegativeBinomial, Binomial or RoundedNormal."
        )


def _check_periods(network: Network) -> None:
    for columns, law, where in network.observations:
        is_count = not names_in(*law.arguments).isdisjoint(network.counters)
        if columns[0] in network.stated_periods and not is_count:
            raise InputError(
                f"{where}: only firings are counted over a period, and {law.text} names no "
                "reaction. Name one, as in 'onset: E -> I @ k' and Poisson(onset)."
            )


def _check_initial_counts(network: Network) -> None:
    """A parameter is one number, so it cannot follow a start that is drawn."""
    drawn = network.dependents(each.name for each in network.start_laws)
    for name, _, where in network.assignments:
        if name in drawn and name in network.parameters:
            raise InputError(f"{where}: the parameter {name!r} cannot use a start that is random.")


def _check_priors(network: Network) -> None:
    """Only a prior `per series` may use what is inferred, and then only what all series share."""
    priors = {prior.name for prior in network.priors}
    inferred = network.dependents(priors)
    own = network.dependents(set(network.per_series))
    own_inferred = network.dependents(priors & own)
    for name, law, where in network.priors:
        used = names_in(*law.arguments)
        if name in network.per_series:
            forbidden = used & own_inferred
            reason = "which is inferred for each series. It may use only shared parameters"
        elif used & own:
            forbidden = used & own
            reason = "which differs between series. End this line with 'per series'"
        else:
            forbidden = used & inferred
            reason = "which is itself inferred. Priors must be independent, unless 'per series'"
        if forbidden:
            raise InputError(f"{where}: the prior of {name!r} uses {min(forbidden)!r}, {reason}.")
