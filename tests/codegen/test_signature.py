import numba
import numpy as np
import pytest
from numba.core.errors import TypingError

from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.signature import Kind, Signature, caller

SCALE = Signature(factor=Kind.REAL, index=Kind.WORD, values=Kind.REALS)
call_scale = caller(SCALE)


@numba.njit
def scale(address, factor, index, values):
    return call_scale(address, values=values, index=index, factor=factor)


@pytest.fixture(scope="module")
def kernel():
    code = Code(SCALE)
    given = code.arguments
    given.values[given.index] *= given.factor
    return code.finish(7)


def test_arguments_go_by_name_in_any_order(kernel):
    values = np.ones(3)
    assert scale(kernel.address, 2.5, 1, values) == 7
    assert values.tolist() == [1, 2.5, 1]


@pytest.mark.parametrize(
    ("arguments", "culprit"),
    [
        ((1, 1, np.ones(3)), "factor"),
        ((2.5, 1.0, np.ones(3)), "index"),
        ((2.5, 1, np.ones(3, dtype=int)), "values"),
        ((2.5, 1, np.ones(6)[::2]), "values"),
    ],
)
def test_a_call_that_would_corrupt_memory_does_not_compile(kernel, arguments, culprit):
    with pytest.raises(TypingError, match=f"argument '{culprit}' must be"):
        scale(kernel.address, *arguments)


def test_a_missing_argument_does_not_compile(kernel):
    with pytest.raises(TypeError, match="values"):
        numba.njit(lambda address: call_scale(address, factor=1.0, index=0))(kernel.address)
