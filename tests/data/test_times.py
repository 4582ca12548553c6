"""The ways in which times are written."""

import datetime

import hypothesis
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import strategies as st

import rn_ssm as rn


def read(write, header, cells, **arguments):
    rows = "".join(f"{cell};{i}\n" for i, cell in enumerate(cells.split("|")))
    return rn.read_data(write(f"{header};y\n{rows}"), **arguments).index


DAYS = ["2021-03-30", "2021-04-01"]
WEEKS = ["2020-12-21", "2020-12-28", "2021-01-04"]
MONTHS = ["2021-12-01", "2022-01-01"]
HOURS = ["2021-03-30 23:30", "2021-03-31 00:30"]
HOURS_IN_UTC = [f"{hour}Z" for hour in HOURS]


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("date", "20210330|20210401", DAYS),
        ("time", "20210330|20210401", DAYS),
        ("Datum", "2.021033e7|20210401.0", DAYS),
        ("x", "30-Mar-21|01-Apr-21", DAYS),
        ("date", "30MAR2021|01APR2021", DAYS),
        ("date", "30.03.21|01.04.21", DAYS),
        ("date", "Tuesday, March 30th, 2021|Thursday, April 1st, 2021", DAYS),
        ("date", "30. März 2021|1. April 2021", DAYS),
        ("date", "2021/3/30|2021/4/1", DAYS),
        ("date", "2021-W13-2|2021-W13-4", DAYS),
        ("week ending", "44285|44287", DAYS),
        ("date", "44285,979166667|44286,020833333", HOURS),
        ("stamp", "3/30/21 11:30 PM|3/31/21 12:30 AM", HOURS),
        ("time", "202103302330|202103310030", HOURS),
        ("time", "20210330T233000Z|20210331T003000Z", HOURS_IN_UTC),
        ("time", "2021-03-30 23:30:00 UTC|2021-03-31 00:30:00 UTC", HOURS_IN_UTC),
        ("date;time", "30/03/2021;23:30|31/03/2021;00:30", HOURS),
        ("time;date", "23:30:00;44285|00:30:00;44286", HOURS),
        ("year;month;day;hour;minute", "2021;3;30;23;30|2021;3;31;0;30", HOURS),
        ("day;month;year", "30;3;2021|1;4;2021", DAYS),
        ("date;hour", "2021-03-30;5|2021-03-30;6", ["2021-03-30 05:00", "2021-03-30 06:00"]),
        ("x", "2020W52|2020W53|2021W1", WEEKS),
        ("x", "Week 52, 2020|Week 53, 2020|Week 1, 2021", WEEKS),
        ("Meldewoche", "KW52/2020|KW53/2020|KW01/2021", WEEKS),
        ("year_week", "2020-52|2020-53|2021-01", WEEKS),
        ("year_week", "2021-01|2021-02", ["2021-01-04", "2021-01-11"]),
        ("period", "2020_52|2020_53|2021_01", WEEKS),
        ("week", "2020.52|2020.53|2021.01", WEEKS),
        ("time", "202052|202053|202101", WEEKS),
        ("week;year", "52;2020|53;2020|1;2021", WEEKS),
        ("ISO_YEAR;ISO_WEEK", "2020;W52|2020;W53|2021;W01", WEEKS),
        ("year;week_of_year", "2020;52|2020;53|2021;1", WEEKS),
        ("isoyear;weeknum", "2020;52|2020;53|2021;1", WEEKS),
        ("MMWRyear;MMWRweek", "2021;1|2021;2", ["2021-01-03", "2021-01-10"]),
        ("place;dt", "a;20210330|a;20210401", DAYS),
        ("week", "44285|44287", DAYS),
        (
            "x",
            "2021-10-31 02:30 CEST|2021-10-31 02:30 CET",
            ["2021-10-31 00:30Z", "2021-10-31 01:30Z"],
        ),
        ("Jahr;KW", "2020;52|2020;53|2021;1", WEEKS),
        ("YEAR;WEEK", "2014;52|2014;53|2015;1", ["2014-12-21", "2014-12-28", "2015-01-04"]),
        ("MMWR Year;MMWR Week", "2015;52|2016;1", ["2015-12-27", "2016-01-03"]),
        ("epiweek", "201453|201501", ["2014-12-28", "2015-01-04"]),
        ("x", "2026-EW01|2026-EW02", ["2026-01-04", "2026-01-11"]),
        ("x", "SE 01 2026|SE 02 2026", ["2026-01-04", "2026-01-11"]),
        ("x", "Epi week 1, 2026|Epi week 2, 2026", ["2026-01-04", "2026-01-11"]),
        ("x", "Semana epidemiológica 1 de 2026", ["2026-01-04"]),
        ("x", "MMWR 2026-01|MMWR 2026-02", ["2026-01-04", "2026-01-11"]),
        ("year;week", "2026;EW01|2026;EW02", ["2026-01-04", "2026-01-11"]),
        ("año;SE", "2026;1|2026;2", ["2026-01-04", "2026-01-11"]),
        ("month", "Dec-21|Jan-22", MONTHS),
        ("month", "December 2021|January 2022", MONTHS),
        ("month", "202112|202201", MONTHS),
        ("YYYYMM", "202112|202201", MONTHS),
        ("date", "2021-12|2022-01", MONTHS),
        ("date", "12/2021|01/2022", MONTHS),
        ("x", "2021M12|2022M01", MONTHS),
        ("year;month", "2021;12|2022;1", MONTHS),
        ("Month;Year", "Dec;2021|Jan;2022", MONTHS),
        ("quarter", "2021Q4|2022Q1", ["2021-10-01", "2022-01-01"]),
        ("date", "12/25/68|1/1/69", ["1968-12-25", "1969-01-01"]),
        ("date", "12/25/99|1/1/00", ["1999-12-25", "2000-01-01"]),
    ],
)
def test_dates(write, header, cells, expected):
    assert read(write, header, cells).tolist() == [pd.Timestamp(each) for each in expected]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Time", "0:05:00|24:35:00"),
        ("Time", "00:05:00.000|1.00:35:00"),
        ("Time", "0:05:00|1 day, 0:35:00"),
        ("Time", "0 days 00:05:00|1 days 00:35:00"),
        ("Time (hh:mm)", "00:05|24:35"),
        ("Time (mm:ss)", "05:00|1475:00"),
        ("Time", "0 h 5 min|24 h 35 min"),
        ("Time", "300s|88500s"),
        ("day;time", "0;00:05:00|1;00:35:00"),
    ],
)
def test_durations(write, header, cells):
    assert read(write, header, cells).tolist() == list(pd.to_timedelta([5, 1475], unit="min"))


