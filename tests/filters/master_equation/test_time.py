"""Rates that vary in time, in the exact, polynomial and gamma filters."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import rn_ssm as rn
from tests.oracles import table

SLACK = {"exact": 1e-5, "qpf": 1e-3, "gamma-closure": 1e-5}
CLOCK = 1_700_000_000


def mean_at(time, model, method):
    return rn.filter(model, table([time], y=[np.nan]), method).mean.sel(species="X").item()


@pytest.mark.parametrize("method", SLACK)
@pytest.mark.parametrize(
    ("lines", "time", "expected"),
    [
        ("0 -> X ; 100 * min(1, 0.55 + 0.45 * time)", 10, 977.5),
        (f"0 -> X ; 100 * (1 + sin(20 * pi * (time - {CLOCK})))\ntime = {CLOCK}", CLOCK + 2, 200),
        # Each arrival moves the pulse on, until the count is 3.
        ("0 -> X ; 900 * (X < 3 and time > 1 + X and time < 1.03 + X)", 9, 3),
    ],
)
def test_kinks_clocks_and_pulses(lines, time, expected, method):
    model = rn.parse(f"{lines}\nobserve y ~ Poisson(X)")
    if expected == 3 and method == "gamma-closure":
        with pytest.raises(rn.InputError, match="polynomial rates"):
            mean_at(time, model, method)
    else:
        assert mean_at(time, model, method) == pytest.approx(expected, rel=SLACK[method])


@pytest.mark.parametrize("method", ["exact", "qpf"])
def test_a_pulse_that_a_species_times(method):
    text = "species G\nG = 1\n0 -> X ; 1000 * (time > 4 + G and time < 4.05 + G)"
    model = rn.parse(f"{text}\nobserve y ~ Poisson(X)")
    assert mean_at(10, model, method) == pytest.approx(50, rel=SLACK[method])


@pytest.mark.parametrize("method", SLACK)
def test_a_covariate(method):
    frame = pd.DataFrame({"time": [0, 1, 1.02, 1.04, 5], "inflow": [10, 20, 900, 0, 5]})
    model = rn.parse("covariate inflow\n0 -> X ; inflow\nobserve y ~ Poisson(X)")
    expected = integrate.trapezoid(frame["inflow"], frame["time"])
    found = mean_at(5, model.with_covariates(frame), method)
    assert found == pytest.approx(expected, rel=SLACK[method])


def test_a_rare_reaction_is_integrated_as_well_as_a_common_one():
    text = "0 -> X ; 1e-9 * time * (time + 1) * (time + 2) * (time + 3) * (5 - time)"
    model = rn.parse(f"{text}\nobserve y ~ Exactly(X)")
    integral = -np.polynomial.Polynomial.fromroots([0, -1, -2, -3, 5]).integ()(4)
    result = rn.filter(model, table([4], y=[1]), "exact")
    assert result.loglik == pytest.approx(np.log(1e-9 * integral), abs=1e-4)


@pytest.mark.slow
def test_fast_rates_follow_their_moving_equilibrium():
    text = "A -> B ; 1e9 * A * (1 + 0.1 * time)\nB -> A @ 1e9\nA = 30\nobserve y ~ Exactly(B)"
    result = rn.filter(rn.parse(text), table([1], y=[15]), "exact")
    assert result.loglik == pytest.approx(stats.binom.logpmf(15, 30, 1.1 / 2.1), abs=1e-6)
