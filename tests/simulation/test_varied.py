import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.filters.particle.weights import reweighted
from rn_ssm.model.model import bind, limited, network_of
from rn_ssm.simulation.paths import advance, start_states
from rn_ssm.simulation.varied import shared_only, varied
from tests.oracles import assert_follows

COUNTS = np.arange(1000)
TEXT = """
X -> 0 @ k
0 -> Y ; 5 * (time > delay)
k = 2 * half
half = 1
delay = 0
X = n
n = 10
rho = 0.5
at t: Y = Y + 1
t = 2 * u
u = 0.25
observe y ~ Poisson(rho * X + 1)
"""


@pytest.fixture(params=[None, 0.25], ids=["ssa", "euler"])
def bound(request):
    return bind(rn.parse(TEXT).with_step(request.param))


def moved(swarm, size):
    rng = np.random.default_rng(1)
    return advance(swarm, start_states(swarm, size, rng), np.array([0, 0.5, 1]), rng)[:, -1]


def test_each_path_has_its_own_values(bound):
    own = {"half": [0.1, 0.5, 1], "n": [5, 40, 900], "delay": [0.75, 0, 0.25]}
    states = moved(varied(bound, {x: np.resize(own[x], 30_000).astype(float) for x in own}), 30_000)
    for i, (half, n, delay) in enumerate(zip(*own.values(), strict=True)):
        assert_follows(states[i::3, 0].astype(int), stats.binom(n, np.exp(-2 * half)).pmf(COUNTS))
        assert_follows(states[i::3, 1].astype(int) - 1, stats.poisson(5 * (1 - delay)).pmf(COUNTS))


def test_an_invalid_path_is_lost_alone(bound):
    changes = {"half": np.array([0.1, -1, 0.1, np.nan, 0.1]), "delay": np.zeros(5)}
    swarm = varied(bound, changes | {"rho": np.array([1, 1, 2, 1, -9.0])})
    states = moved(swarm, 5)
    assert np.isnan(states).all(axis=1).tolist() == [False, True, False, True, False]
    weights, loglik = reweighted(swarm, states, np.full(5, 0.2), 1.0, np.array([9.0]))
    masses = stats.poisson.pmf(9, states[[0, 2], 0] * [1, 2] + 1)
    assert loglik == pytest.approx(np.log(masses.sum() / 5))
    np.testing.assert_allclose(weights, np.array([masses[0], 0, masses[1], 0, 0]) / masses.sum())


def test_a_path_with_too_many_events_is_lost_alone():
    bound = bind(limited(rn.parse("0 -> X @ k\nk = 1"), 1000))
    states = moved(varied(bound, {"k": np.array([1, 1e9, 1, 1])}), 4)
    assert np.isnan(states[:, 0]).tolist() == [False, True, False, False]


def test_the_time_of_an_event_cannot_differ(bound):
    assert shared_only(bound.network) == {"t", "u"}
    with pytest.raises(rn.InputError, match="u cannot differ between particles"):
        varied(bound, {"u": np.ones(3)})


def test_an_exact_prior_passes_on_what_times_an_event():
    model = rn.parse("0 -> X @ 1\nt ~ Exactly(u)\nu = 2\nat t: X = 0")
    assert shared_only(network_of(model)) >= {"t", "u"}
