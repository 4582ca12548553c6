"""Events that a continuous belief cannot follow give a warning, and ordinary ones give none."""

import warnings

import numpy as np
import pytest

import rn_ssm as rn
from tests.oracles import table

READING = "\nobserve y ~ Normal(X, 3)"
DECAY = "X -> 0 @ 0.01\n"
TURNOVER = "0 -> X @ 50\nX -> 0 @ 1\nX = 50\n"
continuous = pytest.mark.parametrize("method", ["lna", "gpf", "mixture"])


def at_time(end, text, method, run=rn.filter):
    return run(rn.parse(text + READING), table([end], y=np.nan), method)


@pytest.mark.parametrize("method", ["lna", "gpf", "gamma", "mixture"])
def test_a_repeated_fractional_dose_warns(method):
    text = DECAY + "X = 40\nat 1:100: X = X + 0.4"
    assert at_time(100, text, "exact").mean.item() == pytest.approx(40 / np.e)
    with pytest.warns(rn.FilterWarning, match="At time 3 .* rounded X to whole counts"):
        at_time(100, text, method)


@continuous
def test_a_smoother_warns_too(method):
    with pytest.warns(rn.FilterWarning, match="rounded X"):
        at_time(9, DECAY + "X = 40\nat 1:9: X = X + 0.4", method, rn.smooth)


@pytest.mark.parametrize("value", ["0.9 * X", "round(0.9 * X)"])
def test_a_dilution_that_rounding_undoes(value):
    """The mixture has exact counts here, and so has nothing to warn of."""
    text = DECAY + f"X = 4\nat 1:20: X = {value}"
    with pytest.warns(rn.FilterWarning, match="rounded X"):
        at_time(20, text, "gpf")
    with warnings.catch_warnings(action="error"):
        assert at_time(20, text, "mixture").mean.item() == pytest.approx(4 * np.exp(-0.2), abs=0.01)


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
