"""A population's hyperparameters, from the fitted values of its series."""

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.optimise.differences import curvature
from rn_ssm.inference.optimise.maximise import maximise
from rn_ssm.inference.optimise.maximum import TENFOLD, Z_95, Maximum
from rn_ssm.inference.optimise.objective import STEPS, Objective
from rn_ssm.inference.parameters import ParameterSpace


def fit_population(maximum: Maximum, names: list[str]) -> Floats:
    """The second stage of a two-stage fit, as in a random-effects meta-analysis.

    With m and s the mean and sd that the population gives a coordinate, each series' estimate is
    taken to be N(m, s² + se²). So the spread that the estimates' own errors explain is not put down
    to the population. A value that its series cannot identify is left out.

    Args:
        maximum: The first stage, in which each series had its own free values.
        names: The hyperparameters to estimate.

    Returns:
        Over (estimate, standard error, low end or high end of the 95% interval; name).
    """
    first = maximum.density.space
    fitted = [each.name for each in first.shared + first.own]
    space = ParameterSpace(first.model, first.labels, [*names, *fitted])
    count = len(names)
    estimates = first.own_part(maximum.point)
    errors = first.own_part(
        np.nan_to_num(maximum.errors / first.slopes(maximum.point), posinf=np.inf)
    )
    is_used = np.isfinite(errors) & np.isfinite(space.population(space.initial)[0])

    def loglik(hyper: Floats) -> float:
        means, sds = space.population(np.concatenate([hyper, maximum.point]))
        with np.errstate(all="ignore"):
            variances = sds**2 + errors**2
            total = -((estimates - means) ** 2 / variances + np.log(variances))[is_used].sum() / 2
        return float(total) if np.isfinite(total) else -np.inf

    objective = Objective.of(loglik, np.full(count, STEPS.smooth))
    hyper = maximise(objective, space.initial[:count]).point
    information = curvature(objective, hyper, np.ones(count)) + 1e-9 * np.eye(count)
    sds = np.sqrt(np.abs(np.linalg.inv(information).diagonal()))
    is_unknown = sds > TENFOLD

    def values(coordinates: Floats) -> Floats:
        return space.values(np.concatenate([coordinates, maximum.point]))[:count]

    slopes = space.slopes(np.concatenate([hyper, maximum.point]))[:count]
    ends = np.array([values(hyper + z * sds) for z in (-Z_95, Z_95)])
    ends[:, is_unknown] = np.nan
    return np.array([values(hyper), np.where(is_unknown, np.inf, sds * slopes), *ends])
