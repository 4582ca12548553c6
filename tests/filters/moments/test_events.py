"""Timed events under a continuous belief, against the whole counts of a simulation."""

import warnings

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import table

READING = "\nobserve y ~ Normal(X, 3)"
DECAY = "X -> 0 @ 0.01\n"
TURNOVER = "0 -> X @ 50\nX -> 0 @ 1\nX = 50\n"
continuous = pytest.mark.parametrize("method", ["lna", "gpf", "mixture"])


def at_time(end, text, method, run=rn.filter):
    return run(rn.parse(text + READING), table([end], y=np.nan), method)


@pytest.mark.parametrize("method", ["lna", "gpf", "gamma", "gamma-closure", "mixture:1", "mixture"])
@pytest.mark.parametrize(
    ("start", "value", "expected"),
    [
        (5, "X / 2", 2),
        (7, "f * X", 4),
        (5, "X + 0.6", 6),
        (251, "X / 100", 3),
        (4, "floor(X / 2)", 2),
        (5, "sqrt(X)", 2),
        (5, "min(X, 3) / 2", 2),
    ],
)
def test_a_known_count_is_rounded_as_on_a_path(start, value, expected, method):
    text = f"X -> 0 @ 0 * f\nf = 0.5\nX = {start}\nat 1: X = {value}"
    result = at_time(2, text, method)
    assert (result.mean.item(), result.sd.item()) == pytest.approx((expected, 0), abs=1e-6)


@continuous
@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("at 1: X = X / 2\nat 1: X = 3 * X", [6, 3]),
        ("at 1: X = X / 2, Y = Y + X / 2", [2, 6]),
        ("at 1: X = 0.3 * X + 0.7 * Y", [4, 3]),
        ("at 1: X = X * Y / 4", [4, 3]),
    ],
)
def test_each_event_rounds_each_of_its_values(events, expected, method):
    result = at_time(2, f"X -> Y @ 0\nX = 5\nY = 3\n{events}", method)
    np.testing.assert_allclose(result.mean[0], expected, atol=1e-6)


@pytest.mark.parametrize("method", ["gpf", "gamma-closure", "mixture"])
@pytest.mark.parametrize(
    ("end", "text"),
    [
        (100, DECAY + "X = 40\nat 1:100: X = X + 0.4"),
        (100, DECAY + "X = 400\nat 1:100: X = X + 0.6"),
        (5, TURNOVER + "at 1:5: X = X / 2"),
        (5, TURNOVER + "at 1:5: X = floor(X / 2)"),
        (5, TURNOVER + "at 5: X = X / 30"),
    ],
)
def test_rounding_that_adds_up(end, text, method):
    exact, result = (at_time(end, text, each) for each in ("exact", method))
    assert result.mean.item() == pytest.approx(exact.mean.item(), abs=0.05 * exact.sd.item())
    assert result.sd.item() == pytest.approx(exact.sd.item(), rel=0.05)


@pytest.mark.parametrize("method", ["auto", "mixture"])
def test_a_few_molecules_that_rounding_keeps(method):
    """No normal belief describes 4 molecules, so the Gaussian filters are 0.16 sds off here."""
    text = DECAY + "X = 4\nat 1:20: X = 0.9 * X"
    exact, result = (at_time(20, text, each) for each in ("exact", method))
    assert result.mean.item() == pytest.approx(exact.mean.item(), abs=0.05 * exact.sd.item())


def test_a_wide_belief_on_a_fine_lattice():
    counts = np.arange(990_000, 1_010_000)
    chances, after = stats.poisson.pmf(counts, 1e6), np.rint(counts / 3000)
    result = at_time(1, "X -> 0 @ 0\nX ~ Poisson(1e6)\nat 1: X = X / 3000", "gpf")
    assert result.mean.item() == pytest.approx(chances @ after, abs=0.01)
    assert result.sd.item() ** 2 == pytest.approx(np.cov(after, aweights=chances, ddof=0), abs=0.01)


@continuous
def test_a_smoother_rounds_too(method):
    result = at_time(9, DECAY + "X = 40\nat 1:9: X = X + 0.4", method, rn.smooth)
    assert result.mean.item() == pytest.approx(40 * np.exp(-0.09), abs=0.01)


def test_a_dose_that_is_estimated_keeps_its_slope():
    model = rn.parse("X -> 0 @ 0\ndose = 10.2\nat 1: X = X + dose" + READING)
    likelihood = rn.Likelihood(model, table([2], y=19.2), "gpf", free=["dose"])
    assert likelihood.grad([10.2]) == pytest.approx([1], rel=1e-4)


@continuous
def test_an_event_that_can_make_a_count_negative_warns(method):
    text = "0 -> A @ 9\n" + TURNOVER + "at 1: X = X - 45"
    with pytest.raises(rn.InputError, match=r"Write max\(0, \.\.\.\)"):
        at_time(2, text, "bootstrap")
    with pytest.warns(rn.FilterWarning, match="At time 1, an event takes .* about X below 0"):
        at_time(2, text, method)


@continuous
@pytest.mark.parametrize(
    "text",
    [
        TURNOVER + "at 1:40: X = X / 2",
        TURNOVER + "at 1:40: X = X + 10",
        TURNOVER + "at 1: X = X + 10.4",
        TURNOVER + "at 1:40: X = max(0, X - 45)",
        "0 -> X @ 0.02\nat 1:40: X = 0",
        "0 -> X @ 0.3\nat 1:40: X = 2 * X - X * (X > 1000)\nX -> 0 @ 3",
        "0 -> X + Y @ 2.3\nat 1:40: X = X - Y, Y = 0",
        "X -> 0 @ 0\nX = 1e9\nat 1:40: X = 0.9 * X",
    ],
)
def test_ordinary_events_are_quiet(text, method):
    with warnings.catch_warnings(record=True, action="always") as caught:
        at_time(40, text, method)
    assert not [each for each in caught if "event" in str(each.message)]
