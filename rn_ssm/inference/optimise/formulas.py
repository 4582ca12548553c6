"""A formula of the fitted values, such as a burst size, with its error and its interval."""

import math
import re
from collections.abc import Callable

import numpy as np
from scipy import optimize

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.formats.rn.expression_text import Formula, Meaning
from rn_ssm.inference.optimise.differences import inverse_root
from rn_ssm.inference.optimise.maximum import DROP_95, TENFOLD, Z_95, Maximum
from rn_ssm.inference.optimise.smooth import SmoothMaximum
from rn_ssm.inference.parameters import ParameterSpace
from rn_ssm.model.expressions import evaluator, names_in, symbol
from rn_ssm.model.model import values_of

_STEP = 1e-4
# An end is sought with the values up to this far away, and is open if the last tenfold moves it.
_REACHES = (2 * TENFOLD, 3 * TENFOLD)
_STILL_MOVING = 0.02
_OFF_BOUNDARY = 0.02
_DEEPEST = 1e3


class Quantity:
    """A formula in the names of the model, for one series.

    Args:
        space: The free values.
        text: As in a model file.

    Attributes:
        is_by_series: Whether series differ in it.
    """

    def __init__(self, space: ParameterSpace, text: str) -> None:
        network = space.network
        known = {name: Meaning(symbol(name)) for name in network.settable}

        def member(match: re.Match[str]) -> str:
            name = network.indexing.spelt(match[0])
            if name not in network.settable:
                raise InputError(
                    f"{text!r}: the model has no {name!r}. For one series, write as in "
                    "'(a / b)[label]'."
                )
            known[stand_in := f"member_{len(known)}_"] = known[name]
            return stand_in

        tree = Formula(re.sub(r"\w+\[[^\]]*\]", member, text), known).tree()
        used = network.inputs(names_in(tree))
        if used.isdisjoint(each.name for each in space.shared + space.own):
            raise InputError(f"{text!r} was not fitted, and depends on nothing that was.")
        if (
            lacking := names_in(tree)
            - values_of(
                space.series_models[0].with_params(
                    **{each.name: 1.0 for each in space.shared + space.own}
                )
            ).keys()
        ):
            raise InputError(f"{text!r}: {min(lacking)!r} has no single value.")
        self.is_by_series = space.labels != [None] and not used.isdisjoint(network.per_series)
        self._evaluate = evaluator(tree)

    def figures(self, maximum: Maximum, series: int) -> list[float]:
        """The estimate, the delta method's standard error, and the 95% profile interval."""
        maximum, series = maximum.part(series)
        if not isinstance(maximum, SmoothMaximum):
            raise InputError("A formula's interval needs a deterministic method, or 'auto'.")
        space, top = maximum.density.space, maximum.point

        def value(point: Floats) -> float:
            with np.errstate(all="ignore"):
                return float(self._evaluate(values_of(space.model_at(space.values(point), series))))

        root = inverse_root(maximum.region.information, np.ones(len(top)))
        slopes = np.array([value(top + x) - value(top - x) for x in _STEP * root.T]) / (2 * _STEP)
        sd = float(np.linalg.norm(slopes))
        if not 0 < sd < math.inf:
            return [value(top), math.nan, math.nan, math.nan]
        low, high = (
            sign * _highest(maximum, lambda x, sign=sign: sign * value(x), root, sign * slopes)  # type: ignore[misc]
            for sign in (-1, 1)
        )
        # On a ridge, the curvature says too little.
        if np.isnan(maximum.region.sds).any():
            sd = (high - low) / (2 * Z_95) if high > low else math.inf
        return [value(top), sd, low, high]


def _highest(
    maximum: SmoothMaximum, value: Callable[[Floats], float], root: Floats, slopes: Floats
) -> float:
    """The highest value within 1.92 of the maximum, which is the end of its profile interval.

    The search is in z, for the point top + root · z, where the log-likelihood is about −z² / 2.
    """
    density, top = maximum.density, maximum.point
    centre, sd = value(top), np.linalg.norm(slopes)
    inverse = np.linalg.inv(root)

    def room(z: Floats) -> float:
        loglik = density(density.space.values(top + root @ z)).total
        return max(loglik - maximum.loglik + DROP_95, -_DEEPEST)

    def climb(z: Floats, reach: float) -> Floats:
        constraints = [
            {"type": "ineq", "fun": room},
            optimize.LinearConstraint(root, -reach, reach),
        ]
        with np.errstate(all="ignore"):
            return optimize.minimize(
                lambda z: np.arcsinh((centre - value(top + root @ z)) / sd),
                z,
                method="SLSQP",
                constraints=constraints,
                options={"eps": _STEP, "ftol": 1e-5},
            ).x

    # The other peaks and the ends of the values' own profiles show where the region bends.
    known = [each.point for each in maximum.peaks]
    for i in np.flatnonzero(maximum.region.is_profiled):
        known += maximum.region.end_points(i)
    starts = [slopes / sd, *(inverse @ (x - top) for x in [max(known, key=value)] if x is not top)]
    found = [z for z in (climb(x, _REACHES[0]) for x in starts) if room(z) > -_OFF_BOUNDARY]
    if not found:
        return math.nan
    z = max(found, key=lambda z: value(top + root @ z))
    end = value(top + root @ z)
    if np.abs(root @ z).max() < _REACHES[0] - _STEP:
        return end
    farther = value(top + root @ climb(z, _REACHES[1]))
    is_settled = abs(farther - end) < _STILL_MOVING * abs(end - centre)
    return max(end, farther) if is_settled else math.nan
