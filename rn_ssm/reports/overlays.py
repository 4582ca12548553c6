"""Data on the scale of the species that it measures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Floats
from rn_ssm.formats.tables.series import Series
from rn_ssm.model.expressions import Floor, evaluator, names_in, symbol
from rn_ssm.model.model import Model, bind


class Overlay(NamedTuple):
    """One column's points. `weights` and `offset` give its typical value, if that is affine."""

    label: str
    times: Floats
    values: Floats
    weights: dict[str, float] | None
    offset: float


def overlays(model: Model, data: Sequence[Series]) -> list[Overlay]:
    """A column that measures one species is rescaled to counts; the others keep their scale."""
    bound = bind(model)
    network = bound.network
    times = np.concatenate([series.times for series in data])
    rows = np.concatenate([series.rows for series in data])
    laws = [(each.law, i) for each in network.observations for i in range(len(each.columns))]
    result = []
    for column, values, (law, i) in zip(network.columns, rows.T, laws, strict=True):
        typical = law.arguments[i]
        if law.family == "Binomial":
            typical = sp.Mul(*law.arguments)
        elif law.family == "LogNormal":
            typical = sp.exp(typical.doit())
        used = [name for name in network.species if name in names_in(typical)]
        slopes = [typical.diff(symbol(name)) for name in used]
        indirect = not names_in(typical).isdisjoint([*network.counters, "time"])
        if (
            indirect
            or not all(map(network.is_constant, slopes))
            or typical.has(sp.Piecewise, Floor)
        ):
            result.append(Overlay(column, times, values, None, 0.0))
            continue
        origin = bound.at(np.zeros(len(network.variables)), 0)
        offset, *gains = (float(evaluator(tree)(origin)) for tree in (typical, *slopes))
        weights = {name: gain for name, gain in zip(used, gains, strict=True) if gain}
        if len(weights) == 1 and (offset, *weights.values()) != (0, 1):
            [(name, gain)] = weights.items()
            values, column = (values - offset) / gain, f"{column}, as counts"
            weights, offset = {name: 1.0}, 0.0
        result.append(Overlay(column, times, values, weights, offset))
    return result
