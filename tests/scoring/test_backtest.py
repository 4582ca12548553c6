"""Scored forecasts and the hub's table, on Poisson processes whose forecasts are known."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.cli.main import main

pytestmark = pytest.mark.usefixtures("close_figures")

ARRIVALS = "arrive: 0 -> X @ k\nk = 400\nk ~ LogNormal(6, 1)\n"
# Each day's reading is normal, with a mean of 400 and an sd of 25, whatever came before.
TEXT = ARRIVALS + "observe y ~ Normal(arrive, 15)"
MODEL, DATED = rn.parse(TEXT), rn.parse(f"time = 2024-01-06\n{TEXT}")
DATA = pd.DataFrame(
    {"y": [380.0, 410, 395, 430, 402, 460, 370, 399]}, pd.Index(range(1, 9), name="time")
)
DAYS = DATA.set_axis(pd.date_range("2024-01-07", periods=8, name="date"))
FORECAST = ["median", "low_90", "high_90"]
# The standard error of the median of 4,000 draws.
ERROR = 25 * np.sqrt(np.pi / 2 / 4000)


def backtest(model, data, origins, horizons, method="gpf", **settings):
    return rn.backtest(
        model, data, origins, horizons, method, **{"seed": 1, "workers": 1} | settings
    )


def test_scores_are_those_of_the_known_forecast():
    found = backtest(MODEL, DATA, [4, 5], [1, 2, 9], "auto")
    scores = found.scores
    assert scores["time"].tolist() == [5, 6, 6, 7]
    y = scores["observed"].to_numpy()
    assert y.tolist() == [402, 460, 460, 370]
    z = (y - 400) / 25
    crps = 25 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    wis = abs(y - 400) / 2
    for alpha in [0.02, 0.05, *np.arange(1, 10) / 10]:  # Bracher et al. (2021), equation 1
        low, high = stats.norm.interval(1 - alpha, 400, 25)
        wis += alpha / 2 * (high - low) + (low - y).clip(0) + (y - high).clip(0)
    assert scores["crps"].to_numpy() == pytest.approx(crps, abs=4 * ERROR)
    assert scores["wis"].to_numpy() == pytest.approx(wis / 11.5, abs=4 * ERROR)
    assert scores["coverage_50"].tolist() == [1, 0, 0, 0]
    assert scores["coverage_90"].tolist() == [1, 0, 0, 1]
    summary = found.summary("horizon")
    assert summary["coverage_90"].tolist() == [0.5, 0.5]
    total = found.summary([]).iloc[0]
    assert total["relative_wis"] == pytest.approx(
        scores["wis"].sum() / scores["baseline_wis"].sum()
    )


def test_the_baseline_walks_from_the_last_reading_by_past_changes():
    data = DATA.assign(y=[400.0, 410, 400, 410, 410, 410, 0, 0])
    scores = backtest(MODEL, data, 4, [1, 2]).scores
    # The CRPS at 0 is E|X| − E|X − X'| / 2, for X = ±10, and then for the sum of two.
    assert scores["baseline_crps"].tolist() == pytest.approx([5, 2.5], abs=0.3)


@pytest.mark.parametrize(
    "settings",
    [{}, {"refit": "fit"}, {"refit": "sample", "options": {"draws": 40, "tune": 40}, "draws": 10}],
)
@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
def test_later_rows_change_no_forecast(settings):
    changed = DATA.assign(y=DATA["y"].where(DATA.index <= 4, 900))
    one, other = (backtest(MODEL, x, [4, 6], [1, 2], **settings).scores for x in (DATA, changed))
    pd.testing.assert_frame_equal(one.loc[:1, FORECAST], other.loc[:1, FORECAST])
    assert (other["median"][2:] > 500).all() == bool(settings)


def test_a_posterior_that_has_seen_later_rows_is_refused():
    with pytest.warns(rn.FilterWarning):
        posterior = rn.sample(MODEL, DATA.loc[:5], "gpf", 20, 2, seed=1, workers=1, tune=20)
    assert len(backtest(MODEL, DATA, 5, 1, posterior=posterior, draws=4).scores) == 1
    with pytest.raises(rn.InputError, match="seen rows up to time 5, after the origin 4"):
        backtest(MODEL, DATA, [4, 5], 1, posterior=posterior)


def test_a_covariate_is_not_read_from_later_rows():
    model = rn.parse(ARRIVALS + "covariate c\nobserve y ~ Normal(arrive + c, 15)")
    data = DATA.assign(c=[0, 0, 0, 0, 100, 0, 0, 0])
    with pytest.raises(rn.InputError, match="does not read covariates from later rows"):
        backtest(model, data, 4, 1)
    scores = backtest(model.with_covariates(data[["c"]]), data, 4, 1).scores
    assert scores["median"].item() == pytest.approx(500, abs=4 * ERROR)


def test_a_count_is_scored_over_its_own_period():
    since = rn.parse(TEXT + " since previous")
    assert backtest(since, DATA, 4, 3).scores["median"].item() == pytest.approx(400, abs=4 * ERROR)
    # The forecast's count at 7 would begin at the empty row before it, and the data's begins at 5.
    with pytest.warns(rn.FilterWarning, match="another period"):
        scores = backtest(since, DATA.replace(460, np.nan), 4, [1, 3]).scores
    assert scores["time"].tolist() == [5]


def test_dates_series_and_cells_that_are_empty_or_censored():
    gappy = DAYS.astype(object).replace({402: None, 460: ">450"})
    data = pd.concat({"$a$": gappy, "b": DAYS, "late": DAYS[5:]}, names=["town"])
    with pytest.warns(rn.FilterWarning, match="2024-01-10: Censored cells of 'y' are not scored"):
        found = backtest(DATED, data, "2024-01-10", ["1D", pd.Timedelta(hours=48), 3])
    assert found.scores["series"].tolist() == ["$a$", "b", "b", "b"]
    assert found.scores["date"].dt.day.tolist() == [13, 11, 12, 13]
    found.plot().canvas.draw()


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        ((0.5, 1), {}, "before the first row"),
        ((4, 0.5), {}, "No reading lies"),
        ((4, [1, -1]), {}, "horizons: expected"),
        ((4, "soon"), {}, "horizons: expected"),
        ((4, 1), {"refit": True}, "refit must be"),
        ((4, 1), {"options": {"free": "k"}}, "is for a refit"),
        ((4, 1), {"refit": "fit", "options": {"fre": "k"}}, "fit takes no 'fre'"),
    ],
)
def test_bad_arguments(arguments, settings, message):
    with pytest.raises(rn.InputError, match=message):
        backtest(MODEL, DATA, *arguments, **settings)


def test_the_command(tmp_path, monkeypatch, write, capsys):
    monkeypatch.chdir(tmp_path)
    write(str(DATED), "m.rn")
    DAYS.to_csv("d.csv")
    line = "backtest m.rn d.csv --origins 2024-01-10,2024-01-11 --horizons 1D,2D --method gpf"
    assert main(shlex.split(f"{line} --refit fit --free k --out s.csv --plot p.png --json")) == 0
    assert [x["readings"] for x in json.loads(capsys.readouterr().out)["summary"]] == [2, 2]
    assert pd.read_csv("s.csv")["median"][0] == pytest.approx(DATA["y"][:4].mean(), abs=4 * ERROR)
    assert (tmp_path / "p.png").stat().st_size


def test_a_hubs_table_names_the_last_day_of_a_labelled_week(write):
    model = rn.parse(f"time = 2024-01-01\n{TEXT}").with_params(k=400 / 7)
    rows = [f"{x},2024-W0{week},400" for x in ("north", "south") for week in (1, 2, 3)]
    data = rn.read_data(write("\n".join(["place,week,y", *rows]), "d.csv"), by="place")
    table = rn.forecast(model, data, ["2024-W04", "2024-W05"], "gpf", seed=1).to_hub()
    tasks = ["reference_date", "horizon", "target_end_date", "target", "location"]
    assert list(table) == [*tasks, "output_type", "output_type_id", "value"]
    assert table.groupby(tasks).size().to_dict() == {
        ("2024-01-21", horizon, day, "y", place): 23
        for horizon, day in ((1, "2024-01-28"), (2, "2024-02-04"))
        for place in ("north", "south")
    }
    assert table["horizon"].dtype.kind == "i"
    assert set(table["output_type"]) == {"quantile"}
    levels = table["output_type_id"].to_numpy()
    errors = np.sqrt(levels * (1 - levels) / 4000)
    assert (abs(stats.norm.cdf(table["value"], 400, 25) - levels) < 4.5 * errors).all()


def test_a_hubs_table_has_a_column_for_an_index_and_needs_whole_horizons():
    text = "index age = child, adult\narrive[age]: 0 -> X[age] @ 400\n"
    model = rn.parse(f"time = 2024-01-06\n{text}observe y[age] ~ Normal(arrive[age], 15)")
    predicted = rn.forecast(model, DAYS.assign(child=400, adult=400).drop(columns="y"), 10, "gpf")
    table = predicted.to_hub("2024-01-09", "7D", "US", [0.5])
    assert table[["horizon", "target", "age", "location"]].to_numpy().tolist() == [
        [1, "y", age, "US"] for age in ("child", "adult")
    ]
    with pytest.raises(rn.InputError, match="must be whole"):
        predicted.to_hub(step="7D")
    with pytest.raises(rn.InputError, match="needs dates"):
        rn.forecast(MODEL, DATA, 9, "gpf").to_hub()


def test_monthly_rows_of_an_indexed_model_in_a_long_table():
    text = "time = 2020-01-01\nindex age = child, adult\narrive[age]: 0 -> X[age] @ 10\n"
    model = rn.parse(text + "observe y[age] ~ Poisson(arrive[age])")
    months = pd.period_range("2020-01", periods=8, freq="M").repeat(2)
    data = pd.DataFrame({"age": ["child", "adult"] * 8, "y": 300}, months)
    scores = backtest(model, data, "2020-03", [30.4, 60.9]).scores
    assert scores["column"].tolist() == ["y[child]", "y[adult]"] * 2
    assert scores["median"].tolist() == pytest.approx([300, 300, 310, 310], abs=4 * ERROR)


def test_a_months_label_and_its_last_day_are_one_origin():
    model = rn.parse("time = 2024-01-01\nr: 0 -> X @ k\nk = 9\nobserve y ~ Normal(r + X, 20)")
    months = ["2024-01", "2024-02", "2024-03", "2024-04"]
    data = pd.DataFrame({"month": months, "y": [560, 800, 1150, 1400]})
    label, day = (
        rn.backtest(model, data, [x], [30.4], "gpf", seed=1, workers=1).scores
        for x in ("2024-03", "2024-03-31")
    )
    pd.testing.assert_frame_equal(label, day)
    table = rn.forecast(model, data[:3], ["2024-04"], "gpf").to_hub(reference_date="2024-03")
    assert set(table["reference_date"]) == {"2024-03-31"}


def test_events_at_later_rows_are_warned_of():
    model = rn.parse("0 -> X @ 50\nat rows where cut: X = 0\nobserve y ~ Normal(X, 5)")
    data = pd.DataFrame({"time": [1, 2, 3], "y": [50, 100, 0], "cut": [0, 0, 1]})
    with pytest.warns(rn.FilterWarning, match="line 2: no forecast has this event"):
        rn.backtest(model, data, [2], [1], "gpf", workers=1)
