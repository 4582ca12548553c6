"""The default keeps its promise, against dense master equations and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import rn_ssm as rn
from tests.oracles import lattice_filter, rate_matrix, table

SWITCH = rn.parse(
    "0 -> X ; 4 + 60 * X^4 / (16^4 + X^4)\nX -> 0 @ 2\nX = 12\nobserve y ~ Normal(X, 10)"
)
COUNTS = np.arange(120)
GENERATOR = rate_matrix(119, [(1, lambda x: 4 + 60 * x**4 / (16**4 + x**4)), (-1, lambda x: 2 * x)])
READINGS = table(range(1, 9), y=[14, 3, 19, np.nan, 33, 22, 5, 27])
OUTBREAK = rn.parse("X -> 2 X @ 1.2\nX -> 0 @ 1\nX = 1\nobserve y ~ Normal(X, 5)")


def likelihoods(data):
    return [np.ones(120) if np.isnan(y) else stats.norm.pdf(y, COUNTS, 10) for y in data["y"]]


def exact_switch(data=READINGS):
    return lattice_filter(np.eye(120)[12], GENERATOR, data.index, likelihoods(data))


def excess(result, beliefs):
    """The errors of the means and of the sds, as multiples of their tolerances."""
    mean = beliefs @ COUNTS
    sd = np.sqrt(beliefs @ COUNTS**2 - mean**2)
    errors = (result.mean.values.ravel() - mean) / 0.1, (result.sd.values.ravel() - sd) / 0.15
    return max(np.sqrt(np.mean((each / sd) ** 2)) for each in errors)


@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
def test_a_switch_on_which_gpf_is_wrong():
    loglik, beliefs = exact_switch()
    assert excess(rn.filter(SWITCH, READINGS, "gpf"), beliefs) > 2
    result = rn.filter(SWITCH, READINGS)
    assert excess(result, beliefs) < 1
    assert result.loglik == pytest.approx(loglik, abs=0.5)
    assert rn.check(SWITCH, READINGS).logliks.sum() == pytest.approx(loglik, abs=0.5)
    assert result.method == result.choices["method"] != "auto"
    assert result.choices["evidence"] in repr(result)


def test_the_smoother_is_right_at_early_times_of_a_long_series():
    data = rn.simulate(SWITCH, np.arange(1, 151), seed=2).data(0)
    _, beliefs = exact_switch(data)
    step, later = linalg.expm(GENERATOR), np.ones(120)
    for belief, likelihood in zip(beliefs[::-1], likelihoods(data)[::-1], strict=True):
        belief *= later / (belief @ later)
        later = step @ (likelihood * later / later.max())
    assert excess(rn.smooth(SWITCH, data), beliefs) < 1


def test_a_tracker_keeps_the_promise_and_can_be_pickled():
    loglik, beliefs = exact_switch()
    tracker = rn.Tracker(SWITCH)
    for (time, row), belief in zip(READINGS.iterrows(), beliefs, strict=True):
        assert excess(tracker.update(time, row), belief[None]) < 2
        tracker = pickle.loads(pickle.dumps(tracker))
    assert tracker.loglik == pytest.approx(loglik, abs=0.5)


def test_a_tracker_changes_its_method_as_the_counts_run_out():
    model = rn.parse("2 X -> X @ 1e-7\nX -> 0 @ 1\nX = 200000\nobserve y ~ Poisson(0.1 + X)")
    data = rn.simulate(model, range(1, 15), seed=1).data(0)
    tracker = rn.Tracker(model)
    estimates = [tracker.update(time, row) for time, row in data.iterrows()]
    assert estimates[0].method == "gpf" != estimates[-1].method
    assert estimates[-1].quantile(0.05).item() == 0


def test_two_calls_agree_and_a_smaller_tolerance_takes_more_particles(sir, school):
    first, second = (rn.filter(sir, school) for _ in range(2))
    assert first.method.startswith("bootstrap")
    assert first.loglik == second.loglik
    assert first.mean.equals(second.mean)
    finer = rn.filter(sir, school, rn.method("auto", tolerance=0.04))
    assert finer.loglik_se < 0.6 * first.loglik_se


def test_a_forecast_keeps_extinction_and_skew():
    later = rn.forecast(OUTBREAK, table([0], y=np.nan), [4])
    growth = np.exp(0.2 * 4)
    sd = np.sqrt(11 * growth * (growth - 1))
    assert later.mean.item() == pytest.approx(growth, abs=0.1 * sd)
    assert later.sd.item() == pytest.approx(sd, rel=0.15)
    # It dies out by then with the chance 0.733.
    assert later.quantile([0.05, 0.7, 0.77]).values.ravel().clip(max=1).tolist() == [0, 0, 1]


def test_twenty_million_people_need_no_paths():
    text = "infection: S + I -> 2 I ; 0.4 * S * I / 2e7\nI -> 0 @ 0.25\nS = 2e7\nI = 2000\n"
    model = rn.parse(text + "observe y ~ NegativeBinomial(infection / 2, 50)")
    data = rn.simulate(model.with_step(0.01), range(7, 85, 7), seed=1).data(0)
    result = rn.filter(model, data, max_events=100_000)
    assert result.method == "gpf"
    leaps = rn.filter(model.with_step(0.02), data, "bootstrap:1000", seed=1)
    assert result.loglik == pytest.approx(leaps.loglik, abs=0.5)


def test_a_few_fleeting_molecules_in_a_reading_of_billions_do_not_matter():
    text = "A -> B @ 0.1\nB -> 0 @ 1e9\nA = 1e10\nobserve y ~ Normal((A + B) / 1e9, 0.5)"
    data = table([1, 2], y=[9.3, 8])
    result = rn.filter(rn.parse(text), data)
    expected = stats.norm.logpdf(data["y"], 10 * np.exp([-0.1, -0.2]), 0.5).sum()
    assert result.loglik == pytest.approx(expected, abs=1e-3)


def test_an_outlier_brings_back_a_state_that_no_particle_has():
    model = rn.parse("X -> 0 @ 1\nX = 1\nobserve y ~ Poisson(0.1 + 50 * X)")
    result = rn.filter(model, table([20, 20.1], y=[48, 51]))
    np.testing.assert_allclose(result.mean, 1)
    assert result.loglik == pytest.approx(-20.1 + stats.poisson.logpmf([48, 51], 50.1).sum())


def test_what_cannot_be_verified_is_refused_with_advice_that_works(sir, school):
    with pytest.raises(rn.FilterError, match=r"No method could be verified(?s:.*)budget=0\.004"):
        rn.filter(sir, school, rn.method("auto", budget=0.001))
    assert rn.filter(sir, school, rn.method("auto", budget=0.004, tolerance=0.2)).loglik < -59


def test_each_series_of_a_panel_is_verified():
    data = pd.concat({"a": READINGS, "b": READINGS[:5] + 9}, names=["cell"])
    expected = exact_switch()[0] + exact_switch(READINGS[:5] + 9)[0]
    assert rn.filter(SWITCH, data).loglik == pytest.approx(expected, abs=0.5)


@pytest.mark.slow
def test_a_mixture_with_a_third_direction_needs_a_witness():
    model = rn.catalog.model("repressilator")
    data = rn.simulate(model, range(10, 60, 10), seed=1).data(0)
    assert rn.filter(model, data, "mixture").diagnostics["most_directions"] > 2
    assert "half its resolution" not in rn.filter(model, data).choices["evidence"]


def test_rare_jumps_both_ways_have_no_skew_but_are_not_normal():
    text = "0 -> 1000 X ; 0.1\n1000 X -> 0 ; 0.1\n0 -> X @ 2500\nX -> 0 ; 2500\nX = 100000"
    result = rn.filter(rn.parse(text + "\nobserve y ~ Normal(X, 200)"), table([1], y=100_300))
    levels = 1e5 + 1000 * np.arange(-5, 6)
    weights = stats.skellam.pmf(range(-5, 6), 0.1, 0.1) * stats.norm.pdf(100_300, levels, 45e3**0.5)
    assert result.loglik == pytest.approx(np.log(weights.sum()), abs=0.5)
    means = levels + (100_300 - levels) / 9
    mean = np.average(means, weights=weights)
    sd = np.sqrt(np.average((means - mean) ** 2, weights=weights) + 5000 * 8 / 9)
    assert result.mean.item() == pytest.approx(mean, abs=0.1 * sd)
    assert result.sd.item() == pytest.approx(sd, rel=0.15)


# Two large species keep the exact filter out. A late event keeps them from being filtered apart.
BYSTANDERS = "\n0 -> U @ 300\nU -> V @ 0.03\nV -> 0 @ 0.03\nU = 10000\nV = 10000\nat 99: V = X"


X = np.arange(700)
FORMULAS = {
    "100": 100 + 0 * X,
    "100 + 30 * tanh((X - 400) / 20)": 100 + 30 * np.tanh((X - 400) / 20),
    "130 - 60 * (X >= 400)": 130 - 60 * (X >= 400),
    "X": X,
    "(X - 400)^2": (X - 400) ** 2,
    "abs(X - 400)": abs(X - 400),
}


@pytest.mark.parametrize(
    ("birth", "reading", "noise", "y"),
    [
        ("100", "(X - 400)^2", 100, [500, 800, 700, 900, 400, 600, 900, 800]),
        ("100", "abs(X - 400)", 2, [25, 30, 22, 35, 28, 20, 27, 24]),
        ("100 + 30 * tanh((X - 400) / 20)", "X", 5, [400, 401, 398, 402, 399, 400]),
        ("130 - 60 * (X >= 400)", "X", 10, [395, 410, 400, 390, 405, 412]),
    ],
)
def test_even_humps_and_tails_among_many_molecules(birth, reading, noise, y):
    text = f"0 -> X ; {birth}\nX -> 0 @ 0.25\nX = 400\nobserve y ~ Normal({reading}, {noise})"
    model = rn.parse(text + BYSTANDERS)
    generator = rate_matrix(699, [(1, lambda x: FORMULAS[birth][x]), (-1, lambda x: x / 4)])
    data = table(range(1, len(y) + 1), y=y)
    rows = stats.norm.pdf(np.c_[y], FORMULAS[reading], noise)
    loglik, beliefs = lattice_filter(np.eye(700)[400], generator, data.index, rows)
    result = rn.filter(model, data)
    assert result.loglik == pytest.approx(loglik, abs=0.5)
    mean = beliefs @ X
    errors = (result.mean.sel(species="X") - mean) / np.sqrt(beliefs @ X**2 - mean**2)
    assert np.mean(errors**2) < 3 * 0.1**2  # the promise is an rms over the three species


def test_normal_noise_is_not_taken_for_that_of_firings_at_any_resolution():
    model = rn.parse("birth: 0 -> X @ 400\nX -> 0 @ 0.01\nobserve y ~ Exactly(birth)")
    data = table(range(1, 51), y=380)  # one sd low, where a normal law is furthest off
    loglik = stats.poisson.logpmf(data["y"], 400).sum()
    assert abs(rn.filter(model, data, "mixture").loglik - loglik) > 0.8
    assert rn.filter(model, data).loglik == pytest.approx(loglik, abs=0.5)


def test_the_interval_of_a_rate_that_never_fired():
    model = rn.parse("birth: 0 -> X @ k\nk ~ LogUniform(1e-6, 1e4)\nobserve y ~ Poisson(birth / 2)")
    with pytest.warns(rn.FilterWarning, match="bound"):
        fitted = rn.fit(model, table([1, 2, 3, 4], y=0))
    assert fitted.interval("k")[1] == pytest.approx(1.92 / 4 / (1 - np.exp(-0.5)), rel=0.05)
