import re

import numpy as np
import pytest

import rn_ssm as rn
from tests.oracles import table

pytestmark = pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
both = pytest.mark.parametrize("method", ["lna", "gpf"])


def test_no_run_fails_when_an_outbreak_dies_out(sir):
    study = rn.study(sir, range(1, 15), ["gpf"], replicates=200, seed=1, reference=None, workers=1)
    assert study.runs["failure"].isna().all()


@pytest.mark.parametrize(
    "text",
    [
        "X -> 2 X @ 1\nX + Y -> 2 Y @ 0.05\nY -> 0 @ 0.6\nX = 10\nY = 15\nobserve y ~ Poisson(Y)",
        "X -> 2 X @ 1.3\nX -> 0 @ 1\n2 X -> X @ 0.02\nX = 2\nobserve y ~ Normal(X, 4)",
        "S + I -> 2 I @ 0.015\nI -> S @ 1\nS = 98\nI = 2\nobserve y ~ NegativeBinomial(I, 5)",
        "S + I -> 2 I ; 2*S*I / (S + I + R)\nI -> R @ 1\nS = 300\nI = 1\nobserve y ~ Poisson(I)",
    ],
)
def test_other_networks_survive_extinction(text):
    model = rn.parse(text)
    simulation = rn.simulate(model, np.arange(1.0, 11), n=20, seed=1)
    assert (simulation.states[:, -1] == 0).any()
    assert all(np.isfinite(rn.filter(model, simulation.data(i), "gpf").loglik) for i in range(20))


def test_an_outbreak_that_has_died_out_stays_small_and_keeps_its_total(sir):
    result = rn.filter(sir, table(np.arange(1, 15), in_bed=0), "gpf")
    assert result.warnings
    assert result.mean.sel(species="I").max() < 1
    assert result.mean.sel(species="R").max() < 15
    np.testing.assert_allclose(result.mean.sum("species"), 763)


@both
def test_a_prediction_alone_warns_even_if_it_ends_far_from_zero(sir, method):
    result = rn.filter(sir, table([14], in_bed=np.nan), method)
    assert "the belief about I spread well below 0" in result.warnings[0]
    assert 1 < result.diagnostics["lost_at"] < 4


@both
def test_the_repressilator_warns(shared_data, method):
    folder = shared_data / "benchmarks"
    result = rn.filter(rn.load(folder / "repressilator.rn"), folder / "repressilator.csv", method)
    assert re.search("has diverged.*Use 'bootstrap'", result.warnings[0])


@both
@pytest.mark.parametrize("run", [rn.filter, rn.smooth])
@pytest.mark.parametrize(
    ("model", "data"),
    [("sir", "boarding_school"), ("predator_prey", "predator_prey"), ("eyam", "eyam")],
)
def test_data_that_the_filters_follow_stay_quiet(method, run, model, data):
    result = run(rn.catalog.model(model), rn.catalog.data(data), method)
    assert not result.warnings
    assert not result.diagnostics


@both
def test_a_wide_prediction_that_a_row_pins_down_is_forgiven(sir, school, method):
    assert rn.filter(sir, school.iloc[2:3].assign(in_bed=np.nan), method).warnings
    assert not rn.filter(sir, school.iloc[2:], method).warnings


def test_a_wide_belief_does_not_matter_to_affine_rates():
    model = rn.parse("X -> 2 X @ 2\nX -> 0 @ 1.5\nX = 1\nobserve y ~ Poisson(X)")
    result = rn.filter(model, table([8], y=np.nan), "gpf")
    assert result.sd > 2 * result.mean
    assert not result.warnings
