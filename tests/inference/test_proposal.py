import numpy as np
import pytest
from scipy import stats

from rn_ssm.inference.mcmc.proposal import Proposal, Shape


@pytest.mark.parametrize("innovation", [0.4, 1.0])
def test_steps_from_a_skewed_target_keep_its_distribution(innovation):
    """The logs of exponential values, which a fitted proposal must unskew."""
    rng = np.random.default_rng(1)
    points = np.log(rng.exponential(size=(3000, 2)))
    shape = Shape.of([(np.zeros(2), np.eye(2))]).refitted(points[None])
    proposal = Proposal(is_noisy=False)
    proposal.innovation = innovation
    accepted = 0
    for point in points:
        for _ in range(3):
            new, log_ratio = proposal.propose(shape, point, rng)
            if np.log(rng.random()) < log_ratio + (new - np.exp(new) - point + np.exp(point)).sum():
                point[:] = new
                accepted += 1
    assert accepted > 0.7 * 3 * len(points)
    assert stats.kstest(np.exp(points).ravel(), "expon").pvalue > 1e-3
