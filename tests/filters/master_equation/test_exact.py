"""The exact filter, against published values and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.filters.master_equation import state_sets, uniformisation
from rn_ssm.filters.master_equation.solver import Solver
from tests.oracles import SCHOOL_LOGLIK, SCHOOL_MEAN, SCHOOL_SD, table

pytestmark = pytest.mark.filterwarnings("error::rn_ssm.FilterWarning")


def test_the_boarding_school(sir, school):
    result = rn.filter(sir, school, "exact")
    assert result.loglik == pytest.approx(SCHOOL_LOGLIK, abs=1e-4)
    np.testing.assert_allclose(result.mean.sel(species="I"), SCHOOL_MEAN, rtol=2e-4, atol=0.006)
    np.testing.assert_allclose(result.sd.sel(species="I"), SCHOOL_SD, atol=0.006)
    assert 0 < result.diagnostics["truncation_error"] < 1e-5


def test_eyam():
    model, data = rn.catalog.model("eyam"), rn.catalog.data("eyam")
    assert rn.filter(model, data, "exact").loglik == pytest.approx(-40.58193, abs=1e-5)


@pytest.mark.parametrize("count", [0, 60, 150])
def test_a_surprising_row_grows_the_set(count):
    model = rn.parse("0 -> X @ 10\nobserve y ~ Exactly(X)")
    result = rn.filter(model, table([1, 2], y=[np.nan, count]), "exact")
    assert result.loglik == pytest.approx(stats.poisson.logpmf(count, 20), abs=1e-5)


def test_an_impossible_row():
    model = rn.parse("X -> 0 @ 1\nX = 10\nobserve y ~ Exactly(X)")
    with pytest.raises(rn.FilterError, match="At time 2, y = 7 is impossible"):
        rn.filter(model, table([1, 2], y=[5, 7]), "exact")


def test_too_many_states_are_refused(monkeypatch):
    monkeypatch.setattr(state_sets, "MAX_STATES", 20_000)
    with pytest.raises(rn.FilterError, match="limit of 20,000 states.*'gpf'"):
        rn.filter(rn.catalog.model("limit_cycle"), table([1], y=[400]), "exact")


def test_a_hopeless_network_is_refused_before_it_is_solved(monkeypatch):
    rooms, empty_table = [], uniformisation.empty_table
    monkeypatch.setattr(uniformisation, "empty_table", lambda n: rooms.append(n) or empty_table(n))
    with pytest.raises(rn.FilterError, match="time 1.*limit.*'gpf'"):
        rn.filter(rn.catalog.model("limit_cycle"), table([1], y=[400]), "exact")
    assert max(rooms) < state_sets.MAX_STATES / 10


@pytest.mark.parametrize("gap", [1e-9, 1, 1e5, 1e12])
@pytest.mark.parametrize("size", [1, 30, 100])
def test_fast_rates_reach_their_equilibrium(size, gap):
    model = rn.parse(f"A <-> B @ 1e9, 3e9\nA = {size}\nobserve y ~ Exactly(B)")
    chance = 0.25 * -np.expm1(-4e9 * gap)
    result = rn.filter(model, table([gap], y=[size // 3]), "exact")
    assert result.loglik == pytest.approx(stats.binom.logpmf(size // 3, size, chance), abs=1e-9)


def test_a_slow_reaction_beside_fast_ones():
    model = rn.parse("A <-> B @ 1e9, 1e9\nB -> 0 @ 2e-5\nA = 6\nobserve y ~ Exactly(A + B)")
    data = table([1e5, 2e5], y=[3, 1])
    expected = stats.binom.logpmf([3, 1], [6, 3], np.exp(-1)).sum()
    assert rn.filter(model, data, "exact").loglik == pytest.approx(expected, abs=1e-8)
    smoothed = rn.smooth(model, data, "exact", at=[5e4]).mean.sum()
    assert smoothed == pytest.approx(3 + 3 / (1 + np.exp(0.5)), abs=1e-7)


def test_a_series_is_not_changed_by_those_before_it():
    model = rn.parse("0 -> X @ 2e6\nX -> 0 @ 1e5\n0 -> G @ 0\nobserve y ~ Poisson(X)")
    first = table([1, 2], y=[60, 20])
    second = table([1, 1.7, 4], y=[18, 25, 21])
    both = pd.concat({"a": first, "b": second}, names=["cell"])
    together = rn.filter(model, both, "exact").mean.sel(cell="b").dropna("time")
    np.testing.assert_array_equal(together, rn.filter(model, second, "exact").mean)


def test_a_tracker_with_dense_matrices_resumes_to_the_bit():
    tracker = rn.Tracker(rn.parse("0 -> X @ 2e6\nX -> 0 @ 1e5\nobserve y ~ Poisson(X)"), "exact")
    tracker.update(1, [20])
    resumed = pickle.loads(pickle.dumps(tracker))
    assert resumed.update(1.3, [25]).loglik == tracker.update(1.3, [25]).loglik


def test_a_budget_for_the_series_is_given_up_early(monkeypatch):
    spent = []
    spend = Solver._spend
    monkeypatch.setattr(
        Solver, "_spend", lambda self, work: spent.append(work) or spend(self, work)
    )
    model = rn.parse("0 -> X @ 30\nX -> 0 @ 1\nobserve y ~ Poisson(X)")
    data = rn.simulate(model, range(1, 101), seed=1).data(0)
    expected = rn.filter(model, data, "exact").loglik
    cost = sum(spent)
    assert rn.filter(model, data, rn.method("exact", max_series_work=1.1 * cost)).loglik == expected
    spent.clear()
    with pytest.raises(rn.FilterError, match="over the limit"):
        rn.filter(model, data, rn.method("exact", max_series_work=cost / 5))
    assert sum(spent) < cost / 5 / 3


@pytest.mark.parametrize("value", [0, -1, "much", np.nan])
def test_a_bad_budget_is_refused(sir, school, value):
    with pytest.raises(rn.InputError, match="max_work of 'exact' must be a number above 0"):
        rn.filter(sir, school, rn.method("exact", max_work=value))
