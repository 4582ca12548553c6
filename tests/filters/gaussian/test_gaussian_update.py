import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import table

pytestmark = pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")


def poisson(y, u):
    return stats.poisson.logpmf(y, u.clip(0))


CASES = [
    ("Poisson(X)", poisson, 30, 5, 24),
    ("Poisson(X)", poisson, 2, 4, 0),
    ("Poisson(X)", poisson, 0, 3, 1),
    ("Poisson(X)", poisson, 5, 1, 400),
    ("Poisson(X)", poisson, 5000, 3000, 4),
    ("Poisson(0.2 * X + 3)", lambda y, u: poisson(y, 0.2 * u + 3), 1e5, 3e4, 31000),
    (
        "NegativeBinomial(X / 2, 3)",
        lambda y, u: stats.nbinom.logpmf(y, 3, 3 / (3 + u.clip(0) / 2)),
        40,
        15,
        9,
    ),
    ("NegativeBinomial(X, 1e12)", poisson, 30, 5, 24),
    (
        "Binomial(50, X / 100)",
        lambda y, u: stats.binom.logpmf(y, 50, (u / 100).clip(0, 1)),
        80,
        15,
        44,
    ),
    (
        "LogNormal(log(2 * X + 1), 0.1)",
        lambda y, u: stats.lognorm.logpdf(y, 0.1, scale=(2 * u + 1).clip(1e-99)),
        20,
        12,
        70,
    ),
    ("Normal(X, 1 + X / 10)", lambda y, u: stats.norm.logpdf(y, u, 1 + u / 10), 90, 6, 70),
    ("Normal((X - 50)^2, 9)", lambda y, u: stats.norm.logpdf(y, (u - 50) ** 2, 9), 52, 8, 100),
    # Narrow peaks beside wide plateaus, and a law that an even grid would alias.
    ("Normal(min(X, 60), 2)", lambda y, u: stats.norm.logpdf(y, u.clip(None, 60), 2), 900, 200, 9),
    (
        "Poisson(20 + 10 * sin(X / 9))",
        lambda y, u: poisson(y, 20 + 10 * np.sin(u / 9)),
        4106,
        339,
        11,
    ),
]


@pytest.mark.parametrize(("law", "density", "m", "s", "y"), CASES)
def test_quadrature_matches_a_fine_grid(law, density, m, s, y):
    model = rn.parse(f"X -> 0 @ 1\nX ~ Normal({m}, {s})\nobserve y ~ {law}")
    result = rn.filter(model, table([0], y=[y]), "gpf")

    u, du = np.linspace(m - 12 * s, m + 25 * s, 400_001, retstep=True)
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(density(y, u), nan=-np.inf) + stats.norm.logpdf(u, m, s)
    weights = np.exp(scores - scores.max())
    mean = np.average(u, weights=weights)
    sd = np.sqrt(np.average((u - mean) ** 2, weights=weights))
    assert result.loglik == pytest.approx(scores.max() + np.log(weights.sum() * du), abs=1e-5)
    assert result.mean.item() == pytest.approx(max(mean, 0), abs=1e-4 * sd)
    assert result.sd.item() == pytest.approx(sd, rel=1e-4)


def test_poisson_of_a_combination_moves_every_species_along_its_covariance():
    starts = "A -> B @ 1\nA ~ Normal(20, 3)\nB ~ Normal(10, 2)\nrho = 0.5\n"
    both = rn.parse(starts + "observe y ~ Poisson(rho * (A + 2 * B))")
    alone = rn.parse("U -> 0 @ 1\nU ~ Normal(40, 5)\nobserve y ~ Poisson(U / 2)")
    pair, u = (rn.filter(model, table([0], y=[27]), "lna") for model in (both, alone))
    Qg = np.array([9, 8])
    assert pair.loglik == pytest.approx(u.loglik)
    np.testing.assert_allclose(pair.mean[0], [20, 10] + Qg * (u.mean.item() - 40) / 25, rtol=1e-6)
    np.testing.assert_allclose(
        pair.sd[0] ** 2, [9, 4] - Qg**2 * (25 - u.sd.item() ** 2) / 625, rtol=1e-6
    )


def test_a_cell_that_the_others_determine_adds_nothing_or_is_impossible():
    text = "A <-> B @ 1, 2\nA = 100\nobserve a ~ Exactly(A)\n"
    data = table([1, 2], a=[70, 61], b=[30, 39])
    both = rn.parse(text + "observe b ~ Exactly(B)")
    assert rn.filter(both, data, "lna").loglik == rn.filter(rn.parse(text), data, "lna").loglik
    with pytest.raises(rn.FilterError, match="At time 2, b = 40 is impossible"):
        rn.filter(both, data.assign(b=[30, 40]), "lna")


def test_clipping_a_negative_mean_is_reported_and_keeps_the_total():
    model = rn.parse("A <-> B @ 0.1, 1\nA = 20\nobserve y ~ Normal(B, 0.5)")
    with pytest.warns(rn.FilterWarning, match="At time 1, the mean of B fell below 0"):
        result = rn.filter(model, table([1, 2], y=[-2, 1]), "lna")
    assert result.mean.sel(time=1, species="B") == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(result.mean.sum("species"), 20)


@pytest.mark.parametrize("method", ["lna", "gpf", "mixture"])
@pytest.mark.parametrize(
    ("reading", "cell", "chance"),
    [
        ("X", "<38", stats.binom.cdf(37, 80, 0.5)),
        ("X", "<=38", stats.binom.cdf(38, 80, 0.5)),
        ("X", ">43", stats.binom.sf(43, 80, 0.5)),
        ("X", ">=43", stats.binom.sf(42, 80, 0.5)),
        ("X", "<37.2", stats.binom.cdf(37, 80, 0.5)),
        ("3 * X + 1", "<115", stats.binom.cdf(37, 80, 0.5)),
        ("80 - X", ">42", stats.binom.cdf(37, 80, 0.5)),
    ],
)
def test_a_bound_on_an_exact_count_falls_between_two_counts(method, reading, cell, chance):
    model = rn.parse(f"X -> 0 @ log(2)\nX = 80\nobserve y ~ Exactly({reading})")
    found = rn.filter(model, table([1], y=[cell]), method).loglik
    # Half a count more or less changes it by 0.12.
    assert found == pytest.approx(np.log(chance), abs=0.02)
