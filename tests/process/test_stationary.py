"""The time to run before a stationary start, against the master equation, and its refusals."""

import numpy as np
import pytest
from scipy import linalg, stats

import rn_ssm as rn
from rn_ssm.model.model import bind
from rn_ssm.process.stationary import settling_time
from tests.oracles import assert_follows


def stationary(text):
    return bind(rn.parse("start stationary\n" + text.replace(" | ", "\n")))


@pytest.mark.parametrize(
    ("text", "up", "down", "start"),
    [
        ("0 -> X @ 20 | X -> 0 @ 0.5", lambda x: 20 + 0 * x, lambda x: x / 2, 0),
        ("0 -> X @ 20 | X -> 0 @ 0.5 | X = 40", lambda x: 20 + 0 * x, lambda x: x / 2, 40),
        ("0 -> X @ 0.01 | X -> 0 @ 3 | X = 150", lambda x: 0.01 + 0 * x, lambda x: 3 * x, 150),
        ("0 -> X ; 1 + 0.9 * X | X -> 0 @ 1", lambda x: 1 + 0.9 * x, lambda x: x, 0),
        ("0 -> X ; 60 / (1 + X) | X -> 0 ; X", lambda x: 60 / (1 + x), lambda x: x, 0),
        (
            "0 -> X @ 8 | X -> 0 ; 10 * X / (5 + X)",
            lambda x: 8 + 0 * x,
            lambda x: 10 * x / (5 + x),
            0,
        ),
    ],
)
def test_the_start_is_forgotten_in_a_time_that_is_not_wasteful(text, up, down, start):
    x = np.arange(250.0)
    generator = np.diag(up(x)[:-1], 1) + np.diag(down(x)[1:], -1)
    generator -= np.diag(generator.sum(axis=1))
    limit = np.cumprod([1, *(up(x)[:-1] / down(x)[1:])])

    def distance(time):
        return abs(linalg.expm(generator * time)[start] - limit / limit.sum()).sum()

    time = settling_time(stationary(text))
    assert distance(time) < 1e-5 < distance(time / 8)


def test_a_long_chain_gets_the_time_to_pass_through_it():
    chain = " | ".join(f"X{i} -> X{i + 1} @ 1" for i in range(30))
    time = settling_time(stationary(f"0 -> X0 @ 5 | {chain} | X30 -> 0 @ 1"))
    assert stats.gamma.isf(1e-7, 31) < time < 300


@pytest.mark.parametrize(
    ("text", "shortest", "longest"),
    [
        ("Off <-> On @ 0.1, 0.3 | On -> On + M @ 50 | M -> 0 @ 1 | Off = 1", 40, 100),
        ("A + B <-> C @ 0.1, 1 | A = 30 | B = 20", 3, 30),
        ("S + I -> 2 I @ 0.002 | I -> R @ 0.5 | S = 760 | I = 3", 30, 300),
        ("X -> 2 X @ 2 | X -> 0 @ 1", 0, 0),
        ("0 -> X ; exp(z) | X -> 0 @ 9 | z ~ OrnsteinUhlenbeck(2, 0.1, 1)", 160, 170),
    ],
)
def test_conserved_totals_absorbing_ends_and_reals_settle(text, shortest, longest):
    assert shortest <= settling_time(stationary(text)) <= longest


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        ("0 -> X @ 1", rn.InputError, "line 1: there is no stationary .* X grows without bound"),
        ("X -> 2 X @ 2 | X -> 0 @ 1 | X = 5", rn.InputError, "grows without bound"),
        ("0 -> X ; 2 + sin(time) | X -> 0 @ 1", rn.InputError, "line 2: .* depends on time"),
        ("X -> 0 ; X * exp(z) | z ~ RandomWalk(1)", rn.InputError, "random walk z spreads"),
        ("0 -> X @ 1 | X -> 0 ; 1 | X = 50", rn.FilterError, "wander"),
        ("0 -> X @ 1 | X -> 0 ; 2", rn.FilterError, "stops abruptly"),
        ("X -> 2 X @ 2 | 2 X -> X @ 0.1 | X -> 0 @ 1 | X = 5", rn.FilterError, "X can linger"),
        ("S + I -> 2 I @ 0.1 | I -> S @ 1 | S = 50 | I = 1", rn.FilterError, "I can linger"),
        ("0 -> X ; 4 + 90 * X^4 / (40^4 + X^4) | X -> 0 @ 1", rn.FilterError, "noise switches"),
        (
            "0 -> X @ 100 | X -> Y @ 3 | 2 X + Y -> 3 X @ 2e-4 | X -> 0 @ 1",
            rn.FilterError,
            "do not come to rest|unstable",
        ),
        ("0 -> X @ 1 | when X > 5: X = 0", rn.FilterError, "'when' events"),
    ],
)
def test_it_says_why_a_process_does_not_settle(text, error, words):
    with pytest.raises(error, match=words):
        settling_time(stationary(text))


def test_events_come_after_the_settling():
    model = rn.parse("start stationary\n0 -> X @ k\nX -> 0 @ 1\nk = 5\nat 0: k = 50\nat 2: X = 0")
    assert rn.parse(str(model)) == model
    starts = model.with_params(k=7).initial(4000, seed=1)
    assert_follows(starts.ravel().astype(int), stats.poisson.pmf(range(40), 7))
