"""Logarithms and roots that are whole, wherever their last bit decides something.

In floating point, log(243) / log(3) and 125^(1/3) both fall just short of 5, and their floor is 4.
"""

from collections.abc import Callable

from rn_ssm.formats.sbml.terms import COMPARISONS, ONE, TWO, ZERO, Term, apply, names_of, number

# A few units in the last place: the error of two logarithms, or of a rounded exponent.
_RELATIVE_ERROR = number(4e-15)
_DISCONTINUOUS = ("floor", "ceil", *COMPARISONS)


def with_whole_values(term: Term, expand: Callable[[Term], Term]) -> Term:
    """The term with logarithms and roots snapped to whole numbers under floors and comparisons.

    Elsewhere the last bit decides nothing, and a law should stay smooth.

    Args:
        term: A formula.
        expand: Writes out the names of rules, which may hide such a logarithm.
    """
    if term.operator in _DISCONTINUOUS:
        expanded = expand(term)
        snapped = snap_to_whole(expanded)
        return term if snapped == expanded else snapped
    if not term.parts:
        return term
    return apply(term.head, *(with_whole_values(part, expand) for part in term.parts))


def snap_to_whole(term: Term) -> Term:
    """The term with every logarithm to a base, and every root, snapped to a whole number."""
    if not term.parts or _is_snapped(term):
        return term
    value = apply(term.head, *map(snap_to_whole, term.parts))
    if not _is_logarithm_or_root(term):
        return value
    nearest = apply("round", value)
    excess = apply("-", value, nearest)
    error = apply("*", _RELATIVE_ERROR, apply("abs", value))
    # Both are exactly 0 within the error. A condition would do, but sympy is slow to nest them.
    above = apply("max", apply("-", excess, error), ZERO)
    below = apply("min", apply("+", excess, error), ZERO)
    return apply("+", nearest, above, below)


def _is_snapped(term: Term) -> bool:
    # MathML has no `round`, so this can only be ours.
    return term.operator == "+" and term.parts[0].operator == "round"


def _is_logarithm_or_root(term: Term) -> bool:
    if term.operator == "/":
        return all(part.operator == "log" for part in term.parts)
    if term.operator == "^":
        exponent = term.parts[1]
        if exponent.parts == (ONE, TWO):
            return False  # a square root is rounded correctly
        return exponent.operator == "/" and (exponent.parts[0] == ONE or not names_of(exponent))
    return False
