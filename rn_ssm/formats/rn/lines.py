"""The lines of a model file, split into their parts. Formulas stay text here."""

import numbers
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from rn_ssm.errors import InputError
from rn_ssm.files import split_lines
from rn_ssm.formats.rn.syntax import NAME, comma_separated
from rn_ssm.model.dates import TIME_UNITS
from rn_ssm.model.parts import SINCE_PREVIOUS, Side

MAX_LINE = 200_000

_COLUMN = r'"(?:[^"]|"")+"' + r"|'[^']+'|[^\s,~\"']+"
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^#])*+""")
_OBSERVE = re.compile(rf"observe\s+((?:{_COLUMN})(?:\s*,\s*(?:{_COLUMN}))*)\s*~(.*)")
_PERIOD = re.compile(r"(?<=\))\s*(?:over\b(.+)|since\s+previous)$")
_DEFINITION = re.compile(rf"({NAME})\s*(:=|=|~)(.*)")
_PATH = r'"[^"]+"' + r"|'[^']+'"
_IMPORT = re.compile(rf"import\s+({_PATH})(?:\s+with\s+molecules\s*=\s*(.+))?")
_TIME_UNIT = re.compile(r"time\s+in\s+(\w+)")
_STEP = re.compile(r"step\s+(.+)")
_LABEL = r'"(?:[^"]|"")*"'
_COVARIATE = re.compile(
    rf"covariate\s+(?P<names>{NAME}(?:\s*,\s*{NAME})*+)"
    rf"(?:\s+from\s+(?P<path>{_PATH})|\s*=(?P<knots>(?:[-+0-9.eE:,]|nan|\s++(?!as|for))++))?"
    rf"(?P<steps>\s+as\s+steps)?(?:\s+for\s+(?P<label>{_LABEL}))?"
)
_SERIES_VALUE = re.compile(rf"({NAME})\s*=\s*(\S+)\s+for\s+({_LABEL})")
_PER_SERIES = re.compile(r"\sper\s+series$")
_NAMES = re.compile(rf"(species|unused)\s+({NAME}(?:\s*,\s*{NAME})*+)")
_EVENT = re.compile(r"(at|when)\s(.+):(?!\d)((?:[^:]|:\d)*+)")
_CHANGE = re.compile(rf"({NAME})\s*=(?!=)(.+)")
_REACTION = re.compile(rf"(?:({NAME})\s*:)?([^@;]*?)(<->|->)([^@;]*)(?:([@;])(.*))?")
_TERM = re.compile(rf"(?:([0-9.]+)\s*(?:\*\s*)?)?({NAME})")
_USAGE = {
    "import": 'write import "model.xml", with the quotes. It may end in "with molecules = 600".',
    "observe": "write 'observe column ~ Law(...)', and quote a name that has spaces.",
    "covariate": (
        "write 'covariate a, b' for columns of the data, 'covariate a, b from \"file.csv\"', or "
        "'covariate a = 0: 1.5, 10: 2' for times and values. Each may end in 'as steps'."
    ),
}
# What word processors and papers make of the signs.
_TYPOGRAPHY = str.maketrans({"−": "-", "→": "->", "↔": "<->", "⇌": "<->", "∅": "0", "×": "*"})


class ReactionLine(NamedTuple):
    name: str | None
    reactants: Side
    products: Side
    reversible: bool
    mass_action: bool
    formula: str
    where: str


class DefinitionLine(NamedTuple):
    """`sign` is "=" for a value, "~" for a law and ":=" for a formula.

    An imported name that has no value has an empty formula.
    """

    name: str
    sign: str
    formula: str
    where: str
    per_series: bool = False


class SeriesValueLine(NamedTuple):
    """`name = value for "label"`."""

    name: str
    label: str
    value: float
    where: str


class CovariateLine(NamedTuple):
    """The values are in the file `path`, or written as `knots`, or else left to the data.

    `label` names the series to which written knots belong.
    """

    names: tuple[str, ...]
    as_steps: bool
    where: str
    path: Path | None = None
    knots: str | None = None
    label: str | None = None


