import numpy as np
import pytest

import rn_ssm as rn
from rn_ssm.filters.particle.steering import Steering
from rn_ssm.model.model import bind
from rn_ssm.simulation.paths import start_states
from tests.oracles import SCHOOL_LOGLIK, assert_mean_is, table

pytestmark = pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")


def logliks(model, data, method, runs):
    found = np.full(runs, -np.inf)
    for seed in range(runs):
        try:
            found[seed] = rn.filter(model, data, method, seed=seed).loglik
        except rn.FilterError:
            continue
    return found


def test_it_survives_eyam_without_bias_where_the_bootstrap_dies():
    model, data = rn.catalog.model("eyam"), rn.catalog.data("eyam")
    found = logliks(model, data, "bridge:200", 120)
    assert np.isfinite(found[:30]).sum() >= 29
    assert_mean_is(np.exp(found + 40.58193), 1, within=0.2)
    with pytest.raises(rn.FilterError, match="At time .*none of the 200 particles.*'bridge'"):
        rn.filter(model, data, "bootstrap:200", seed=1)


def test_it_scatters_less_on_the_boarding_school(sir, school):
    bridge, plain = (logliks(sir, school, name, 100) for name in ("bridge:200", "bootstrap:200"))
    assert_mean_is(np.exp(bridge - SCHOOL_LOGLIK), 1, within=0.2)
    assert bridge.std() < 0.8 * plain.std()


def test_it_is_unbiased_with_forcing_an_event_and_incidence():
    model = rn.parse(
        "arrival: 0 -> X ; 6 * (1 + sin(2 * time))\nX -> 0 @ 0.5\nX = 4\nat 1.5: X = X + 5\n"
        "observe new ~ Binomial(arrival, 0.8)\nobserve all ~ Exactly(X)"
    )
    data = table([1, 2, 3], new=[11, np.nan, 1], all=[15, 14, np.nan])
    exact = rn.filter(model, data, "exact").loglik
    assert_mean_is(np.exp(logliks(model, data, "bridge:100", 400) - exact), 1)


def test_a_guide_that_misleads_cannot_give_a_path_much_weight():
    # The rate is steep at the particles' mean, and flat where they are.
    model = rn.parse(
        "species L\n0 -> X ; 200 / (1 + (L / 10)^8)\n0 -> L @ 5\nL ~ Uniform(0, 16)\n"
        "observe y ~ Normal(X, 10)"
    )
    bound, rng = bind(model), np.random.default_rng(1)
    states, even = start_states(bound, 20_000, rng), np.full(20_000, 1 / 20_000)
    _, log_ratios = Steering(bound).move(states, even, (0, 1), np.array([60.0]), rng)
    assert log_ratios.std() > 1
    assert np.exp(log_ratios).max() <= 4 + 1e-12
    assert_mean_is(np.exp(log_ratios), 1)


def test_it_is_unbiased_with_the_newer_laws():
    model = rn.parse(
        "0 -> X @ 9\nX -> 0 @ 1\nobserve a ~ RoundedNormal(X, sqrt(X) / 2)\n"
        "observe b ~ StudentT(2, X, 1)\nobserve c ~ BetaBinomial(X, 9, 2)\n"
        "observe d ~ ZeroInflatedPoisson(X, 0.2)"
    )
    data = table([1, 2], a=[9, 5], b=[8.5, np.nan], c=[7, 4], d=[0, 6])
    exact = rn.filter(model, data, "exact").loglik
    assert_mean_is(np.exp(logliks(model, data, "bridge:200", 100) - exact), 1)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("step 0.1\nw = 1", "a step"),
        ("w ~ GammaNoise(1)", "GammaNoise"),
        ("w ~ RandomWalk(1)\nw = 1", "hidden real"),
    ],
)
def test_it_refuses_what_it_cannot_steer(lines, words):
    model = rn.parse(f"0 -> X @ w\n{lines}\nobserve y ~ Poisson(X)")
    with pytest.raises(rn.InputError, match=f"'bridge:200' cannot honour .*{words}"):
        rn.filter(model, table([1], y=[1]), "bridge")
