import gc
import sys
import tracemalloc

import numpy as np
import pytest
from filterpy.kalman import rts_smoother
from scipy import linalg

import rn_ssm as rn
from tests.oracles import affine_flow, table

ONE_SPECIES = rn.parse("0 -> X @ 40\n2 X -> X @ 0.02\nX ~ Poisson(50)\nobserve y ~ Poisson(X)")
ROWS = table([0.5, 1, 2.5, 3], y=[55, np.nan, 70, 61])


@pytest.mark.parametrize("method", ["lna", "gpf"])
def test_the_gaussian_smoother_is_filterpys_on_an_affine_network(method):
    text = "0 -> A @ 50\nA -> B @ 1\nB -> 0 @ 0.5\nA ~ Poisson(30)\nB ~ Poisson(80)"
    model = rn.parse(text).with_observations([[0, 1]], 25)
    data = rn.simulate(model, np.arange(1, 11) / 2, seed=1).data(0)
    A, H = np.array([[1, -1, 0], [0, 1, -1]]), np.array([[0, 0], [1, 0], [0, 0.5]])
    flow, F = affine_flow(A, H, np.array([50, 0, 0])), linalg.expm(A @ H / 2)
    mean, Q, means, covariances, noises = np.array([30.0, 80]), np.diag([30.0, 80]), [], [], []
    for y in data["y"]:
        noises.append(flow(mean, 0 * Q, 0.5)[1])
        mean, Q = flow(mean, Q, 0.5)
        gain = Q[1] / (Q[1, 1] + 25)
        mean, Q = mean + gain * (y - mean[1]), Q - np.outer(gain, Q[1])
        means.append(mean), covariances.append(Q)
    # filterpy has no constant input, so states are measured from the fixed point. It takes the
    # noise of the step after each row.
    centred, later = np.array(means) - [50, 100], [*noises[1:], noises[0]]
    expected, P, *_ = rts_smoother(centred, np.array(covariances), [F] * 10, later)
    result = rn.smooth(model, data, method)
    np.testing.assert_allclose(result.mean, expected + np.array([50, 100]), rtol=1e-5)
    np.testing.assert_allclose(result.sd**2, P.diagonal(axis1=1, axis2=2), rtol=1e-4)


def test_smoothing_keeps_a_conserved_total_and_is_near_the_exact_smoother(sir):
    model = sir.with_params(S=140, I=10, N=150)
    data = rn.simulate(model, range(1, 9), seed=1).data(0)
    at = np.arange(0, 17) / 2
    result, exact = (rn.smooth(model, data, method, at) for method in ("gpf", "exact"))
    np.testing.assert_allclose(result.mean.sum("species"), 150)
    assert (abs(result.mean - exact.mean) <= 0.3 * exact.sd + 1e-6).all()
    np.testing.assert_allclose(result.sd[:12], exact.sd[:12], rtol=0.25, atol=1e-4)
    assert (result.sd <= rn.filter(model, data, "gpf", at).sd + 1e-6).all()


@pytest.mark.parametrize("method", ["gpf", "exact", "bootstrap:20000"])
def test_smoothed_incidence_pins_down_the_counts(method):
    model = rn.parse("arrival: 0 -> X @ 5\nobserve y ~ Exactly(arrival)")
    result = rn.smooth(model, table([1, 2], y=[4, 8]), method, at=[0.5, 1, 1.5, 2], seed=1)
    np.testing.assert_allclose(
        result.mean[:, 0], [2, 4, 8, 12], atol=0.3 if ":" in method else 1e-4
    )


def test_collapsed_ancestry_is_reported(sir, school):
    with pytest.warns(rn.FilterWarning, match="of the 100 particles .* survive as ancestors"):
        assert rn.smooth(sir, school, "bootstrap:100", seed=3).diagnostics["ancestors"] < 20


@pytest.mark.parametrize(
    "method",
    [
        "lna",
        "gpf",
        "qpf",
        "ppf:6",
        "gamma",
        "gamma-closure",
        "exact",
        "bootstrap:300",
        "bridge:100",
    ],
)
def test_a_tracker_equals_the_filter(method):
    whole, tracker = (
        rn.filter(ONE_SPECIES, ROWS, method, seed=5),
        rn.Tracker(ONE_SPECIES, method, 5),
    )
    for time, row in ROWS.iterrows():
        step = tracker.update(time, row)
        assert step.mean.item() == pytest.approx(whole.mean.sel(time=time).item(), rel=1e-12)
        assert step.sd.item() == pytest.approx(whole.sd.sel(time=time).item(), rel=1e-9)
    assert tracker.loglik == pytest.approx(whole.loglik, rel=1e-12)


def test_a_bad_row_leaves_a_tracker_as_it_was():
    tracker = rn.Tracker(ONE_SPECIES)
    tracker.update(0.5, {"y": 55})
    for time, row, message in [(0.5, [1], "does not come after"), (1, [2.5], "whole number")]:
        with pytest.raises(rn.InputError, match=message):
            tracker.update(time, row)
    tracker.update(1, [None])
    assert tracker.loglik == rn.filter(ONE_SPECIES, ROWS[:2]).loglik


@pytest.mark.parametrize("method", ["gpf", "qpf", "exact", "bootstrap:100"])
@pytest.mark.slow
def test_a_tracker_does_not_grow(method):
    tracker, sizes = rn.Tracker(ONE_SPECIES, method, seed=1), []
    tracker.update(0, [50])
    tracemalloc.start()
    for i in range(1, 1100):
        tracker.update(i / 100, [60])
        if i in (300, 300 + 3 * 256):  # 'exact' forgets its rows every 256
            gc.collect()
            # numba looks attributes up by fresh strings, of which Python's type cache keeps 4,096.
            (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] < sizes[0] + 10_000
