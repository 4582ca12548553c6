"""Reading text files in the encodings that editors and spreadsheets save."""

import codecs
import functools
import itertools
import os
import re
from pathlib import Path

from rn_ssm.errors import InputError, suggest

PathLike = str | os.PathLike[str]

_BLOCK_BYTES = 2**18
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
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


def decode(content: bytes, source: PathLike) -> str:
    """The encoding that a byte-order mark names, else UTF-8, else Windows' Western one."""
    marked = [name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)]
    for encoding in marked[:1] or ["utf-8-sig", "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"{source}: is not text in a known encoding. Save it as UTF-8.")


def split_lines(text: str) -> list[str]:
    """Lines as an editor numbers them; `str.splitlines` also breaks at form feeds and the like."""
    return re.split(r"\r\n|\r|\n", text.removeprefix("\ufeff").removesuffix("\x1a"))


def _near_file(path: Path) -> str:
    try:
        hint = suggest(path.name, (other.name for other in path.parent.iterdir()))
    except OSError:
        return ""
    return hint if hint.endswith("?") else ""
