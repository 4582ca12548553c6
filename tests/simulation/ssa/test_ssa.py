import os
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import rn_ssm as rn
from rn_ssm.model.model import bind
from rn_ssm.process.segments import segments_of
from rn_ssm.simulation.ssa import lanes as ssa_lanes
from rn_ssm.simulation.ssa import step
from tests.oracles import assert_mean_is


def paths(name, width):
    bound = bind(rn.catalog.model(name))
    starts = np.full((45, len(bound.network.species)), 60.0)
    times = segments_of(bound.network, bound.theta, np.array([0, 0, 0.05, 0.3]))
    return ssa_lanes.run_paths(bound, starts, times, 7, width)


@pytest.mark.parametrize("name", ["sir", "bistable", "gene_expression"])
def test_one_seed_gives_one_answer_at_any_width(name):
    scalar = paths(name, 1)
    assert len(np.unique(scalar[:, -1], axis=0)) > 10
    for width in (2, 8, 32):
        np.testing.assert_array_equal(paths(name, width), scalar)


def test_pauses_change_nothing(monkeypatch):
    whole = paths("sir", 8)
    monkeypatch.setattr(ssa_lanes, "_WORK_PER_CALL", 500)
    np.testing.assert_array_equal(paths("sir", 8), whole)


@pytest.mark.slow
def test_one_seed_gives_one_answer_in_another_process(sir):
    script = (
        "import pickle, sys, rn_ssm as rn; model = pickle.load(sys.stdin.buffer);"
        "pickle.dump(rn.simulate(model, [3, 6], n=50, seed=5).states.values, sys.stdout.buffer)"
    )
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    child = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(sir), env=environment,
        capture_output=True, check=True,
    )  # fmt: skip
    here = rn.simulate(sir, [3, 6], n=50, seed=5).states
    np.testing.assert_array_equal(pickle.loads(child.stdout), here)


ENDLESS = {
    "ssa": "rn.simulate(model, [end], n=8, max_events=10**15)",
    "moments": "rn.filter(model, pd.DataFrame({'time': range(1, end + 1), 'y': None}), 'lna')",
}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("work", ENDLESS.values(), ids=list(ENDLESS))
@pytest.mark.slow
def test_ctrl_c_interrupts_compiled_loops(work):
    script = f"""
import signal, pandas as pd, rn_ssm as rn
signal.signal(signal.SIGINT, signal.default_int_handler)
model = rn.catalog.model("limit_cycle").with_params(k1=3100, k2=0.01, k3=1000, k4=1000, k5=1000)
model = model.with_params(X1=445000, X2=210000, X3=315000)
for end in (50, 10**6):
    print(end, flush=True)
    {work.replace("[end]", "[end / 1000]")}
"""
    command = [sys.executable, "-c", script]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            assert [child.stdout.readline(), child.stdout.readline()] == ["50\n", "1000000\n"]
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.slow
def test_an_interrupt_within_a_long_gap_never_crashes():
    script = r"""
import signal, pandas as pd, rn_ssm as rn
model = rn.parse("step 0.001\n0 -> X @ 5\nX -> 0 @ 1\nobserve y ~ Normal(X, 1)")
data = pd.DataFrame({"time": range(1000, 60_000, 1000), "y": None})
rn.filter(model, data, "lna")  # an interrupt can be lost while numba loads code
signal.signal(signal.SIGALRM, signal.default_int_handler)
for _ in range(20):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        rn.filter(model, data, "lna")
    except KeyboardInterrupt:
        print("interrupted")
"""
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (child.returncode, child.stdout.count("interrupted")) == (0, 20), child.stderr


def test_a_rate_above_its_thinning_bound_is_an_error(monkeypatch):
    class TooLow(step.Intervals):
        def __call__(self, tree):
            bounds = super().__call__(tree)
            return bounds._replace(high=bounds.high * 0.99) if tree.is_Add else bounds

    monkeypatch.setattr(step, "Intervals", TooLow)
    with pytest.raises(rn.FilterError, match="between times .* rose above their bound"):
        rn.simulate(rn.parse("0 -> Unbounded ; 500 + time"), [1], n=9, seed=1)


@pytest.mark.parametrize("start", [0, 1.7e9])
def test_rounding_is_not_taken_for_a_broken_bound(start):
    model = rn.parse(f"time = {start}\nT = {start}\n0 -> X ; 100 * (1 + sin(20 * pi * (time - T)))")
    assert_mean_is(rn.simulate(model, [start + 2], n=2000, seed=1).states.values.ravel(), 200)


def test_a_row_meets_an_event_whose_time_is_rounded():
    model = rn.parse("X -> 0 @ 0\ndt = 0.1\nat 3 * dt: X = X + 1")
    for each in (model, model.with_step(0.07)):
        assert rn.simulate(each, [0.2, 0.3, 0.4]).states.values.ravel().tolist() == [0, 1, 1]


def test_a_hopeless_run_suggests_a_step():
    with pytest.raises(rn.FilterError, match="Add a line such as 'step 0.1'"):
        rn.simulate(rn.parse("0 -> X @ 1e12"), [1], max_events=1000)
