"""`--method package.module:Name`. Only a flag can import code: no file and no string in Python."""

import importlib
import os
import re
import sys
from argparse import Namespace
from typing import Any

from rn_ssm.errors import InputError
from rn_ssm.filters.registry import BUILT_IN

_IMPORT_PATH = re.compile(r"((?:[^\W\d]\w*\.)*[^\W\d]\w*):([^\W\d]\w*)")


def import_methods(options: Namespace) -> None:
    """Replace each flag's value that names a user's method by that method."""
    given = vars(options)
    for flag in ("method", "correct", "reference"):
        if given.get(flag):
            given[flag] = _imported(given[flag])
    if "methods" in given:
        names = (name.strip() for word in given["methods"] for name in word.split(","))
        given["methods"] = [_imported(name) for name in names if name]


def _imported(text: str) -> Any:
    match = _IMPORT_PATH.fullmatch(text)
    if not match or match[1].lower() in BUILT_IN:
        return text
    from rn_ssm.filters.methods import as_method  # `--help` need not wait for it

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
