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
from rn_ssm.formats.rn.syntax import comma_separated, is_law, outline
from rn_ssm.model.dates import TIME_UNITS
from rn_ssm.model.indexing import MEMBER, NAME, SUBSCRIPT, unquoted
from rn_ssm.model.parts import SINCE_PREVIOUS, Side, column_text, side_text

MAX_LINE = 200_000

_QUOTED = r'"(?:[^"]|"")+"' + r"|'[^']+'"
_COLUMN = rf"(?:{_QUOTED})(?:{SUBSCRIPT})?|[^\s,~\"']+"
_BEFORE_COMMENT = re.compile(rf"""(?:(?<=\w){SUBSCRIPT}|"[^"]*"|'[^']*'|[^#])*+""")
# While a line is split, a number stands for each subscript, whose labels may hold any sign.
_TO_HIDE = re.compile(rf"""((?<=[\w"']){SUBSCRIPT})|"[^"]*"|'[^']*'""")
_HIDDEN = re.compile(r"\[\0(\d+)\]")
_NAME_LIST = rf"{MEMBER}(?:\s*,\s*{MEMBER})*+"
_OBSERVE = re.compile(rf"observe\s+((?:{_COLUMN})(?:\s*,\s*(?:{_COLUMN}))*)\s*~(.*)")
_PERIOD = re.compile(r"(?<=\))\s*(?:over\b(.+)|since\s+previous)$")
_DEFINITION = re.compile(rf"({MEMBER})\s*(:=|=|~)(.*)")
_PATH = r'"[^"]+"' + r"|'[^']+'"
_IMPORT = re.compile(rf"import\s+({_PATH})(?:\s+with\s+molecules\s*=\s*(.+))?")
_INDEX = re.compile(rf"index\s+({NAME})(?:\s+from\s+({_PATH})|\s*=(.+))")
_FROM_FILE = re.compile(rf"({_NAME_LIST})\s+from\s+({_PATH})")
_TIME_UNIT = re.compile(r"time\s+in\s+(\w+)")
_STEP = re.compile(r"step\s+(.+)")
_LABEL = r'"(?:[^"]|"")*"'
_COVARIATE = re.compile(
    rf"covariate\s+(?P<names>{_NAME_LIST})"
    rf"(?:\s+from\s+(?P<path>{_PATH})|\s*=(?P<knots>(?:[-+0-9.eE:,]|nan|\s++(?!as|for))++))?"
    rf"(?P<steps>\s+as\s+steps)?(?:\s+for\s+(?P<label>{_LABEL}))?"
)
_SERIES_VALUE = re.compile(rf"({MEMBER})\s*=\s*(\S+)\s+for\s+({_LABEL})")
_PER_SERIES = re.compile(r"\sper\s+series$")
_NAMES = re.compile(rf"(species|unused)\s+({_NAME_LIST})")
_EVENT = re.compile(r"(at|when)\s(.+):(?!\d)((?:[^:]|:\d)*+)")
_CHANGE = re.compile(rf"({MEMBER})\s*(=(?!=)|~)(.+)")
_REACTION = re.compile(rf"(?:({MEMBER})\s*:)?([^@;]*?)(<->|->)([^@;]*)(?:([@;])(.*))?")
_TERM = re.compile(rf"(?:([0-9.]+)\s*(?:\*\s*)?)?({MEMBER})")
_BURST = re.compile(rf"({MEMBER}|\w*\s*\(.*\))(?:\s*\*\s*|\s+|(?<=\)))({MEMBER})")
_AFTER = re.compile(r"(?<=[\w\])])\s+after\b(?=\s*[\w.(])")
_USAGE = {
    "import": 'write import "model.xml", with the quotes. It may end in "with molecules = 600".',
    "index": """write 'index age = young, old', 'index n = 1:4' or 'index x from "file.csv"'.""",
    "observe": "write 'observe column ~ Law(...)', and quote a name that has spaces.",
    "covariate": (
        "write 'covariate a, b' for columns of the data, 'covariate a, b from \"file.csv\"', or "
        "'covariate a = 0: 1.5, 10: 2' for times and values. Each may end in 'as steps'."
    ),
}
# What word processors and papers make of the signs.
_TYPOGRAPHY = str.maketrans({"−": "-", "→": "->", "↔": "<->", "⇌": "<->", "∅": "0", "×": "*"})


class ReactionLine(NamedTuple):
    """If it `dwells`, its formula is a time. `bursts` has products, each with its number."""

    name: str | None
    reactants: Side
    products: Side
    reversible: bool
    mass_action: bool
    formula: str
    where: str
    bursts: tuple[tuple[str, str], ...] = ()
    dwells: bool = False


class DefinitionLine(NamedTuple):
    """`sign` is "=" for a value, "~" for a law and ":=" for a formula.

    An imported name that has no value has an empty formula. So has a family whose values are in
    the file `path`.
    """

    name: str
    sign: str
    formula: str
    where: str
    per_series: bool = False
    path: Path | None = None


class IndexLine(NamedTuple):
    """Its labels are listed in `text`, or are in the file `path`."""

    name: str
    text: str
    where: str
    path: Path | None = None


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
    | IndexLine
)


def formulas_on(line: Line) -> list[str]:
    """The text of each formula or law."""
    if isinstance(line, EventLine):
        return [line.trigger, *(text for _, text in line.changes)]
    if isinstance(line, ReactionLine):
        return [*(text for _, text in line.bursts), line.formula]
    return [line.formula] if isinstance(line, DefinitionLine | ObserveLine) else []


