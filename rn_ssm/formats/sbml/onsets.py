"""The times at which a trigger that tests the time turns from false to true.

Such a trigger can change only where the time crosses one of its thresholds. The answer stays a
formula of the parameters, so it still holds when they are set or fitted.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from rn_ssm.errors import InputError
from rn_ssm.formats.sbml.terms import (
    CLOCK,
    COMPARISONS,
    ONE,
    ZERO,
    Term,
    apply,
    evaluate,
    names_of,
    negation,
    number,
    product,
    substitute,
)

Signs = Mapping[str, str | Term]

# `time > T` turns true just after T, so a row at T must not yet see the event. The step is
# relative, so that a large T does not absorb it and a small T is not swamped by it.
_RELATIVE_STEP = 1e-13
_LEAST_STEP = 1e-30

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
# `time <sign> c` just before t, and just after t, is `t <the sign given here> c`.
_JUST_BEFORE: Signs = {">=": ">", ">": ">", "<": "<=", "<=": "<=", "==": ZERO, "!=": ONE}
_JUST_AFTER: Signs = {">=": ">=", ">": ">=", "<": "<", "<=": "<", "==": ZERO, "!=": ONE}
_EXACTLY_AT = {sign: sign for sign in COMPARISONS}


class Onset(NamedTuple):
    """The trigger turns true at `time`, provided that the parameters satisfy `condition`.

    That time is the `threshold`, or the moment just after it.
    """

    threshold: Term
    time: Term
    condition: Term


def onsets(trigger: Term, fires_at_start: bool) -> list[Onset]:
    """Every onset from time 0 on.

    Args:
        trigger: A test of the time and of parameters that never change.
        fires_at_start: Whether a trigger that already holds at time 0 fires then.
    """
    trigger = solved_for_time(trigger)
    if fires_at_start and trigger.operator == ">=" and trigger.parts[0] == CLOCK:
        time = fold(apply("max", trigger.parts[1], ZERO))
        return [Onset(time, time, ONE)]
    found = []
    if fires_at_start:
        found.append(Onset(ZERO, ZERO, fold(substitute(trigger, {CLOCK.head: ZERO}))))
    thresholds = list(dict.fromkeys(thresholds_of(trigger)))
    for is_strict in (False, True):
        earlier: list[Term] = []
        for threshold in thresholds:
            turns_true = fold(_turns_true(trigger, threshold, is_strict))
            if turns_true == ZERO:
                continue
            # Two thresholds that happen to be equal are one onset.
            is_new = [apply("!=", threshold, other) for other in earlier]
            time = just_after(threshold) if is_strict else threshold
            condition = apply("and", turns_true, *is_new)
            found.append(Onset(threshold, fold(time), fold(condition)))
            earlier.append(threshold)
    return [onset for onset in found if onset.condition != ZERO]


def _turns_true(trigger: Term, threshold: Term, is_strict: bool) -> Term:
    exactly_at = _near(trigger, threshold, _EXACTLY_AT)
    if is_strict:
        after = _near(trigger, threshold, _JUST_AFTER)
        return apply("and", apply(">=", threshold, ZERO), negation(exactly_at), after)
    before = _near(trigger, threshold, _JUST_BEFORE)
    return apply("and", apply(">", threshold, ZERO), negation(before), exactly_at)


def just_after(time: Term) -> Term:
    """When `time > T` turns true, for T of 0 or more."""
    return apply("+", apply("*", time, number(1 + _RELATIVE_STEP)), number(_LEAST_STEP))


def _is_threshold(term: Term) -> bool:
    return term.operator in COMPARISONS and term.parts[0] == CLOCK


def thresholds_of(term: Term) -> Iterator[Term]:
    """What the time is compared with, in a trigger from `solved_for_time`."""
    if _is_threshold(term):
        yield term.parts[1]
    else:
        for part in term.parts:
            yield from thresholds_of(part)


def _near(term: Term, time: Term, signs: Signs) -> Term:
    """The trigger at, just before or just after a time."""
    if _is_threshold(term):
        sign = signs[term.head]
        return sign if isinstance(sign, Term) else apply(sign, time, term.parts[1])
    if not term.parts:
        return term
    return apply(term.head, *(_near(part, time, signs) for part in term.parts))


def solved_for_time(term: Term) -> Term:
    """The same trigger, with the time only in tests of the form `time <sign> threshold`."""
    if not _uses_time(term):
        return term
    if term == CLOCK:
        raise InputError(
            "its trigger cannot be honoured, since it is not made of comparisons such as "
            "'time >= T' or 'T - time < 2'."
        )
    if term.operator in COMPARISONS:
        left, right = term.parts
        solved = None
        if not _uses_time(right):
            solved = _isolate(left, term.head, right)
        elif not _uses_time(left):
            solved = _isolate(right, _MIRRORED[term.head], left)
        if solved is not None:
            return solved
    return apply(term.head, *map(solved_for_time, term.parts))


def _isolate(side: Term, sign: str, bound: Term) -> Term | None:
    """`side <sign> bound` with the time alone on the left, if it stands once and linearly."""
    if side == CLOCK:
        return apply(sign, CLOCK, bound)
    moving = [part for part in side.parts if _uses_time(part)]
    others = [part for part in side.parts if not _uses_time(part)]
    if len(moving) != 1:
        return None
    inner = moving[0]
    is_first = side.parts[0] == inner
    if side.head == "+":
        return _isolate(inner, sign, apply("-", bound, apply("+", *others)))
    if side.head == "neg":
        return _isolate(inner, _MIRRORED[sign], apply("neg", bound))
    if side.head == "-" and is_first:
        return _isolate(inner, sign, apply("+", bound, *others))
    if side.head == "-":
        return _isolate(inner, _MIRRORED[sign], apply("-", *others, bound))
    # A parameter might be negative, and so turn the sign round.
    if not all(part.is_number and part != ZERO for part in others):
        return None
    if side.head == "*":
        return _isolate(inner, sign, apply("/", bound, product(*others)))
    if side.head == "/" and is_first:
        return _isolate(inner, sign, product(bound, *others))
    return None


def _uses_time(term: Term) -> bool:
    return CLOCK.head in names_of(term)


def fold(term: Term) -> Term:
    """The term without those of its parts and tests that no parameter can change."""
    if not term.parts:
        return term
    if not names_of(term):
        return number(evaluate(term, {}))
    parts = [fold(part) for part in term.parts]
    if term.head in COMPARISONS and parts[0] == parts[1]:
        return ONE if term.head in ("<=", ">=", "==") else ZERO
    if term.head == "and" and ZERO in parts:
        return ZERO
    if term.head == "or" and ONE in parts:
        return ONE
    if term.head in ("and", "or") and all(map(_is_test, parts)):
        parts = [part for part in dict.fromkeys(parts) if part not in (ZERO, ONE)]
    folded = apply(term.head, *parts)
    return folded if names_of(folded) else number(evaluate(folded, {}))


def _is_test(term: Term) -> bool:
    return term in (ZERO, ONE) or term.operator in (*COMPARISONS, "and", "or")


def as_test(term: Term) -> Term:
    """Level 3 lets any number stand for a truth value."""
    return term if _is_test(term) else apply("!=", term, ZERO)
