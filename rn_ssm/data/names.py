"""What the name of a column says about it."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from rn_ssm.data.cells import tidy
from rn_ssm.errors import InputError, listing, suggest

# The parts of a date and time from coarse to fine, with their words in several languages.
_WORDS_FOR = {
    "year": "year years yr yrs jahr jahre annee ano anio",
    "quarter": "quarter quarters qtr quartal trimestre",
    "month": "month months mo mon yearmonth yearmon yyyymm monat mois mes",
    "week": "week weeks wk wks yearweek yearwk yrwk yyyyww woche wochen kw semaine semana",
    "day": "day days doy tag tage jour jours dia dias dpi dpf",
    "date": "date dates yyyymmdd datetime timestamp datum fecha",
    "hour": "hour hours hr hrs hpi hpf stunde stunden heure heures hora horas",
    "minute": "minute minutes mins minuten minutos",
    "second": "second seconds sec secs sekunden secondes segundos",
    "millisecond": "millisecond milliseconds msec",
    "microsecond": "microsecond microseconds usec",
    "time": "time times timepoint elapsed zeit temps tiempo period generation",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS_FOR.items() for word in words.split()}
_UNITS = set(_WORDS_FOR) - {"quarter", "date", "time"}
_UNIT_SYMBOLS = {"ms": "millisecond", "s": "second", "min": "minute", "h": "hour", "d": "day"}
# These are units only in brackets, as in Time [a].
_BRACKETED = {"a": "year", "y": "year", "w": "week", "std": "hour", "m": "minute or month"}
_BRACKETED |= {"us": "microsecond", "μs": "microsecond"}
# SE, for semana epidemiológica, is a week only where a time is expected.
EPI_WEEKS = {"ew", "se"}
# What is written together with those words, as in MMWRyear or weeknum.
_AFFIXES = re.compile(
    r"^(mmwr|iso|epi|calendar|kalender|melde|report)|(number|num|nr|(?<=[kry])no)$"
)
# With one of these, as in deaths_per_day or lag_time, a name is that of a measurement.
_MEASURES = re.compile(
    r"\d+|per|cases?|deaths?|counts?|total|cum|cumulative|rate|mean|avg|average|median|sum|last|"
    r"previous|doubling|lag|delay|duration|exposure|person|bed|birth|age|zone"
)
# In 'hours since day 0', what follows 'since' says nothing of the column itself.
_ORIGIN = re.compile(r"[ _](?:since|after|post|from|seit|depuis|desde)[ _]", re.IGNORECASE)
_TIME_HINT = re.compile(r"^t(_|\b)|time|date|day|week|month|year|hour|minute|second|^(h|min|s)$")
_ROW_NUMBERS = re.compile(
    r"X|X\.?\d|V1|(?i:|#|\.\.\.1|unnamed.*|index|idx|level_\d|_?id|no\.?|nr\.?|obs|row.*|line)"
)
_LABELS = re.compile(
    r"(cell|well|track|trace|sample|specimen|tube|plate|subject|patient|participant|person|mouse|"
    r"animal|colony|clone|strain|culture|gene|roi|object|series|run|batch|experiment|condition|"
    r"embryo|nucleus|organoid|spot|particle|droplet|fish|fly|larva|worm|rat|plant|individual|donor|"
    r"vial|flask|group|rep|replicate|label|barcode|country|region|state|county|city|town|site|place)"
    r"(_?(id|no|nr|num|number|name|index|idx|code|barcode|label))?|(.*_)?id"
)
_AXES = re.compile(r"age|step|gen|frame|cycle|passage|tau")
_WEIGHTS = re.compile(
    r"((n|no|nr|num|number)_?(of_)?)?(cells|nuclei|individuals)|cell_counts?|freq(uency|uencies)?"
)
_AMOUNTS = re.compile(
    r"(.*_)?(counts?|m?rnas?|transcripts?|molecules?|copies|copy_number|spots|umis?|bins?)(_.*)?"
)
_SUMMARY = re.compile(
    r"(grand |sub-?)?totals?\b.*|.* total|(sum|all|overall|mean|average|cumulative)( \D*)?:?|"
    r"(avg|median|std|st\.? ?dev|standard (deviation|error)|sem)\.?:?|"
    r"summe|gesamt|insgesamt|totale|totaal",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_WORD = re.compile(r"\d+|[A-Z]+(?![^\W\dA-Z_])|[^\W\d_][^\W\dA-Z_]*")
_NAMES_LISTED = 50

_cached = functools.lru_cache(4096, typed=True)


@_cached
def folded(name: object) -> str:
    """A name, without the differences of case and spacing that people overlook."""
    return re.sub(r"[\s_-]+", "_", tidy(str(name)).removeprefix("'").casefold())


def unaccented(text: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))


def words(name: object) -> list[str]:
    """The words of a name such as 'RepWeekDate' or 'Time [s]', in lower case."""
    return [word.casefold() for word in _WORD.findall(tidy(str(name)))]


@_cached
def meanings(name: str) -> frozenset[str]:
    """The parts of a date and time that the name speaks of, such as 'year' and 'week'."""
    plain = unaccented(name)
    stems = (_AFFIXES.sub("", x) for x in [*words(plain), *re.split(r"[\W_]+", plain.casefold())])
    return frozenset(_MEANINGS[stem] for stem in stems if stem in _MEANINGS)


@_cached
def unit_in(name: str) -> str | None:
    """The one unit of time that a name such as 'week' or 'Time [s]' gives."""
    if folded(name) in EPI_WEEKS:
        return "week"
    bracketed = re.findall(r"[(\[] *(.*?)\.? *[)\]]", tidy(name).casefold())
    for text in [*bracketed, _ORIGIN.split(name)[0], *words(name)[-1:]]:
        units = {_UNIT_SYMBOLS[word] for word in words(text) if word in _UNIT_SYMBOLS}
        units |= meanings(text) & _UNITS
        if text in bracketed and text in _BRACKETED:
            return _BRACKETED[text]
        if units:
            return units.pop() if len(units) == 1 else None
    return None


def part_named(name: str) -> str | None:
    """The part of a date that a column holds, going by its name: 'week_of_year' holds a week."""
    meaning = meanings(name)
    if {"day", "week"} <= meaning:
        return None
    found = (part for part in ("date", *reversed(_WORDS_FOR)) if part in meaning)
    return next(found, unit_in(name) if unit_in(name) in _UNITS else None)


def is_unit(cell: str) -> bool:
    """Whether a cell under a time column's name is its unit, as 'h' or 'days' is."""
    return unit_in(cell) not in (None, cell.casefold()) and len(words(cell)) == 1