@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm:ss"])
def test_a_workbooks_clock_goes_on_past_a_day(tmp_path, style):
    book = openpyxl.Workbook()
    for row in [["Time", "y"], [5 / 1440, 1], [1475 / 1440, 2], [70 + 5 / 1440, 3]]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = style
    book.save(tmp_path / "a.xlsx")
    minutes = rn.read_data(tmp_path / "a.xlsx").index / pd.Timedelta(minutes=1)
    assert minutes.tolist() == [5, 1475, 70 * 1440 + 5]


@pytest.mark.parametrize(
    ("header", "cells", "layout", "first"),
    [
        ("time", "202003|202004", "iso week", "2020-01-13"),
        ("time", "202003|202004", "%G%V", "2020-01-13"),
        ("time", "202003|202004", "%Y%W", "2020-01-20"),
        ("period", "202003|202004", "%Y%m", "2020-03-01"),
        ("date", "03/04/2020|04/04/2020", "%d/%m/%Y", "2020-04-03"),
        ("date", "03.04.20|04.04.20", "%d/%m/%y", "2020-04-03"),
        ("date", "03/04/2020 10:30|04/04/2020 10:30", "%d/%m/%Y", "2020-04-03 10:30"),
        ("date", "21-03-25|21-03-26", "%y-%m-%d", "2021-03-25"),
        ("date", "03042020|04042020", "%d%m%Y", "2020-04-03"),
        ("date", "200403|200404", "%y%m%d", "2020-04-03"),
        ("date", "18355|18356", "unix days", "2020-04-03"),
        ("month", "Mar-10|Mar-11", "%b-%y", "2010-03-01"),
        ("year;week", "2015;52|2016;1", "mmwr week", "2015-12-27"),
    ],
)
def test_what_is_ambiguous_asks_for_a_format(write, header, cells, layout, first):
    with pytest.raises(rn.InputError, match="line 2: .*time_format="):
        read(write, header, cells)
    assert read(write, header, cells, time_format=layout)[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("cells", "layout", "expected"),
    [
        ("202003|202004", "number", 202003),
        ("05:30|06:00", "%M:%S", pd.Timedelta(seconds=330)),
        ("25:30|26:00", "%H:%M", pd.Timedelta(minutes=1530)),
        ("600|900", "seconds", pd.Timedelta(minutes=10)),
        ("1585872000|1585872060", "unix", pd.Timestamp("2020-04-03", tz="UTC")),
        ("43924|43925", "excel", pd.Timestamp("2020-04-03")),
    ],
)
def test_named_formats(write, cells, layout, expected):
    assert read(write, "time", cells, time_format=layout)[0] == expected


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("time", "1700000000|1700000060", [1700000000, 1700000060]),
        ("time", "44257|44258", [44257, 44258]),
        ("time_s", "200010|200020", [200010, 200020]),
        ("time", "200000|200600", [200000, 200600]),
        ("year", "1950|1951", [1950, 1951]),
        ("date", "1950.02|1950.04", [1950.02, 1950.04]),
        ("week;year", "51;2018|52;2018", [51, 52]),
        ("week;year", "1;2018|2;2018|3;2019", [1, 2, 3]),
        ("year;month", "2018;6|2019;6", [2018, 2019]),
        ("x;lag_days", "1;5|2;3|4;6", [1, 2, 4]),
        ("gen;T", "0;5|10;6", [0, 10]),
    ],
)
def test_plain_numbers_stay_numbers(write, header, cells, expected):
    assert read(write, header, cells).tolist() == expected


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("time", "08:00|09:00", "line 2: .* hours and minutes, or minutes and seconds"),
        ("time", "23:40:00|23:55:00|00:10:00", "line 4: .* past midnight"),
        ("week", "51|52|1|2", r"line 4: .* time=\['year', 'week'\]"),
        ("week", "52|1", "line 3: .* starts a new round"),
        ("week", "2|1|52|51", "line 4: .* starts a new round"),
        ("week", "2019-W52|2019-W53", "line 3: .* which 2019 does not have"),
        ("week", "2026-EW52|2026-EW53", "line 3: .* which 2026 does not have"),
        ("year;week", "2019;0|2019;1", "line 2: .* not a week from 1 to 53"),
        ("date", "20210228|20210230|20210301", "line 3: .* not a date like the others"),
        ("date", "2021-02-28|2021-02-30", "line 3: .* not a date like the others"),
        ("date", "2021-03-01T10:00Z|2021-03-01T11:00", "line 3: .* time zone"),
        ("date", "2010/11|2011/12", "season"),
        ("month", "Jan|Feb", "line 2: 'Jan' in column 'month' is not a time"),
        ("time", "1|2|3 min", "line 4: .* not a number like the other"),
        ("X", "1|2|3", "which column is the time"),
    ],
)
def test_refusals(write, header, cells, message):
    with pytest.raises(rn.InputError, match=message):
        read(write, header, cells)


