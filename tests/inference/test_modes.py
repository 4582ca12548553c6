"""Posteriors with several peaks are sampled in proportion."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import rn_ssm as rn
from tests.oracles import table

EXPRESSION = """
M -> M + G @ 50
M -> 0 @ a
G -> 0 @ b
M = 2000
observe y ~ Normal(G, 2500)
"""
TIMES = np.arange(1.0, 13)
# The mean of G is the same if the two rates are swapped.
CURVE = table(TIMES, y=1e5 * (np.exp(-0.2 * TIMES) - np.exp(-TIMES)) / 0.8)


def exact_share(model, priors):
    """The posterior chance that a < b, by quadrature over both peaks."""
    loglik = rn.Likelihood(model, CURVE, "lna", ["a", "b"])
    slow, fast = np.geomspace(0.15, 0.27, 25), np.geomspace(0.75, 1.35, 25)

    def log_mass(firsts, seconds):
        logs = [
            loglik([a, b]) + priors[0].logpdf(a) + priors[1].logpdf(b) + np.log(a * b)
            for a in firsts
            for b in seconds
        ]
        return special.logsumexp(logs)

    return special.expit(log_mass(slow, fast) - log_mass(fast, slow))


@pytest.mark.parametrize(("centre", "chains"), [(-0.8, 4), (0.5, 1)], ids=["equal", "unequal"])
def test_decay_rates_that_can_be_swapped(centre, chains):
    model = rn.parse(f"{EXPRESSION}a ~ LogNormal({centre}, 1)\nb ~ LogNormal(-0.8, 1)")
    share = exact_share(model, [stats.lognorm(1, scale=np.exp(x)) for x in (centre, -0.8)])
    assert share == pytest.approx(0.5 if chains > 1 else 0.11, abs=0.06)
    draws = rn.sample(model, CURVE, "lna", chains=chains, seed=1, workers=1).posterior
    error = np.sqrt(share * (1 - share) / 300)
    np.testing.assert_allclose((draws["a"] < draws["b"]).mean("draw"), share, atol=4 * error)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["", " per series"], ids=["shared", "own"])
def test_so_are_those_of_many_series(suffix):
    priors = f"a ~ LogNormal(-0.8, 1){suffix}\nb ~ LogNormal(-0.8, 1){suffix}"
    model = rn.parse(f"{EXPRESSION.replace('50', 'k', 1)}{priors}\nk ~ Normal(50, 1) per series")
    data = pd.concat({"x": CURVE, "y": CURVE}, names=["cell"])
    draws = rn.sample(model, data, "lna", chains=2, seed=1, workers=1).posterior
    np.testing.assert_allclose((draws["a"] < draws["b"]).mean("draw"), 0.5, atol=0.15)


def test_a_low_broad_peak_gets_its_mass_under_a_noisy_likelihood():
    # The reading is met at a = −1, and at a = 3, where the signal is a third as steep.
    text = "X -> 0 @ 0\na ~ Normal(1, 3)\nobserve y ~ Normal(X + max(-9 * a, 3 * a), 0.3)"
    result = rn.sample(
        rn.parse(text), table([1], y=[9]), "bootstrap:2", seed=1, workers=1, chains=2
    )
    assert (result.posterior["a"] > 0).mean() == pytest.approx(0.75, abs=0.07)


@pytest.mark.parametrize("seed", [8, 13])
def test_a_mirrored_mode_is_found_when_the_best_scattered_points_share_a_hill(seed):
    model = rn.parse("0 -> X @ 10\na = 3\na ~ Normal(3, 15)\nobserve y ~ Normal(X + a^2, 15)")
    data = pd.DataFrame({"time": [1, 2, 3], "y": [110, 125, 128]})
    draws = rn.sample(model, data, "gpf", 400, 2, seed=seed, workers=1).posterior["a"]
    # The modes are at ±10, where the prior's ratio is exp(−120 / 450).
    assert (draws < 0).mean() == pytest.approx(1 / (1 + np.exp(120 / 450)), abs=0.1)
