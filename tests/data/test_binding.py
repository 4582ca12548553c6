"""Replicates and censored cells, from a table to a likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.data.bind import bind_data, bind_row
from rn_ssm.model.model import tables_of

X = np.arange(120)
PRIOR = stats.poisson.pmf(X, 20)
COUNTED = "0 -> X @ 20\nobserve y ~ Poisson(X)"
MEASURED = "0 -> X @ 20\nobserve y ~ Normal(X, 2)"


@pytest.mark.parametrize(
    ("cell", "mass"),
    [
        ("<15", stats.poisson.cdf(14, X)),
        ("<= 15", stats.poisson.cdf(15, X)),
        ("≤15", stats.poisson.cdf(15, X)),
        ("<15,5", stats.poisson.cdf(15, X)),
        (">25", stats.poisson.sf(25, X)),
        (">=25", stats.poisson.sf(24, X)),
    ],
)
def test_a_censored_cell_scores_the_mass_beyond_its_bound(write, cell, mass):
    found = rn.filter(rn.parse(COUNTED), write(f"time;y\n1;{cell}\n"), "exact").loglik
    assert found == pytest.approx(np.log(PRIOR @ mass), abs=1e-7)


TOWNS = "town,time,rep,y\nLondon,1,1,<15\nLondon,1,2,18\nLondon,1,3,<17\nLeeds,1,1,>30\n"
CHANGES = {
    "loc": lambda data: data.loc[["London"]],
    "xs": lambda data: data.xs("London"),
    "query": lambda data: data.query("town == 'London'")[["y"]].dropna(),
    "shuffled": lambda data: data.loc["London"].iloc[::-1]["y"],
    "concat": lambda data: pd.concat([data.iloc[1:2], data.iloc[2:]]),
    "text": lambda data: data.loc[["London"]].astype(str),
    "read again": lambda data: rn.read_data(data.loc["London"].reset_index(), replicates=True),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=list(CHANGES))
def test_replicates_and_bounds_survive_pandas(write, change):
    data = change(rn.read_data(write(TOWNS), by="town", replicates=True))
    mass = stats.poisson.cdf(14, X) * stats.poisson.pmf(18, X) * stats.poisson.cdf(16, X)
    found = rn.filter(rn.parse(COUNTED), data, "exact").loglik
    assert found == pytest.approx(np.log(PRIOR @ mass), abs=1e-7)


def test_series_with_different_numbers_of_replicates_add_up(write):
    data = rn.read_data(write(TOWNS), by="town", replicates=True)
    parts = [rn.filter(rn.parse(COUNTED), data.loc[x], "exact").loglik for x in ("Leeds", "London")]
    assert rn.filter(rn.parse(COUNTED), data, "exact").loglik == pytest.approx(sum(parts))


@pytest.mark.parametrize("header", ["y_1,y_2,y_3", "y,y,y", "rep1,rep2,rep3", "A1,A2,A3"])
def test_replicates_side_by_side(write, header):
    """With X ~ Normal(20, 20), as in the LNA, three readings are jointly normal."""
    data = rn.read_data(write(f"time,{header}\n1,22,25,23\n"), replicates=True)
    expected = stats.multivariate_normal([20] * 3, 20 + 4 * np.eye(3)).logpdf([22, 25, 23])
    assert rn.filter(rn.parse(MEASURED), data, "lna").loglik == pytest.approx(expected, abs=1e-6)


def test_a_column_beside_replicates_counts_once(write):
    data = rn.read_data(write("time,y1,y2,z\n1,22,25,7\n"), replicates=True)
    assert data["z"].count() == 1


def test_replicates_of_a_joint_law_stay_in_their_pairs(write):
    model = rn.parse("0 -> X @ 20\nobserve a, b ~ MultivariateNormal([X, X], [[4, 3], [3, 4]])")
    data = rn.read_data(write("time,a,b\n1,,21\n1,18,24\n"), replicates=True)
    noise = [[4, 0, 0], [0, 4, 3], [0, 3, 4]]
    expected = stats.multivariate_normal([20] * 3, 20 + np.array(noise)).logpdf([21, 18, 24])
    assert rn.filter(model, data, "lna").loglik == pytest.approx(expected, abs=1e-6)


def test_a_level_before_the_time_labels_series_whatever_its_name():
    index = pd.MultiIndex.from_tuples([(1, 1.0), (2, 1.0)], names=["replicate", "time"])
    panel = bind_data(rn.parse(MEASURED), pd.DataFrame({"y": [22, 25]}, index))[1]
    assert list(panel.series) == [1, 2]


def test_a_bound_model_takes_other_data(write):
    bound, _ = bind_data(rn.parse(COUNTED), write("time,y\n1,<5\n"))
    plain, panel = bind_data(bound, pd.DataFrame({"time": [1], "y": [3]}))
    assert list(plain.observed) == ["y"]
    assert panel.series[None].rows.tolist() == [[3]]


@pytest.mark.parametrize(
    "row",
    [{"Y": [18, "<15", 21]}, [[18, "<15", 21]], pd.DataFrame({"y": [18, "<15", 21]})],
)
def test_a_single_row_is_bound_like_a_table(write, row):
    model = rn.parse(COUNTED)
    data = rn.read_data(write("time,y\n1,18\n1,<15\n1,21\n"), replicates=True)
    expected, panel = bind_data(model, data)
    found, cells = bind_row(model, 1.0, row)
    assert found.observed == expected.observed
    np.testing.assert_array_equal(cells, panel.series[None].rows[0])


@pytest.mark.parametrize("row", [{"y": None}, [pd.NA], np.nan, {"y": []}])
def test_an_empty_row_leaves_the_model_as_it_is(row):
    model = rn.parse(COUNTED)
    found, cells = bind_row(model, 1.0, row)
    assert found is model
    assert np.isnan(cells).tolist() == [True]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"y": [3, 2.5]}, "at time 1, column 'y' is 2.5"),
        ({"y": "<LOD"}, "'<LOD' in column 'y' is not a number"),
        ([3, 4], "Give replicates by name"),
    ],
)
def test_a_bad_row(row, message):
    with pytest.raises(rn.InputError, match=message):
        bind_row(rn.parse(COUNTED), 1.0, row)


TESTED = "0 -> X @ 20\ncovariate tested\nobserve y ~ Poisson(tested * X)"


def test_a_covariate_in_a_law_is_that_rows_value_in_each_series(write):
    rows = "town,day,y,tested\nb,1,<9,0.5\nb,1,11,\na,1,38,2\n"
    data = rn.read_data(write(rows), by="town", replicates=True)
    masses = [
        stats.poisson.cdf(8, X / 2) * stats.poisson.pmf(11, X / 2),
        stats.poisson.pmf(38, 2 * X),
    ]
    found = rn.filter(rn.parse(TESTED), data, "exact").loglik
    assert found == pytest.approx(np.log(np.array(masses) @ PRIOR).sum(), abs=1e-7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,y,tested\n1,5,1\n1,6,2\n", "the covariate 'tested' is 1 here, but 2"),
        ("time,y,tests\n1,5,1\n", "no column 'tested'.* 'covariate tested' asks for it"),
        ("time,y,tested\n1,5,<1\n", "'<1' in column 'tested' is not a number"),
    ],
)
def test_a_bad_covariate(write, content, message):
    with pytest.raises(rn.InputError, match=message):
        rn.filter(rn.parse(TESTED), rn.read_data(write(content), replicates=True), "lna")


def test_a_covariate_is_never_taken_for_the_time():
    model = rn.parse("0 -> X @ 20\ncovariate hours\nobserve y ~ Poisson(hours * X)")
    data = pd.DataFrame({"hours": [8, 9], "day": [1, 2], "y": [5, 6]})
    assert bind_data(model, data)[1].series[None].times.tolist() == [1, 2]


def test_single_rows_carry_a_covariate_on_from_the_row_before():
    model = rn.parse("covariate u\n0 -> X @ u\nobserve y ~ Poisson(X)")
    bound = None
    for time, u in [(0.0, 2), (1.0, 4), (3.0, 10)]:
        bound, _ = bind_row(model, time, {"y": None, "u": u}, bound)
    assert tables_of(bound)["u"].curves[None].at(np.array([1, 2, 3.0])).tolist() == [4, 7, 10]
    with pytest.raises(rn.InputError, match="by name"):
        bind_row(model, 4.0, [3], bound)
