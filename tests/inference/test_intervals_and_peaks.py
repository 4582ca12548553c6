"""Estimates that are tiny beside their priors, and likelihoods with several equal peaks."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import rn_ssm as rn
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.objective import log_posterior
from rn_ssm.inference.optimise.peaks import find_peaks
from tests.oracles import table

COUNTS = table(range(1, 5), y=[52, 47, 55, 46])
TIMES = np.arange(1, 17) / 2
TRANSLATION = """
    M -> M + G @ 5
    M -> 0 @ a
    G -> 0 @ b
    M = 2000
    observe y ~ Normal(G, 400)
"""
RATES = "a ~ LogNormal(0, 1)\nb ~ LogNormal(0, 1)"


def arrivals(prior, scale=1):
    return rn.parse(f"n: 0 -> X @ k / {scale}\nk ~ {prior}\nobserve y ~ Normal(n, 3)")


def expected_interval():
    """A normal belief makes each row N(k, k + 9)."""

    def depth(k):
        return -stats.norm.logpdf(COUNTS["y"], k, np.sqrt(k + 9)).sum()

    top = optimize.minimize_scalar(depth, (40, 60))
    return [optimize.brentq(lambda k: depth(k) - top.fun - 1.92, top.x, x) for x in (20, 90)]


def glow(a, b):
    return table(TIMES, y=10000 * (np.exp(-a * TIMES) - np.exp(-b * TIMES)) / (b - a))


@pytest.mark.parametrize(
    ("prior", "scale"),
    [
        ("Uniform(1e-5, 1e5)", 1),
        ("Uniform(0, 1e12)", 1),
        ("Uniform(0, 1)", 1e-7),
        ("Beta(1, 1)", 1e-6),
        ("HalfNormal(1e8)", 1),
        ("Uniform(-1e5, 1e5)", 1),
        ("Normal(0, 1e5)", 1),
    ],
)
def test_an_estimate_that_is_tiny_beside_its_prior_has_its_interval(prior, scale):
    fitted = rn.fit(arrivals(prior, scale), COUNTS, "gpf")
    expected = scale * np.array(expected_interval())
    np.testing.assert_allclose(expected / scale, [42.6, 57.6], atol=0.06)
    np.testing.assert_allclose(fitted.interval("k"), expected, rtol=0.005)
    np.testing.assert_allclose(fitted.summary().loc["k", ["low", "high"]], expected, rtol=0.012)
    assert fitted.se["k"] == pytest.approx(3.8 * scale, rel=0.02)
    profile = fitted.profile("k")
    low, high = profile.index[[0, -1]]
    assert 30 * scale < low < expected[0] < expected[1] < high < 70 * scale
    assert not fitted.warnings


def test_so_has_one_that_is_as_near_to_its_upper_bound():
    model = rn.parse("n: 0 -> X @ 1e8 * (1 - p)\np ~ Uniform(0, 1)\nobserve y ~ Normal(n, 3)")
    ends = 1e8 * (1 - np.array(rn.fit(model, COUNTS, "gpf").interval("p")))
    np.testing.assert_allclose(ends[::-1], expected_interval(), rtol=0.005)


def test_a_mass_action_rate_under_a_flat_prior(sir, school):
    text = "S + I -> 2 I @ beta\nI -> 0 @ gamma\nS = 762\nI = 1\nobserve in_bed ~ Poisson(I)"
    model = rn.parse(f"{text}\nbeta ~ Uniform(0, 10)\ngamma ~ Uniform(0, 100)")
    expected = rn.fit(sir, school, "gpf").summary().div([763, 1], axis=0)
    np.testing.assert_allclose(rn.fit(model, school, "gpf").summary(), expected, rtol=0.01)


@pytest.mark.parametrize("top", [10, 1e7])
def test_an_estimate_of_zero_has_the_other_end_of_its_interval(top):
    model = rn.parse(f"n: 0 -> X @ k\nk = 1\nk ~ Uniform(0, {top})\nobserve y ~ Exactly(n)")
    with pytest.warns(rn.FilterWarning, match="stopped at the bound 0"):
        fitted = rn.fit(model, COUNTS * 0, "exact", starts=1)
    assert fitted.interval("k") == pytest.approx((0, 1.92 / 4), rel=0.06)
    profile = fitted.profile("k")
    np.testing.assert_allclose(profile, -4 * profile.index, atol=1e-6)
    assert 1.92 / 4 < profile.index[-1] < 1


def test_particles_give_a_tiny_estimate_its_interval():
    fitted = rn.fit(arrivals("Uniform(1e-5, 1e5)"), COUNTS, "bootstrap:100", starts=2, workers=1)
    assert not fitted.warnings
    np.testing.assert_allclose(fitted.interval("k"), expected_interval(), rtol=0.04)


def test_the_gradient_holds_at_a_tiny_value():
    wide, plain = (rn.Likelihood(arrivals(f"Uniform(0, {x})"), COUNTS, "gpf") for x in (1e12, 100))
    assert wide.grad([40]) == pytest.approx(plain.grad([40]), rel=1e-4)


@pytest.mark.parametrize("values", [RATES, "a = 2\nb = 0.1"], ids=["priors", "no priors"])
def test_two_rates_that_can_be_swapped_give_two_peaks(values):
    with pytest.warns(rn.FilterWarning, match="has 2 peaks .* a = 0.3"):
        fitted = rn.fit(rn.parse(TRANSLATION + values), glow(1.2, 0.3), "gpf", ["a", "b"], starts=2)
    peaks = fitted.peaks.sort_values("a")
    np.testing.assert_allclose(peaks[["a", "b"]], [[0.3, 1.2], [1.2, 0.3]], rtol=0.02)
    assert fitted.peaks.loc[1, "a"] == pytest.approx(fitted.params["a"])
    assert fitted.se["a"] < 0.15 * fitted.params["a"]
    low, high = fitted.summary().loc["a", ["low", "high"]]
    assert 0.2 < low < 0.3 < 1.2 < high < 1.5
    assert fitted.interval("a") == (low, high)
    profile = fitted.profile("a", [low, high])
    np.testing.assert_allclose(profile, fitted.loglik - 1.92, atol=0.15)
    assert "peak" in repr(fitted)


def test_a_swap_may_need_a_third_value_rescaled():
    text = "M -> G @ a\nG -> 0 @ b\nM = 1e6\nobserve y ~ Normal(c * G, 200)\n"
    text += "a = 1\nb = 0.2\nc = 0.01"
    with pytest.warns(rn.FilterWarning, match="has 2 peaks"):
        fitted = rn.fit(rn.parse(text), glow(1.2, 0.3), "gpf", ["a", "b", "c"], starts=2)
    np.testing.assert_allclose(fitted.peaks["a"] * fitted.peaks["c"], 0.01, rtol=0.01)


@pytest.mark.slow
def test_three_stages_in_any_order():
    text = "A -> B @ a\nB -> C @ b\nC -> D @ c\nA = 1e8\nobserve y ~ Normal(D, 2e5)\n"
    model = rn.parse(text + "a = 0.4\nb = 1\nc = 3")
    data = rn.simulate(model.with_step(0.001), TIMES, seed=1).data(0)
    with pytest.warns(rn.FilterWarning, match="has 6 peaks"):
        fitted = rn.fit(model, data, "lna", ["a", "b", "c"])
    orders = {tuple(row.argsort()) for row in fitted.peaks[["a", "b", "c"]].to_numpy()}
    assert orders == set(itertools.permutations(range(3)))


def test_each_series_may_have_its_own_two_peaks():
    data = pd.concat({"x": glow(1.2, 0.3), "z": glow(2, 0.2)}, names=["cell"])
    model = rn.parse(f"{TRANSLATION}a = 2 per series\nb = 0.1 per series")
    with pytest.warns(rn.FilterWarning, match="peaks"):
        summary = rn.fit(model, data, "gpf", ["a", "b"], starts=2).summary()
    assert (summary["low"] < [0.3, 0.3, 0.2, 0.2]).all()
    assert (summary["high"] > [1.2, 1.2, 2, 2]).all()


@pytest.mark.parametrize("rate", ["a * b", "a + b"])
def test_a_ridge_is_one_peak(rate):
    model = rn.parse(f"n: 0 -> X @ {rate}\na = 5\nb = 9\nobserve y ~ Normal(n, 3)")
    with pytest.warns(rn.FilterWarning, match="cannot identify"):
        assert len(rn.fit(model, COUNTS, "gpf", ["a", "b"]).peaks) == 1


def test_a_sampler_is_offered_each_peak_with_its_curvature():
    density = LogDensity.of(rn.parse(TRANSLATION + RATES), glow(1.2, 0.3), "gpf", None)
    one, other = find_peaks(density, log_posterior, 2, np.random.default_rng(1))
    np.testing.assert_allclose(one.point, other.point[::-1], atol=0.02)
    np.testing.assert_allclose(one.information, other.information[::-1, ::-1], rtol=0.3)
