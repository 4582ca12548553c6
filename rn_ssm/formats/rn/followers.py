"""What an event on a parameter means for the values that are worked out from it.

With `beta = R0 * gamma`, the line `at 1: R0 = 0` becomes `at 1: R0 = 0, beta = (0) * gamma`. A
change such as `beta = beta` says that a value stays as it is.
"""

from collections.abc import Iterable, Mapping, Set

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.inventory import species_in
from rn_ssm.formats.rn.lines import (
    DefinitionLine,
    EventLine,
    Line,
    ObserveLine,
    ReactionLine,
    formulas_on,
    located,
)
from rn_ssm.formats.rn.scope import in_order_of_use
from rn_ssm.formats.rn.syntax import called_name, is_law, names_written, substituted
from rn_ssm.model.parts import DRIFTS, GAMMA_NOISE


def with_followers(lines: list[Line], keeping: Set[Line], is_strict: bool) -> list[Line]:
    """The lines, with each event saying what becomes of the values that use what it sets.

    Args:
        lines: Those of a whole model.
        keeping: Events that leave such values alone, as those of SBML do.
        is_strict: Whether to refuse an event that may be meant either way. If not, it keeps them.
    """
    if not any(isinstance(line, EventLine) for line in lines):
        return lines
    values = _Values(lines)
    return [
        values.completed(line, line in keeping, is_strict) if isinstance(line, EventLine) else line
        for line in lines
    ]


class _Values:
    """The parameters' `=` lines, and who uses them once the process runs."""

    def __init__(self, lines: list[Line]) -> None:
        species = species_in(lines)
        definitions = [x for x in lines if isinstance(x, DefinitionLine)]
        given = [x for x in definitions if x.sign == "=" and x.name not in species]
        self.uses = {x.name: set(names_written(x.formula)) for x in given}
        formulas = {x.name: set(names_written(x.formula)) for x in definitions if x.sign == ":="}
        users = (x for x in lines if isinstance(x, ReactionLine | ObserveLine))
        texts = [text for line in users for text in formulas_on(line)]
        events = [x for x in lines if isinstance(x, EventLine)]
        texts += [x.trigger for x in events if not x.timed]
        self.direct = _closure((name for text in texts for name in names_written(text)), formulas)
        noises = [x for x in definitions if called_name(x.formula) in (*DRIFTS, GAMMA_NOISE)]
        live = self.direct.union(*formulas.values(), *(names_written(x.formula) for x in noises))
        # `before = beta` is there for `at 9: beta = before`, and so must not follow beta.
        saved = set()
        for name, text in (change for event in events for change in event.changes):
            used = _closure(names_written(text), self.uses) - {name} if text != name else set()
            saved |= {x for x in used if name in _closure([x], self.uses)}
            live |= used
        wanted = _closure(live, self.uses) - saved
        self.derived = [x for x in in_order_of_use(given, self.uses) if x.name in wanted]
        self.states = species.keys() | {x.name for x in noises}

    def completed(self, event: EventLine, keeps: bool, is_strict: bool) -> EventLine:
        changes = dict(event.changes)
        moved = {x: text for x, text in event.changes if text != x and x not in self.states}
        added = []
        for line in self.derived:
            causes = self.uses[line.name] & moved.keys()
            if line.name in changes or line.name in self.states or not causes:
                continue
            own = causes & changes.keys()
            shared = sorted(x for x in own if x in self.direct or is_law(changes[x]))
            with located(event.where):
                if shared and is_strict and not keeps:
                    raise InputError(
                        f"this event sets {shared[0]!r}, from which {line.name!r} was worked out. "
                        f"For that to follow, write '{line.name} := {line.formula}'. For it to "
                        f"stay, add '{line.name} = {line.name}' to the event."
                    )
                if not (keeps or shared):
                    moved[line.name] = substituted(line.formula, moved)
            added.append((line.name, moved.get(line.name, line.name)))
        return event._replace(changes=(*event.changes, *added))


def _closure(names: Iterable[str], uses: Mapping[str, set[str]]) -> set[str]:
    """These names, and all that they use, however indirectly."""
    found = set(names)
    pending = list(found)
    while pending:
        new = uses.get(pending.pop(), set()) - found
        found |= new
        pending += new
    return found
