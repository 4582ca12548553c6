"""Small tables in the shapes of public files, read and filtered as a user would."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.cli.main import main
from rn_ssm.data.bind import bind_data

SAMPLES = Path(__file__).parent / "samples"


def times(name, lines="", column="cases", **arguments):
    model = rn.parse(f"0 -> X @ 1\nobserve {column} ~ Normal(X, 1)\n{lines}")
    data = rn.read_data(SAMPLES / name, **arguments)
    return bind_data(model, data)[1].series[None].times


@pytest.mark.parametrize(
    ("name", "gaps"),
    [
        ("compact-dates.csv", [1, 1, 1]),
        ("yearweek-numbers.csv", [7, 7, 7]),
        ("iso-weeks.csv", [7, 7]),
        ("two-digit-years.csv", [7, 7]),
        ("year-and-week-columns.csv", [7, 7]),
        ("month-names.csv", [31, 31]),
        ("summer-time.csv", [23 / 24, 1]),
    ],
)
def test_gaps_in_days(name, gaps):
    np.testing.assert_allclose(np.diff(times(name, "time = 2018-01-01")), gaps, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("row-numbers-first.csv", [7, 14, 21]),
        ("gap-before-day.csv", [2, 4, 7]),
        ("text-before-day.csv", [2, 4, 7]),
        ("row-names-then-day.csv", [2, 4, 7]),
        ("r-write-table.txt", [2, 4, 7]),
    ],
)
def test_the_time_is_found_wherever_it_stands(name, expected):
    assert times(name).tolist() == expected


def test_a_spreadsheets_serial_dates():
    assert times("excel-serial-dates.csv", "time = 2021-03-01").tolist() == [1, 2, 3]


@pytest.mark.parametrize("name", ["clock-times.csv", "clock-times.xlsx"])
def test_clock_times_count_in_the_models_unit_and_in_no_other(name):
    assert times(name, "time in minutes", "A1").tolist() == [5, 20, 50, 1475]
    with pytest.raises(rn.InputError, match="time in minutes"):
        times(name, column="A1")


def test_a_total_is_left_out_with_a_warning():
    with pytest.warns(rn.FilterWarning, match="line 5: the row 'Total' was left out"):
        data = rn.read_data(SAMPLES / "total-row.csv")
    assert data["cases"].tolist() == [11, 14, 9]


def test_several_header_rows():
    path = SAMPLES / "several-header-rows.csv"
    data = rn.read_data(path, time="POSITION_T", by="TRACK_ID")
    assert data["MEAN_CH1"].to_dict() == {(0, 0): 11.5, (0, 30): 14.25, (1, 0): 9.5, (1, 30): 12.75}
    with pytest.raises(rn.InputError, match="by='Track ID'"):
        rn.read_data(path)


@pytest.mark.parametrize("time", ["Time [s]", None])
def test_time_across_the_columns(time):
    expected = pd.DataFrame(
        {"A1": [0.11, 0.12, 0.15, 0.19], "A2": [0.1, 0.13, 0.14, 0.2]},
        pd.Index([0.0, 600, 1200, 1800], name="time"),
    )
    pd.testing.assert_frame_equal(rn.read_data(SAMPLES / "time-across-columns.csv", time), expected)


def test_petab_needs_no_argument():
    expected = pd.DataFrame(
        {"obs_a": [4, 9, np.nan], "obs_b": [2, np.nan, 7]}, pd.Index([1.0, 2, 3], name="time")
    )
    pd.testing.assert_frame_equal(rn.read_data(SAMPLES / "long-form.tsv"), expected)


def replicate_loglik():
    """X(1) and X(2) − X(1) are Poisson(20), and each of three readings is Normal(X, 2)."""
    x = np.arange(150)
    first = stats.norm.pdf([[22], [25], [23]], x, 2).prod(axis=0)
    second = stats.norm.pdf([[44], [47], [45]], x, 2).prod(axis=0)
    return math.log(
        stats.poisson.pmf(x, 20) * first @ stats.poisson.pmf(x - x[:, None], 20) @ second
    )


def test_replicates_are_readings_of_one_state():
    model = rn.parse("0 -> X @ 20\nobserve y ~ Normal(X, 2)")
    data = rn.read_data(SAMPLES / "replicates.csv", replicates=True)
    assert replicate_loglik() == pytest.approx(-14.1106, abs=1e-4)
    assert rn.filter(model, data, "exact").loglik == pytest.approx(replicate_loglik(), abs=1e-7)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ((SAMPLES / "replicates.csv").read_text(), ["--replicates"]),
        (
            "year,week,what,n\n"
            + "".join(f"2021,{1 + i // 3},y,{y}\n" for i, y in enumerate([22, 25, 23, 44, 47, 45])),
            ["--replicates", "--time", "year,week", "--names-from", "what", "--values-from", "n"],
        ),
        (
            "p,y1,y2,y3\n11.01.21,44,47,45\n04.01.21,22,25,23\n",
            ["--replicates", "--time", "p", "--time-format", "%d.%m.%y"],
        ),
    ],
)
def test_the_commands_take_each_argument(write, capsys, content, flags):
    lines = "0 -> X @ 20\nobserve y ~ Normal(X, 2)\ntime = 2020-12-28\ntime in weeks"
    model = str(write(lines, "m.rn"))
    assert main(["filter", model, str(write(content, "d.csv")), "--method", "exact", *flags]) == 0
    assert "-14.11" in "".join(capsys.readouterr())
