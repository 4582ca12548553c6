"""Data on the scale of the species that it measures."""

import functools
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
    scales_of = functools.cache(_scales)
    for label, series in data.items():
        for scale, values in zip(
            scales_of(bind(model.for_series(label))), series.rows.T, strict=True
        ):
            overlay = _as_counts(scale._replace(times=series.times, values=values))
            parts.setdefault(overlay.label, []).append(overlay)
    return [_joined(each) for each in parts.values()]


def _scales(bound: BoundModel) -> list[Overlay]:
    """An overlay for each column, with no points yet."""
    network = bound.network
    laws = [(each.law, i) for each in network.observations for i in range(len(each.columns))]
    return [
        _scale(bound, f"{name} {law.censoring} this" if law.censoring else name, _typical(law, i))
        for name, (law, i) in zip(network.source_columns, laws, strict=True)
    ]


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


def _scale(bound: BoundModel, label: str, typical: sp.Expr) -> Overlay:
    network = bound.network
    unscaled = Overlay(label, np.empty(0), np.empty(0), None, 0.0)
    used = [name for name in network.variables if name in names_in(typical)]
    slopes = [typical.diff(symbol(name)) for name in used]
    is_affine = all(map(network.is_constant, slopes)) and not typical.has(sp.Piecewise, *JUMPING)
    if not is_affine or "time" in names_in(typical):
        return unscaled
    origin = bound.at(np.zeros(len(network.variables)), 0)
    offset, *gains = (float(evaluator(tree)(origin)) for tree in (typical, *slopes))
    weights = {name: gain for name, gain in zip(used, gains, strict=True) if gain}
    if weights.keys().isdisjoint(network.counters):
        return unscaled._replace(weights=weights, offset=offset)
    return unscaled._replace(
        offset=offset, firings=weights.popitem() if len(weights) == 1 else None
    )


def _as_counts(overlay: Overlay) -> Overlay:
    label, times, values, weights, offset, _ = overlay
    if weights is None or len(weights) != 1 or (offset, *weights.values()) == (0, 1):
        return overlay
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
