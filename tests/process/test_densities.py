"""Every law's density, tails, moments and draws, against scipy and mpmath."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.model.columns import with_extra_columns
from rn_ssm.model.families import FAMILIES
from rn_ssm.model.model import network_of
from rn_ssm.process.densities import log_density

COUNTS = np.arange(400)


def on_counts(masses):
    return stats.rv_discrete(values=(COUNTS, masses / masses.sum()))


def inflated(plain, p_zero):
    return on_counts((1 - p_zero) * plain.pmf(COUNTS) + p_zero * (COUNTS == 0))


def rounded(mean, sd):
    return on_counts(-np.diff(stats.norm.sf(COUNTS + 0.5, mean, sd), prepend=1))


CASES = [
    ("Normal", (3, 2), stats.norm(3, 2)),
    ("LogNormal", (1, 0.5), stats.lognorm(0.5, scale=math.e)),
    ("Poisson", (6.5,), stats.poisson(6.5)),
    ("NegativeBinomial", (6, 2), stats.nbinom(2, 0.25)),
    ("Binomial", (12, 0.4), stats.binom(12, 0.4)),
    ("RoundedNormal", (1.2, 2), rounded(1.2, 2)),
    ("RoundedNormal", (4, 9), rounded(4, 9)),
    ("BetaBinomial", (12, 2, 3.5), stats.betabinom(12, 2, 3.5)),
    ("StudentT", (9, 3, 2), stats.t(9, 3, 2)),
    ("ZeroInflatedPoisson", (6.5, 0.3), inflated(stats.poisson(6.5), 0.3)),
    ("ZeroInflatedNegativeBinomial", (6, 2, 0.3), inflated(stats.nbinom(2, 0.25), 0.3)),
    ("Gamma", (3, 0.5), stats.gamma(3, scale=2)),
    ("Beta", (2, 3), stats.beta(2, 3)),
    ("Uniform", (0.2, 7), stats.uniform(0.2, 6.8)),
    ("LogUniform", (0.2, 7), stats.loguniform(0.2, 7)),
    ("Exponential", (0.25,), stats.expon(scale=4)),
    ("HalfNormal", (4,), stats.halfnorm(scale=4)),
]


def test_every_family_is_tested_and_has_its_own_code():
    assert {name for name, *_ in CASES} | {"Exactly"} == set(FAMILIES)
    assert len({each.code for each in FAMILIES.values()}) == len(FAMILIES)


@pytest.mark.parametrize(("name", "arguments", "law"), CASES, ids=[x[0] for x in CASES])
def test_a_family_agrees_with_scipy(name, arguments, law):
    record = FAMILIES[name]
    x = np.array([-1, 0, 0.3, 1, 4, 4.5, 5, 11, 12, 13])
    at = law.pmf(x) if record.is_discrete else np.zeros(len(x))
    expected = {
        "": at if record.is_discrete else law.pdf(x),
        " <": law.cdf(x) - at,
        " <=": law.cdf(x),
        " >": law.sf(x),
        " >=": law.sf(x) + at,
    }
    for sign, values in expected.items():
        found = np.exp(log_density(name + sign, x, *arguments))
        np.testing.assert_allclose(found, values, rtol=1e-9, atol=1e-14, err_msg=sign)
    assert log_density(name, 1, *arguments) == log_density(name, x, *arguments)[3]
    np.testing.assert_allclose(record.moments(*arguments), law.stats(), rtol=1e-5)

    draws = record.sample(np.random.default_rng(1), 20_000, *arguments)
    below = (draws[:, None] <= x).mean(axis=0)
    chance = np.clip(law.cdf(x), 0, 1)
    assert (abs(below - chance) <= 4.5 * np.sqrt(chance * (1 - chance) / len(draws)) + 1e-9).all()

    bijector = record.bijector(*arguments)
    u = bijector.coordinate(0.3)
    slope = (bijector.value(u + 1e-6) - bijector.value(u - 1e-6)) / 2e-6
    assert (bijector.value(u), math.exp(bijector.log_slope(u))) == pytest.approx((0.3, slope))


def normal_between(low, high):
    return mpmath.ncdf(-low) - mpmath.ncdf(-high)


def beta_binomial(y, n, a, b):
    return mpmath.binomial(n, y) * mpmath.beta(y + a, n - y + b) / mpmath.beta(a, b)


def lower_beta(a, b, x):
    return mpmath.betainc(a, b, 0, x, regularized=True)


FAR_OUT = [
    ("RoundedNormal", 1000, (10, 3), lambda m: normal_between(m(989.5) / 3, m(990.5) / 3)),
    ("RoundedNormal", 1, (100, 2.5), lambda m: normal_between(m(98.5) / 2.5, m(99.5) / 2.5)),
    ("RoundedNormal", 0, (5000, 20), lambda m: mpmath.ncdf(-m(4999.5) / 20)),
    ("RoundedNormal", 2e9, (1e9, 1e8), lambda m: normal_between(10 - m(5e-9), 10 + m(5e-9))),
    ("Normal >", 500, (0, 1), lambda m: mpmath.ncdf(-500)),
    ("Poisson <", 5, (1e5,), lambda m: mpmath.gammainc(5, 1e5, regularized=True)),
    ("Poisson >", 1000, (0.01,), lambda m: mpmath.gammainc(1001, 0, 0.01, regularized=True)),
    ("Poisson <=", 1e4, (1e4,), lambda m: mpmath.gammainc(10_001, 1e4, regularized=True)),
    ("NegativeBinomial >", 9000, (3, 2), lambda m: lower_beta(9001, 2, m(3) / 5)),
    ("NegativeBinomial <", 3, (9, 1e14), lambda m: mpmath.gammainc(3, 9, regularized=True)),
    ("Binomial <=", 2, (5000, 0.5), lambda m: lower_beta(4998, 3, 0.5)),
    ("Binomial", 1, (1e12, 1e-12), lambda m: mpmath.exp(-1)),
    ("StudentT >", 1e50, (8, 0, 1), lambda m: lower_beta(4, 0.5, 8 / m(1e100)) / 2),
    ("StudentT", 3, (1e14, 0, 1), lambda m: mpmath.npdf(3)),
    ("BetaBinomial", 4000, (4000, 2, 900), lambda m: beta_binomial(4000, 4000, 2, 900)),
    (
        "BetaBinomial >",
        100,
        (300, 2, 9000),
        lambda m: sum(beta_binomial(y, 300, 2, 9000) for y in range(101, 301)),
    ),
    ("ZeroInflatedPoisson", 0, (1e4, 0), lambda m: mpmath.exp(-10_000)),
]


@pytest.mark.parametrize(("name", "x", "arguments", "mass"), FAR_OUT)
def test_far_tails_keep_their_digits(name, x, arguments, mass):
    with mpmath.workdps(50):
        expected = float(mpmath.log(mass(mpmath.mpf)))
    assert log_density(name, x, *arguments) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("law", "point"),
    [
        ("Normal(X, sqrt(X))", 0),
        ("StudentT(3, X + 2, X)", 2),
        ("LogNormal(X, X)", 1),
        ("RoundedNormal(X + 2.4, X)", 2),
        ("NegativeBinomial(X, X)", 0),
        ("NegativeBinomial(3, X)", 0),
        ("Binomial(X, X / (X + X^2))", 0),
        ("BetaBinomial(4, 1, X)", 4),
        ("ZeroInflatedNegativeBinomial(X, 1 / X, 0.1)", 0),
    ],
)
def test_a_state_at_the_edge_of_a_law_is_a_point_mass(law, point):
    model = rn.parse(f"X -> 0 @ 1\nobserve y ~ {law}")
    at_point, beside = (model.observation_logpdf([[0], [9]], 0, [y]) for y in (point, point + 1))
    assert (at_point[0], beside[0]) == (0, -np.inf)
    assert np.isfinite(at_point[1])
    assert rn.simulate(model, [1], n=3, seed=1).data(0)["y"].item() == point


def test_extra_columns_score_replicates_and_bounds():
    text = "X -> 0 @ 1\nobserve y ~ Poisson(X)\n"
    text += "observe a, b ~ MultivariateNormal([X, X], [[1, 0.5], [0.5, 1]])"
    model = rn.parse(text)
    extras = [("b", None), ("y", "<"), ("y", None), ("a", None)]
    wide, positions = with_extra_columns(model, extras)
    assert network_of(wide).source_columns == ("y", "a", "b", "a", "b", "y", "y")
    assert positions == [4, 5, 6, 3]
    assert str(wide) == str(model)
    assert with_extra_columns(wide, [])[0] == model != wide

    row = [2, np.nan, np.nan, np.nan, 3.5, 5, 4]
    poisson = stats.poisson(3)
    expected = poisson.logpmf([2, 4]).sum() + poisson.logcdf(4) + stats.norm.logpdf(0.5)
    assert wide.observation_logpdf([[3]], 0, row) == pytest.approx([expected])
    with pytest.raises(rn.InputError, match="cannot be censored"):
        with_extra_columns(model, [("a", ">")])
