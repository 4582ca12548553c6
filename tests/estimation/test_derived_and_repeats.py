import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import assert_mean_is, table
from tests.own_filters import EnsembleKalman

# Arrivals are Poisson(50) in each interval, of which y are seen. The unseen are Poisson(30).
MODEL = rn.parse("arrival: 0 -> X @ 50\nsquare := X^2\nobserve y ~ Binomial(arrival, 0.4)")
DATA = table([1, 2, 3], y=[25, np.nan, 14])
FIRINGS = np.array([55, 50, 44])
VARIANCES = np.array([30, 50, 30])
METHODS = ["exact", "gpf", "mixture", "bootstrap:20000", "bridge:20000"]


@pytest.mark.parametrize("method", [*METHODS, rn.method(EnsembleKalman, size=20_000)], ids=str)
def test_the_firings_are_those_given_the_row(method):
    estimate = rn.filter(MODEL, DATA, method, seed=1)
    derived = pickle.loads(pickle.dumps(estimate)).derived
    firings = derived.mean.sel(quantity="arrival")
    # The particles' standard error is below 0.07.
    np.testing.assert_allclose(firings, FIRINGS, atol=0.25)
    # A normal prior in place of the Poisson one gives 28.2 and 32.2.
    slack = 0.08 if method in ("gpf", "mixture") else 0.06
    np.testing.assert_allclose(derived.sd.sel(quantity="arrival") ** 2, VARIANCES, rtol=slack)
    second_moment = (estimate.mean**2 + estimate.sd**2).sel(species="X")
    np.testing.assert_allclose(derived.mean.sel(quantity="square"), second_moment, rtol=5e-3)


@pytest.mark.parametrize("method", METHODS[:-1])
def test_smoothed_firings_use_the_later_row(method):
    derived = rn.smooth(MODEL, DATA, method, at=[0.5, 1, 3], seed=1).derived
    np.testing.assert_allclose(derived.mean.sel(quantity="arrival"), [27.5, 55, 44], atol=0.3)


def test_derived_quantiles_and_plots(close_figures):
    derived = rn.filter(MODEL, DATA, "exact").derived
    assert derived.quantile(0.9).sel(quantity="arrival")[0] == 25 + stats.poisson.ppf(0.9, 30)
    assert [panel.get_ylabel() for panel in derived.plot().axes] == ["square", "arrival"]
    assert derived.to_dataframe().index.names == ["time", "quantity"]


def test_a_tracker_has_the_same_derived_quantities():
    tracker = rn.Tracker(MODEL, "bootstrap:500", seed=1)
    steps = [tracker.update(time, row) for time, row in DATA.iterrows()]
    whole = rn.filter(MODEL, DATA, "bootstrap:500", seed=1).derived
    np.testing.assert_array_equal(np.vstack([each.derived.mean for each in steps]), whole.mean)


def test_a_model_with_nothing_derived_says_what_to_add(sir, school):
    with pytest.raises(rn.InputError, match="has nothing derived"):
        _ = rn.filter(sir, school).derived


def test_repeats_are_unbiased_and_know_their_error():
    exact = stats.poisson.logpmf([25, 14], 20).sum()
    found = [rn.filter(MODEL, DATA, "bootstrap:50", seed=i, repeats=4) for i in range(150)]
    errors = np.array([each.loglik - exact for each in found])
    assert_mean_is(np.exp(errors), 1)
    claimed = np.mean([each.loglik_se**2 for each in found])
    assert_mean_is(errors**2 / claimed, 1, within=0.6)


def test_the_error_without_repeats():
    assert rn.filter(MODEL, DATA, "gpf", repeats=3).loglik_se == 0
    assert np.isnan(rn.filter(MODEL, DATA, "bootstrap:100", seed=1).loglik_se)


def test_a_table_of_series_with_their_own_times_takes_linear_memory():
    def peak(count):
        index = pd.MultiIndex.from_arrays([range(count), 1 + np.arange(count) / count])
        estimate = rn.filter(MODEL, pd.DataFrame({"y": 25}, index.rename(["cell", "time"])))
        tracemalloc.start()
        assert len(estimate.to_dataframe()) == count
        repr(estimate)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(2000) < 15 * peak(200)
