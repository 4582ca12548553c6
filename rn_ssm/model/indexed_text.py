"""The lines of an indexed model, folded back from those of its members."""

import collections
from collections.abc import Iterator, Mapping, Sequence

from rn_ssm.model.indexing import Indexing, label_text, member_name, stem_of

# A line's text, and where it stood in the file that was read.
Placed = tuple[str, str]

# A row of a sparse matrix is listed whole if at least this share of its entries are not 0.
_LISTED_SHARE = 0.1


def index_lines(indexing: Indexing, source: str) -> Iterator[Placed]:
    for index, labels in indexing.labels.items():
        texts = [f'"{x}"' if ":" in x and label_text(x) == x else label_text(x) for x in labels]
        numbers = indexing.coordinate(index)
        first = numbers[0]
        if isinstance(first, int) and numbers[1:] == list(range(first + 1, first + len(numbers))):
            texts = [f"{first}:{numbers[-1]}"]
        yield f"index {index} = {', '.join(texts)}", source


def folded_lines(indexing: Indexing, lines: Sequence[Placed]) -> list[Placed]:
    """An indexed line stands once, in place of the first of its copies."""
    found: dict[int | str, Placed] = {}
    for number, (text, where) in enumerate(lines):
        key = where if where in indexing.lines else number
        found.setdefault(key, (indexing.lines.get(where, text), where))
    return list(found.values())


def value_lines(
    indexing: Indexing, values: Mapping[str, Placed], suffixes: Mapping[str, str], source: str
) -> list[Placed]:
    """The `=` lines, with members that have values of their own in lists along the last index.

    Args:
        indexing: The model's.
        values: The text of each name's value, and its place.
        suffixes: What follows the value, for some names.
        source: The place of a line that was in no file.
    """
    rows: dict[tuple[str, ...], dict[str, str]] = {}
    for name, (_, where) in values.items():
        labels = [label for _, label in indexing.labels_of(name)] if indexing else []
        if labels and where not in indexing.lines:
            key = (stem_of(name), suffixes.get(name, ""), *labels[:-1])
            rows.setdefault(key, {})[labels[-1]] = name

    lists: dict[str, Placed] = {}
    for (stem, suffix, *leading), names in rows.items():
        index = indexing.families[stem][-1]
        labels = list(indexing.labels[index])
        is_sparse = stem in indexing.sparse
        if len(names) >= max(2, len(labels) * (_LISTED_SHARE if is_sparse else 1)):
            texts = (values[names[x]][0] if x in names else "0" for x in labels)
            line = f"{member_name(stem, [*leading, index])} = {', '.join(texts)}{suffix}"
            # In a list, a 0 would be left out of a sparse matrix.
            own = [x for x in names.values() if not (is_sparse and values[x][0] == "0")]
            lists |= dict.fromkeys(own, (line, values[next(iter(names.values()))][1]))

    listed = collections.Counter(stem_of(line) for line, _ in set(lists.values()))
    lines = [
        (f"{stem}[{', '.join(indexing.families[stem])}] = 0", source)
        for stem in sorted(indexing.sparse)
        if listed[stem] < len(indexing.labels[indexing.families[stem][0]])
    ]
    lines += [
        lists.get(name) or (f"{name} = {text}{suffixes.get(name, '')}", where)
        for name, (text, where) in values.items()
    ]
    return folded_lines(indexing, list(dict.fromkeys(lines)))