class EventLine(NamedTuple):
    timed: bool
    trigger: str
    changes: tuple[tuple[str, str], ...]
    where: str


class SpeciesLine(NamedTuple):
    names: tuple[str, ...]
    where: str


class ImportLine(NamedTuple):
    """`molecules` is how many there are in an SBML file's unit of substance, or "units"."""

    path: str
    where: str
    molecules: float | str | None = None


class SettingLine(NamedTuple):
    """A line that a model has at most once, such as `time in hours`."""

    keyword: str
    text: str
    where: str


class ObserveLine(NamedTuple):
    """`over` is the text after that word. `period` is SINCE_PREVIOUS if the line says so."""

    columns: tuple[str, ...]
    formula: str
    where: str
    over: str | None = None
    period: str | None = None


class UnusedLine(NamedTuple):
    """`unused a, b`: lines that set these names may have no effect."""

    names: tuple[str, ...]
    where: str


Line = (
    ReactionLine
    | DefinitionLine
    | ObserveLine
    | EventLine
    | SpeciesLine
    | ImportLine
    | SettingLine
    | SeriesValueLine
    | CovariateLine
    | UnusedLine
)


def formulas_on(line: Line) -> list[str]:
    """The text of each formula or law."""
    if isinstance(line, EventLine):
        return [line.trigger, *(text for _, text in line.changes)]
    return [line.formula] if isinstance(line, ReactionLine | DefinitionLine | ObserveLine) else []


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put the file and line before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def read_lines(text: str, source: str, folder: Path = Path()) -> Iterator[Line]:
    """The lines of a file called `source`. Files that they name are relative to `folder`."""
    for number, raw in enumerate(split_lines(text), start=1):
        code = _BEFORE_COMMENT.findall(raw)[0].strip()
        where = f"{source}, line {number}"
        if code:
            with located(where):
                if len(code) > MAX_LINE:
                    raise InputError(f"is longer than the limit of {MAX_LINE:,} characters.")
                yield read_line(code, where, folder)


def read_line(code: str, where: str, folder: Path = Path()) -> Line:
    """One line, without its comment."""
    line = _line_with_quotes(code, where, folder) or _plain_line(code.translate(_TYPOGRAPHY), where)
    if line:
        return line
    keyword = re.match(r"\w*", code)
    if keyword and keyword[0] in _USAGE:
        raise InputError(_USAGE[keyword[0]])
    raise InputError(
        f"cannot read {code[:60]!r}. A line is a reaction (A + B -> C @ k), a value (k = 2), "
        "a distribution (k ~ Gamma(2, 1)), an event (at 5: A = 0) or an observation "
        "(observe y ~ Poisson(A))."
    )


def _line_with_quotes(code: str, where: str, folder: Path) -> Line | None:
    """The lines that may quote a name, whose characters must stay as they are."""
    if match := _OBSERVE.fullmatch(code):
        columns = tuple(map(_unquote, re.findall(_COLUMN, match[1])))
        formula = match[2].translate(_TYPOGRAPHY)
        if stated := _PERIOD.search(formula):
            period = None if stated[1] else SINCE_PREVIOUS
            return ObserveLine(columns, formula[: stated.start()], where, stated[1], period)
        return ObserveLine(columns, formula, where)
    if match := _IMPORT.fullmatch(code):
        return ImportLine(match[1][1:-1], where, checked_molecules(_number_or_text(match[2])))
    if match := _COVARIATE.fullmatch(code):
        return _covariate_line(match, where, folder)
    if match := _SERIES_VALUE.fullmatch(code):
        value = _number_or_text(match[2])
        if not isinstance(value, float):
            raise InputError(f"one series' value must be a number, not {match[2][:60]!r}.")
        return SeriesValueLine(match[1], _unquote(match[3]), value, where)
    return None