def test_a_format_is_checked(write):
    with pytest.raises(rn.InputError, match="time_format must be"):
        read(write, "time", "1|2", time_format="dd/mm/yyyy")
    with pytest.raises(rn.InputError, match="line 3: .* does not fit"):
        read(write, "time", "202012|202013", time_format="%Y%m")
    with pytest.raises(rn.InputError, match="line 3: .* too large"):
        read(write, "time", "1|1e30", time_format="excel")


@pytest.mark.parametrize("layout", [None, "iso week", "mmwr week", "%G-%V", "%Y-%W", "%Y-%U"])
def test_there_is_no_week_53_of_2021(write, layout):
    with pytest.raises(rn.InputError, match="line 3: '2021-53'"):
        read(write, "week", "2021-52|2021-53", time_format=layout)


def test_a_list_of_columns(write):
    index = read(write, "a;b", "2021;89|2021;91", time=["a", "b"], time_format="%Y %j")
    assert index.tolist() == [pd.Timestamp(each) for each in DAYS]
    index = read(write, "week;year", "1;2021|2;2021", time=["year", "week"])
    assert np.diff(index).tolist() == [np.timedelta64(7, "D")]


def first_day(week, calendar):
    table = pd.DataFrame({"week": [week], "y": [1]})
    return rn.read_data(table, time_format=calendar).index[0].date()


@hypothesis.settings(derandomize=True, deadline=None, max_examples=100)
@hypothesis.given(st.dates(datetime.date(1800, 1, 1), datetime.date(2200, 1, 1)))
def test_a_day_lies_in_its_week(day):
    year, number, weekday = day.isocalendar()
    assert (day - first_day(f"{year}-W{number}", "iso week")).days == weekday - 1
    # An MMWR week belongs to the year of its Wednesday.
    sunday = day - datetime.timedelta(weekday % 7)
    wednesday = sunday + datetime.timedelta(3)
    cell = f"{wednesday.year}-{(wednesday.timetuple().tm_yday + 6) // 7}"
    assert first_day(cell, "mmwr week") == sunday
