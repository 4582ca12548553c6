"""Indexed lines, written out as one line for each member."""

import collections
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.label_tables import index_labels, table_values
from rn_ssm.formats.rn.lines import (
    CovariateLine,
    DefinitionLine,
    EventLine,
    IndexLine,
    Line,
    ObserveLine,
    ReactionLine,
    SeriesValueLine,
    SpeciesLine,
    UnusedLine,
    formulas_on,
    located,
    names_on,
    text_of,
)
from rn_ssm.formats.rn.overrides import Copy, most_specific
from rn_ssm.formats.rn.syntax import comma_separated
from rn_ssm.formats.rn.templates import (
    Binding,
    Loops,
    PastTheEnd,
    Reference,
    Template,
    Templates,
    Variables,
    references_in,
)
from rn_ssm.model.expressions import number_text
from rn_ssm.model.indexing import NO_INDEXES, Indexing, stem_of, subscripts_of

_ZERO = re.compile(r"[-+]?(?:0+\.?0*|\.0+)")


class _Family(NamedTuple):
    """A line as it was read.

    Attributes:
        loops: Over the variables that give it copies.
        names: Those that it defines, or has on the sides of its reaction.
        formulas: With one for each copy, if it lists values.
    """

    line: Line
    loops: Loops
    names: list[Reference]
    formulas: list[Template]

    @property
    def is_plain(self) -> bool:
        """Whether its one copy is the line itself, but for the spelling of labels."""
        pieces = itertools.chain(self.names, *self.formulas)
        is_fixed = (
            isinstance(x, str) or (isinstance(x, Reference) and not x.variables) for x in pieces
        )
        return not self.loops.variables and all(is_fixed)


def written_out(lines: list[Line]) -> tuple[list[Line], Indexing]:
    """The lines of the same model with no index, and what is needed to fold them back."""
    declared = [line for line in lines if isinstance(line, IndexLine)]
    if not declared:
        for line in lines:
            _refuse_subscripts(line)
        return lines, NO_INDEXES
    expansion = _Expansion(index_labels(declared))
    return expansion.of([line for line in lines if not isinstance(line, IndexLine)])


def _refuse_subscripts(line: Line) -> None:
    """A column may have brackets in its own name, such as OD[600]."""
    names = [] if isinstance(line, ObserveLine) else names_on(line)
    for name in filter(lambda name: "[" in name, names):
        raise InputError(
            f"{line.where}: {name} needs an index. Add a line such as 'index age = young, old'."
        )


