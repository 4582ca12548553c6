import numpy as np
import pytest
from scipy import special

from rn_ssm.reports.arviz_calls import quiet_arviz


def assert_moments(result, name, mean, sd, **where):
    """Within four Monte Carlo standard errors, which must be small enough to show a bias."""
    draws = np.asarray(result.posterior[name].sel(where))
    with quiet_arviz() as az:
        errors = [float(np.ravel(az.mcse(draws, method=x))[0]) for x in ("mean", "sd")]
    assert errors[0] < 0.15 * sd
    assert draws.mean() == pytest.approx(mean, abs=4 * errors[0])
    assert draws.std() == pytest.approx(sd, abs=4 * errors[1])


def quadrature(loglik, prior, grid):
    """The posterior's mean and sd for one name, from a Likelihood and a law of scipy's."""
    weights = special.softmax([loglik([x]) for x in grid] + prior.logpdf(grid))
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)
