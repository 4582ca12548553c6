"""The text of an indexed line, read once, and written out for any choice of labels."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.errors import InputError, listing, suggest
from rn_ssm.formats.rn.expression_text import Formula, Meaning
from rn_ssm.formats.rn.syntax import names_written, outline
from rn_ssm.model.expressions import evaluator, symbol
from rn_ssm.model.indexing import (
    MEMBER,
    NAME,
    label_text,
    member_name,
    subscripts_of,
    unquoted,
)

# Lines and terms of sums, over the whole model.
MAX_COPIES = 250_000

# A variable runs over an index. Each is known by its name, and an index is a variable too.
Variables = Mapping[str, str]
# The position of each variable's label.
Binding = Mapping[str, int]

_OPERAND = rf"""(?<![\w.])(?:"(?:[^"]|"")*"|'[^']*'|{MEMBER}|[0-9]+(?:\.[0-9]+)?(?![\w.]))"""
_SIGN = r"\s*(?:[<>=!]=|[<>])\s*"
_OPERANDS = re.compile(_OPERAND)
_AFTER_SIGN = re.compile(rf"{_SIGN}({_OPERAND})")
_FOR = re.compile(rf"\s*(?<![\w.])for\s+({NAME})\s+in\s+({NAME})")
_SHIFTED = re.compile(rf"({NAME})(?:\s*([-+−])\s*([0-9]{{1,9}}))?")
_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")


class PastTheEnd(Exception):
    """A subscript such as `age + 1` that has no label."""


class Subscript(NamedTuple):
    """A variable and its shift, or else a label."""

    variable: str | None
    shift: int = 0
    label: str = ""


class Reference(NamedTuple):
    """A member of a family, such as `C[age, b]`."""

    stem: str
    subscripts: tuple[Subscript, ...]
    is_column: bool = False

    @property
    def variables(self) -> list[str]:
        return [each.variable for each in self.subscripts if each.variable]


class Counted(NamedTuple):
    """A variable as a number: its label if all are numbers, and else its position from 1."""

    variable: str
    over: str


class Loops(NamedTuple):
    """`for b in age if b != age`.

    Attributes:
        variables: Each with its index.
        condition: It may use only variables.
        factors: The references that multiply all that is repeated.
    """

    variables: Variables
    condition: "Condition | None" = None
    factors: tuple[Reference, ...] = ()


class Condition(NamedTuple):
    tree: sp.Basic
    variables: Variables


class Sum(NamedTuple):
    term: "Template"
    loops: Loops


Template = tuple[str | Reference | Counted | Sum, ...]


