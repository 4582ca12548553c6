from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import table

both = pytest.mark.parametrize("method", ["lna", "gpf"])
SIR = """
infection: S + I -> 2 I ; beta * S * I / 1e5 * w
I -> 0 @ 0.5
S -> 0 @ 0.05
w ~ GammaNoise(0.1)
S = 99000
I = 1000
beta = 1.2
step 0.5
observe y ~ NegativeBinomial(infection, 50)
"""
DRIFTING = """
infection: S + I -> 2 I ; exp(z) * S * I / 1e6
I -> 0 @ 0.25
S = 1e6
I = 2000
z = -1.3
step 0.25
observe y ~ NegativeBinomial(infection / 2, 200)
"""
WALK = "z ~ RandomWalk(0.03)"


def moments_at(text, times, method, species="X"):
    model = rn.parse(f"{text}\nobserve y ~ Normal({species}, 1)")
    result = rn.filter(model, table(times, y=np.nan), method)
    return result.mean.sel(species=species).values, result.sd.sel(species=species).values ** 2


@both
def test_steps_of_immigration_and_competing_deaths_have_their_closed_form(method):
    text = "0 -> X @ 30\nX -> 0 @ 1\nX -> Y @ 3\nX = 200\nstep 0.4"
    # One unit of time has three steps. Arrivals do not die in the step in which they come.
    alive = np.exp(-4 / 3)
    arrivals = 10 * (1 + alive + alive**2)
    mean, variance = moments_at(text, [1], method)
    assert mean == pytest.approx(200 * alive**3 + arrivals)
    assert variance == pytest.approx(200 * alive**3 * (1 - alive**3) + arrivals)
    moved = 0.75 * (1 - alive**3)
    late = 0.75 * 10 * (2 - alive - alive**2)
    expected = [200 * moved + late], [200 * moved * (1 - moved) + late]
    np.testing.assert_allclose(moments_at(text, [1], method, "Y"), expected)


@pytest.mark.parametrize("sigma", [0, 1e-4, 0.7])
def test_noisy_death_has_the_moments_of_a_gamma_time_change(sigma):
    text = f"X -> 0 ; 1.5 * X * w\nw ~ GammaNoise(sigma)\nsigma = {sigma}\nX = 80\nstep 0.25"

    def surviving(molecules):
        x = 1.5 * molecules
        return np.exp(-2 * np.log1p(x * sigma**2) / sigma**2) if sigma else np.exp(-2 * x)

    mean, variance = moments_at(text, [2], "gpf")
    assert mean == pytest.approx(80 * surviving(1))
    assert variance == pytest.approx(80 * 79 * surviving(2) + mean - mean**2)


@both
@pytest.mark.parametrize("step", ["", "step 0.3"])
def test_a_shared_noise_correlates_its_reactions(method, step):
    text = f"0 -> X ; 20 * w\n0 -> Y ; 5 * w\nw ~ GammaNoise(0.5)\n{step}\n"
    model = rn.parse(text + "observe y ~ Normal(X + Y, 1)")
    sd = np.sqrt(2 * (25 + 0.25 * 25**2) + 1)
    found = rn.filter(model, table([2], y=[70]), method).loglik
    assert found == pytest.approx(stats.norm.logpdf(70, 50, sd))


def test_noise_in_continuous_time_grows_with_the_second_moment():
    # With V = E[X²]: V' = (−2 + σ²) V + μ.
    mean, variance = moments_at("X -> 0 ; X * w\nw ~ GammaNoise(0.5)\nX = 100", [1], "gpf")
    second = 1e4 * np.exp(-1.75) + 100 * (np.exp(-1) - np.exp(-1.75)) / 0.75
    assert variance == pytest.approx(second - mean**2, rel=1e-5)


@pytest.mark.slow
def test_stepped_moments_agree_with_simulated_steps():
    model, times = rn.parse(SIR), [3, 6]
    paths = rn.simulate(model, times, n=20_000, seed=1).states
    result = rn.filter(model, table(times, y=np.nan), "gpf")
    sd = paths.std("replicate").values
    # The standard errors are 0.007 sds for a mean, and 0.5% for an sd. The closure adds its own.
    np.testing.assert_allclose((result.mean - paths.mean("replicate")) / sd, 0, atol=0.03)
    np.testing.assert_allclose(result.sd, sd, rtol=0.03)


@both
def test_small_steps_approach_continuous_time(method):
    model, data = rn.parse(SIR.replace("(0.1)", "(1e-3)")), table([2, 4, 6], y=[4500, 14000, 24000])
    limit, coarse, fine = (
        rn.filter(model.with_step(dt), data, method) for dt in (None, 1e-2, 1e-3)
    )
    np.testing.assert_allclose(
        (fine.mean - limit.mean) / (coarse.mean - limit.mean), 0.1, atol=0.02
    )
    np.testing.assert_allclose(fine.sd, limit.sd, rtol=2e-3)


