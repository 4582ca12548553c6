"""The bundled models and data sets, by name."""

from pathlib import Path

import pandas as pd

from rn_ssm.data.read import read_data
from rn_ssm.errors import InputError, suggest
from rn_ssm.formats.reader import parse_named
from rn_ssm.model.model import Model

__all__ = ["credit", "data", "data_path", "datasets", "model", "models"]

_MODELS = Path(__file__).parent / "models"
_DATA = Path(__file__).parent / "data"


def models() -> list[str]:
    """The names that `model` takes."""
    return sorted(path.stem for path in _MODELS.glob("*.rn"))


def datasets() -> list[str]:
    """The names that `data` and `credit` take."""
    return sorted(path.stem for path in _DATA.glob("*.csv"))


def model(name: str) -> Model:
    """A bundled model."""
    file = _MODELS / f"{_known(name, models(), 'model')}.rn"
    return parse_named(file.read_text(encoding="utf-8"), file.name)


def data(name: str) -> pd.DataFrame:
    """A bundled data set, indexed by time."""
    return read_data(data_path(name))


def data_path(name: str) -> Path:
    """The CSV file of a bundled data set."""
    return _DATA / f"{_known(name, datasets(), 'data set')}.csv"


def credit(name: str) -> str:
    """Who gathered a data set, and under what licence it is here."""
    credits = (_DATA / "CREDITS.md").read_text(encoding="utf-8")
    section = credits.split(f"## {_known(name, datasets(), 'data set')}\n")[1].split("## ")[0]
    return " ".join(section.split())


def _known(name: str, names: list[str], kind: str) -> str:
    if name not in names:
        raise InputError(f"The catalog has no {kind} {name!r}.{suggest(str(name), names)}")
    return name
