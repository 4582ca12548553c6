"""A model file's lines sorted by kind, with the names that they define checked."""

import datetime
from collections.abc import Iterable

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.lines import (
    CovariateLine,
    DefinitionLine,
    EventLine,
    Line,
    ObserveLine,
    ReactionLine,
    SeriesValueLine,
    SettingLine,
    SpeciesLine,
)
from rn_ssm.formats.rn.scope import Kind
from rn_ssm.formats.rn.syntax import called_name, is_law
from rn_ssm.formats.rn.times import Clock, separate_events
from rn_ssm.model.indexing import NO_INDEXES, Indexing, stem_of
from rn_ssm.model.parts import AT_ROWS, DRIFTS, GAMMA_NOISE

LIMITS = {
    "species": 10_000,
    "reactions": 30_000,
    "values": 100_000,
    "events": 2000,
    "'when' events": 20,
    "columns": 5000,
}


def species_in(lines: Iterable[Line]) -> dict[str, str]:
    """Each name on a `species` line or on a side of a reaction, and where it first stands."""
    found: dict[str, str] = {}
    for line in lines:
        if isinstance(line, SpeciesLine):
            names = list(line.names)
        elif isinstance(line, ReactionLine):
            names = [name for name, _ in line.reactants + line.products]
        else:
            continue
        for name in names:
            found.setdefault(name, line.where)
    return found


def reaction_names(line: ReactionLine) -> list[str | None]:
    """The name of the reaction on a line, then that of its reverse if it has one."""
    if line.reversible:
        stem = stem_of(line.name or "")
        return [line.name, line.name and line.name.replace(stem, f"{stem}_reverse", 1)]
    return [line.name]


class Inventory:
    """Lines come in any order, so the names are gathered before any formula is read.

    Args:
        lines: Those of the file and of its imports.
        source: The file's name in messages.
        indexing: That of the lines before they were written out.
        dates: The time of any date that does not lie where the plain calendar has it.
    """

    def __init__(
        self,
        lines: list[Line],
        source: str,
        indexing: Indexing = NO_INDEXES,
        dates: Iterable[tuple[datetime.datetime, float]] = (),
    ) -> None:
        self.source = source
        self.indexing = indexing
        self.reactions = [line for line in lines if isinstance(line, ReactionLine)]
        self.observations = [line for line in lines if isinstance(line, ObserveLine)]
        self.declared = species_in(line for line in lines if isinstance(line, SpeciesLine))
        self.species = species_in(lines)
        self.settings = _settings(lines)
        self.covariates = _covariates(lines)
        self.series_values = [line for line in lines if isinstance(line, SeriesValueLine)]

        self.starts: list[DefinitionLine] = []
        self.values: list[DefinitionLine] = []
        self.formulas: list[DefinitionLine] = []
        self.draws: list[DefinitionLine] = []
        self.drifts: list[DefinitionLine] = []
        self.noises: list[DefinitionLine] = []
        for line in lines:
            if isinstance(line, DefinitionLine):
                self._place_of(line).append(line)

        unit = self.settings.get("time in")
        self.clock = Clock(next(iter(self.starts), None), unit.text if unit else None, dict(dates))
        events = (line for line in lines if isinstance(line, EventLine))
        self.events = separate_events(events, LIMITS["events"], self.clock)
        self._check_size()
        self._check_names()

    def kinds(self) -> dict[str, Kind]:
        """The kind of each name."""
        kinds = {line.name: Kind.PARAMETER for line in self.values + self.draws}
        kinds |= dict.fromkeys(self.species, Kind.SPECIES)
        kinds |= {line.name: Kind.FORMULA for line in self.formulas}
        kinds |= {line.name: Kind.HIDDEN for line in self.drifts}
        kinds |= {line.name: Kind.NOISE for line in self.noises}
        kinds |= dict.fromkeys(self.covariates, Kind.COVARIATE)
        kinds |= {name: Kind.FIRINGS for name, _ in self._firings()}
        return kinds

    def switched(self) -> dict[str, str]:
        """The parameters that events set at unknown times or by chance, and where first."""
        kinds = self.kinds()
        found: dict[str, str] = {}
        for line in self.events:
            for name, text in line.changes:
                is_scheduled = line.timed and not (AT_ROWS.fullmatch(line.trigger) or is_law(text))
                if not is_scheduled and text != name and kinds.get(name) == Kind.PARAMETER:
                    found.setdefault(name, line.where)
        return found

    def per_series(self) -> tuple[str, ...]:
        """The names that have a value for each series. A variable's law is drawn anew anyway."""
        kinds = self.kinds()
        priors = [line for line in self.draws if kinds[line.name] == Kind.PARAMETER]
        names = [line.name for line in self.values + priors if line.per_series]
        return tuple(dict.fromkeys([*names, *(line.name for line in self.series_values)]))

    def _place_of(self, line: DefinitionLine) -> list[DefinitionLine]:
        if line.name == "time":
            return self.starts
        if line.sign == "=":
            return self.values
        if line.sign == ":=":
            return self.formulas
        law = called_name(line.formula)
        if law == GAMMA_NOISE:
            return self.noises
        return self.drifts if law in DRIFTS else self.draws

    def _firings(self) -> list[tuple[str, str]]:
        return [(x, line.where) for line in self.reactions for x in reaction_names(line) if x]

    def _check_size(self) -> None:
        if not self.reactions:
            raise InputError(f"{self.source}: the model has no reactions, such as 'A -> B @ k'.")
        sizes = {
            "species": len(self.species),
            "reactions": sum(len(reaction_names(line)) for line in self.reactions),
            "values": len(self.values),
            "events": len(self.events),
            "'when' events": sum(not line.timed for line in self.events),
            "columns": sum(len(line.columns) for line in self.observations),
        }
        for what, limit in LIMITS.items():
            if sizes[what] > limit:
                raise InputError(
                    f"{self.source}: has {sizes[what]:,} {what}; the limit is {limit:,}."
                )

    def _check_names(self) -> None:
        covariates = [(name, own[0].where) for name, own in self.covariates.items()]
        for name, where in [*self.species.items(), *self._firings(), *covariates]:
            if name == "time":
                raise InputError(
                    f"{where}: 'time' cannot be the name of a species, a reaction or a covariate."
                )
        for line in self.starts + self.formulas + self.drifts + self.noises:
            if line.per_series:
                raise InputError(f"{line.where}: only a value or a prior can be 'per series'.")
        for line in self.drifts + self.noises:
            if line.name in self.species:
                raise InputError(
                    f"{line.where}: {line.name!r} is a species, so it cannot be a "
                    f"{called_name(line.formula)}."
                )
        _once(_places(self.starts))
        _once(_places(self.values + self.formulas))
        _once(_places(self.draws + self.formulas))
        _once(_places(self.drifts + self.formulas))
        _once([*species_in(self.reactions).items(), *_places(self.formulas)])
        _once((name, line.where) for line in self.observations for name in line.columns)

        # A parameter may have both a value and a prior, but a variable has only one start.
        variables = self.species.keys() | dict(_places(self.drifts))
        _once(_places(line for line in self.values + self.draws if line.name in variables))

        shared = self.values + self.draws + self.formulas + self.drifts
        taken = dict(_places(shared)) | self.species
        _once([*taken.items(), *_places(self.noises), *covariates, *self._firings()])


