import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.inference.mcmc.chain import Chain
from rn_ssm.reports.arviz_calls import quiet_arviz
from tests.oracles import table

# The posterior is Gamma(2 + 4, 1 + 6). The counts are so low that a Gaussian filter is off.
CONJUGATE = rn.parse("arrival: 0 -> X @ k\nk ~ Gamma(2, 1)\nobserve y ~ Exactly(arrival)")
COUNTS, POSTERIOR = table(range(1, 7), y=[0, 0, 4, 0, 0, 0]), stats.gamma(6, scale=1 / 7)
SHORT = pytest.mark.filterwarnings("ignore:.*(ESS|R-hat):rn_ssm.FilterWarning")


@pytest.fixture(scope="module")
def az():
    with quiet_arviz() as library:
        pass
    return library


@pytest.fixture(scope="module")
def corrected(sir, school):
    return rn.sample(sir, school, "gpf", correct="bridge:200", seed=1, workers=1)


def assert_moments(az, result, name, mean, sd, slack=0.0):
    """Within four Monte Carlo standard errors."""
    row = az.summary(result, var_names=[name], round_to="none").loc[name]
    assert row["mean"] == pytest.approx(mean, abs=4 * row["mcse_mean"] + slack)
    assert row["sd"] == pytest.approx(sd, abs=4 * row["mcse_sd"] + slack)


def test_the_corrected_posterior_of_the_boarding_school(az, corrected):
    assert_moments(az, corrected, "beta", 1.846, 0.122)
    assert_moments(az, corrected, "gamma", 0.4798, 0.0215)
    attrs = corrected.posterior.attrs
    assert attrs["k_hat"] < 0.7
    assert 500 < attrs["weights_ess"] < 1000
    moved = corrected.posterior["beta"].mean() - corrected.approximate_posterior["beta"].mean()
    assert attrs["shift_in_sds"][0] == pytest.approx(moved.item() / 0.122, abs=0.1)


def test_arviz_plots_and_saves_it(az, corrected, sir, tmp_path, close_figures):
    assert az.plot_trace(corrected).shape == (2, 2)
    assert "in_bed" in az.plot_ppc(corrected, num_pp_samples=10).get_xlabel()
    saved = az.from_netcdf(corrected.to_netcdf(str(tmp_path / "a.nc")))
    assert saved.posterior.equals(corrected.posterior)
    assert rn.parse(saved.attrs["model"]) == sir
    assert [saved.attrs[key] for key in ("method", "seed", "format_version")] == ["gpf", 1, 1]


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "exact", "draws": 300, "tune": 100},
        {"method": "bridge:60", "draws": 500, "tune": 200},
    ],
    ids=str,
)
def test_exact_methods_give_the_conjugate_posterior(az, settings):
    result = rn.sample(CONJUGATE, COUNTS, chains=2, seed=1, workers=1, **settings)
    assert_moments(az, result, "k", POSTERIOR.mean(), POSTERIOR.std())


def test_a_large_correction_is_right_but_warns_of_its_few_draws(az):
    with pytest.warns(rn.FilterWarning, match="corrected effective sample size"):
        result = rn.sample(CONJUGATE, COUNTS, "gpf", chains=2, correct="exact", seed=1, workers=1)
    assert_moments(az, result, "k", POSTERIOR.mean(), POSTERIOR.std())
    assert result.approximate_posterior["k"].mean() > POSTERIOR.mean() + 0.3


def test_with_every_cell_empty_it_returns_the_prior(az):
    priors = {
        "Normal(-3, 2)": stats.norm(-3, 2),
        "LogNormal(1, 0.4)": stats.lognorm(0.4, scale=np.e),
        "Gamma(3, 2)": stats.gamma(3, scale=0.5),
        "Beta(2, 5)": stats.beta(2, 5),
        "Uniform(-1, 4)": stats.uniform(-1, 5),
        "Exponential(4)": stats.expon(scale=0.25),
        "HalfNormal(3)": stats.halfnorm(scale=3),
        "Poisson(4)": stats.poisson(4),
    }
    lines = "".join(f"p{i} ~ {law}\n" for i, law in enumerate(priors))
    model = rn.parse(f"0 -> X @ p1\n{lines}observe y ~ Poisson(X)")
    result = rn.sample(model, table([1], y=[np.nan]), draws=3000, seed=1, workers=1)
    for i, law in enumerate(priors.values()):
        assert_moments(az, result, f"p{i}", law.mean(), law.std())
    predicted = result.posterior_predictive["y"].values
    assert predicted.mean() == pytest.approx(np.exp(1.08), abs=4 * predicted.std() / 20)


