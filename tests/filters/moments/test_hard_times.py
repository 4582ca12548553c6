import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rn_ssm as rn
from tests.oracles import table

both = pytest.mark.parametrize("method", ["lna", "gpf"])
FAST_PAIR = "A <-> B @ 1e7, 2e7\nA = 900\n"


def forecast(text, times, method="gpf", species="X"):
    result = rn.filter(
        rn.parse(text + "\nobserve y ~ Normal(X, 1)"), table(times, y=np.nan), method
    )
    return result.mean.sel(species=species).values, result.sd.sel(species=species).values


@both
@pytest.mark.parametrize("depth", [30, 100])
@pytest.mark.parametrize("beside", ["", FAST_PAIR])
def test_a_mean_that_nearly_vanishes_regrows_to_its_true_size(method, depth, beside):
    depth = min(depth, 60) if beside else depth
    text = f"{beside}X -> 0 ; X * (time < {depth})\nX -> 2 X ; X * (time >= {depth})\nX = 1000"
    mean, sd = forecast(text, [2 * depth], method)
    assert mean == pytest.approx(1000, rel=1e-4)
    assert sd == pytest.approx(np.sqrt(2000 * np.expm1(depth)), rel=1e-3)


@both
@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("1000 * (time > 4 + G and time < 4.05 + G)", 50),
        ("1000 * (abs(time - 4 - G) < 0.025)", 50),
        ("1000 * exp(-((time - 4 - G) / 0.01)^2)", 10 * np.sqrt(np.pi)),
        ("max(0, 1000 - 1e5 * abs(time - 4 * G))", 10),
    ],
)
def test_a_pulse_whose_time_depends_on_a_species_is_met(method, rate, total):
    mean, _ = forecast(f"0 -> X ; {rate}\nG -> G @ 0\nG = 1", [10], method)
    assert mean == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("beside", ["", FAST_PAIR])
def test_a_pulse_that_a_moving_species_times_is_met(beside):
    text = f"{beside}0 -> G @ 0.5\n0 -> X ; 1000 * (time > 2 + G and time < 2.01 + G)"
    with pytest.warns(rn.FilterWarning, match="depends on G"):
        assert forecast(text, [10], "lna")[0] == pytest.approx(20, rel=1e-5)


@pytest.mark.parametrize("condition", ["X > 5", "X > 5 and time < 12"])
def test_a_mean_that_slides_along_a_threshold_stays_there(condition):
    text = f"0 -> X @ 3\nX -> 0 ; 4 * ({condition})"
    assert forecast(text, [4], "lna")[0] == pytest.approx(5, abs=1e-3)


def test_a_narrow_window_of_counts_is_met():
    text = "0 -> G @ 100\n0 -> X ; 1000 * (G > 500 and G < 502)"
    assert forecast(text, [10], "lna")[0] == pytest.approx(20, rel=1e-5)


@both
@pytest.mark.parametrize("rate", [3, 1e8])
def test_a_large_clock_changes_nothing(method, rate):
    text = f"0 -> X @ {50 * rate}\nX -> 0 @ {rate}\nX = 500\ntime = "
    times = np.array([0.25, 1, 2])
    late, early = (forecast(f"{text}{start}", start + times, method) for start in (1700000000, 0))
    np.testing.assert_allclose(late, early, rtol=1e-12)


def test_a_row_meets_an_event_whose_time_is_rounded():
    assert forecast("X -> 0 @ 0\ndt = 0.1\nat 3 * dt: X = 7", [0.3, 1])[0].tolist() == [7, 7]


@both
def test_a_kink_and_a_fast_wave_on_a_large_clock_are_followed(method):
    kink = "0 -> X ; 100 * min(1, 0.55 + 0.45 * time)"
    assert forecast(kink, [10], method)[0] == pytest.approx(977.5)
    wave = "time = 1700000000\n0 -> X ; 100 * (1 + sin(2 * pi * 10 * (time - 1700000000)))"
    assert forecast(wave, [1700000002], method)[0] == pytest.approx(200, rel=1e-4)


def test_stiff_models_in_threads_agree_and_leave_warnings_alone():
    model = rn.parse(FAST_PAIR + "B -> 0 @ 0.3\nobserve y ~ Normal(A, 5)")
    data = table([1, 2, 5], y=[540, 495, 370])
    expected = rn.filter(model, data, "gpf").loglik
    before, barrier = list(warnings.filters), threading.Barrier(4)

    def run(_):
        barrier.wait()
        return [rn.filter(model, data, "gpf").loglik for _ in range(3)]

    with ThreadPoolExecutor(4) as pool:
        assert {loglik for each in pool.map(run, range(4)) for loglik in each} == {expected}
    assert warnings.filters == before


def test_a_large_stiff_network_is_refused_at_once():
    lines = [f"X{i} <-> X{i + 1} @ 1e5, 1e5" for i in range(76)]
    model = rn.parse("\n".join([*lines, "X0 = 1000", "observe y ~ Poisson(X0)"]))
    with pytest.raises(rn.FilterError, match="stiff at time 0.00.*at most 75 species.*has 77"):
        rn.filter(model, table([1], y=[13]), "lna")
