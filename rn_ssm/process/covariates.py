"""Checks that a covariate has a value wherever a run needs one."""

from collections.abc import Iterator

import numpy as np

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.curves import Curve, unpack_curve
from rn_ssm.model.expressions import names_in
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Covariate
from rn_ssm.model.series import no_value


def rate_curves(network: Network, theta: Floats) -> Iterator[tuple[Covariate, Curve, Floats]]:
    """Each covariate that a rate uses, with its curve and the times of its corners."""
    for slot, covariate in enumerate(network.covariates, start=len(network.parameters)):
        if covariate.name in network.rate_covariates:
            yield covariate, *unpack_curve(theta, slot, covariate.as_steps)


def require_between(network: Network, theta: Floats, t0: float, t1: float) -> None:
    """Raise an InputError unless the rates' covariates have values from t0 up to t1."""
    for covariate, curve, _ in rate_curves(network, theta):
        lack = curve.first_lack(t0, t1)
        if lack is not None:
            raise no_value(network, covariate, curve, lack)


def require_for_rates(bound: BoundModel, t0: float, t1: float) -> None:
    """`require_between`, for a bound model."""
    require_between(bound.network, bound.theta, t0, t1)


def require_at(bound: BoundModel, trees: tuple[Numeric, ...], time: Numeric) -> None:
    """Raise an InputError unless the covariates in these trees have values at these times."""
    used = names_in(*trees)
    for covariate in bound.network.covariates:
        if covariate.name in used:
            curve = bound.values[covariate.name]
            times = np.ravel(time)
            lacking = times[np.isnan(curve.at(times))]
            if len(lacking):
                raise no_value(bound.network, covariate, curve, lacking[0])


def without_gaps(
    bound: BoundModel, trees: tuple[Numeric, ...], time: Numeric
) -> tuple[Numeric, Numeric]:
    """`require_at`, for predictions of the data, whose own covariates are empty where they are.

    Returns:
        The times, with one that has values in place of each such gap; and which are gaps.
    """
    if not bound.network.covariates:
        return time, False
    tables = bound.valuation.tables
    curves = [bound.values[x] for x in names_in(*trees) if x in tables and tables[x].is_from_data]
    is_gap: Numeric = False
    if curves:
        knots = curves[0].times
        is_empty = np.isnan([curve.at(time) for curve in curves]).any(axis=0)
        is_complete = ~np.isnan([curve.values for curve in curves]).any(axis=0)
        is_gap = is_empty & (knots[0] <= time) & (time <= knots[-1]) & is_complete.any()
        time = np.where(is_gap, knots[is_complete.argmax()], time)
        is_gap = is_gap if np.ndim(is_gap) else bool(is_gap)
    require_at(bound, trees, time)
    return time, is_gap
