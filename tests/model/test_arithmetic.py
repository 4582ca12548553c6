"""A formula means in doubles what its text means, also after sympy has rebuilt it."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp

import rn_ssm as rn
from rn_ssm.model.expressions import evaluator, symbol
from rn_ssm.model.model import network_of
from rn_ssm.model.polynomials import degree, expanded

T = 1.7e9
# Each rate, the time and X at which it is worked out, and the same arithmetic in Python.
AS_WRITTEN = [
    ("100/(1+9*exp(0.36*(time-2020)))", 2021, 0, 100 / (1 + 9 * math.exp(0.36))),
    ("10*exp(0.5*(time-2020))", 2022, 0, 10 * math.e),
    ("3*exp(X - 1000.5)", 0, 1000, 3 * math.exp(-0.5)),
    ("1/exp(800.5 - X)^2", 0, 800, math.exp(-1)),
    ("3*0.5^(time - 2020.5)", 2021.5, 0, 1.5),
    ("(X / 6.02e23)^20", 0, 1.204e24, 2.0**20),
    ("(1e-9*X)^50 * 7", 0, 1e9, 7),
    ("0.1*(30 - X)", 0, 30, 0),
    ("(49 - X)/49", 0, 49, 0),
    ("1 - (p + q)", 0, 0, 1 - (0.9 + 0.1)),
    ("time - T + 1e-12", T, 0, 1e-12),
    ("1 / (30 - X + 1e-20)", 0, 30, 1e20),
    ("0.1*X*(time - T)^2", T + 0.25, 1, 0.1 * 0.25**2),
    ("floor(X / 49 * 49)", 0, 1, math.floor(1 / 49 * 49)),
    ("floor(time / 0.1)", 0.3, 0, math.floor(0.3 / 0.1)),
    ("X * 0.1 * 3 > 0.9", 0, 3, float(3 * 0.1 * 3 > 0.9)),
    ("floor(share * 49)", 0, 1, math.floor(1 / 49 * 49)),
    ("floor(log10(1000)) + round(2.5) + 7 % -2", 0, 0, 4),
]


@pytest.mark.parametrize(("text", "time", "count", "expected"), AS_WRITTEN)
def test_a_rate_is_worked_out_as_written(text, time, count, expected):
    model = rn.parse(f"0 -> X ; {text}\nshare := X / 49\np = 0.9\nq = 0.1\nT = {T}")
    values = {**model.params, "time": np.float64(time), "X": np.float64(count)}
    for copy in (model, pickle.loads(pickle.dumps(model))):
        tree = network_of(copy).reactions[0].propensity
        for each in (tree, expanded(tree, [symbol("time")] if "- X" in text else [symbol("X")])):
            assert evaluator(each)(values) == pytest.approx(expected, rel=1e-13, abs=0)


def test_brackets_hide_no_polynomial_and_no_slope():
    model = rn.parse("0 -> X ; 0.1 * (30 - X) * (X / 5)^6 * (time - 7)")
    x, tree = symbol("X"), network_of(model).reactions[0].propensity
    assert degree(tree, [x]) == 7
    slope = 0.1 * 2 * (6 * 20 * 2**5 / 5 - 2**6)
    for each in (tree, expanded(tree, [x])):
        assert evaluator(sp.diff(each, x))({"X": 10.0, "time": 9.0}) == pytest.approx(slope)


def test_a_long_schedule_can_stand_in_a_condition():
    model = rn.parse("0 -> X ; 1000 * (X < k) * (3 * k - 2 * k)\nk = 1\nat 1:60: k = 2 * time")
    copy = pickle.loads(pickle.dumps(model))
    assert copy.propensities([[9], [10]], 5.5).ravel().tolist() == [10_000, 0]
    assert rn.simulate(copy, [0.9, 7.9], seed=1).states.values.ravel().tolist() == [1, 14]
    assert "Branches" not in model._repr_markdown_()
