"""Values that a user gives for a whole family, as values for its members."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rn_ssm.errors import InputError, suggest
from rn_ssm.model.indexing import Indexing, member_name, stem_of
from rn_ssm.model.network import Network
from rn_ssm.model.series import label_key


def member_values(network: Network, given: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The values by member, and the zeros of sparse matrices that must become parameters for them.

    A member's own value overrides its family's.
    """
    indexing = network.indexing
    values: dict[str, Any] = {}
    for name in sorted(given, key=lambda name: name not in indexing.families):
        if name not in indexing.families:
            values[indexing.spelt(name)] = given[name]
        elif hasattr(given[name], "items") or np.ndim(given[name]):
            own = _by_member(indexing, name, given[name])
            values |= {x: v for x, v in own if v != 0 or not _is_left_out(network, x)}
        else:
            everyone = indexing.members(name) if name in indexing.sparse and given[name] else ()
            values |= dict.fromkeys(everyone or indexing.among(name, network.settable), given[name])
    return values, [name for name in values if _is_left_out(network, name)]


def _is_left_out(network: Network, name: str) -> bool:
    is_entry = stem_of(name) in network.indexing.sparse and network.indexing.labels_of(name)
    return bool(is_entry) and name not in network.settable


def _by_member(indexing: Indexing, stem: str, given: Any) -> Iterator[tuple[str, Any]]:
    indexes = indexing.families[stem]
    if hasattr(given, "to_series"):  # xarray's, whose dimensions may come in any order
        given = given.transpose(*indexes) if set(indexes) == set(given.dims) else given
        given = given.to_series()
    if hasattr(given, "columns"):
        keys = itertools.product(given.index, given.columns)
        given = dict(zip(keys, given.to_numpy().flat, strict=True))
    if not hasattr(given, "items"):
        shape = tuple(len(indexing.labels[index]) for index in indexes)
        if np.shape(given) != shape:
            raise InputError(
                f"{stem!r} needs one number, or the shape {shape}, not {np.shape(given)}."
            )
        yield from zip(indexing.members(stem), np.ravel(given).tolist(), strict=True)
        return
    for key, value in given.items():
        labels = list(map(label_key, key if isinstance(key, tuple) else [key]))
        if len(labels) != len(indexes):
            raise InputError(f"{stem!r} needs a label for each of {indexes}, not {key!r}.")
        for index, label in zip(indexes, labels, strict=True):
            if label not in indexing.places[index]:
                hint = suggest(label, indexing.labels[index])
                raise InputError(f"For {stem!r}: {label!r} is no label of {index!r}.{hint}")
        yield member_name(stem, labels), value
