"""Where a table stands in its file, long and wide tables, and the advice on repeated times."""

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn

PLAIN = {"a": {2: 5, 4: 3, 7: 6}, "b": {2: 1, 4: 2, 7: 9}}
BODY = "2,5,1\n4,3,2\n7,6,9\n"
SHAPES = {
    "R's row names": '"day" "a" "b"\n"x" 2 5 1\n"y" 4 3 2\n"z" 7 6 9\n',
    "unquoted row names": "day\ta\tb\n1\t2\t5\t1\n2\t4\t3\t2\n3\t7\t6\t9\n",
    "pandas' row numbers": "Unnamed: 0,a,b,t\n0,5,1,2\n1,3,2,4\n2,6,9,7\n",
    "a rising count first": "b,a,day\n1,5,2\n2,3,4\n9,6,7\n",
    "a measure that is named like a time": "n_per_day,a,b,day\n1,5,1,2\n2,3,2,4\n3,6,9,7\n",
    "an export's date": "Date,day,a,b\n" + "".join(f"2021-01-01,{x}\n" for x in BODY.split()),
    "three header rows": f"time,a,b\nDay,Cells,OD600\n(d),(n),-\n{BODY}",
    "bare units": f"hour,a,b\nh,mM,cells\n{BODY}",
    "pandas' two levels": f",x,x\n,a,b\nday,,\n{BODY}",
    "numpy's header": "# made today\n# t a b\n" + BODY.replace(",", " "),
    "notes below": f"day,a,b\n{BODY}Source: the ministry\n\nProvisional,see text\n",
    "joined files": "day,a,b\n2,5,1\nday,a,b\n4,3,2\n\nday,a,b\n7,6,9\n",
    "a plate's map first": f",1,2\nA,x,y\nB,x,y\n\nRead 1\n\nday,a,b\n{BODY}",
    "across": "day,2,4,7\na,5,3,6\nb,1,2,9\n",
    "across, an unused well first": "day,2,4,7\nc,,,\na,5,3,6\nb,1,2,9\n",
    "across, unnamed": "\t2\t4\t7\na\t5\t3\t6\nb\t1\t2\t9\n",
    "across, with a total": "place,code,2,4,7,Total\na,AA,5,3,6,14\nb,BB,1,2,9,12\n",
    "across, with a footer": "Time [d],2,4,7\na,5,3,6\nb,1,2,9\n\nEnd Time:,2021-03-01 10:00\n",
    "across, named apart": "Well,Time(d),2,4,7\na,,5,3,6\nb,,1,2,9\n",
}


@pytest.mark.parametrize("content", SHAPES.values(), ids=list(SHAPES))
def test_shapes_of_one_table(write, content):
    assert rn.read_data(write(content))[["a", "b"]].to_dict() == PLAIN


@pytest.mark.parametrize(
    "content",
    [
        f"day,a,b\nTOTAL,14,12\n{BODY}",
        f"day,a,b\n{BODY}\nGrand total,14,12\nMean,4.7,4\nSource: us\n",
        "place,day,a,b\nN,2,5,1\nN,4,3,2\nN,7,6,9\nAll weeks,,14,12\n",
        "place,day,a,b\nN,2,5,1\nN,4,3,2\nN,7,6,9\nTotal,13,14,12\n",
        f"day,a,b\n{BODY}\nResults\nwell,slope\nA1,0.3\n",
    ],
)
def test_what_is_left_out_is_named(write, content):
    with pytest.warns(rn.FilterWarning, match="left out"):
        assert rn.read_data(write(content))[["a", "b"]].to_dict() == PLAIN


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,y\n1,2,5\n2,3,5\n", "line 2: has 3 cells"),
        ("time,y,\n1,2,5\n2,3,5\n", "line 2: has 3 cells"),
        ("time y\n1 9 5\n2 3 5\n", "line 2: has 3 cells"),
        ("time,y\n1,2\n\nlater,3\n4,5\n", "line 4: 'later'"),
        ("<>,1,2,3\nA,0.1,0.2,0.3\nB,0.1,0.2,0.3\n", "found no table"),
        ("id,day,hour_of_onset,y\n5,1,2,3\n4,2,3,4\n", "It could be: 'day', 'hour_of_onset'"),
    ],
)
def test_a_doubtful_shape_is_refused(write, content, message):
    with pytest.raises(rn.InputError, match=message):
        rn.read_data(write(content))


@pytest.mark.parametrize("table", ["Time,A1\n0,{}\n60,{}\n", "Time [s],0,60\nA1,{},{}\n"])
def test_a_later_table_is_chosen_by_its_title(write, table):
    path = write(f"OD600\n{table.format(1, 2)}\nGFP\n{table.format(30, 40)}")
    with pytest.warns(rn.FilterWarning, match="sheet="):
        assert rn.read_data(path)["A1"].tolist() == [1, 2]
    assert rn.read_data(path, sheet="GFP")["A1"].tolist() == [30, 40]


def test_a_run_that_was_stopped_early(write):
    assert len(rn.read_data(write("Time,A1\n0:00:00,1\n0:10:00,2\n0:00:00,\n0:00:00,\n"))) == 2


def test_equal_names_are_told_apart_by_the_rows_under_them(write):
    data = rn.read_data(write("time,wt,wt,ko\n,1,2,1\n0,5,6,7\n1,8,9,10\n"))
    assert data.loc[1].to_dict() == {"wt 1": 8, "wt 2": 9, "ko": 10}


