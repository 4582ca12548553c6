import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from tests.conftest import ROOT
from tests.oracles import assert_follows

ARRIVALS = "0 -> X @ k\nobserve y ~ Exactly(X)\n"


def test_each_series_has_its_own_value():
    model = rn.parse(ARRIVALS + "k = 1 per series").with_params(k={"a": 3, "b": 40})
    paths = rn.simulate(model, [1, 2], n=3000, seed=1)
    assert paths.states.dims == ("series", "replicate", "time", "species")
    for label, rate in (("a", 3), ("b", 40)):
        counts = paths.states.sel(series=label, time=2).values[:, 0]
        assert_follows(counts, stats.poisson.pmf(np.arange(200), 2 * rate))
    data = paths.data(5)
    np.testing.assert_array_equal(data["y"], paths.states[:, 5].values.ravel())
    counts = np.diff(paths.states[:, 5, :, 0], prepend=0)
    expected = stats.poisson.logpmf(counts, [[3], [40]]).sum()
    assert rn.filter(model, data, "exact").loglik == pytest.approx(expected, abs=1e-4)


def test_a_series_without_a_value_is_drawn_from_the_population():
    model = rn.parse(ARRIVALS + "shape = 2\nk ~ Gamma(shape, 0.5) per series")
    paths = rn.simulate(model.with_params(k={1: 0}), [1], n=600, seed=1, series=[1, 2])
    assert not paths.states.sel(series=1).any()
    assert stats.kstest(paths.params["k"].sel(series=2), "gamma", (2, 0, 2)).pvalue > 1e-4
    counts = paths.states.sel(series=2).values.ravel()
    assert_follows(counts, stats.nbinom.pmf(np.arange(100), 2, 1 / 3))
    assert paths.data(599).loc[2, "y"].item() == counts[599]
    with pytest.raises(rn.InputError, match="series must list different labels"):
        rn.simulate(model, [1], series="ab")


def test_each_town_has_its_own_covariates():
    model = rn.load(ROOT / "comparisons" / "measles" / "measles.rn")
    paths = rn.simulate(model, [1950.01, 1950.03], seed=1)
    susceptible = paths.states.sel(species="S")[:, 0, 0]
    assert susceptible.sel(town="London") == pytest.approx(0.0297 * 3.39e6, rel=0.02)
    assert susceptible.sel(town="Halesworth") < 100
    assert paths.data().index.names == ["town", "time"]


def test_a_huge_formula_is_not_cast_to_an_integer():
    model = rn.parse("species X, Y\nX -> 0 @ 0\nX = 1\nY := 6e23 * X")
    assert rn.simulate(model, [1]).states.values.ravel().tolist() == [1, 6e23]


def test_the_series_keep_the_name_of_their_column():
    lamps = pd.DataFrame({"cell_line": list("aabb"), "time": [0, 2, 0, 2], "light": [1, 1, 2, 2]})
    model = rn.parse("covariate light\n0 -> X ; light\nobserve y ~ Poisson(X)")
    data = rn.simulate(model.with_covariates(lamps), [1, 2], seed=1).data(0)
    assert data.index.names == ["cell_line", "time"]
