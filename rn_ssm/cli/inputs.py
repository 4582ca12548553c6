"""Flags to models, data and times."""

import math
import os
from argparse import Namespace
from decimal import Decimal

import numpy as np

from rn_ssm import catalog
from rn_ssm.data.frames import Table
from rn_ssm.data.layout import Request
from rn_ssm.data.panel import file_table
from rn_ssm.data.read import name_list
from rn_ssm.errors import InputError, suggest
from rn_ssm.formats.reader import load
from rn_ssm.formats.rn.syntax import comma_separated
from rn_ssm.model.model import Model, network_of
from rn_ssm.model.series import label_key

_MAX_TIMES = 10_000_000


def model_from(options: Namespace) -> Model:
    name = options.model
    is_bundled = name in catalog.models() and not os.path.isfile(name)
    if is_bundled and options.molecules is not None:
        raise InputError(f"--molecules is for SBML files, and {name} is a model of the catalog.")
    model = catalog.model(name) if is_bundled else load(name, molecules=_molecules(options))
    for setting in options.set:
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {setting!r}.")
        model = model.with_params(**{key.strip(): value})
    return model


def _molecules(options: Namespace) -> float | str | None:
    if options.molecules in (None, "units"):
        return options.molecules
    try:
        return float(options.molecules)
    except ValueError:
        raise InputError(
            f"--molecules takes a number or 'units', not {options.molecules!r}."
        ) from None


def data_from(options: Namespace, model: Model) -> Table:
    name = options.data
    is_bundled = name in catalog.datasets() and not os.path.isfile(name)
    given = {flag: getattr(options, flag) for flag in Request._fields}
    given |= {flag: name_list(given[flag], flag) for flag in ("time", "by")}
    table = file_table(
        network_of(model), catalog.data_path(name) if is_bundled else name, Request(**given)
    )
    return _only_series(table, options.series) if options.series else table


def _only_series(table: Table, labels: list[str]) -> Table:
    groups = table.groups()
    if groups is None:
        raise InputError(f"{table.source}: --series needs --by, the column that labels them.")
    known = list(map(label_key, groups.labels))
    for label in labels:
        if label not in known:
            hint = suggest(label, known)
            raise InputError(f"{table.source}: has no {groups.by} {label!r}.{hint}")
    is_kept = np.isin(groups.codes, list(map(known.index, labels)))
    lines = None if table.lines is None else table.lines[is_kept]
    return Table(table.frame[is_kept], table.source, lines)


def names_from(words: list[str]) -> list[str] | None:
    """Names apart by spaces or commas."""
    return [name for word in words for name in comma_separated(word) if name] or None


def times_from(text: str, flag: str) -> list[float] | list[str]:
    """A range is stepped in decimal, so that 0:1:0.1 holds 0.3 and ends at 1."""
    if ":" not in text or "T" in text or "," in text:
        return [each.strip() for each in text.split(",")]
    try:
        parts = [Decimal(part) for part in text.split(":")]
        if len(parts) == 2:
            parts.append(Decimal(1))
        start, stop, step = parts
        count = math.floor((stop - start) / step) + 1
    except (ArithmeticError, ValueError):
        raise InputError(f"{flag} takes START:STOP[:STEP] or a list, not {text!r}.") from None
    if not 0 < count <= _MAX_TIMES:
        raise InputError(f"{flag} {text} must give between 1 and {_MAX_TIMES:,} times.")
    return [float(start + i * step) for i in range(count)]
