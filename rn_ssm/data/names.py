"""What the name of a column says about it."""

import functools
import re
from collections.abc import Sequence
from typing import Any

from rn_ssm.data.cells import tidy
from rn_ssm.errors import InputError, listing, suggest

# The words for each part of a calendar, in the languages that surveillance tables come in.
_WORDS_FOR = {
    "year": "year years yr yrs jahr annee année ano año anio",
    "quarter": "quarter quarters qtr quartal trimestre",
    "month": "month months mo mon yearmonth yearmon yyyymm monat mois mes",
    "week": "week weeks wk yearweek yearwk yrwk yyyyww woche kw semaine semana",
    "day": "day days doy tag jour dia día dpi",
    "hour": "hour hours hr hrs hpi stunde heure hora",
    "minute": "minute minutes mins",
    "second": "second seconds sec secs",
    "date": "date dates yyyymmdd datetime timestamp datum fecha",
    "time": "time times timepoint elapsed zeit temps tiempo period generation",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS_FOR.items() for word in words.split()}
# What is written together with those words, as in MMWRyear or weeknum.
_AFFIXES = re.compile(
    r"^(mmwr|iso|epi|calendar|kalender|melde|report)|(number|num|nr|(?<=[kry])no)$"
)
_UNIT_SYMBOLS = {"s": "second", "min": "minute", "h": "hour", "d": "day"}
# The parts of a date and time, from coarse to fine.
PARTS = ("year", "quarter", "month", "week", "day", "date", "hour", "minute", "second", "time")
_UNITS = {"year", "month", "week", "day", "hour", "minute", "second"}
# With one of these, as in deaths_per_day or lag_time, a name is that of a measurement.
_MEASURES = re.compile(
    r"\d+|per|cases?|deaths?|counts?|total|cum|cumulative|rate|mean|avg|average|median|sum|last|"
    r"previous|doubling|lag|delay|duration|exposure|person|bed|birth|age|zone"
)
_TIME_HINT = re.compile(r"^t(_|\b)|time|date|day|week|month|year|hour|minute|second|^(h|min|s)$")
_ROW_NUMBERS = re.compile(
    r"X|X\.?\d|V1|(?i:|#|\.\.\.1|unnamed.*|index|idx|level_\d|_?id|no\.?|nr\.?|obs|row.*|line)"
)
_WORD = re.compile(r"\d+|[A-Z]+(?![^\W\dA-Z_])|[^\W\d_][^\W\dA-Z_]*")
_NAMES_LISTED = 50
_NAMES_CACHED = 4096


def folded(name: object) -> str:
    """A column's name, without the differences of case and spacing that people overlook."""
    return _folded(str(name))


@functools.lru_cache(_NAMES_CACHED)
def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", tidy(name).removeprefix("'").casefold())


def words(name: object) -> list[str]:
    """The words of a name such as 'RepWeekDate' or 'Time [s]', in lower case."""
    return [word.casefold() for word in _WORD.findall(tidy(str(name)))]


@functools.lru_cache(_NAMES_CACHED)
def meanings(name: str) -> frozenset[str]:
    """Which of `PARTS` the name speaks of."""
    parts = [*words(name), *re.split(r"[\W_]+", name.casefold())]
    stems = (_AFFIXES.sub("", part) for part in parts)
    return frozenset(_MEANINGS[stem] for stem in stems if stem in _MEANINGS)


def unit_in(name: str) -> str | None:
    """The one unit of time that a name such as 'week' or 'Time [s]' gives."""
    units = {_UNIT_SYMBOLS[word] for word in words(name) if word in _UNIT_SYMBOLS}
    units |= meanings(name) & _UNITS
    return units.pop() if len(units) == 1 else None


def part_named(name: str) -> str | None:
    """Which of `PARTS` a column holds, going by its name: 'week_of_year' holds a week."""
    meaning = meanings(name)
    if {"day", "week"} <= meaning:
        return None
    for whole in ("date", "time"):
        if whole in meaning:
            return whole
    found = [part for part in PARTS if part in meaning]
    return found[-1] if found else unit_in(name)


def is_unit(cell: str) -> bool:
    """Whether a cell under a time column's name is its unit, as 'h' or 'days' is."""
    unit = unit_in(cell)
    return unit is not None and len(words(cell)) == 1 and cell.casefold() != unit


@functools.lru_cache(_NAMES_CACHED)
def names_time(name: str) -> bool:
    """Whether this is what a time column is called. 'T' alone may as well be a species."""
    parts = words(name)
    if any(map(_MEASURES.fullmatch, parts)):
        return False
    if parts[:1] == ["t"] and len(parts) == 2 and unit_in(name):
        return True
    return name.strip() == "t" or bool(meanings(name))


def hints_at_time(name: str) -> bool:
    """Whether a time column might be called this, as by 'biweek' or 'T'."""
    return names_time(name) or bool(_TIME_HINT.search(folded(name)))


def names_row_numbers(name: str) -> bool:
    """Whether this is what R, pandas or a database calls the numbers of its rows."""
    return bool(_ROW_NUMBERS.fullmatch(name))


def matching_columns(name: object, names: Sequence[Any]) -> list[int]:
    """The positions of a name: as it is written, else whatever its case and spacing."""
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [i for i, other in enumerate(names) if folded(other) == folded(name)]


def find_column(name: object, names: Sequence[Any], source: str) -> int:
    """The position of the one column with this name."""
    found = matching_columns(name, names)
    if len(found) > 1:
        raise InputError(f"{source}: {len(found)} columns are called {name!r}. Rename the others.")
    if not found:
        raise InputError(no_such_column(name, names, source))
    return found[0]


def no_such_column(name: object, names: Sequence[Any], source: str) -> str:
    message = (
        f"{source}: there is no column {name!r}. The columns found are: "
        f"{listing(names, _NAMES_LISTED)}."
    )
    hint = suggest(str(name), map(str, names))
    return message + hint if hint.endswith("?") else message
