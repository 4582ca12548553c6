"""`start stationary`, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import rn_ssm as rn
from tests.oracles import table

pytestmark = pytest.mark.filterwarnings("error::rn_ssm.FilterWarning")

TELEGRAPH = """
Off <-> On @ on, off
On -> On + M @ burst
M -> 0 @ 1
Off = 1
on = 0.3
off = 0.9
burst = 40
start stationary
observe y ~ Exactly(M)
"""


def loglik(text, y, time=0, method="exact"):
    model = rn.parse(f"{text}\nstart stationary")
    return rn.filter(model, table([time], y=[y]), method).loglik


@pytest.mark.parametrize("count", [0, 7, 40, 160])
@pytest.mark.parametrize("time", [0, 2])
def test_a_telegraph_gene_is_poisson_beta(count, time):
    a, b, burst = 0.3, 0.9, 40
    expected = stats.poisson.logpmf(count, burst) + special.betaln(a + count, b)
    expected += np.log(special.hyp1f1(b, a + b + count, burst)) - special.betaln(a, b)
    result = rn.filter(rn.parse(TELEGRAPH), table([time], y=[count]), "exact")
    assert result.loglik == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("method", "slack"), [("exact", 1e-9), ("ppf:6", 1e-3)])
def test_counts_far_from_the_given_ones(method, slack):
    text = "0 -> X @ 300\nX -> 0 @ 1\nX = 2000\nobserve y ~ Exactly(X)"
    expected = stats.poisson.logpmf(280, 300)
    assert loglik(text, 280, method=method) == pytest.approx(expected, abs=slack)


def test_a_random_total_is_conserved():
    text = "A <-> B @ 1e-3, 3e-3\nA ~ Poisson(12)\nobserve y ~ Exactly(B)"
    assert loglik(text, 5) == pytest.approx(stats.poisson.logpmf(5, 3), abs=1e-9)


def test_absorbing_states_get_their_chances():
    text = "A + B -> 2 A @ 1\nA + B -> 2 B @ 1\nA = 3\nB = 7\nobserve y ~ Exactly(A)"
    assert loglik(text, 10) == pytest.approx(np.log(0.3), abs=1e-9)


def test_firings_count_from_the_start():
    text = "0 -> X @ 6\ndeath: X -> 0 @ 1\nobserve y ~ Exactly(death)"
    assert loglik(text, 4, time=0.5) == pytest.approx(stats.poisson.logpmf(4, 3), abs=1e-9)


def test_events_come_after_it():
    text = "0 -> X @ k\nX -> 0 @ 1\nk = 6\nat 0: k = 0, X = X + 0\nobserve y ~ Exactly(X)"
    expected = stats.poisson.logpmf(4, 6 / np.e)
    assert loglik(text, 4, time=1) == pytest.approx(expected, abs=1e-7)


def test_a_switch_has_both_its_modes():
    x = np.arange(1, 1200.0)
    up = 2250 + 0.18 * (x - 1) * (x - 2)
    down = 37.5 * x + 0.00025 * x * (x - 1) * (x - 2)
    masses = special.softmax(np.cumsum(np.log(up / down)))
    model = rn.parse(f"{rn.catalog.model('bistable')}\nstart stationary")
    result = rn.filter(model, table([0], y=[np.nan]), "exact")
    assert result.mean.item() == pytest.approx(masses @ x, rel=1e-8)


def test_growth_without_bound_has_none():
    with pytest.raises(rn.InputError, match="no stationary distribution.*X grows"):
        loglik("X -> 2 X @ 2\nX -> 0 @ 1\nX = 1\nobserve y ~ Poisson(X)", 1)
