"""Data on the scale of the species that it measures."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Floats
from rn_ssm.data.panel import Series
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import evaluator, names_in, symbol
from rn_ssm.model.functions import JUMPING
from rn_ssm.model.laws import JOINT_NORMAL, Law
from rn_ssm.model.model import Model, bind


class Overlay(NamedTuple):
    """One column's points. `weights` and `offset` give its typical value, if that is affine.

    If it is instead a constant times one reaction's firings, `firings` has those two.
    """

    label: str
    times: Floats
    values: Floats
    weights: dict[str, float] | None
    offset: float
    firings: tuple[str, float] | None = None


def overlays(model: Model, data: Mapping[Any, Series]) -> list[Overlay]:
    """One for each of the user's columns, from the series by their labels.

    A column that measures one species is rescaled to counts; the others keep their scale.
    """
    parts: dict[str, list[Overlay]] = {}
    scales: dict[int, list[_Scale]] = {}
    models = [model.for_series(label) for label in data]
    for own, series in zip(models, data.values(), strict=True):
        if id(own) not in scales:
            scales[id(own)] = _scales(bind(own))
        for scale, values in zip(scales[id(own)], series.rows.T, strict=True):
            overlay = _overlay(scale, series.times, values)
            parts.setdefault(overlay.label, []).append(overlay)
    return [_joined(each) for each in parts.values()]


class _Scale(NamedTuple):
    """A column's typical value is Σ weights · species + offset, unless `weights` is None."""

    label: str
    weights: dict[str, float] | None
    offset: float
    firings: tuple[str, float] | None = None


def _scales(bound: BoundModel) -> list[_Scale]:
    network = bound.network
    laws = [(each.law, i) for each in network.observations for i in range(len(each.columns))]
    scales = []
    for column, (law, i) in zip(network.source_columns, laws, strict=True):
        label = f"{column} {law.censoring} this" if law.censoring else column
        scales.append(_scale(bound, label, _typical(law, i)))
    return scales


def _typical(law: Law, i: int) -> sp.Expr:
    """The mean, or where that is no simple function of the counts, the median."""
    if law.family == JOINT_NORMAL:
        return law.arguments[i]
    family = law.family.split()[0]
    if family == "LogNormal":
        return sp.exp(law.arguments[0].doit())
    if family == "StudentT":
        return law.arguments[1]
    if family == "RoundedNormal":
        return law.arguments[0]
    return sp.sympify(law.record.moments(*law.arguments)[0])


def _scale(bound: BoundModel, label: str, typical: sp.Expr) -> _Scale:
    network = bound.network
    used = [name for name in network.variables if name in names_in(typical)]
    slopes = [typical.diff(symbol(name)) for name in used]
    is_affine = all(map(network.is_constant, slopes)) and not typical.has(sp.Piecewise, *JUMPING)
    if not is_affine or "time" in names_in(typical):
        return _Scale(label, None, 0.0)
    origin = bound.at(np.zeros(len(network.variables)), 0)
    offset, *gains = (float(evaluator(tree)(origin)) for tree in (typical, *slopes))
    weights = {name: gain for name, gain in zip(used, gains, strict=True) if gain}
    if weights.keys().isdisjoint(network.counters):
        return _Scale(label, weights, offset)
    return _Scale(label, None, offset, weights.popitem() if len(weights) == 1 else None)


def _overlay(scale: _Scale, times: Floats, values: Floats) -> Overlay:
    label, weights, offset, firings = scale
    if weights is None or len(weights) != 1 or (offset, *weights.values()) == (0, 1):
        return Overlay(label, times, values, weights, offset, firings)
    [(name, gain)] = weights.items()
    return Overlay(f"{label}, as counts", times, (values - offset) / gain, {name: 1.0}, 0.0)


def _joined(parts: list[Overlay]) -> Overlay:
    first = parts[0]
    scales = [(each.weights, each.offset, each.firings) for each in parts]
    times = np.concatenate([each.times for each in parts])
    values = np.concatenate([each.values for each in parts])
    if any(each != scales[0] for each in scales):
        return Overlay(first.label, times, values, None, 0.0)
    return first._replace(times=times, values=values)
