"""Counts of firings over stated periods."""

import pickle

import numpy as np
import pytest

import rn_ssm as rn
from rn_ssm.model.columns import with_extra_columns, with_own_counters
from rn_ssm.model.model import network_of

TEXT = """
time in days
arrival: 0 -> X @ 10
observe daily ~ Exactly(arrival) since previous
observe weekly ~ Exactly(arrival) over {}
"""


@pytest.mark.parametrize("step", [None, 0.5])
@pytest.mark.parametrize("period", ["7", "14 / 2", "1 week", "168hours"])
def test_one_reaction_is_read_daily_and_weekly(period, step):
    model = rn.parse(TEXT.format(period)).with_step(step)
    assert rn.parse(str(model)) == model != rn.parse(TEXT.format(6)).with_step(step)
    data = rn.simulate(model, range(1, 16), seed=1).data()
    sums = data["daily"].rolling(7).sum()
    assert data["weekly"].dropna().to_dict() == sums.loc[[7, 14]].to_dict()


def test_a_period_may_begin_between_two_times():
    model = rn.parse("arrival: 0 -> X @ 100\nat 8: X = 0\nobserve y ~ Exactly(arrival) over 2")
    paths = rn.simulate(model, [10], seed=1)
    assert paths.data()["y"].item() == paths.states.item() > 100


def test_counters_are_split_and_joined_with_extra_columns_and_pickles():
    model = rn.parse(TEXT.format(7))
    assert with_own_counters(model, {"daily": 1, "weekly": 1}) is model
    split = with_own_counters(with_extra_columns(model, [("weekly", "<")])[0], {"weekly": 7})
    for each in (split, pickle.loads(pickle.dumps(split))):
        network = network_of(each)
        assert network.column_counters == ((0,), (1,), (1,))
        assert network.periods == ("previous", 7, 7)
        np.testing.assert_array_equal(network.stoichiometry, [[1], [1], [1]])
    assert network_of(with_own_counters(split, {})).column_counters == ((0,), (0,), (0,))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("Poisson(X) over 7", "only firings are counted"),
        ("Poisson(arrival) over 0", "a number above 0"),
        ("Poisson(arrival) over X", "a number above 0"),
        ("Poisson(arrival) over 1 month", "months differ in length"),
        ("Poisson(arrival) over 2 weeks", "needs the model's unit"),
    ],
)
def test_a_period_that_means_nothing_is_refused(line, words):
    with pytest.raises(rn.InputError, match=f"line 2: .*{words}"):
        rn.parse(f"arrival: 0 -> X @ 1\nobserve y ~ {line}")
