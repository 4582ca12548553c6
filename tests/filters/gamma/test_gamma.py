import numpy as np
import pytest
from scipy import special, stats
from scipy.integrate import solve_ivp

import rn_ssm as rn
from tests.oracles import table

NETWORK = "X -> 2 X @ 2\n2 X -> 0 ; 0.01 * X * (X - 1)\n"


def moments(method, mean, shape, time, y=np.nan, law="Normal(X, 1)"):
    model = rn.parse(f"{NETWORK}X ~ Gamma({shape}, {shape / mean})\nobserve y ~ {law}")
    result = rn.filter(model, table([time], y=[y]), method)
    return result.mean.item(), result.sd.item() ** 2, result


@pytest.mark.parametrize(
    ("mean", "shape", "drift", "shape_slope", "variance_slope"),
    [(50, 5, 41, 7.29261, -162), (20, 2.5, 29.2, 0.645582, 349.6)],
)
def test_slopes_worked_out_from_the_paper(mean, shape, drift, shape_slope, variance_slope):
    step = 1e-6
    m, v, _ = moments("gamma", mean, shape, step)
    assert (m - mean) / step == pytest.approx(drift, rel=1e-4)
    assert (m * m / v - shape) / step == pytest.approx(shape_slope, rel=1e-4)
    m, v, _ = moments("gamma-closure", mean, shape, step)
    assert (m - mean) / step == pytest.approx(drift, rel=1e-4)
    assert (v - mean**2 / shape) / step == pytest.approx(variance_slope, rel=1e-4)


def test_a_cubic_network_against_the_projection_by_quadrature():
    """E[x] and E[log x] follow the diffusion's generator."""
    rates = {1: lambda x: 30 + 0.01 * x * x, -2: lambda x: 1e-4 * x**3}
    x = np.linspace(0.05, 600, 12_000)
    drift, noise = (sum(a**k * h(x) for a, h in rates.items()) for k in (1, 2))

    def slopes(_, y):
        p = stats.gamma.pdf(x, y[1], scale=y[0] / y[1]) * (x[1] - x[0])
        of_mean, of_log = p @ drift, p @ (drift / x - noise / (2 * x * x))
        return of_mean, (of_log - of_mean / y[0]) / (special.polygamma(1, y[1]) - 1 / y[1])

    mean, shape = solve_ivp(slopes, (0, 1), [40, 10], rtol=1e-8).y[:, -1]
    text = "0 -> X ; 30 + 0.01 * X^2\n2 X -> 0 ; 1e-4 * X^3\nX ~ Gamma(10, 0.25)"
    result = rn.filter(rn.parse(text).with_observations([[1]], 1), table([1], y=[np.nan]), "gamma")
    assert result.mean.item() == pytest.approx(mean, rel=1e-4)
    assert result.sd.item() == pytest.approx(mean / np.sqrt(shape), rel=1e-4)
    assert result.mode.item() == pytest.approx(mean * (1 - 1 / shape), rel=1e-4)


@pytest.mark.parametrize("method", ["gamma", "gamma-closure"])
def test_a_poisson_row_is_conjugate(method):
    mean, variance, result = moments(method, 50, 5, 0, y=31, law="Poisson(X)")
    assert (mean, variance) == pytest.approx((36 / 1.1, 36 / 1.1**2), rel=1e-5)
    assert result.loglik == pytest.approx(stats.nbinom.logpmf(31, 5, 0.1 / 1.1), abs=1e-5)


def test_what_it_cannot_take(sir, school):
    with pytest.raises(rn.InputError, match="one species"):
        rn.filter(sir, school, "gamma")
    with pytest.raises(rn.InputError, match="polynomial"):
        rn.filter(rn.parse("0 -> X ; exp(-X)\nobserve y ~ Poisson(X)"), table([1], y=[1]), "gamma")


@pytest.mark.parametrize("method", ["gamma", "gamma-closure"])
def test_a_count_that_the_molecules_cannot_give(method):
    model = rn.parse("X -> 0 @ 0.1\nX = 5\nobserve y ~ Binomial(X, 0.5)")
    with pytest.warns(rn.FilterWarning) as caught:
        rn.filter(model, table([1], y=[9]), method)
    assert any("y has a value that is impossible" in str(each.message) for each in caught)


@pytest.mark.parametrize("method", ["gamma", "gamma-closure"])
def test_a_wild_row_that_hardly_moves_the_mean(method):
    with pytest.warns(rn.FilterWarning, match="y was over 6 sds"):
        moments(method, 100, 1e5, 0, y=390, law="Poisson(X)")


@pytest.mark.filterwarnings("error::rn_ssm.FilterWarning")
@pytest.mark.parametrize(
    ("mean", "shape", "y", "law"),
    [(100, 1e5, 140, "Poisson(X)"), (2, 3, 11, "Poisson(X)"), (1e4, 4, 1.5e4, "Exactly(X)")],
)
def test_rows_that_are_not_wild(mean, shape, y, law):
    assert moments("gamma-closure", mean, shape, 0, y=y, law=law)[2].loglik < -4


def test_an_all_but_certain_count_has_a_likelihood_of_one():
    model = rn.parse("0 -> X @ 1e-12\nobserve y ~ Exactly(X)")
    assert rn.filter(model, table([1], y=[0]), "gamma-closure").loglik == pytest.approx(0, abs=1e-9)


def test_a_stationary_start():
    model = rn.parse("0 -> X @ 30\nX -> 0 @ 1\nX = 90\nstart stationary\nobserve y ~ Poisson(X)")
    result = rn.filter(model, table([0], y=[np.nan]), "gamma-closure")
    assert (result.mean.item(), result.sd.item() ** 2) == pytest.approx((30, 30), rel=1e-5)


def test_a_fraction_of_a_molecule_does_not_explain_the_rows():
    model = rn.parse("X -> 0 @ 0.1\nX = 1\nobserve y ~ Poisson(1 + 50 * X)")
    assert rn.filter(model, table([1], y=[1]), "gamma-closure").mean.item() < 1e-6
    with pytest.warns(rn.FilterWarning, match="At time 2"):
        rn.filter(model, table([1, 2, 3, 4], y=[1, 50, 52, 48]), "gamma-closure")


def test_the_projection_finds_a_stationary_start_from_a_count_of_0():
    model = rn.parse("0 -> X @ 200\nX -> 0 @ 1\nstart stationary\nobserve y ~ Poisson(X)")
    result = rn.filter(model, table([1], y=[np.nan]), "gamma")
    assert result.mean.item() == pytest.approx(200, rel=1e-4)
    assert result.sd.item() == pytest.approx(200**0.5, rel=0.01)
