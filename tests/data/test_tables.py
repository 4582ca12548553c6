import re

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn

CLEAN = "time,a,b\n1,1.5,1200\n2,,7\n3,-2.25,9\n"
VARIANTS = {
    "clean": CLEAN,
    "semicolons and decimal commas": "time;a;b\r\n1;1,5;1.200\r\n2;;7\r\n3;-2,25;9\r\n",
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": " time   a     b\n 1   1.5  1200\n 2    NA     7\n 3 -2.25     9",
    "quoted": '"time","a","b"\n"1","1.5","1,200"\n"2","","7"\n"3","−2.25","9"\n',
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "latin-1 comment": f'# café "x\n{CLEAN}'.encode("latin-1"),
    "title": f"Trial 7; plate 2,,\nExported,2024-01-05\n,,\n{CLEAN}",
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "units": CLEAN.replace("b\n", "b\n(days),(mM),(cells)\n"),
    "gaps": " Time , a , b ,\n\n1, 1.5, 1200,\n,,\n2,n/a,7,\n# late\n3,-2.25,9,\n\n",
    "unsorted, time last": "a,b,time\n-2.25,9,3\n1.5,1200,1\n#N/A,7,2\n",
    "row numbers": ",time,a,b\n0,1,1.5,1200\n1,2,NaN,7\n2,3,-2.25,9\n",
    "first column": CLEAN.replace("time", "day"),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=list(VARIANTS))
def test_variants_read_as_the_clean_file(write, content):
    index = pd.Index([1.0, 2, 3], name="time")
    expected = pd.DataFrame({"a": [1.5, np.nan, -2.25], "b": [1200.0, 7, 9]}, index)
    pd.testing.assert_frame_equal(rn.read_data(write(content)), expected)


@pytest.mark.parametrize(
    "dates",
    [
        ("1666-06-30", "1666-07-01"),
        ("30/06/1666", "01/07/1666"),
        ("6/30/1666", "7/1/1666"),
        ("30.06.1666", "01.07.1666"),
        ("30 Jun 1666", "1 Jul 1666"),
        ('"June 30, 1666"', '"July 1, 1666"'),
    ],
)
def test_dates(write, dates):
    data = rn.read_data(write("date,y\n{},1\n{},2".format(*dates)))
    assert data.index.strftime("%Y-%m-%d").tolist() == ["1666-06-30", "1666-07-01"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "found no table"),
        ("1,2\n3,4\n", "found no table"),
        ("time,y\n1,2\n1,3\n", "line 3: the time 1.0 is repeated from line 2"),
        ("time,y\n1,2\n2,3,5\n", "line 3: has 3 cells"),
        ("time,y,z\n1,2,3\n2,3\n", "line 3: has 2 cells"),
        ("time,y\n1,2\nlater,2\n", "line 3: 'later' in column 'time' is not a time"),
        ("time,y\nl,2\n2,2\n3,2\n", "line 2: 'l' in column 'time' is not a time"),
        ("time,y,note\nNaN,2,ok\n2,2,ok\n", "line 2: 'NaN' in column 'time' is not a time"),
        ("time,y\n1,2\n2,below limit\n", "line 3: 'below limit' in column 'y' is not a number"),
        ("time,y\n1,2\n,3\n3,4", "line 3: '' in column 'time'"),
        ("time,y\n01/02/2024,2\n01/03/2024,3\n", "line 2: .* the day or the month first"),
        ("time,y\n1,2\n2,<LOD\n", "line 3: '<LOD' in column 'y' is not a number"),
        ("time,y\n1,2\n2,10²\n", "line 3: .* is not a number"),
        ("time;y\n1;1,200\n2;7\n", "line 2: .* or a thousands separator"),
        ("time;y\n1;1.5\n2;2,5\n", "line 3: .* decimal comma"),
        ('time,y\n1,"2\n2,3\n', "line 2: a quote"),
        ("time,y,y\n1,2,3\n", "2 columns are called 'y'"),
        (",x,y\n0,5,1\n1,6,1\n", "which column is the time"),
        ("z,day,week,y\n9,5,1,1\n2,6,1,1\n", "which column is the time"),
        ("time,ys,z\n1,2,3\n", "no column 'y'. The columns found are: ys, z. Did you mean 'ys'"),
        ("time,y\n2,3\n1,2.5\n", "line 3: at time 1, column 'y' is 2.5, but Poisson"),
        ("time,y\n-1,3\n", "line 2: the time -1 is before the model's start"),
        ("time,y\n2024-01-01,3\n", "needs a start date"),
    ],
)
def test_what_is_unclear_is_refused(write, content, message):
    model = rn.parse("0 -> X @ 3\nobserve y ~ Poisson(X)")
    with pytest.raises(rn.InputError, match=rf"d\.csv.*{message}"):
        rn.filter(model, write(content, "d.csv"), "lna")


def test_a_text_column_matters_only_once_it_is_observed(write):
    data = rn.read_data(write("time,y,note\n1,2,3\n2,3,ill", "d.csv"))
    assert rn.filter(rn.parse("0 -> X @ 3\nobserve y ~ Poisson(X)"), data, "lna").loglik < 0
    with pytest.raises(rn.InputError, match=re.escape("d.csv, line 3: 'ill'")):
        rn.filter(rn.parse("0 -> X @ 3\nobserve note ~ Poisson(X)"), data, "lna")


def test_independent_series(write):
    data = rn.read_data(write("cell,t,y\n10,1,5\n2,2,6\n2,1,7\n"), by="cell")
    assert data["y"].to_dict() == {(2, 1): 7, (2, 2): 6, (10, 1): 5}


@pytest.mark.parametrize(
    "content",
    [
        "y,cell,time_s\n9,1,60\n7,1,120\n8,2,60\n",
        "time_s,cell,y\ns,-,-\n60,1,9\n120,1,7\n60,2,8\n",
        "time_s,cell,y\ns,id,a.u.\n60,1,9\n120,1,7\n60,2,8\n",
        "time_s,cell,y\n60,1.0,9\n120,1.0,7\n60,2.0,8\n",
    ],
)
def test_variants_of_a_long_table(write, content):
    found = rn.read_data(write(content), by="cell")["y"]
    assert found.to_dict() == {(1, 60): 9, (1, 120): 7, (2, 60): 8}