@pytest.mark.parametrize(
    ("content", "by", "labels"),
    [
        ("time,Temp,A1,B2\n1,30,5,7\n2,31,6,8\n", "columns", ["A1", "B2"]),
        ("time,Temp,A1,B2\n1,30,5,7\n2,31,6,8\n", "well", ["A1", "B2"]),
        ("time,area,cell_1,cell_2\n1,30,5,7\n2,31,6,8\n", "cell", ["cell_1", "cell_2"]),
        ("time,Leeds,Mold,Total,note\n1,5,7,12,a\n2,6,8,14,b\n", "columns", ["Leeds", "Mold"]),
        ("time,9,10\n1,5,7\n2,6,8\n", "columns", [9, 10]),
        ("Town,Lat,day 1,day 2\nLeeds,53.8,5,6\nMold,53.2,7,8\n", "Town", ["Leeds", "Mold"]),
    ],
)
def test_each_column_as_a_series(write, content, by, labels):
    model = rn.parse("0 -> X @ 4\nobserve y ~ Poisson(X)\ntime in days")
    path = write(content)
    parts = [pd.DataFrame({"time": [1, 2], "y": y}) for y in ([5, 6], [7, 8])]
    data = rn.read_data(path, by=by)
    assert data.index.unique(0).tolist() == labels
    expected = sum(rn.filter(model, part, "lna").loglik for part in parts)
    assert rn.filter(model, data, "lna").loglik == pytest.approx(expected)
    assert rn.read_data(path, by=by, values_from="y")["y"].tolist() == [5, 6, 7, 8]
    with pytest.raises(rn.InputError, match="by='columns'"):
        rn.filter(model, path, "lna")


def test_a_well_with_a_bad_cell_is_not_dropped(write):
    with pytest.raises(rn.InputError, match="line 3: 'OVRFLW' in column 'A2'"):
        rn.read_data(write("time,A1,A2\n1,5,7\n2,6,OVRFLW\n"), by="columns")


def test_a_misspelt_by_is_not_taken_for_the_columns(write):
    with pytest.raises(rn.InputError, match="Did you mean 'plate'"):
        rn.read_data(write("time,plate,A1,A2\n1,a,5,7\n"), by="plat")


LONG = "site,day,kind,n,pop\nN,1,a,4,90\nN,1,b,<2,90\nN,2,a,9,91\nS,1,b,7,50\n"


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_long_table(write, as_frame):
    source = pd.read_csv(write(LONG)) if as_frame else write(LONG)
    data = rn.read_data(source, by="site", names_from="kind")
    assert data.index.tolist() == [("N", 1), ("N", 2), ("S", 1)]
    assert data["b"].dropna().astype(str).str.removesuffix(".0").tolist() == ["<2", "7"]
    np.testing.assert_array_equal(
        data[["a", "pop"]].astype(float), [[4, 90], [9, 91], [np.nan, 50]]
    )


def test_petab_with_one_observable_is_an_ordinary_table_too(write):
    data = rn.read_data(write("observableId,measurement,time\ny,4,1\ny,5,2\n"))
    assert data.to_dict("list") == {"y": [4, 5], "measurement": [4, 5]}


@pytest.mark.parametrize(
    ("content", "arguments", "fitting", "unfitting"),
    [
        ("time,rep,y\n1,1,5\n1,2,6\n", {}, "replicates=True", "by="),
        ("time,y\n1,5\n1,6\n", {}, "replicates=True", "by="),
        ("time,y\n1,5\n1,5\n", {}, "entered twice", "by="),
        ("day,variable,value\n1,a,5\n1,b,6\n", {}, "names_from='variable'", "by="),
        ("day,town,y\n1,a,5\n1,b,6\n", {}, "by='town'", "replicates"),
        ("t,cell,y\n1,1,5\n1,2,6\n", {}, "by='cell'", "replicates"),
        ("year,week,y\n2018,1,5\n2019,1,6\n", {"time": "week"}, "time=['year', 'week']", "by="),
        ("year,week,y\n2018,1,5\n2018,2,6\n", {"time": "year"}, "time=['year', 'week']", "by="),
        (
            "day,town,species,n\n1,a,x,5\n1,a,y,6\n1,b,x,7\n",
            {},
            "values_from='n', to get a column for each; and by='town'",
            "replicates",
        ),
    ],
)
def test_the_advice_on_a_repeated_time_fits_the_file(write, content, arguments, fitting, unfitting):
    with pytest.raises(rn.InputError, match="line 3: .* repeated from line 2") as error:
        rn.read_data(write(content, "d.csv"), **arguments)
    assert fitting in str(error.value)
    assert unfitting not in str(error.value)


def test_a_week_that_wraps_is_refused_even_if_it_was_named(write):
    with pytest.raises(rn.InputError, match=r"time=\['year', 'week'\]"):
        rn.read_data(write("year,week,y\n2018,51,5\n2018,52,5\n2019,1,6\n"), time="week")


def test_a_long_table_without_repeats_gets_its_advice_from_the_model(write):
    model = rn.parse("0 -> X @ 4\nobserve a ~ Poisson(X)")
    with pytest.raises(rn.InputError, match="names_from='kind'"):
        rn.filter(model, write("day,kind,n\n1,a,4\n2,b,5\n"))


def test_a_file_over_the_limit_is_refused(write, monkeypatch):
    monkeypatch.setattr("rn_ssm.data.layout.MAX_MEGABYTES", 1)
    with pytest.raises(rn.InputError, match="larger than the limit of 1 MB"):
        rn.read_data(write("time,y\n" + "1,2\n" * 2**18))
