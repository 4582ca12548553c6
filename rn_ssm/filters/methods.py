"""Methods as values: a filter's class, its options and a label."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import importlib
import inspect
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from rn_ssm.errors import InputError, listing, suggest
from rn_ssm.filters.base import BuiltInFilter, Filter
from rn_ssm.filters.registry import AUTO, BUILT_IN
from rn_ssm.model.features import FEATURES, features_of
from rn_ssm.model.model import Model, bind
from rn_ssm.model.network import Network
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random, Seed, generator

_REQUIRED = ("start", "predict", "update", "distribution")
_LONGEST_OPTION = 40
# These only add columns to a model, and every built-in method scores all of a model's columns.
_FURTHER_COLUMNS = frozenset({"replicates", "censored cells"})


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Method:
    """A filter with its options, from `rn_ssm.method`. Jobs carry it, so workers need no registry.

    It can also stand for a class of `particles`: `method(ssm=ssm, data=y)` is a Feynman–Kac model.
    """

    # A subclass of Filter, or one of Deterministic, which declares the same traits.
    filter_class: type[Filter[Any]]
    options: Mapping[str, Any]
    label: str
    # Its key among the built-in methods, if it is one.
    name: str | None = None

    @property
    def is_auto(self) -> bool:
        return self.name == AUTO

    @property
    def is_random(self) -> bool:
        return self.filter_class.is_random

    @property
    def is_unbiased(self) -> bool:
        return self.filter_class.is_unbiased

    @property
    def is_cheap(self) -> bool:
        return getattr(self.filter_class, "is_cheap", False)

    @property
    def size(self) -> int | None:
        """The number in a name such as 'bootstrap:1000'."""
        return self.options.get(getattr(self.filter_class, "size_option", None) or "")

    @property
    def definition(self) -> str:
        """What it computes, whatever its label. It is the same text in every process."""
        return _label(self.filter_class, self.name, self.options)

    def unhonoured(self, network: Network) -> list[str]:
        """The names of the network's features that it does not honour."""
        honours = self.filter_class.honours
        if honours == "all":
            return []
        features = features_of(network).difference(honours)
        if issubclass(self.filter_class, BuiltInFilter):
            features -= _FURTHER_COLUMNS
        return sorted(features)

    def require_honoured(self, network: Network) -> None:
        """This is the one place that refuses a model's features."""
        if unhonoured := self.unhonoured(network):
            raise self._refusal(network, unhonoured[0])

    def build(self, model: Model) -> Filter[Any]:
        """The filter for a model."""
        self.require_honoured(bind(model).network)
        construct = getattr(self.filter_class, "_as_filter", self.filter_class)
        engine: Filter[Any] = construct(model, **self.options)
        if not hasattr(engine, "model"):  # a user's __init__ need not call ours
            engine.model = model
        return engine

    def build_each(self, model: Model, labels: Iterable[Any]) -> Iterator[tuple[Any, Filter[Any]]]:
        """Each series' label and filter. Series that have the same model share one."""
        built_for = None
        for label in labels:
            own = model.for_series(label)
            if own is not built_for:
                engine = self.build(own)
                built_for = own
            yield label, engine

    def generator(self, seed: Seed) -> Random:
        """The `rng` to run its filter with. A deterministic one is spared the cost of making it."""
        return generator(self.seed(seed)) if self.is_random else NO_RANDOMNESS

    def seed(self, seed: Seed) -> Seed:
        """`auto` takes no seed as 0, so that its choice and its answer are repeatable."""
        return 0 if self.is_auto and seed is None else seed

    def __call__(self, ssm: Any, data: Any) -> Any:
        from rn_ssm.smc.on_method import feynman_kac  # particles is optional, and slow to import

        return feynman_kac(self, ssm, data)

    def __str__(self) -> str:
        return self.label

    def __repr__(self) -> str:
        return f"<Method {self.label}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Method) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self.label)

    def _key(self) -> tuple[Any, ...]:
        return self.label, self.definition, self.filter_class

    def _refusal(self, network: Network, feature: str) -> InputError:
        words, lines = FEATURES[feature]
        able = [repr(name) for name in BUILT_IN if not as_method(name).unhonoured(network)]
        remedy = f"Try {listing(able)}." if able else "No built-in method takes this model."
        if self.name is None:
            remedy += f" If {self.label} does honour it, add {feature!r} to its `honours`."
        where = next(iter(lines(network)))
        return InputError(f"{where}: {self.label!r} cannot honour {words}. {remedy}")


