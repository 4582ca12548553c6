"""Dates and clock times in a model's lines."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn
from rn_ssm.model.model import with_dates_at


def rates(model, times):
    return [model.propensities([0], time).item() for time in times]


@pytest.mark.parametrize(
    "lines",
    [
        "0 -> X ; 2 if time > 2024-11-15 else 1",
        "0 -> X ; 1 + (2024-11-15T00:00 < time)",
        "0 -> X ; 1 + (time > lockdown)\nlockdown = 2024-11-15",
        "0 -> X ; 1 + (time > lockdown + 7)\nlockdown = 2024-11-8",
        "0 -> X @ k\nk = 1\nat 2024-11-14 12:00 + 0.5: k = 2",
        "0 -> X @ k\nk = 1\nat lockdown: k = 2\nlockdown = 2024-11-15",
    ],
)
def test_a_date_is_its_time_wherever_it_stands(lines):
    model = rn.parse(f"time = 2024-11-01\n{lines}")
    for each in (model, rn.parse(str(model)), pickle.loads(pickle.dumps(model))):
        assert rates(each, [13.99, 14.01]) == [1, 2]


@pytest.mark.parametrize(
    "date",
    [
        "2024-11-15",
        datetime.date(2024, 11, 15),
        pd.Timestamp(2024, 11, 15),
        np.datetime64("2024-11-15"),
    ],
)
def test_a_value_can_be_set_to_a_date(date):
    model = rn.parse("time = 2024-11-01\ntime in weeks\n0 -> X ; time > t\nt = 0")
    assert model.with_params(t=date).params == {"t": 2}


@pytest.mark.parametrize(
    ("clock", "at", "time"),
    [
        ("time in hours", "09:45", 9.75),
        ("time in hours", "9:05", 9 + 5 / 60),
        ("time in hours", "14:10", 14 + 10 / 60),
        ("time in minutes", "10:30:00", 630),
        ("time in hours\ntime = 2024-03-01 08:00", "09:45", 1.75),
        ("time in hours\ntime = 08:00", "09:45", 9.75),
        ("time = 2024-03-01", "06:00", 0.25),
    ],
)
def test_a_clock_time_is_one_event(clock, at, time):
    model = rn.parse(f"{clock}\nX -> 0 @ 0\nat {at}: X = X + 1")
    for each in (model, rn.parse(str(model))):
        states = rn.simulate(each, [time - 1e-6, time, 1000]).states
        assert states.values.ravel().tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("clock", "at", "doses"),
    [("", "9:45", 37), ("time in hours", "1:24", 24), ("time in hours", "9.0:45", 37)],
)
def test_a_range_stays_a_range(clock, at, doses):
    model = rn.parse(f"{clock}\nX -> 0 @ 0\nat {at}: X = X + 1")
    assert rn.simulate(model, [99]).states.item() == doses


def test_a_subtraction_stays_one():
    model = rn.parse("time = 2024-01-01\nX -> 0 @ 1\na = 2024 - 11 - 15\nb = 1000-5-1\nc = 1/7/20")
    assert model.params == pytest.approx({"a": 1998, "b": 994, "c": 1 / 140})


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("t = 2020-10-20", "line 2: the date 2020-10-20 needs a start date"),
        ("time = 2020\n0 -> X ; time > 2020-10-20", "needs a start date"),
        ("time = 2020-01-01\nt = 2020-02-30", "line 3: '2020-02-30' is no valid time"),
        ("time = 2020-01-01\nt = 20/10/2020", "may be a date"),
        ("time = 2020-01-01\nt = 2020/10/20", "may be a date"),
        ("time = 2020-01-01\nt = 20-10-2020", "may be a date"),
        ("time = 2020-01-01\n0 -> X ; time > 2020-10", "may be a date"),
        ("time = 2020-01-01\nat 20/10/20: X = 1", "line 3: 20/10/20 may be a date"),
        ("time = 2020-01-01\nat 20201020: X = 1", "may be a date"),
        ("0 -> X ; time > 15/11/2024", "may be a date"),
        ("time = 2020-01-01\nt = 2020-01-03T12:00+01:00", "with no time zone"),
        ("time = 2020-01-01\nt = 2020-01-03 12:00:00-05", "with no time zone"),
        ("time = 2020-01-01 08:00\nat 09:45 + 00:30: X = 1", "00:30 is a time of day"),
        ("at 09:45: X = 1", "needs the model's unit"),
        ("time in hours\nat 9:45: X = 1", "Write 9:45:00 for the time, or 9.0:45 for the range"),
        ("time in hours\nat 09:75: X = 1", "no clock time"),
    ],
)
def test_an_unclear_time_is_refused(lines, words):
    with pytest.raises(rn.InputError, match=words):
        rn.parse(f"X -> 0 @ 1\n{lines}")


def test_dates_can_follow_a_change_of_the_clocks():
    model = rn.parse("time = 2024-03-30\ntime in hours\n0 -> X ; time > t\nt = 2024-04-01")
    assert with_dates_at(model, lambda date: 48) is model
    moved = with_dates_at(model, lambda date: 47)
    assert pickle.loads(pickle.dumps(moved)).params == moved.params == {"t": 47}
