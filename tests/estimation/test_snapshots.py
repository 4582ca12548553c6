import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import rn_ssm as rn
from tests.own_filters import Kalman

BIRTH_DEATH = rn.parse("0 -> X @ k\nX -> 0 @ 1\nk = 20\nobserve y ~ Normal(X, 4)")
TELEGRAPH = rn.parse("""
    0 -> G ; on * (1 - G)
    G -> 0 @ off
    G -> G + M @ burst
    M -> 0 @ 1
    on = 0.5
    off = 1.5
    burst = 30
    observe y ~ Exactly(M)
""")


def cells(times, values):
    index = pd.MultiIndex.from_arrays([range(len(values)), times], names=["cell", "time"])
    return pd.DataFrame({"y": values}, index)


def test_each_time_is_predicted_once():
    predicted = []

    class Counted(Kalman):
        def predict(self, belief, t0, t1, rng):
            predicted.append(t1)
            return super().predict(belief, t0, t1, rng)

    data = cells([1, 2, 1, 2, 1, 3], [12, 15, 14, 15, 12, 20])
    rn.filter(BIRTH_DEATH, data, Counted)
    rn.Likelihood(BIRTH_DEATH, data, Counted, ["k"])([20])
    assert predicted == [1, 2, 3] * 2


def test_series_with_the_same_own_values_share_too():
    predicted = []

    class Counted(Kalman):
        def predict(self, belief, t0, t1, rng):
            predicted.append(self.model.params["k"])
            return super().predict(belief, t0, t1, rng)

    model = BIRTH_DEATH.with_params(k={0: 10, 1: 30, 2: 10, 3: 30})
    result = rn.filter(model, cells([1] * 4, [6, 20, 6, 20]), Counted)
    assert predicted == [10, 30]
    low, high, *others = result.mean.values.ravel()
    assert (low < 7 < 18 < high, others) == (True, [low, high])


@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
@pytest.mark.parametrize("method", ["gpf", "exact"])
def test_sharing_changes_no_result_even_for_an_outlier(method):
    data = cells([1, 1, 1, 1, 2], [12, 12, np.nan, 70, 15])
    together = rn.filter(BIRTH_DEATH, data, method)
    apart = [rn.filter(BIRTH_DEATH, data.loc[cell], method) for cell in range(5)]
    assert together.loglik == pytest.approx(sum(each.loglik for each in apart), abs=1e-3)
    means = [each.mean.item() for each in apart]
    np.testing.assert_allclose(together.to_dataframe()["mean"], means, rtol=1e-4)


def test_an_impossible_cell_is_named():
    with pytest.raises(rn.FilterError, match="In cell 1: At time 0"):
        rn.filter(TELEGRAPH, cells([0, 0], [0, 3]), "exact")


def test_telegraph_cells_match_the_poisson_beta_law():
    rng = np.random.default_rng(1)
    counts = rng.poisson(30 * rng.beta(0.5, 1.5, 2000))
    nodes, weights = special.roots_sh_jacobi(80, 0.5 + 1.5 - 1, 0.5)
    masses = stats.poisson.pmf(counts[:, None], 30 * nodes) @ weights / weights.sum()
    result = rn.filter(TELEGRAPH, cells(np.full(2000, 30), counts), "exact")
    assert result.loglik == pytest.approx(np.log(masses).sum(), abs=1e-3)
