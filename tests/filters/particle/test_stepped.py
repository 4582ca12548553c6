import threading

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from tests.conftest import ROOT
from tests.oracles import assert_mean_is, table
from tests.own_filters import EnsembleKalman

DECAY = "step 1\nleft: X -> 0 ; 0.02 * X * X\nX = 30\nobserve y ~ Poisson(left) since previous"
DATA = table([2, 3.5, 5], y=[30, 2, 3])
MEASLES = ROOT / "comparisons" / "measles"


def chain(length):
    """The transition matrix of one step of DECAY."""
    x = np.arange(31)[:, None]
    return stats.binom.pmf(x - x.T, x, -np.expm1(-0.02 * x * length))


def weighed(transition, y):
    x = np.arange(31)
    return transition * stats.poisson.pmf(y, np.maximum(x[:, None] - x, 0))


def row_matrices():
    steps = [chain(1) @ chain(1), chain(0.75) @ chain(0.75), chain(0.75) @ chain(0.75)]
    return [weighed(each, y) for each, y in zip(steps, DATA["y"], strict=True)]


def test_the_likelihood_is_that_of_the_stepped_chain():
    exact = np.linalg.multi_dot(row_matrices())[30].sum()
    logliks = [rn.filter(rn.parse(DECAY), DATA, "bootstrap:600", seed=s).loglik for s in range(60)]
    assert_mean_is(np.exp(logliks) / exact, 1, within=0.05)


@pytest.mark.parametrize("run", [rn.filter, rn.smooth])
def test_other_stops_change_nothing_at_the_rows(run):
    model = rn.parse(DECAY + "\nat 2.6: X = X + 1")
    plain = run(model, DATA, "bootstrap:300", seed=1)
    dense = run(model, DATA, "bootstrap:300", seed=1, at=np.arange(0, 7, 0.25))
    assert dense.loglik == pytest.approx(plain.loglik, rel=1e-14)
    np.testing.assert_allclose(dense.mean.sel(time=DATA.index), plain.mean, rtol=1e-14)


def test_stops_between_rows_see_the_chain():
    size, x = 40_000, np.arange(31)
    _, second, third = row_matrices()
    filtered = rn.filter(rn.parse(DECAY), DATA, f"bootstrap:{size}", seed=1, at=[0.5, 1, 1.25])
    expected = [chain(0.5)[30] @ x, chain(1)[30] @ x, (chain(1) @ chain(0.25))[30] @ x]
    np.testing.assert_allclose(filtered.mean[:, 0], expected, atol=4 * 3 / size**0.5)

    smoothed = rn.smooth(rn.parse(DECAY), DATA, f"bootstrap:{size}", seed=1, at=[1, 1.5])
    later = stats.poisson.pmf(30, 30 - x) * (second @ third).sum(axis=1)
    masses = chain(1)[30] * (chain(1) @ later)
    assert abs(masses @ x / masses.sum() - expected[1]) > 0.2
    masses /= masses.sum()
    expected = [masses @ x, masses @ chain(0.5) @ x]
    np.testing.assert_allclose(smoothed.mean[:, 0], expected, atol=4 * 3 / (size / 2) ** 0.5)


@pytest.mark.parametrize("method", ["bootstrap:40000", rn.method(EnsembleKalman, size=40000)])
def test_a_time_inside_a_step_follows_the_steps_that_the_rows_and_events_make(method):
    """Up to the event the steps are 0.55 long, and after it 0.7."""
    model = rn.parse(DECAY + "\nat 1.1: X = X")
    found = rn.filter(model, table([2.5], y=[np.nan]), method, at=[0.9, 2.1], seed=1)
    early = chain(0.55) @ chain(0.35)
    late = chain(0.55) @ chain(0.55) @ chain(0.7) @ chain(0.3)
    expected = [each[30] @ np.arange(31) for each in (early, late)]
    np.testing.assert_allclose(found.mean[:, 0], expected, atol=4 * 3 / 40_000**0.5)


