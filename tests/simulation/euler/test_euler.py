import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.model.model import bind
from rn_ssm.simulation.euler import blocks
from rn_ssm.simulation.euler.blocks import Steps, run_blocks
from tests.oracles import assert_follows, assert_mean_is

COUNTS = np.arange(1000)
EVERYTHING = """
step 0.1
w ~ GammaNoise(0.3)
z ~ OrnsteinUhlenbeck(0, 1, 0.5)
z = 0
0 -> S ; 400 * (1 + sin(time))
S + I -> 2 I @ 0.002 * exp(z) * w
S -> 0 @ 0.1
I -> 0 @ 1
2 I -> 0 @ 0.001
S = 2000
I = 5
"""


def ends(text, time, n=40_000):
    return rn.simulate(rn.parse(text), [time], n=n, seed=1).states.values[:, 0].T


def test_one_step_is_multinomial_and_poisson():
    X, A, B, C, D = ends(
        "step 1\nX -> A @ 0.2\nX -> B ; 0.5 * X\nX -> C ; 2\nX -> X + D @ 0.3\nX = 20", 1
    )
    hazards = np.array([0.2, 0.5, 0.1])
    chances = hazards / hazards.sum() * -np.expm1(-hazards.sum())
    for sample, chance in zip((A, B, C), chances, strict=True):
        assert_follows(sample, stats.binom(20, chance).pmf(COUNTS))
    assert_follows(A + C, stats.binom(20, chances[0] + chances[2]).pmf(COUNTS))
    assert_follows(D, stats.poisson(6).pmf(COUNTS))
    assert (X + A + B + C == 20).all()


def test_no_molecule_moves_twice_in_a_step_and_a_week_has_seven():
    chain = "\n".join(f"X{i} -> X{i + 1} @ 1e9" for i in range(9))
    model = rn.parse(f"time = 1950\nstep 1 / 365.25\n{chain}\nX0 = 3")
    states = rn.simulate(model, [round(1950 + 7 / 365.25, 8)], seed=1).states
    assert states.values[0, 0].tolist() == [0] * 7 + [3, 0, 0]


def test_far_too_long_a_step_keeps_counts_whole_and_conserved():
    model = rn.parse(
        "step 1\nA + B -> C @ 5\n2 A -> D @ 3\nC -> A + B @ 4\nD -> 2 A @ 2\nA -> E @ 0.1\n"
        "A = 31\nB = 7"
    )
    A, B, C, D, E = rn.simulate(model, range(1, 9), n=600, seed=1).states.values.T
    assert min(x.min() for x in (A, B, C, D, E)) == 0
    assert (A + C + 2 * D + E == 31).all()
    assert (B + C == 7).all()
    assert C.max() == 7


def test_shorter_steps_approach_the_master_equation():
    model = rn.parse(
        "0 -> A ; 8 * (1 + sin(3 * time))\n2 A -> B @ 0.2\nB -> 0 @ 1\nA -> 0 @ 0.5\nA = 10\n"
        "at 0.55: B = B + 3\nobserve y ~ Poisson(B + 1)"
    )
    exact = rn.filter(model, rn.simulate(model, [1], seed=1).data() * np.nan, "exact")
    samples = [
        rn.simulate(model.with_step(step), [1], n=8000, seed=1).states.values[:, 0]
        for step in (0.5, 0.1, 0.002)
    ]
    errors = [np.abs(x.mean(axis=0) - exact.mean.values[0]).max() for x in samples]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert_mean_is(samples[-1], exact.mean.values[0], slack=0.01)
    assert_mean_is((samples[-1] - exact.mean.values[0]) ** 2, exact.sd.values[0] ** 2, slack=0.02)


def test_gamma_noise_makes_arrivals_negative_binomial_and_is_shared():
    model = rn.parse("step 0.25\nw ~ GammaNoise(s)\ns = 0.5\n0 -> X ; 6 * w\n0 -> Y @ 3 * w")
    X, Y = rn.simulate(model, [2], n=40_000, seed=1).states.values[:, 0].T
    assert_follows(X, stats.nbinom(2 / 0.25, 1 / (1 + 6 * 0.25)).pmf(COUNTS))
    assert_follows(X + Y, stats.nbinom(2 / 0.25, 1 / (1 + 9 * 0.25)).pmf(COUNTS))
    quiet = rn.simulate(model.with_params(s=0), [2], n=40_000, seed=1)
    assert_follows(quiet.states.values[:, 0, 0], stats.poisson(12).pmf(COUNTS))


