"""The tables of a PEtab problem, in version 1 or 2, which give both its model and its data.

The `petab` package checks the YAML and the rows, and parses formulas by a grammar. Its readers of
files are not used: they fetch URLs, and their checks pass the SBML file's formulas to `eval`. Nor
is its conversion from version 1, which drops the observables' transformations.
"""

import csv
import functools
import io
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import sympy as sp

from rn_ssm.data.petab import NO_CONDITION, widened
from rn_ssm.errors import InputError, suggest
from rn_ssm.files import PathLike, decode, read_bytes

MAX_MEGABYTES = 20
# YAML's aliases can repeat each other into a document of any size.
_MAX_ALIASES = 10
_LOG_OF_BASE = {"log": 1.0, "log10": math.log(10)}
_FORMULAS = (
    "observableFormula",
    "noiseFormula",
    "observableParameters",
    "noiseParameters",
    "targetValue",
)
_NUMBER = re.compile(r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])")
_EMPTY_CELLS = ("", "nan", "NaN", "NA")

# A row's cells that are not empty, by their headers. "where" has its file and line.
Row = dict[str, Any]
# What an experiment changes, by time and then by target: the new value, and where that is said.
Periods = dict[float, dict[str, tuple[Any, str]]]


class Column(NamedTuple):
    """The readings of an observable that one law describes.

    Attributes:
        observable: A `petab.v2.Observable`.
        overrides: For each placeholder: a sympy tree, or numbers over (condition, time).
    """

    observable: Any
    overrides: dict[str, Any]


class Problem(NamedTuple):
    """A problem, with version 1 put in the terms of version 2.

    Attributes:
        path: The YAML file.
        sbml: The model's file.
        used_names: The words in the tables' formulas.
        parameters: A `petab.v2.Parameter` for each row, with its file and line as `where`.
        experiments: Those that were measured, by the labels of their series.
        columns: By their names in the data.
        readings: A row for each, with its "condition", "time", "column" and "value".
    """

    path: PathLike
    sbml: Path
    used_names: set[str]
    parameters: list[Any]
    experiments: dict[str, Periods]
    columns: dict[str, Column]
    readings: pd.DataFrame


def is_problem(path: object) -> bool:
    return isinstance(path, str | os.PathLike) and Path(path).suffix.lower() in (".yaml", ".yml")


def measurements(path: PathLike) -> pd.DataFrame:
    """The problem's data: a column for each law, over (any condition, time, any replicate)."""
    return widened(read_problem(path).readings)


def read_problem(path: PathLike) -> Problem:
    """Read the YAML file and the tables that it names."""
    try:
        from petab import v2
    except ImportError:
        raise InputError(
            f'{path}: reading PEtab needs petab: pip install "rn-ssm[petab]"'
        ) from None
    config = _config(path)
    models = config.get("model_files") or {}
    tables = {
        kind: [row for name in config.get(f"{kind}_files") or () for row in _rows(path, name)]
        for kind in ("parameter", "observable", "condition", "experiment", "measurement", "mapping")
    }
    if "problems" in config:
        _upgrade(tables)
    for row in tables["mapping"]:
        if row.get("modelEntityId") not in (None, row.get("petabEntityId")):
            raise InputError(f"{row['where']}: a mapping to another name cannot be honoured.")
    if not tables["measurement"]:
        raise InputError(f"{path}: has no measurements.")
    used = {row.get("modelId", name) for row in tables["measurement"] for name in models}
    if len(used) != 1 or not used <= models.keys():
        raise InputError(f"{path}: its measurements must all have one modelId, of its model_files.")
    model = models[used.pop()]
    if model["language"] != "sbml":
        raise InputError(f"{path}: a model in {model['language']} cannot be read, only SBML.")
    formulas = [row.get(x, "") for rows in tables.values() for row in rows for x in _FORMULAS]
    for row in tables["observable"]:
        with _located(row["where"]):
            row |= {name: formula(row[name]) for name in _FORMULAS[:2]}
    columns, readings = _columns(tables["measurement"], _by_id(v2.Observable, tables["observable"]))
    return Problem(
        path,
        _beside(path, model["location"]),
        set(re.findall(r"\w+", " ".join(formulas))),
        list(_by_id(v2.Parameter, tables["parameter"]).values()),
        _experiments(tables),
        columns,
        readings,
    )


@functools.lru_cache(maxsize=4096)
def formula(text: str) -> Any:
    """A sympy tree. Numbers are parsed as names, or sympy would try to work out 9^9^9^9."""
    from petab.v1.math import sympify_petab

    if _NUMBER.fullmatch(text.lstrip("+-")):
        return sp.Float(float(text))
    names = {word: f"number__{i}" for i, word in enumerate(_NUMBER.findall(text))}
    disguised = _NUMBER.sub(lambda match: names[match[0]], text.replace("**", "^"))
    tree = sympify_petab(disguised, evaluate=False)
    with sp.evaluate(False):
        return tree.xreplace(
            {sp.Symbol(y, real=True): sp.Float(float(x)) for x, y in names.items()}
        )


