"""A DataFrame's times, and the model's clock."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn
from rn_ssm.data.bind import bind_data
from rn_ssm.data.clock import calendar_of, model_times
from rn_ssm.data.panel import own_times
from rn_ssm.model.model import network_of


def model(lines=""):
    return rn.parse(f"0 -> X @ 1\nobserve y ~ Normal(X, 1)\n{lines}")


def times(data, lines=""):
    return bind_data(model(lines), data)[1].series[None].times.tolist()


TABLE = pd.DataFrame({"y": [9, np.nan, 5, 7], "day": [2, 4, 7, 11]})
CHANGES = {
    "none": lambda data: data,
    "dropna": lambda data: data.dropna(),
    "iloc": lambda data: data.iloc[1:],
    "every other": lambda data: data.iloc[::2],
    "sort_values": lambda data: data.sort_values("y"),
    "query": lambda data: data.query("y > 6"),
    "tail": lambda data: data.tail(1),
    "reset_index": lambda data: data.dropna().reset_index(),
    "concat": lambda data: pd.concat([data[:2], data[2:].reset_index(drop=True)]),
    "named row numbers": lambda data: data.rename_axis("Unnamed: 0"),
    "row names": lambda data: data.set_axis(list("abcd")),
    "R's row names": lambda data: data.set_axis(list("1234")),
    "sample ids": lambda data: data.set_axis(pd.Index([101, 102, 103, 104], name="sample")),
    "other ids": lambda data: data.set_axis(pd.Index([1.0, 2, 3, 4], name="vial")),
    "labels": lambda data: data.set_axis(pd.Index([3] * 4, name="cell")),
}


@pytest.mark.parametrize("name", ["day", "t", "Time (h)"])
@pytest.mark.parametrize("change", CHANGES.values(), ids=list(CHANGES))
def test_row_numbers_are_never_the_times_beside_a_time_column(change, name):
    data = change(TABLE)
    assert times(data.rename(columns={"day": name})) == sorted(data["day"])


def test_the_same_holds_within_each_series():
    panel = bind_data(model(), pd.concat({"a": TABLE, "b": TABLE.dropna()}))[1]
    assert panel.series["b"].times.tolist() == [2, 7, 11]


@pytest.mark.parametrize(
    "columns",
    [
        {"when": pd.to_datetime(["2020-12-28", "2021-01-04"])},
        {"when": ["2020-12-28", "2021-01-04"]},
        {"when": [datetime.date(2020, 12, 28), datetime.date(2021, 1, 4)]},
        {"when": pd.period_range("2020-12-28", periods=2, freq="W")},
        {"date": [20201228, 20210104]},
        {"time": [20201228, 20210104]},
        {"week": ["2020-W53", "2021-W01"]},
        {"year": [2020, 2021], "week": [53, 1]},
    ],
)
def test_dates_in_a_dataframe_are_read_as_in_a_file(columns):
    data = pd.DataFrame({"y": [1, 2], **columns}, index=[3, 4])
    assert times(data, "time = 2020-12-27") == [1, 8]
    if len(columns) == 1:
        assert times(data.set_index(list(columns)), "time = 2020-12-27") == [1, 8]


def test_an_index_that_was_given_stays_the_time():
    assert times(TABLE.set_axis([0.5, 1.5, 2.5, 3.5])) == [0.5, 1.5, 2.5, 3.5]
    assert times(TABLE.set_axis(pd.Index([1, 2, 3, 5], name="x"))) == [1, 2, 3, 5]
    assert times(TABLE.rename_axis("time")) == [0, 1, 2, 3]
    with pytest.warns(rn.FilterWarning, match="taken from the column 'day'"):
        rn.filter(model(), TABLE.set_axis([0, 7, 14, 21]), "lna")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TABLE[["y"]].sort_values("y"), "row numbers"),
        (
            TABLE[["y"]].set_axis(pd.Index([1, 2, 3, 4], name="Sample ID")),
            "which column is the time",
        ),
        (TABLE.rename(columns={"day": "biweek"}).dropna(), "It could be: 'biweek'"),
        (TABLE.assign(day=[1, np.nan, 3, 4]).iloc[1:], "a time is nan"),
        (TABLE.assign(day=[1, 1, 2, 2], town=list("abab")), "by='town'.* takes a DataFrame"),
        (TABLE.assign(day=[1, 1, 2, 2]), "replicates=True"),
        (pd.DataFrame({"y": [1, 2], "week": [52, 1]}).iloc[[0, 0, 1]], "repeated"),
        (pd.DataFrame({"y": [1, 2, 3], "week": [51, 52, 1]}), "starts a new round"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(rn.InputError, match=message):
        times(data)


def test_own_times_keep_the_order_of_the_rows():
    network = network_of(model())
    assert own_times(network, TABLE.sort_values("y")).tolist() == [7, 11, 2, 4]
    assert own_times(network, TABLE[["y"]]) is None


@pytest.mark.parametrize("day", ["2021-03-28", "2021-10-31"])
@pytest.mark.parametrize("form", ["index", "column", "objects", "text", "file"])
def test_hours_pass_evenly_across_a_clock_change(tmp_path, day, form):
    stamps = pd.date_range(day, periods=6, freq="h", tz="Europe/Berlin")
    data = pd.DataFrame({"y": range(6)}, index=stamps)
    if form in ("column", "objects", "text"):
        cells = {"column": stamps, "objects": stamps.astype(object), "text": stamps.astype(str)}
        data = pd.DataFrame(
            {"time": pd.Series(cells[form], dtype=cells[form].dtype), "y": range(6)}
        )
    if form == "file":
        data.to_csv(tmp_path / "d.csv")
        data = tmp_path / "d.csv"
    dated, panel = bind_data(model(f"time = {day}\ntime in hours"), data)
    assert panel.series[None].times.tolist() == [0, 1, 2, 3, 4, 5]
    calendar = pickle.loads(pickle.dumps(panel.calendar))
    assert calendar.dates(range(6)).tolist() == stamps.tolist()
    for later in (stamps[-1], stamps[-1].isoformat(), stamps[-1].tz_convert("UTC")):
        assert model_times(network_of(dated), [later], "at", calendar=calendar).tolist() == [5]


def test_only_dates_have_a_calendar():
    network = network_of(model("time = 1666-06-18\ntime in weeks"))
    assert calendar_of(network, [1, 2]) is None
    assert calendar_of(network, ["1666-07-02"]).dates([2]).tolist() == [pd.Timestamp("1666-07-02")]


def test_durations_of_pandas_count_in_days_but_clock_times_need_a_unit(write):
    data = pd.DataFrame({"y": [1, 2]}, index=pd.to_timedelta([12, 36], unit="h"))
    assert times(data) == [0.5, 1.5]
    assert times(data, "time in hours") == [12, 36]
    clocked = rn.read_data(write("time,y\n12:00:00,1\n36:00:00,2\n"))
    for same in (
        clocked.dropna(),
        clocked.reset_index(),
        clocked["y"],
        pd.read_csv(write("time,y\n12:00:00,1\n36:00:00,2\n")),
    ):
        assert times(same, "time in hours") == [12, 36]
        with pytest.raises(rn.InputError, match="time in hours"):
            times(same)


def test_many_series_of_one_row_keep_their_own_times():
    labels = np.arange(10_000)
    index = pd.MultiIndex.from_arrays([labels[::-1], 1.0 + labels[::-1]], names=["cell", "time"])
    panel = bind_data(model(), pd.DataFrame({"y": 2.0 * labels[::-1]}, index))[1]
    assert [(each.times[0], each.rows[0, 0]) for each in panel.series.values()] == [
        (1 + label, 2 * label) for label in labels
    ]
