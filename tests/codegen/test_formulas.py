import ctypes
import math

import numpy as np
import pytest

from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.formulas import Formulas, LaneFormulas
from rn_ssm.codegen.signature import Kind, Signature
from rn_ssm.formats.rn.expression_text import Formula, Meaning
from rn_ssm.model.expressions import evaluator, symbol

CASES = {
    "round(x / 2) + ceil(x / 3) + log10(x) - log2(x)": lambda x: (
        round(x / 2) + math.ceil(x / 3) + math.log10(x) - math.log2(x)
    ),
    "tanh(x - 3) + 2 * erf(x / 4) + (x - 5) % 3 + x % -2.5": lambda x: (
        math.tanh(x - 3) + 2 * math.erf(x / 4) + (x - 5) % 3 + x % -2.5
    ),
    "3 * x^3 / (2 + x)^2 - x / 7": lambda x: 3 * x**3 / (2 + x) ** 2 - x / 7,
    "x^2.5 + 2^x + 1 / sqrt(x)": lambda x: x**2.5 + 2**x + x**-0.5,
    "exp(-x) * log(x) + sin(x) * cos(2 * x)": lambda x: (
        np.exp(-x) * np.log(x) + np.sin(x) * np.cos(2 * x)
    ),
    "min(x, 3) + max(x, 2, 6 - x) + abs(x - 4)": lambda x: (
        min(x, 3) + max(x, 2, 6 - x) + abs(x - 4)
    ),
    "x if 2 <= x < 5 or x == 7 else -1": lambda x: x if 2 <= x < 5 or x == 7 else -1,
    "(x != 3) + 2 * ((x if x > 4 else 9 - x) > 6)": lambda x: (
        (x != 3) + 2 * ((x if x > 4 else 9 - x) > 6)
    ),
}


def by_machine_code(kind, tree, x):
    code = Code(Signature(row=Kind.REAL_ROWS), 8)
    [row] = code.arguments
    row[0] = kind(code, {symbol("x"): row[0]})(tree)
    kernel, found = code.finish(), x.copy()
    for lanes in found.reshape(-1, 8):
        ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(kernel.address)(lanes.ctypes.data)
    return found


@pytest.mark.parametrize(("text", "function"), CASES.items(), ids=list(CASES))
def test_machine_code_and_closures_agree_with_python(text, function):
    tree, x = Formula(text, {"x": Meaning(symbol("x"))}).expression().tree, np.arange(1.0, 9)
    expected = [function(each) for each in x.tolist()]
    np.testing.assert_allclose(evaluator(tree)({"x": x}), expected, rtol=1e-13)

    np.testing.assert_allclose(by_machine_code(Formulas, tree, x), expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "function", "x"),
    [
        ("exp(x)", np.exp, np.linspace(-700, 700, 4096)),
        ("log(x)", np.log, np.geomspace(1e-300, 1e300, 4096)),
        ("2 + sin(x)", lambda x: 2 + np.sin(x), np.linspace(-1e4, 1e4, 4096)),
        ("x^1.7", lambda x: x**1.7, np.append(0, np.geomspace(1e-9, 1e9, 4095))),
    ],
)
@pytest.mark.parametrize("kind", [Formulas, LaneFormulas])
def test_elementary_functions_over_their_range(kind, text, function, x):
    tree = Formula(text, {"x": Meaning(symbol("x"))}).expression().tree
    np.testing.assert_allclose(by_machine_code(kind, tree, x), function(x), rtol=2e-14)


@pytest.mark.parametrize(("name", "base", "most"), [("log10", 10.0, 23), ("log2", 2.0, 1000)])
def test_logarithms_of_powers_are_exact(name, base, most):
    powers = np.resize(np.arange(most), 1000)
    x = np.array([base ** int(each) for each in powers])
    tree = Formula(f"floor({name}(x))", {"x": Meaning(symbol("x"))}).expression().tree
    assert evaluator(tree)({"x": x}).tolist() == powers.tolist()
    assert by_machine_code(LaneFormulas, tree, x).tolist() == powers.tolist()
