"""Each law, and each smoother, on one logistic network, against matrix exponentials."""

import numpy as np
import pytest
from scipy import linalg, stats

import rn_ssm as rn
from tests.oracles import lattice_filter, rate_matrix

X = np.arange(251)
LOGISTIC = "X -> 2 X @ 1\n0 -> X @ 2\n2 X -> X @ 0.04\nX = 20\n"
GENERATOR = rate_matrix(250, [(1, lambda x: x + 2), (-1, lambda x: 0.02 * x * (x - 1))])
LAWS = {
    "Normal(2 * X + 5, 8)": lambda y: stats.norm.pdf(y, 2 * X + 5, 8),
    "Normal(X, sqrt(X + 1))": lambda y: stats.norm.pdf(y, X, np.sqrt(X + 1)),
    "LogNormal(log(3 * X + 10), 0.2)": lambda y: stats.lognorm.pdf(y, 0.2, scale=3 * X + 10),
    "Poisson(0.6 * X)": lambda y: stats.poisson.pmf(y, 0.6 * X),
    "NegativeBinomial(X, 12)": lambda y: stats.nbinom.pmf(y, 12, 12 / (12 + X)),
    "Binomial(X, 0.7)": lambda y: stats.binom.pmf(y, X, 0.7),
    "Exactly(X)": lambda y: 1.0 * (y == X),
}
# The error allowed in the log-likelihood, and in the means in sds: that of each family.
SLACK = {"exact": 1e-6, "ppf:6": 0.02, "qpf": 0.05, "gpf": 0.3, "lna": 0.3, "bridge:5000": 0.15}


def case(law, rows=8):
    model = rn.parse(f"{LOGISTIC}observe y ~ {law}")
    data = rn.simulate(model, np.arange(1, rows + 1) * 0.7, seed=4).data(0)
    likelihoods = [LAWS[law](y) for y in data["y"]]
    return (
        model,
        data,
        likelihoods,
        *lattice_filter(1.0 * (X == 20), GENERATOR, data.index, likelihoods),
    )


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("method", SLACK)
@pytest.mark.slow
def test_every_law(method, law):
    model, data, _, loglik, beliefs = case(law)
    result, mean = rn.filter(model, data, method, seed=1), beliefs @ X
    sd = np.sqrt((beliefs @ X**2 - mean**2).clip(0))
    assert result.loglik == pytest.approx(loglik, abs=SLACK[method])
    np.testing.assert_array_less(abs(result.mean[:, 0] - mean), SLACK[method] * sd + 1e-6)
    if method == "exact":
        assert result.mode[:, 0].values.tolist() == beliefs.argmax(axis=1).tolist()
        expected = (beliefs.cumsum(axis=1) < 0.3).sum(axis=1)
        assert result.quantile(0.3)[:, 0].values.tolist() == expected.tolist()


@pytest.mark.parametrize("method", [*SLACK, "bootstrap:20000"])
def test_smoothers_against_forward_and_backward_sums(method):
    model, data, likelihoods, _, beliefs = case("Poisson(0.6 * X)", rows=6)
    step, beta, smoothed = linalg.expm(0.7 * GENERATOR), np.ones(len(X)), []
    for belief, likelihood in zip(beliefs[::-1], likelihoods[::-1], strict=True):
        smoothed.insert(0, belief * beta / (belief @ beta))
        beta = step @ (beta * likelihood)
    mean, sd = smoothed @ X, np.sqrt(smoothed @ X**2 - (smoothed @ X) ** 2)
    result = rn.smooth(model, data, method, seed=1)
    slack = min(SLACK.get(method, 0.1), 0.15)
    assert abs(beliefs @ X - mean).max() > 0.2 * sd.max()
    np.testing.assert_array_less(abs(result.mean[:, 0] - mean), slack * sd)
    np.testing.assert_allclose(result.sd[:, 0], sd, rtol=slack)
