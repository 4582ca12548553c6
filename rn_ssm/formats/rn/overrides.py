"""Which of the lines about one member holds: that which names the most of its labels."""

import collections
from typing import NamedTuple

from rn_ssm.formats.rn.inventory import species_in
from rn_ssm.formats.rn.lines import CovariateLine, DefinitionLine, Line, ObserveLine, ReactionLine
from rn_ssm.formats.rn.syntax import called_name
from rn_ssm.model.parts import DRIFTS, GAMMA_NOISE


class Copy(NamedTuple):
    """A line for one member. `rank` is the number of labels that its general form names."""

    line: Line
    rank: float


def most_specific(copies: list[Copy]) -> list[Copy]:
    """Without those that another overrides. That one takes their place in the order."""
    lines = [copy.line for copy in copies]
    variables = species_in(lines).keys() | {x.name for x in lines if _is_process(x)}  # type: ignore[union-attr]
    rivals: dict[tuple[str, str], list[int]] = collections.defaultdict(list)
    for i, line in enumerate(lines):
        if subject := _subject(line):
            rivals[subject].append(i)
    places = {i: i for i in range(len(copies))}
    for (_, name), numbers in rivals.items():
        numbers.sort(key=lambda i: -copies[i].rank)
        for loser in numbers if copies[numbers[0]].rank > copies[numbers[-1]].rank else ():
            for winner in numbers:
                is_above = winner in places and copies[winner].rank > copies[loser].rank
                if is_above and _replaces(lines[winner], lines[loser], name in variables):
                    places[winner] = min(places[winner], places.pop(loser))
                    break
    return [copies[i] for i in sorted(places, key=places.__getitem__)]


def _subject(line: Line) -> tuple[str, str] | None:
    if isinstance(line, DefinitionLine):
        return "name", line.name
    if isinstance(line, CovariateLine):
        return "name", line.names[0]
    if isinstance(line, ObserveLine):
        return "column", line.columns[0]
    return ("reaction", line.name) if isinstance(line, ReactionLine) and line.name else None


def _replaces(specific: Line, general: Line, is_variable: bool) -> bool:
    """A value and a prior stand side by side. So do a process and its start."""
    if isinstance(specific, CovariateLine) and isinstance(general, CovariateLine):
        return bool(specific.path or general.path or general.knots)
    if not (isinstance(specific, DefinitionLine) and isinstance(general, DefinitionLine)):
        return True
    if ":=" in (specific.sign, general.sign):
        return True
    is_alike = _is_process(specific) == _is_process(general)
    return is_alike and (is_variable or specific.sign == general.sign)


def _is_process(line: Line) -> bool:
    law = line.formula if isinstance(line, DefinitionLine) and line.sign == "~" else ""
    return called_name(law) in {*DRIFTS, GAMMA_NOISE}
