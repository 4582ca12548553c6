"""`load` and `parse`: model files, and the files that they import."""

import itertools
from pathlib import Path

from rn_ssm.errors import InputError
from rn_ssm.formats.files import PathLike, decode, read_bytes
from rn_ssm.formats.rn.assembly import assemble, species_in
from rn_ssm.formats.rn.lines import (
    DefinitionLine,
    ImportLine,
    Line,
    ObserveLine,
    located,
    read_lines,
)
from rn_ssm.model.model import Model, from_network

MAX_MEGABYTES = 20
MAX_LINES = 30_000
MAX_IMPORTS = 20


def load(path: PathLike) -> Model:
    """Read a model file: SBML if it is XML, and otherwise the `.rn` format."""
    return from_network(assemble(_Reader().file(path, ()), str(path)))


def parse(text: str) -> Model:
    """Read a model from the text of a model file. Imports are relative to the working folder."""
    if not isinstance(text, str):
        raise InputError(f"parse takes text, not a {type(text).__name__}. Use load for a file.")
    if len(text) > MAX_MEGABYTES * 2**20:
        raise InputError(f"The model text is larger than the limit of {MAX_MEGABYTES} MB.")
    return parse_named(text, "<model text>")


def parse_named(text: str, source: str) -> Model:
    return from_network(assemble(_Reader().text(text, source, Path(), ()), source))


class _Reader:
    """Counts imports across all files, so that no tree of them can grow without end."""

    def __init__(self) -> None:
        self.imports = 0

    def file(self, path: PathLike, importers: tuple[Path, ...]) -> list[Line]:
        text = decode(read_bytes(path, MAX_MEGABYTES), path)
        real = Path(path).resolve()
        if real in importers:
            raise InputError(f"{path} imports itself.")
        return self.text(text, str(path), Path(path).parent, (*importers, real))

    def text(self, text: str, source: str, folder: Path, chain: tuple[Path, ...]) -> list[Line]:
        if text.lstrip("\ufeff \t\r\n").startswith("<"):
            try:
                from rn_ssm.formats.sbml.reader import sbml_lines
            except ImportError:
                raise InputError(
                    f'{source}: reading SBML needs python-libsbml: pip install "rn-ssm[sbml]"'
                ) from None
            return sbml_lines(text, source)
        own = list(itertools.islice(read_lines(text, source), MAX_LINES + 1))
        if len(own) > MAX_LINES:
            raise InputError(f"{source}: has more than the limit of {MAX_LINES:,} lines.")
        imported: list[Line] = []
        for line in own:
            if isinstance(line, ImportLine):
                with located(line.where):
                    self.imports += 1
                    if self.imports > MAX_IMPORTS:
                        raise InputError(f"a model may import at most {MAX_IMPORTS} files in all.")
                    imported += self.file(folder / line.path, chain)
        return [*_not_overridden(imported, own), *own]


def _not_overridden(imported: list[Line], own: list[Line]) -> list[Line]:
    """A file's own value, law or observation replaces an imported one of the same name."""
    signs: dict[str, set[str]] = {}
    for line in own:
        if isinstance(line, DefinitionLine):
            signs.setdefault(line.name, set()).add(line.sign)
    columns = {name for line in own if isinstance(line, ObserveLine) for name in line.columns}
    species = species_in([*imported, *own])

    def is_replaced(line: Line) -> bool:
        if isinstance(line, ObserveLine):
            return not columns.isdisjoint(line.columns)
        if not isinstance(line, DefinitionLine) or line.name not in signs:
            return False
        # A parameter keeps its value under a new prior, and its prior under a new value.
        both = signs[line.name] | {line.sign} == {"=", "~"} and line.sign not in signs[line.name]
        return line.name in species or not (both and line.formula)

    return [line for line in imported if not is_replaced(line)]
