import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rn_ssm as rn


@pytest.fixture
def book(tmp_path):
    def save(**sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_an_untidy_workbook_equals_the_clean_file(book, sir, school):
    start = datetime.datetime(1978, 1, 21)
    rows = [[start + datetime.timedelta(t), y, "ok"] for t, y in school["in_bed"].items()]
    untidy = [["Influenza, 1978"], [], ["# by the matron"], ["Date", " In Bed ", "note"]]
    path = book(about=[["version", "pages"], [2, 3]], cases=[*untidy, *rows[::-1], []])
    dated = rn.parse(f"{sir}\ntime = 1978-01-21")
    assert rn.filter(dated, path, "lna").loglik == rn.filter(sir, school, "lna").loglik


def test_numbers_keep_every_digit_and_empty_cells_are_nan(book):
    values = [1.234, None, 1e-7, "NA", 1500, 0.1 + 0.25, -2.5e20]
    data = rn.read_data(book(a=[["time", "y"], *enumerate(values)]))
    np.testing.assert_array_equal(data["y"], [1.234, np.nan, 1e-7, np.nan, 1500, 0.35, -2.5e20])


def test_a_table_away_from_the_corner(book):
    data = rn.read_data(book(a=[[], [None, "week", "y"], [None, 1, 5], [None, 2, 6]]))
    assert data["y"].to_dict() == {1: 5, 2: 6}


@pytest.mark.parametrize("cell", ["=1+1", "#DIV/0!", "1,5", True])
def test_a_doubtful_cell_is_never_a_number_or_empty(book, cell):
    model = rn.parse("0 -> X @ 1\nobserve y ~ Normal(X, 1)")
    with pytest.raises(rn.InputError, match="book.xlsx, line 3: .* in column 'y'"):
        rn.filter(model, book(a=[["time", "y"], [1, 1.234], [2, cell], [3, 2]]))


def test_text_that_could_have_a_thousands_point_is_refused(book):
    model = rn.parse("0 -> X @ 1\nobserve y ~ Normal(X, 1)")
    with pytest.raises(rn.InputError, match="line 2: '1.500' .* thousands separator"):
        rn.filter(model, book(a=[["time", "y"], [1, "1.500"], [2, 900]]), "lna")


def test_two_tables_need_a_choice(book):
    path = book(north=[["day", "y"], [1, 5]], south=[["day", "y"], [1, 7]])
    with pytest.raises(rn.InputError, match="'north', 'south' each have a table"):
        rn.read_data(path)
    assert rn.read_data(path, sheet="south")["y"].tolist() == [7]
    with pytest.raises(rn.InputError, match="Did you mean 'south'"):
        rn.read_data(path, sheet="South")


def test_what_pandas_writes(tmp_path, school):
    school.to_excel(tmp_path / "a.xlsx")
    pd.testing.assert_frame_equal(rn.read_data(tmp_path / "a.xlsx"), school)


def test_damaged_and_swollen_files(book, write, monkeypatch):
    path = book(a=[["time", "y"], [1, 2]])
    with pytest.raises(rn.InputError, match="not a readable xlsx"):
        rn.read_data(write(path.read_bytes()[:900], "cut.xlsx"))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/extra.xml", '<!DOCTYPE a [<!ENTITY e "x">]><a/>')
    with pytest.raises(rn.InputError, match="entities"):
        rn.read_data(path)
    monkeypatch.setattr("rn_ssm.data.rows.MAX_UNPACKED_MEGABYTES", 0.001)
    with pytest.raises(rn.InputError, match="unpacks to over the limit"):
        rn.read_data(path)


@pytest.mark.parametrize("layout", [None, "excel"])
def test_bare_serials_count_from_the_workbooks_own_epoch(tmp_path, layout):
    book = openpyxl.Workbook()
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    for row in [["date", "y"], [(datetime.date(2021, 3, 2) - datetime.date(1904, 1, 1)).days, 1]]:
        book.active.append(row)
    book.save(tmp_path / "mac.xlsx")
    data = rn.read_data(tmp_path / "mac.xlsx", time_format=layout)
    assert data.index.tolist() == [pd.Timestamp("2021-03-02")]


def test_strict_open_xml_is_named(book, tmp_path):
    ordinary = b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    strict = b"http://purl.oclc.org/ooxml/spreadsheetml/main"
    path = book(a=[["time", "y"], [1, 2]])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(ordinary, strict))
    with pytest.raises(rn.InputError, match="Strict Open XML"):
        rn.read_data(tmp_path / "strict.xlsx")


def test_a_label_that_begins_with_a_hash_is_no_comment(book):
    path = book(a=[["mouse", "day", "y"], ["#12", 1, 5], ["# lost", None, None], ["#13", 1, 6]])
    assert rn.read_data(path, by="mouse")["y"].to_dict() == {("#12", 1): 5, ("#13", 1): 6}
