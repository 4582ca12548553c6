"""Times in other units, zones and periods than the model's are converted, or refused."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn
from rn_ssm.data.bind import bind_data

pytestmark = pytest.mark.filterwarnings("error::rn_ssm.FilterWarning")

PERFECT = -0.5 * np.log(2 * np.pi)


def times(data, lines, law="Normal(X, 1)"):
    model = rn.parse(f"arrival: 0 -> X @ 1\nobserve y ~ {law}\n{lines}")
    series = bind_data(model, data)[1].series[None]
    return series.times[~np.isnan(series.rows[:, 0])].tolist()


def reads_covariate(lines):
    """A model whose row scores PERFECT where y is the covariate c."""
    return rn.parse(f"X -> 0 @ 0\nX = 1\nobserve y ~ Normal(c * X, 1)\n{lines}")


@pytest.mark.parametrize(
    ("content", "lines", "expected"),
    [
        ("Time [h],y\n12,1\n48,2", "time in days", [0.5, 2]),
        ("Time [s],y\n3600,1\n7200,2", "time in hours", [1, 2]),
        ("t (ms),y\n500,1\n2000,2", "time in seconds", [0.5, 2]),
        ("time,y\nmin,count\n30,1\n60,2", "time in hours", [0.5, 1]),
        ("Zeit [Std],y\n12,1\n48,2", "time in days", [0.5, 2]),
        ("Time [a],y\n1,1\n2,2", "time in days", [365.25, 730.5]),
        ("Time [µs],y\n500000,1\n2000000,2", "time in seconds", [0.5, 2]),
        ("Time (m),y\n30,1\n60,2", "time in minutes", [30, 60]),
        ("hours since day 0,y\n12,1\n48,2", "time in days", [0.5, 2]),
        ("Time after 2 h pulse (min),y\n30,1\n60,2", "time in hours", [0.5, 1]),
        ("Time since D-glucose,y\n1,1\n2,2", "time in hours", [1, 2]),
        ("time,time_unit,y\n12,h,1\n48,h,2", "time in days", [0.5, 2]),
        ("time,time_unit,y\n30,min,1\n2,h,2", "time in hours", [0.5, 2]),
        ("hpi,y\n12,1\n48,2", "time = 2021-01-01", [0.5, 2]),
        ("week,y\n1,1\n2,2", "time = 2021-01-01\ntime in days", [7, 14]),
        ("month,y\n6,1\n24,2", "time in years", [0.5, 2]),
        ("time,y\n1614643200,1\n1614729600,2", "time = 2021-03-01", [1, 2]),
        ("year,y\n2021,1\n2022,2", "time = 2021-01-01", [0, 365]),
        ("year,y\n2021.2,1\n2022,2", "time = 2021-01-01", [73, 365]),
        ("Time [h],y\n12,1\n48,2", "", [12, 48]),
    ],
)
def test_numbers_count_in_the_unit_of_their_header(write, content, lines, expected):
    path = write(content)
    for data in (path, rn.read_data(path), rn.read_data(rn.read_data(path))):
        assert times(data, lines) == pytest.approx(expected)
    if content.count("\n") == 2:
        assert times(pd.read_csv(path), lines) == pytest.approx(expected)


def with_attrs_from_json(data):
    data.attrs = json.loads(json.dumps(data.attrs))
    return data


CHANGES = {
    "head": (lambda data: data.iloc[:2], [1, 2]),
    "one row": (lambda data: data.iloc[1:2], [2]),
    "column": (lambda data: 2 * data["y"], [1, 2, 4]),
    "reset": (lambda data: data.reset_index(), [1, 2, 4]),
    "pickled": (lambda data: pickle.loads(pickle.dumps(data)), [1, 2, 4]),
    "json": (with_attrs_from_json, [1, 2, 4]),
    "converted": (lambda data: data.set_axis(data.index / 24), [1, 2, 4]),
    "from 0": (lambda data: data.set_axis(data.index - 24), [0, 1, 3]),
    "both": (lambda data: data.set_axis(data.index / 24 - 1), [0, 1, 3]),
}


@pytest.mark.parametrize(("change", "expected"), CHANGES.values(), ids=list(CHANGES))
def test_the_unit_survives_pandas(write, change, expected):
    data = change(rn.read_data(write("Time [h],y\n24,1\n48,2\n96,3")))
    assert times(data, "time in days") == expected


def test_the_unit_survives_joining_files(write):
    parts = [rn.read_data(write(f"hours,y\n{t},1\n{t + 12},2")) for t in (12, 36)]
    assert times(pd.concat(parts), "time in days") == [0.5, 1, 1.5, 2]


def test_times_in_an_unknown_unit_are_refused_until_it_is_named(write):
    data = rn.read_data(write("Time [h],y\n24,1\n48,2"))
    data.index *= 60
    with pytest.raises(rn.InputError, match="changed since.*rename_axis"):
        times(data, "time in days")
    assert times(data.rename_axis(index={"time": "minutes"}), "time in days") == [1, 2]


@pytest.mark.parametrize(
    ("content", "message", "layout", "expected"),
    [
        ("day,y\n44257,1\n44258,2", "time_format='excel'", "excel", [1, 2]),
        ("time,y\n2021,1\n2022,2", "time_format='number'", "number", [2021, 2022]),
        ("week,y\n10,1\n11,2", "2021-W10.*time_format='weeks'", "weeks", [70, 77]),
    ],
)
def test_numbers_that_look_like_dates_are_refused(write, content, message, layout, expected):
    lines = "time = 2021-03-01\ntime in days"
    with pytest.raises(rn.InputError, match=message):
        times(write(content), lines)
    assert times(rn.read_data(write(content), time_format=layout), lines) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("month,y\n1,1\n2,2", "months, which have no one length"),
        ("Time (m),y\n1,1\n2,2", "minute or month"),
        ("week,year,y\n1,2024,1\n2,2024,2", "from the model's start, or within each 'year'"),
    ],
)
def test_an_unclear_unit_is_refused(write, content, message):
    with pytest.raises(rn.InputError, match=message):
        times(write(content), "time = 2023-12-01")


def test_a_covariates_unit_is_converted_too(write):
    write("Time [h],c\n0,0\n48,10", "c.csv")
    lines = str(reads_covariate("time in days\ncovariate c"))
    from_file = rn.load(write(lines.replace("covariate c", 'covariate c from "c.csv"'), "m.rn"))
    from_frame = rn.parse(lines).with_covariates(pd.DataFrame({"hours": [0, 48], "c": [0, 10]}))
    for model in (from_file, from_frame):
        assert rn.filter(model, write("day,y\n1,5"), "lna").loglik == pytest.approx(PERFECT)


@pytest.mark.parametrize(
    ("covariates", "layout"),
    [
        ("time,c\n2024-01-09T15:00Z,0\n2024-01-10T15:00Z,24", None),
        ("time,c\n2024-01-09 10:00 -05:00,0\n2024-01-10 10:00 -05:00,24", None),
        ("datetime_utc,c\n2024-01-09 15:00,0\n2024-01-10 15:00,24", None),
        ('"Time, GMT-05:00",c\n2024-01-09 10:00,0\n2024-01-10 10:00,24', None),
        ("time,tz,c\n2024-01-09 16:00,CET,0\n2024-01-10 16:00,CET,24", None),
        ("time,c\n2024-01-10 00:00,0\n2024-01-11 00:00,24", None),
        ("time,c\n1704812400,0\n1704898800,24", "unix"),
        ("time,c\n1704812400,0\n1704898800,24", None),
    ],
)
def test_data_and_covariates_meet_at_the_same_instant(write, covariates, layout):
    """c is the hour in Tokyo."""
    table = rn.read_data(write(covariates), time_format=layout)
    model = reads_covariate("time = 2024-01-10\ntime in hours\ncovariate c").with_covariates(table)
    data = write("time,y\n2024-01-10T10:00+09:00,10")
    assert rn.filter(model, data, "lna").loglik == pytest.approx(PERFECT)


SPRING = "time,y\n2021-03-27T12:00+01:00,12\n2021-03-29T12:00+02:00,60"


def test_covariates_with_no_zone_follow_the_datas_clock_change(write):
    hours = pd.DataFrame({"c": np.arange(72.0)}, pd.date_range("2021-03-27", periods=72, freq="h"))
    model = reads_covariate("time = 2021-03-27\ntime in hours\ncovariate c").with_covariates(hours)
    assert rn.filter(model, write(SPRING), "lna").loglik == pytest.approx(2 * PERFECT)


def test_events_follow_the_datas_clock_change(write):
    lines = "time = 2021-03-27\ntime in hours\nc = 12\nat 2021-03-29T11:30: c = 60"
    assert rn.filter(reads_covariate(lines), write(SPRING), "lna").loglik == pytest.approx(
        2 * PERFECT
    )


COUNTED = "Poisson(arrival)"


@pytest.mark.parametrize(
    ("content", "starts", "ends"),
    [
        ("month,y\n2024-01,1\n2024-02,1", [0, 31], [31, 60]),
        ("date,y\nJan 2024,1\nMar 2024,1", [0, 60], [31, 91]),
        ("month,y\n2024-01-01,1\n2024-02-01,1", [0, 31], [31, 60]),
        ("year,month,y\n2024,1,1\n2024,2,1", [0, 31], [31, 60]),
        ("week,y\n2024-W01,1\n2024-W03,1", [0, 14], [7, 21]),
        ("year,week,y\n2024,1,1\n2024,2,1", [0, 7], [7, 14]),
        ("Week commencing,y\n2024-01-01,1\n2024-01-08,1", [0, 7], [7, 14]),
        ("week_ending,y\n2024-01-08,1\n2024-01-15,1", [7, 14], [7, 14]),
        ("date,y\n2024-W02-1,1\n2024-W03-1,1", [7, 14], [7, 14]),
        ("quarter,y\n2024Q1,1\n2024Q2,1", [0, 91], [91, 182]),
        ("year,y\n2024,1\n2025,1", [0, 366], [366, 731]),
    ],
)
def test_a_labelled_count_stands_at_the_end_of_its_period(write, content, starts, ends):
    path = write(content)
    for data in (path, rn.read_data(path), rn.read_data(path).reset_index(), pd.read_csv(path)):
        assert times(data, "time = 2024-01-01") == starts
        assert times(data, "time = 2024-01-01", COUNTED) == ends


def test_so_does_one_under_a_period_index():
    data = pd.DataFrame({"y": [1, 2]}, pd.period_range("2024-01", periods=2, freq="M"))
    assert times(data, "time = 2024-01-01", COUNTED) == [31, 60]
    assert times(rn.read_data(data), "time = 2024-01-01", COUNTED) == [31, 60]


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.shift(freq="7D"),
        lambda data: data.asfreq("7D").shift(freq="7D"),
        lambda data: data.assign(y=data["y"] + 1),
        lambda data: data.assign(before=data["y"].shift()),
    ],
)
def test_weeks_are_moved_to_their_ends_only_once(write, change):
    data = change(rn.read_data(write("week,y\n2024-W01,4\n2024-W02,9\n2024-W04,7")))
    assert times(data, "time = 2024-01-01", COUNTED) == [7, 14, 28]


@pytest.mark.parametrize("kind", ["", " as steps"])
@pytest.mark.parametrize("apart", [False, True])
def test_a_labelled_row_reads_the_covariate_of_its_own_week(write, kind, apart):
    lines = "time = 2024-01-01\narrival: 0 -> X @ 0\nobserve y ~ Normal(arrival + c, 1)\n"
    model = rn.parse(f"{lines}covariate c{kind}")
    data = rn.read_data(write("week,y,c\n2024-W01,4,4\n2024-W02,9,9\n2024-W03,1,1"))
    if apart:
        model, data = model.with_covariates(data[["c"]]), data[["y"]]
    assert rn.filter(model, data, "lna").loglik == pytest.approx(3 * PERFECT)


def test_a_rates_covariate_holds_through_its_own_week(write):
    model = rn.parse(
        f"time = 2024-01-01\ncovariate c as steps\narrival: 0 -> X @ c\nobserve y ~ {COUNTED}"
    )
    result = rn.filter(model, write("week,y,c\n2024-W01,,4\n2024-W02,,9"), "lna")
    np.testing.assert_allclose(result.mean.sel(species="X"), [28, 91], rtol=1e-5)


def test_a_covariate_given_twice_must_agree():
    table = pd.DataFrame({"time": [0, 1, 2], "c": [3, 4, 5]})
    model = reads_covariate("covariate c").with_covariates(table)
    data = pd.DataFrame({"time": [1, 2], "y": [4, 5], "c": [4, 5]})
    assert rn.filter(model, data, "lna").loglik == pytest.approx(2 * PERFECT)
    with pytest.raises(rn.InputError, match="time 2, the column 'c' is 9, but .* has 5"):
        rn.filter(model, data.assign(c=[4, 9]), "lna")
