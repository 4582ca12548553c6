"""Networks with many reactions, whose events update only what they change."""

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import assert_follows, assert_mean_is

# It gives any network enough reactions, and is never in the way.
CROWD = "index i = 1:200\nZ[i] -> 0 @ 1\n"
COUNTS = np.arange(200)


def final(text, name, n=4000, time=1):
    states = rn.simulate(rn.parse(text), [time / 3, time], n=n, seed=1).states
    return states.sel(species=name).values[:, -1]


def test_a_long_chain_has_poisson_counts():
    text = "index i = 1:600\n0 -> X[i] @ 0.01 * i\nX[i] -> X[i + 1] @ 1"
    counts = final(text, ["X[1]", "X[600]", "X[300]"], n=1500)
    steps = np.arange(1, 40)
    assert_mean_is(counts[:, 0], 0.01 * (1 - np.exp(-1)))
    mean = 0.01 * (301 - steps) @ stats.poisson.sf(steps - 1, 1)
    assert_follows(counts[:, 2], stats.poisson.pmf(COUNTS, mean))


def test_rates_that_vary_in_time():
    counts = final(CROWD + "0 -> X ; 30 * time^2 + 20 * (time > 0.75)", "X")
    assert_follows(counts, stats.poisson.pmf(COUNTS, 15))


def test_a_sum_is_kept_up_to_date():
    """The total is a Yule process."""
    text = "index i = 1:120\nall := sum(X[b] for b in i)\n0 -> X[i] ; all / 120\nX[7] = 1"
    totals = final(
        text + "\nindex j = 1:1500\nZ[j] -> 0 @ 1", [f"X[{i + 1}]" for i in range(120)], 1500
    )
    assert_follows(totals.sum(axis=1), stats.geom.pmf(COUNTS, np.exp(-1)))


def test_slow_reactions_survive_the_end_of_very_fast_ones():
    counts = final(CROWD + "A -> B @ 1e17\nA = 7\n0 -> X @ 0.3", "X", time=10)
    assert_follows(counts, stats.poisson.pmf(COUNTS, 3))


def test_extinction_ends_a_path():
    assert not final(CROWD + "Z[i] = 2", ["Z[1]", "Z[200]"], n=20, time=1e9).any()


def test_when_events_and_counted_firings():
    text = (
        "made: 0 -> X @ k\nk = 50\nwhen X >= 5: k = 0, Y = 9\nY -> 0 @ 0\nobserve y ~ Exactly(made)"
    )
    paths = rn.simulate(rn.parse(CROWD + text), [10], n=50, seed=1)
    assert (paths.states.sel(species=["X", "Y"]) == [5, 9]).all()
    assert paths.data(3)["y"].item() == 5


def test_a_negative_rate_is_a_mistake():
    with pytest.raises(rn.InputError, match="line 3: the propensity"):
        final(CROWD + "0 -> X ; 20 - 3 * X", "X", time=50)


def test_one_seed_gives_the_same_paths_on_any_threads(monkeypatch):
    found = []
    for threads in "12":
        monkeypatch.setenv("RN_SSM_THREADS", threads)
        found.append(final(CROWD + "0 -> Z[i] @ 40", "Z[9]", n=40))
    np.testing.assert_array_equal(*found)
