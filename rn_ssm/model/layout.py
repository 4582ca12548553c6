"""A network's observations, laid out for data with replicate readings and censored cells.

Each of those gets a further column. A row is then still one number for each column, so every filter
scores it unchanged.
"""

import dataclasses
import functools
import itertools

from rn_ssm.errors import InputError, suggest
from rn_ssm.model.laws import JOINT_NORMAL
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Observation

# The user's column, and one of laws.CENSORINGS, or None for one more plain reading.
Extra = tuple[str, str | None]


def extras_of(network: Network) -> tuple[Extra, ...]:
    """The columns that come after the user's own."""
    pairs = tuple(zip(network.source_columns, network.censoring, strict=True))
    return pairs[len(pairs) - len(network.extra_sources) :]


def laid_out(network: Network, extras: tuple[Extra, ...]) -> tuple[Network, tuple[int, ...]]:
    """The network with these extra columns in place of any others, and the index of each."""
    observations, sources, positions = _plan(network, network.places, extras)
    if (observations, sources) != (network.observations, network.extra_sources):
        network = dataclasses.replace(network, observations=observations, extra_sources=sources)
    return network, positions


@functools.lru_cache(maxsize=128)
def _plan(
    network: Network, places: tuple[str, ...], extras: tuple[Extra, ...]
) -> tuple[tuple[Observation, ...], tuple[str, ...], tuple[int, ...]]:
    observations = list(network.own_observations)
    owner = {column: each for each in observations for column in each.columns}
    names = list(owner)
    sources: list[str] = []
    positions = []
    unused: dict[Extra, list[int]] = {}
    for column, sign in extras:
        if column not in owner:
            raise InputError(f"{network.source} has no column {column!r}.{suggest(column, owner)}")
        if not unused.get((column, sign)):
            copy = _copy(owner[column], sign, names)
            observations.append(copy)
            for source, name in zip(owner[column].columns, copy.columns, strict=True):
                unused.setdefault((source, sign), []).append(len(names))
                names.append(name)
                sources.append(source)
        positions.append(unused[column, sign].pop(0))
    return tuple(observations), tuple(sources), tuple(positions)


def _copy(observation: Observation, sign: str | None, taken: list[str]) -> Observation:
    law = observation.law
    if sign and law.family == JOINT_NORMAL:
        raise InputError(
            f"{observation.where}: a cell of {JOINT_NORMAL} cannot be censored. Give the column a "
            "Normal of its own, or leave the cell empty."
        )
    names = tuple(_unused_name(column, sign, taken) for column in observation.columns)
    return Observation(names, law.censored(sign) if sign else law, observation.where)


def _unused_name(column: str, sign: str | None, taken: list[str]) -> str:
    """`y (2)` for the second reading of y, and `y <` for a bound on it."""
    stem = f"{column} {sign}" if sign else column
    numbered = (f"{stem} ({number})" for number in itertools.count(2))
    return next(name for name in itertools.chain([stem], numbered) if name not in taken)
