import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.model.model import bind
from rn_ssm.simulation.paths import start_states
from rn_ssm.simulation.varied import varied
from tests.oracles import assert_follows, assert_mean_is, table

COUNTS = np.arange(200)
QUEUE = """
start stationary
birth: 0 -> X @ k
X -> 0 @ 0.5
k = 6
X = 100
observe y ~ Poisson(birth)
"""
TELEGRAPH = """
start stationary
Off -> On @ 0.5
On -> Off @ 1.5
On -> On + M @ 30
M -> 0 @ 1
Off = 1
observe y ~ Exactly(M)
"""


def test_it_settles_before_the_events_and_counts_no_earlier_firings():
    states = rn.parse(QUEUE + "at 0: k = 0, X = X + 3").initial(5000, seed=1).astype(int)
    assert_follows(states[:, 0] - 3, stats.poisson.pmf(COUNTS, 12))
    assert not states[:, 1].any()


def test_a_stepped_model_starts_from_its_own_chains_distribution():
    states = rn.parse(QUEUE + "step 2").initial(5000, seed=1).astype(int)
    assert_follows(states[:, 0], stats.poisson.pmf(COUNTS, 12 / -np.expm1(-1)))


def test_each_path_settles_with_its_own_values():
    swarm = varied(bind(rn.parse(QUEUE)), {"k": np.resize([1.0, 20], 4000)})
    counts = start_states(swarm, 4000, np.random.default_rng(1))[:, 0].astype(int)
    assert_follows(counts[::2], stats.poisson.pmf(COUNTS, 2))
    assert_follows(counts[1::2], stats.poisson.pmf(COUNTS, 40))


@pytest.mark.parametrize("method", ["bootstrap:1000", "bridge:1000"])
def test_a_snapshot_of_the_telegraph_gene_is_poisson_beta(method):
    mass = stats.beta(0.5, 1.5).expect(lambda u: stats.poisson.pmf(2, 30 * u))
    model, data = rn.parse(TELEGRAPH), table([0.5], y=[2])
    logliks = [rn.filter(model, data, method, seed=seed).loglik for seed in range(60)]
    assert_mean_is(np.exp(logliks) / mass, 1)


def test_growth_without_bound_is_refused():
    with pytest.raises(rn.InputError, match="no stationary distribution"):
        rn.simulate(rn.parse("start stationary\nX -> 2 X @ 1\nX = 1"), [1])


SIS = """
start stationary
S + I -> 2 I @ {beta}
S -> I @ {imports}
I -> S @ 1
S = {size} - I
I = {cases}
"""


@pytest.mark.parametrize(
    ("size", "imports", "cases"), [(100, 2e-4, 0), (20, 1e-3, 0), (20, 1e-3, 10), (150, 1e-3, 75)]
)
def test_an_epidemic_that_waits_for_rare_imports_reaches_its_stationary_law(size, imports, cases):
    model = rn.parse(SIS.format(beta=2 / size, imports=imports, size=size, cases=cases))
    x = np.arange(size)
    masses = np.cumprod([1, *((2 * x / size + imports) * (size - x) / (x + 1))])
    draws = model.initial(200 if size > 20 else 4000, seed=1)[:, 1]
    assert_mean_is(draws, masses @ np.arange(size + 1) / masses.sum())


def test_a_wait_that_is_too_long_is_refused_with_a_start_that_needs_none():
    text = SIS.format(beta=2e-4, imports=1e-7, size=10_000, cases=0)
    with pytest.raises(rn.FilterError, match="I can be absent for ages .* near S = 5000, I = 5000"):
        rn.parse(text).initial(5, seed=1)
    assert_mean_is(rn.parse(text).with_params(I=5000).initial(20, seed=1)[:, 1], 4999)
