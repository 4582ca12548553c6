"""Flags to models, data and times."""

import math
import os
from argparse import Namespace
from decimal import Decimal

from rn_ssm import catalog
from rn_ssm.errors import InputError
from rn_ssm.formats.rn.reader import load
from rn_ssm.formats.tables.reader import Table, read_table
from rn_ssm.model.model import Model

_MAX_TIMES = 10_000_000


def model_from(options: Namespace) -> Model:
    name = options.model
    bundled = name in catalog.models() and not os.path.isfile(name)
    model = catalog.model(name) if bundled else load(name)
    for setting in options.set:
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {setting!r}.")
        model = model.with_params(**{key.strip(): value})
    return model


def data_from(options: Namespace) -> Table:
    name = options.data
    bundled = name in catalog.datasets() and not os.path.isfile(name)
    path = catalog.data_path(name) if bundled else name
    return read_table(path, options.time, options.by, options.sheet)


def names_from(words: list[str]) -> list[str] | None:
    """Names apart by spaces or commas."""
    return [name.strip() for word in words for name in word.split(",") if name.strip()] or None


def times_from(text: str, flag: str) -> list[float] | list[str]:
    """A range is stepped in decimal, so that 0:1:0.1 holds 0.3 and ends at 1."""
    if ":" not in text or "T" in text:
        return [each.strip() for each in text.split(",")]
    try:
        parts = [Decimal(part) for part in text.split(":")]
        start, stop, step = parts if len(parts) == 3 else (*parts, Decimal(1))
        count = math.floor((stop - start) / step) + 1
    except (ArithmeticError, ValueError):
        raise InputError(f"{flag} takes START:STOP[:STEP] or a list, not {text!r}.") from None
    if not 0 < count <= _MAX_TIMES:
        raise InputError(f"{flag} {text} must give between 1 and {_MAX_TIMES:,} times.")
    return [float(start + i * step) for i in range(count)]
