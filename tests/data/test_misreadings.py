"""Tables that invite a wrong reading. Each gives the right times, a warning or an error."""

import pandas as pd
import pytest

import rn_ssm as rn

pytestmark = pytest.mark.filterwarnings("error::rn_ssm.FilterWarning")


def read(write, text, **arguments):
    return rn.read_data(write(text.replace("|", "\n")), **arguments)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("date,hour,y|2021-03-01,9,1|2021-03-02,17,2", ["2021-03-01 09:00", "2021-03-02 17:00"]),
        ("when,hr,y|2021-03-01,9.5,1|2021-03-02,0,2", ["2021-03-01 09:30", "2021-03-02 00:00"]),
        (
            "date,hour,minute,y|2021-03-01,9,5,1|2021-03-02,17,45,2",
            ["2021-03-01 09:05", "2021-03-02 17:45"],
        ),
        (
            "date,sample_time,y|2021-03-01,09:05,1|2021-03-02,17:45,2",
            ["2021-03-01 09:05", "2021-03-02 17:45"],
        ),
        ("date,sun_hours,y|2021-03-01,9,1|2021-03-02,3,2", ["2021-03-01", "2021-03-02"]),
        ("year,quarter,y|2020,4,1|2021,1,2|2021,2,3", ["2020-10-01", "2021-01-01", "2021-04-01"]),
        ("year,qtr,y|2020,Q4,1|2021,Q1,2|2021,Q2,3", ["2020-10-01", "2021-01-01", "2021-04-01"]),
        ("yr,mo,y|2020,12,1|2021,1,2|2021,2,3", ["2020-12-01", "2021-01-01", "2021-02-01"]),
        ("Day,Month,Year,y|2,3,2024,1|15,4,2024,2", ["2024-03-02", "2024-04-15"]),
        ("Day,Month,Year,y|2,Mar,2024,1|3,Mar,2024,2", ["2024-03-02", "2024-03-03"]),
        ("Year,DOY,y|2024,62,1|2024,106,2", ["2024-03-02", "2024-04-15"]),
        (
            "date,time,AM/PM,y|2024-01-02,8:00,AM,1|2024-01-02,2:00,PM,2",
            ["2024-01-02 08:00", "2024-01-02 14:00"],
        ),
        ("epiweek,y|202110,1|202111,2", ["2021-03-07", "2021-03-14"]),
    ],
)
def test_every_part_of_a_date_is_read(write, text, expected):
    assert list(read(write, text).index) == list(map(pd.Timestamp, expected))


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("day,hour,y|0,6,1|1,18,2|2,3,3", [6, 42, 51]),
        ("day,hour,y|0,6.5,1|1,18,2", [6.5, 42]),
        ("hour,minute,y|0,30,1|1,15,2|2,0,3", [0.5, 1.25, 2]),
    ],
)
def test_every_part_of_a_duration_is_read(write, text, hours):
    assert list(read(write, text).index / pd.Timedelta(hours=1)) == hours


@pytest.mark.parametrize("times", [[0, 6, 24], [0, 0.25, 1], [0, 360, 1440]])
def test_times_that_keep_step_with_their_dates_are_plain(write, times):
    text = "date,time,y|2024-01-02,{},1|2024-01-02,{},2|2024-01-03,{},3".format(*times)
    assert list(read(write, text).index) == times


def test_a_clock_takes_its_half_of_the_day(write):
    found = read(write, "time,half,y|11:30:00,am,1|1:00:00,pm,2").index
    assert list(found / pd.Timedelta(hours=1)) == [11.5, 13]


def test_a_layout_with_no_year_is_refused(write):
    with pytest.raises(rn.InputError, match="line 2.* has no year"):
        read(write, "date,y|02 Mar,1|15 Mar,2", time_format="%d %b")


def test_hours_that_restate_the_days_are_not_added_to_them(write):
    assert list(read(write, "day,hour,y|0,0,1|0.5,12,2|0.75,18,3").index) == [0, 0.5, 0.75]
    assert list(read(write, "day,hour,y|0,0,1|1,24,2|2,48,3").index) == [0, 1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "time,utc_offset,y|2021-03-28 01:00,+01:00,1|2021-03-28 03:00,+02:00,2",
        "date,time,tz,y|2021-03-28,01:00,CET,1|2021-03-28,03:00,CEST,2",
        "time,y|2021-03-28 01:00 GMT+1,1|2021-03-28 03:00 GMT+2,2",
    ],
)
def test_a_changing_offset_counts(write, text):
    first, second = read(write, text).index
    assert second - first == pd.Timedelta(hours=1)


def test_fortnights_are_not_months_or_replicates(write):
    text = "year,biweek,y|1950,1,5|1950,2,6|1950,3,7"
    with pytest.raises(rn.InputError, match="does not say which part of a year"):
        read(write, text, time=["year", "biweek"])
    with pytest.raises(rn.InputError, match="'biweek' counts the parts of a year"):
        read(write, text + "|1951,1,8|1951,2,9|1951,3,9")


