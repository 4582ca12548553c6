"""Whole paths against the exact joint law, and paired scenarios."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import rn_ssm as rn

QUEUE = "birth: 0 -> X @ 3\ndeath: X -> 0 @ 0.5\nX = 4\nobserve y ~ Normal(X, 1.5)\n"
ROWS = pd.DataFrame({"time": [1, 2, 3, 4], "y": [7.2, 9.1, 5.0, 3.3]})
TIMES = [0.5, 1, 2, 2.5, 3, 4, 5]
SIR = """
infection: S -> I ; beta * S * I / 763
recovery: I -> R @ 0.5
S = 758
I = 5
beta = 1.5
Rt := beta * S / 763 / 0.5
observe cases ~ Poisson(infection)
"""
CASES = pd.DataFrame({"time": [1, 2, 3], "cases": [11, 30, 66]})


def exact_mean(factors):
    """That of a product of functions of the count, by their times."""
    x = np.arange(45)
    L = np.diag(np.full(44, 3.0), 1) + np.diag(0.5 * x[1:], -1)
    L -= np.diag(L.sum(axis=1))
    readings = dict(ROWS.to_numpy())

    def total(factors):
        masses = 1.0 * (x == 4)
        for gap, time in zip(np.diff([0, *TIMES]), TIMES, strict=True):
            masses = masses @ linalg.expm(L * gap) * factors.get(time, np.ones_like)(x)
            masses *= stats.norm.pdf(readings[time], x, 1.5) if time in readings else 1
        return masses.sum()

    return total(factors) / total({})


@pytest.mark.parametrize("method", ["auto", "bridge:3000"])
def test_the_joint_law_is_that_of_the_exact_smoother(method):
    found = rn.paths(rn.parse(QUEUE), ROWS, TIMES, 4000, method=method, seed=1, workers=1)
    X = found.states.sel(species="X")

    def assert_mean(values, factors):
        # The paths are worth at least half as many independent ones.
        assert abs(values.mean() - exact_mean(factors)) < 4 * values.std() / 2000**0.5

    means = {time: exact_mean({time: lambda x: x}) for time in TIMES}
    for s, t in [(0.5, 1), (1, 2), (2, 2.5), (1, 4), (4, 5)]:
        centred = {time: lambda x, time=time: x - means[time] for time in (s, t)}
        assert_mean(X.sel(time=s), {s: lambda x: x})
        assert_mean((X.sel(time=s) - means[s]) * (X.sel(time=t) - means[t]), centred)
    for top in (7, 8, 9, 10):
        assert_mean(X.max("time") <= top, dict.fromkeys(TIMES, lambda x, top=top: x <= top))
    change = found.firings.sel(reaction="birth") - found.firings.sel(reaction="death")
    np.testing.assert_array_equal(4 + change.cumsum("time"), X)


@pytest.mark.parametrize("step", ["", "step 0.25"])
def test_counts_are_whole_and_agree_with_firings_formulas_and_exact_readings(step):
    model = rn.parse(SIR.replace("Poisson", "Exactly") + step)
    data = pd.DataFrame({"time": [2, 4], "cases": [30, 150]})
    found = rn.paths(model, data, range(9), 200, method="bootstrap:20000", seed=1, workers=1)
    assert found.states.dtype == np.int64
    assert (found.states.sum("species") == 763).all()
    infections, S = found.firings.sel(reaction="infection"), found.states.sel(species="S")
    np.testing.assert_array_equal(758 - infections.cumsum("time"), S)
    np.testing.assert_allclose(found.derived.sel(quantity="Rt"), 3 * S / 763)
    cases = found.observations.sel(column="cases")
    assert (cases.sel(time=[2, 4]) == [30, 150]).all()
    np.testing.assert_array_equal(cases[:, 1:], infections.rolling(time=2).sum()[:, 1:])
    np.testing.assert_array_equal(found.data(3)["cases"], cases[3])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*effective sample size")
def test_a_long_series_of_a_real_variable_keeps_many_ancestors():
    text = "step 1\nz ~ OrnsteinUhlenbeck(3, 0.2, 0.5)\nz = 3\nin: 0 -> X ; exp(z)\nX -> 0 @ 1\n"
    model = rn.parse(text + "observe y ~ Poisson(in + 1)")
    data = rn.simulate(model, range(1, 151), seed=1).data()
    found = rn.paths(model, data, [1, 150], 200, method="bootstrap:100", seed=1, workers=1)
    assert len(set(found.states.sel(species="z", time=1).values)) == found.ancestors >= 15


def test_each_path_has_one_of_the_posteriors_draws():
    model = rn.parse("0 -> X @ k\nk = 1\nk ~ Gamma(1, 1)\nobserve y ~ Normal(X, 1e6)")
    draws = pd.DataFrame({"k": [1.0, 1000.0] * 5})
    found = rn.paths(model, ROWS, [2, 9], 95, draws, method="bootstrap:50", seed=1, workers=1)
    assert found.states.sizes["replicate"] == 95
    assert ((found.states.sel(species="X") > 500) == (found.params["k"] == 1000)).all()


@pytest.mark.parametrize(
    "text",
    [SIR + "step 0.25", SIR, SIR.replace("@ 0.5", "after Gamma(2, 1)") + "step 0.5"],
    ids=["steps", "exact", "dwell"],
)
def test_a_cut_in_beta_hardly_ever_makes_the_epidemic_larger(text):
    scenarios = {"cut": "beta = 0.9 * beta", "same": "at 7: beta = 1.5"}
    found = rn.paths(
        rn.parse(text), CASES, [2, 3, 40], 600, None, scenarios, method="bootstrap:500", seed=1
    )
    assert found.states["scenario"].values.tolist() == ["baseline", "cut", "same"]
    for array in (found.states, found.observations):
        assert (array.sel(time=[2, 3]).std("scenario") < 1e-9).all()
    size = found.firings.sel(reaction="infection").sum("time")
    assert (size.sel(scenario="cut") > size.sel(scenario="baseline")).mean() < 0.02
    assert (size.sel(scenario="same") == size.sel(scenario="baseline")).mean() > 0.99


@pytest.mark.parametrize("size", [5, 400, 10**9])
def test_paired_steps_draw_from_the_same_laws(size):
    model = rn.parse(f"step 1\nA -> B @ 0.3\nA -> C @ 0.4\n0 -> D @ {size}\nA = {size}")
    found = rn.paths(model, None, [1], 20_000, scenarios={"a": "", "b": "D = 1"}, seed=1).states
    values = found.sel(scenario="a", time=1).transpose("species", ...).values
    chances = np.array([0.7 / np.expm1(0.7), 0.3, 0.4]) * -np.expm1(-0.7) / 0.7
    covariance = size * linalg.block_diag(np.diag(chances) - np.outer(chances, chances), 1)
    sds = np.sqrt(covariance.diagonal())
    assert (abs(values.mean(axis=1) - size * np.append(chances, 1)) < 4 * sds / 20_000**0.5).all()
    assert (abs(np.cov(values) - covariance) < 6 * np.outer(sds, sds) / 20_000**0.5).all()


def test_a_scenario_may_add_species_reactions_and_triggers_to_a_changed_model():
    model = rn.parse(SIR + "step 0.25\nat 1: beta = 1.2")
    scenarios = {
        "jab": "jab: S -> V @ rate\nrate = 50",
        "cull": "S = 0",
        "stop": "when R > 150: beta = 0",
    }
    found = rn.paths(model, CASES, [3, 4, 30], 50, None, scenarios, method="bootstrap:300", seed=1)
    states = found.states
    assert (states.sel(species="V", scenario="baseline") == 0).all()
    np.testing.assert_array_equal(
        found.firings.sel(reaction="jab").cumsum("time"), states.sel(species="V")
    )
    assert (states.sel(species="S", scenario="cull") > 0).all("replicate").values.tolist() == [
        1,
        0,
        0,
    ]
    assert states.sel(species="beta", scenario="stop").mean("replicate")[
        ::2
    ].values == pytest.approx([1.2, 0])


def test_a_scenario_does_not_change_the_readings_or_formulas_of_the_past():
    model = rn.parse("0 -> X @ 99\nr = 1\nseen := r * X\nobserve y ~ Exactly(seen)")
    scenarios = {"value": "r = 0", "formula": "seen := 0 * r * X"}
    data = pd.DataFrame({"time": [1], "y": [100]})
    found = rn.paths(model, data, [1, 2], 8, None, scenarios, method="bootstrap:2000", seed=1)
    for array in (found.observations, found.derived):
        assert (array.sel(scenario=list(scenarios)).values[..., 0] == [100, 0]).all()


def test_a_scenario_may_have_its_own_covariate_or_formula():
    text = "covariate u = 0: 1, 9: 1\nk = 100\nk ~ Gamma(1, 1)\n"
    text += "0 -> X @ k * u\nobserve y ~ Normal(X, 9)"
    scenarios = {"table": "covariate u = 0: 0, 9: 0", "formula": "k := 100 if time < 1 else 0"}
    data, draws = pd.DataFrame({"time": [1], "y": [100]}), pd.DataFrame({"k": [99, 101]})
    found = rn.paths(
        rn.parse(text), data, [1, 2], 8, draws, scenarios, method="bootstrap:200", seed=1
    )
    assert (found.states.diff("time") > 0).mean("replicate").values.ravel().tolist() == [1, 0, 0]


def test_series_dates_and_indexes_keep_their_labels():
    model = rn.parse(
        "time = 2024-01-01\nindex g = a, b\nk[g] = 1, 50\n0 -> X[g] @ k[g]\n"
        "observe y[g] ~ Normal(X[g], 5)"
    )
    data = pd.DataFrame(
        {"ward": ["n", "s"], "date": ["2024-01-02", "2024-01-03"], "a": 1, "b": [45, 99]}
    )
    times = pd.date_range("2024-01-02", periods=4)
    found = rn.paths(model, rn.read_data(data, by="ward"), times, 40, method="block:200", seed=1)
    X = found.indexed("X")
    assert X.dims == ("ward", "replicate", "time", "g")
    assert (X["date"] == times.values).all()
    assert (X.diff("time") >= 0).all()
    assert (X.sel(g="b") > X.sel(g="a")).all()
    assert len(found.plot(["X", "y[a]"]).axes) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gpf"}, "'gpf' cannot give whole paths"),
        ({"scenarios": ["beta = 1"]}, "must map names to lines"),
        ({"scenarios": {"a": "at 1: beta = 1"}}, "scenario 'a', line 1: time 1 is before the last"),
        ({"scenarios": {"a": "\nbetta = 1"}}, "scenario 'a', line 2: this line has no effect"),
        ({"scenarios": {"a": "wholly = 1"}}, "scenario 'a', line 1: this line has no effect"),
        ({"scenarios": {"a": "beta = 1 if time < 9 else 0"}}, "write := in place of ="),
        ({"scenarios": {"a": "step 1"}}, "shares all else"),
        ({"scenarios": {"a": "R -> S after 9"}}, "cannot add a dwell time"),
        ({"n": 10**9}, "Ask for fewer"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(rn.InputError, match=message):
        rn.paths(rn.parse(SIR), CASES, [5], **{"n": 8, "method": "bootstrap:200"} | options)
