"""Interval bounds hold at every time in the interval, for random formulas, and close in."""

import ctypes
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import rn_ssm as rn
from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.codegen.intervals import Intervals
from rn_ssm.codegen.signature import Kind, Signature
from rn_ssm.model.model import bind

KNOTS = np.linspace(-9, 9, 301)
TABLE = np.random.default_rng(1).normal(size=len(KNOTS))
# Each operation as the model language writes it, and on arrays.
UNARY = {
    "exp({})": np.exp,
    "log({})": np.log,
    "log10({})": np.log10,
    "log2({})": np.log2,
    "sqrt({})": np.sqrt,
    "sin({})": np.sin,
    "cos({})": np.cos,
    "tanh({})": np.tanh,
    "erf({})": special.erf,
    "abs({})": np.abs,
    "floor({})": np.floor,
    "ceil({})": np.ceil,
    "round({})": np.rint,
    "(-{})": np.negative,
    "({}^2)": lambda x: x**2,
    "({}^3)": lambda x: x**3,
    "({}^-1)": lambda x: 1 / x,
    "({}^-2)": lambda x: 1 / x**2,
    "({}^1.5)": lambda x: x**1.5,
    "({}^-0.5)": lambda x: x**-0.5,
}
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / {})": np.divide,
    "({} % {})": np.mod,
    "({} ^ {})": np.power,
    "min({}, {})": np.minimum,
    "max({}, {})": np.maximum,
    "({} < {})": lambda x, y: 1.0 * (x < y),
    "({} >= {})": lambda x, y: 1.0 * (x >= y),
    "({} == {})": lambda x, y: 1.0 * (x == y),
    "({0} != {1} and {0} < 2)": lambda x, y: 1.0 * ((x != y) & (x < 2)),
    "({0} if {1} > 0.5 or {0} < -1 else {1})": lambda x, y: np.where((y > 0.5) | (x < -1), x, y),
}
LEAVES = {
    "time": lambda t: t,
    "(time - 2)": lambda t: t - 2,
    "(0.3 * time)": lambda t: 0.3 * t,
    "a": lambda t: -3 + 0 * t,
    "b": lambda t: 0.7 + 0 * t,
    "zero": lambda t: 0 * t,
    "lines": lambda t: np.interp(t, KNOTS, TABLE),
    "held": lambda t: TABLE[np.searchsorted(KNOTS, t, side="right") - 1],
}


def applied(operations, text, *operands):
    def function(t):
        values = [each(t) for _, each in operands]
        # Where a part is not finite, the formula is a mistake, and no bound is promised.
        return np.where(np.isfinite(values).all(axis=0), operations[text](*values), np.nan)

    return text.format(*(each for each, _ in operands)), function


FORMULAS = st.recursive(
    st.sampled_from(list(LEAVES.items())),
    lambda inner: (
        st.builds(applied, st.just(UNARY), st.sampled_from(list(UNARY)), inner)
        | st.builds(applied, st.just(BINARY), st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=4,
)


def bounds_of(text, starts, ends):
    cells = ", ".join(f"{t!r}: {x!r}" for t, x in zip(KNOTS.tolist(), TABLE.tolist(), strict=True))
    lines = f"covariate lines = {cells}\ncovariate held = {cells} as steps"
    bound = bind(rn.parse(f"0 -> X @ 1\nf := {text}\na = -3\nb = 0.7\nzero = 0\n{lines}"))
    code = Code(Signature(ends=Kind.REALS, theta=Kind.REALS))
    pair, theta = code.arguments
    intervals = Intervals(Formulas.of_parameters(code, bound.network, theta), pair[0], pair[1])
    pair[0], pair[1] = intervals(bound.network.formulas[0].value.tree)
    kernel = code.finish()
    call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)(kernel.address)
    found = np.column_stack([starts, ends])
    for row in found:
        call(row.ctypes.data, bound.theta.ctypes.data)
    return found.T


def assert_bounds_hold(text, function):
    rng = np.random.default_rng(2)
    starts = np.append(rng.uniform(-4, 4, 60), rng.integers(-4, 4, 30))
    ends = starts + np.append(10.0 ** rng.uniform(-6, 0.6, 60), rng.integers(0, 4, 30))
    try:
        low, high = bounds_of(text, starts, ends)
    except rn.InputError:
        return  # such as 1 / (time - time)
    with np.errstate(all="ignore"):
        values = function(np.linspace(starts, ends, 41))
        rounding = 1e-9 * (1 + abs(values))
        is_inside = (low - rounding <= values) & (values <= high + rounding)
    is_missed = np.isfinite(values) & ~is_inside
    assert not is_missed.any(), (text, starts[is_missed.any(axis=0)], ends[is_missed.any(axis=0)])


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("1 / (time - 2) % a", lambda t: np.mod(1 / (t - 2), -3)),
        ("1 / ceil(time - 2)", lambda t: 1 / np.ceil(t - 2)),
        ("(time > 5) / time + zero * log(abs(time))", lambda t: 0 / t),
        ("(time - 2)^a", lambda t: (t - 2) ** -3),
    ],
)
def test_bounds_hold_at_poles_and_zeros(text, function):
    assert_bounds_hold(text, function)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(FORMULAS)
def test_bounds_hold_for_random_formulas(formula):
    assert_bounds_hold(*formula)


@pytest.mark.slow
@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(FORMULAS)
def test_bounds_hold_for_many_random_formulas(formula):
    assert_bounds_hold(*formula)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("time * exp(-time) / (1 + time^2)", 1.3 * math.exp(-1.3) / 2.69),
        ("(time - 2)^a + time % b + lines", -(0.7**-3) + 0.6 + np.interp(1.3, KNOTS, TABLE)),
    ],
)
def test_bounds_close_in(text, value):
    np.testing.assert_allclose(bounds_of(text, [1.3], [1.3 + 1e-9]), value, atol=1e-6)