def _places(lines: Iterable[DefinitionLine]) -> list[tuple[str, str]]:
    return [(line.name, line.where) for line in lines]


def _settings(lines: list[Line]) -> dict[str, SettingLine]:
    """Each file has a setting at most once. Its own come last, and so replace imported ones."""
    settings: dict[str, SettingLine] = {}
    for line in lines:
        if isinstance(line, SettingLine):
            earlier = settings.get(line.keyword, line)
            if earlier.where != line.where and _file(earlier.where) == _file(line.where):
                raise _defined_twice(line.keyword, earlier.where, line.where)
            settings[line.keyword] = line
    return settings


def _covariates(lines: list[Line]) -> dict[str, list[CovariateLine]]:
    """Each covariate's lines, from the last file that has any. Only written knots take several."""
    found: dict[str, list[CovariateLine]] = {}
    for line in lines:
        if not isinstance(line, CovariateLine):
            continue
        for name in line.names:
            earlier = [x for x in found.get(name, []) if _file(x.where) == _file(line.where)]
            if earlier and (line.path or earlier[0].path or not (line.knots or earlier[0].knots)):
                raise _defined_twice(name, earlier[0].where, line.where)
            found[name] = [*earlier, line]
    return found


def _once(places: Iterable[tuple[str, str]]) -> None:
    first: dict[str, str] = {}
    for name, where in places:
        if name in first:
            raise _defined_twice(name, first[name], where)
        first[name] = where


def _defined_twice(name: str, one: str, other: str) -> InputError:
    if _file(one) == _file(other):
        one, other = sorted([one, other], key=lambda where: (len(where), where))
        one = one.rpartition(", ")[2]
    return InputError(f"{other}: {name!r} is defined twice; see also {one}.")


def _file(where: str) -> str:
    return where.rpartition(", ")[0]
