"""Which methods a comparison runs."""

import hashlib
import inspect
from collections.abc import Iterable
from typing import TypeAlias

from rn_ssm.errors import InputError
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.registry import BUILT_IN
from rn_ssm.model.model import Model

Methods: TypeAlias = MethodLike | Iterable[MethodLike]

# Stands for every built-in method that takes the model.
ALL = "all"


def lineup(methods: Methods, model: Model) -> list[Method]:
    """The distinct methods, in order. Text may list several, apart by commas."""
    if isinstance(methods, str):
        methods = methods.split(",")
    elif not isinstance(methods, Iterable):
        methods = [methods]
    chosen: dict[str, Method] = {}
    for entry in methods:
        is_all = isinstance(entry, str) and entry.strip().lower() == ALL
        for method in _applicable(model) if is_all else [as_method(entry)]:
            if chosen.setdefault(method.label, method) != method:
                raise InputError(
                    f"Two different methods are called {method.label!r}. Give one another name, "
                    "as in rn_ssm.method(..., label='mine')."
                )
    if not chosen:
        raise InputError("Name at least one method, as in ['lna', 'gpf', 'bootstrap:1000'].")
    return list(chosen.values())


def _applicable(model: Model) -> list[Method]:
    found = []
    for method in map(as_method, BUILT_IN):
        try:
            method.build(model)
        except InputError:
            continue
        found.append(method)
    return found


def fingerprint(method: Method) -> str | None:
    """What a label may hide: a method's options, and the source of a user's class."""
    if method.name is not None:
        return None if method.label == method.definition else method.definition
    classes = [each for each in method.filter_class.__mro__ if _is_users(each)]
    source = "".join(map(_source, classes))
    return f"{method.definition} {hashlib.sha256(source.encode()).hexdigest()[:16]}"


def _is_users(cls: type) -> bool:
    return cls.__module__.partition(".")[0] not in ("rn_ssm", "particles", "builtins", "typing")


def _source(cls: type) -> str:
    """In a notebook, Python can find the source of functions but not that of classes."""
    if source := _source_if_known(cls):
        return source
    functions = filter(inspect.isfunction, vars(cls).values())
    return "".join(map(_source_if_known, functions))


def _source_if_known(thing: object) -> str:
    try:
        return inspect.getsource(thing)  # type: ignore[arg-type]
    except (OSError, TypeError):
        return ""
