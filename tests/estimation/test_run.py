import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import table

every = pytest.mark.parametrize("method", ["lna", "gpf", "bootstrap:20000"])


@every
def test_at_gives_times_between_and_after_the_rows(method):
    model = rn.parse("X -> 0 @ 0.5\nX = 100\nobserve y ~ Exactly(X)")
    result = rn.filter(model, table([1, 2], y=[64, 36]), method, at=[4, 0.5, 1, 1.5], seed=1)
    assert result.mean["time"].values.tolist() == [0.5, 1, 1.5, 4]
    known, alive = np.array([100, 64, 64, 36]), np.exp(-0.5 * np.array([0.5, 0, 0.5, 2]))
    sd = np.sqrt(known * alive * (1 - alive))
    # Over 1,000 of the particles survive each row.
    error = 4 * sd / np.sqrt(1000) if "bootstrap" in method else 1e-5
    np.testing.assert_array_less(np.abs(result.mean.values.ravel() - known * alive), error + 1e-6)
    np.testing.assert_array_less(np.abs(result.sd.values.ravel() - sd), error + 1e-6)


def test_at_leaves_the_likelihood_and_the_rows_alone(sir, school):
    plain = rn.filter(sir, school, "gpf")
    fine = rn.filter(sir, school, "gpf", at=np.arange(0, 10, 0.25))
    assert fine.loglik == pytest.approx(plain.loglik, abs=1e-5)
    np.testing.assert_allclose(fine.mean.sel(time=[3, 9]), plain.mean.sel(time=[3, 9]), rtol=1e-6)


def test_a_time_that_misses_a_row_by_rounding_has_seen_it(sir):
    data = table([0.1 * 3], in_bed=[3])
    assert (
        rn.filter(sir, data, "lna", at=[0.3]).mean.values.tolist()
        == rn.filter(sir, data, "lna").mean.values.tolist()
    )


@every
def test_an_impossible_observation_names_its_time_and_column(method):
    model = rn.parse("X -> Y @ 1\nobserve a ~ Normal(X, 1)\nobserve b ~ Poisson(Y)")
    with pytest.raises(rn.FilterError, match=r"At time 2, [^=]*b = 4"):
        rn.filter(model, table([1, 2], a=[0, 0], b=[0, 4]), method)


def test_independent_series_add_up(sir, school):
    parts = {"b": school.iloc[:9], "a": school.iloc[2:]}
    joint = rn.filter(sir, pd.concat(parts, names=["house"]), "gpf")
    alone = {name: rn.filter(sir, part, "gpf") for name, part in parts.items()}
    assert joint.loglik == pytest.approx(sum(each.loglik for each in alone.values()))
    assert joint.mean.dims == ("house", "time", "species")
    np.testing.assert_array_equal(joint.sd.sel(house="b").dropna("time"), alone["b"].sd)
    assert len(joint.to_dataframe()) == 3 * (9 + 12)


def test_estimate(sir, school):
    result = pickle.loads(pickle.dumps(rn.filter(sir, school, "GPF")))
    assert (result.method, type(result.loglik)) == ("gpf", float)
    assert result.mean.dims == result.sd.dims == ("time", "species")
    expected = stats.norm.ppf([[[0.05]], [[0.8]]], result.mean, result.sd).clip(0)
    np.testing.assert_allclose(result.quantile([0.05, 0.8]), expected)
    row = result.to_dataframe().loc[(6, "I")]
    assert row["mean"] == row["mode"] == result.mean.sel(time=6, species="I")
    assert result.to_dataset().attrs == {"method": "gpf", "loglik": result.loglik}
    with pytest.raises(rn.InputError, match="between 0 and 1"):
        result.quantile(95)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("lnna", "Did you mean 'lna'"),
        ("gpf:3", "takes no size"),
        ("bootstrap:0", "whole number"),
        ("bootstrap:many", "whole number"),
        (3, "is a string"),
    ],
)
def test_bad_methods(sir, school, method, message):
    with pytest.raises(rn.InputError, match=message):
        rn.filter(sir, school, method)


def test_a_model_must_observe_something(school):
    with pytest.raises(rn.InputError, match="observes nothing"):
        rn.filter(rn.parse("X -> 0 @ 1"), school, "lna")