@_cached
def names_time(name: str) -> bool:
    """Whether this is what a time column is called. 'T' alone may as well be a species."""
    head = _ORIGIN.split(name)[0]
    parts = words(head if meanings(head) else name)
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


def names_labels(name: str) -> bool:
    """Whether a column so called labels cells, samples or places, even if it holds numbers."""
    return bool(_LABELS.fullmatch("_".join(words(name))))


def names_axis(name: str) -> bool:
    """Whether this is what rows are taken along, though it is no word for time."""
    return bool(_AXES.fullmatch(name))


def names_weights(name: str) -> bool:
    """Whether this is what a histogram calls the number of individuals in each row."""
    return bool(_WEIGHTS.fullmatch("_".join(words(name))))


def refuse_histogram(axis: str, others: Sequence[Any], source: str) -> None:
    """Refuse to take a column for the time, by its position alone, if it is a histogram's axis."""
    weights = [x for x in map(str, others) if names_weights(x)]
    is_tally = len(others) == 1 and folded(others[0]) in ("count", "counts", "n")
    is_amount = _AMOUNTS.fullmatch(re.sub(r"\W+", "_", folded(axis)))
    is_time = hints_at_time(axis) or names_axis(folded(axis))
    if not is_time and (is_amount or (axis and weights and len(others) == 1)):
        flag = f", weights={(weights or others)[0]!r}" if weights or is_tally else ""
        raise InputError(
            f"{source}: seems to hold snapshots, with {axis!r} as a reading and not as the time. "
            f"If so, use read_data(..., snapshots=True{flag}), or the flags of those names. If "
            f"{axis!r} is the time, pass time={axis!r}."
        )


def is_summary(label: str) -> bool:
    """Whether this is what a row of totals, means or the like is called."""
    return bool(_SUMMARY.fullmatch(label))


def is_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label))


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
    found = listing(names, _NAMES_LISTED)
    message = f"{source}: there is no column {name!r}. The columns found are: {found}."
    hint = suggest(str(name), map(str, names))
    return message + hint if hint.endswith("?") else message
