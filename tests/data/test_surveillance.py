"""Weekly reports, from the table to the plots."""

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn

LINES = """
    arrival: 0 -> X @ 10
    X -> 0 @ 1
    double := 2 * X
    observe cases ~ Poisson(arrival)
"""
MODEL = rn.parse("time = 2024-01-01" + LINES)
WEEKS = pd.DataFrame({"cases": 70.0}, pd.date_range("2024-01-08", periods=8, freq="7D"))


def test_the_suggested_start_is_one_period_before_the_first_row():
    with pytest.raises(rn.InputError, match="time = 2024-01-01"):
        rn.filter(rn.parse(LINES), WEEKS)


def test_messages_give_dates():
    with pytest.raises(rn.InputError, match="which is 2024-02-01. .* leave out"):
        rn.filter(rn.parse("time = 2024-02-01" + LINES), WEEKS)
    with pytest.warns(rn.FilterWarning, match=r"At time 14 \(2024-01-15\)"):
        rn.filter(MODEL, WEEKS[:2].assign(cases=[70, 900]), "gpf")


def test_advice_keeps_the_series_column_that_was_given(write):
    rows = [f"1,{region},{age},5" for region in "NS" for age in ("young", "old")]
    with pytest.raises(rn.InputError, match=r"by=\['region', 'age'\]"):
        rn.read_data(write("\n".join(["time,region,age,cases", *rows]), "a.csv"), by="region")


def test_plots_show_formulas_forecast_rows_and_dates(close_figures):
    result = rn.filter(MODEL, WEEKS, "gpf")
    [panel] = result.plot("double").axes
    np.testing.assert_allclose(panel.lines[0].get_ydata(), 2 * result.mean[:, 0], rtol=0.03)
    rows = rn.forecast(MODEL, WEEKS, ["2024-03-04", "2024-03-11"], "gpf", seed=1).plot().axes[-1]
    assert rows.get_ylabel() == "cases"
    np.testing.assert_allclose(rows.lines[0].get_ydata(), 70, rtol=0.02)
    assert rn.check(MODEL, WEEKS, "gpf", seed=1).plot().axes[0].get_xlabel() == "date"


def test_covariates_may_be_in_another_time_zone_than_the_data():
    lines = "time = 2024-01-10\ntime in hours\ncovariate c\nX -> 0 @ 0\nX = 1\n"
    hours = pd.date_range("2024-01-09", "2024-01-12", freq="h", tz="Asia/Tokyo")
    covariates = pd.DataFrame({"date": hours.tz_convert("UTC"), "c": hours.hour * 1.0})
    model = rn.parse(lines + "observe y ~ Normal(c * X, 1)").with_covariates(covariates)
    data = pd.DataFrame({"y": hours.hour * 1.0}, hours)[34:37]
    perfect = -1.5 * np.log(2 * np.pi)
    assert rn.filter(model, data, "gpf").loglik == pytest.approx(perfect)
    tracker = rn.Tracker(model, "gpf")
    for time, row in data.iterrows():
        tracker.update(time, row)
    assert tracker.loglik == pytest.approx(perfect)
