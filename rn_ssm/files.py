"""Reading text files in the encodings that editors and spreadsheets save."""

import functools
import itertools
import os
import re
from pathlib import Path

import chardet

from rn_ssm.errors import InputError, suggest

PathLike = str | os.PathLike[str]

_BLOCK_BYTES = 2**18
# What editors and spreadsheets save. Each rare encoding added here makes short files go wrong.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1250", "cp1251", "cp932", "gb18030"),
)


def read_bytes(path: PathLike, most_megabytes: int) -> bytes:
    """The whole file, unless it is larger than the limit."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    limit = most_megabytes * 2**20
    try:
        with open(path, "rb") as file:
            # One large read would reserve the whole limit.
            blocks = iter(functools.partial(file.read, _BLOCK_BYTES), b"")
            content = b"".join(itertools.islice(blocks, limit // _BLOCK_BYTES + 1))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.{_near_file(Path(path))}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}.") from None
    if len(content) > limit:
        raise InputError(f"{path}: is larger than the limit of {most_megabytes} MB.")
    return content


def decode(content: bytes, source: PathLike, encoding: str | None = None) -> str:
    """The text, in the given encoding or else in the one that chardet finds."""
    if encoding is None:
        body = content.removesuffix(b"\x1a")  # DOS's mark for the end of a file
        found = chardet.detect(body, max_bytes=len(body) + 1, include_encodings=_ENCODINGS)
        encoding = found["encoding"] or "utf-8"
    try:
        return content.decode(encoding)
    except (LookupError, TypeError, UnicodeError) as error:
        raise InputError(
            f"{source}: cannot be read as {encoding!r} ({error}). It is not text, or is in another "
            "encoding."
        ) from None


def split_lines(text: str) -> list[str]:
    """Lines as an editor numbers them; `str.splitlines` also breaks at form feeds and the like."""
    return re.split(r"\r\n|\r|\n", text.removeprefix("\ufeff").removesuffix("\x1a"))


def _near_file(path: Path) -> str:
    try:
        hint = suggest(path.name, (other.name for other in path.parent.iterdir()))
    except OSError:
        return ""
    return hint if hint.endswith("?") else ""
