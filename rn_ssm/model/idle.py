"""Lines that seem to have an effect, and have none."""

import difflib
import re
from collections.abc import Iterator

import sympy as sp

from rn_ssm.model.expressions import TIME, names_in
from rn_ssm.model.functions import Branches, Lookup, Staircase
from rn_ssm.model.indexing import SUBSCRIPT, stem_of
from rn_ssm.model.network import Network

# How people name a species' start, as in X0, X_init or initial_X.
_START_AFFIX = re.compile(r"^(?:initial|init|start)_?|_?(?:0|init|initial|start)$", re.I)
# One wrong letter in five.
_LIKE_A_TYPO = 0.8
# Cyrillic and Greek letters that are printed as Latin ones.
_LOOKALIKES = str.maketrans("АВСЕНКМОРТХасеорхуΑΒΕΗΙΚΜΝΟΡΤΧΥΖ", "ABCEHKMOPTXaceopxyABEHIKMNOPTXYZ")
# Functions that can keep one value over a stretch of time.
_MAY_BE_FLAT = (Staircase, Lookup, Branches, sp.Piecewise, sp.Min, sp.Max)


def idle_lines(network: Network) -> Iterator[tuple[str, str, str]]:
    """For each such line: the name that it sets, its place, and why nothing comes of it.

    A family is judged as a whole, since a matrix may well have entries that no sum reaches.
    """
    laws = [each.law for each in network.own_observations]
    running = _words(
        *(each.rate.text for each in network.reactions),
        *(each.value.text for each in network.formulas),
        *(each.trigger.text for each in network.triggers),
        *(law.text for law in laws),
        *(law.text for _, _, law in network.bursts),
    )
    for event in network.events:
        for name, value in event.changes:
            running |= _words(value.text) - {stem_of(name)}
    yield from _idle_events(network, running)
    for reaction in network.reactions:
        if any(x.has(TIME) and not x.has(*_MAY_BE_FLAT) for x in reaction.rate.tree.atoms(sp.Eq)):
            cause = "its '==' holds only for an instant (a dose is an event, as in 'at 3: X = 9')"
            yield "time", reaction.where, cause
    for name, _, _, where in network.noises:
        if stem_of(name) not in running:
            yield stem_of(name), where, f"no rate is multiplied by the noise {name!r}"
    used = running | _words(
        *(each.value.text for each in network.assignments),
        *(each.law.text for each in network.draws),
        *(each.trigger.text for each in network.events),
        *(each.text for each in network.noises),
        *(each.text or "" for each in network.reals),
        network.step.text if network.step else "",
    )
    yield from _misnamed(network, used)
    values = {name: value.tree for name, value, _ in network.assignments}
    for name, law, where in network.priors:
        if law.family == "Exactly" and values.get(name, law.arguments[0]) != law.arguments[0]:
            yield stem_of(name), where, f"{name!r} has another value on a line of its own"


def _words(*texts: str) -> set[str]:
    return {word for text in texts for word in re.findall(rf"(\w+)(?:{SUBSCRIPT})?", text)}


def _idle_events(network: Network, running: set[str]) -> Iterator[tuple[str, str, str]]:
    # An event on a parameter also sets those that are worked out from it.
    used = (name for name in network.parameters if stem_of(name) in running)
    felt = network.inputs(set(used).difference(network.reported)).union(network.reported)
    for timed, trigger, changes, where in network.events:
        for name, _ in changes:
            if not timed and names_in(trigger.tree).isdisjoint(network.reported):
                yield (
                    stem_of(name),
                    where,
                    f"{trigger.text!r} uses no count, so it never turns true",
                )
            elif name not in felt:
                cause = f"no rate, observation or event uses {name!r} after the start"
                yield stem_of(name), where, cause


def _misnamed(network: Network, used: set[str]) -> Iterator[tuple[str, str, str]]:
    """Lines for names that nothing uses, and that are nearly another's."""
    reported, species, parameters = (
        dict.fromkeys(map(stem_of, each))
        for each in (network.reported, network.species, network.parameters)
    )
    names = [*reported, *(name for name in parameters if name in used)]
    for lines in (network.assignments, network.draws, network.covariates, network.drifts):
        places = {stem_of(each.name): each.where for each in lines}
        files = {name: where.rpartition(", ")[0] for name, where in places.items()}
        for name, where in places.items():
            is_start = name in reported and lines is not network.drifts
            if name in used or is_start:
                continue
            # Those that have no such line in this file.
            lacking = [other for other in names if files.get(other) != files[name]]
            spellings = {_letters(name), _letters(_START_AFFIX.sub("", name))}
            meant = [other for other in species if other.casefold() == name.casefold()]
            meant += [other for other in lacking if _letters(other) in spellings]
            meant += difflib.get_close_matches(name, lacking, 1, _LIKE_A_TYPO)
            if meant:
                yield name, where, f"nothing uses {name!r}, which is not {meant[0]!r}"


def _letters(name: str) -> str:
    """What is left of a name without its case, l for I and, in a word, the letters' order."""
    letters = name.translate(_LOOKALIKES).casefold().replace("l", "i")
    return "".join(sorted(letters)) if len(name) > 3 and name.isalpha() else letters
