"""The two directions of a reversible kinetic law, which SBML states as one net rate.

Any split with the right difference gives the same rate equations, but the noise depends on the sum.
So a law is split only where its own form shows which part is which.
"""

import itertools
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from rn_ssm.errors import InputError
from rn_ssm.formats.sbml.terms import ZERO, Term, apply, names_of

# A sum of differences can be read in exponentially many ways.
_MAX_READINGS = 200


class Split(NamedTuple):
    forward: Term
    backward: Term

    def reversed(self) -> "Split":
        return Split(self.backward, self.forward)


def directions(
    law: Term,
    reactants: Collection[str],
    products: Collection[str],
    expand: Callable[[Term], Term],
) -> list[Term]:
    """[forward, backward], or [forward] if nothing in the law runs backward.

    A split is plain if each direction stops without any species that it consumes, and does not
    stop for lack of what only the other consumes. That tells kf·A − kr·B from k·A·(A − 1).

    Args:
        law: The net rate.
        reactants: The names on the left.
        products: The names on the right.
        expand: Writes out the names of rules.
    """
    only_in = set(reactants) - set(products)
    only_out = set(products) - set(reactants)
    plain = [x for x in _differences(law) if _is_plain(x, only_in, only_out)]
    # On both sides, as in logistic growth, a species tells the directions apart by degree.
    if not (only_in or only_out) and _looks_falling(law):
        plain = []
    if len(plain) == 1:
        return list(plain[0])
    if not plain:
        stops = bool(reactants) and all(_vanishes(law, name) for name in reactants)
        if stops and only_out.isdisjoint(names_of(law)):
            return [law]
        likely = _likely_split(law, only_in, only_out, expand)
        if likely is not None:
            return list(likely)
        if not _can_be_negative(law):
            return [law]
    raise InputError(
        "it is reversible, but its law is not plainly one forward rate, which stops without a "
        "reactant, minus one backward rate, which stops without a product. Write it as two "
        "irreversible reactions."
    )


def evident_directions(
    law: Term,
    reactants: Collection[str],
    products: Collection[str],
    expand: Callable[[Term], Term],
) -> list[Term]:
    """As `directions`, for a reaction that is marked as irreversible, and so is never refused.

    Both sides must have a species of their own: for 0 → X, a − b X may well be one rate.
    """
    only_in = set(reactants) - set(products)
    only_out = set(products) - set(reactants)
    likely = _likely_split(law, only_in, only_out, expand) if only_in else None
    return [law] if likely is None else list(likely)


def _likely_split(
    law: Term, only_in: set[str], only_out: set[str], expand: Callable[[Term], Term]
) -> Split | None:
    # A rule may hide the difference, as in a law that is just the name of a flux.
    for form in dict.fromkeys((law, expand(law))):
        readings = itertools.islice(_readings(form), _MAX_READINGS)
        likely = [x for x in readings if _is_likely(x, only_in, only_out, expand)]
        if len(likely) == 1:
            return likely[0]
    return None


def _stoppers(forms: Collection[Term], names: set[str]) -> set[str]:
    """Those of the species without which a rate, given in any of its forms, is 0."""
    return {name for name in names if any(_vanishes(form, name) for form in forms)}


def _is_plain(split: Split, only_in: set[str], only_out: set[str]) -> bool:
    forward, backward = (_stoppers([rate], only_in | only_out) for rate in split)
    return forward == only_in and backward == only_out


def _is_likely(
    split: Split, only_in: set[str], only_out: set[str], expand: Callable[[Term], Term]
) -> bool:
    """Whether some reactant stops the forward part alone, and some product the backward part.

    Published laws often leave out a cofactor, or reach it through a conservation law.
    """
    forward, backward = (_stoppers([rate, expand(rate)], only_in | only_out) for rate in split)
    has_reactant = not only_in or bool((forward - backward) & only_in)
    return has_reactant and bool((backward - forward) & only_out)


def _differences(term: Term) -> Iterator[Split]:
    """Each way to read the term as one difference, times or over other factors."""
    gains, losses = _summands(term)
    if gains and losses:
        yield Split(apply("+", *gains), apply("+", *losses))
    else:
        yield from _of_one_factor(term, _differences)


def _readings(term: Term) -> Iterator[Split]:
    """As `_differences`, but also through minus signs and sums of differences."""
    gains, losses = _summands(term)
    if gains and losses:
        yield Split(apply("+", *gains), apply("+", *losses))
    elif losses:
        yield from (split.reversed() for split in _readings(apply("+", *losses)))
    elif len(gains) > 1:
        ways = [list(itertools.islice(_readings(gain), _MAX_READINGS)) for gain in gains]
        for splits in itertools.product(*ways):
            forward = apply("+", *(split.forward for split in splits))
            yield Split(forward, apply("+", *(split.backward for split in splits)))
    else:
        yield from _of_one_factor(gains[0], _readings)


def _of_one_factor(term: Term, read: Callable[[Term], Iterator[Split]]) -> Iterator[Split]:
    """The splits of a product or a quotient that come from splitting one factor above the line."""
    factors = {"*": term.parts, "/": term.parts[:1]}.get(term.operator or "", ())
    for i, factor in enumerate(factors):
        for split in read(factor):
            sides = (apply(term.head, *term.parts[:i], x, *term.parts[i + 1 :]) for x in split)
            yield Split(*sides)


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
