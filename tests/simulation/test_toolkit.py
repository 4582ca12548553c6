import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import assert_follows, assert_mean_is

MODEL = rn.parse(
    """birth: 0 -> X ; 6 * (time < 2)
    2 X -> Y @ 0
    leak: Y -> 0 ; 0.5
    X ~ Poisson(3)
    at 1: Y = 4
    observe y ~ Poisson(birth)
    observe z ~ Normal(X, 2)"""
)


def test_the_structure(sir):
    assert sir.reactions == ["infection", "recovery"]
    assert MODEL.reactions == ["birth", "2 X -> Y", "leak"]
    assert MODEL.stoichiometry.tolist() == [[1, -2, 0], [0, 1, -1]]
    sir.stoichiometry[:] = 0
    assert sir.stoichiometry.tolist() == [[-1, 0], [1, -1], [0, 1]]


def test_propensities_at_fractional_and_edge_counts():
    model = rn.parse("2 X -> 0 @ 4\nX -> 0 ; 3\n0 -> X ; time")
    found = model.propensities([[0], [0.5], [1], [2.5], [-1]], time=7)
    assert found.tolist() == [[0, 0, 7], [0, 3, 7], [0, 3, 7], [7.5, 3, 7], [0, 0, 7]]
    assert model.propensities([3], time=0).tolist() == [12, 3, 0]


def test_a_negative_propensity_at_a_whole_count_is_the_models_fault():
    with pytest.raises(rn.InputError, match="line 1: the propensity .* is -1 at X = 6"):
        rn.parse("0 -> X ; 5 - X").propensities([[6]])


def test_initial_and_advance_give_the_process():
    starts = MODEL.initial(20_000, seed=1)
    halfway = MODEL.advance(starts, 0, 1, seed=2)
    ends = MODEL.advance(halfway, 1, 3, seed=3)
    assert (halfway[:, 1] == 4).all()
    np.testing.assert_array_equal(starts, MODEL.initial(20_000, seed=1))
    np.testing.assert_array_equal(ends[:, 2], ends[:, 0] - starts[:, 0])
    assert_follows(ends[:, 0].astype(int), stats.poisson.pmf(np.arange(60), 3 + 12))


def test_fractional_counts_keep_their_means():
    ends = rn.parse("X -> Y @ 0").advance(np.tile([2.3, -1], (5000, 1)), 0, 1, seed=1)
    assert set(ends[:, 0]) == {2, 3}
    assert_mean_is(ends, [2.3, 0], within=0.05)


def test_the_density_of_a_row():
    states = np.array([[2.5, 0, 4], [1, 0, 0]])
    expected = stats.poisson.logpmf(3, [4, 0]) + stats.norm.logpdf(1, [2.5, 1], 2)
    np.testing.assert_allclose(MODEL.observation_logpdf(states, 1, [3, 1]), expected)
    assert MODEL.observation_logpdf(states, 1, [np.nan, np.nan]).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.propensities([[1, 2]]), "depend on time, so pass time="),
        (lambda: MODEL.propensities([[1]], 0), "with the columns X, Y, birth"),
        (lambda: MODEL.advance([[1, np.nan]], 0, 1), "no NaN"),
        (lambda: MODEL.advance([[1, 1]], 2, 1), "t0 ≤ t1"),
        (lambda: MODEL.observation_logpdf([[1, 1]], 1, [1, 1]), "states need X, Y, birth"),
        (lambda: MODEL.observation_logpdf([[1, 1, 1]], 1, [1.5, 1]), "'y' is 1.5"),
        (lambda: MODEL.initial(0), "n must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(rn.InputError, match=message):
        call()
