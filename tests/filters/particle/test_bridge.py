import numpy as np
import pytest

import rn_ssm as rn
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
    assert_mean_is(np.exp(found + 40.58193), 1)
    with pytest.raises(rn.FilterError, match="At time .*none of the 200 particles.*'bridge'"):
        rn.filter(model, data, "bootstrap:200", seed=1)


def test_it_scatters_less_on_the_boarding_school(sir, school):
    bridge, plain = (logliks(sir, school, name, 100) for name in ("bridge:200", "bootstrap:200"))
    assert_mean_is(np.exp(bridge - SCHOOL_LOGLIK), 1, within=0.15)
    assert bridge.std() < 0.8 * plain.std()


def test_it_is_unbiased_with_forcing_an_event_and_incidence():
    model = rn.parse(
        "arrival: 0 -> X ; 6 * (1 + sin(2 * time))\nX -> 0 @ 0.5\nX = 4\nat 1.5: X = X + 5\n"
        "observe new ~ Binomial(arrival, 0.8)\nobserve all ~ Exactly(X)"
    )
    data = table([1, 2, 3], new=[11, np.nan, 1], all=[15, 14, np.nan])
    exact = rn.filter(model, data, "exact").loglik
    assert_mean_is(np.exp(logliks(model, data, "bridge:100", 400) - exact), 1)