# Whatever `method` takes as its first argument.
MethodLike: TypeAlias = str | Method | type


def method(what: MethodLike, label: str | None = None, **options: Any) -> Method:
    """A method with options, as a picklable value that any `method` argument takes.

    Args:
        what: A name such as 'gpf' or 'bootstrap:1000', a subclass of `Filter` or of
            `Deterministic`, one of our `particles` classes, or an earlier result of this function.
        label: Its name in tables, plots and checkpoints. By default it shows the options.
        **options: Arguments for the class, after the model.
    """
    filter_class, name, given = _resolved(what)
    options = _checked_options(filter_class, name, {**given, **options})
    if label is None and isinstance(what, Method) and what.label != what.definition:
        label = what.label
    if label is None:
        label = _label(filter_class, name, options)
    elif not (isinstance(label, str) and label.strip() and label.isprintable()):
        raise InputError(f"A method's label must be one line of text, not {label!r}.")
    return Method(filter_class, options, label, name)


def as_method(what: MethodLike) -> Method:
    """The value that a `method` argument stands for."""
    if isinstance(what, Method):
        return what
    return _named(what) if isinstance(what, str) else method(what)


_named = functools.lru_cache(maxsize=64)(method)


def _resolved(what: Any) -> tuple[type[Filter[Any]], str | None, Mapping[str, Any]]:
    """The class, its built-in name, and the options that come with it."""
    if isinstance(what, Method):
        return what.filter_class, what.name, what.options
    if isinstance(what, str):
        return _parsed(what)
    if isinstance(what, functools.partial) and not what.args:
        filter_class, name, options = _resolved(what.func)
        return filter_class, name, {**options, **what.keywords}
    if isinstance(what, type) and issubclass(what, Filter):
        _check_methods(what)
        _check_honours(what)
        return what, None, {}
    # The classes for `particles` know their own method, so this module need not import them.
    if isinstance(what, type) and hasattr(what, "_as_method") and what._as_method():
        return _resolved(what._as_method())
    if isinstance(what, type) and hasattr(what, "_as_filter"):
        _check_honours(what)
        return what, None, {}
    raise InputError(
        "A method is a string, such as 'gpf' or 'bootstrap:1000', a subclass of Filter or of "
        f"Deterministic, or a result of rn_ssm.method, not {what!r}."
    )


def _parsed(text: str) -> tuple[type[Filter[Any]], str, dict[str, int]]:
    name, colon, size = (part.strip() for part in text.lower().partition(":"))
    places = {AUTO: "verify.auto.Auto"} | {key: f"filters.{x}" for key, x in BUILT_IN.items()}
    if name not in places:
        hint = suggest(name, places)
        every = f" The methods are {', '.join(places)}." if hint.endswith("?") else ""
        raise InputError(f"Unknown method {text!r}.{hint}{every}")
    module, _, class_name = places[name].rpartition(".")
    filter_class = getattr(importlib.import_module(f"rn_ssm.{module}"), class_name)
    if not colon:
        return filter_class, name, {}
    if filter_class.size_option is None:
        raise InputError(f"The method {name!r} takes no size.")
    if not (size.isdecimal() and len(size) < 10 and int(size) > 0):
        raise InputError(f"The size in {text!r} must be a whole number above 0.")
    return filter_class, name, {filter_class.size_option: int(size)}