@pytest.mark.parametrize("run", [rn.filter, rn.smooth])
def test_extra_stops_leave_a_stepped_likelihood_alone(run):
    model = rn.parse(SIR + "at 2.9: I = I + 500")
    data = table([1.7, 3.4, 5], y=[2800, 8000, 14000])
    plain = run(model, data, "gpf")
    dense = run(model, data, "gpf", at=np.union1d(np.arange(0, 6, 0.13), data.index))
    assert dense.loglik == pytest.approx(plain.loglik, abs=1e-9)
    np.testing.assert_allclose(dense.mean.sel(time=data.index.values), plain.mean, rtol=1e-9)
    np.testing.assert_allclose(dense.sd.sel(time=data.index.values), plain.sd, rtol=1e-7)
    early = dense.mean.sel(species="S", time=slice(0, 1.6))
    assert (np.diff(early) < 0).all()


@both
@pytest.mark.parametrize("step", ["", "step 0.3"])
def test_a_hidden_real_is_filtered_and_smoothed_as_a_gaussian_process(method, step):
    text = f"X -> 0 @ 1\nz ~ OrnsteinUhlenbeck(-3, 0.5, 2)\nz = -1\n{step}\n"
    model = rn.parse(text + "observe y ~ Normal(z, 1)")
    times, y = np.array([0.5, 2, 2.2, 5]), np.array([-2.0, -5, -4, 0.5])
    prior = -3 + 2 * np.exp(-times / 2)
    K = 4 * (np.exp(-abs(times - times[:, None]) / 2) - np.exp(-(times + times[:, None]) / 2))
    gain = K @ np.linalg.inv(K + np.eye(4))
    result = rn.smooth(model, table(times, y=y), method)
    assert result.loglik == pytest.approx(stats.multivariate_normal(prior, K + np.eye(4)).logpdf(y))
    np.testing.assert_allclose(result.mean.sel(species="z"), prior + gain @ (y - prior), rtol=1e-5)
    np.testing.assert_allclose(result.sd.sel(species="z") ** 2, np.diag(K - gain @ K), rtol=1e-5)
    assert rn.filter(model, table(times, y=y), method).mean.sel(species="z")[1] < -4


def test_a_rate_sees_a_negative_real_unclipped():
    mean, _ = moments_at("0 -> X ; 100 * exp(z)\nz ~ RandomWalk(0.3)\nz = -2", [2], "gpf")
    assert mean == pytest.approx(100 * np.exp(-2) * np.expm1(0.09) / 0.045, rel=1e-4)


@pytest.mark.slow
def test_a_walk_on_log_beta_recovers_a_change_in_transmission():
    days = np.arange(1.0, 61)
    truth = rn.parse(DRIFTING.replace("z = -1.3", "z := -1.2 if time < 30 else -1.6"))
    data = rn.simulate(truth, days, seed=1).data(0)
    result = rn.smooth(rn.parse(DRIFTING + WALK), data, "gpf")
    z, sd = result.mean.sel(species="z"), result.sd.sel(species="z")
    for period, value in (slice(8, 24), -1.2), (slice(38, 58), -1.6):
        assert (abs(z - value) / sd).sel(time=period).max() < 3
    assert sd.max() < 0.07


@pytest.mark.slow
def test_forecasts_with_a_drifting_rate_cover_at_their_stated_rate():
    model, replicates = rn.parse(DRIFTING + WALK), 300
    simulation = rn.simulate(model, np.arange(1.0, 28), n=replicates, seed=2)
    covered = []
    for i in range(replicates):
        result = rn.filter(model, simulation.data(i).loc[:20], "gpf", at=[27])
        truth = simulation.states[i, -1].sel(species=["I", "z"])
        low, high = (result.quantile(q).sel(species=["I", "z"])[0] for q in (0.05, 0.95))
        covered.append((low <= truth) & (truth <= high))
    error = np.sqrt(0.9 * 0.1 / replicates)
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.9, atol=3 * error)


@both
@pytest.mark.parametrize("step", ["", "step 0.01"])
def test_a_covariate_acts_in_a_rate_and_in_a_law(method, step):
    text = f"covariate c\n0 -> X ; 10 * c\n{step}\nobserve y ~ Normal(X * c, 2)"
    model = rn.parse(text).with_covariates(table([0, 1, 4], c=[1, 3, 0]))
    # Steps take the rate at their start, and so lag by half a step.
    mean = 45 - 0.05 * bool(step)
    loglik = rn.filter(model, table([2], y=[80]), method).loglik
    assert loglik == pytest.approx(stats.norm.logpdf(80, 2 * mean, np.sqrt(4 * mean + 4)))
    with pytest.raises(rn.InputError, match="'c'"):
        rn.filter(model, table([2], y=[80]), method, at=[5])