def names_on(line: Line) -> list[str]:
    """Those that stand outside its formulas. A reaction's own comes first."""
    if isinstance(line, ReactionLine):
        return [*filter(None, [line.name]), *(name for name, _ in line.reactants + line.products)]
    if isinstance(line, EventLine):
        return [name for name, _ in line.changes]
    if isinstance(line, DefinitionLine | SeriesValueLine):
        return [line.name]
    return list(line.columns if isinstance(line, ObserveLine) else getattr(line, "names", ()))


def text_of(line: ReactionLine | DefinitionLine | ObserveLine | EventLine) -> str:
    """The reverse of `read_line`."""
    if isinstance(line, EventLine):
        changes = ", ".join(f"{x} {'=~'[is_law(text)]} {text}" for x, text in line.changes)
        return f"{'at' if line.timed else 'when'} {line.trigger}: {changes}"
    formula = line.formula.strip()
    if isinstance(line, DefinitionLine):
        return f"{line.name} {line.sign} {formula}{' per series' * line.per_series}"
    if isinstance(line, ObserveLine):
        period = (
            f" over {line.over.strip()}" if line.over else " since previous" * bool(line.period)
        )
        return f"observe {', '.join(map(column_text, line.columns))} ~ {formula}{period}"
    sides = side_text(line.reactants), side_text(line.products, line.bursts)
    name = f"{line.name}: " if line.name else ""
    sign = "after" if line.dwells else "@" if line.mass_action else ";"
    return f"{name}{sides[0]} {'<' * line.reversible}-> {sides[1]} {sign} {formula}"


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
                if match := _FROM_FILE.fullmatch(code):
                    for name in re.findall(MEMBER, match[1]):
                        yield DefinitionLine(name, "=", "", where, path=folder / match[2][1:-1])
                else:
                    yield read_line(code, where, folder)


def read_line(code: str, where: str, folder: Path = Path()) -> Line:
    """One line, without its comment."""
    if match := _INDEX.fullmatch(code):
        return IndexLine(
            match[1], match[3] or "", where, folder / match[2][1:-1] if match[2] else None
        )
    if "[" not in code:
        return _split(code, where, folder)
    subscripts: dict[str, str] = {}

    def hidden(match: re.Match[str]) -> str:
        number = str(len(subscripts))
        subscripts[number] = match[0]
        return f"[\0{number}]" if match[1] else match[0]

    def restored(part: Any) -> Any:
        if isinstance(part, str):
            return _HIDDEN.sub(lambda match: subscripts.get(match[1], match[0]), part)
        if isinstance(part, tuple):
            return getattr(part, "_make", tuple)(map(restored, part))
        return part

    try:
        return restored(_split(_TO_HIDE.sub(hidden, code), where, folder))
    except InputError as error:
        raise InputError(restored(str(error).replace("[\\x00", "[\0"))) from None


def _split(code: str, where: str, folder: Path) -> Line:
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
        return kind(tuple(re.findall(MEMBER, match[2])), where)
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
    after = _AFTER.search(outline(right))
    if after and sign:
        raise InputError("a reaction has a rate or a dwell time, and not both.")
    if after:
        right, sign, formula = right[: after.start()], "@", right[after.end() :]
    if not (formula or "").strip():
        raise InputError(
            "the reaction has no rate. End it with '@ k' for mass action, with '; expression' "
            "for the propensity itself, or with 'after 3' for a dwell time."
        )
    (reactants, drawn), (products, bursts) = _side(left), _side(right)
    if drawn or (bursts and arrow == "<->"):
        raise InputError(
            f"cannot read {(left if drawn else right).strip()[:60]!r} as species, such as A + 2 B. "
            "Only the number of a product may be a parameter or a law."
        )
    if after and (arrow == "<->" or [count for _, count in reactants] != [1]):
        raise InputError("'after' times one molecule, one way, as in 'E -> I after 3'.")
    if not reactants and not products:
        raise InputError("the reaction has no species.")
    kind = arrow == "<->", sign == "@"
    return ReactionLine(name, reactants, products, *kind, formula, where, bursts, bool(after))


def _covariate_line(match: re.Match[str], where: str, folder: Path) -> CovariateLine:
    names = tuple(re.findall(MEMBER, match["names"]))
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
    if not all(match and (match[2] == "=" or is_law(match[3])) for match in matches):
        raise InputError("an event sets values or draws them: 'at 5: A = A + 10, B ~ Poisson(3)'.")
    return tuple((match[1], match[3].strip()) for match in matches if match)


def _unquote(column: str) -> str:
    """A subscript may follow the quotes."""
    quoted = re.match(_QUOTED, column)
    return unquoted(quoted[0]) + column[quoted.end() :] if quoted else unquoted(column)


def _side(text: str) -> tuple[Side, tuple[tuple[str, str], ...]]:
    """Its species with their plain numbers, and its bursts."""
    counts: dict[str, int] = {}
    bursts = []
    terms = (
        text[slice(*x.span())].strip() for x in re.finditer(r"(?:^|(?<=\+))[^+]*", outline(text))
    )
    for term in () if text.strip() in ("", "0") else terms:
        match = _TERM.fullmatch(term)
        if not match and (burst := _BURST.fullmatch(term)):
            counts.setdefault(burst[2], 0)
            bursts.append((burst[2], burst[1]))
            continue
        if not match:
            raise InputError(f"cannot read {text.strip()[:60]!r} as species, such as A + 2 B.")
        digits = match[1] or "1"
        if not re.fullmatch(r"0*[1-9][0-9]{0,8}", digits):
            raise InputError(
                f"{digits[:20]} {match[2]}: the number of molecules must be whole, "
                "from 1 to 999999999."
            )
        counts[match[2]] = counts.get(match[2], 0) + int(digits[-9:])
    return tuple(counts.items()), tuple(bursts)
