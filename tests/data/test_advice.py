"""The call that a message advises runs, and gives what the user was after."""

import re

import pandas as pd
import pytest

import rn_ssm as rn
from rn_ssm.data.bind import bind_data

pytestmark = pytest.mark.filterwarnings("error::rn_ssm.FilterWarning")

MODEL = rn.parse("0 -> X @ 1\ntime = 2024-01-01\nobserve cases ~ Poisson(X + 1)")
CALL = re.compile(r"\b(?:rn\.read_data\(|data\.(?=loc|\w+\()).*?(?:\)| = None)(?=\.?$|\. | or )")


def readings(data):
    """Each series' cases, by time."""
    panel = bind_data(MODEL, data)[1]
    assert not panel.findings
    return {
        label: {t: y for t, y in zip(each.times, each.rows[:, 0], strict=True) if y == y}
        for label, each in panel.series.items()
    }


def followed(message, data):
    """What each call in a message gives. The text is this package's, and so are the tables."""
    results = []
    for call in CALL.findall(str(message)):
        names = {"rn": rn, "data": data}
        exec(call if " = " in call else f"data = {call}", names)  # noqa: S102
        results.append(names["data"])
    return results


def refusal(function, *arguments, **keywords):
    with pytest.raises(rn.InputError) as error:
        function(*arguments, **keywords)
    return error.value


@pytest.mark.parametrize(
    ("text", "arguments", "expected"),
    [
        ("patient,onset|1,2024-01-02|2,2024-01-02|3,2024-01-04", {}, {None: {1: 2, 2: 0, 3: 1}}),
        (
            "case_id,age,sex,date,report_date|a,31,f,2024-01-02,2024-01-05|"
            "b,8,m,2024-01-02,2024-01-06|c,8,m,2024-01-04,2024-01-06",
            {},
            {None: {1: 2, 2: 0, 3: 1}},
        ),
        ("id,day,outcome|7,1,died|8,1,well|9,3,well", {}, {None: {1: 2, 2: 0, 3: 1}}),
        ("week,sex|2024-W01,f|2024-W01,f|2024-W03,m", {}, {None: {0: 2, 7: 0, 14: 1}}),
        (
            "town,date,patient|a,2024-01-02,1|a,2024-01-02,2|b,2024-01-04,3",
            {"by": "town"},
            {"a": {1: 2, 2: 0, 3: 0}, "b": {1: 0, 2: 0, 3: 1}},
        ),
    ],
)
def test_a_line_list_is_counted(write, text, arguments, expected):
    path = write(text.replace("|", "\n"))
    message = refusal(rn.read_data, path, **arguments)
    assert list(map(readings, followed(message, path))) == [expected]


@pytest.mark.parametrize(
    "order", [["reference_date", "report_date"], ["report_date", "reference_date"]]
)
@pytest.mark.parametrize("as_frame", [False, True])
def test_reports_of_one_date_are_revised_or_added(write, order, as_frame):
    table = pd.DataFrame(
        {
            "reference_date": ["2024-01-02", "2024-01-02", "2024-01-03"],
            "report_date": ["2024-01-05", "2024-01-04", "2024-01-05"],
            "cases": [7, 5, 2],
        }
    )[[*order, "cases"]]
    data = table if as_frame else write(table.to_csv(index=False))
    revised, added = followed(refusal(bind_data, MODEL, data), data)
    assert readings(revised) == {None: {1: 7, 2: 2}}
    assert readings(added) == {None: {1: 12, 2: 2}}


@pytest.mark.parametrize(
    ("text", "arguments", "labels"),
    [
        ("day,town,cases|1,a,1|1,b,2|1,total,3", {"by": "town"}, ["a", "b"]),
        (
            "day,town,age,cases|1,a,old,1|1,a,young,2|1,a,Total,3",
            {"by": "town,age"},
            ["a/old", "a/young"],
        ),
    ],
)
def test_a_total_among_the_series_is_dropped(write, text, arguments, labels):
    with pytest.warns(
        rn.FilterWarning, match="line 4: the series .* seems to be the sum"
    ) as caught:
        data = rn.read_data(write(text.replace("|", "\n")), **arguments)
    [without] = followed(caught[0].message, data)
    assert list(readings(without)) == labels


def test_a_total_keeps_the_readings_that_only_it_has(write):
    path = write("day,town,cases,deaths\n1,a,1,\n1,total,3,2\n1,b,2,")
    with pytest.warns(rn.FilterWarning, match="keep only its deaths") as caught:
        data = rn.read_data(path, by="town")
    [changed] = followed(caught[0].message, data)
    assert readings(changed) == {"a": {1: 1}, "b": {1: 2}, "total": {}}
    assert changed["deaths"].sum() == 2


def test_a_total_of_another_quantity_is_no_mistake(write):
    path = write("day,town,kind,n\n1,a,cases,1\n1,total,deaths,2\n1,b,cases,2")
    assert rn.read_data(path, by="town", names_from="kind")["deaths"].sum() == 2


YEARS = pd.DataFrame({"year": [2024, 2024, 2025], "week": [1, 2, 1], "cases": [1, 2, 3]})
WELLS = pd.DataFrame({"day": [2, 2, 4], "well": [1, 2, 1], "cases": [1, 2, 3]})


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (
            YEARS.set_index(["year", "week"]),
            [{None: {0: 1, 7: 2, 364: 3}}, {2024: {7: 1, 14: 2}, 2025: {7: 3}}],
        ),
        (WELLS.set_index(["day", "well"]), [{1: {2: 1, 4: 3}, 2: {2: 2}}]),
        (
            pd.DataFrame({"age": [10, 20, 30], "cases": [1, None, 3]}).dropna(),
            [{None: {10: 1, 30: 3}}, {None: {0: 1, 2: 3}}],
        ),
    ],
)
def test_an_unclear_index_is_settled_either_way(data, expected):
    message = refusal(bind_data, MODEL, data)
    assert list(map(readings, followed(message, data))) == expected


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("time,rep,cases|1,1,5|1,2,6", {}),
        ("day,variable,value|1,cases,5|1,b,6", {}),
        ("day,town,cases|1,a,5|1,b,6", {}),
        ("day,town,age,cases|1,a,old,5|1,a,young,6|1,b,old,5", {"by": "town"}),
        ("day,town,species,n|1,a,cases,5|1,a,y,6|1,b,cases,7", {}),
        ("week,year,cases|1,2024,5|1,2025,6", {"time": "week"}),
        ("day,kind,n|1,cases,5|2,b,6", {}),
        ("day,Leeds,Mold|1,5,6", {}),
        ("date,cases|03/04/2024 10:00,5|04/04/2024 10:00,6", {}),
        ("date,cases|03.04.24,5|04.04.24,6", {}),
        ("time,cases|202403,5|202404,6", {}),
        ("day,cases|240327,1|240328,2|240401,3", {}),
    ],
)
def test_the_advised_arguments_read_every_row(write, text, arguments):
    path = write(text.replace("|", "\n"))
    message = str(refusal(lambda: bind_data(MODEL, rn.read_data(path, **arguments))))
    message = re.sub(r"time_format= or --time-format, such as ", "time_format=", message)
    advised = re.findall(r"\w+=(?:True|'.*?'|\[.*?\])", message.split(". The commands")[0])
    data = rn.read_data(path, **arguments | eval(f"dict({', '.join(advised)})"))  # noqa: S307
    assert readings(data)
    assert data.select_dtypes("number").count().sum() >= text.count("|")
