import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.inference.mcmc.chain import Chain
from rn_ssm.inference.posterior_file import netcdf_bytes
from rn_ssm.reports.arviz_calls import quiet_arviz
from tests.inference.moments import assert_moments, quadrature
from tests.oracles import table

# The posterior is Gamma(2 + 4, 1 + 6). The counts are so low that a Gaussian filter is off.
CONJUGATE = rn.parse("arrival: 0 -> X @ k\nk ~ Gamma(2, 1)\nobserve y ~ Exactly(arrival)")
COUNTS, POSTERIOR = table(range(1, 7), y=[0, 0, 4, 0, 0, 0]), stats.gamma(6, scale=1 / 7)
SHORT = pytest.mark.filterwarnings("ignore:.*(ESS|R-hat):rn_ssm.FilterWarning")


@pytest.fixture(scope="module")
def az():
    with quiet_arviz() as library:
        return library


@pytest.fixture(scope="module")
def corrected(sir, school):
    return rn.sample(sir, school, "gpf", correct="bridge:200", seed=1, workers=1)


def test_the_corrected_posterior_of_the_boarding_school(corrected):
    assert_moments(corrected, "beta", 1.846, 0.122)
    assert_moments(corrected, "gamma", 0.4798, 0.0215)
    attrs = corrected.posterior.attrs
    assert attrs["k_hat"] < 0.7
    assert 500 < attrs["weights_ess"] < 1000
    moved = corrected.posterior["beta"].mean() - corrected.approximate_posterior["beta"].mean()
    assert attrs["shift_in_sds"][0] == pytest.approx(moved.item() / 0.122, abs=0.1)


def test_arviz_opens_its_file(az, corrected, sir, write):
    saved = az.from_netcdf(write(netcdf_bytes(corrected), "a.nc"))
    for group in ("posterior", "sample_stats", "observed_data", "posterior_predictive"):
        assert saved[group].equals(corrected[group])
    assert rn.parse(saved.attrs["model"]) == sir
    assert [saved.attrs[key] for key in ("method", "seed", "format_version")] == ["gpf", 1, 3]


@SHORT
@pytest.mark.parametrize("last", [45, np.nan])
@pytest.mark.slow
def test_arviz_plots_its_predictions_of_counts(az, last, close_figures):
    data = table([1, 2, 3, 4], y=[11, 24, 28, last])
    model = rn.parse("0 -> X @ k\nk ~ Gamma(50, 5)\nobserve y ~ Poisson(X + 1)")
    result = rn.sample(model, data, "gpf", draws=20, tune=20, seed=1, workers=1)
    assert result.observed_data["y"].values.tolist() == data["y"].dropna().tolist()
    assert result.posterior_predictive["y"].dtype.kind == "i"
    if hasattr(az, "plot_ppc"):
        assert "y" in az.plot_ppc(result).get_xlabel()


@SHORT
@pytest.mark.parametrize("other", [0, 0.5], ids=["counts", "counts and reals"])
@pytest.mark.slow
def test_arviz_plots_counts_with_an_empty_cell_that_are_all_zero(az, other, close_figures):
    data = table([1, 2, 3, 4], y=[1, np.nan, 0, 0], z=[np.nan, 1, other, 0])
    law = "Normal(X, 1)" if other else "Poisson(X + 0.1)"
    text = f"X -> 0 @ k\nX = 2\nk ~ Gamma(5, 5)\nobserve y ~ Poisson(X + 0.1)\nobserve z ~ {law}"
    result = rn.sample(rn.parse(text), data, "exact", draws=20, tune=20, seed=1, workers=1)
    assert result.observed_data["y_time"].values.tolist() == [1, 3, 4]
    assert (result.posterior_predictive["y"].max("y_row") == 0).any()
    if hasattr(az, "plot_ppc"):
        assert "y" in az.plot_ppc(result)[0].get_xlabel()


@SHORT
def test_series_with_their_own_times_are_stored_row_by_row():
    times = np.linspace(1, 2, 30)
    index = pd.MultiIndex.from_arrays([range(30), times], names=["cell", "time"])
    data = pd.DataFrame({"y": np.arange(30) % 4}, index)
    result = rn.sample(CONJUGATE, data, "gpf", draws=5, chains=2, tune=0, seed=1, workers=1)
    observed = result.observed_data["y"]
    np.testing.assert_array_equal([observed, observed["time"]], [data["y"], times])
    assert dict(result.posterior_predictive["y"].sizes) == {"chain": 2, "draw": 5, "row": 30}