def _check_methods(filter_class: type[Filter[Any]]) -> None:
    title = filter_class.__name__
    missing = [x for x in _REQUIRED if getattr(filter_class, x) is getattr(Filter, x)]
    if missing:
        raise InputError(f"{title} needs the methods {listing(missing)}. See help(rn_ssm.Filter).")
    for name in _REQUIRED:
        wanted = list(inspect.signature(getattr(Filter, name)).parameters)
        try:
            inspect.signature(getattr(filter_class, name)).bind(*wanted)
        except TypeError:
            raise InputError(f"{title} must define {name}({', '.join(wanted)}).") from None


def _check_honours(filter_class: type[Filter[Any]]) -> None:
    title = filter_class.__name__
    honours = filter_class.honours
    if honours == "all":
        return
    if isinstance(honours, str):
        raise InputError(f"{title}.honours must be 'all' or a set, such as {{{honours!r}}}.")
    for feature in honours:
        if feature not in FEATURES:
            hint = suggest(str(feature), FEATURES)
            raise InputError(f"{title}.honours has the unknown feature {feature!r}.{hint}")


def _checked_options(
    filter_class: type[Filter[Any]], name: str | None, options: dict[str, Any]
) -> dict[str, Any]:
    """The options, with a built-in method's size filled in."""
    title = repr(name or filter_class.__name__)
    signature = inspect.signature(filter_class.__init__)
    # Before the options come self, and then the model, or else ssm and data.
    leading = 2 if issubclass(filter_class, Filter) else 3
    try:
        signature.bind(*[None] * leading, **options)
    except TypeError as error:
        known = listing(list(signature.parameters)[leading:]) or "none"
        raise InputError(f"The method {title}: {error}. Its options are: {known}.") from None
    if name == AUTO:
        for option, value in options.items():
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not (is_number and 0 < value < 1e9):
                raise InputError(f"The {option} of {title} must be above 0, not {value!r}.")
    if name is None or not issubclass(filter_class, BuiltInFilter) or not filter_class.size_option:
        return options
    option, sizes = filter_class.size_option, filter_class.sizes
    size = options.pop(option, signature.parameters[option].default)
    if size is None and signature.parameters[option].default is None:
        return options
    is_whole = isinstance(size, int | np.integer) and not isinstance(size, bool)
    if not (is_whole and int(size) in sizes):
        allowed = f"a whole number from {sizes[0]} to {sizes[-1]}"
        if sizes.step > 1:
            allowed = f"one of {listing(sizes)}"
        raise InputError(f"The {option} of {title} must be {allowed}, not {size!r}.")
    return {option: int(size), **options}


def _label(filter_class: type[Filter[Any]], name: str | None, options: Mapping[str, Any]) -> str:
    shown = dict(options)
    title = name or filter_class.__name__
    if name and (size_option := getattr(filter_class, "size_option", None)) in shown:
        title += f":{shown.pop(size_option)}"
    texts = [f"{key}={_option_text(value)}" for key, value in sorted(shown.items())]
    return f"{title}({', '.join(texts)})" if texts else title


def _option_text(value: Any) -> str:
    """Short text with no memory address in it, which differs between different values."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, list | tuple):
        text = f"[{', '.join(map(_option_text, value))}]"
    elif isinstance(value, Mapping):
        text = f"{{{', '.join(f'{key!r}: {_option_text(x)}' for key, x in value.items())}}}"
    elif isinstance(value, functools.partial):
        text = f"partial{_option_text([value.func, value.args, value.keywords])}"
    elif hasattr(value, "__qualname__"):
        text = value.__name__
    elif type(value).__repr__ is object.__repr__:
        text = type(value).__name__ + _option_text(getattr(value, "__dict__", {}))
    else:
        text = repr(value)
    if len(text) > _LONGEST_OPTION or not text.isprintable():
        return f"#{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    return text
