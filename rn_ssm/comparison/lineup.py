"""Which methods a comparison runs."""

import hashlib
import inspect
from collections.abc import Iterable
from typing import Any, TypeAlias

from rn_ssm.errors import InputError
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.methods import method as with_options
from rn_ssm.filters.registry import BUILT_IN
from rn_ssm.model.model import Model

Methods: TypeAlias = MethodLike | Iterable[MethodLike]

# Stands for every built-in method that takes the model.
ALL = "all"
# There, the exact filter gives up on a series that needs more multiplications: some seconds.
_EXACT_WORK = 1e10
_LIBRARIES = ("rn_ssm", "particles", "builtins", "typing")


def lineup(methods: Methods, model: Model) -> list[Method]:
    """The distinct methods, in order. Text may list several, apart by commas."""
    if isinstance(methods, str):
        methods = methods.split(",")
    elif not isinstance(methods, Iterable):
        methods = [methods]
    entries = list(methods)
    named = {str(as_method(entry)) for entry in entries if not _is_all(entry)}
    chosen: dict[str, Method] = {}
    for entry in entries:
        entrants = _applicable(model, named) if _is_all(entry) else [as_method(entry)]
        for method in entrants:
            if chosen.setdefault(method.label, method) != method:
                raise InputError(
                    f"Two different methods are called {method.label!r}. Give one another name, "
                    "as in rn_ssm.method(..., label='mine')."
                )
    if not chosen:
        raise InputError("Name at least one method, as in ['lna', 'gpf', 'bootstrap:1000'].")
    return list(chosen.values())


def _is_all(entry: MethodLike) -> bool:
    return isinstance(entry, str) and entry.strip().lower() == ALL


def _applicable(model: Model, named: set[str]) -> list[Method]:
    """The built-in methods that take the model, but for those that the user has named."""
    found = []
    for name in BUILT_IN:
        candidate = as_method(name)
        if name == "exact":
            candidate = with_options(name, name, max_series_work=_EXACT_WORK)
        try:
            partition = getattr(candidate.build(model), "partition", None)
        except InputError:
            continue
        # With one block, the block filter is the bootstrap filter again.
        if candidate.label not in named and (partition is None or partition.size > 1):
            found.append(candidate)
    return found


def fingerprint(method: Method) -> str | None:
    """What a label may hide: a method's options, and the source of a user's class."""
    if method.name is not None:
        return None if method.label == method.definition else method.definition
    classes = method.filter_class.__mro__
    source = "".join(
        _source(x) for x in classes if x.__module__.partition(".")[0] not in _LIBRARIES
    )
    return f"{method.definition} {hashlib.sha256(source.encode()).hexdigest()[:16]}"


def _source(thing: Any) -> str:
    """In a notebook, Python can find the source of functions but not that of classes."""
    try:
        return inspect.getsource(thing)
    except (OSError, TypeError):
        return "".join(map(_source, filter(inspect.isfunction, vars(thing).values())))
