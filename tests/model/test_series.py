"""Covariates, and values for each series."""

import pickle

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn
from rn_ssm.codegen.jit import assemble
from rn_ssm.model.covariates import covariate_digest
from rn_ssm.model.model import bind, network_of, values_with
from tests.oracles import assert_mean_is, table

ARRIVALS = "0 -> X ; c\nobserve y ~ Normal(X, 1)\n"
RAMP = pd.DataFrame({"time": [0, 1, 3, 4], "c": [10, 30, 30, 0]})
TOWNS = "town,time,pop,unused\nA,0,100,1\nA,10,200,2\nB,10,8,3\nB,0,7,4\n"


def copies(model):
    return [model, rn.parse(str(model)), pickle.loads(pickle.dumps(model))]


@pytest.fixture
def towns(tmp_path):
    (tmp_path / "towns.csv").write_text(TOWNS)
    text = 'covariate pop from "towns.csv"\nX -> 0 @ 0\nX = pop\nobserve y ~ Normal(X + pop, 1)'
    (tmp_path / "towns.rn").write_text(text)
    model = rn.load(tmp_path / "towns.rn")
    (tmp_path / "towns.csv").unlink()
    return model


@pytest.mark.parametrize(("suffix", "total"), [("", 20 + 60 + 15), (" as steps", 10 + 60 + 30)])
@pytest.mark.parametrize("method", ["lna", "exact"])
def test_a_rate_follows_its_table(suffix, total, method):
    model = rn.parse(f"{ARRIVALS}covariate c{suffix}").with_covariates(RAMP)
    for copy in copies(model):
        assert copy == model
        result = rn.filter(copy, table([4], y=[np.nan]), method)
        assert (result.mean.item(), result.sd.item() ** 2) == pytest.approx(
            (total, total), rel=1e-5
        )
    assert_mean_is(rn.simulate(model, [4], n=4000, seed=1).states.values.ravel(), total)


def test_a_new_table_compiles_nothing():
    model = rn.parse(f"{ARRIVALS}covariate c")
    rn.simulate(model.with_covariates(RAMP), [4])
    compiled = assemble.cache_info().misses
    longer = model.with_covariates(pd.DataFrame({"c": 5.0}, pd.Index(np.arange(500), name="time")))
    assert rn.simulate(longer, [400], seed=1).states.item() == pytest.approx(2000, abs=200)
    assert assemble.cache_info().misses == compiled


def test_each_series_has_its_own_table(towns):
    index = pd.MultiIndex.from_tuples([("A", 5), ("B", 10)], names=["town", "time"])
    data = pd.DataFrame({"y": [250.0, 15.0]}, index)
    for copy in copies(towns):
        assert rn.filter(copy, data, "lna").loglik == pytest.approx(-np.log(2 * np.pi))
        for each in copies(copy.for_series("B")):
            assert each.initial(1).item() == 7
    with pytest.raises(rn.InputError, match="has no series 'C'. It has A, B"):
        towns.for_series("C")
    with pytest.raises(rn.InputError, match=r"line .*model.for_series\(label\)"):
        towns.initial(1)


def test_a_column_of_the_data_gives_each_rows_value():
    text = "X -> 0 @ 0\nX = 1\nobserve y ~ Binomial(tested, X / 2)\n"
    with pytest.raises(rn.InputError, match="line 3: unknown name .* 'covariate tested'"):
        rn.parse(text)
    model = rn.parse(text + "covariate tested")
    data = table([1, 2, 3], y=[3, np.nan, 0], tested=[3, np.nan, 5])
    for method in ("gpf", "exact", "bootstrap:10"):
        assert rn.filter(model, data, method).loglik == pytest.approx(8 * np.log(0.5))
    with pytest.raises(rn.InputError, match="'tested' is needed at time 2, but .* gap"):
        rn.filter(model, data.assign(y=1), "gpf")
    with pytest.raises(rn.InputError, match="'tested' has no values"):
        rn.simulate(model, [1])


@pytest.mark.parametrize("step", [None, 0.5])
@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (RAMP[:3], "'c' is needed at time [34].* but its table runs from 0 to 3"),
        (RAMP[1:], "needed at time .* but its table runs from 1 to 4"),
        (RAMP.assign(c=[1, 2, np.nan, 4]), "needed at time .* but its table has a gap"),
    ],
)
def test_a_value_that_is_needed_and_lacking_is_named(frame, words, step):
    model = rn.parse(f"{ARRIVALS}covariate c").with_covariates(frame).with_step(step)
    with pytest.raises(rn.InputError, match=words):
        rn.simulate(model, [4])
    with pytest.raises(rn.InputError, match=words):
        rn.filter(model, table([4], y=[9]), "gpf")


