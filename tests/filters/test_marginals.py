import pickle

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.filters.marginals import Normals, Samples
from rn_ssm.filters.summaries import summarise_columns
from rn_ssm.numerics.resampling import systematic
from tests.oracles import table

LEVELS = [0.001, 0.01, 0.05, 0.3, 0.5, 0.9, 0.99, 0.999]
SHAPES = {
    "long tail": lambda z: np.rint(140 * np.exp(2.5 * z)),
    "narrow, with an outlier": lambda z: np.where(z < z.max(), np.rint(1e6 + 100 * z), 1e12),
    "wide": lambda z: np.rint(1e6 + 1e5 * z),
    "half extinct": lambda z: np.rint(np.maximum(1e5 * z, 0)),
    "two far humps": lambda z: np.rint(20 * z + np.where(z < 0.5, 100, 1e7)),
    "below one": lambda z: 0.3 + 0.01 * z,
    "negative": lambda z: -np.exp(3 * z),
}


def summarise(values, weights):
    return summarise_columns(values[:, None], weights[None], np.zeros(1, dtype=np.int64))[0]


@pytest.mark.parametrize("size", [40, 3000, 100_000])
@pytest.mark.parametrize("shape", SHAPES.values(), ids=list(SHAPES))
def test_quantiles_are_those_of_the_members(shape, size):
    rng = np.random.default_rng(size)
    values = shape(rng.standard_normal(size))
    weights = rng.dirichlet(np.full(size, 3))
    summary = summarise(values, weights)
    assert len(pickle.dumps(summary)) < 26_000
    for q in LEVELS:
        # The summary may cost as much as the sampling error of 1,000 draws, and a few members.
        slack = 0.03 * (q * (1 - q)) ** 0.5 + min(8 / size, 0.005)
        found = summary.quantile(q)
        assert weights[values < found].sum() - slack <= q <= weights[values <= found].sum() + slack
        assert summary.cdf(found) == pytest.approx(weights[values <= found].sum(), abs=slack)


@pytest.mark.parametrize(
    ("name", "mode", "within"),
    [
        ("long tail", 0, 1),
        ("narrow, with an outlier", 1e6, 40),
        ("wide", 1e6, 2e4),
        ("half extinct", 0, 0),
        ("two far humps", 100, 8),
        ("below one", 0.3, 0.002),
    ],
)
def test_modes(name, mode, within):
    values = SHAPES[name](np.random.default_rng(1).standard_normal(100_000))
    summary = summarise(values, np.full(len(values), 1e-5))
    assert summary.mode() == pytest.approx(mode, abs=within)


def test_equal_fractional_members_are_one_point():
    summary = summarise(np.full(600, -0.25), np.full(600, 1 / 600))
    assert summary.quantile(0.1) == summary.quantile(0.9) == summary.mode() == -0.25
    assert (summary.cdf(-0.26), summary.cdf(-0.25)) == pytest.approx((0, 1))


def test_the_median_of_a_long_tailed_prediction():
    model = rn.parse(
        "species L\n0 -> X ; exp(L/20 - 5)\nL ~ Normal(200, 50)\nobserve y ~ Poisson(X)"
    )
    result = rn.filter(model, table([1], y=[np.nan]), "bootstrap:4000", seed=1)
    # The median of log X has the standard error 2.5 √(π/2n).
    error = 2.5 * (np.pi / 8000) ** 0.5
    assert np.log(result.quantile(0.5).sel(species="X").item()) == pytest.approx(5, abs=4 * error)


def test_the_mode_of_long_tailed_draws():
    law = stats.lognorm(2.5, scale=1000)
    draws = law.ppf((np.arange(4000) + 0.5) / 4000).reshape(-1, 1, 1)
    assert law.cdf(Samples(draws[0], draws[0], draws).mode().item()) < 0.02


def test_only_counts_are_clipped_at_zero():
    normals = Normals(np.array([[-1.0, -1.0]]), np.ones((1, 2)), reals=1)
    assert normals.mean().tolist() == normals.quantile(0.5).tolist() == [[0, -1]]
    assert normals.cdf(np.array([[-1.0, -1.0]])).tolist() == [[0, 0.5]]


def test_systematic_resampling_inverts_the_cumulative_weights():
    weights = np.random.default_rng(0).exponential(size=50) * np.resize([0, 1, 1, 0, 0], 50)
    for size in (1, 7, 400):
        levels = (np.arange(1, size + 1) - np.random.default_rng(size).random()) / size
        expected = np.searchsorted(weights.cumsum() / weights.sum(), levels)
        found = systematic(weights, size, np.random.default_rng(size))
        np.testing.assert_array_equal(found, expected)