def test_a_random_walk_is_filtered_as_by_kalman():
    model = rn.parse(
        "step 0.3\nX -> 0 @ 1\nz ~ RandomWalk(0.1)\nz ~ Normal(-0.4, 0.2)\n"
        "observe y ~ Normal(z, 0.2)"
    )
    result = rn.filter(model, table([4], y=[-0.6]), "bootstrap:40000", seed=1)
    belief = stats.norm(-0.4 - 0.2 * 2 / 3, (0.08 / 3) ** 0.5)
    error = 4 * belief.std() / 20_000**0.5
    assert result.loglik == pytest.approx(stats.norm.logpdf(-0.6, -0.4, 0.12**0.5), abs=0.02)
    assert result.mean.sel(species="z").item() == pytest.approx(belief.mean(), abs=error)
    found = result.quantile([0.05, 0.95]).sel(species="z").values.ravel()
    np.testing.assert_allclose(found, belief.ppf([0.05, 0.95]), atol=2.2 * error)


@pytest.mark.parametrize("method", ["bootstrap:4000", "bridge:4000"])
def test_a_covariate_drives_the_rate(method):
    model = rn.parse("covariate u\n0 -> X ; u\nobserve y ~ Binomial(X, 0.5)")
    model = model.with_covariates(table([0, 1, 2], u=[0, 10, 4]))
    found = rn.filter(model, table([2], y=[7]), method, seed=1).loglik
    assert found == pytest.approx(stats.poisson.logpmf(7, 6), abs=4 * 0.8 / 4000**0.5)
    with pytest.raises(rn.InputError, match="'u' is needed at time"):
        rn.simulate(model.with_step(0.5), [3])


def test_threads_change_nothing_and_end_with_the_filter(monkeypatch):
    results, threads = [], threading.active_count()
    for count in "13":
        monkeypatch.setenv("RN_SSM_THREADS", count)
        results.append(
            rn.filter(rn.parse(DECAY), DATA.assign(y=[8, 2, 9]), "bootstrap:130000", seed=1)
        )
    assert results[0].to_dataset().identical(results[1].to_dataset())
    assert threading.active_count() == threads


def test_a_tracker_takes_the_same_steps():
    model = rn.parse(DECAY)
    tracker = rn.Tracker(model, "bootstrap:200", seed=1)
    for time, y in DATA["y"].items():
        tracker.update(time, [y])
    assert tracker.loglik == pytest.approx(rn.filter(model, DATA, "bootstrap:200", seed=1).loglik)


def test_consett_has_pomps_likelihood(shared_data):
    model = rn.parse(
        "step 1/7\nS -> I ; Beta * S * I / 38000\nrecovery: I -> R @ 2\nS = round(38000 * eta)\n"
        "I = 1\nBeta = 3.629251\nrho = 0.0556942\neta = 0.6125641\n"
        "observe reports ~ NegativeBinomial(rho * recovery, 10)"
    )
    data = pd.read_csv(shared_data / "consett_1948.csv").set_axis(["time", "reports"], axis=1)
    logliks = [rn.filter(model, data, "bootstrap:5000", seed=s).loglik for s in range(12)]
    # pomp gives −104.35, with a standard error of 0.03.
    assert_mean_is(np.exp(np.add(logliks, 104.35)), 1, slack=0.06, within=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
@pytest.mark.parametrize(("town", "pomps"), [("London", -3802.7), ("Halesworth", -321.5)])
def test_measles_has_pomps_likelihood(town, pomps):
    values = pd.read_csv(MEASLES / "estimates.csv", index_col=0).loc[town]
    model = rn.load(MEASLES / "measles.rn").with_params(**values.drop(["loglik", "loglik_se"]))
    data = rn.read_data(MEASLES / "cases.csv", by="town").loc[[town]]
    found = rn.filter(model, data, "bootstrap:10000", seed=1, repeats=2)
    assert found.loglik == pytest.approx(pomps, abs=3)