class Templates:
    """Reads templates, and so learns the indexes of each family. Then it writes them out.

    Args:
        labels: Those of each index.

    Attributes:
        used: The variables that templates have used since it was last cleared, in order.
        entries: For each sparse matrix, the positions of the entries that are there.
    """

    def __init__(self, labels: Mapping[str, tuple[str, ...]]) -> None:
        self.labels = labels
        self.used: dict[str, str] = {}
        self.entries: dict[str, set[tuple[int, ...]]] = {}
        self._places = {x: {label: i for i, label in enumerate(own)} for x, own in labels.items()}
        self._texts = {index: list(map(label_text, own)) for index, own in labels.items()}
        self._numeric = {x for x, own in labels.items() if all(map(_NUMBER.fullmatch, own))}
        self._numbers = {
            x: own if x in self._numeric else [str(i + 1) for i in range(len(own))]
            for x, own in labels.items()
        }
        self._signatures: dict[tuple[str, bool], list[str | None]] = {}
        self._neighbours: dict[tuple[str, int], dict[int, list[int]]] = {}
        self._copies = 0

    def signatures(self, are_columns: bool) -> dict[str, tuple[str, ...]]:
        """The indexes of each family of names, or of columns, as far as all are known."""
        return {
            stem: tuple(filter(None, indexes))
            for (stem, is_column), indexes in self._signatures.items()
            if is_column == are_columns and all(indexes)
        }

    def reference(self, name: str, scope: Variables, is_column: bool = False) -> Reference:
        """A name with or without subscripts.

        In a line that defines `K[age, age]`, the scope has `age'` for the second of such a pair.
        """
        stem, parts = subscripts_of(name)
        subscripts = [self._subscript(part, scope) for part in parts]
        for index in {x for x in scope if f"{x}'" in scope}:
            twins = [i for i, each in enumerate(subscripts) if each.variable == index]
            if len(twins) == 1:
                raise InputError(
                    f"{name} could mean either {index!r} of the pair. Name them, as in "
                    f"'K[a, b] = ... for a in {index} for b in {index}'."
                )
            for i in twins[1:]:
                subscripts[i] = subscripts[i]._replace(variable=f"{index}'")
        reference = Reference(stem, tuple(subscripts), is_column)
        self.used |= {variable: scope[variable] for variable in reference.variables}
        if subscripts:
            self._learn(
                name, reference, [each.variable and scope[each.variable] for each in subscripts]
            )
        return reference

    def template(self, text: str, scope: Variables, is_condition: bool = False) -> Template:
        pieces: list[str | Reference | Counted | Sum] = []
        tokens = list(_OPERANDS.finditer(text))
        compared = self._compared(text, tokens, scope)
        done = 0
        for token in tokens:
            word, (start, end) = token[0], token.span()
            piece: str | Reference | Counted | Sum | None = compared.get(start)
            if start < done:
                continue
            if text[end:].lstrip().startswith("("):
                if word == "sum":
                    piece, end = self._sum(text, text.index("(", end), scope)
            elif word in scope:
                if not (is_condition or start in compared or scope[word] in self._numeric):
                    raise InputError(
                        f"the labels of {scope[word]!r} are not numbers, so {word!r} can only be "
                        "a subscript, or be compared with a label."
                    )
                self.used[word] = scope[word]
                piece = Counted(word, scope[word])
            elif word.endswith("]"):
                piece = self.reference(word, scope)
            if piece is not None:
                pieces += [text[done:start], piece]
                done = end
        return (*pieces, text[done:])

    def loops(self, text: str, scope: Variables) -> tuple[str, Variables, str]:
        """A text without its last `for b in age if ...`, those variables, and that condition."""
        clauses = list(_FOR.finditer(outline(text)))
        if not clauses:
            return text, {}, ""
        for clause in clauses:
            if clause[2] not in self.labels:
                raise InputError(f"{clause[2]!r} is no index.{suggest(clause[2], self.labels)}")
        between = (text[x.end() : y.start()] for x, y in itertools.pairwise(clauses))
        ending = re.fullmatch(r"\s*(?:if\b(.+))?", text[clauses[-1].end() :])
        if not ending or any(between):
            raise InputError("write 'for b in index', once or more, and then any one 'if ...'.")
        return text[: clauses[0].start()], {x[1]: x[2] for x in clauses}, ending[1] or ""

    def condition(self, text: str, scope: Variables) -> Condition | None:
        """None if there is none, or if it uses anything but variables."""
        pieces = self.template(text, scope, is_condition=True)
        variables = {x.variable: x.over for x in pieces if isinstance(x, Counted)}
        if not text or not all(isinstance(each, str | Counted) for each in pieces):
            return None
        plain = "".join(x.variable if isinstance(x, Counted) else str(x) for x in pieces)
        if not {*variables, "and", "or"}.issuperset(names_written(plain)):
            return None
        known = {name: Meaning(symbol(name)) for name in variables}
        return Condition(Formula(plain, known).condition().tree, variables)

    def factors(self, text: str, scope: Variables) -> tuple[Reference, ...]:
        """The members without which a formula would be 0."""
        outer = outline(text).replace("**", "^ ")
        if re.search(r"[-+<>=%,]|\b(?:if|and|or)\b", outer):
            return ()
        found = re.finditer(rf"(?:^|\*)\s*({NAME}\[\s*\])\s*(?=[*/]|$)", outer)
        return tuple(self.reference(text[slice(*x.span(1))], scope) for x in found)

    def settle(self, reference: Reference) -> None:
        """Check a reference's labels, once every line has been read.

        Where no line has given a family's index, that is the one index that has the label.
        """
        indexes = self._signatures.get((reference.stem, reference.is_column), [])
        for i, (variable, _, label) in enumerate(reference.subscripts):
            if variable:
                continue
            holders = [x for x in self.labels if label in self._places[x]]
            if indexes[i] is None and len(holders) == 1:
                indexes[i] = holders[0]
            index = indexes[i]
            if index in holders or (reference.is_column and index is None):
                continue
            if index is None and holders:
                raise InputError(
                    f"{label!r} is a label of {listing(holders)}, so the index of "
                    f"{reference.stem!r} is unclear. Use it once with the index's name."
                )
            known = self.labels[index] if index else itertools.chain(*self.labels.values())
            what = f"label of {index!r}" if index else "index or label"
            hint = suggest(label, [*known, *([index] if index else self.labels)])
            raise InputError(f"in {reference.stem}[...], {label!r} is no {what}.{hint}")

    def bindings(self, loops: Loops, outer: Binding) -> Iterator[Binding]:
        """Each choice of labels that meets the condition, but for those that a 0 multiplies."""
        if not loops.variables:
            yield outer
            return
        (variable, index), *rest = loops.variables.items()
        places = self._nonzero(variable, loops, outer)
        if places is None:
            places = range(len(self.labels[index]))
        if loops.condition and not rest:
            tree, variables = loops.condition
            at = {**outer, variable: np.array(places, dtype=np.int64)}
            values = {x: np.array(self._numbers[i], float)[at[x]] for x, i in variables.items()}
            holds = np.broadcast_to(evaluator(tree)(values), len(places))
            places = list(itertools.compress(places, holds))
        # Counting the inner loops beforehand refuses a huge product at once.
        is_full = not (loops.condition or any(x.stem in self.entries for x in loops.factors))
        later = math.prod(len(self.labels[index]) for _, index in rest) if is_full and rest else 0
        self.count(len(places), len(places) * later)
        inner = loops._replace(variables=dict(rest))
        for place in places:
            yield from self.bindings(inner, {**outer, variable: place})

    def count(self, copies: int, coming: int = 0) -> None:
        self._copies += copies
        if self._copies + coming > MAX_COPIES:
            raise InputError(
                f"the model has more than {MAX_COPIES:,} lines and terms of sums when written "
                "out. Use fewer labels, or a matrix with more zeros."
            )

    def positions(self, reference: Reference, binding: Binding) -> tuple[int, ...]:
        """Where a member stands along each of its indexes."""
        indexes = self._signatures[reference.stem, reference.is_column]
        found = []
        for index, (variable, shift, label) in zip(indexes, reference.subscripts, strict=True):
            places = self._places[index or ""]
            found.append(binding[variable] + shift if variable else places[label])
            if not 0 <= found[-1] < len(places):
                raise PastTheEnd
        return tuple(found)

    def name(self, reference: Reference, binding: Binding) -> str:
        if not reference.subscripts:
            return reference.stem
        indexes = self._signatures[reference.stem, reference.is_column]
        if not all(indexes):
            return member_name(reference.stem, (each.label for each in reference.subscripts))
        pairs = zip(indexes, self.positions(reference, binding), strict=True)
        return f"{reference.stem}[{', '.join(self._texts[x or ''][i] for x, i in pairs)}]"

    def text(self, template: Template, binding: Binding) -> str:
        return "".join(x if isinstance(x, str) else self._piece(x, binding) for x in template)

    def _piece(self, piece: Reference | Counted | Sum, binding: Binding) -> str:
        if isinstance(piece, Reference):
            entries = self.entries.get(piece.stem)
            is_zero = entries is not None and self.positions(piece, binding) not in entries
            return "0" if is_zero else self.name(piece, binding)
        if isinstance(piece, Counted):
            number = self._numbers[piece.over][binding[piece.variable]]
            return f"({number})" if number[0] == "-" else number
        terms = []
        for own in self.bindings(piece.loops, binding):
            try:
                terms.append(self.text(piece.term, own).strip())
            except PastTheEnd:
                continue
        return f"sum({', '.join(terms)})" if terms else "0"

    def _subscript(self, part: str, scope: Variables) -> Subscript:
        match = _SHIFTED.fullmatch(part)
        if match and match[1] in scope:
            return Subscript(match[1], int(match[3] or 0) * (1 if match[2] == "+" else -1))
        return Subscript(None, label=unquoted(part))

    def _learn(self, name: str, reference: Reference, indexes: list[str | None]) -> None:
        known = self._signatures.setdefault((reference.stem, reference.is_column), indexes)
        pairs = list(zip(known, indexes, strict=False))
        if len(known) != len(indexes) or any(x and y and x != y for x, y in pairs):
            earlier = ", ".join(x or "..." for x in known)
            raise InputError(f"{name} does not match {reference.stem}[{earlier}] elsewhere.")
        known[:] = [x or y for x, y in pairs]

    def _sum(self, text: str, opening: int, scope: Variables) -> tuple[Sum | None, int]:
        """The sum whose bracket opens there, and where it ends. None if it has no `for`."""
        closing = outline(text[opening:]).find(")") + opening
        term, variables, test = self.loops(text[opening + 1 : closing], scope)
        if not variables:
            return None, opening
        outer = dict(self.used)
        inner = {x: index for x, index in scope.items() if x.rstrip("'") not in variables}
        inner |= variables
        condition = self.condition(test, inner)
        pieces = self.template(term, inner)
        if test and not condition:
            pieces = ("(", *pieces, ") if (", *self.template(test, inner, True), ") else 0")
        found = Sum(pieces, Loops(variables, condition, self.factors(term, inner)))
        self.used = outer | {x: i for x, i in self.used.items() if x not in variables}
        return found, closing + 1

    def _compared(
        self, text: str, tokens: Sequence[re.Match[str]], scope: Variables
    ) -> dict[int, str | None]:
        """The variables that are compared, and the number of each label that they are compared to.

        Both are known by where they start.
        """
        found: dict[int, str | None] = {}
        for left in tokens:
            right = _AFTER_SIGN.match(text, left.end())
            if not right:
                continue
            sides = [(left[0], left.start()), (right[1], right.start(1))]
            is_alone = not re.search(r"[-+*/%^]\s*$", text[: left.start()][-20:])
            is_alone &= not re.match(r"\s*[-+*/%^(]", text[right.end() :])
            for (variable, start), (other, at) in (sides, sides[::-1]):
                index = scope.get(variable)
                if index and other in scope:
                    found[start] = None
                elif index and is_alone and unquoted(other) in self._places[index]:
                    number = self._numbers[index][self._places[index][unquoted(other)]]
                    found |= {start: None, at: number}
                elif index and is_alone and index not in self._numeric:
                    hint = suggest(unquoted(other), self.labels[index])
                    raise InputError(f"{other} is no label of {index!r}.{hint}")
        return found

    def _nonzero(self, variable: str, loops: Loops, outer: Binding) -> Sequence[int] | None:
        """The variable's positions at which a sparse factor has an entry, if one is known."""
        for factor in (each for each in loops.factors if each.stem in self.entries):
            for axis, (own, other) in enumerate((factor.subscripts, factor.subscripts[::-1])):
                is_known = other.variable in outer and other.variable not in loops.variables
                if own == Subscript(variable) and is_known and not other.shift:
                    return self._along(factor.stem, axis).get(outer[other.variable or ""], [])
        return None

    def _along(self, stem: str, axis: int) -> dict[int, list[int]]:
        """For each position on the other axis, those on this one that have an entry."""
        if (stem, axis) not in self._neighbours:
            found = self._neighbours[stem, axis] = {}
            for entry in sorted(self.entries[stem]):
                found.setdefault(entry[1 - axis], []).append(entry[axis])
        return self._neighbours[stem, axis]


def references_in(pieces: Template) -> Iterator[Reference]:
    for piece in pieces:
        if isinstance(piece, Reference):
            yield piece
        elif isinstance(piece, Sum):
            yield from references_in(piece.term)
