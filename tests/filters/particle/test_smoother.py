import math

import numpy as np
import pytest

import rn_ssm as rn

pytestmark = pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")

# No two particles share a value of z, and the Gaussian smoother is exact.
WANDERING = rn.parse(
    "step 1\nX -> 0 @ 0\nz ~ RandomWalk(1)\nz ~ Normal(0, 1)\nobserve y ~ Normal(z, 1.5)"
)


def early_errors(found, exact, name):
    """Those of the means in sds, and of the sds as shares, as rms over the first 40 times."""
    found, exact = (x.to_dataset().sel(species=name).isel(time=slice(40)) for x in (found, exact))
    errors = (found["mean"] - exact["mean"]) / exact["sd"], found["sd"] / exact["sd"] - 1
    return [float(np.sqrt((each**2).mean())) for each in errors]


@pytest.mark.parametrize(
    ("method", "read"), [("bootstrap:1000", "Normal(X, 3)"), ("bridge:500", "Poisson(death)")]
)
def test_early_times_of_a_long_series_are_those_of_the_exact_smoother(method, read):
    model = rn.parse(f"0 -> X @ 4\ndeath: X -> 0 @ 0.4\nX = 10\nobserve y ~ {read}")
    data = rn.simulate(model, range(1, 201), seed=1).data(0)
    exact = rn.smooth(model, data, "exact")
    assert max(early_errors(rn.smooth(model, data, method, seed=1), exact, "X")) < 0.1
    assert early_errors(rn.filter(model, data, "exact"), exact, "X")[0] > 0.3


def test_a_lag_is_chosen_where_ancestry_alone_collapses():
    data = rn.simulate(WANDERING, range(1, 601), seed=1).data(0)
    exact = rn.smooth(WANDERING, data, "lna")
    chosen = rn.smooth(WANDERING, data, "bootstrap:1000", seed=1)
    assert max(early_errors(chosen, exact, "z")) < 0.12
    stated = rn.smooth(WANDERING, data, rn.method("bootstrap", **chosen.choices), seed=1)
    assert stated.mean.equals(chosen.mean)
    plain = rn.smooth(WANDERING, data, rn.method("bootstrap", lag=math.inf), seed=1)
    assert min(early_errors(plain, exact, "z")) > 0.3
    assert "survive as ancestors" in plain.warnings[0]


def test_a_long_memory_is_not_cut_short():
    """Every row tells of the start, so a short lag would leave it far too uncertain."""
    model = rn.parse("step 1\nX -> 0 @ 0\nz ~ RandomWalk(0.01)\nz ~ Normal(0, 1)\n")
    model = rn.parse(f"{model}\nobserve y ~ Normal(z, 2)")
    data = rn.simulate(model, range(1, 101), seed=1).data(0)
    found = rn.smooth(model, data, "bootstrap:1000", seed=1)
    assert max(early_errors(found, rn.smooth(model, data, "lna"), "z")) < 0.2


def test_a_lag_must_count_rows(sir, school):
    with pytest.raises(rn.InputError, match="lag must be a whole number"):
        rn.smooth(sir, school, rn.method("bootstrap", lag=0))
