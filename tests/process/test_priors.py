"""A model's priors under the samplers of `particles`, which move every parameter as a float."""

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.model.model import network_of

pytest.importorskip("particles")

MODEL = "0 -> X @ k * n * c\nk ~ Gamma(2, 1)\nn ~ Binomial(10, 0.4)\nc ~ Exactly(3)"


def test_a_count_prior_is_spread_over_the_floats_that_round_to_it():
    from rn_ssm.smc.priors import on_support

    model = rn.parse(MODEL)
    theta = np.array([(1.5, 3.3)], dtype=model.prior.dtype)
    assert theta.view(float).tolist() == [1.5, 3.3]
    log_prior = model.prior.logpdf(theta)
    assert np.ndim(log_prior) == 0
    assert log_prior == pytest.approx(stats.gamma.logpdf(1.5, 2) + stats.binom.logpmf(3, 10, 0.4))
    values = on_support(network_of(model), {"k": 1.5, "n": 3.3})
    assert model.with_params(**values).params == {"k": 1.5, "n": 3, "c": 3}


def test_a_hierarchical_prior_is_conditional():
    model = rn.parse("0 -> X @ k\nk ~ LogNormal(2 * mu, 0.5) per series\nmu ~ Normal(1, 1)")
    np.random.seed(1)
    draws = model.prior.rvs(size=50)
    expected = stats.norm.logpdf(draws["mu"], 1)
    expected += stats.lognorm.logpdf(draws["k"], 0.5, scale=np.exp(2 * draws["mu"]))
    np.testing.assert_allclose(model.prior.logpdf(draws), expected)
