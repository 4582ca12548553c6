"""The two directions of a reversible kinetic law, which SBML states as one net rate.

Any split with the right difference gives the same rate equations, but the noise depends on the sum.
So a law is split only where its own form shows which part is which.
"""

import itertools
from collections.abc import Callable, Iterator

from rn_ssm.errors import InputError
from rn_ssm.formats.sbml.terms import ZERO, Term, apply, names_of

# A sum of differences can be read in exponentially many ways.
_MAX_READINGS = 200

# The forward rate and the backward rate.
Split = tuple[Term, Term]
Expand = Callable[[Term], Term]


def directions(law: Term, reactants: set[str], products: set[str], expand: Expand) -> list[Term]:
    """[forward, backward], or [forward] if nothing in the law runs backward.

    A split is plain if each direction stops without any species that it consumes, and does not
    stop for lack of what only the other consumes. That tells kf·A − kr·B from k·A·(A − 1).

    Args:
        law: The net rate.
        reactants: The names on the left.
        products: The names on the right.
        expand: Writes out the names of rules.
    """
    consumed = [reactants - products, products - reactants]
    splits = _readings(law, only_differences=True)
    plain = [x for x in splits if [_stoppers(reactants ^ products, rate) for rate in x] == consumed]
    # On both sides, as in logistic growth, a species tells the directions apart by degree.
    if reactants == products and _looks_falling(law):
        plain = []
    if len(plain) == 1:
        return list(plain[0])
    if not plain:
        stops = bool(reactants) and _stoppers(reactants, law) == reactants
        if stops and consumed[1].isdisjoint(names_of(law)):
            return [law]
        likely = likely_directions(law, reactants, products, expand)
        if len(likely) == 2 or not _can_be_negative(law):
            return likely
    raise InputError(
        "it is reversible, but its law is not plainly one forward rate, which stops without a "
        "reactant, minus one backward rate, which stops without a product. Write it as two "
        "irreversible reactions."
    )


def likely_directions(
    law: Term, reactants: set[str], products: set[str], expand: Expand
) -> list[Term]:
    """The one split in which some reactant stops only the forward part, and some product only the
    backward part; or else [law].

    Published laws often leave out a cofactor, or reach it through a conservation law.
    """

    def is_likely(split: Split) -> bool:
        forward, backward = (_stoppers(reactants ^ products, x, expand(x)) for x in split)
        has_reactant = reactants <= products or bool((forward - backward) & reactants)
        return has_reactant and bool((backward - forward) & products)

    # A rule may hide the difference, as in a law that is just the name of a flux.
    for form in dict.fromkeys((law, expand(law))):
        likely = list(filter(is_likely, itertools.islice(_readings(form), _MAX_READINGS)))
        if len(likely) == 1:
            return list(likely[0])
    return [law]


def _stoppers(names: set[str], *forms: Term) -> set[str]:
    """Those of the species without which a rate, given in any of its forms, is 0."""
    return {name for name in names if any(_vanishes(form, name) for form in forms)}


def _readings(term: Term, only_differences: bool = False) -> Iterator[Split]:
    """Each way to read the term as one difference, times or over other factors.

    Unless `only_differences`, that is also through minus signs and sums of differences.
    """
    gains, losses = _summands(term)
    if gains and losses:
        yield apply("+", *gains), apply("+", *losses)
    elif losses and not only_differences:
        yield from ((b, a) for a, b in _readings(apply("+", *losses)))
    elif len(gains) > 1 and not only_differences:
        ways = [list(itertools.islice(_readings(gain), _MAX_READINGS)) for gain in gains]
        for splits in itertools.product(*ways):
            forward, backward = zip(*splits, strict=True)
            yield apply("+", *forward), apply("+", *backward)
    else:
        head, parts, *_ = term if only_differences else gains[0]
        for i, factor in enumerate({"*": parts, "/": parts[:1]}.get(head, ())):
            for split in _readings(factor, only_differences):
                a, b = (apply(head, *parts[:i], x, *parts[i + 1 :]) for x in split)
                yield a, b


def _summands(term: Term) -> tuple[list[Term], list[Term]]:
    """What the term adds up, and what it takes away."""
    if term.operator == "*" and term.parts[0].operator == "neg":
        return [], [apply("*", *term.parts[0].parts, *term.parts[1:])]
    if term.operator not in ("+", "-", "neg"):
        return [term], []
    gains: list[Term] = []
    losses: list[Term] = []
    for i, part in enumerate(term.parts):
        added, taken = _summands(part)
        is_subtracted = term.head == "neg" or (term.head == "-" and i > 0)
        gains += taken if is_subtracted else added
        losses += added if is_subtracted else taken
    return gains, losses


def _vanishes(term: Term, name: str) -> bool:
    """Whether the term is 0 whenever this species is."""
    if not term.parts:
        return term.head == name or term == ZERO
    if term.head in ("*", "min"):
        return any(_vanishes(part, name) for part in term.parts)
    if term.head in ("+", "-", "neg", "abs", "max"):
        return all(_vanishes(part, name) for part in term.parts)
    if term.head == "if":
        return _vanishes(term.parts[0], name) and _vanishes(term.parts[2], name)
    return term.head in ("/", "^") and _vanishes(term.parts[0], name)


def _looks_falling(term: Term) -> bool:
    """Whether a number is taken from something, as in X·(X − 1)."""
    if term.operator == "-" and term.parts[1].is_number:
        return True
    return any(map(_looks_falling, term.parts))


def _can_be_negative(term: Term) -> bool:
    if not term.parts or term.head in ("exp", "abs"):
        return False
    if term.head in ("-", "neg", "log", "log2", "log10", "sin", "cos"):
        return True
    inner = term.parts[::2] if term.head in ("if", "^") else term.parts
    return any(map(_can_be_negative, inner))
