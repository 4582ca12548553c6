"""A posterior serves a model only if its names mean the same there."""

import numpy as np
import pytest
import xarray as xr

import rn_ssm as rn
from tests.oracles import table

SIR = """
time in days
infection: S + I -> 2 I @ beta / N
recovery: I -> R @ gamma
beta = R0 * gamma
N = 500
S = N - I0
I = I0
I0 ~ Poisson(5)
R0 ~ LogNormal(1, 0.5)
gamma ~ LogNormal(-1, 0.5)
at lockdown: beta = beta * cut
lockdown ~ Uniform(1, 3)
cut ~ Uniform(0, 1)
observe y ~ Normal(I, sd)
sd ~ HalfNormal(5)
"""
DRAWS = {"I0": [4, 6], "R0": [3, 4], "gamma": [0.4, 0.5], "lockdown": [1.5, 2.5]}
DRAWS |= {"cut": [0.6, 0.7], "sd": [2, 3]}


def filtered(text, sampled=SIR, draws=DRAWS, method="lna"):
    variables = {name: (("chain", "draw"), [np.array(x, float)]) for name, x in draws.items()}
    posterior = xr.Dataset(variables, attrs={"model": str(rn.parse(sampled)), "last_time": 4.0})
    model = rn.parse(text)
    data = table([1], **dict.fromkeys(model.observed, np.nan))
    return rn.filter(model, data, method, posterior=posterior, workers=1)


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("@ gamma", "@ 1 / gamma", "gamma"),
        ("beta / N", "beta", "R0"),
        ("R0 * gamma", "R0", "R0"),
        ("S + I -> 2 I @ beta / N", "S + I -> E + I @ beta / N\nE -> I @ 1", "R0"),
        ("I -> R @ gamma", "I -> R @ 1\nR -> S @ gamma", "gamma"),
        ("Normal(I, sd)", "Normal(I, sqrt(sd))", "sd"),
        ("Normal(I, sd)", "LogNormal(log(I + 1), sd)", "sd"),
        ("beta * cut", "beta * (1 - cut)", "cut"),
        ("at lockdown", "at 1 / lockdown", "lockdown"),
        ("I = I0", "I = 2 * I0", "I0"),
    ],
)
def test_a_name_that_means_something_else_is_refused(old, new, name):
    with pytest.raises(rn.InputError, match=f"'{name}' does not mean here what it does in the"):
        filtered(SIR.replace(old, new))


def test_the_refusal_shows_both_lines():
    text = "X -> 0 @ {}\nY -> 0 @ {}\na = 1\nb = 1\nobserve y ~ Normal(X + Y, 1)"
    with pytest.raises(rn.InputError, match="'X -> 0 @ a', but here in 'Y -> 0 @ a'.*DataFrame"):
        filtered(text.format("b", "a"), text.format("a", "b"), {"a": [1], "b": [2]})


def test_another_unit_of_time_is_refused():
    with pytest.raises(rn.InputError, match="time is in weeks, but .* in days"):
        filtered(SIR.replace("days", "weeks"))


def test_another_population_law_is_refused():
    text = "0 -> X @ k\nk ~ {}(mu, 0.1) per series\nmu ~ Normal(1, 1)\nobserve y ~ Normal(X, 1)"
    with pytest.raises(rn.InputError, match="'mu' does not mean"):
        filtered(text.format("Normal"), text.format("LogNormal"), {"mu": [1]})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("N = 500", "N = 500\nat 0.5: beta = beta / 2\nat 0.7: S = S - 100, R = R + 100"),
        ("at lockdown: beta = beta * cut", ""),
        ("N = 500", "N = 9000"),
        ("beta / N", "beta / 500"),
        ("beta / N", "beta / N * (1 - 0.5 * (time > 5))"),
        ("S + I -> 2 I @ beta / N", "S -> I + C ; beta * I / N * S"),
        ("N = 500", "N = 500\nS -> R @ 0.01\nobserve z ~ Poisson(R + 1)"),
        ("observe y", "observe sick"),
        ("R0 ~ LogNormal(1, 0.5)", "R0 ~ Uniform(1, 9)"),
        ("S = N - I0", "S = 300"),
    ],
)
def test_scenarios_and_other_spellings_are_allowed(old, new):
    assert old in SIR
    assert filtered(SIR.replace(old, new)).mean.sel(species="I").item() > 5


def test_a_scenario_may_add_a_trigger_or_change_an_event():
    filtered(SIR + "when I > 100: gamma = 2 * gamma, beta = beta", method="bootstrap:10")
    filtered(SIR + "at 2.7: beta = beta / 3", SIR + "at 3: beta = beta / 2")


def test_a_model_whose_covariate_is_in_a_file_is_checked_too(write):
    write("time,heat\n0,1\n9,2\n", "heat.csv")
    text = 'covariate heat from "heat.csv"\n0 -> X @ {}\nk = 1\nobserve y ~ Normal(X, 1)'
    sampled, model = (rn.load(write(text.format(x), "a.rn")) for x in ("k * heat", "k / heat"))
    posterior = xr.Dataset({"k": (("chain", "draw"), [[2.0]])}, attrs={"model": str(sampled)})
    with pytest.raises(rn.InputError, match="'k' does not mean"):
        rn.filter(model, table([1], y=[2]), "lna", posterior=posterior)
