"""Events that the counts trigger, as `when` lines.

Of several such lines that fire together, each sees the old values, and the last to set a name wins.
That is what SBML's events do in turn, so long as none is affected by one that stands above it.
"""

from collections.abc import Collection, Sequence

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.lines import located
from rn_ssm.formats.sbml.events import Effect, Event, executed_in_turn
from rn_ssm.formats.sbml.terms import ONE, Term, names_of

# The events with one trigger, which always fire together.
_Group = list[Event]


def count_effects(events: list[Event], steps: Sequence[Collection[str]]) -> list[Effect]:
    """The lines, in an order of execution that SBML allows.

    Args:
        events: In the order of the file, which is kept where it can be.
        steps: For each reaction, the names that it changes, and then all those that events set.
    """
    by_trigger: dict[Term, _Group] = {}
    for event in events:
        by_trigger.setdefault(event.trigger, []).append(event)
    waiting = list(by_trigger.values())
    effects = []
    while waiting:
        group = _next_group(waiting, steps)
        waiting.remove(group)
        with located(group[0].where):
            changes = executed_in_turn((event, ONE) for event in group)
        first = group[0]
        effects.append(Effect(False, first.trigger, changes, first.where, first.as_written))
    return effects


def _next_group(waiting: list[_Group], steps: Sequence[Collection[str]]) -> _Group:
    """The first that can go now, since it affects none of those that would come after it."""
    clashes = []
    for group in waiting:
        affected = [other for other in waiting if other is not group and _affects(group, other)]
        affected = [x for x in affected if _can_coincide(group[0].trigger, x[0].trigger, steps)]
        if not affected:
            return group
        clashes.append((group[0], affected[0][0]))
    event, other = clashes[0]
    raise InputError(
        f"{event.where}: it may fire together with {other.label}, and then each would change what "
        "the other does, which cannot be honoured. That is because they are not persistent, or do "
        "not use the values from their triggers' time."
    )


def _affects(first: _Group, second: _Group) -> bool:
    return any(later.is_affected_by(earlier) for earlier in first for later in second)


def _can_coincide(a: Term, b: Term, steps: Sequence[Collection[str]]) -> bool:
    """Whether one step could turn both triggers true. In doubt, it could."""
    moving = set().union(*steps)
    if _are_opposed(a, b, moving):
        return False
    in_a = names_of(a)
    in_b = names_of(b)
    return any(not in_a.isdisjoint(step) and not in_b.isdisjoint(step) for step in steps)


def _are_opposed(a: Term, b: Term, moving: set[str]) -> bool:
    """Whether one needs a quantity to rise past a constant, and the other needs it to fall."""
    directions = {"<": -1, "<=": -1, ">": 1, ">=": 1}
    if a.operator not in directions or b.operator not in directions:
        return False
    limits = names_of(a.parts[1]) | names_of(b.parts[1])
    is_one_quantity = a.parts[0] == b.parts[0] and limits.isdisjoint(moving)
    return is_one_quantity and directions[a.head] != directions[b.head]
