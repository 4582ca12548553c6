"""The information criteria of a maximum."""

import math

import numpy as np

from rn_ssm.data.panel import Series
from rn_ssm.inference.optimise.maximum import Maximum


def criteria(maximum: Maximum) -> tuple[float, float]:
    """AIC and BIC. They are NaN if a group's fit failed, since the likelihood then lacks it."""
    size = math.nan if np.isnan(maximum.point).any() else len(maximum.point)
    readings = sum(map(_readings, maximum.density.panel.series.values()))
    return 2 * size - 2 * maximum.loglik, size * math.log(max(readings, 1)) - 2 * maximum.loglik


def _readings(series: Series) -> float:
    of_individuals = (x.weights @ np.isfinite(x.rows).sum(axis=1) for x in series.snapshots)
    return float(np.isfinite(series.rows).sum() + sum(of_individuals))