@contextmanager
def _located(where: object) -> Iterator[None]:
    """Turns the libraries' many kinds of complaint into an InputError, with the file and line."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{where}: has no {error.args[0]}.") from None
    except Exception as error:
        causes = [
            ": ".join([*map(str, each["loc"]), each["msg"]])
            for each in getattr(error, "errors", list)()  # pydantic's
        ]
        cause = "; ".join(causes) or getattr(error, "message", str(error))  # jsonschema's
        raise InputError(f"{where}: {' '.join(cause.split())[:400].rstrip('.')}.") from None


def _config(path: PathLike) -> dict[str, Any]:
    """The YAML file's content, with the keys of version 2."""
    import yaml
    from petab.v1 import validate_yaml_syntax

    text = decode(read_bytes(path, 1), path)
    with _located(f"{path}: is not a PEtab problem"):
        if sum(isinstance(each, yaml.AliasEvent) for each in yaml.parse(text)) > _MAX_ALIASES:
            raise InputError(f"it has more than {_MAX_ALIASES} aliases")
        config = yaml.safe_load(text)
        # Any other content would be taken for the address of a file.
        if not isinstance(config, dict):
            raise InputError("it must list the problem's files")
        validate_yaml_syntax(config)
    if config.get("extensions"):
        raise InputError(f"{path}: the extension {min(config['extensions'])} cannot be honoured.")
    if "problems" not in config:
        return config
    if len(config["problems"]) != 1 or len(config["problems"][0]["sbml_files"]) != 1:
        raise InputError(f"{path}: only a problem with one model can be read.")
    [problem], parameters = config["problems"], config["parameter_file"]
    model = {"location": problem["sbml_files"][0], "language": "sbml"}
    names = [parameters] if isinstance(parameters, str) else parameters
    return config | problem | {"model_files": {"model": model}, "parameter_files": names}


def _beside(path: PathLike, name: str) -> Path:
    if "://" in name:
        raise InputError(f"{path}: names {name}, but nothing is fetched. Name a copy of it here.")
    return Path(path).parent / name


def _rows(path: PathLike, name: str) -> list[Row]:
    file = _beside(path, name)
    text = decode(read_bytes(file, MAX_MEGABYTES), file)
    lines = csv.DictReader(io.StringIO(text, newline=""), delimiter="\t", restval="", strict=True)
    with _located(file):
        numbered = [(f"{file}, line {lines.line_num}", cells) for cells in lines]
    headers = [name.strip() for name in lines.fieldnames or () if name.strip()]
    if len(headers) > len(set(headers)):
        raise InputError(f"{file}, line 1: has a header twice.")
    rows = []
    for where, cells in numbered:
        if any(map(str.strip, cells.pop(None, ()))):
            raise InputError(f"{where}: has more cells than the header.")
        row = {x.strip(): y.strip() for x, y in cells.items() if y.strip() not in _EMPTY_CELLS}
        rows += [row | {"where": where}] if row else []
    return rows


def _by_id(kind: Any, rows: list[Row]) -> dict[str, Any]:
    """The rows as records of the `petab` package, which checks them."""
    found: dict[str, Any] = {}
    for row in rows:
        with _located(row["where"]):
            record = kind(**row)
            if found.setdefault(record.id, record) is not record:
                raise InputError(f"{record.id!r} is defined twice")
    return found


def _upgrade(tables: dict[str, list[Row]]) -> None:
    """Put the rows of version 1 in the terms of version 2."""
    for upgrade, kind in ((_upgrade_parameter, "parameter"), (_upgrade_observable, "observable")):
        for row in tables[kind]:
            with _located(row["where"]):
                upgrade(row)
    labels = {"conditionId", "conditionName", "where"}
    tables["condition"] = [
        {name: row[name] for name in labels & row.keys()} | change
        for row in tables["condition"]
        for change in [{"targetId": x, "targetValue": row[x]} for x in row if x not in labels]
        or [{}]
    ]
    periods: dict[tuple[str, str], Row] = {}
    for row in tables["measurement"]:
        with _located(row["where"]):
            own = {
                "-inf": row.get("preequilibrationConditionId"),
                "0": row["simulationConditionId"],
            }
        label = row["experimentId"] = " then ".join(filter(None, own.values()))
        for time, name in own.items():
            if name:
                periods.setdefault((label, time), row | {"time": time, "conditionId": name})
    tables["experiment"] = list(periods.values())


def _upgrade_parameter(row: Row) -> None:
    """A prior on the scale of log10 becomes one on that of the natural logarithm."""
    row["estimate"] = bool(float(row["estimate"]))
    kind = row.get("objectivePriorType", "parameterScaleUniform")
    numbers = [float(x) for x in row.get("objectivePriorParameters", "").split(";") if x]
    if kind.startswith("parameterScale"):
        kind = kind.removeprefix("parameterScale")
        if row["parameterScale"] not in ("lin", "log", "log10"):
            raise InputError("its parameterScale must be lin, log or log10")
        if row["parameterScale"] != "lin":
            numbers = [x * _LOG_OF_BASE[row["parameterScale"]] for x in numbers]
            numbers = list(map(math.exp, numbers)) if kind == "Uniform" else numbers
            kind = f"log{kind}"
    row |= {"priorDistribution": kind.lower().replace("log", "log-"), "priorParameters": numbers}


