"""States that are dropped, and that a later row needs."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import rn_ssm as rn
from rn_ssm.filters.master_equation import belief as history
from rn_ssm.filters.master_equation import filter as exact
from rn_ssm.filters.master_equation.belief import CUTOFFS
from tests.oracles import table

pytestmark = pytest.mark.filterwarnings("error::rn_ssm.FilterWarning")

SURVIVOR = "X -> 0 @ 0.1\nX = 1\n"
# With this beside it, the reachable states are no longer few.
BYSTANDER = "0 -> Y @ 2\nY -> 0 @ 1\n"


def lifetime_posterior(alive, dead):
    """The log-likelihood of one molecule, and its chance of being alive at each of 1, 2, ..."""
    rows = len(alive)
    log_prior = np.append(-0.1 * np.arange(rows) + np.log(-np.expm1(-0.1)), -0.1 * rows)
    log_joint = log_prior + [sum(alive[:k]) + sum(dead[k:]) for k in range(rows + 1)]
    loglik = special.logsumexp(log_joint)
    return loglik, 1 - np.cumsum(np.exp(log_joint - loglik))[:-1]


@pytest.mark.parametrize("others", ["", BYSTANDER])
@pytest.mark.parametrize(
    ("signal", "y"),
    [
        (50, [1, 50, 52, 48]),
        (200, [1, 200, 190]),
        (3, [0] * 20 + [4] * 40),
        (50, [1, *[np.nan] * 30, 50, 50]),
    ],
)
def test_a_state_that_a_row_all_but_rules_out(signal, y, others):
    model = rn.parse(f"{SURVIVOR}{others}observe y ~ Poisson(1 + {signal} * X)")
    data = table(np.arange(len(y)) + 1, y=y)
    loglik, alive = lifetime_posterior(*np.nan_to_num(stats.poisson.logpmf(y, [[1 + signal], [1]])))
    result = rn.smooth(model, data, "exact")
    assert result.loglik == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(result.mean.sel(species="X"), alive, atol=1e-8)


def test_a_state_whose_mass_is_below_the_range_of_a_double():
    model = rn.parse(f"{SURVIVOR}observe y ~ Normal(50 * X, 1)")
    y = [0, 50, 51, 49]
    loglik, alive = lifetime_posterior(*stats.norm.logpdf(y, [[50], [0]]))
    result = rn.smooth(model, table([1, 2, 3, 4], y=y), "exact")
    assert result.loglik == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(result.mean[:, 0], alive, atol=1e-8)


def test_what_even_the_deepest_cutoff_loses_is_warned_of():
    model = rn.parse("X -> 0 @ 1000\nX = 1\nobserve y ~ Normal(50 * X, 1)")
    with pytest.warns(rn.FilterWarning, match="Dropped states may raise"):
        result = rn.filter(model, table([1], y=[50]), "exact")
    assert result.loglik + result.diagnostics["truncation_error"] > -1000 + stats.norm.logpdf(0)


@pytest.mark.parametrize("others", ["", pytest.param(BYSTANDER, marks=pytest.mark.slow)])
def test_evidence_that_turns_slowly_and_with_no_surprising_row(others):
    y = [0.0] * 150 + [1.0] * 200
    model = rn.parse(f"{others}G -> 0 @ 0\nG ~ Binomial(1, 0.5)\nobserve y ~ Normal(G, 1)")
    expected = special.logsumexp(stats.norm.logpdf(y, [[0], [1]]).sum(axis=1)) - np.log(2)
    result = rn.filter(model, table(np.arange(350) + 1, y=y), "exact")
    assert result.loglik == pytest.approx(expected, abs=1e-6)


def test_a_loss_that_a_tracker_cannot_go_back_for_is_warned_of(monkeypatch):
    monkeypatch.setattr(history, "ROWS_PER_BLOCK", 8)
    model = rn.parse(f"{SURVIVOR}{BYSTANDER}observe y ~ Poisson(1 + 50 * X)")
    y = [1, *[np.nan] * 20, 50]
    loglik, _ = lifetime_posterior(*np.nan_to_num(stats.poisson.logpmf(y, [[51], [1]])))
    data = table(np.arange(len(y)) + 1, y=y)
    assert rn.filter(model, data, "exact").loglik == pytest.approx(loglik, abs=1e-8)
    tracker = rn.Tracker(model, "exact")
    for time, cell in enumerate(y[:-1], 1):
        tracker.update(time, [cell])
    with pytest.warns(rn.FilterWarning, match="Dropped states"):
        result = tracker.update(len(y), y[-1:])
    assert tracker.loglik < loglik < tracker.loglik + result.diagnostics["truncation_bound"]


@pytest.mark.parametrize("count", [45, 55, 62])
def test_the_bound_holds_where_the_filter_may_not_start_again(monkeypatch, count):
    monkeypatch.setattr(exact, "CUTOFFS", CUTOFFS[:1])
    monkeypatch.setattr(exact, "_WORTH_A_WARNING", np.inf)
    model = rn.parse("0 -> X @ 10\nobserve y ~ Normal(X, 2)")
    x = np.arange(200)
    loglik = special.logsumexp(stats.poisson.logpmf(x, 10) + stats.norm.logpdf(count, x, 2))
    result = rn.filter(model, table([1], y=[count]), "exact")
    assert 1e-9 < loglik - result.loglik < result.diagnostics["truncation_bound"]


@pytest.mark.parametrize(
    "text",
    [
        "0 -> X @ 20\nX -> 0 @ 1\nobserve y ~ Normal(X, sqrt(X + 1))",
        pytest.param(
            "0 -> M @ 2\nM -> 0 @ 1\nM -> M + P @ 1\nP -> 0 @ 1\nobserve y ~ Poisson(P)",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_long_series_of_the_models_own_keeps_the_first_cutoff_and_its_memory(text):
    model = rn.parse(text)
    y = rn.simulate(model, range(1, 385), seed=1).data(0).to_numpy()
    engine = rn.method("exact").build(model)
    belief = engine.start()
    sizes = []
    for time, row in enumerate(y):
        belief, _ = engine.step(belief, time, time + 1, row, None)
        assert belief.lattice.cutoff == CUTOFFS[0]
        if time % 128 == 127:
            sizes.append(len(pickle.dumps(belief)))
    assert engine.diagnostics(belief)["truncation_error"] < 1e-5
    assert sizes[-1] < 1.2 * sizes[1]


def test_a_long_series_on_few_states_has_a_small_bound():
    model = rn.parse("A <-> B @ 1, 2\nA = 40\nobserve y ~ Binomial(B, 0.5)")
    data = rn.simulate(model, range(1, 501), seed=1).data(0)
    assert rn.filter(model, data, "exact").diagnostics["truncation_bound"] < 1e-4
