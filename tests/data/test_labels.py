"""No row or series is dropped, merged or invented in silence."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn
from rn_ssm.cli.outputs import csv_text

pytestmark = pytest.mark.filterwarnings(
    "error::rn_ssm.FilterWarning", "ignore:.*as labels of columns", "ignore:.*the table ends here"
)

MODEL = rn.parse("0 -> X @ 1\nobserve y ~ Poisson(X + 1)")


def by_label(path, **arguments):
    return rn.read_data(path, by="mouse", **arguments)["y"].to_dict()


@pytest.mark.parametrize(
    "labels", [("#12", "#13"), ("#12", "ctl"), ("ctl", "#12"), ("#a", "7"), ("# 1", "b")]
)
def test_a_label_may_begin_with_a_hash(write, labels):
    down = "# two mice\nmouse,day,y\n{},1,5\n# fed, 2, 3\n{},1,6\n".format(*labels)
    assert by_label(write(down)) == {(labels[0], 1): 5, (labels[1], 1): 6}
    across = "mouse,day 1,day 2\n{},5,6\n{},7,8\n".format(*labels)
    assert set(rn.read_data(write(across)).columns) == set(labels)


def test_a_hash_among_numbers_is_a_label_in_the_column_that_labels_the_series(write):
    data = rn.read_data(write("m,day,y\n#12,1,3\n13,1,5\n"), by="m")
    assert data["y"].to_dict() == {("#12", 1): 3, ("13", 1): 5}


def test_a_row_may_still_be_commented_out(write):
    assert by_label(write("day,mouse,y\n1,a,5\n#2,a,6\n")) == {("a", 1): 5}
    with pytest.warns(rn.FilterWarning, match="line 3: was left out, as a comment"):
        assert by_label(write("mouse,day,y\na,1,5\n#a,2,6\n")) == {("a", 1): 5}


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("form", ["{},5,{}", "{0}\t{1}\t5", '"{}";"5";{}'])
def test_ditto_marks_swallow_no_rows(write, count, form):
    notes = ["cloudy", *['"'] * count, "clear"]
    rows = [form.replace("5", "y").format("day", "note")]
    rows += [form.format(day, note) for day, note in enumerate(notes)]
    assert rn.read_data(write("\n".join(rows)))["note"].tolist() == ["cloudy"] * (count + 1) + [
        "clear"
    ]


@pytest.mark.parametrize("mark", ['"', "''", "”", "〃"])
def test_a_ditto_mark_is_no_series(write, mark):
    found = by_label(write(f"mouse,day,y\na,1,5\n{mark},2,6\n{mark},3,7"))
    assert found == {("a", 1): 5, ("a", 2): 6, ("a", 3): 7}


@pytest.mark.parametrize("note", ["two\nlines", "ends\n", "\nbegins", ",", "a,", 'say "5"'])
def test_a_quoted_note_is_one_cell(write, note):
    table = pd.DataFrame({"day": [1, 2, 3], "note": ["x", note, note], "y": [4, 5, 6]})
    data = rn.read_data(write(table.to_csv(index=False)))
    assert data.to_dict("list") == {"note": ["x", note.strip(), note.strip()], "y": [4, 5, 6]}


def test_a_stray_quote_is_refused(write):
    with pytest.raises(rn.InputError, match="line 2: a quote is misplaced"):
        rn.read_data(write('day,y,note\n1,4,"big\n2,5,ok\n3,6,2 by 4"\n4,7,ok\n'))


@pytest.mark.parametrize(
    "other", ["north 1", "NORTH 1", "North_1", "Nörth 1", "North 01", "North 1."]
)
def test_labels_that_barely_differ_are_refused(write, other):
    path = write(f"mouse,day,y\nNorth 1,1,5\n{other},2,6\nNorth 1,3,7")
    with pytest.raises(rn.InputError, match=f"line 3: the mouse '{other}' differs from 'North 1'"):
        by_label(path)
    with pytest.raises(rn.InputError, match="only in case"):
        rn.filter(MODEL, pd.read_csv(path).set_index(["mouse", "day"]), "lna")
    with pytest.raises(rn.InputError, match="only in case"):
        rn.read_data(path, names_from="mouse")


def test_genotypes_at_the_same_times_stay_apart(write):
    with pytest.warns(rn.FilterWarning, match="kept apart"):
        assert by_label(write("mouse,day,y\nAA,1,5\nAa,1,6")) == {("AA", 1): 5, ("Aa", 1): 6}


def test_an_accent_is_the_same_in_both_of_its_forms(write):
    path = write(f"mouse,day,y\nZoë,1,5\n{unicodedata.normalize('NFD', 'Zoë')},2,6")
    assert by_label(path) == by_label(pd.read_csv(path)) == {("Zoë", 1): 5, ("Zoë", 2): 6}


def test_several_labels_never_join_into_one(write):
    data = rn.read_data(write("a,b,day,y\nx,,1,5\n,x,2,6"), by=["a", "b"])
    assert len(data.index.unique(0)) == 2


def test_our_own_csv_comes_back_as_it_was(write):
    labels = ["+IPTG", "-IPTG", "=1+1", "@home", "'+x", "'tis"]
    text = csv_text(pd.DataFrame({"mouse": labels, "time": 1, "y": 5, "+z": 6}))
    data = rn.read_data(write(text), by="mouse")
    assert (set(data.index.unique(0)), list(data)) == (set(labels), ["y", "+z"])


@pytest.mark.parametrize(
    "header", ["cell,m", "Cell ID,m", "sample,m", "embryo,m", "cell_barcode,m"]
)
def test_labels_are_no_times(write, header):
    for by in (None, header.split(",")[0]):
        with pytest.raises(rn.InputError, match="which column is the time"):
            rn.read_data(write(f"{header}\n1,5\n2,7\n3,9"), by=by)


@pytest.mark.parametrize("cell", ["ND", "nd", "n.d.", "N/D"])
def test_nd_is_asked_about(write, cell):
    path = write(f"day,y\n1,5\n2,{cell}")
    for data in (path, pd.read_csv(path)):
        with pytest.raises(rn.InputError, match="not detected, or not done"):
            rn.filter(MODEL, data, "lna")


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1250", ["Gdańsk", "Poznań", "Łódź"]),
        ("cp1250", ["Děčín", "Plzeň", "Třebíč"]),
        ("cp1252", ["Köln", "München"]),
        ("cp1251", ["Казань", "Москва"]),
        ("utf-8", ["γ²", "ρ"]),
        ("utf-16-le", ["a", "b"]),
    ],
)
def test_the_encoding_is_found(write, encoding, towns):
    text = "mouse,day,y\n" + "".join(f"{town},1,5\n" for town in towns)
    assert [town for town, _ in by_label(write(text.encode(encoding)))] == towns


def test_the_encoding_can_be_named(write):
    path = write("mouse,day,y\nЯ,1,5".encode("cp1251"))
    assert by_label(path, encoding="cp1251") == {("Я", 1): 5}
    for wrong in ("utf-8", "klingon"):
        with pytest.raises(rn.InputError, match=f"cannot be read as '{wrong}'"):
            by_label(path, encoding=wrong)


def test_what_was_left_out_reaches_the_result(write):
    path = write("day,y\n1,2\n2,3\nTotal,5")
    with pytest.warns(rn.FilterWarning, match="left out"):
        results = [rn.filter(MODEL, data, "lna") for data in (path, rn.read_data(path))]
    for result in results:
        assert "line 4: the row 'Total' was left out" in result.warnings[0]


@pytest.mark.parametrize("text", ["day,y\n1,0.09%\n2,12 %\n3,0", "day;y\n1;0,09%\n2;12%\n3;0%"])
def test_a_percentage_is_a_fraction(write, text):
    assert rn.read_data(write(text))["y"].tolist() == [0.0009, 0.12, 0]


def test_percentages_are_not_mixed_with_plain_numbers(write):
    with pytest.raises(rn.InputError, match="line 3: '7' .* has no % sign"):
        rn.filter(MODEL, write("day,y\n1,5%\n2,7"), "lna")


@pytest.mark.parametrize(
    "labels",
    [
        "strain,WT,KO\ntreatment,none,IPTG 1 mM\n",
        "strain,WT,KO\nIPTG,0,10\nreplicate,1,1\n",
        ",0,10\n,WT,KO\n",
        "Dose (mM),0,10\nsample,X1,X2\n",
        "".join(f"label {x},a,b\n" for x in "abcdefgh"),
    ],
)
def test_rows_of_labels_under_the_header(write, labels):
    data = rn.read_data(write(f"Time [h],A1,A2\n{labels}0,1,2\n1,3,4\n"))
    assert data.to_dict() == {"A1": {0: 1, 1: 3}, "A2": {0: 2, 1: 4}}


@pytest.mark.parametrize("last", ["Time [h],,", "Time [h],OD,OD"])
def test_the_last_row_of_labels_may_name_the_time(write, last):
    data = rn.read_data(write(f"Well,A1,A2\nGroup,a,b\n{last}\n0,1,2\n1,3,4\n"))
    assert data.to_dict() == {"A1": {0: 1, 1: 3}, "A2": {0: 2, 1: 4}}


def test_a_count_of_cycles_is_not_the_time_of_two_channels(write):
    data = rn.read_data(write("Cycle,Time [s],OD,Time [s],GFP\n1,0,0.1,3,5\n2,600,0.2,603,6"))
    assert data["GFP"].dropna().to_dict() == {3: 5, 603: 6}


@pytest.mark.parametrize(
    "log",
    [
        "",
        "\nLog\n10:32:01,Lid opened\n10:40:00,Run finished\n",
        ",,,\n0:30:00,Run finished,,\n",
        "Log,,,\nTime,Event,,\n2024-01-05 10:32,Lid opened,,\n",
        "\nTime,Event\n0:00:00,Start\n0:30:00,Stop\n",
    ],
)
@pytest.mark.parametrize("header", ["Time,OD,Time,GFP", "Time OD,OD,Time GFP,GFP", "t,OD,t,GFP"])
def test_a_plate_readers_channels_keep_their_own_times(write, header, log):
    rows = "0:00:00,0.1,0:00:00,5\n0:10:00,0.2,0:11:00,6\n0:20:00,0.3,,\n"
    data = rn.read_data(write(f"Reader,Example\n\n{header}\n{rows}{log}"))
    assert (data.index / pd.Timedelta(minutes=1)).tolist() == [0, 10, 11, 20]
    np.testing.assert_array_equal(data, [[0.1, 5], [0.2, np.nan], [np.nan, 6], [0.3, np.nan]])
