"""The two directions of a reversible kinetic law, which SBML states as one net rate."""

from collections.abc import Collection, Iterator

from rn_ssm.errors import InputError
from rn_ssm.formats.sbml.mathml import ZERO, Term, apply


def directions(law: Term, reactants: Collection[str], products: Collection[str]) -> list[Term]:
    """[forward, backward], or [forward] if nothing in the law runs backward.

    A split counts only if each direction stops without any species that it consumes, and does not
    stop for lack of what only the other consumes. That tells kf·A − kr·B from k·A·(A − 1).
    """
    only_in, only_out = set(reactants) - set(products), set(products) - set(reactants)
    splits = [
        [forward, backward]
        for forward, backward in _differences(law)
        if all(_vanishes(forward, x) and not _vanishes(backward, x) for x in only_in)
        and all(_vanishes(backward, x) and not _vanishes(forward, x) for x in only_out)
        # On both sides, as in logistic growth, a species tells the directions apart by degree.
        and (only_in or only_out or not _looks_falling(law))
    ]
    if len(splits) == 1:
        return splits[0]
    stops = all(_vanishes(law, x) for x in reactants) and not only_out & set(_names(law))
    if not splits and (not _can_be_negative(law) or (reactants and stops)):
        return [law]
    raise InputError(
        "it is reversible, but its law is not one forward rate minus one backward rate. "
        "Write it as two irreversible reactions."
    )


def _differences(term: Term) -> Iterator[tuple[Term, Term]]:
    """Each way to read the term as a − b."""
    signed = list(_summands(term, 1))
    gains, losses = ([x for sign, x in signed if sign == wanted] for wanted in (1, -1))
    if gains and losses:
        yield apply("+", *gains), apply("+", *losses)
    elif term.parts and term.head in ("*", "/"):
        for i in range(len(term.parts) if term.head == "*" else 1):
            for a, b in _differences(term.parts[i]):
                before, after = term.parts[:i], term.parts[i + 1 :]
                yield apply(term.head, *before, a, *after), apply(term.head, *before, b, *after)


def _summands(term: Term, sign: int) -> Iterator[tuple[int, Term]]:
    if term.parts and term.head in ("+", "-", "neg"):
        for i, part in enumerate(term.parts):
            flips = term.head == "neg" or (term.head == "-" and i > 0)
            yield from _summands(part, -sign if flips else sign)
    elif term.parts and term.head == "*" and term.parts[0].head == "neg" and term.parts[0].parts:
        yield -sign, apply("*", *term.parts[0].parts, *term.parts[1:])
    else:
        yield sign, term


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
    if term.head == "-" and term.parts and term.parts[1].head[0].isdigit():
        return True
    return any(map(_looks_falling, term.parts))


def _can_be_negative(term: Term) -> bool:
    if not term.parts or term.head in ("exp", "abs"):
        return False
    inner = term.parts[::2] if term.head in ("if", "^") else term.parts
    return term.head in ("-", "neg", "log", "sin", "cos") or any(map(_can_be_negative, inner))


def _names(term: Term) -> Iterator[str]:
    if not term.parts:
        yield term.head
    for part in term.parts:
        yield from _names(part)
