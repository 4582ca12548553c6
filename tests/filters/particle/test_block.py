import numpy as np
import pytest

import rn_ssm as rn

TOWNS = """
index town = 1:{}
0 -> I[town] ; 1 + G * sum(I[b] for b in town if abs(b - town) == 1)
I[town] -> 2 I[town] @ growth[town]
I[town] -> 0 @ 1
growth[town] = 0.5
G = 0
I[town] = 2
observe cases[town] ~ Poisson(2 * I[town] + 0.1)
"""
PAIR = rn.parse(TOWNS.format(2))
SIZE = 20_000


def errors(found, exact):
    return float(np.sqrt((((found.mean - exact.mean) / exact.sd) ** 2).mean()))


@pytest.mark.parametrize("job", [rn.filter, rn.smooth])
@pytest.mark.parametrize(("G", "bias"), [(0, 0), (0.02, 0.02)])
def test_two_tiny_towns_against_the_master_equation(job, G, bias):
    model = PAIR.with_params(G=G)
    data = rn.simulate(model, range(1, 7), seed=3).data()
    exact, found = job(model, data, "exact"), job(model, data, f"block:{SIZE}", seed=1, repeats=4)
    least = found.diagnostics["least_effective_size"]
    assert abs(found.loglik - exact.loglik) < 4 * found.loglik_se + 3 * bias
    assert errors(found, exact) < 2 / np.sqrt(least) + bias
    np.testing.assert_allclose(found.sd, exact.sd, rtol=0.06)


def test_blocks_do_not_collapse_where_plain_particles_do():
    model, alone = rn.parse(TOWNS.format(40)), rn.parse(TOWNS.format(1))
    data = rn.simulate(model, range(1, 6), seed=1).data()
    exact = sum(rn.filter(alone, data[[x]].set_axis(["1"], axis=1), "exact").loglik for x in data)
    found = rn.filter(model, data, "block:2000", seed=1, repeats=5)
    assert abs(found.loglik - exact) < 4 * found.loglik_se < 2
    with pytest.warns(rn.FilterWarning):
        assert rn.filter(model, data, "bootstrap:2000", seed=1).loglik < exact - 30


def test_joined_blocks_take_in_a_strong_coupling():
    model = PAIR.with_params(G=0.4)
    data = rn.simulate(model, range(1, 5), seed=2).data()
    exact = rn.filter(model, data, "exact")
    apart, joined = (
        rn.filter(model, data, rn.method("block", size=SIZE, join=k), seed=1) for k in (1, 2)
    )
    assert errors(joined, exact) < 0.04 < errors(apart, exact)


def test_one_seed_gives_the_same_bits_on_any_threads(monkeypatch):
    model = rn.parse(TOWNS.format(12)).with_params(G=0.1).with_step(0.25)
    data = rn.simulate(model, range(1, 4), seed=1).data()
    results = []
    for threads in "13":
        monkeypatch.setenv("RN_SSM_THREADS", threads)
        results.append(rn.filter(model, data, "block:6000", seed=1))
    assert results[0].loglik == results[1].loglik
    np.testing.assert_array_equal(results[0].mean, results[1].mean)


@pytest.mark.parametrize(
    ("options", "message"), [({"by": "twon"}, "Did you mean 'town'"), ({"join": 3}, "power of 2")]
)
def test_bad_options(options, message):
    with pytest.raises(rn.InputError, match=message):
        rn.filter(PAIR, rn.simulate(PAIR, [1]).data(), rn.method("block", **options))


@pytest.mark.slow
def test_iterated_filtering_reaches_the_exact_maximum_of_shared_and_own_values():
    model = rn.parse("""
    index town = 1:4
    step 0.5
    0 -> X[town] @ k[town]
    X[town] -> 0 @ decay
    decay = 1 / life
    life = 2
    k[town] = 2, 4, 6, 8
    observe y[town] ~ Normal(X[town], 1.5)
    """)
    data = rn.simulate(model, range(1, 61), seed=1).data()
    start = model.with_params(life=1, k=5)
    found = rn.fit(start, data, "block:500", free=["life", "k"], starts=2, seed=1)
    best = rn.fit(start, data, "gpf", free=["life", "k"], starts=1)
    for name, value in best.params.items():
        assert abs(found.params[name] - value) < best.se[name]
