"""The exact log-likelihood at a point, to within the tolerance of `auto`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.methods import method as with_options
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.verify.choose import Choice, choose
from rn_ssm.verify.promise import Promise


def choice_at(
    density: LogDensity,
    point: Floats,
    seed: int = 0,
    most_work: float = math.inf,
    series: Sequence[int] | None = None,
    looseness: float = 1.0,
    **wishes: Any,
) -> Choice:
    """A method that is verified for the log-likelihood at a point.

    Args:
        density: Its method is `auto`.
        point: Over the coordinates.
        seed: For any particles.
        most_work: For one series, if that is less than `auto` allows.
        series: The positions of the series to take. By default, all.
        looseness: It multiplies the tolerance.
        **wishes: Further arguments of `choose`.

    Raises:
        FilterError: If there is none.
    """
    space, panel = density.space, density.panel
    if series is not None:
        labels = [space.labels[i] for i in series]
        panel = panel._replace(series={label: panel.series[label] for label in labels})
    promise = Promise.of(density.method)
    rows = max(len(each.times) for each in panel.series.values())
    share = min(most_work / promise.work_for(rows), 1)
    budget, tolerance = share * promise.budget, looseness * promise.tolerance
    auto = with_options(density.method, budget=budget, tolerance=tolerance)
    model = space.model.with_params(**space.by_name(space.values(point)))
    return choose(model, panel, auto, seed, means=False, **wishes)


def exact_terms(choice: Choice) -> Floats:
    """The best estimate of each series' exact log-likelihood."""
    return np.array([x + choice.corrections[label] for label, x in choice.logliks.items()])
