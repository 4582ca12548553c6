"""numba's cache on disk, keyed on all the source that a compiled function can see.

numba keys a function on its own file alone, yet freezes into it the functions and constants of
other files. An installer leaves the cache behind, so an upgrade would run the old code.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from rn_ssm\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


class SourceKeyedCache(FunctionCache):
    """The key is in the files' names, so an index of another version is never even unpickled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        key = source_key(Path(function.__code__.co_filename))
        name = f"{self._impl.filename_base}.{key}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, source_stamp=key)


@functools.cache
def source_key(file: Path) -> str:
    """A hash of this file, and of every file of the package that it imports, however indirectly."""
    reached = {file}
    pending = [file]
    while pending:
        _, imported = _read(pending.pop())
        pending += imported - reached
        reached |= imported
    digests = sorted(_read(each)[0] for each in reached)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]


@functools.cache
def _read(file: Path) -> tuple[bytes, set[Path]]:
    """A file's hash, and the files of the package that it imports at its top level."""
    source = file.read_bytes()
    imported = set()
    for module, names in _IMPORT.findall(source):
        place = _PACKAGE.joinpath(*module.decode().split("."))
        if place.is_dir():
            imported.add(place / "__init__.py")
            imported.update(place / f"{name}.py" for name in re.findall(r"\w+", names.decode()))
        else:
            imported.add(place.with_suffix(".py"))
    return hashlib.sha256(source).digest(), set(filter(Path.is_file, imported))
