"""The polynomial projection filters, against matrix exponentials and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import rn_ssm as rn
from tests.oracles import rate_matrix, table


def test_an_impossible_row():
    model = rn.parse("X -> 0 @ 1\nX = 10\nobserve y ~ Exactly(X)")
    with pytest.raises(rn.FilterError, match="At time 2, y = 7 is impossible"):
        rn.filter(model, table([1, 2], y=[5, 7]), "qpf")


def test_two_free_species_are_refused(sir, school):
    with pytest.raises(rn.InputError, match="one free species.*'gpf'"):
        rn.filter(sir, school, "qpf")


def test_a_conserved_total_leaves_one_free_species():
    model = rn.parse("S + I -> 2 I @ 0.01\nI -> S @ 1\nS = 290\nI = 10\nobserve y ~ Poisson(I)")
    data = rn.simulate(model, range(1, 8), seed=2).data(0)
    exact, projected = rn.filter(model, data, "exact"), rn.filter(model, data, "ppf:8")
    np.testing.assert_allclose(projected.mean.sum("species"), 300)
    np.testing.assert_allclose(projected.mean, exact.mean, atol=0.05)


def test_the_support_follows_growth():
    model = rn.parse("X -> 2 X @ 1\nX = 30\nobserve y ~ Normal(X, 5)")
    result = rn.filter(model, table([4], y=[np.nan]), "qpf")
    assert result.mean.item() == pytest.approx(30 * np.e**4, rel=2e-3)
    assert result.sd.item() == pytest.approx(np.sqrt(30 * np.e**4 * (np.e**4 - 1)), rel=0.01)


def test_degree_two_is_the_gaussian_projection_far_from_the_boundary():
    text = "0 -> X @ 2000\n2 X -> X @ 0.004\nX ~ Normal(900, 30)\nobserve y ~ Normal(X, 40)"
    model = rn.parse(text)
    data = rn.simulate(model, np.arange(1, 11) / 5, seed=1).data(0)
    quadratic, gaussian = rn.filter(model, data, "ppf:2"), rn.filter(model, data, "gpf")
    assert quadratic.loglik == pytest.approx(gaussian.loglik, abs=0.01)
    np.testing.assert_allclose(quadratic.mean, gaussian.mean, atol=0.1)
    np.testing.assert_allclose(quadratic.sd, gaussian.sd, rtol=2e-3)


@pytest.mark.slow
def test_higher_degrees_approach_the_exact_filter_on_the_bistable_switch():
    model = rn.catalog.model("bistable")
    jumps = [
        (1, lambda x: 2250 + 0.18 * x * (x - 1)),
        (-1, lambda x: 37.5 * x + 0.00025 * x * (x - 1) * (x - 2)),
    ]
    counts, step = np.arange(801), linalg.expm(rate_matrix(800, jumps))
    limits = {"exact": 1e-5, "ppf:8": 0.3, "ppf:6": 1.6, "qpf": 11}
    paths, errors = rn.simulate(model, range(1, 101), n=4, seed=1), []
    for data in map(paths.data, range(4)):
        belief, means = np.diff(stats.norm.cdf(np.arange(802) - 0.5, 106, 10)), []
        for y in data["y"]:
            belief = belief @ step * stats.norm.pdf(y, counts, np.sqrt(3000))
            means.append((belief := belief / belief.sum()) @ counts)
        errors.append([rn.filter(model, data, method).mean[:, 0] - means for method in limits])
    distances = np.sqrt(np.square(errors).mean(axis=(0, 2)))
    np.testing.assert_array_less(distances, [*limits.values()])
    # Each two degrees more cut the distance to less than a third.
    np.testing.assert_array_less(3 * distances[:-1], distances[1:])


def test_a_rate_that_falls_to_zero_closes_the_lattice():
    model = rn.parse("0 -> X ; 60 - X\nobserve y ~ Poisson(X)")
    result = rn.filter(model, table([2], y=[np.nan]), "ppf:6")
    assert result.mean.item() == pytest.approx(60 * -np.expm1(-2), rel=1e-3)


def test_an_improbable_count_is_kept_for_later_rows():
    model = rn.parse("X -> 0 @ 0.1\nX = 1\nobserve y ~ Poisson(1 + 50 * X)")
    y = [1, 50, 52, 48]
    with pytest.warns(rn.FilterWarning, match="At time 2"):
        result = rn.filter(model, table([1, 2, 3, 4], y=y), "qpf")
    assert result.loglik == pytest.approx(stats.poisson.logpmf(y, 51).sum() - 0.4, abs=1e-3)


def test_a_count_that_has_underflowed_is_not_missed_in_silence():
    model = rn.parse("X -> 0 @ 0.1\nX = 1\nobserve y ~ Normal(50 * X, 1)")
    with pytest.warns(rn.FilterWarning, match="At time 2.*compare with 'exact'"):
        rn.filter(model, table([1, 2, 3], y=[0, 50, 50]), "qpf")


@pytest.mark.parametrize("rate", ["30", "30 * (1 + sin(time))"])
def test_a_series_is_not_changed_by_those_before_it(rate):
    model = rn.parse(f"0 -> X ; {rate}\nX -> 0 @ 1\nobserve y ~ Poisson(X)")
    second = table([1, 2, 3], y=[18, 35, 41])
    both = pd.concat({"a": table([1, 2, 3], y=[30, 45, 30]), "b": second}, names=["cell"])
    together = rn.filter(model, both, "qpf").mean.sel(cell="b")
    np.testing.assert_array_equal(together, rn.filter(model, second, "qpf").mean)


def test_a_hopeless_interval_is_refused_at_its_start():
    model = rn.parse("0 -> X @ 2e10\nX -> 0 @ 1e9\nobserve y ~ Poisson(X)")
    with pytest.raises(rn.FilterError, match=r"At time .*e-0[56], .* more than 2,000,000 steps"):
        rn.filter(model, table([1e5], y=[18]), "qpf")