class _Expansion:
    def __init__(self, labels: Mapping[str, tuple[str, ...]]) -> None:
        self.labels = labels
        self.templates = Templates(labels)
        self.scope = {index: index for index in labels}
        self.folded: dict[str, str] = {}

    def of(self, lines: list[Line]) -> tuple[list[Line], Indexing]:
        templates = self.templates
        families = []
        for line in lines:
            with located(line.where):
                families.append(self._read(line))
        for family in families:
            with located(family.line.where):
                for each in itertools.chain(family.names, *map(references_in, family.formulas)):
                    templates.settle(each)
        self.indexing = Indexing(
            self.labels, templates.signatures(False), templates.signatures(True)
        )
        for family in families:
            self._check_bare_names(family)

        # Sums leave out the zeros of these matrices, so they come first.
        sparse = self._sparse_stems(families)
        is_entry = [bool(x.names) and x.names[0].stem in sparse for x in families]
        entries = self._entries(list(itertools.compress(families, is_entry)), sparse)
        others = (x for x, skipped in zip(families, is_entry, strict=True) if not skipped)
        copies = most_specific([copy for family in others for copy in self._copies(family)])
        found = [copy.line for copy in entries + copies]
        events = tuple(line.where for line in lines if isinstance(line, EventLine))
        indexing = Indexing(
            self.labels, self.indexing.families, self.indexing.columns, sparse, self.folded, events
        )
        return [*self._idle_species(found), *found], indexing

    def _read(self, line: Line) -> _Family:
        templates = self.templates
        templates.used = {}
        texts = formulas_on(line)
        variables: Variables = {}
        test = ""
        if texts:
            texts[-1], variables, test = templates.loops(texts[-1], self.scope)
        scope: Variables = {**self.scope, **variables}
        is_column = isinstance(line, ObserveLine)
        names = names_on(line)
        if isinstance(line, EventLine):
            return self._read_event(line, texts, scope, variables, test)
        if isinstance(line, DefinitionLine):
            scope = _with_twins(scope, line.name)
            texts = _listed_values(texts[0]) if line.sign == "=" and "[" in line.name else texts
        references = [
            templates.reference(x, scope if texts else _with_twins(scope, x), is_column)
            for x in names
        ]
        formulas = [templates.template(text, scope) for text in texts]
        is_free_to_drop = isinstance(line, ReactionLine) and not (
            line.name or line.reversible or line.dwells
        )
        factors = templates.factors(texts[-1], scope) if is_free_to_drop else ()
        loops = self._loops(scope, variables, test)._replace(factors=factors)
        has_own_name = not isinstance(line, ReactionLine) or line.name
        for variable in loops.variables if texts and has_own_name else ():
            if variable not in references[0].variables:
                raise InputError(
                    f"this line stands for each {variable!r}, but {names[0]!r} does not. Write "
                    f"{stem_of(names[0])}[{variable}], or a sum such as "
                    f"sum(x[b] for b in {loops.variables[variable]})."
                )
        return _Family(line, loops, references, formulas)

    def _read_event(
        self, line: EventLine, texts: list[str], scope: Variables, variables: Variables, test: str
    ) -> _Family:
        """Only its trigger gives it copies. Otherwise it sets all the members at once."""
        templates = self.templates
        formulas = [templates.template(texts[0], scope)]
        loops = self._loops(scope, variables, test)
        names = []
        for (name, _), text in zip(line.changes, texts[1:], strict=True):
            own = _with_twins(scope, name)
            templates.used = {}
            names.append(templates.reference(name, own))
            formulas.append(templates.template(text, own))
            for variable in templates.used.keys() - {*loops.variables, *names[-1].variables}:
                raise InputError(
                    f"{name!r} is one value, but {text!r} has one for each {variable}."
                )
        return _Family(line, loops, names, formulas)

    def _loops(self, scope: Variables, variables: Variables, test: str) -> Loops:
        condition = self.templates.condition(test, scope)
        if test and not condition:
            raise InputError("the 'if' at the end of a line can compare only indexes and labels.")
        return Loops(self.templates.used | dict(variables), condition)

    def _check_bare_names(self, family: _Family) -> None:
        line = family.line
        for name in () if isinstance(line, ObserveLine | UnusedLine) else names_on(line):
            if name in self.labels:
                raise InputError(
                    f"{line.where}: {name!r} is an index, so it can name nothing else."
                )
            if name in self.indexing.families:
                indexes = ", ".join(self.indexing.families[name])
                raise InputError(f"{line.where}: write {name}[{indexes}], as the other lines do.")

    def _sparse_stems(self, families: list[_Family]) -> frozenset[str]:
        """The square matrices that are given by plain values, and by nothing else."""
        pairs = self.indexing.families.items()
        square = {stem for stem, own in pairs if len(own) == 2 and own[0] == own[1]}
        valued, other = set[str](), set[str]()
        for line, _, names, formulas in families:
            is_value = isinstance(line, DefinitionLine) and line.sign == "=" and not line.per_series
            if is_value and all(isinstance(x, str) for each in formulas for x in each):
                valued.add(names[0].stem)
            else:
                other.update(each.stem for each in names)
        return frozenset(square & valued - other)

    def _entries(self, families: list[_Family], sparse: frozenset[str]) -> list[Copy]:
        """Those that are not 0, or that have a line to themselves."""
        copies = [x for family in families for x in self._copies(family, are_entries=True)]
        kept = [
            x for x in most_specific(copies) if x.rank >= 2 or not _is_zero(formulas_on(x.line)[0])
        ]
        self.templates.entries = {stem: set() for stem in sparse}
        for name in (names_on(copy.line)[0] for copy in kept):
            self.templates.entries[stem_of(name)].add(tuple(self.indexing.position(name)))
        return kept

    def _copies(self, family: _Family, are_entries: bool = False) -> list[Copy]:
        line, loops, names, formulas = family
        rank: float = sum(not x.variable for x in names[0].subscripts) if names else 0
        rank += 0.5 * bool(loops.condition)
        with located(line.where):
            if isinstance(line, DefinitionLine):
                skips_zeros = are_entries and not rank
                found = self._definitions(family, line, skips_zeros)
            elif isinstance(line, ReactionLine | ObserveLine | EventLine):
                found = self._each(loops, lambda binding: self._copy(family, binding))
            else:
                return list(self._listed_names(family))
            copies = [Copy(each, rank) for each in found]
        is_list = isinstance(line, DefinitionLine) and (line.path or len(formulas) > 1)
        if not (family.is_plain or is_list or are_entries):
            self.folded[line.where] = text_of(line)
        return copies

    def _each(self, loops: Loops, make: Callable[[Binding], Line]) -> Iterator[Line]:
        """A copy that reaches past the end of an index is left out."""
        for binding in self.templates.bindings(loops, {}):
            try:
                yield make(binding)
            except PastTheEnd:
                if not loops.variables:
                    raise InputError("a subscript is past the end of its index.") from None

    def _copy(self, family: _Family, binding: Binding) -> Line:
        line = family.line
        if isinstance(line, EventLine):
            trigger = self.templates.text(family.formulas[0], binding)
            return line._replace(trigger=trigger, changes=self._changes(family, binding))
        names = iter([self.templates.name(each, binding) for each in family.names])
        *numbers, formula = (self.templates.text(each, binding) for each in family.formulas)
        if isinstance(line, ObserveLine):
            return line._replace(columns=tuple(names), formula=formula)
        assert isinstance(line, ReactionLine)
        name = line.name and next(names)
        sides = [collections.Counter[str](), collections.Counter[str]()]
        members = {}
        for side, written in zip(sides, (line.reactants, line.products), strict=True):
            for species, count in written:
                members[species] = next(names)
                side[members[species]] += count
        used, made = (tuple(side.items()) for side in sides)
        bursts = tuple(zip((members[x] for x, _ in line.bursts), numbers, strict=True))
        return line._replace(
            name=name, reactants=used, products=made, formula=formula, bursts=bursts
        )

    def _changes(self, family: _Family, outer: Binding) -> tuple[tuple[str, str], ...]:
        copies = []
        for target, formula in zip(family.names, family.formulas[1:], strict=True):
            indexes = zip(
                target.subscripts, self.indexing.families.get(target.stem, ()), strict=True
            )
            own = {x.variable: i for x, i in indexes if x.variable and x.variable not in outer}
            for binding in self.templates.bindings(Loops(own), outer):
                try:
                    name = self.templates.name(target, binding)
                    change = DefinitionLine(name, "=", self.templates.text(formula, binding), "")
                except PastTheEnd:
                    continue
                copies.append(Copy(change, len(target.subscripts) - len(target.variables)))
        return tuple((*names_on(x.line), *formulas_on(x.line)) for x in most_specific(copies))  # type: ignore[misc]

    def _definitions(
        self, family: _Family, line: DefinitionLine, skips_zeros: bool
    ) -> Iterator[Line]:
        _, loops, [target], formulas = family
        templates = self.templates

        def copy(binding: Binding, formula: str) -> Line:
            return line._replace(name=templates.name(target, binding), formula=formula, path=None)

        if line.path:
            if not target.variables or len(target.variables) < len(target.subscripts):
                raise InputError(
                    f"only a whole family, such as {target.stem}[age], comes from a file."
                )
            indexes = list(loops.variables.values())
            cells = table_values(line.path, target.stem, indexes, self.labels, skips_zeros)
            templates.count(len(cells))
            for places, value in cells.items():
                yield copy(dict(zip(loops.variables, places, strict=True)), number_text(value))
        elif len(formulas) > 1:
            bindings = list(templates.bindings(loops, {}))
            if len(bindings) != len(formulas):
                raise InputError(
                    f"{line.name} needs one value, or one for each of its {len(bindings)} members, "
                    f"but has {len(formulas)}."
                )
            yield from map(copy, bindings, map(templates.text, formulas, bindings))
        elif not (skips_zeros and _is_zero(line.formula)):
            yield from self._each(loops, lambda x: copy(x, templates.text(formulas[0], x)))

    def _listed_names(self, family: _Family) -> Iterator[Copy]:
        """The copies of a line that has names, but no formula."""
        line = family.line
        if not family.names:
            yield Copy(line, 0)
        for each in family.names:
            own = Loops({x: family.loops.variables[x] for x in each.variables})
            names = tuple(self.templates.name(each, x) for x in self.templates.bindings(own, {}))
            rank = len(each.subscripts) - len(each.variables)
            if isinstance(line, SeriesValueLine):
                yield from (Copy(line._replace(name=name), rank) for name in names)
            elif isinstance(line, CovariateLine):
                yield from (Copy(line._replace(names=(name,)), rank) for name in names)
            elif isinstance(line, SpeciesLine | UnusedLine):
                yield Copy(line._replace(names=names), rank)

    def _idle_species(self, lines: Sequence[Line]) -> Iterator[Line]:
        """If one member of a family is a species, all are, even those that no reaction has."""
        places: dict[str, str] = {}
        for line in lines:
            if isinstance(line, SpeciesLine | ReactionLine):
                own = names_on(line)[isinstance(line, ReactionLine) and bool(line.name) :]
                places.update((name, line.where) for name in own if name not in places)
        formulas = {x.name for x in lines if isinstance(x, DefinitionLine) and x.sign == ":="}
        for stem, where in {stem_of(x): where for x, where in places.items() if "[" in x}.items():
            self.templates.count(
                math.prod(len(self.labels[x]) for x in self.indexing.families[stem])
            )
            idle = [x for x in self.indexing.members(stem) if x not in places and x not in formulas]
            if idle:
                yield SpeciesLine(tuple(idle), where)


def _with_twins(scope: Variables, name: str) -> Variables:
    """`K[age, age]` defines every pair, so its second `age` is a variable of its own."""
    parts = subscripts_of(name)[1]
    return {**scope, **{f"{x}'": scope[x] for x in parts if x in scope and parts.count(x) > 1}}


def _listed_values(text: str) -> list[str]:
    """Those of `1, 2, 3`, or of `[1, 2], [3, 4]`."""
    parts = comma_separated(text)
    nested = (_listed_values(x[1:-1]) if x[:1] + x[-1:] == "[]" else [x] for x in parts)
    return list(itertools.chain(*nested))


def _is_zero(text: str) -> bool:
    return bool(_ZERO.fullmatch(text))
