import types
import warnings

import pytest

from rn_ssm.numerics import pace


@pytest.mark.parametrize(
    ("steps", "expected"),
    [([30] + [0.01] * 999, []), ([3.6] * 1000, ["It will take about 1 hours"])],
    ids=["compiling", "slow"],
)
def test_only_a_steadily_slow_pace_is_warned_of(monkeypatch, steps, expected):
    clock = types.SimpleNamespace(now=0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(pace, "clock", clock)
    watch = pace.pace("It")
    with warnings.catch_warnings(record=True, action="always") as caught:
        for done, seconds in enumerate(steps, 1):
            clock.now += seconds
            watch(done / len(steps))
    assert [str(each.message)[:26] for each in caught] == expected
