"""Features of a model in combination."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import table

of_moments = pytest.mark.parametrize("method", ["lna", "gpf", "mixture"])
EMPTY = table([1], y=[np.nan])


@of_moments
@pytest.mark.parametrize(("step", "sigma"), [(1, 0.3), (1 / 7, 0.1)])
def test_a_noise_takes_molecules_from_its_competitor(method, step, sigma):
    model = rn.parse(f"""step {step}
        w ~ GammaNoise({sigma})
        X -> A ; 0.5 * X * w
        X -> B ; 0.5 * X
        X = 1e6
        observe y ~ Poisson(B)""")
    rng = np.random.default_rng(1)
    left, made = 1e6, np.zeros((2, 100_000))
    for _ in range(round(1 / step)):
        noisy = 0.5 * rng.gamma(step / sigma**2, sigma**2, made.shape[1])
        total = noisy + 0.5 * step
        leaving = left * -np.expm1(-total)
        made += leaving * [noisy / total, 1 - noisy / total]
        left = left - leaving
    found = rn.filter(model, EMPTY, method).sd.sel(species=["A", "B"])
    # The shares are right to first order in the noise, whose square is 0.09 at most.
    np.testing.assert_allclose(found[0], made.std(axis=1), rtol=0.05)


@of_moments
def test_a_stationary_start_is_that_of_the_models_own_step(method):
    model = rn.parse("step 5\n0 -> X @ 20\nX -> 0 @ 1\nstart stationary\nobserve y ~ Normal(X, 9)")
    found = rn.filter(model, table([0], y=[np.nan]), method).mean.item()
    assert found == pytest.approx(100 / -np.expm1(-5), rel=1e-3)


@pytest.mark.parametrize("method", ["gpf", "mixture", "bootstrap:4000"])
def test_estimates_within_a_step_follow_whole_steps_and_one_shorter(method):
    model = rn.parse("step 1\nbirth: X -> 2 X @ 1\nX = 10000\nobserve y ~ Poisson(birth)")
    result = rn.filter(model, table([2], y=[np.nan]), method, at=[1.5, 3.5], seed=1)
    # A path's relative sd is under 0.01, so the particles' mean has one of 0.00016.
    np.testing.assert_allclose(result.mean[:, 0], [30_000, 120_000], rtol=1e-3)
    np.testing.assert_allclose(result.derived.mean[:, 0], [20_000, 80_000], rtol=1e-3)


@pytest.mark.parametrize("formula", ["force := w / 2", "doubled := 2 * death"])
def test_a_formula_that_no_state_gives_a_value_is_not_derived(formula):
    model = rn.parse(f"""step 0.5
        w ~ GammaNoise(0.1)
        death: X -> 0 ; X * w
        X = 1000
        {formula}
        half := X / 2
        observe y ~ Poisson(X)""")
    result = rn.filter(model, EMPTY, "gpf")
    assert result.derived.mean.sel(quantity="half").item() == pytest.approx(result.mean.item() / 2)
    assert result.derived.mean["quantity"].size == 1


@of_moments
def test_a_start_that_can_be_negative_is_refused(method):
    model = rn.parse("A -> B @ 1\nA ~ Poisson(30)\nB = 30 - A\nobserve y ~ Poisson(A)")
    with pytest.raises(rn.InputError, match="line 3: the start of 'B'"):
        rn.filter(model, EMPTY, method)


def test_a_forecast_of_incidence_over_no_time_is_warned_of():
    model = rn.parse("arrival: 0 -> X @ 100\nobserve y ~ Poisson(arrival)")
    with pytest.warns(rn.FilterWarning, match="not forecast at time 1"):
        rn.forecast(model, EMPTY, [1, 2], seed=1)


def test_an_event_with_no_zone_follows_the_datas_clocks():
    model = rn.parse(
        "time = 2024-03-28\nX -> 0 @ 1\nat 2024-04-02: X = 1000\nobserve y ~ Poisson(X)"
    )
    data = pd.DataFrame({"y": np.nan}, pd.date_range("2024-04-01", periods=3, tz="Europe/Berlin"))
    means = rn.filter(model, data, "lna").mean.values.ravel()
    np.testing.assert_allclose(means, [0, 1000, 1000 / np.e], rtol=1e-5)


def test_runs_that_lose_every_particle_count_as_a_likelihood_of_0():
    model = rn.parse("arrival: 0 -> X @ 5\nobserve y ~ Exactly(arrival)")
    with pytest.warns(rn.FilterWarning) as caught:
        result = rn.filter(model, table([1], y=[11]), "bootstrap:100", seed=1, repeats=200)
    assert "of 200 runs count as a likelihood of 0" in str(caught[0].message)
    chance = stats.poisson.pmf(11, 5)
    error = np.sqrt((1 - chance) / chance / 20_000)
    assert result.loglik == pytest.approx(np.log(chance), abs=4 * error)
    assert result.derived.mean.item() == pytest.approx(11)
