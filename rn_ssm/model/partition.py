"""Things that belong together, in groups."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

Thing = TypeVar("Thing", bound=Hashable)


def joined(things: Iterable[Thing], links: Iterable[Iterable[Thing]]) -> list[list[Thing]]:
    """The smallest groups that keep each link's things together, in order. Others are ignored."""
    groups = {thing: [thing] for thing in things}
    for link in links:
        own = {id(groups[x]): groups[x] for x in link if x in groups}
        largest, *others = sorted(own.values(), key=len, reverse=True) or [[]]
        for group in others:
            largest += group
            groups.update(dict.fromkeys(group, largest))
    found: dict[int, list[Thing]] = {}
    for thing, group in groups.items():
        found.setdefault(id(group), []).append(thing)
    return list(found.values())
