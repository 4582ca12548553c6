import pickle

import numpy as np
import particles
import pytest
from particles import collectors, mcmc
from particles import state_space_models as ssms
from particles.collectors import Moments
from scipy import stats

import rn_ssm as rn
from tests.oracles import assert_mean_is, table
from tests.own_filters import EnsembleKalman, Kalman

ONE_SPECIES = rn.parse("0 -> X @ 40\n2 X -> X @ 0.02\nX ~ Poisson(50)\nobserve y ~ Poisson(X)")
ROWS = table([0.5, 1, 2.5, 3], y=[55, np.nan, 70, 61])
CLASSES = {"qpf": rn.QPF, "ppf:6": rn.PPF, "gamma": rn.Gamma, "gamma-closure": rn.GammaClosure,
           "exact": rn.Exact, "mixture": rn.Mixture}  # fmt: skip


@pytest.mark.parametrize(("method", "fk"), CLASSES.items(), ids=list(CLASSES))
def test_every_filter_drops_into_particles(method, fk):
    model = fk(ssm=rn.StateSpace(ONE_SPECIES, ROWS.index), data=ROWS.to_numpy())
    expected = rn.filter(ONE_SPECIES, ROWS, method)
    for each in (model, None):
        each = each or pickle.loads(pickle.dumps(model))
        smc = particles.SMC(fk=each, N=1, collect=[Moments()])
        smc.run()
        assert smc.logLt == pytest.approx(expected.loglik, rel=1e-12)
        np.testing.assert_allclose([x["mean"] for x in smc.summaries.moments], expected.mean)


@pytest.mark.slow
def test_the_bridge_drops_into_particles():
    np.random.seed(1)
    fk = rn.Bridge(ssm=rn.StateSpace(ONE_SPECIES, ROWS.index), data=ROWS.to_numpy())
    runs = particles.multiSMC(fk=fk, N=100, nruns=100, collect=[Moments()])
    exact = rn.filter(ONE_SPECIES, ROWS, "exact")
    assert_mean_is([np.exp(run["output"].logLt - exact.loglik) for run in runs], 1)
    last = [run["output"].summaries.moments[-1]["mean"] for run in runs]
    assert_mean_is(last, exact.mean[-1].values, slack=0.05)


def run(fk_cls, model=ONE_SPECIES, rows=ROWS, **options):
    fk = fk_cls(ssm=rn.StateSpace(model, rows.index), data=rows.to_numpy())
    smc = particles.SMC(fk=fk, **options)
    smc.run()
    return smc


def test_a_users_filter_runs_inside_particles():
    method = rn.method(Kalman, noise=7)
    smc = run(pickle.loads(pickle.dumps(method)), N=1, collect=[Moments()])
    expected = rn.filter(ONE_SPECIES, ROWS, method)
    assert smc.logLt == pytest.approx(expected.loglik, rel=1e-12)
    np.testing.assert_allclose([x["var"] for x in smc.summaries.moments], expected.sd**2)


def test_a_random_filter_takes_its_seed_from_numpy():
    def logliks():
        np.random.seed(1)
        return [run(rn.method(EnsembleKalman), N=1).logLt for _ in range(20)]

    first = logliks()
    assert len(set(first)) == 20
    assert logliks() == first
    exact = rn.filter(ONE_SPECIES, ROWS, "exact").loglik
    assert_mean_is(first, exact, slack=0.02, within=0.2)


class Gibbs(mcmc.ParticleGibbs):
    """Arrivals at the rate k ~ Gamma(2, 1), to time 3, are conjugate given the path."""

    def update_theta(self, theta, x):
        return (np.random.gamma(2 + x[-1][0], 1 / (1 + 3)),)


ARRIVALS = rn.parse("0 -> X @ k\nk = 2\nk ~ Gamma(2, 1)\nobserve y ~ Binomial(X, 0.8)")


def gibbs(niter, **options):
    ssm = rn.StateSpace(ARRIVALS, [1, 3])
    family = pickle.loads(pickle.dumps(ssm.with_params))
    data = [np.nan, 8]
    sampler = Gibbs(niter, ssm_cls=family, prior=ARRIVALS.prior, data=data, Nx=100, **options)
    sampler.run()
    return sampler.chain


def test_particle_gibbs_finds_the_conjugate_posterior():
    np.random.seed(1)
    chain = gibbs(1000, store_x=True)
    assert chain.x.shape == (1000, 2, 1)
    # The thinned count is Poisson(2.4 k).
    assert_mean_is(chain.theta["k"].reshape(20, -1).mean(axis=1), (2 + 8) / (1 + 2.4))