@pytest.mark.parametrize("cells", ["991101,1|991102,2|991201,3", "210327,1|210328,2|210401,3"])
def test_six_digit_dates_need_their_layout(write, cells):
    with pytest.raises(rn.InputError, match="time_format='%y%m%d'"):
        read(write, f"day,y|{cells}")
    assert read(write, f"day,y|{cells}", time_format="%y%m%d").index[-1].day == 1


def test_columns_beside_the_series_are_not_series(write):
    text = "time,row,Temperature,north,SD,sd|1,1,30,4,5,0.5|2,2,30,6,7,0.5"
    assert set(read(write, text, by="columns").index.get_level_values(0)) == {"north", "SD"}


def days_of(frame):
    return frame.index.strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize(
    ("text", "time", "expected"),
    [
        ("year,week,day,y\n2021,10,2,1\n2021,11,1,3", "year,week,day", ["03-09", "03-15"]),
        (
            "year,month,week,day\n2021,3,10,9\n2021,3,11,15",
            "year,month,week,day",
            ["03-09", "03-15"],
        ),
        ("day,month,year,y\n15,2,21,2\n8,3,21,2", None, ["02-15", "03-08"]),
        ("year,week,y\n21,10,1\n21,11,2", "year,week", ["03-08", "03-15"]),
        ("ecdc_week,y\n2021-W10,1\n2021-W11,2", None, ["03-08", "03-15"]),
        ("episode_week,y\n2021-W10,1\n2021-W11,2", None, ["03-08", "03-15"]),
        ("EpiWeek,y\n2021-W10,1\n2021-W11,2", None, ["03-07", "03-14"]),
    ],
)
def test_parts_of_dates_keep_their_meanings(write, text, time, expected):
    assert days_of(rn.read_data(write(text), time)) == [f"2021-{day}" for day in expected]


@pytest.mark.parametrize(
    ("text", "time", "message"),
    [
        ("year,month,week,y\n2021,2,8,1\n2021,3,9,1", "year,month,week", "a month and a week"),
        ("day,hour,y\n0,12,1\n1,24,2\n1,36,3", "day,hour", "line 4.* over 24 hours"),
        ("day,month,y\n29,3,5\n31,3,2\n2,4,3", None, "'day' seems to start anew with each 'month'"),
        ("day,month,y\n29,3,5\n31,3,2\n2,4,3", "month,day", "has no year"),
        ("date,time,y\n2021-03-01,900,1\n2021-03-01,1230,2\n2021-03-02,800,3", None, "as 08:30"),
        ("date,time,y\n2024-01-02,0830,1\n2024-01-03,0900,2\n2024-01-04,1430,3", None, "as 08:30"),
        ("date,time,y\n2024-01-02,8.30,1\n2024-01-03,9.00,2\n2024-01-04,14.30,3", None, "as 08:30"),
        ("date,time,y\n2021-03-01,70,1\n2021-03-01,90,2\n2021-03-02,30,3", None, "start anew"),
        ("week,day,y\n1,1,4\n1,2,9\n2,1,40", None, "add a column of years"),
        ("date,y\n30.03,1\n31.03,2\n01.04,3", None, "line 4.* Give each date its year"),
    ],
)
def test_parts_that_would_reorder_the_rows_are_refused(write, text, time, message):
    with pytest.raises(rn.InputError, match=message):
        rn.read_data(write(text), time)


def test_shuffled_rows_beside_their_dates_are_still_sorted(write):
    path = write("time,date,y\n2,2021-03-03,1\n3,2021-03-04,2\n1,2021-03-02,3")
    assert rn.read_data(path)["y"].tolist() == [3, 1, 2]


def test_no_column_of_a_wide_table_is_dropped_in_silence(write):
    with pytest.raises(rn.InputError, match="line 3.*OVRFLW"):
        rn.read_data(write("time,a,b\n1,5,3\n2,OVRFLW,6\n3,OVRFLW,6"), by="columns")
    strains = rn.read_data(write("time,WT,C1,C2,KO\n1,1,2,3,4\n2,5,6,7,8"), by="columns")
    assert strains.index.unique(0).tolist() == ["C1", "C2", "KO", "WT"]
    with pytest.warns(rn.FilterWarning, match="'gain' are left out"):
        rn.read_data(write("time,gain,A1,A2\n1,1,2,3\n2,5,6,7"), by="columns")


def test_levels_with_one_name_are_refused():
    index = pd.MultiIndex.from_tuples([(2021, 1), (2021, 2)], names=["date", "date"])
    with pytest.raises(rn.InputError, match="rename_axis"):
        rn.read_data(pd.DataFrame({"y": [1, 2]}, index), time=["date", "date"])
