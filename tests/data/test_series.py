import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn

FORMS = {
    "time column": lambda data: data.reset_index(),
    "shuffled": lambda data: data.sample(frac=1, random_state=1),
    "nullable": lambda data: data.astype({"in_bed": "Int64"}),
    "other case": lambda data: data.rename(columns={"in_bed": " In Bed"}),
    "series": lambda data: data["in_bed"],
    "range index": lambda data: data.set_axis(range(1, 15)),
    "durations": lambda data: data.set_axis(pd.to_timedelta(data.index, unit="D")),
    "dates": lambda data: data.set_axis(pd.to_datetime(data["date"])),
    "dates as text": lambda data: data.set_index("date"),
    "zoned dates": lambda data: data.set_axis(pd.DatetimeIndex(data["date"], tz="Etc/GMT-9")),
    "path": lambda data: rn.catalog.data_path("boarding_school"),
}


@pytest.mark.parametrize("change", FORMS.values(), ids=list(FORMS))
def test_forms_of_the_same_data(sir, school, change):
    dated = rn.parse(f"{sir}\ntime = 1978-01-21")
    assert rn.filter(dated, change(school), "lna").loglik == rn.filter(sir, school, "lna").loglik


def test_a_nullable_gap_is_an_empty_cell(sir, school):
    gappy = school.astype({"in_bed": "Int64"})
    gappy.loc[3, "in_bed"] = pd.NA
    expected = rn.filter(sir, school.drop(3), "lna").loglik
    assert rn.filter(sir, gappy, "lna").loglik == pytest.approx(expected, abs=1e-5)


def test_an_index_that_starts_at_zero_is_taken_if_it_was_given(sir):
    assert rn.filter(sir, pd.DataFrame({"in_bed": [1, 4]}, index=[0, 1]), "lna").loglik < 0


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"x": [1, 2], "in_bed": [3, 8]}), "row numbers"),
        (pd.DataFrame({"time": [1, 1], "in_bed": [3, 8]}), "time 1 is repeated"),
        (pd.DataFrame({"time": [1, np.nan], "in_bed": [3, 8]}), "a time is nan"),
        (pd.DataFrame({"time": [1, 2], "in_bed": [3, -8]}), "at time 2, column 'in_bed' is -8"),
        (pd.DataFrame({"time": [1, 2], "in_bed": [3, np.inf]}), "at time 2, .* is inf"),
        (pd.DataFrame({"time": [1, 2], "in_bed": [3, "x"]}), "'x' in column 'in_bed'"),
        (pd.DataFrame({"time": [], "in_bed": []}), "one or more times"),
        ([3, 8], "a DataFrame or a path"),
    ],
)
def test_refusals(sir, data, message):
    with pytest.raises(rn.InputError, match=message):
        rn.filter(sir, data, "lna")
