"""By default, `fit` and `Likelihood` give the maximum of the exact likelihood."""

import pickle

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import table

ARRIVALS = "arrival: 0 -> X @ k\nk = {}\nobserve y ~ Exactly(arrival)"
RARE = table(range(1, 13), y=[0, 1, 3, 0, 0, 0, 0, 2, 0, 0, 1, 0])


def assert_promise(fitted, name, estimate, se):
    assert fitted.params[name] == pytest.approx(estimate, abs=0.2 * se)
    assert fitted.se[name] == pytest.approx(se, rel=0.15)


@pytest.mark.parametrize("start", [1e-4, 1, 1e5])
def test_rare_counts_from_any_start(start):
    fitted = rn.fit(rn.parse(ARRIVALS.format(start)), RARE, free=["k"])
    assert_promise(fitted, "k", 7 / 12, np.sqrt(7) / 12)
    assert fitted.loglik == pytest.approx(stats.poisson.logpmf(RARE, 7 / 12).sum(), abs=0.5)


def test_large_counts_stay_on_the_fast_filter():
    data = table(range(1, 7), y=[50_210, 49_870, 50_020, 49_610, 50_330, 49_960])
    fitted = rn.fit(rn.parse(ARRIVALS.format(1e4)), data, free=["k"])
    assert fitted.method == "gpf"
    assert fitted.choices["evidence"] in repr(fitted)
    assert_promise(fitted, "k", 50_000, np.sqrt(50_000 / 6))


def test_a_model_that_only_particles_can_verify():
    """In steps of 1, a pure death process is binomial thinning."""
    model = rn.parse("step 1\nX -> 0 @ k\nX = 12\nk = 1\nobserve y ~ Exactly(X)")
    left = np.array([12, 9, 7, 7, 4, 2])
    fitted = rn.fit(model, table(range(1, 6), y=left[1:]), free=["k"], workers=1)
    survival = left[1:].sum() / left[:-1].sum()
    se = np.sqrt((1 - survival) / survival / left[:-1].sum())
    assert_promise(fitted, "k", -np.log(survival), se)
    assert "bootstrap" in fitted.method


@pytest.mark.slow
def test_the_boarding_school_has_the_exact_filters_maximum(sir, school):
    fitted = rn.fit(sir, school, workers=1)
    exact = rn.Likelihood(sir, school, "exact")
    top = np.array([fitted.params[name] for name in exact.names])
    height = exact(top)
    for step in np.diag([fitted.se[name] for name in exact.names]):
        ahead, behind = exact(top + step) - height, exact(top - step) - height
        assert abs(ahead - behind) / 2 / -(ahead + behind) < 0.2  # Newton's step, in errors
        assert -(ahead + behind) == pytest.approx(1, rel=0.35)


@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
def test_a_starting_count_stays_whole():
    model = rn.parse("step 1\nX -> 0 @ 0.3\nX = 9\nobserve y ~ Binomial(X, 0.8)")
    fitted = rn.fit(model, table([1], y=[12]), free=["X"], workers=1)
    counts = np.arange(12, 60)
    logliks = stats.binom.logpmf(12, counts, 0.8 * np.exp(-0.3))
    assert fitted.params["X"] in counts[logliks > logliks.max() - 0.1]


def test_a_likelihood_is_one_function_and_says_where_it_is_verified():
    data = table(range(1, 7), y=[5021, 4987, 5002, 4961, 5033, 4996])
    loglik = rn.Likelihood(rn.parse(ARRIVALS.format(1e3)), data, free=["k"])
    expected = stats.poisson.logpmf(data, 5010).sum()
    assert loglik([5010]) == pickle.loads(pickle.dumps(loglik))([5010])
    assert loglik([5010]) == pytest.approx(expected, abs=0.5)
    assert loglik.is_verified([5010])
    with pytest.warns(rn.FilterWarning, match="outside the region"):
        loglik([3000])