@SHORT
def test_replicates_and_censored_cells_are_stored_under_their_column(write):
    model = rn.parse("0 -> X @ k\nk ~ Gamma(5, 1)\nobserve y ~ Poisson(X)")
    data = rn.read_data(write("time,y\n1,4\n1,6\n2,<15\n3,17\n", "a.csv"), replicates=True)
    result = rn.sample(model, data, "gpf", draws=10, chains=2, tune=0, seed=1, workers=1)
    np.testing.assert_array_equal(result.observed_data["y"], [4, 6, 17])
    np.testing.assert_array_equal(result.observed_data["y_time"], [1, 1, 3])
    np.testing.assert_array_equal(result.observed_data["y_below"], [np.nan, 15, np.nan])
    assert list(result.posterior_predictive.data_vars) == ["y"]
    assert result.posterior_predictive["y"].dims == ("chain", "draw", "y_row")
    assert rn.parse(result.attrs["model"]) == model


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "exact", "draws": 300, "tune": 100},
        {"method": "bridge:60", "draws": 500, "tune": 200},
    ],
    ids=str,
)
@pytest.mark.slow
def test_exact_methods_give_the_conjugate_posterior(settings):
    result = rn.sample(CONJUGATE, COUNTS, chains=2, seed=1, workers=1, **settings)
    assert_moments(result, "k", POSTERIOR.mean(), POSTERIOR.std())


@SHORT
@pytest.mark.slow
def test_a_correction_mends_a_posterior_that_gpf_has_wrong():
    data = table(range(1, 7), y=[0, 1, 3, 0, 0, 0])
    result = rn.sample(CONJUGATE, data, "gpf", 1000, 2, "exact", seed=1, workers=1)
    assert_moments(result, "k", POSTERIOR.mean(), POSTERIOR.std())
    by_gpf = rn.Likelihood(CONJUGATE, data, "gpf")
    mean, sd = quadrature(by_gpf, stats.gamma(2), np.linspace(0.01, 5, 200))
    assert mean > POSTERIOR.mean() + 0.5 * POSTERIOR.std()
    assert result.approximate_posterior["k"].mean() == pytest.approx(mean, abs=0.15 * sd)


@pytest.mark.slow
def test_with_every_cell_empty_it_returns_the_prior():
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
    result = rn.sample(model, table([1], y=[np.nan]), "gpf", draws=3000, seed=1, workers=1)
    for i, law in enumerate(priors.values()):
        assert_moments(result, f"p{i}", law.mean(), law.std())
    predicted = result.posterior_predictive["y"].values
    assert predicted.mean() == pytest.approx(np.exp(1.08), abs=4 * predicted.std() / 20)


@pytest.mark.slow
def test_invalid_values_are_rejected_counted_and_warned_of():
    model = rn.parse("0 -> X @ k\nk ~ Normal(0, 1)\nobserve y ~ Poisson(X)")
    with pytest.warns(rn.FilterWarning, match="proposals were rejected.*not negative"):
        result = rn.sample(model, table([1], y=[np.nan]), "gpf", seed=1, workers=1)
    assert result.attrs["rejected"] == result.sample_stats["failed"].sum() > 200
    assert_moments(result, "k", stats.halfnorm.mean(), stats.halfnorm.std())


def test_no_start_says_why():
    model = rn.parse("X -> 0 @ k\nX = 3\nk ~ Gamma(2, 1)\nobserve y ~ Exactly(X)")
    with pytest.raises(rn.FilterError, match="No starting point.*At time 1, y = 5 is impossible"):
        rn.sample(model, table([1], y=[5]), "exact")


def test_short_chains_and_poor_weights_are_warned_of(sir, school):
    with pytest.warns(rn.FilterWarning) as caught:
        rn.sample(sir, school, "gpf", draws=40, chains=2, correct="bootstrap:3", seed=1, workers=1)
    text = " ".join(str(each.message) for each in caught)
    assert "The effective sample size (ESS)" in text
    assert "The corrected effective sample size (ESS)" in text
    assert "cannot be trusted: its 80 weights have an effective sample size of only" in text