def test_invalid_values_are_rejected_counted_and_warned_of(az):
    model = rn.parse("0 -> X @ k\nk ~ Normal(0, 1)\nobserve y ~ Poisson(X)")
    with pytest.warns(rn.FilterWarning, match="proposals were rejected.*not negative"):
        result = rn.sample(model, table([1], y=[np.nan]), seed=1, workers=1)
    assert result.attrs["rejected"] == result.sample_stats["failed"].sum() > 200
    assert_moments(az, result, "k", stats.halfnorm.mean(), stats.halfnorm.std())


def test_no_start_says_why():
    model = rn.parse("X -> 0 @ k\nX = 3\nk ~ Gamma(2, 1)\nobserve y ~ Exactly(X)")
    with pytest.raises(rn.FilterError, match="No starting point.*At time 1, y = 5 is impossible"):
        rn.sample(model, table([1], y=[5]), "exact")


def test_short_chains_and_poor_weights_are_warned_of(sir, school):
    with pytest.warns(rn.FilterWarning) as caught:
        rn.sample(sir, school, draws=40, chains=2, correct="bootstrap:3", seed=1, workers=1)
    text = " ".join(str(each.message) for each in caught)
    assert "(ESS)" in text
    assert "cannot be trusted" in text


def test_chains_in_two_modes_are_warned_of():
    model = rn.parse("X -> 0 @ 0\nX = 1\na ~ Normal(0, 3)\nobserve y ~ Normal(X * a^2, 0.1)")
    with pytest.warns(rn.FilterWarning) as caught:
        rn.sample(model, table([1], y=[9]), draws=200, seed=1, workers=1)
    assert any("R-hat" in str(each.message) for each in caught)


@SHORT
def test_ctrl_c_returns_the_draws_so_far(sir, school, monkeypatch):
    whole = rn.sample(sir, school, draws=400, chains=2, tune=50, seed=1, workers=1)
    advance, calls = Chain.advance, itertools.count()

    def interrupted(*job):
        if next(calls) == 9:
            raise KeyboardInterrupt
        return advance(*job)

    monkeypatch.setattr(Chain, "advance", interrupted)
    with pytest.warns(rn.FilterWarning, match="Interrupted.*NOT corrected|ESS|R-hat"):
        part = rn.sample(sir, school, "gpf", 10**6, 2, "exact", seed=1, workers=1, tune=50)
    kept = part.posterior.sizes["draw"]
    assert (part.attrs["interrupted"], 0 < kept < 400) == (1, True)
    np.testing.assert_array_equal(part.posterior["beta"], whole.posterior["beta"][:, :kept])


@SHORT
def test_awkward_names_and_series_survive_a_file(az, tmp_path):
    model = rn.parse('0 -> X @ draw\ndraw ~ Gamma(5, 1)\nobserve "cells/ml" ~ Poisson(X)')
    rows = table([1, 2], **{"cells/ml": [4, 11]})
    data = pd.concat({"a": rows, "b": rows[:1]}, names=["chain"])
    result = rn.sample(model, data, draws=50, seed=1, workers=1)
    np.testing.assert_array_equal(result.observed_data["cells_ml"], [[4, 11], [4, np.nan]])
    path = result.to_netcdf(str(tmp_path / "a.nc"))
    assert rn.forecast(model, data, [3], posterior=path, draws=5).mean.shape == (2, 1, 1)


@SHORT
def test_predictions_too_large_to_simulate_come_from_the_lna():
    text = "0 -> X @ k\nX -> 0 @ 50\nk ~ Normal(5e7, 1)\nobserve y ~ Normal(X, 1)"
    result = rn.sample(rn.parse(text), table([1, 2], y=np.nan), draws=100, seed=1, workers=1)
    predicted = result.posterior_predictive["y"].values.ravel()
    assert stats.kstest(predicted, stats.norm(1e6, 1e3).cdf).pvalue > 1e-4


def test_a_posterior_in_format_1_still_opens(az, sir, school):
    path = Path(__file__).parent / "posterior_format_1.nc"
    saved = az.from_netcdf(path)
    assert rn.parse(saved.attrs["model"]) == sir
    assert rn.forecast(sir, school, [15], posterior=path, draws=10).mean.sum() == pytest.approx(763)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"correct": "lna"}, "correct must be"),
        ({"method": "bootstrap", "correct": "exact"}, "already exact"),
        ({"draws": 0}, "draws must be"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_bad_arguments(sir, school, arguments, message):
    with pytest.raises(rn.InputError, match=message):
        rn.sample(sir, school, **arguments)
