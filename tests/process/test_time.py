"""Rates that depend on time, events and incidence, in every method, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

import rn_ssm as rn
from tests.oracles import assert_follows, assert_mean_is, table

METHODS = [
    "lna",
    "gpf",
    "qpf",
    "ppf:6",
    "gamma",
    "gamma-closure",
    "exact",
    "bootstrap:20000",
    "bridge:20000",
]
MANY_SPECIES = ["lna", "gpf", "exact", "bootstrap:20000", "bridge:20000"]
# Each rate of arrival, and its integral from 0 to 30.
ARRIVALS = {
    "2 * (1 + 0.9 * sin(2 * pi * time / 7))": 60 + 6.3 / np.pi * (1 - np.cos(60 * np.pi / 7)),
    "1 if time < 20 else 4": 60,
    "5000 if 17.3 < time < 17.31 else 0": 50,
    "4000 * exp(-((time - 11) / 0.01)^2)": 40 * np.sqrt(np.pi),
}


def slack(method, sd):
    """Four standard errors for particles; for the rest, what a family cannot represent."""
    return 4 * sd / np.sqrt(20_000) if method.startswith("b") else 2e-3 * sd


def unseen(text, time, method):
    model = rn.parse(f"{text}\nobserve y ~ Normal(X, 1)")
    result = rn.filter(model, table([time], y=[np.nan]), method, seed=1)
    return result.mean.values[0, 0], result.sd.values[0, 0]


def test_arrivals_at_a_rising_rate_are_poisson():
    counts = rn.simulate(rn.parse("0 -> X ; 2 * time"), [3], n=20_000, seed=1).states.values
    assert_follows(counts.ravel(), stats.poisson.pmf(range(50), 9))


def test_a_seasonal_death_rate_thins_binomially():
    model = rn.parse("X -> 0 ; X * (1 + cos(time))^2 / 4\nX = 30")
    survival = np.exp(-integrate.quad(lambda t: (1 + np.cos(t)) ** 2 / 4, 0, 5)[0])
    counts = rn.simulate(model, [5], n=20_000, seed=1).states.values
    assert_follows(counts.ravel(), stats.binom.pmf(range(31), 30, survival))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("rate", "total"), ARRIVALS.items(), ids=list(ARRIVALS))
@pytest.mark.slow
def test_no_method_steps_over_a_change_in_time(method, rate, total):
    mean, sd = unseen(f"0 -> X ; {rate}\nX ~ Poisson(200)", 30, method)
    assert mean == pytest.approx(200 + total, abs=slack(method, sd))
    assert sd == pytest.approx(np.sqrt(200 + total), rel=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_a_dose_a_reset_and_a_new_rate(method):
    text = "X -> 0 @ k\nX = 50\nk = 1\nat 1: X = 200\nat 2: X = X + 100, k = 0.5"
    mean, sd = unseen(text, 3, method)
    kept = np.exp([-1.5, -0.5])
    assert mean == pytest.approx(kept @ [200, 100], abs=slack(method, sd))
    assert sd == pytest.approx(np.sqrt(kept * (1 - kept) @ [200, 100]), rel=0.02)


def test_a_row_at_an_event_sees_the_counts_after_it():
    model = rn.parse("X -> 0 @ 1\nX = 5\nat 1, 2: X = 40\nobserve y ~ Exactly(X)")
    assert (rn.simulate(model, [1, 2], n=50, seed=1).states == 40).all()
    for method in MANY_SPECIES:
        assert rn.filter(model, table([1, 2], y=40), method).loglik == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_events_triggered_by_the_counts():
    model = rn.parse("0 -> X @ 3\nspecies Y\nwhen X >= 4: X = 0, Y = Y + 1\nobserve y ~ Poisson(Y)")
    states = rn.simulate(model, [5], n=20_000, seed=1).states[:, 0]
    assert states.sel(species="X").max() == 3
    arrivals = states.sel(species="X") + 4 * states.sel(species="Y")
    assert_follows(arrivals.values, stats.poisson.pmf(range(60), 15))

    exact = stats.poisson.pmf(range(60), 15) @ stats.poisson.pmf(5, np.arange(60) // 4)
    for method in ("bootstrap:500", "bridge:500"):
        runs = [rn.filter(model, table([5], y=[5]), method, seed=i).loglik for i in range(30)]
        assert_mean_is(np.exp(runs), exact)
    for method in ("lna", "gpf", "exact"):
        with pytest.raises(rn.InputError, match="line 3: .* cannot honour an event"):
            rn.filter(model, table([5], y=[5]), method)


@pytest.mark.parametrize("method", MANY_SPECIES)
def test_incidence_restarts_at_an_empty_cell_but_not_between_rows(method):
    model = rn.parse("arrival: 0 -> X @ 10\nobserve y ~ NegativeBinomial(0.5 * arrival, 20)")
    data, firings = table([1, 2, 3], y=[4, np.nan, 7]), np.arange(80)
    chances = stats.nbinom.pmf([[4], [7]], 20, 20 / (20 + firings / 2))
    exact = np.log(chances @ stats.poisson.pmf(firings, 10)).sum()
    for at in (None, [0.5, 2.5]):
        assert rn.filter(model, data, method, at, seed=1).loglik == pytest.approx(exact, abs=0.03)
    cell = rn.check(model, data, method, seed=1).cells.loc[3.0, "y"]
    assert cell["mean"] == pytest.approx(5, abs=4 * np.sqrt(2.5 / 4000))


def test_simulated_incidence_adds_up():
    model = rn.parse("arrival: 0 -> X @ 10\nobserve y ~ Exactly(arrival) since previous")
    paths = rn.simulate(model, [1, 2, 4], seed=1)
    assert paths.data(0)["y"].cumsum().tolist() == paths.states.values.ravel().tolist()


CLOCK = 1_700_000_000
WRITTEN = [
    (
        "time = 2020\n0 -> X ; 100 / (1 + 9 * exp(0.36 * (time - 2020)))",
        2022,
        100 / 0.36 * np.log(10 / (9 + np.exp(-0.72))),
    ),
    ("0 -> X ; 10 * min(1, 0.55 + 0.45 * time)", 10, 97.75),
    (f"time = {CLOCK}\n0 -> X ; 100 * (1 + sin(20 * pi * (time - {CLOCK})))", CLOCK + 2, 200),
    ("0 -> X @ 100\ndt = 0.1\nat 3 * dt: X = X + 20", 0.3, 50),
]


@pytest.mark.parametrize(
    "method", ["gpf", *(pytest.param(x, marks=pytest.mark.slow) for x in METHODS if x != "gpf")]
)
@pytest.mark.parametrize(("text", "time", "expected"), WRITTEN, ids=["exp", "kink", "clock", "row"])
def test_the_model_is_the_one_that_was_written(text, time, expected, method):
    mean, _ = unseen(f"{text}\nX ~ Poisson(50)", time, method)
    assert mean - 50 == pytest.approx(expected, abs=slack(method, np.sqrt(50 + expected)))