@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
@pytest.mark.parametrize(
    "options", [{"fk_cls": rn.GPF}, {"fk_cls": rn.Bridge}, {"backward_step": True}]
)
def test_particle_gibbs_refuses_what_would_be_wrong(options):
    np.random.seed(1)
    with pytest.raises(NotImplementedError, match="^ParticleGibbs .* use PMMH"):
        gibbs(3, **options)


@pytest.mark.parametrize(
    ("fk_cls", "options", "message"),
    [
        (ssms.GuidedPF, {}, "GuidedPF .* Use rn_ssm.Bridge"),
        (ssms.AuxiliaryPF, {}, "AuxiliaryPF .* Use rn_ssm.Bridge"),
        (ssms.AuxiliaryBootstrap, {}, "AuxiliaryBootstrap .* Use rn_ssm.Bridge"),
        (ssms.Bootstrap, {"qmc": True}, "SQMC .* without qmc"),
        (rn.Bridge, {"qmc": True}, "SQMC .* without qmc"),
        (
            rn.GPF,
            {"collect": [collectors.Online_smooth_naive()]},
            "Online_smooth_naive .*rn_ssm.smooth",
        ),
        (rn.GPF, {"collect": [collectors.Fixed_lag_smooth()]}, "Fixed_lag_smooth .*rn_ssm.smooth"),
        (rn.Bridge, {"collect": [collectors.Paris()]}, "Paris .* Online_smooth_naive"),
    ],
)
def test_an_unsupported_algorithm_is_named_with_one_that_works(fk_cls, options, message):
    with pytest.raises(NotImplementedError, match=f"^{message}"):
        run(fk_cls, N=16, **options)


@pytest.mark.parametrize("fk_cls", [ssms.Bootstrap, rn.Bridge])
def test_particles_that_die_over_two_rows_are_reported(fk_cls):
    # Nine in ten survive the first row, so there is no resampling. Only the rest fit the second.
    np.random.seed(1)
    model = rn.parse("X -> 0 @ 0\nX ~ Binomial(1, 0.9)\nobserve y ~ Exactly(X)")
    with pytest.warns(rn.FilterWarning, match="At time 2, none of the"):
        smc = run(fk_cls, model, table([1, 2], y=[1, 0]), N=200)
    assert smc.logLt <= -1e99
    assert len(smc.fk.ssm.problems) == 1


@pytest.mark.parametrize("fk_cls", [rn.GPF, rn.Bridge, rn.method(Kalman)])
def test_a_frames_own_times_must_be_the_state_spaces(fk_cls):
    ssm = rn.StateSpace(ONE_SPECIES, ROWS.index)
    for agreeing in (ROWS[::-1], ROWS.reset_index(), ROWS.reset_index(drop=True)):
        np.testing.assert_array_equal(fk_cls(ssm=ssm, data=agreeing).data, ROWS)
    with pytest.raises(rn.InputError, match="Row 1 of the data is at time 2.5, but step 1 .* at 1"):
        fk_cls(ssm=ssm, data=ROWS.dropna())


def test_a_frames_censored_cells_count():
    rows = table([1, 2], y=["<60", "70"])
    smc = particles.SMC(fk=rn.Exact(ssm=rn.StateSpace(ONE_SPECIES, [1, 2]), data=rows), N=1)
    smc.run()
    assert smc.logLt == pytest.approx(rn.filter(ONE_SPECIES, rows, "exact").loglik)


@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
@pytest.mark.slow
def test_pmmh_moves_a_count_and_its_neighbour():
    np.random.seed(1)
    model = rn.parse(
        "X -> 0 @ k\nX = n\nn = 9\nk = 1\nn ~ Poisson(9)\nk ~ Gamma(9, 9)\nobserve y ~ Normal(X, 1)"
    )
    pmmh = mcmc.PMMH(
        ssm_cls=rn.StateSpace(model, [0]).with_params,
        fk_cls=rn.GPF,
        prior=model.prior,
        data=[12],
        Nx=1,
        niter=4000,
    )
    pmmh.run()
    counts = np.arange(40)
    expected = np.average(counts, weights=stats.poisson.pmf(counts, 9) * stats.norm.pdf(12, counts))
    draws = pmmh.chain.theta[400:].reshape(18, -1)
    assert_mean_is(np.rint(draws["n"]).mean(axis=1), expected, within=0.5)
    assert_mean_is(draws["k"].mean(axis=1), 1, within=0.2)
