"""Every method keeps the contract, and the contract catches each way of breaking it."""

import pickle

import numpy as np
import pytest

import rn_ssm as rn
from rn_ssm.filters.registry import BUILT_IN
from tests.own_filters import Arrivals, EnsembleKalman, Kalman

pytestmark = pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_method_keeps_the_contract(name):
    rn.testing.check_filter(f"{name}:100" if rn.method(name).is_random else name)


def test_users_filters_keep_it():
    rn.testing.check_filter(EnsembleKalman)
    rn.testing.check_filter(Kalman, rn.parse("0 -> X @ 9\nobserve y ~ Normal(X, 4)"))


def test_a_deterministic_subclass_keeps_it():
    pytest.importorskip("particles")
    rn.testing.check_filter(Arrivals, rn.parse("0 -> X @ k\nk = 9\nobserve y ~ Exactly(X)"))


class ChangesItsBelief(EnsembleKalman):
    def predict(self, states, t0, t1, rng):
        states[:] = super().predict(states, t0, t1, rng)
        return states


class ChangesItsRow(EnsembleKalman):
    def update(self, states, time, row, rng):
        row += 1
        return super().update(states, time, row - 1, rng)


class IgnoresItsGenerator(EnsembleKalman):
    def start(self, rng):
        return self.model.initial(self.size)


class KeepsItsRunOnSelf(EnsembleKalman):
    def predict(self, states, t0, t1, rng):
        self.rows = 1 if t0 == 0 else self.rows + 1
        return super().predict(states, t0, t1, rng) + self.rows


class RemembersAWildRow(EnsembleKalman):
    inflation = 0

    def update(self, states, time, row, rng):
        self.inflation += bool(row[0] > 1000)
        states, loglik = super().update(states, time, row, rng)
        return states + self.inflation, loglik


class ScoresEmptyRows(EnsembleKalman):
    def update(self, states, time, row, rng):
        states, loglik = super().update(states, time, row, rng)
        return states, loglik - 1


class ShrinksAtEmptyRows(EnsembleKalman):
    def update(self, states, time, row, rng):
        states, loglik = super().update(states, time, row, rng)
        return (states + states.mean(axis=0)) / 2, loglik


class KeepsItsCounters(EnsembleKalman):
    counters = slice(0)


class HoldsAGenerator(Kalman):
    def update(self, belief, time, row, rng):
        return (each for each in belief), 0.0


@pytest.mark.parametrize(
    ("broken", "rule"),
    [
        (ChangesItsBelief, "predict changed its belief"),
        (ChangesItsRow, "update changed its belief or its row"),
        (IgnoresItsGenerator, "one seed must give one answer"),
        (KeepsItsRunOnSelf, "disturbed each other"),
        (RemembersAWildRow, "must leave the run as it was"),
        (ScoresEmptyRows, "log-likelihood of 0"),
        (ShrinksAtEmptyRows, "must equal no row"),
        (HoldsAGenerator, "must be picklable"),
    ],
)
def test_each_breach_is_named(broken, rule):
    with pytest.raises(AssertionError, match=f"{broken.__name__}, on the network with .*{rule}"):
        rn.testing.check_filter(broken)


def test_counters_must_be_reset():
    model = rn.parse("birth: 0 -> X @ 9\nobserve y ~ Normal(birth, 20)")
    with pytest.raises(AssertionError, match="set the counters to 0"):
        rn.testing.check_filter(KeepsItsCounters, model)


@pytest.mark.parametrize("method", ["gpf", "exact", "bootstrap:200", "bridge:50", EnsembleKalman])
def test_a_tracker_survives_a_failed_row_and_a_pickle(method):
    model = rn.parse("X -> 0 @ 0.1\nX = 30\nobserve y ~ Binomial(X, 0.5)\nobserve z ~ Exactly(7)")
    steady, troubled = rn.Tracker(model, method, seed=1), rn.Tracker(model, method, seed=1)
    for time, count in [(1, 13), (2, 11), (3, 12)]:
        with pytest.raises(rn.FilterError):
            troubled.update(time, [count, 8])
        troubled = pickle.loads(pickle.dumps(troubled))
        np.testing.assert_array_equal(
            troubled.update(time, [count, 7]).mean, steady.update(time, [count, 7]).mean
        )
    assert troubled.loglik == steady.loglik
