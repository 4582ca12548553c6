"""A network's observations, laid out for a set of data.

Replicate readings and censored cells get further columns, so that a row is still one number for
each column. Columns that count one reaction over different periods get a counter each.
"""

import dataclasses
import functools
import itertools
from typing import Any

from rn_ssm.errors import InputError, suggest
from rn_ssm.model.expressions import names_in, symbol
from rn_ssm.model.laws import JOINT_NORMAL
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Observation

# The user's column, and one of laws.CENSORINGS, or None for one more plain reading.
Extra = tuple[str, str | None]


def extras_of(network: Network) -> tuple[Extra, ...]:
    """The columns that come after the user's own."""
    pairs = tuple(zip(network.source_columns, network.censoring, strict=True))
    return pairs[len(pairs) - len(network.extra_sources) :]


def laid_out(
    network: Network, extras: tuple[Extra, ...], groups: tuple[int, ...]
) -> tuple[Network, tuple[int, ...]]:
    """The network with this layout in place of its own, and the index of each extra column.

    Args:
        network: It comes back itself if it has that layout already.
        extras: The further columns.
        groups: As `Network.counter_groups`.
    """
    plan, positions = _plan(network, network.places, extras, groups)
    if any(getattr(network, name) != value for name, value in plan.items()):
        network = dataclasses.replace(network, **plan)
    return network, positions


@functools.lru_cache(maxsize=128)
def _plan(
    network: Network, places: tuple[str, ...], extras: tuple[Extra, ...], groups: tuple[int, ...]
) -> tuple[dict[str, Any], tuple[int, ...]]:
    observations, groups = _with_own_counters(network, groups)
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
    plan = {"observations": tuple(observations), "extra_sources": tuple(sources)}
    return {**plan, "counter_groups": groups}, tuple(positions)


def _with_own_counters(
    network: Network, groups: tuple[int, ...]
) -> tuple[list[Observation], tuple[int, ...]]:
    """The user's observations, and the groups: none, unless two of them read one reaction."""
    readers: dict[str, list[int]] = {name: [] for name in network.counted}
    observations = []
    for each, group in zip(network.own_observations, groups or itertools.repeat(0), strict=False):
        used = names_in(*each.law.arguments)
        renamed: dict[Any, Any] = {}
        for counter, reaction in zip(network.counters, network.counted, strict=True):
            if counter in used:
                readers[reaction] += [] if group in readers[reaction] else [group]
                rank = readers[reaction].index(group)
                name = f"{reaction} ({rank + 1})" if rank else reaction
                renamed |= {symbol(counter): symbol(name)} if name != counter else {}
        arguments = tuple(tree.xreplace(renamed) for tree in each.law.arguments)
        observations.append(each._replace(law=each.law._replace(arguments=arguments)))
    return observations, groups if any(len(each) > 1 for each in readers.values()) else ()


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
