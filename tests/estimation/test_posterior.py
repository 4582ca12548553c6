"""`posterior=` in `filter` and `smooth`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import table

ARRIVALS = rn.parse("0 -> X @ k\nk ~ Gamma(8, 2)\ntwice := 2 * X\nobserve y ~ Exactly(X)")
RATES = stats.gamma.ppf((np.arange(50) + 0.5) / 50, 8, scale=0.5)


def test_a_filter_over_a_gamma_posterior_is_negative_binomial():
    draws = pd.DataFrame({"k": RATES})
    result = rn.filter(ARRIVALS, table([1], y=[5]), "exact", [3], 1, posterior=draws, workers=1)
    assert result.mean.item() == pytest.approx(5 + 2 * RATES.mean(), rel=1e-6)
    assert result.sd.item() ** 2 == pytest.approx(2 * RATES.mean() + 4 * RATES.var(), rel=1e-5)
    levels = [0.1, 0.5, 0.9]
    expected = 5 + stats.nbinom.ppf(levels, 8, 0.5)
    np.testing.assert_allclose(result.quantile(levels).values.ravel(), expected, atol=1)
    assert result.loglik == pytest.approx(stats.poisson.logpmf(5, RATES).mean())
    assert result.derived.mean.item() == pytest.approx(2 * result.mean.item(), rel=1e-6)


def test_a_smoother_mixes_each_series_own_draws(close_figures):
    model = rn.parse("0 -> X @ k\nk ~ Gamma(8, 2) per series\nobserve y ~ Normal(X, 2)")
    data = pd.concat({"a": table([1, 2], y=[3, 9]), "b": table([1, 2], y=[20, 45])}, names=["site"])
    draws = pd.DataFrame({"k[a]": [3.0, 5.0], "k[b]": [18.0, 26.0]})
    result = rn.smooth(model, data, "gpf", posterior=draws, workers=1)
    each = [
        rn.smooth(model.with_params(k={"a": a, "b": b}), data, "gpf") for a, b in draws.to_numpy()
    ]
    np.testing.assert_allclose(result.mean, (each[0].mean + each[1].mean) / 2)
    within = (each[0].sd ** 2 + each[1].sd ** 2) / 2
    np.testing.assert_allclose(result.sd**2, within + (each[0].mean - each[1].mean) ** 2 / 4)
    assert result.plot().axes[0].get_ylabel() == "X"


@pytest.mark.parametrize(
    ("draws", "message"),
    [({"k[a]": [1.0]}, "per series"), ({"k": ["one"]}, "must be numbers"), ({"k": []}, "no draws")],
)
def test_bad_draws(draws, message):
    with pytest.raises(rn.InputError, match=message):
        rn.filter(ARRIVALS, table([1], y=[5]), posterior=pd.DataFrame(draws))


def test_data_without_a_label_are_said_to_be_a_new_series():
    model = rn.parse("0 -> X @ k\nk ~ Gamma(9, 1) per series\nobserve y ~ Normal(X, 9)")
    draws = pd.DataFrame({"k[a]": np.linspace(8, 10, 30)})
    with pytest.warns(rn.FilterWarning, match="k for each series, but the data have no label"):
        rn.filter(model, pd.DataFrame({"time": [1], "y": [9]}), "lna", posterior=draws, seed=1)
