"""Messages about amounts that are no whole numbers of molecules.

They wait until the whole model is assembled, since a file that imports this one may set the starts,
or the parameters that these depend on.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from rn_ssm.errors import InputError, listing
from rn_ssm.formats.sbml.terms import Term, evaluate, names_of
from rn_ssm.model.domains import COUNT, LARGEST_COUNT
from rn_ssm.model.expressions import Values

ASK_FOR_MOLECULES = (
    "Say how many molecules there are in one unit of substance: load(path, molecules=600), "
    '--molecules 600, or import "..." with molecules = 600. If the amounts are counts, that is 1.'
)
_MOST_LISTED = 5
_ERROR_OF_A_DIFFERENCE = 1e-12


class Count(NamedTuple):
    """What a file gives for a species at the start or in an event, before any rounding."""

    name: str
    value: Term
    where: str
    is_start: bool
    is_rounded: bool

    @property
    def occasion(self) -> str:
        return "at the start" if self.is_start else "in an event"

    def at(self, values: Values) -> float:
        """NaN if it depends on something that has no value yet."""
        if not names_of(self.value) <= values.keys():
            return math.nan
        return evaluate(self.value, values)

    def is_lost(self, values: Values) -> bool:
        """Whether it is above 0, by more than the error of a difference, and yet rounds to 0."""
        least = _ERROR_OF_A_DIFFERENCE if " - " in str(self.value) else 0
        return least < self.at(values) <= 0.5

    def is_fractional(self, values: Values) -> bool:
        value = self.at(values)
        return value > 0 and not COUNT.holds(value)


def with_advice(error: InputError, counts: Iterable[Count], values: Values) -> InputError:
    """The error, with advice on `molecules=` if one of these counts may be its cause."""
    message = str(error)
    if "the propensity of" in message:
        starts = (count for count in counts if count.is_start and count.is_rounded)
        rounded = [count.name for count in starts if count.is_fractional(values)]
        if rounded:
            return InputError(
                f"{message} Rounding the start of {listing(rounded, _MOST_LISTED)} may have taken "
                "it past a limit of the law. If so, choose a molecules= that makes it whole."
            )
    for count in counts:
        if not (message.startswith(f"{count.where}:") and f"count of {count.name!r}" in message):
            continue
        if count.at(values) > LARGEST_COUNT:
            return InputError(f"{message} Choose a smaller system. {ASK_FOR_MOLECULES}")
        if count.is_fractional(values) and not count.is_rounded:
            return InputError(f"{message} {ASK_FOR_MOLECULES}")
    return error


def lost_counts(counts: Iterable[Count], values: Values) -> list[str]:
    """A warning if any count that is above 0 in the file is 0 here.

    That is an error if nothing says how many molecules the file's amounts are.
    """
    lost = [count for count in counts if count.is_lost(values)]
    if not lost:
        return []
    words = (f"{count.name} ({count.at(values):.3g} {count.occasion})" for count in lost)
    problem = (
        f"{lost[0].where}: these numbers of molecules round to 0: {listing(words, _MOST_LISTED)}."
    )
    if not lost[0].is_rounded:
        raise InputError(f"{problem} {ASK_FOR_MOLECULES}")
    factor = 1 / min(count.at(values) for count in lost)
    return [f"{problem} Raise molecules= at least {factor:.2g}-fold to keep them."]
