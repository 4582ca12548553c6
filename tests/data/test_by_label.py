import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.cli.main import main

TEXT = """
index town = Leeds, New York
covariate rate[town] as steps
birth[town]: 0 -> X[town] ; k[town] * rate[town]
k[town] = 1
observe cases[town] ~ Exactly(birth[town])
"""
LONG = "time,town,cases,rate\n1,Leeds,3,2\n1,New York,30,20\n2,Leeds,1,2\n2,New York,25,20\n"
RATES = pd.DataFrame({"time": [0, 2], "Leeds": 2, "New York": 20})
MODEL = rn.parse(TEXT).with_covariates(RATES)
LOGLIK = stats.poisson.logpmf([3, 30, 1, 25], [2, 20, 2, 20]).sum()


def loglik(data, model=MODEL):
    return rn.filter(model, data, "exact").loglik


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        "Weekly reports\nTown;Time;Cases\nnew york;2;25\nLEEDS;1;3\n\nLeeds;2;1\nNew York;1;30\n",
        "time,New York,Leeds\n1,30,3\n2,25,1\n",
        "time,cases[Leeds],cases[ New York ]\n1,3,30\n2,1,25\n",
        "time,cases_Leeds,cases.New York,Leeds\n1,3,30,9\n2,1,25,9\n",
    ],
)
def test_long_and_wide_files(write, text):
    assert loglik(write(text, "cases.csv")) == pytest.approx(LOGLIK)


def test_long_and_wide_frames(write):
    path = write(LONG, "cases.csv")
    by_town = rn.read_data(path, by="town")
    for data in (pd.read_csv(path), by_town, by_town.unstack("town"), by_town.swaplevel()):
        assert loglik(data) == pytest.approx(LOGLIK)
    twice = pd.concat({x: pd.read_csv(path).set_index("time") for x in "ab"}, names=["study"])
    assert loglik(twice) == pytest.approx(2 * LOGLIK)


def test_a_row_that_is_left_out_is_a_missing_reading(write):
    expected = LOGLIK - stats.poisson.logpmf(1, 2)
    assert loglik(write(LONG.replace("2,Leeds,1,2\n", ""), "cases.csv")) == pytest.approx(expected)


def test_covariates_from_a_long_file_or_from_the_data(write):
    write(
        "town,time,rate\nLeeds,0,2\nNew York,-1,20\nLeeds,5,2\nNew York,1.5,20\nNew York,3,0\n",
        "r.csv",
    )
    model = rn.load(write(TEXT.replace("as steps", 'from "r.csv" as steps'), "m.rn"))
    path = write(LONG + "0,Leeds,,2\n0,New York,,20\n", "cases.csv")
    for each in (model, rn.parse(str(model)), rn.parse(TEXT)):
        assert loglik(path, each) == pytest.approx(LOGLIK)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            LONG.replace("2,Leeds", "2,Leds"),
            "line 4: 'Leds' is no label of 'town'. Did you mean 'Leeds'",
        ),
        (LONG + "2,Leeds,5,2\n", "line 6: 'Leeds' is there twice; see also line 4"),
        ("time,town,cases\n1,Leeds,3\n2,Leeds,1\n", "nothing for the town 'New York'"),
        (LONG.replace(",25,", ",many,"), "line 5: 'many'"),
        ("time,Leds,New York\n1,3,30\n2,1,25\n", "no column 'Leeds'.*Did you mean 'Leds'"),
        ("time,Leeds,New York,leeds\n1,3,30,3\n2,1,25,1\n", "2 columns are called 'Leeds'"),
    ],
)
def test_a_bad_label_is_named(write, text, message):
    with pytest.raises(rn.InputError, match=f"cases.csv.*{message}"):
        loglik(write(text, "cases.csv"))


def test_results_have_the_index_as_a_dimension(write, close_figures):
    path = write(LONG, "cases.csv")
    result = rn.filter(MODEL, path, "exact")
    counts = result.indexed("X")
    assert counts.mean.dims == ("time", "town")
    assert counts.mean.sel(town="New York").values.tolist() == [30, 55]
    assert counts.to_dataframe().loc[(2, "Leeds"), "q95"] == 4
    assert result.indexed("birth").quantile([0.5]).sel(town="Leeds").values.tolist() == [[3, 1]]
    assert [x.get_ylabel() for x in result.plot("X").axes] == ["X[Leeds]", "X[New York]"]
    assert [x.get_ylabel() for x in counts.plot("Leeds").axes] == ["X[Leeds]"]
    later = rn.forecast(
        MODEL.with_covariates(RATES.assign(time=[0, 9])), path, [3], "exact", seed=1
    )
    means = later.observations.indexed("cases").mean.values
    np.testing.assert_allclose(means, [[2, 20]], rtol=0.05)
    with pytest.raises(rn.InputError, match="no family 'Y'"):
        result.indexed("Y")


def test_two_indexes_are_two_dimensions():
    model = rn.parse("""
    index age = young, old
    index dose = 0:2
    0 -> X[age, dose] ; 10 * dose + (age == old)
    observe y[age] ~ Normal(sum(X[age, d] for d in dose), 1e6)
    """)
    mean = rn.filter(model, rn.simulate(model, [1], seed=1).data(), "lna").indexed("X").mean
    assert mean.dims == ("time", "age", "dose")
    assert mean.sel(age="old", dose=2).item() == pytest.approx(21, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*Take more draws")
def test_a_family_is_fitted_and_sampled_by_label(write):
    path = write(LONG, "cases.csv")
    fitted = rn.fit(MODEL, path, "exact", free=["k"], starts=1)
    assert fitted.params == pytest.approx({"k[Leeds]": 1, "k[New York]": 55 / 40}, rel=1e-3)

    model = rn.parse(TEXT + "k[town] ~ Gamma(2, 1)").with_covariates(RATES.assign(time=[0, 9]))
    result = rn.sample(model, path, "lna", draws=60, tune=60, chains=2, seed=1, workers=1)
    draws = result.posterior["k"]
    assert draws.dims == ("chain", "draw", "town")
    assert result.observed_data["cases"].sel(town="Leeds").values.tolist() == [3, 1]
    assert result.posterior_predictive["cases"].dims[-2:] == ("time", "town")
    later = rn.forecast(model, path, [3], "lna", posterior=result, draws=120, workers=1)
    expected = [4, 55] + draws.mean(["chain", "draw"]).values * [2, 20]
    np.testing.assert_allclose(later.indexed("X").mean[0], expected, rtol=1e-6)


def test_commands_take_members_and_long_tables(write, capsys):
    model, data = write(str(MODEL), "m.rn"), write(LONG, "cases.csv")
    main(
        ["fit", str(model), str(data), "--method", "exact", "--free", "k[New York]", "--set", "k=2"]
    )
    assert "k[New York]    1.37" in capsys.readouterr().out
