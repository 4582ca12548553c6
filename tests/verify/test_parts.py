"""`auto` on models whose parts are independent, or weakly coupled."""

import numpy as np
import pytest

import rn_ssm as rn
from tests.oracles import table

LARGE = "0 -> A @ 1e5\nA -> 0 @ 1\nA = 100000\nobserve a ~ Normal(A, 300)\n"
IMPORT = "0 -> X @ 0.001\nX -> 2 X ; 8 * X * (X < 300)\nobserve x ~ Poisson(1 + 0.0001 * X)\n"
TOWNS = """
index town = 1:{}
0 -> I[town] ; 1 + G * sum(I[b] for b in town if abs(b - town) == 1)
I[town] -> 2 I[town] @ 0.5
I[town] -> 0 @ 1
G = 0
I[town] = 2
observe y[town] ~ Poisson(2 * I[town] + 0.1)
"""


@pytest.mark.parametrize("job", [rn.filter, rn.smooth])
def test_a_rare_import_is_not_lost_beside_a_large_species(job):
    data = table([1, 2], a=[100_200, 99_800], x=[1, 0])
    found = job(rn.parse(LARGE + IMPORT), data)
    small, large = job(rn.parse(IMPORT), data, "exact"), job(rn.parse(LARGE), data, "lna")
    assert "2 independent parts" in found.choices["evidence"]
    assert found.loglik == pytest.approx(small.loglik + large.loglik, abs=0.05)
    np.testing.assert_allclose(found.sd, np.hstack([large.sd, small.sd]), rtol=0.15)


def test_parts_in_a_forecast_a_check_and_a_tracker():
    model = rn.parse(LARGE + "b: 0 -> B @ 2\nU -> 0 @ 1\nU = 3\nT := A + B\nobserve y ~ Exactly(b)")
    data = table([1, 2], a=[100_200, 99_800], y=[1, 4])
    later = rn.forecast(model, data, [3])
    np.testing.assert_allclose(later.mean[0, 1:], [7, 3 * np.exp(-3)], rtol=0.05)
    result = rn.filter(model, data)
    total = result.mean.sel(species=["A", "B"]).sum("species")
    np.testing.assert_allclose(result.derived.mean.sel(quantity="T"), total, rtol=1e-4)
    assert rn.check(model, data).cells["mean"].xs("y", level=1).tolist() == pytest.approx(
        [2, 2], rel=0.05
    )
    tracker = rn.Tracker(model)
    for time, row in data.iterrows():
        tracker.update(time, row)
    assert tracker.loglik == pytest.approx(result.loglik, abs=0.01)


def test_a_coupling_of_zero_parts_the_towns():
    model, alone = rn.parse(TOWNS.format(12)), rn.parse(TOWNS.format(1))
    data = rn.simulate(model, range(1, 6), seed=1).data()
    exact = sum(rn.filter(alone, data[[x]].set_axis(["1"], axis=1), "exact").loglik for x in data)
    found = rn.filter(model, data)
    assert (found.method, found.loglik) == ("exact", pytest.approx(exact))


def test_coupled_towns_get_blocks_that_larger_ones_confirm():
    model = rn.parse(TOWNS.format(16)).with_params(G=0.01).with_step(0.5)
    data = rn.simulate(model, range(1, 7), seed=1).data()
    found = rn.filter(model, data)
    assert found.method.startswith("block")
    assert "join=2" in found.choices["evidence"]
    larger = rn.filter(model, data, rn.method("block", size=40_000, join=4), seed=1)
    assert abs(found.loglik - larger.loglik) < 0.5
    assert np.sqrt((((found.mean - larger.mean) / larger.sd) ** 2).mean()) < 0.1
