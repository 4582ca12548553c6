"""Flags to methods. Only a flag, as `--method module:Name`, can import code: no file can."""

import importlib
import os
import re
import sys
from argparse import Namespace
from typing import Any

from rn_ssm.errors import InputError
from rn_ssm.filters.methods import as_method, method
from rn_ssm.filters.registry import AUTO, BUILT_IN

_IMPORT_PATH = re.compile(r"((?:[^\W\d]\w*\.)*[^\W\d]\w*):([^\W\d]\w*)")


def import_methods(options: Namespace) -> None:
    """Replace each name of a user's method by that method, and give `auto` its options."""
    given = vars(options)
    settings = {x: given[x] for x in ("tolerance", "budget") if given.get(x) is not None}
    names = [name.strip() for word in given.get("methods", ()) for name in word.split(",")]
    is_auto = AUTO in (name.lower() for name in [*names, given.get("method", "")])
    if settings and (given.get("correct") or not is_auto):
        raise InputError(
            f"--{min(settings)} is for the method auto, which this command does not run."
        )

    def resolved(text: str) -> Any:
        return method(AUTO, **settings) if text.lower() == AUTO else _imported(text)

    given["methods"] = [resolved(name) for name in names if name]
    for flag in filter(given.get, ("method", "correct", "reference")):
        given[flag] = resolved(given[flag]) if flag == "method" else _imported(given[flag])


def _imported(text: str) -> Any:
    match = _IMPORT_PATH.fullmatch(text)
    if not match or match[1].lower() in BUILT_IN:
        return text
    module_name, name = match.groups()
    # Last, so that a file in the working folder cannot stand in for an installed library.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except Exception as error:  # it is the user's own code, which can raise anything
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"The method {text}: cannot import {module_name}. {cause}") from None
    if not hasattr(module, name):
        raise InputError(f"The method {text}: {module_name} has no {name!r}.")
    return as_method(getattr(module, name))
