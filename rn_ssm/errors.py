"""What can go wrong, and helpers that word it."""

import difflib
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """A bad model, data set or argument."""


class FilterError(RuntimeError):
    """A method that cannot go on. The message says when, why and what to try."""

    # The time that the filter was on its way to, which its driver fills in.
    time: float | None = None


class ImpossibleData(FilterError):
    """A row that no path of the model can produce."""


class FilterWarning(RuntimeWarning):
    """A result that needs care, or a failure inside `particles`, where raising would end a run."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence, to append to a message, that offers the nearest known name or lists them."""
    names = list(known)
    folded = {other.casefold(): other for other in names}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    if near:
        return f" Did you mean {folded[near[0]]!r}?"
    return f" Known names: {listing(names)}." if names else ""


def listing(names: Iterable[object], most: int = 20) -> str:
    """Names joined by commas, cut short if there are many."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def whole_number(value: object, what: str, least: int = 1) -> int:
    """Check an argument that counts something."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and number >= least:
            return int(number)
    raise InputError(f"{what} must be a whole number of {least} or more, not {value!r}.")
