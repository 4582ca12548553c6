"""`load` and `parse`: model files, and the files that they import."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rn_ssm.errors import FilterWarning, InputError, suggest
from rn_ssm.files import PathLike, decode, read_bytes
from rn_ssm.formats.rn.assembly import assemble
from rn_ssm.formats.rn.covariate_tables import tables_from_lines
from rn_ssm.formats.rn.followers import with_followers
from rn_ssm.formats.rn.indexes import written_out
from rn_ssm.formats.rn.inventory import Inventory, species_in
from rn_ssm.formats.rn.lines import (
    CovariateLine,
    DefinitionLine,
    EventLine,
    ImportLine,
    IndexLine,
    Line,
    ObserveLine,
    SeriesValueLine,
    SettingLine,
    UnusedLine,
    checked_molecules,
    formulas_on,
    located,
    read_lines,
)
from rn_ssm.formats.rn.syntax import names_written
from rn_ssm.formats.rn.times import with_row_covariates
from rn_ssm.formats.sbml.counts import Count, lost_counts, with_advice
from rn_ssm.model.expressions import number_text
from rn_ssm.model.idle import idle_lines
from rn_ssm.model.indexing import stem_of
from rn_ssm.model.model import Model, network_of, values_of
from rn_ssm.model.network import Network
from rn_ssm.model.values import Valuation

MAX_MEGABYTES = 20
MAX_LINES = 100_000
MAX_IMPORTS = 20

_TEXT = "<model text>"
_COMPLEMENT = {"=": "~", "~": "="}


def load(
    path: PathLike, molecules: float | str | None = None, *, encoding: str | None = None
) -> Model:
    """Read a model file: PEtab if it is named `.yaml`, SBML if it is XML, and otherwise `.rn`.

    Args:
        path: The file.
        molecules: For SBML and PEtab, the number of molecules in one of the file's units of
            substance. Starts, laws, rules and events are all scaled, and counts are then rounded.
            By default, or with "units", the units that the file declares are converted.
        encoding: That of the file and of the models that it imports, such as "cp1250". By default
            it is recognised.
    """
    reader = _Reader(encoding)
    lines = reader.file(path, (), checked_molecules(molecules))
    return reader.model(lines, str(path))


def parse(text: str) -> Model:
    """Read a model from the text of a model file.

    Args:
        text: The lines of a `.rn` file, or SBML. Imports are relative to the working folder.
    """
    if not isinstance(text, str):
        raise InputError(f"parse takes text, not a {type(text).__name__}. Use load for a file.")
    if len(text) > MAX_MEGABYTES * 2**20:
        raise InputError(f"The model text is larger than the limit of {MAX_MEGABYTES} MB.")
    reader = _Reader()
    return reader.model(reader.text(text, _TEXT, Path(), ()), _TEXT)


def parse_named(text: str, source: str) -> Model:
    """As `parse`, for a text that this package wrote. Its lines may be without effect."""
    reader = _Reader(is_strict=False)
    return reader.model(reader.text(text, source, Path(), ()), source)


def parse_scenario(model: Model, text: str, source: str, time: float) -> Model:
    """The model with further lines. One that gives an old name a new value acts at this time."""
    reader = _Reader(is_strict=False)
    network = network_of(model)
    old = reader.text(str(model), network.source, Path(), ())
    known = set(map(stem_of, network.settable))
    new = reader.text(text, source, Path(), ())
    texts = (each for line in old + new for each in formulas_on(line))
    used = {*map(stem_of, species_in(new)), *(stem_of(x) for y in texts for x in names_written(y))}
    for i, line in enumerate(new):
        if (
            isinstance(line, DefinitionLine)
            and line.sign != ":="
            and stem_of(line.name) not in known | used
        ):
            raise InputError(
                f"{line.where}: this line has no effect, because nothing uses {line.name!r}."
                + suggest(line.name, known)
            )
        if isinstance(line, ObserveLine | SettingLine | IndexLine | SeriesValueLine):
            raise InputError(
                f"{line.where}: a scenario can add events, reactions, values and formulas. It "
                "shares all else with the model."
            )
        if isinstance(line, DefinitionLine) and line.sign != ":=" and stem_of(line.name) in known:
            new[i] = EventLine(True, number_text(time), ((line.name, line.formula),), line.where)
    reader.is_strict, reader.translated = True, set(old)
    return reader.model([*_not_overridden(old, new), *new], network.source)


class _Reader:
    """Counts imports across all files, so that no tree of them can grow without end."""

    def __init__(self, encoding: str | None = None, is_strict: bool = True) -> None:
        self.encoding = encoding
        self.is_strict = is_strict
        # The lines that another format was turned into. They mean what that format says.
        self.translated: set[Line] = set()
        self.imports = 0
        self.warnings: list[str] = []
        self.counts: list[Count] = []

    def model(self, lines: list[Line], source: str) -> Model:
        """The model of these lines. Only one that is valid gives its warnings."""
        written = lines
        lines, indexing = written_out(with_row_covariates(written))
        completed = with_followers(lines, self.translated, self.is_strict)
        inventory = Inventory(completed, source, indexing)
        for line in written if self.is_strict else ():
            if line not in self.translated:
                inventory.clock.refuse_unclear_times(line)
        network = assemble(inventory)
        valuation = Valuation(network, (), tables_from_lines(network, inventory.covariates))
        series_values: dict[str, dict[str, float]] = {}
        for name, label, value, where in inventory.series_values:
            with located(where):
                network.require_settable(name)
            series_values.setdefault(name, {})[label] = value
        model = Model(valuation, {}, _series_values=series_values)
        kept = {(line.name, line.where) for line in lines if isinstance(line, DefinitionLine)}
        counts = [x for x in self.counts if not x.is_start or (x.name, x.where) in kept]
        try:
            valuation.check_own()
        except InputError as error:
            raise with_advice(error, counts, values_of(model)) from None
        if self.is_strict:
            self._refuse_idle_lines(network, lines)
        for message in (*self.warnings, *lost_counts(counts, values_of(model))):
            warnings.warn(message, FilterWarning, stacklevel=3)
        return model

    def _refuse_idle_lines(self, network: Network, lines: list[Line]) -> None:
        unused = {stem_of(x) for line in lines if isinstance(line, UnusedLine) for x in line.names}
        translated = {line.where for line in self.translated}
        for name, where, cause in idle_lines(network):
            if name not in unused and where not in translated:
                raise InputError(
                    f"{where}: this line has no effect, because {cause}. Correct it or remove it. "
                    f"To keep it as it is, add the line 'unused {name}'."
                )

    def file(
        self, path: PathLike, importers: tuple[Path, ...], molecules: float | str | None
    ) -> list[Line]:
        if Path(path).suffix.lower() in (".yaml", ".yml"):
            with _needing("PEtab", path):
                from rn_ssm.formats.petab import read_petab
            return self._taken(*read_petab(path, molecules))
        text = decode(read_bytes(path, MAX_MEGABYTES), path, self.encoding)
        real = Path(path).resolve()
        if real in importers:
            raise InputError(f"{path} imports itself.")
        return self.text(text, str(path), Path(path).parent, (*importers, real), molecules)

    def text(
        self,
        text: str,
        source: str,
        folder: Path,
        importers: tuple[Path, ...],
        molecules: float | str | None = None,
    ) -> list[Line]:
        if text.lstrip("\ufeff \t\r\n").startswith("<"):
            with _needing("SBML", source):
                from rn_ssm.formats.sbml.reader import read_sbml
            return self._taken(*read_sbml(text, source, molecules))
        own = list(itertools.islice(read_lines(text, source, folder), MAX_LINES + 1))
        if own and molecules is not None:
            raise InputError(
                f"{source}: molecules= is for SBML, and a .rn file counts molecules already. If it "
                'imports SBML, write import "model.xml" with molecules = 600.'
            )
        if len(own) > MAX_LINES:
            raise InputError(f"{source}: has more than the limit of {MAX_LINES:,} lines.")
        imported: list[Line] = []
        for line in own:
            if isinstance(line, ImportLine):
                with located(line.where):
                    self.imports += 1
                    if self.imports > MAX_IMPORTS:
                        raise InputError(f"a model may import at most {MAX_IMPORTS} files in all.")
                    imported += self.file(folder / line.path, importers, line.molecules)
        return [*_not_overridden(imported, own), *own]

    def _taken(self, lines: list[Line], messages: list[str], counts: list[Count]) -> list[Line]:
        """The lines of another format's translation. The rest of it waits for the whole model."""
        self.translated.update(lines)
        self.warnings += messages
        self.counts += counts
        return lines


