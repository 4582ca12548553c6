"""Further columns of data, for replicate readings and for censored cells.

With these, a row is still one number for each column, so every filter scores them unchanged.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from rn_ssm.errors import InputError, suggest
from rn_ssm.model.laws import JOINT_NORMAL
from rn_ssm.model.model import Model, network_of, restructured
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Observation

# The user's column, and one of laws.CENSORINGS, or None for one more plain reading.
Extra = tuple[str, str | None]


class _Plan(NamedTuple):
    observations: tuple[Observation, ...]
    sources: tuple[str, ...]
    positions: tuple[int, ...]


def with_extra_columns(model: Model, extras: Sequence[Extra]) -> tuple[Model, list[int]]:
    """A model with these columns after the user's own, in place of any earlier extra ones.

    A replicate of a jointly normal column brings its companions, which may stay empty.

    Returns:
        The model, and the index among its columns of each of `extras`.
    """
    network = network_of(model)
    if not extras and not network.extra_sources:
        return model, []
    plan = _plan(network, network.places, tuple((column, sign) for column, sign in extras))
    if (plan.observations, plan.sources) != (network.observations, network.extra_sources):
        model = restructured(model, observations=plan.observations, extra_sources=plan.sources)
    return model, list(plan.positions)


@functools.lru_cache(maxsize=128)
def _plan(network: Network, places: tuple[str, ...], extras: tuple[Extra, ...]) -> _Plan:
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
    return _Plan(tuple(observations), tuple(sources), tuple(positions))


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
