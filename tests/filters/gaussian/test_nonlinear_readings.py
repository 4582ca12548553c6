import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.filters.gaussian.update import condition, row_update
from rn_ssm.filters.moments.belief import Moments
from rn_ssm.model.model import bind
from tests.oracles import table

pytestmark = pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")

MEAN = np.array([60.0, 40.0, 50.0])
COVARIANCE = np.array([[81.0, -20, 15], [-20, 49, 10], [15, 10, 36]])


def conditioned(law, row, mean=MEAN, covariance=COVARIANCE, columns="y"):
    bound = bind(rn.parse(f"A -> B @ 1\nB -> C @ 1\nw = 2\nobserve {columns} ~ {law}"))
    belief = Moments.of(mean, covariance, np.empty(0))
    update = row_update(bound.network)
    loglik, _, _ = condition(update, belief.moments, 0.0, np.array(row, float), bound.theta)
    return loglik, belief.mean, belief.covariance


def on_a_grid(log_density, mean, covariance, points):
    size = len(mean)
    z = np.array(np.meshgrid(*[np.linspace(-7, 7, points)] * size)).reshape(size, -1)
    x = mean[:, None] + np.linalg.cholesky(covariance) @ z
    prior = np.exp(-(z**2).sum(axis=0) / 2)
    with np.errstate(all="ignore"):
        weights = prior / prior.sum() * np.exp(np.nan_to_num(log_density(*x), nan=-np.inf))
    return np.log(weights.sum()), x @ weights / weights.sum(), np.cov(x, aweights=weights, ddof=0)


def assert_close(found, expected, tolerance=2e-4):
    loglik, mean, covariance = expected
    size, sds = len(mean), np.sqrt(covariance.diagonal())
    assert found[0] == pytest.approx(loglik, abs=tolerance)
    np.testing.assert_allclose((found[1][:size] - mean) / sds, 0, atol=tolerance)
    errors = (found[2][:size, :size] - covariance) / np.outer(sds, sds)
    np.testing.assert_allclose(errors, 0, atol=tolerance)


def normal(y, mean, sd):
    return stats.norm.logpdf(y, mean, sd)


TWO_SPECIES = [
    ("Normal(100 * B / (A + B), 3)", 47, lambda y, a, b: normal(y, 100 * b / (a + b), 3)),
    ("Normal(100 * B / (A + B), 0.3)", 24, lambda y, a, b: normal(y, 100 * b / (a + b), 0.3)),
    ("Poisson(A * B / w)", 1500, lambda y, a, b: stats.poisson.logpmf(y, a * b / 2)),
    ("Normal(A, 1 + B / 4)", 85, lambda y, a, b: normal(y, a, 1 + b / 4)),
    ("Binomial(200, B / (A + B))", 61, lambda y, a, b: stats.binom.logpmf(y, 200, b / (a + b))),
    ("LogNormal(log(A / B), 0.1)", 2, lambda y, a, b: stats.lognorm.logpdf(y, 0.1, scale=a / b)),
    # A kink, and a ring that folds under any straight line.
    ("Normal(min(A, B + 15), 2)", 52, lambda y, a, b: normal(y, np.minimum(a, b + 15), 2)),
    (
        "Normal((A - 58)^2 + (B - 41)^2, 20)",
        150,
        lambda y, a, b: normal(y, (a - 58) ** 2 + (b - 41) ** 2, 20),
    ),
]


@pytest.mark.parametrize(("law", "y", "density"), TWO_SPECIES)
def test_a_law_of_two_species_matches_a_fine_grid(law, y, density):
    expected = on_a_grid(lambda *x: density(y, *x), MEAN[:2], COVARIANCE[:2, :2], 601)
    assert_close(conditioned(law, [y]), expected)


@pytest.mark.parametrize("y", [9, 58.6, 97])
def test_a_share_of_a_few_molecules_has_its_pole_inside_the_belief(y):
    mean, covariance = np.array([3.2, 1.9, 0]), np.diag([3.0, 2, 0])
    expected = on_a_grid(
        lambda a, b: normal(y, 100 * b / (a + b + 0.1), 3), mean[:2], covariance[:2, :2], 1000
    )
    law = "Normal(100 * B / (A + B + 0.1), 3)"
    assert_close(conditioned(law, [y], mean, covariance), expected, 5e-3)