def _upgrade_observable(row: Row) -> None:
    for kind in ("observable", "noise"):
        pattern = rf"\b{kind}Parameter(\d{{1,3}})_{re.escape(row['observableId'])}\b"
        places = re.findall(pattern, f"{row['observableFormula']} {row['noiseFormula']}")
        numbers = range(1, max(map(int, places), default=0) + 1)
        row[f"{kind}Placeholders"] = [f"{kind}Parameter{i}_{row['observableId']}" for i in numbers]
    scale = row.get("observableTransformation", "lin")
    if scale not in ("lin", "log", "log10"):
        raise InputError("its observableTransformation must be lin, log or log10")
    if scale != "lin":
        row["noiseDistribution"] = f"log-{row.get('noiseDistribution', 'normal')}"
    if scale == "log10":
        row["noiseFormula"] = f"({row['noiseFormula']}) * ln(10)"


def _experiments(tables: dict[str, list[Row]]) -> dict[str, Periods]:
    conditions: dict[str, list[Row]] = {}
    for row in tables["condition"]:
        with _located(row["where"]):
            conditions.setdefault(row["conditionId"], []).extend([row] * ("targetId" in row))
    known: dict[str, Periods] = {NO_CONDITION: {0.0: {}}}
    for row in tables["experiment"]:
        with _located(row["where"]):
            time = float(row["time"])
            if not time < math.inf:
                raise InputError("its time must be a number, or -inf")
            changes = known.setdefault(row["experimentId"], {}).setdefault(time, {})
            own = _defined(conditions, row["conditionId"]) if "conditionId" in row else []
        for change in own:
            with _located(change["where"]):
                if change["targetId"] in changes:
                    raise InputError(f"{change['targetId']!r} is set twice at one time")
                changes[change["targetId"]] = formula(change["targetValue"]), change["where"]
    measured = {}
    for row in tables["measurement"]:
        with _located(row["where"]):
            label = row.get("experimentId", NO_CONDITION)
            measured[label] = _defined(known, label)
    return measured


def _defined(known: dict[str, Any], name: str) -> Any:
    if name not in known:
        raise InputError(f"{name!r} is not defined.{suggest(name, known)}")
    return known[name]


def _columns(
    rows: list[Row], observables: dict[str, Any]
) -> tuple[dict[str, Column], pd.DataFrame]:
    """An observable has a column for each choice of parameters that its readings name.

    Numbers may differ within a column, but for readings at one time, which then need one each.
    """
    readings = pd.DataFrame([_reading(row, observables) for row in rows])
    at_one_time = readings.groupby(["observable", "names", "condition", "time"], sort=False)
    readings["variant"] = at_one_time["numbers"].transform(lambda each: pd.factorize(each)[0])
    columns = {}
    for key, own in readings.groupby("observable", sort=False):
        observable = observables[key]
        placeholders = observable.observable_placeholders + observable.noise_placeholders
        variants = own.groupby(["names", "variant"], sort=False)
        for i, ((names, _), part) in enumerate(variants, 1):
            name = key if len(variants) == 1 else f"{key}:{i}"
            readings.loc[part.index, "column"] = name
            numbers = part.groupby(["condition", "time"])["numbers"].first()
            overrides = {
                str(placeholder): formula(word) if word else numbers.str[j]
                for j, (placeholder, word) in enumerate(zip(placeholders, names, strict=True))
            }
            columns[name] = Column(observable, overrides)
    return columns, readings[["condition", "time", "column", "value"]]


def _reading(row: Row, observables: dict[str, Any]) -> Row:
    """Each override is a word in "names", or else a number in "numbers"."""
    with _located(row["where"]):
        observable = _defined(observables, row["observableId"])
        time, value = float(row["time"]), float(row["measurement"])
        if time == math.inf:
            raise InputError("a measurement at a steady state, the time inf, cannot be honoured")
        if not math.isfinite(time + value):
            raise InputError("its time and its measurement must be finite")
        words = []
        for kind in ("observable", "noise"):
            given = [x.strip() for x in row.get(f"{kind}Parameters", "").split(";") if x.strip()]
            if len(given) != (wanted := len(getattr(observable, f"{kind}_placeholders"))):
                raise InputError(f"has {len(given)} {kind}Parameters, for {wanted} placeholders")
            words += given
        names = tuple(
            word if word.isidentifier() and formula(word).is_Symbol else "" for word in words
        )
        numbers = tuple(
            0.0 if name else float(word) for name, word in zip(names, words, strict=True)
        )
    return {
        "condition": row.get("experimentId", NO_CONDITION),
        "time": time,
        "value": value,
        "observable": observable.id,
        "names": names,
        "numbers": numbers,
    }
