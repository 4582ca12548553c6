"""A model's indexes, and the families of names that they label.

A member of the family `I[town]` is an ordinary name, such as `I[London]`.
"""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

from rn_ssm.model.parts import quoted

NAME = r"[^\W\d]\w*"
SUBSCRIPT = r'\[(?:"[^"]*"|[^\]["])*+\]'
MEMBER = rf"{NAME}(?:{SUBSCRIPT})?"

_SUBSCRIPTED = re.compile(rf"(.+?)({SUBSCRIPT})")
_PART = re.compile(r"""\s*("(?:[^"]|"")*"|'[^']*'|[^,]*?)\s*(?:,|$)""")
_PLAIN_LABEL = re.compile(r"""[^\s'",\][#](?:[^",\][#]*[^\s",\][#])?""")


def label_text(label: str) -> str:
    """A label as it is written, with quotes only if it needs them."""
    return label if _PLAIN_LABEL.fullmatch(label) else quoted(label)


def member_name(stem: str, labels: Iterable[str]) -> str:
    return f"{stem}[{', '.join(map(label_text, labels))}]"


def stem_of(name: str) -> str:
    """The name of a member's family. Any other name is its own."""
    return name.partition("[")[0]


def unquoted(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        return text[1:-1].replace('""', '"') if text[0] == '"' else text[1:-1]
    return text


def listed(text: str) -> list[str]:
    """The parts of a list of labels, with any quotes still on them."""
    return [match[1] for match in _PART.finditer(text) if match[0] or not match.start()]


def subscripts_of(name: str) -> tuple[str, list[str]]:
    """The stem, and the parts between the brackets as they are written."""
    match = _SUBSCRIPTED.fullmatch(name)
    return (match[1], listed(match[2][1:-1])) if match else (name, [])


@dataclasses.dataclass(frozen=True)
class Indexing:
    """It is empty for a model with no index.

    Attributes:
        labels: Those of each index, in order.
        families: The indexes of each family of names.
        columns: The same for the data's columns.
        sparse: The square matrices whose entries of 0 are no parameters, and cost nothing.
        lines: By its place, the text of each line that stands for several, or has a sum.
        event_places: Those of the events' lines, in the order of the file.
    """

    labels: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    families: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    columns: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    sparse: frozenset[str] = frozenset()
    lines: Mapping[str, str] = dataclasses.field(default_factory=dict)
    event_places: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.labels)

    @functools.cached_property
    def places(self) -> dict[str, dict[str, int]]:
        """For each index, the position of each label."""
        return {x: {label: i for i, label in enumerate(own)} for x, own in self.labels.items()}

    def members(self, stem: str, indexes: Sequence[str] | None = None) -> list[str]:
        """All of a family's, with the last index running fastest."""
        labels = (self.labels[index] for index in indexes or self.families[stem])
        return [member_name(stem, each) for each in itertools.product(*labels)]

    def labels_of(self, name: str, is_column: bool = False) -> list[tuple[str, str]]:
        """A member's indexes, each with its label. There are none for any other name."""
        stem, parts = subscripts_of(name)
        indexes = (self.columns if is_column else self.families).get(stem, ())
        pairs = list(zip(indexes, map(unquoted, parts), strict=False))
        is_member = len(parts) == len(indexes) and all(x in self.places[i] for i, x in pairs)
        return pairs if is_member else []

    def spelt(self, name: str) -> str:
        """A member's name as we write it, whatever its quotes and spaces."""
        labels = [label for _, label in self.labels_of(name)]
        return member_name(stem_of(name), labels) if labels else name

    def among(self, name: str, known: Iterable[str]) -> list[str]:
        """Those of the known names that a user's name stands for: itself, or a family's members."""
        if name not in self.families:
            return [self.spelt(name) if self and isinstance(name, str) else name]
        return sorted((x for x in known if stem_of(x) == name), key=self.position) or [name]

    def position(self, name: str) -> list[int]:
        """Where a member stands along each of its indexes."""
        return [self.places[index][label] for index, label in self.labels_of(name)]

    def coordinate(self, index: str) -> list[int] | list[str]:
        """An index's labels in results: as integers if all are."""
        labels = self.labels[index]
        is_whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,15}", label) for label in labels)
        return list(map(int, labels)) if is_whole else list(labels)

    def folded(self, names: Sequence[str]) -> list[str]:
        """The names, with `I[town]` in place of a run of all its members."""
        shown = []
        for stem, run in itertools.groupby(names, stem_of):
            own = list(run)
            is_whole = stem in self.families and own == self.members(stem)
            shown += [f"{stem}[{', '.join(self.families[stem])}]"] if is_whole else own
        return shown


NO_INDEXES = Indexing()
