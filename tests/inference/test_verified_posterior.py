"""By default, `sample` gives the exact posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import rn_ssm as rn
from tests.inference.moments import quadrature
from tests.oracles import table

ARRIVALS = rn.parse("arrival: 0 -> X @ k\nk ~ Gamma(2, 1)\nobserve y ~ Exactly(arrival)")
COUNTS = table(range(1, 7), y=[0, 1, 3, 0, 0, 0])


def assert_promise(draws, mean, sd):
    assert float(draws.mean()) == pytest.approx(mean, abs=0.2 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.15)


def test_weights_mend_what_gpf_has_wrong_and_the_answer_repeats():
    model = rn.parse(str(ARRIVALS).replace("Gamma(2, 1)", "Gamma(20, 20)"))
    first, second = (rn.sample(model, COUNTS, chains=2, workers=1) for _ in range(2))
    mean, sd = 24 / 26, np.sqrt(24) / 26
    assert_promise(first.posterior["k"], mean, sd)
    assert first.approximate_posterior["k"].mean() > mean + 0.2 * sd
    assert first.attrs["evidence"].startswith("gpf, corrected by")
    assert first.posterior.identical(second.posterior)


def test_weights_that_leave_too_few_draws_give_way_to_an_unbiased_chain():
    result = rn.sample(ARRIVALS, COUNTS, chains=2, workers=1)
    assert_promise(result.posterior["k"], 6 / 7, np.sqrt(6) / 7)
    assert not len(result.attrs["warnings"])


@pytest.mark.slow
def test_the_boarding_school(sir, school):
    result = rn.sample(sir, school, workers=1)
    assert_promise(result.posterior["beta"], 1.846, 0.122)
    assert_promise(result.posterior["gamma"], 0.4798, 0.0215)
    assert result.attrs["method"] == "gpf"


def test_a_peak_that_weights_cannot_see_is_found():
    # A gene that is seldom on explains the reading as well as a high background does.
    text = "G -> 0 @ 0\nG ~ Binomial(1, 0.02)\na ~ Normal(0, 3)\nobserve y ~ Normal(a + 8 * G, 1)"
    model, data = rn.parse(text), table([1], y=[8])
    exact = quadrature(
        rn.Likelihood(model, data, "exact"), stats.norm(0, 3), np.arange(-6, 14, 0.2)
    )
    weighted = rn.sample(model, data, correct="exact", chains=2, seed=1, workers=1)
    assert weighted.attrs["method"] == "gpf"
    assert weighted.posterior["a"].std() < 0.5 * exact[1]
    result = rn.sample(model, data, chains=2, workers=1)
    assert_promise(result.posterior["a"], *exact)
    assert "lacks a part of the posterior" in result.attrs["evidence"]


@pytest.mark.slow
def test_a_tail_in_which_the_epidemic_dies_out_by_chance():
    model = rn.parse(
        "S + I -> 2 I @ beta / 40\nI -> 0 @ 1\nS = 39\nI = 1\nbeta ~ LogNormal(0.7, 0.7)\n"
        "observe y ~ Poisson(I)"
    )
    data, grid = table([1, 2, 3], y=0), np.linspace(0.05, 25, 120)
    prior = stats.lognorm(0.7, scale=np.exp(0.7))
    mean, sd = quadrature(rn.Likelihood(model, data, "exact"), prior, grid)
    assert_promise(rn.sample(model, data, chains=2, workers=1).posterior["beta"], mean, sd)


@pytest.mark.slow
def test_a_model_that_gpf_refuses():
    text = "0 -> X @ k\nwhen X > 4: X = 0\nk ~ Gamma(4, 2)\nobserve y ~ Normal(X, 0.7)"
    model, data = rn.parse(text), table([1, 2, 3], y=[2, 4, 1])
    arrivals = np.arange(60)

    def loglik(k):
        """X is the number of arrivals, modulo 5."""
        moves = np.bincount(arrivals % 5, stats.poisson.pmf(arrivals, *k))
        masses = np.eye(5)[0]
        for y in data["y"]:
            masses = linalg.circulant(moves) @ masses * stats.norm.pdf(y, range(5), 0.7)
        return np.log(masses.sum())

    exact = quadrature(loglik, stats.gamma(4, scale=0.5), np.linspace(0.05, 10, 100))
    assert_promise(rn.sample(model, data, chains=2, workers=1).posterior["k"], *exact)


@pytest.mark.slow
def test_large_counts_are_verified_without_paths():
    text = "0 -> X @ k\nX -> 0 @ 1\nk ~ Normal(2e7, 1e5)\nobserve y ~ Normal(X, 3000)"
    result = rn.sample(rn.parse(text), table([1], y=[1.27e7]), draws=300, chains=2, workers=1)
    share = 1 - np.exp(-1)
    precision = 1e-10 + share**2 / (9e6 + 1.27e7)
    mean = (2e7 * 1e-10 + share * 1.27e7 / (9e6 + 1.27e7)) / precision
    assert_promise(result.posterior["k"], mean, precision**-0.5)
    assert result.attrs["evidence"].startswith("gpf, verified at")


@pytest.mark.slow
def test_a_hierarchy_of_low_counts():
    text = "0 -> X @ k\nk ~ Gamma(3, b) per series\nb ~ Gamma(2, 1)\nobserve y ~ Exactly(X)"
    totals = np.array([2, 9, 5, 0])
    data = pd.concat({i: table([2], y=[y]) for i, y in enumerate(totals)}, names=["site"])
    draws = rn.sample(rn.parse(text), data, chains=2, workers=1).posterior
    b = (np.arange(4000)[:, None] + 0.5) / 200
    logs = stats.nbinom.logpmf(totals, 3, b / (b + 2)).sum(axis=1) + stats.gamma.logpdf(b[:, 0], 2)
    weights = special.softmax(logs)
    means = weights @ np.hstack([b, (3 + totals) / (b + 2)])
    squares = weights @ np.hstack([b**2, (3 + totals) * (4 + totals) / (b + 2) ** 2])
    for each, mean, square in zip([draws["b"], *draws["k"].T], means, squares, strict=True):
        assert_promise(each, mean, np.sqrt(square - mean**2))


def test_with_too_small_a_budget_it_says_what_was_tried():
    with pytest.raises(rn.FilterError, match=r"filter would not do.*budget=1e-07.*name a method"):
        rn.sample(ARRIVALS, COUNTS, rn.method("auto", budget=1e-8), 20, 1, tune=0, workers=1)


def test_a_model_that_is_invalid_everywhere_is_an_input_error():
    model = rn.parse("0 -> X @ k\nk ~ Uniform(-2, -1)\nobserve y ~ Poisson(X)")
    with pytest.raises(rn.InputError, match="No starting point.*not negative"):
        rn.sample(model, COUNTS)