@both
def test_a_start_that_follows_a_random_one_keeps_its_total(method):
    text = "S + I -> 2 I @ 0.001\nI ~ Poisson(40)\nS = 750 - I\nobserve y ~ Normal(I, 3)"
    result = rn.smooth(rn.parse(text), table([0, 1], y=[50, 99]), method)
    np.testing.assert_allclose(result.mean.sum("species"), 750)
    np.testing.assert_allclose(result.sd[:, 0], result.sd[:, 1], rtol=1e-6)


@both
def test_a_stationary_start_has_the_telegraph_genes_moments(method):
    text = "Off <-> On @ 0.3, 0.7\nOn -> On + X @ k\nX -> 0 @ 1\nOff = 1\nk = 50\n"
    mean, variance = moments_at(text + "start stationary\nat 0: k = 0", [0, 1], method)
    np.testing.assert_allclose(mean, 15 * np.exp([0, -1]), rtol=1e-5)
    assert variance[0] == pytest.approx(15 + 50**2 * 0.21 / 2, rel=1e-5)


def test_a_stationary_start_is_that_of_the_steps_and_counts_no_firings():
    text = "made: 0 -> X @ 20\nX -> 0 @ 1\nstep 0.5\nstart stationary\ntime = 2020\n"
    result = rn.filter(rn.parse(text + "observe y ~ Normal(made, 1)"), table([2020], y=[0]), "gpf")
    assert result.loglik == pytest.approx(stats.norm.logpdf(0))
    assert result.mean.item() == pytest.approx(10 / -np.expm1(-0.5), rel=1e-5)


def test_measles_is_followed_in_london_and_lost_in_a_small_town():
    folder = Path(__file__).parents[3] / "comparisons" / "measles"
    model, data = rn.load(folder / "measles.rn"), rn.read_data(folder / "cases.csv", by="town")
    estimates = pd.read_csv(folder / "estimates.csv", index_col="town")

    def filtered(town):
        values = estimates.loc[town].drop(["loglik", "loglik_se"])
        return rn.filter(model.with_params(**values), data.loc[[town]], "gpf")

    london = filtered("London")
    assert london.loglik == pytest.approx(-3822, abs=8)
    assert "lost_at" not in london.diagnostics
    with pytest.warns(rn.FilterWarning):
        assert "has diverged" in filtered("Halesworth").warnings[0]


def rounded_normal(y, mean, sd):
    below = stats.norm.cdf(y - 0.5, mean, sd) if y else 0
    return stats.norm.cdf(y + 0.5, mean, sd) - below


@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
@pytest.mark.parametrize(
    ("law", "y", "density"),
    [
        ("StudentT(3, X, 0.5)", 65, lambda x: stats.t.pdf(65, 3, x, 0.5)),
        ("StudentT(30, X, 0.2)", 55.5, lambda x: stats.t.pdf(55.5, 30, x, 0.2)),
        (
            "RoundedNormal(X / 4, sqrt(X / 8))",
            3,
            lambda x: rounded_normal(3, x / 4, (x / 8) ** 0.5),
        ),
        (
            "RoundedNormal(X / 9, sqrt(X / 8))",
            0,
            lambda x: rounded_normal(0, x / 9, (x / 8) ** 0.5),
        ),
        ("BetaBinomial(50, X, 20)", 41, lambda x: stats.betabinom.pmf(41, 50, x, 20)),
        ("ZeroInflatedPoisson(X, 1e-6)", 0, lambda x: 1e-6 + (1 - 1e-6) * np.exp(-x)),
        (
            "ZeroInflatedNegativeBinomial(X, 4, 0.2)",
            9,
            lambda x: 0.8 * stats.nbinom.pmf(9, 4, 4 / (4 + x)),
        ),
        ("Poisson(X)", "<20", lambda x: stats.poisson.cdf(19, x)),
        ("Normal(X, 2)", ">41.5", lambda x: stats.norm.sf(41.5, x, 2)),
    ],
)
def test_every_law_matches_a_fine_grid(law, y, density):
    model = rn.parse(f"X -> 0 @ 1\nX ~ Normal(30, 5)\nobserve y ~ {law}")
    result = rn.filter(model, table([0], y=[y]), "gpf")
    x, dx = np.linspace(-20, 90, 22_001, retstep=True)
    weights = stats.norm.pdf(x, 30, 5) * density(x.clip(1e-12)) * dx
    assert result.loglik == pytest.approx(np.log(weights.sum()), abs=1e-4)
    assert result.mean.item() == pytest.approx(np.average(x, weights=weights), abs=1e-3)
    assert result.sd.item() ** 2 == pytest.approx(np.cov(x, aweights=weights, ddof=0), rel=1e-3)