def test_arguments_may_depend_on_different_combinations():
    def density(a, b, c):
        return stats.nbinom.logpmf(40, c / 5, c / 5 / (c / 5 + a * b / 100))

    expected = on_a_grid(density, MEAN, COVARIANCE, 61)
    assert_close(conditioned("NegativeBinomial(A * B / 100, C / 5)", [40]), expected)


def test_sums_of_species_count_as_one_combination_each():
    expected = on_a_grid(lambda a, b, c: normal(0.4, c / (a + 2 * b), 0.05), MEAN, COVARIANCE, 81)
    assert_close(conditioned("Normal(C / (A + w * B), 0.05)", [0.4]), expected)


def test_a_share_of_a_conserved_total_is_a_linear_reading():
    text = "A <-> B @ 1, 2\nA = 200\nobserve y ~ Normal({}, 3)"
    data = table([0, 1, 2], y=[1, 30, 37])
    share, linear = (
        rn.smooth(rn.parse(text.format(x)), data, "gpf") for x in ("100*B/(A+B)", "B/2")
    )
    assert share.loglik == pytest.approx(linear.loglik, abs=1e-6)
    np.testing.assert_allclose(share.mean, linear.mean, atol=1e-5)
    np.testing.assert_allclose(share.sd, linear.sd, atol=1e-5)


def test_a_species_that_is_known_leaves_the_others():
    covariance = np.diag([0.0, 49, 0])
    found = conditioned("Normal(A * B / C, 2)", [55], covariance=covariance)
    assert found[0] == pytest.approx(normal(55, 48, np.hypot(1.2 * 7, 2)))
    np.testing.assert_array_equal(found[1][[0, 2]], [60, 50])


@pytest.mark.parametrize("row", [[0.45, 2100], [np.nan, 2100]])
def test_a_joint_normal_may_have_nonlinear_means(row):
    V = np.array([[0.01, 20], [20, 250000]])

    def share(a, b):
        return normal(row[0], b / (a + b), 0.1)

    def product_given_share(a, b):
        if np.isnan(row[0]):
            return normal(row[1], a * b, 500)
        misses = np.array(row) - np.column_stack([b / (a + b), a * b])
        return stats.multivariate_normal(cov=V).logpdf(misses) - share(a, b)

    # Cells are taken one at a time, so the second meets a Gaussian fitted after the first.
    first = (0, MEAN[:2], COVARIANCE[:2, :2])
    if not np.isnan(row[0]):
        first = on_a_grid(share, *first[1:], 201)
    loglik, *moments = on_a_grid(product_given_share, *first[1:], 201)
    law = f"MultivariateNormal([B / (A + B), A * B], {V.tolist()})"
    assert_close(conditioned(law, row, columns="u, v"), (first[0] + loglik, *moments))


def test_a_law_of_many_species_matches_its_closed_form():
    size = 8
    lines = [f"X{i} -> 0 @ 1\nX{i} ~ Normal(50, 4)" for i in range(size)]
    law = " + ".join(f"X{i}^2" for i in range(size))
    model = rn.parse("\n".join([*lines, f"observe y ~ Normal({law}, 300)"]))
    total = np.linspace(1e4, 3e4, 4001)
    joint = stats.ncx2.pdf(total, size, size * 2500 / 16, scale=16) * stats.norm.pdf(
        22e3, total, 300
    )
    loglik = rn.filter(model, table([0], y=[22e3]), "gpf").loglik
    assert loglik == pytest.approx(np.log(5 * joint.sum()), abs=1e-3)


@pytest.mark.parametrize("method", ["lna", "gpf"])
def test_a_series_of_shares_is_close_to_the_exact_filter(method):
    text = "0 -> A @ 30\nA -> B @ 1\nB -> 0 @ 1.5\nA = 30\nB = 20\n"
    model = rn.parse(text + "observe y ~ Normal(100 * B / (A + B), 3)")
    data = table([0.5, 1, 1.5, 2], y=[45, 33, 38, 49])
    found, exact = (rn.filter(model, data, each) for each in (method, "exact"))
    assert found.loglik == pytest.approx(exact.loglik, abs=0.15)
    assert (abs(found.mean - exact.mean) / exact.sd).max() < 0.1


def test_an_exact_nonlinear_reading_is_refused_with_its_line():
    model = rn.parse("A -> B @ 1\nA = 9\nobserve y ~ Exactly(A * B)")
    with pytest.raises(rn.InputError, match="line 3: a Gaussian filter cannot use.*'bootstrap'"):
        rn.filter(model, table([1], y=[20]), "gpf")
