"""SBML reactions as lines of a `.rn` file."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.lines import DefinitionLine, ReactionLine, located
from rn_ssm.formats.sbml.counts import ASK_FOR_MOLECULES
from rn_ssm.formats.sbml.reversible import directions, likely_directions
from rn_ssm.formats.sbml.symbols import Symbols, local_parameters
from rn_ssm.formats.sbml.terms import ZERO, Term, names_of, number, product
from rn_ssm.formats.sbml.whole_values import snap_to_whole
from rn_ssm.model.parts import Side

MAX_STOICHIOMETRY = 1e9


class OneWay(NamedTuple):
    """One direction of a reaction, with its propensity."""

    name: str
    reactants: Side
    products: Side
    propensity: Term
    where: str
    is_unannounced_reverse: bool = False

    def line(self) -> ReactionLine:
        return ReactionLine(
            self.name,
            self.reactants,
            self.products,
            reversible=False,
            mass_action=False,
            formula=str(self.propensity),
            where=self.where,
        )

    def change(self) -> dict[str, int]:
        """What one firing adds to each species that it changes."""
        net = Counter(dict(self.products))
        net.subtract(dict(self.reactants))
        return {name: count for name, count in net.items() if count}


def local_definitions(symbols: Symbols, reaction: Any) -> Iterator[DefinitionLine]:
    """The values of a reaction's local parameters."""
    for parameter in local_parameters(reaction):
        name = symbols.local_names[reaction.getId(), parameter.getId()]
        value = str(number(parameter.getValue())) if parameter.isSetValue() else ""
        yield DefinitionLine(name, "=", value, symbols.where(parameter))


def one_way_reactions(symbols: Symbols, reaction: Any) -> list[OneWay]:
    """The reaction, followed by its reverse if it has one. Each propensity is Ω times a law."""
    key = reaction.getId()
    where = symbols.where(reaction)
    law = symbols.law(key)
    reactants = _side(symbols, reaction.getListOfReactants())
    products = _side(symbols, reaction.getListOfProducts())
    laws = _one_way_laws(symbols, reaction, law)
    if not (reactants or products):
        # It changes nothing, but its firings can still be observed.
        bystander = symbols.first_count()
        if bystander is None:
            return []
        reactants = products = ((bystander, 1),)

    forward = OneWay(symbols.name(key), reactants, products, laws[0], where)
    found = [forward]
    if len(laws) == 2:
        name = symbols.fresh_name(f"{key}_reverse")
        is_unannounced = not reaction.getReversible()
        found.append(OneWay(name, products, reactants, laws[1], where, is_unannounced))
    if law == ZERO:
        return found
    molecules = number(_molecules_per_extent(symbols, forward))
    return [each._replace(propensity=product(molecules, each.propensity)) for each in found]


def _one_way_laws(symbols: Symbols, reaction: Any, law: Term) -> list[Term]:
    used = {symbols.name(each.getSpecies()) for each in reaction.getListOfReactants()}
    made = {symbols.name(each.getSpecies()) for each in reaction.getListOfProducts()}

    def evident() -> list[Term]:
        """For 0 → X, a − b X may well be one rate."""
        return [law] if used <= made else likely_directions(law, used, made, symbols.expand)

    if not reaction.getReversible():
        # The mark has no bearing on rate equations, so their authors often get it wrong.
        return [law] if symbols.molecules is None else evident()
    laws = directions(law, used, made, symbols.expand)
    is_unmarked = reaction.getLevel() > 2 and not reaction.isSetReversible()
    if is_unmarked and len(laws) > len(evident()):
        raise InputError(
            "it lacks the attribute 'reversible', which decides whether its law is one rate, or "
            "a forward rate minus a backward rate."
        )
    return laws


def _molecules_per_extent(symbols: Symbols, reaction: OneWay) -> float:
    """SBML adds a law's value to each species unconverted, so the law is in their unit."""
    names = reaction.change() or dict(reaction.reactants)
    sizes = {name: symbols.molecules_per_unit(symbols.key(name) or name) for name in names}
    smallest = min(sizes, key=sizes.__getitem__)
    largest = max(sizes, key=sizes.__getitem__)
    if not math.isclose(sizes[smallest], sizes[largest]):
        raise InputError(
            f"{smallest!r} and {largest!r} have different units of substance, so its law cannot "
            f"be converted to molecules. {ASK_FOR_MOLECULES}"
        )
    return sizes[smallest]


def _side(symbols: Symbols, references: Any) -> Side:
    counts: dict[str, float] = {}
    for reference in references:
        key = reference.getSpecies()
        if key not in symbols.species:
            raise InputError(f"{key!r} is not a species.")
        if not symbols.is_fixed(key):
            counts[key] = counts.get(key, 0) + _stoichiometry(symbols, reference)
    for key, count in counts.items():
        if not (0 <= count < MAX_STOICHIOMETRY and count == round(count)):
            raise InputError(
                f"the stoichiometry of {key!r} is {count:.15g}, not a whole number of 0 or more."
            )
    return tuple((symbols.name(key), round(count)) for key, count in counts.items() if count)


def _stoichiometry(symbols: Symbols, reference: Any) -> float:
    """In level 2 a formula may give it, and in level 3 an assignment to the reference's id."""
    key = reference.getId()
    if key in symbols.set_by_events:
        raise InputError(f"an event sets the stoichiometry {key!r}, which cannot be honoured.")
    if reference.isSetStoichiometryMath():
        setter = reference.getStoichiometryMath()
    else:
        setter = symbols.rules.get(key) or symbols.initial.get(key)
    if setter is not None:
        formula = symbols.formula(setter.getMath(), _no_names)
        if names_of(formula):
            _no_names("time")
        return symbols.value(snap_to_whole(formula))
    if math.isnan(reference.getStoichiometry()):
        return 1.0
    # libsbml moves a rational formula of level 2 into these two attributes.
    denominator = reference.getDenominator()
    return float(reference.getStoichiometry() / denominator) if denominator else math.nan


def _no_names(word: str) -> Term:
    raise InputError(f"a stoichiometry that depends on {word!r} cannot be honoured.")


def unmentioned_reactants(symbols: Symbols, reaction: OneWay) -> list[str]:
    """What a reaction uses up, although its law does not stop when that runs out."""
    if reaction.propensity == ZERO:
        return []
    with located(reaction.where):
        mentioned = names_of(symbols.expand(reaction.propensity))
    return [
        name for name, count in reaction.change().items() if count < 0 and name not in mentioned
    ]