def _plain_line(code: str, where: str) -> Line | None:
    """A keyword is looked for last, so that it stays free as a name."""
    if match := _NAMES.fullmatch(code):
        kind = SpeciesLine if match[1] == "species" else UnusedLine
        return kind(tuple(re.findall(NAME, match[2])), where)
    if match := _DEFINITION.fullmatch(code):
        name, sign, rest = match.groups()
        formula, suffixes = _PER_SERIES.subn("", rest)
        if not formula.strip():
            raise InputError(f"{name!r} has nothing after {sign!r}.")
        return DefinitionLine(name, sign, formula.strip(), where, per_series=bool(suffixes))
    if match := _REACTION.fullmatch(code):
        return _reaction_line(match, where)
    if match := _EVENT.fullmatch(code):
        return EventLine(match[1] == "at", match[2].strip(), _changes(match[3]), where)
    if match := _STEP.fullmatch(code):
        return SettingLine("step", match[1], where)
    if code.split() == ["start", "stationary"]:
        return SettingLine("start", "stationary", where)
    if match := _TIME_UNIT.fullmatch(code):
        return SettingLine("time in", _time_unit(match[1]), where)
    return None


def _reaction_line(match: re.Match[str], where: str) -> ReactionLine:
    name, left, arrow, right, sign, formula = match.groups()
    if not (formula or "").strip():
        raise InputError(
            "the reaction has no rate. End it with '@ k' for mass action, "
            "or with '; expression' for the propensity itself."
        )
    reactants = _side(left)
    products = _side(right)
    if not reactants and not products:
        raise InputError("the reaction has no species.")
    return ReactionLine(name, reactants, products, arrow == "<->", sign == "@", formula, where)


def _covariate_line(match: re.Match[str], where: str, folder: Path) -> CovariateLine:
    names = tuple(re.findall(NAME, match["names"]))
    if (match["knots"] and len(names) > 1) or (match["label"] and not match["knots"]):
        raise InputError(_USAGE["covariate"])
    return CovariateLine(
        names,
        as_steps=bool(match["steps"]),
        where=where,
        path=folder / match["path"][1:-1] if match["path"] else None,
        knots=match["knots"],
        label=_unquote(match["label"]) if match["label"] else None,
    )


def checked_molecules(given: Any) -> float | str | None:
    """The number of molecules in an SBML file's unit of substance, or "units", or None."""
    if given is None or (isinstance(given, str) and given == "units"):
        return given
    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if is_number and 0 < given <= sys.float_info.max:
        return float(given)
    raise InputError(f"molecules must be a number above 0, or 'units', not {given!r:.60}.")


def _number_or_text(text: str | None) -> float | str | None:
    try:
        return text and float(text.translate(_TYPOGRAPHY))
    except ValueError:
        return text


def _time_unit(word: str) -> str:
    if word not in TIME_UNITS:
        raise InputError(f"the time can be in {', '.join(TIME_UNITS)}, but not in {word[:60]!r}.")
    return word


def _changes(text: str) -> tuple[tuple[str, str], ...]:
    matches = [_CHANGE.fullmatch(part) for part in comma_separated(text)]
    if not all(matches):
        raise InputError("an event sets values, as in 'at 5: A = A + 10, B = 0'.")
    return tuple((match[1], match[2].strip()) for match in matches if match)


def _unquote(column: str) -> str:
    if column[0] == '"':
        return column[1:-1].replace('""', '"')
    return column[1:-1] if column[0] == "'" else column


def _side(text: str) -> Side:
    counts: dict[str, int] = {}
    for term in [] if text.strip() in ("", "0") else text.split("+"):
        match = _TERM.fullmatch(term.strip())
        if not match:
            raise InputError(f"cannot read {text.strip()[:60]!r} as species, such as A + 2 B.")
        digits = match[1] or "1"
        if not re.fullmatch(r"0*[1-9][0-9]{0,8}", digits):
            raise InputError(
                f"{digits[:20]} {match[2]}: the number of molecules must be whole, "
                "from 1 to 999999999."
            )
        counts[match[2]] = counts.get(match[2], 0) + int(digits[-9:])
    return tuple(counts.items())
