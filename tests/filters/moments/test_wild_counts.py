import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.filters.gaussian.counts import WIDE, log_count_mass
from tests.oracles import table

both = pytest.mark.parametrize("method", ["lna", "gpf"])
DECAY = "X -> 0 @ 0.1\nX = 5\nobserve y ~ "
BINDING = "A + B -> C @ 0.01\nA = 30\nB = 6\nobserve y ~ Binomial(C, 0.5)"


def warnings_of(text, y, method="gpf"):
    with pytest.warns(rn.FilterWarning):
        result = rn.filter(rn.parse(text), table(np.arange(len(y)) + 1, y=y), method)
    return " ".join(result.warnings)


@both
@pytest.mark.parametrize(
    ("text", "y"),
    [
        (DECAY + "Binomial(X, 0.5)", [2, 9]),
        (DECAY + "Binomial(X, 0.5)", [2, 6]),
        (DECAY + "Exactly(X)", [3, 4]),
        (DECAY + "Exactly(X)", [4, 3.5]),
        (DECAY + "Exactly(5 - X)", [2, 1]),
        (BINDING, [1, 7]),
        ("A -> B @ 1\nB ~ Poisson(2)\nA = 9 - B\nobserve y ~ Binomial(B, 0.9)", [6, 10]),
        ("death: X -> 0 @ 0.3\nX = 5\nobserve y ~ Exactly(death)", [0, 6]),
    ],
)
def test_an_impossible_count_is_reported(method, text, y):
    assert "At time 2, y has a value that is impossible" in warnings_of(text, y, method)


@pytest.mark.parametrize(
    ("text", "y"),
    [
        (DECAY + "Binomial(X, 0.5)", [2, 5]),
        (DECAY + "Exactly(X)\nat 1.5: X = X + 4", [4, 7]),
        ("X -> 0 @ 0.1\nX ~ Poisson(5)\nobserve y ~ Binomial(X, 0.5)", [4, 9]),
        ("death: X -> 0 @ 0.3\nX = 5\nobserve y ~ Exactly(death)", [2, 0]),
        ("0 -> X @ 0.02\nX -> 0 @ 1\nobserve y ~ Poisson(X + 0.01)", [0, 1]),
        ("X -> 0 @ 0.1\nX = 100\nobserve y ~ NegativeBinomial(X, 0.3)", [3, 1500]),
    ],
)
def test_a_count_that_is_only_unusual_is_not_reported(text, y):
    assert not rn.filter(rn.parse(text), table([1, 2], y=y), "gpf").warnings


@pytest.mark.parametrize("law", ["Poisson(X)", "Binomial(1000, X / 1000)", "Normal(X, sqrt(X))"])
def test_a_wild_reading_of_a_well_known_count_is_reported(law):
    text = f"X -> 0 @ 1e-4\nX = 100\nobserve y ~ {law}"
    assert "At time 2, y was over 6 sds" in warnings_of(text, [100, 390])


@both
@pytest.mark.parametrize(("rate", "y"), [(1e-12, 0), (1e-12, 1), (0.05, 0), (0.05, 1), (0.4, 0)])
@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
def test_an_exact_count_scores_a_chance_and_not_a_density(method, rate, y):
    model = rn.parse(f"0 -> X @ {rate}\nobserve y ~ Exactly(X)")
    expected = stats.poisson.logpmf(y, rate)
    # The discrete normal shares the Poisson's first two moments, and differs at the second order.
    assert rn.filter(model, table([1], y=[y]), method).loglik == pytest.approx(
        expected, abs=max(2 * rate ** (2 - y), 1e-9)
    )


def test_the_unit_of_an_exact_count_does_not_change_its_chance():
    text = "0 -> X @ 40\nobserve y ~ Exactly({})"
    whole, halved = (rn.parse(text.format(value)) for value in ("X", "0.5 * X + 1"))
    expected = rn.filter(whole, table([1], y=[37]), "gpf").loglik
    assert rn.filter(halved, table([1], y=[19.5]), "gpf").loglik == pytest.approx(expected)


@pytest.mark.parametrize("lean", [0, 1e-9, 0.01, 0.3, 0.5, -0.45])
@pytest.mark.parametrize("excess", [1e-3, 0.02, 0.1, 0.3, 1.2])
def test_the_discrete_normal_has_the_moments_asked_for(lean, excess):
    variance = abs(lean) * (1 - abs(lean)) + excess
    counts = np.arange(-5.0, 20)
    masses = np.exp([log_count_mass(count, 7 + lean, variance) for count in counts])
    moments = [masses @ (counts - 7 - lean) ** power for power in range(3)]
    np.testing.assert_allclose(moments, [1, 0, variance], atol=1e-9)


def test_the_discrete_normal_meets_the_density():
    assert log_count_mass(9.0, 7.3, WIDE) == pytest.approx(stats.norm.logpdf(9, 7.3, WIDE**0.5))


@pytest.mark.parametrize("variance", [1e-20, 1e-3, 0.2])
def test_a_variance_that_no_count_has_is_widened_to_two_neighbours(variance):
    masses = np.exp([log_count_mass(count, 7.4, variance) for count in (7.0, 8.0)])
    np.testing.assert_allclose(masses, [0.6, 0.4], atol=1e-3)


@pytest.mark.parametrize("method", ["lna", "gpf", "gamma-closure", "mixture"])
def test_an_exact_count_that_moves_in_pairs(method):
    model = rn.parse("0 -> 2 X @ 100\nX = 1001\nobserve y ~ Exactly(X)")
    loglik = rn.filter(model, table([1, 2], y=[1201, 1401]), method).loglik
    assert loglik == pytest.approx(2 * stats.poisson.logpmf(100, 100), abs=0.01)
    with pytest.warns(rn.FilterWarning, match="impossible"):
        rn.filter(model, table([1], y=[1200]), method)


def test_the_lna_says_that_it_takes_a_random_switch_at_its_mean():
    model = rn.parse("0 -> G @ 1\n0 -> X ; 100 * (time > 1 + G)\nobserve y ~ Normal(X, 9)")
    with pytest.warns(rn.FilterWarning, match="switches at a time that depends on G"):
        rn.filter(model, table([2], y=[20]), "lna")


@pytest.mark.parametrize("method", ["lna", "gpf"])
@pytest.mark.parametrize(("law", "y"), [("Normal(X, 0.05)", 4), ("Poisson(1 + 20 * decay)", 1)])
def test_a_reading_that_tells_single_counts_apart_is_reported(method, law, y):
    model = rn.parse(f"decay: X -> 0 @ 0.12\nX = 5\nobserve y ~ {law}")
    with pytest.warns(rn.FilterWarning, match="At time 1, the row tells single counts of X"):
        found = rn.filter(model, table([1], y=[y]), method)
    assert rn.filter(model, table([1], y=[y]), "exact").loglik > found.loglik + 1


@pytest.mark.parametrize("law", ["Normal(X, 0.6)", "Exactly(X)"])
def test_a_blunter_reading_or_an_exact_one_is_right_and_quiet(law):
    model = rn.parse(f"X -> 0 @ 0.7\nX = 20\nobserve y ~ {law}")
    found, exact = (rn.filter(model, table([1], y=[9]), each).loglik for each in ("gpf", "exact"))
    assert found == pytest.approx(exact, abs=0.05)