@contextmanager
def _needing(extra: str, source: PathLike) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError(
            f'{source}: reading {extra} needs an extra: pip install "rn-ssm[{extra.lower()}]"'
        ) from None


def _not_overridden(imported: list[Line], own: list[Line]) -> list[Line]:
    """A file's own value, law, covariate, index or observation replaces an imported one."""
    signs: dict[str, set[str]] = {}
    for line in own:
        if isinstance(line, DefinitionLine):
            signs.setdefault(line.name, set()).add(line.sign)
        elif isinstance(line, CovariateLine):
            for name in line.names:
                signs.setdefault(name, set()).add("covariate")
    columns = {name for line in own if isinstance(line, ObserveLine) for name in line.columns}
    indexes = {line.name for line in own if isinstance(line, IndexLine)}
    species = species_in([*imported, *own])

    def is_replaced(line: Line) -> bool:
        if isinstance(line, ObserveLine):
            return not columns.isdisjoint(line.columns)
        if isinstance(line, IndexLine):
            return line.name in indexes
        if not isinstance(line, DefinitionLine) or line.name not in signs:
            return False
        # A parameter keeps its value under a new prior, and its prior under a new value.
        complements = signs[line.name] == {_COMPLEMENT.get(line.sign)}
        return line.name in species or not (complements and (line.formula or line.path))

    return [line for line in imported if not is_replaced(line)]
