"""The text of a formula as a syntax tree. Nothing here runs the text."""

import ast
import itertools
import re
from collections.abc import Callable, Mapping

from rn_ssm.errors import InputError
from rn_ssm.model.indexing import MEMBER, NAME, SUBSCRIPT
from rn_ssm.model.laws import LAW_NAMES

MAX_TOKENS = 100_000

# A date. With a month or a day of one digit, as in 1000-5-1, the year must be a likely one.
_DAY = r"\d{4}-[01]\d-[0-3]\d|(?:1[5-9]|2[01])\d\d-\d\d?-\d\d?"
CLOCK_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?"
# A time zone is taken with its date, and then refused. Otherwise it would be added as a number.
_HOUR = rf"[T ](?:{CLOCK_TIME}(?:Z|[-+][01]\d(?::?\d\d)?)?|\d\d)"
MOMENT = re.compile(rf"(?:(?:{_DAY})(?:{_HOUR})?|{CLOCK_TIME})(?![\w.])")

_TOKEN = re.compile(
    rf"(?P<moment>{MOMENT.pattern})|"
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{MEMBER})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/%^<>=(),\[\]])|(?P<other>\S)"
)
# A member's labels may hold brackets and commas.
_MARK = re.compile(rf"(?<=\w){SUBSCRIPT}|[][(),]")
_INFIX_WORDS = ("if", "else", "and", "or")
_LONGEST_QUOTE = 80


class Syntax:
    """One piece of text, parsed.

    Names and numbers are swapped for placeholders before Python's parser sees them, so `lambda`
    and `in` are names like any other.

    Args:
        text: The formula.
        size_of: How many parts a word has when it is written out.

    Attributes:
        root: The syntax tree.
        words: The name or number behind each placeholder.
        size: How many parts the text has when it is written out.
    """

    def __init__(self, text: str, size_of: Callable[[str], int]) -> None:
        self.text = text.strip()
        self.words: dict[str, str] = {}
        self.size = 0
        try:
            self.root = ast.parse(self._disguise(size_of), mode="eval").body
        except SyntaxError:
            raise self.error("is incomplete, or lacks an operator or a bracket") from None
        except (RecursionError, MemoryError):
            raise self.error("is too long or too deeply nested") from None

    def error(self, problem: str) -> InputError:
        shown = self.text
        if len(shown) > _LONGEST_QUOTE:
            shown = shown[: _LONGEST_QUOTE - 3] + "..."
        return InputError(f"{shown!r} {problem}.")

    def _disguise(self, size_of: Callable[[str], int]) -> str:
        disguised = []
        after_operand = False
        for count, token in enumerate(_TOKEN.finditer(self.text)):
            word = token.group()
            self.size += size_of(word)
            if self.size > MAX_TOKENS:
                raise self.error(f"has more than {MAX_TOKENS:,} parts when written out")
            if token.lastgroup == "other":
                raise self.error(f"has the unexpected character {word!r}")
            if token.lastgroup == "sign" or (after_operand and word in _INFIX_WORDS):
                disguised.append(word.replace("^", "**"))
                after_operand = word in (")", "]")
            else:
                placeholder = f"_{count}"
                disguised.append(placeholder)
                self.words[placeholder] = word
                after_operand = True
        return " ".join(disguised)


def comma_separated(text: str) -> list[str]:
    """The parts of a list. Commas inside brackets do not separate."""
    parts = []
    depth = start = 0
    for mark in _MARK.finditer(text):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == "," and depth == 0:
            parts.append(text[start : mark.start()].strip())
            start = mark.end()
    return [*parts, text[start:].strip()]


def outline(text: str) -> str:
    """The text with spaces for all that stands inside brackets."""
    shown = []
    depth = done = 0
    for mark in _MARK.finditer(text):
        inside = " " * (mark.start() - done) if depth else text[done : mark.start()]
        depth -= mark[0] in ")]"
        own = f"[{' ' * (len(mark[0]) - 2)}]" if len(mark[0]) > 1 else mark[0]
        shown += [inside, " " * len(own) if depth else own]
        depth += mark[0] in "(["
        done = mark.end()
    return "".join(shown) + text[done:]


def names_written(text: str) -> list[str]:
    """The words in a formula that are not called as functions."""
    tokens = [(x.lastgroup, x[0]) for x in _TOKEN.finditer(text[: 100 * MAX_TOKENS])]
    pairs = itertools.pairwise([*tokens, (None, "")])
    return [word for (kind, word), (_, following) in pairs if kind == "name" and following != "("]


def substituted(text: str, texts: Mapping[str, str]) -> str:
    """The formula with another text, in brackets, for each of these names."""

    def replaced(token: re.Match[str]) -> str:
        is_call = text[token.end() :].lstrip().startswith("(")
        return f"({texts[token[0]]})" if token[0] in texts and not is_call else token[0]

    result = _TOKEN.sub(replaced, text)
    if len(result) > 10 * MAX_TOKENS:
        raise InputError(f"a value has more than {MAX_TOKENS:,} parts when written out.")
    return result


def is_law(text: str) -> bool:
    return called_name(text) in LAW_NAMES


def called_name(text: str) -> str | None:
    """The name that a text such as `RandomWalk(0.1)` begins by calling."""
    match = re.match(rf"\s*({NAME})\s*\(", text)
    return match[1] if match else None