def test_many_doubtful_series_give_few_warnings(sir):
    data = pd.concat({label: table([1], in_bed=[500]) for label in range(6)}, names=["ward"])
    with pytest.warns(rn.FilterWarning):
        first, second, others = rn.filter(sir, data, "lna").warnings
    assert (first[:9], second[:9]) == ("In ward 0", "In ward 1")
    assert others == "There are also doubts about ward 2, 3, 4, 5."


def test_where_dates_go_in_they_come_out(close_figures):
    model = rn.parse("time = 2024-03-01\nbirth: 0 -> X @ 9\nobserve y ~ Poisson(birth)")
    dates = pd.date_range("2024-03-08", periods=3, freq="7D")
    result = rn.filter(model, pd.DataFrame({"y": [60, 70, 55]}, dates))
    assert result.mean["time"].values.tolist() == [7, 14, 21]
    for each in (result, result.derived):
        assert list(each.to_dataframe()["date"]) == list(each.mean["date"].values) == list(dates)
    panel = result.plot().axes[-1]
    assert panel.get_xlabel() == "date"
    assert result.plot(kind="heatmap").axes[0].get_xlabel() == "date"
    assert rn.Tracker(model).update("2024-03-08", [60]).mean["date"].values == dates[0]
    assert "date" not in rn.filter(model, table([7], y=[60])).to_dataframe()


def test_a_tracker_takes_replicates_and_censored_cells():
    model = rn.parse("0 -> X @ 20\nobserve y ~ Normal(X, 2)")
    tracker = rn.Tracker(model, "exact")
    for time, cell in [(1, [22, 25]), (2, "<40"), (3, 61)]:
        last = tracker.update(time, {"y": cell})
    frame = pd.DataFrame({"time": [1, 1, 2, 3], "y": ["22", "25", "<40", "61"]})
    whole = rn.filter(model, rn.read_data(frame, replicates=True), "exact")
    assert (tracker.loglik, last.mean.item()) == pytest.approx(
        (whole.loglik, whole.mean[-1].item())
    )


@pytest.mark.parametrize("method", ["gpf", "bootstrap:200"])
def test_a_tracker_takes_covariates_from_its_rows(method):
    model = rn.parse("covariate u\n0 -> X ; 9 * u\nobserve y ~ Normal(X * u, 2)")
    data = table([0, 1, 2], y=[0, 25, 85], u=[1, 2, 3])
    tracker = rn.Tracker(model, method, seed=1)
    for time, row in data.iterrows():
        tracker = pickle.loads(pickle.dumps(tracker))
        tracker.update(time, row)
    assert tracker.loglik == pytest.approx(rn.filter(model, data, method, seed=1).loglik, rel=1e-6)


@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
def test_several_series_report_the_earliest_lost_state():
    model = rn.parse("X -> 2 X @ 1\n2 X -> X @ 0.001\nX -> 0 @ 1\nX = 3\nobserve y ~ Normal(X, 50)")
    one = table([5, 10], y=[3, 3])
    both = pd.concat({"a": one, "b": one}, names=["well"])
    lost_at = rn.filter(model, one, "gpf").diagnostics["lost_at"]
    assert rn.filter(model, both, "gpf").diagnostics["lost_at"] == lost_at > 0


def test_many_series_at_their_own_times_are_stacked():
    model = rn.parse("0 -> X @ 5\nobserve y ~ Normal(X, 1e6)\ntime = 2020-01-01")
    days = 1 + np.arange(4000) / 1024
    cells = np.arange(4000)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    index = pd.MultiIndex.from_arrays([cells, dates], names=["cell", "time"])
    result = rn.filter(model, pd.DataFrame({"y": 5.0}, index), "lna")
    assert result.mean.dims == ("row", "species")
    np.testing.assert_allclose(result.mean.sel(species="X"), 5 * days, rtol=1e-6)
    own = result.to_dataset().sel(cell=1024)
    assert own["sd"].sel(time=2.0, species="X") == pytest.approx(10**0.5)
    assert own["date"].values == np.datetime64("2020-01-03")
    assert result.quantile([0.1, 0.9]).shape == (2, 4000, 1)
