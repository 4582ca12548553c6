"""The measurement y = G x + N(0, V), as observation lines."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.model.expressions import Expression, number_text, symbol
from rn_ssm.model.laws import JOINT_NORMAL, Law
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Observation

_WHERE = "with_observations"


def with_linear_gaussian(
    network: Network, G: ArrayLike, V: ArrayLike, columns: Sequence[str] | None
) -> Network:
    """The network with one observation for each column if V is diagonal, or else one for all.

    Args:
        network: Its species are the entries of x.
        G: Over (column, species).
        V: One variance, one for each column, or a covariance over (column, column).
        columns: Their names. By default they are y, or y1, y2 and so on.
    """
    species = network.species
    weights = np.atleast_2d(_finite(G, "G"))
    size = len(weights)
    if weights.shape != (size, len(species)) or not size:
        raise InputError(
            f"G needs a column for each of {', '.join(species)}, but has shape {weights.shape}."
        )
    covariance = _covariance(_finite(V, "V"), size)
    names = _column_names(columns, size)
    means = [_combination(row, species) for row in weights]
    observations = _observations(names, means, covariance)
    tables = (tuple(map(tuple, matrix.tolist())) for matrix in (weights, covariance))
    return dataclasses.replace(
        network,
        observations=observations,
        extra_sources=(),
        measurement=(*tables, names),
        stated_periods={},
        counter_groups=(),
    )


def _observations(
    names: tuple[str, ...], means: list[Expression], covariance: Floats
) -> tuple[Observation, ...]:
    if np.count_nonzero(covariance) == np.count_nonzero(np.diag(covariance)):
        laws = map(_independent, means, np.diag(covariance))
        return tuple(
            Observation((name,), law, _WHERE) for name, law in zip(names, laws, strict=True)
        )
    rows = ", ".join(f"[{', '.join(map(number_text, row))}]" for row in covariance)
    text = f"{JOINT_NORMAL}([{', '.join(mean.text for mean in means)}], [{rows}])"
    arguments = (*(mean.tree for mean in means), *map(sp.Float, covariance.flat))
    return (Observation(names, Law(JOINT_NORMAL, arguments, text), _WHERE),)


def _finite(value: ArrayLike, name: str) -> Floats:
    try:
        return np.asarray_chkfinite(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of finite numbers.") from None


def _covariance(V: Floats, size: int) -> Floats:
    if V.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"V must be one variance, {size} of them, or a {size} × {size} covariance, "
            f"but has shape {V.shape}."
        )
    covariance = V if V.ndim == 2 else np.eye(size) * V
    if (np.diag(covariance) < 0).any():
        raise InputError("V holds variances, which cannot be negative.")
    return covariance


def _column_names(columns: Sequence[str] | None, size: int) -> tuple[str, ...]:
    if columns is None:
        return ("y",) if size == 1 else tuple(f"y{i + 1}" for i in range(size))
    names = (columns,) if isinstance(columns, str) else tuple(columns)
    is_printable = all(isinstance(name, str) and name and name.isprintable() for name in names)
    if not is_printable or not len(names) == len(set(names)) == size:
        raise InputError(f"columns must be {size} different names, one per row of G.")
    return names


def _combination(weights: Floats, species: Sequence[str]) -> Expression:
    terms = [(weight, name) for weight, name in zip(weights, species, strict=True) if weight]
    text = " + ".join(name if w == 1 else f"{number_text(w)} * {name}" for w, name in terms)
    return Expression(sp.Add(*(sp.Float(w) * symbol(name) for w, name in terms)), text or "0")


def _independent(mean: Expression, variance: float) -> Law:
    if variance == 0:
        return Law("Exactly", (mean.tree,), f"Exactly({mean.text})")
    sd = math.sqrt(variance)
    return Law("Normal", (mean.tree, sp.Float(sd)), f"Normal({mean.text}, {number_text(sd)})")