def test_chains_that_disagree_are_warned_of(sir, school):
    with pytest.warns(rn.FilterWarning) as caught:
        rn.sample(sir, school, "gpf", draws=6, chains=8, tune=0, seed=1, workers=1)
    assert any("The chains disagree: R-hat" in str(each.message) for each in caught)


@SHORT
def test_weights_that_fail_are_warned_of_with_where_they_lie():
    class Limited(rn.method("exact").filter_class):
        def __init__(self, model):
            if model.params["k"] > 2:
                raise rn.FilterError("Too fast.")
            super().__init__(model)

    with pytest.warns(rn.FilterWarning) as caught:
        result = rn.sample(CONJUGATE, COUNTS, "gpf", 200, 2, Limited, 1, 1, weighted=150)
    lost = result.attrs["zero_weights"]
    assert 0 < lost < 0.2 * 150
    said = f"failed at {lost} of 150 draws, with k from 2"
    assert any(said in str(x.message) and "Too fast." in str(x.message) for x in caught)


@pytest.mark.slow
def test_by_default_it_runs_on_until_it_has_converged():
    # A narrow, curved ridge. The data fix a · b, and the priors are alike, so E[a] = E[b].
    text = "X -> 0 @ 0\na ~ Uniform(0, 4)\nb ~ Uniform(0, 4)\nobserve y ~ Normal(X + a * b, 0.1)"
    model, data = rn.parse(text), table([1], y=[1])
    result = rn.sample(model, data, "gpf", chains=2, tune=200, seed=1, workers=1)
    assert dict(result.posterior.sizes) == {"chain": 2, "draw": 1000}
    assert result.attrs["thin"] > 1
    grid = (np.arange(2000) + 0.5) / 500
    weights = stats.norm.pdf(np.outer(grid, grid), 1, 0.1).sum(axis=1)
    mean = np.average(grid, weights=weights)
    assert_moments(result, "a", mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)
    with pytest.warns(rn.FilterWarning, match="ESS|R-hat"):
        short = rn.sample(model, data, "gpf", draws=1000, chains=2, tune=200, seed=1, workers=1)
    assert short.attrs["thin"] == 1


@SHORT
@pytest.mark.slow
def test_ctrl_c_returns_the_draws_so_far(sir, school, monkeypatch):
    whole = rn.sample(sir, school, "gpf", draws=1000, chains=2, tune=50, seed=1, workers=1)
    advance, calls = Chain.advance, itertools.count()

    def interrupted(*job):
        if not job[-1] and next(calls) == 3:  # in the second round after tuning
            raise KeyboardInterrupt
        return advance(*job)

    monkeypatch.setattr(Chain, "advance", interrupted)
    with pytest.warns(rn.FilterWarning) as caught:
        part = rn.sample(sir, school, "gpf", 10**6, 2, "exact", seed=1, workers=1, tune=50)
    kept = part.posterior.sizes["draw"]
    said = f"gpf: Interrupted, with {kept} draws in each chain. They are NOT corrected."
    assert said in [str(each.message) for each in caught]
    assert (part.attrs["interrupted"], 0 < kept < 1000) == (1, True)
    np.testing.assert_array_equal(part.posterior["beta"], whole.posterior["beta"][:, :kept])


@SHORT
def test_awkward_names_and_series_survive_a_file(tmp_path):
    model = rn.parse('0 -> X @ draw\ndraw ~ Gamma(5, 1)\nobserve "cells/ml" ~ Poisson(X)')
    rows = table([1, 2], **{"cells/ml": [4, 11]})
    data = pd.concat({"a": rows, "b": rows[:1]}, names=["chain"])
    result = rn.sample(model, data, "gpf", draws=50, seed=1, workers=1)
    np.testing.assert_array_equal(result.observed_data["cells_ml"], [4, 11, 4])
    result.to_netcdf(path := str(tmp_path / "a.nc"))
    assert rn.forecast(model, data, [3], posterior=path, draws=5).mean.shape == (2, 1, 1)


@SHORT
@pytest.mark.slow
def test_predictions_too_large_to_simulate_come_from_the_lna():
    text = "0 -> X @ k\nX -> 0 @ 50\nk ~ Normal(5e7, 1)\nobserve y ~ Normal(X, 1)"
    result = rn.sample(rn.parse(text), table([1, 2], y=np.nan), "gpf", draws=100, seed=1, workers=1)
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
