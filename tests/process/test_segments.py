"""Segments and event times: at kinks, at pulses that the state times, and on large clocks."""

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn
from rn_ssm.model.model import bind
from rn_ssm.process.events import after_events, events_at_stops, events_between, timetable
from rn_ssm.process.segments import segments_of
from rn_ssm.process.watchers import switching_variables

T = 1_700_000_000
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)


def spans_of(model, start, end, states=None, **options):
    bound = bind(model)
    return segments_of(
        bound.network, bound.theta, np.array([start, end], float), states, **options
    )[0]


def integral(model, spans, state):
    """By one Gauss rule on each segment, which is right only if the rate is smooth there."""
    halves = np.diff(spans) / 2
    times = spans[:, :1] + halves * (1 + NODES)
    rates = np.reshape([model.propensities([state], t)[0, 0] for t in times.flat], times.shape)
    return (halves * rates * WEIGHTS).sum()


@pytest.mark.parametrize(
    ("rate", "start", "end", "expected"),
    [
        ("100 * min(1, 0.55 + 0.45 * time)", 0, 10, 977.5),
        ("100 + abs(time - 3)", 0, 10, 1029),
        ("max(1, 1.2 - 1e4 * (time - 5)^2)", 0, 10, 10 + 0.8 / 3 * 2e-5**0.5),
        ("time % 0.7", 0, 2.1, 3 * 0.245),
        ("ceil(time / 49) + round(time / 30)", 0, 100, 153 + 165),
        ("(time - 5)^n", 0, 10, 250 / 3),
        (
            "min(time, 1.001 * time) + max(sin(time)^2, 1 - cos(time)^2)",
            0,
            np.pi,
            np.pi**2 / 2 + np.pi / 2,
        ),
        ("100 * (1 + sin(2 * pi * 10 * (time - T)))", T, T + 2, 200),
        ("1000 * (T + 0.5 < time < T + 0.75)", T, T + 2, 250),
    ],
)
def test_a_rate_is_smooth_on_each_segment(rate, start, end, expected):
    model = rn.parse(f"0 -> X ; {rate}\nn = 2\nT = {T}")
    spans = spans_of(model, start, end)
    tolerance = 1e-8 if start == 0 else 1e-5
    assert integral(model, spans, [0]) == pytest.approx(expected, rel=tolerance)
    gaps = np.diff(np.concatenate([[start], spans.ravel(), [end]]))[::2]
    assert 0 <= gaps.min() <= gaps.max() <= 2e-14 * min(end, 1e3) + np.spacing(float(end))


def test_switches_are_found_for_each_state():
    model = rn.parse("0 -> X ; 1000 * (time > 4 + G and time < 4.05 + G)\nspecies G")
    assert switching_variables(bind(model).network) == (0,)
    states = np.array([[1.0, 0], [3, 0], [1, 9]])
    spans = spans_of(model, 0, 10, states)
    assert len(spans) == 5
    assert [integral(model, spans, state) for state in states] == pytest.approx([50] * 3)


def test_a_dense_smooth_table_needs_few_cuts_and_a_spike_in_it_is_found():
    times = np.linspace(0, 20, 10_001)
    values = np.round(2 + np.sin(times), 8)
    values[7000] += 50
    frame = pd.DataFrame({"time": times, "c": values})
    model = rn.parse("0 -> X ; c\ncovariate c").with_covariates(frame)
    assert rn.parse(str(model)) == model
    spans = spans_of(model, 0, 20)
    assert len(spans) < 80
    assert integral(model, spans, [0]) == pytest.approx(41.1 - np.cos(20), rel=1e-6)


@pytest.mark.parametrize("row", [0.3, 0.1 * 3, np.nextafter(0.3, 0)])
@pytest.mark.parametrize("at", ["3 * dt", "0.3"])
def test_a_row_meets_an_event_whose_time_differs_by_rounding(row, at):
    model = rn.parse(f"X -> 0 @ k\nat {at}: X = 5 + k, k = 2\nat 0.4: X = 0\nk = 1\ndt = 0.1")
    bound = bind(model)
    ((time, events),) = events_between(bound, 0.2, row)
    assert time == row == events_at_stops(bound, np.array([0.2, row, 0.35]))[0]
    assert events_between(bound, row, 0.35) == []
    assert after_events(bound, np.zeros((1, 1)), time, events).item() == 6
    assert model.propensities([[1]], row).item() == 2
    assert model.propensities([[1]], 0.3 - 1e-12).item() == 1


def test_events_at_one_instant_act_in_order_and_see_that_time():
    bound = bind(
        rn.parse("A -> B @ 1\nat 30 * dt: A = B\nat 3: B = A + floor(time)\ndt = 0.1 + 1e-17")
    )
    ((time, events),) = timetable(bound).items()
    assert after_events(bound, np.array([[1.0, 2]]), time, events).tolist() == [[2, 5]]
