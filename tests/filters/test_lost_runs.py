"""A state that early rows all but rule out, and that a long run of mild rows wins back."""

import pytest

import rn_ssm as rn
from tests.oracles import table

MODEL = rn.parse("X -> 0 @ 0.1\nX = 1\nobserve y ~ Poisson(10 + 10 * X)")
DATA = table(range(1, 43), y=[10] * 12 + [20] * 30)


@pytest.mark.parametrize("method", ["mixture", "bridge"])
def test_a_filter_that_has_dropped_it_says_so(method):
    with pytest.warns(rn.FilterWarning, match="At time 13 begins a run of rows"):
        result = rn.filter(MODEL, DATA, method, seed=1)
    assert result.loglik < rn.filter(MODEL, DATA, "exact").loglik - 50


@pytest.mark.parametrize("method", ["mixture", "bootstrap:100"])
def test_rows_from_the_model_raise_no_doubt(method):
    data = rn.simulate(MODEL, range(1, 401), seed=1).data()
    assert rn.filter(MODEL, data, method, seed=1).warnings == []


def test_such_a_reference_judges_nothing():
    result = rn.compare(MODEL, DATA, ["exact"], reference="bridge:500", seed=1)
    assert result.summary().loc["exact", "verdict"] == "undecided"
