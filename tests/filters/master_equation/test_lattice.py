"""The exact and polynomial filters, against matrix exponentials."""

import numpy as np
import pytest
from scipy import linalg, stats

import rn_ssm as rn
from rn_ssm.filters.master_equation import lattice
from rn_ssm.filters.master_equation import solver as master_equation
from tests.oracles import (
    SCHOOL_LOGLIK,
    SCHOOL_MEAN,
    SCHOOL_SD,
    lattice_filter,
    rate_matrix,
    table,
)

X = np.arange(251)
LOGISTIC = "X -> 2 X @ 1\n0 -> X @ 2\n2 X -> X @ 0.04\nX = 20\n"
GENERATOR = rate_matrix(250, [(1, lambda x: x + 2), (-1, lambda x: 0.02 * x * (x - 1))])
LAWS = {
    "Normal(2 * X + 5, 8)": lambda y: stats.norm.pdf(y, 2 * X + 5, 8),
    "Normal(X, sqrt(X + 1))": lambda y: stats.norm.pdf(y, X, np.sqrt(X + 1)),
    "LogNormal(log(3 * X + 10), 0.2)": lambda y: stats.lognorm.pdf(y, 0.2, scale=3 * X + 10),
    "Poisson(0.6 * X)": lambda y: stats.poisson.pmf(y, 0.6 * X),
    "NegativeBinomial(X, 12)": lambda y: stats.nbinom.pmf(y, 12, 12 / (12 + X)),
    "Binomial(X, 0.7)": lambda y: stats.binom.pmf(y, X, 0.7),
    "Exactly(X)": lambda y: 1.0 * (y == X),
}
# The error allowed in the log-likelihood, and in the means in sds: that of each family.
SLACK = {"exact": 1e-6, "ppf:6": 0.02, "qpf": 0.05, "gpf": 0.3, "lna": 0.3, "bridge:5000": 0.15}


def case(law, rows=8):
    model = rn.parse(f"{LOGISTIC}observe y ~ {law}")
    data = rn.simulate(model, np.arange(1, rows + 1) * 0.7, seed=4).data(0)
    likelihoods = [LAWS[law](y) for y in data["y"]]
    return (
        model,
        data,
        likelihoods,
        *lattice_filter(1.0 * (X == 20), GENERATOR, data.index, likelihoods),
    )


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("method", SLACK)
def test_every_law(method, law):
    model, data, _, loglik, beliefs = case(law)
    result, mean = rn.filter(model, data, method, seed=1), beliefs @ X
    sd = np.sqrt((beliefs @ X**2 - mean**2).clip(0))
    assert result.loglik == pytest.approx(loglik, abs=SLACK[method])
    np.testing.assert_array_less(abs(result.mean[:, 0] - mean), SLACK[method] * sd + 1e-6)
    if method == "exact":
        assert result.mode[:, 0].values.tolist() == beliefs.argmax(axis=1).tolist()
        expected = (beliefs.cumsum(axis=1) < 0.3).sum(axis=1)
        assert result.quantile(0.3)[:, 0].values.tolist() == expected.tolist()


@pytest.mark.parametrize("method", [*SLACK, "bootstrap:20000"])
def test_smoothers_against_forward_and_backward_sums(method):
    model, data, likelihoods, _, beliefs = case("Poisson(0.6 * X)", rows=6)
    step, beta, smoothed = linalg.expm(0.7 * GENERATOR), np.ones(len(X)), []
    for belief, likelihood in zip(beliefs[::-1], likelihoods[::-1], strict=True):
        smoothed.insert(0, belief * beta / (belief @ beta))
        beta = step @ (beta * likelihood)
    mean, sd = smoothed @ X, np.sqrt(smoothed @ X**2 - (smoothed @ X) ** 2)
    result = rn.smooth(model, data, method, seed=1)
    slack = min(SLACK.get(method, 0.1), 0.15)
    assert abs(beliefs @ X - mean).max() > 0.2 * sd.max()
    np.testing.assert_array_less(abs(result.mean[:, 0] - mean), slack * sd)
    np.testing.assert_allclose(result.sd[:, 0], sd, rtol=slack)


def test_the_boarding_school(sir, school):
    result = rn.filter(sir, school, "exact")
    assert result.loglik == pytest.approx(SCHOOL_LOGLIK, abs=1e-4)
    np.testing.assert_allclose(result.mean.sel(species="I"), SCHOOL_MEAN, rtol=2e-4, atol=0.006)
    np.testing.assert_allclose(result.sd.sel(species="I"), SCHOOL_SD, atol=0.006)
    assert 0 < result.diagnostics["truncation_error"] < 1e-5


def test_eyam():
    model, data = rn.catalog.model("eyam"), rn.catalog.data("eyam")
    assert rn.filter(model, data, "exact").loglik == pytest.approx(-40.58193, abs=1e-5)


@pytest.mark.parametrize("count", [0, 60, 150])
def test_a_surprising_row_grows_the_set(count):
    model = rn.parse("0 -> X @ 10\nobserve y ~ Exactly(X)")
    result = rn.filter(model, table([1, 2], y=[np.nan, count]), "exact")
    assert result.loglik == pytest.approx(stats.poisson.logpmf(count, 20), abs=1e-5)


@pytest.mark.parametrize("method", ["exact", "qpf"])
def test_an_impossible_row(method):
    model = rn.parse("X -> 0 @ 1\nX = 10\nobserve y ~ Exactly(X)")
    with pytest.raises(rn.FilterError, match="At time 2, y = 7 is impossible"):
        rn.filter(model, table([1, 2], y=[5, 7]), method)


def test_too_many_states_are_refused(monkeypatch):
    monkeypatch.setattr(lattice, "MAX_STATES", 20_000)
    with pytest.raises(rn.FilterError, match="limit of 20,000 states.*'gpf'"):
        rn.filter(rn.catalog.model("limit_cycle"), table([1], y=[400]), "exact")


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
    np.testing.assert_array_less(np.sqrt(np.square(errors).mean(axis=(0, 2))), [*limits.values()])


def test_a_hopeless_network_is_refused_before_it_is_solved(monkeypatch):
    rooms, empty_table = [], master_equation.empty_table
    monkeypatch.setattr(master_equation, "empty_table", lambda n: rooms.append(n) or empty_table(n))
    with pytest.raises(rn.FilterError, match="time 1.*limit.*'gpf'"):
        rn.filter(rn.catalog.model("limit_cycle"), table([1], y=[400]), "exact")
    assert max(rooms) < lattice.MAX_STATES / 10
