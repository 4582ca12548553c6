import numpy as np
import particles
import pytest
from particles import mcmc
from particles import state_space_models as ssms
from particles.collectors import Moments
from scipy import stats

import rn_ssm as rn
from tests.oracles import SCHOOL_LOGLIK, SCHOOL_MEAN, assert_follows, assert_mean_is


@pytest.fixture
def ssm(sir, school):
    np.random.seed(1)
    return rn.StateSpace(sir, school.index)


@pytest.fixture
def y(sir, school):
    return school[sir.observed].to_numpy()


def run(ssm, y, fk=ssms.Bootstrap, **options):
    smc = particles.SMC(fk=fk(ssm=ssm, data=y), **options)
    smc.run()
    return smc


@pytest.mark.slow
def test_the_librarys_bootstrap_is_unbiased_for_the_exact_likelihood(ssm, y):
    assert isinstance(ssm, ssms.StateSpaceModel)
    runs = [run(ssm, y, N=2000, collect=[Moments()]) for _ in range(150)]
    assert_mean_is([np.exp(each.logLt - SCHOOL_LOGLIK) for each in runs], 1)
    means = [[moments["mean"][1] for moments in each.summaries.moments] for each in runs]
    assert_mean_is(means, SCHOOL_MEAN, slack=0.05)  # the reference is rounded


def test_the_first_state_is_simulated_from_the_start_time_and_times_may_be_irregular():
    np.random.seed(1)
    ssm = rn.StateSpace(rn.parse("0 -> X @ 2\ntime = 10"), [13, 13.5, 20])
    x = ssm.PX0().rvs(size=20_000)
    for t, mean in enumerate([6, 7, 20]):
        x = ssm.PX(t, x).rvs(size=len(x)) if t else x
        assert_follows(x[:, 0].astype(int), stats.poisson.pmf(np.arange(80), mean))


@pytest.mark.parametrize("fk", [ssms.Bootstrap, rn.LNA])
def test_a_row_at_the_start_time_counts(sir, fk):
    loglik = run(rn.StateSpace(sir, [0]), [3], fk, N=5).logLt
    assert loglik == pytest.approx(stats.poisson.logpmf(3, 1))


@pytest.mark.parametrize("fk", [ssms.Bootstrap, rn.GPF])
def test_its_own_simulation_can_be_filtered(fk):
    np.random.seed(3)
    ssm = rn.StateSpace(rn.catalog.model("predator_prey"), [0.5, 1, 3])
    x, y = ssm.simulate(3)
    assert [each.shape for each in x + y] == [(1, 2)] * 6
    assert [each.shape for each in ssm.simulate_given_x(x)] == [(1, 2)] * 3
    assert -40 < run(ssm, y, fk, N=300).logLt < -15


@pytest.mark.slow
def test_multismc_runs_differ_and_do_not_depend_on_the_processes(ssm, y):
    def logliks(processes):
        np.random.seed(2)
        fk = ssms.Bootstrap(ssm=ssm, data=y)
        runs = particles.multiSMC(fk=fk, N=300, nruns=4, nprocs=processes)
        return [each["output"].logLt for each in runs]

    serial = logliks(1)
    assert len(set(serial)) == 4
    assert logliks(2) == serial


def test_pmmh_runs_on_the_bootstrap(ssm, sir, y):
    start = np.array([(1.8, 0.5)], dtype=sir.prior.dtype)
    chain = mcmc.PMMH(
        ssm_cls=ssm.with_params, prior=sir.prior, data=y, Nx=300, niter=60, theta0=start,
        adaptive=False, rw_cov=np.diag([0.1, 0.02]) ** 2,
    )  # fmt: skip
    chain.run()
    assert chain.nacc > 5
    assert (chain.chain.lpost > -75).all()


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"I": 0}, "At time 1, none of the 50 particles can produce in_bed = 3"),
        ({"gamma": -1}, "line 3: the rate of 'recovery'"),
    ],
)
def test_a_failure_gives_a_finite_floor_and_keeps_the_reason(ssm, y, values, reason):
    with pytest.warns(rn.FilterWarning):
        loglik = run(ssm.with_params(**values), y, N=50).logLt
    assert -np.inf < loglik <= -1e100
    assert reason in ssm.problems[0]


def test_an_explosion_gives_the_floor():
    model = rn.parse("2 X -> 3 X @ 1\nX = 10\nobserve y ~ Poisson(X)")
    with pytest.warns(rn.FilterWarning, match="after 500 events"):
        assert run(rn.StateSpace(model, [1, 2], max_events=500), [5, 5], N=9).logLt <= -1e100


def test_algorithms_that_need_a_transition_density_say_so(ssm, y):
    history = run(ssm, y, N=200, store_history=True).hist
    attempts = [
        lambda: history.backward_sampling_ON2(2),
        lambda: history.backward_sampling_mcmc(2),
        lambda: history.backward_sampling_reject(2),
        lambda: run(ssm, y, ssms.GuidedPF),
        lambda: run(ssm, y, N=64, qmc=True),
    ]
    for attempt in attempts:
        with pytest.raises(NotImplementedError, match="transition density"):
            attempt()


@pytest.mark.parametrize("fk", [ssms.Bootstrap, rn.LNA])
def test_data_that_do_not_fit_are_refused(sir, ssm, y, fk):
    with pytest.raises(rn.InputError, match="one time for each row"):
        run(rn.StateSpace(sir, [1, 2]), y, fk)
    with pytest.raises(rn.InputError, match="one value for each of"):
        run(ssm, np.hstack([y, y]), fk)
    with pytest.raises(rn.InputError, match="at time 1, column 'in_bed' is 3.5"):
        run(ssm, y + 0.5, fk)


def test_observation_densities_match_scipy():
    model = rn.parse(
        """X -> 0 @ 1
        observe a ~ Normal(X, 1 + X)
        observe b ~ LogNormal(log(X), 0.4)
        observe c ~ NegativeBinomial(X, 2.5)
        observe d ~ Binomial(X, 0.3)
        observe e, f, g ~ MultivariateNormal([X, 1, 2 * X], [[4, 1, 2], [1, 3, 0], [2, 0, 9]])"""
    )
    x = np.array([3.0, 8, 20])
    expected = (
        stats.norm.logpdf(5, x, 1 + x)
        + stats.lognorm.logpdf(6, 0.4, scale=x)
        + stats.nbinom.logpmf(7, 2.5, 2.5 / (2.5 + x))
        + stats.binom.logpmf(3, x, 0.3)
        + [stats.multivariate_normal.logpdf([9, 15], [n, 2 * n], [[4, 2], [2, 9]]) for n in x]
    )
    law = rn.StateSpace(model, [1]).PY(0, None, x[:, None])
    np.testing.assert_allclose(law.logpdf([5, 6, 7, 3, 9, np.nan, 15]), expected)