def test_dates_in_a_table_count_in_the_models_unit():
    frame = pd.DataFrame({"date": ["2020-01-01", "2020-01-15"], "c": [0, 4]})
    model = rn.parse(f"{ARRIVALS}covariate c\ntime = 2020-01-01\ntime in weeks")
    assert model.with_covariates(frame).propensities([[0]], 0.5).item() == 1


def test_a_digest_notices_a_change_but_not_an_extension():
    model = rn.parse(f"{ARRIVALS}covariate c")
    frames = (RAMP, RAMP[:3], RAMP.assign(c=[10, 30, 31, 0]))
    whole, short, changed = (covariate_digest(model.with_covariates(x), 2.5) for x in frames)
    assert whole == short != changed
    assert covariate_digest(model) == ""


HIERARCHY = """
0 -> X @ k
X = 2 * x0
x0 = 1 per series
k ~ LogNormal(mu, tau) per series
mu ~ Normal(0, 1)
tau = 1 / precision
precision ~ Gamma(2, 1)
"""


def test_each_series_has_its_own_values():
    model = rn.parse(HIERARCHY).with_params(k={'a "b" #c': 2, 7: 3}, x0=pd.Series({7: 5}))
    for copy in copies(model):
        network = network_of(copy)
        assert copy == model
        assert set(network.per_series) == {"x0", "k"}
        assert set(network.hyperparameters) == {"mu", "tau", "precision"}
        one, other = (bind(copy.for_series(label)).values for label in ('a "b" #c', 7.0))
        assert [one["k"], one["X"], other["k"], other["X"]] == [2, 2, 3, 10]
    with pytest.raises(rn.InputError, match="'k' has a prior but no value"):
        bind(model.for_series("new"))
    assert model.with_params(k=9).for_series(7).params["k"] == 9
    assert values_with(model, {"precision": np.array([2, 4])})["tau"].tolist() == [0.5, 0.25]


def test_a_mapping_makes_a_shared_value_differ():
    model = rn.parse("0 -> X @ k\nk = 1").with_params(k={"a": 2})
    assert [model.for_series(label).params["k"] for label in "ab"] == [2, 1]
    assert rn.parse(str(model)) == model


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("covariate c\nj = c", "a value can use parameters, but not the covariate 'c'"),
        ("covariate k", "defined twice"),
        ("covariate c\ncovariate c as steps", "line 4: 'c' is defined twice"),
        ("covariate c = 1: 2, 0: 3", "line 3: the times of 'c' must increase"),
        ("covariate c = 1, 2", "write each time and its value"),
        ("covariate c from towns.csv", "write 'covariate a, b'"),
        ('covariate c from "nowhere.csv"', "line 3: .*nowhere.csv"),
        ("covariate c = 1: 2, 3: 4\nA = c", "needed at time 0"),
        ("f := 2 per series", "only a value or a prior"),
        ('j = 2 for "a"', "line 3: .* no parameter or species 'j'"),
        ("m = 1 per series\nk ~ Normal(m, 1)", "End this line with 'per series'"),
        ("k ~ Exactly(k) per series", "inferred for each series"),
    ],
)
def test_mistakes_are_named(lines, words):
    with pytest.raises(rn.InputError, match=words):
        rn.parse(f"A -> 0 @ k\nk = 1\n{lines}")


def test_the_measles_model_loads_as_it_stands(shared_data):
    london = rn.load(shared_data / "measles" / "measles.rn").for_series("London")
    assert london.initial(1)[0, :3].tolist() == [100_693, 175, 174]


OWN_RATES = "0 -> X @ k\nk = 5\nobserve y ~ Poisson(X)"


def one_town(label):
    return pd.concat({label: table([1], y=[4])}, names=["town"])


@pytest.mark.parametrize(
    ("written", "labelled"),
    [("london", "London"), ("Leds", "Leeds"), ("A01", "a1"), ("cell_2", "Cell2"), ("07", 7)],
)
def test_a_misspelt_label_is_warned_of(written, labelled):
    model = rn.parse(OWN_RATES).with_params(k={written: 9})
    with pytest.warns(rn.FilterWarning, match=f"{written!r}, which is not used.*'{labelled}'"):
        rn.filter(model, one_town(labelled), "lna")


@pytest.mark.parametrize(
    ("written", "labelled"), [("Leeds", "Leek"), ("cell 1", "cell 11"), (1, 2)]
)
def test_a_new_series_takes_the_files_value_quietly(written, labelled):
    model = rn.parse(OWN_RATES).with_params(k={written: 9})
    found = rn.filter(model, one_town(labelled), "lna")
    assert found.loglik == rn.filter(rn.parse(OWN_RATES), table([1], y=[4]), "lna").loglik


def test_a_dropped_label_is_warned_of():
    model = rn.parse(OWN_RATES).with_params(k={"Leeds": 9})
    with pytest.warns(rn.FilterWarning, match="series Leeds, but the data have no labels"):
        rn.filter(model, one_town("Leeds").loc["Leeds"], "lna")