def test_reals_move_exactly_whatever_the_step():
    _, walk, pulled = ends(
        "step 1.5\nX -> 0 @ 1\nu ~ RandomWalk(0.3)\nv ~ OrnsteinUhlenbeck(-2, 0.7, 0.4)\n"
        "u = -0.25\nv = 1.5",
        3,
    )
    assert stats.kstest(walk, stats.norm(-0.25, 0.3 * 3**0.5).cdf).pvalue > 1e-4
    spread = 0.4 * np.sqrt(-np.expm1(-4.2) / 1.4)
    assert stats.kstest(pulled, stats.norm(-2 + 3.5 * np.exp(-2.1), spread).cdf).pvalue > 1e-4
    assert abs(np.corrcoef(walk, pulled)[0, 1]) < 4 / len(walk) ** 0.5


@pytest.mark.parametrize("line", ["w ~ GammaNoise(0.1)", "w ~ RandomWalk(0.1)\nw = 1"])
def test_noise_and_drift_need_a_step(line):
    with pytest.raises(rn.InputError, match=r"line 2: simulating w ~ \w+\(0.1\) needs a step"):
        rn.simulate(rn.parse(f"0 -> X @ w\n{line}"), [1])


def test_a_switch_on_the_boundary_of_a_step_counts_for_that_step():
    text = "time = 0.7\nstep 0.1\n0 -> X @ k\nk = 0\nat 0.8: k = 1e9\nat 0.9: k = 0"
    [X] = ends(text, 1.4, n=3)
    np.testing.assert_allclose(X, 1e8, rtol=1e-3)


@pytest.mark.parametrize("step", ["", "step 0.01"])
def test_a_when_event_sets_a_parameter_without_rounding_it(step):
    text = f"{step}\n0 -> X @ k\n0 -> Y @ 1 - 4 * c\nk = 2\nc = 0\nwhen X >= 1: k = 0, c = 0.25"
    X, Y, *values = ends(text, 30, n=4000)
    assert sorted(np.unique(values)) == [0, 0.25]
    assert X.min() == 1
    assert_mean_is(Y, 0.5, slack=0.01, within=0.1)


def test_invalid_steps_are_named():
    with pytest.raises(rn.InputError, match="line 2: .* is -0.3 at X = .* step from time 2.5"):
        ends("step 0.5\n0 -> X ; 2.2 - time", 4, n=1)
    with pytest.raises(rn.FilterError, match=r"step from time .* passed 1e\+15"):
        ends("step 1\nX -> 2 X @ 9\nX = 1", 30, n=9)
    with pytest.raises(rn.FilterError, match=r"1e\+12 steps, more than max_events"):
        ends("step 1e-12\nX -> 2 X @ 9\nX = 1", 1)


def test_a_rate_that_rounds_below_zero_stops_the_reaction():
    assert ends("step 0.001\n0 -> X ; 0.3 - 0.1 * X\nX = 3", 1, n=5).tolist() == [[3] * 5]


def test_one_seed_gives_one_answer_for_any_lanes_threads_and_pauses(monkeypatch):
    bound = bind(rn.parse(EVERYTHING))
    starts = np.tile([2000.0, 5, 0], (1300, 1))
    steps = Steps(np.array([0.0, 1]), np.full(2, 0.1), np.array([0, 0]), np.array([10, 20]))
    monkeypatch.setenv("RN_SSM_THREADS", "1")
    expected = run_blocks(bound, starts, steps, 7)
    assert len(np.unique(expected[:, -1, 2])) == 1300
    np.testing.assert_array_equal(run_blocks(bound, starts, steps, 7, width=4), expected)
    monkeypatch.setenv("RN_SSM_THREADS", "3")
    monkeypatch.setattr(blocks, "_WORK_PER_CALL", 9000)
    np.testing.assert_array_equal(run_blocks(bound, starts, steps, 7), expected)
