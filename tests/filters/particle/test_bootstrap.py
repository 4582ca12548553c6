import tracemalloc

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from tests import oracles
from tests.oracles import assert_mean_is, table


@pytest.mark.slow
def test_is_unbiased_for_the_exact_likelihood(sir, school):
    runs = [rn.filter(sir, school, "bootstrap:2000", seed=seed) for seed in range(150)]
    assert_mean_is([np.exp(each.loglik - oracles.SCHOOL_LOGLIK) for each in runs], 1)
    # The references are rounded, and a weighted sd is biased by about sd / particles.
    assert_mean_is([each.mean.values[:, 1] for each in runs], oracles.SCHOOL_MEAN, slack=0.05)
    assert_mean_is([each.sd.values[:, 1] for each in runs], oracles.SCHOOL_SD, slack=0.02)


def test_quantiles_and_mode_match_the_master_equation():
    model = rn.parse("0 -> X @ 3\nX -> 0 @ 1\nobserve y ~ Poisson(X)")
    x, generator = np.arange(41), oracles.rate_matrix(40, [(1, lambda x: 3), (-1, lambda x: x)])
    _, beliefs = oracles.lattice_filter(
        np.eye(41)[0], generator, [1, 2], stats.poisson.pmf([[1], [6]], x)
    )
    result = rn.filter(model, table([1, 2], y=[1, 6]), "bootstrap:100000", seed=1)
    assert result.mode.values.ravel().tolist() == beliefs.argmax(axis=1).tolist()
    for q in (0.1, 0.5, 0.9):
        expected = (beliefs.cumsum(axis=1) < q).sum(axis=1)
        assert result.quantile(q).values.ravel().tolist() == expected.tolist()


def test_a_seed_repeats_and_leaves_numpys_state_alone(sir, school):
    np.random.seed(1)
    first, again, other = (rn.filter(sir, school, "bootstrap", seed=s).loglik for s in (4, 4, 5))
    assert first == again != other
    assert np.random.random() == np.random.RandomState(1).random()


def test_memory_grows_with_neither_events_nor_rows():
    def peak(rate, rows):
        model = rn.parse(f"0 -> X @ {rate}\nX -> 0 @ {rate / 10}\nobserve y ~ Poisson(X + 5)")
        data = table(np.arange(rows), y=12)
        rn.filter(model, data, "bootstrap:100", seed=1)
        tracemalloc.start()
        rn.filter(model, data, "bootstrap:20000", seed=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    base = peak(2, 5)
    assert base < 20_000 * 8 * 12
    assert max(peak(500, 5), peak(2, 50)) < 1.3 * base


def test_a_collapse_is_reported(sir, school):
    data = school.assign(in_bed=school["in_bed"].where(school.index != 12, 300))
    with pytest.warns(
        rn.FilterWarning, match="At time 12, the 200 particles had an effective sample size of only"
    ):
        rn.filter(sir, data, "bootstrap:200", seed=1)


def test_a_negative_mean_in_an_observation_names_its_line():
    model = rn.parse("X -> 0 @ 9\nX = 5\nobserve y ~ Poisson(X - 1)")
    with pytest.raises(rn.InputError, match=r"line 3: the mean of Poisson\(X - 1\).* at X = 0"):
        rn.filter(model, table([3], y=[0]), "bootstrap:50", seed=1)


def test_particles_that_have_all_lost_the_state_say_so():
    model = rn.parse("X -> 0 @ 0.1\nX = 1\nobserve y ~ Poisson(1 + 50 * X)")
    with pytest.warns(rn.FilterWarning, match="At time 2, the row is far from all 1000 particles"):
        rn.filter(model, table([1, 2, 3, 4], y=[1, 50, 52, 48]), "bootstrap", seed=1)
