import copy
import pickle
import warnings

import numpy as np
import particles
import pytest
from particles import distributions, mcmc, smc_samplers
from particles import state_space_models as ssms
from particles.collectors import Moments

import rn_ssm as rn
from tests.oracles import SCHOOL_LOGLIK, assert_mean_is, table

both = pytest.mark.parametrize("cls", [rn.LNA, rn.GPF])


@pytest.fixture
def ssm(sir, school):
    np.random.seed(1)
    return rn.StateSpace(sir, school.index)


@pytest.fixture
def y(sir, school):
    return school[sir.observed].to_numpy()


@both
@pytest.mark.parametrize("N", [1, 7])
def test_smc_equals_filter(ssm, y, sir, school, cls, N):
    smc = particles.SMC(fk=cls(ssm=ssm, data=y), N=N, collect=[Moments()], store_history=True)
    smc.run()
    expected = rn.filter(sir, school, cls.__name__)
    assert smc.logLt == pytest.approx(expected.loglik, abs=1e-10)
    np.testing.assert_allclose([each["mean"] for each in smc.summaries.moments], expected.mean)
    np.testing.assert_allclose([each["var"] for each in smc.summaries.moments], expected.sd**2)
    assert all(each is smc.X[0] for each in smc.X)
    np.testing.assert_allclose(smc.X[0].belief.covariance.sum(axis=0), 0, atol=1e-8)


@both
def test_runs_that_share_one_object_do_not_disturb_each_other(ssm, y, cls):
    fk = cls(ssm=ssm, data=y)
    first, second = particles.SMC(fk=fk, N=1), particles.SMC(fk=fk, N=1)
    for _ in range(5):
        next(first)
    clones = [copy.deepcopy(first), pickle.loads(pickle.dumps(first))]
    for smc in (second, *clones, first):
        smc.run()
    assert {smc.logLt for smc in (second, *clones)} == {first.logLt}


@pytest.mark.slow
def test_multismc_in_other_processes(ssm, y, sir, school):
    models = {"lna": rn.LNA(ssm=ssm, data=y), "gpf": rn.GPF(ssm=ssm, data=school)}
    runs = particles.multiSMC(fk=models, N=1, nruns=2, nprocs=2)
    assert len(runs) == 4
    for run in runs:
        assert run["output"].logLt == pytest.approx(rn.filter(sir, school, run["fk"]).loglik)


@pytest.fixture(scope="module")
def arrivals():
    """A prior that reaches below 0, where the model is invalid, and the posterior by a grid."""
    model = rn.parse("0 -> X @ k\nX -> 0 @ 1\nX = 50\nk ~ Normal(20, 20)\nobserve y ~ Normal(X, 3)")
    data, grid = table([1, 2, 3, 4], y=[40, 33, 37, 30]), np.arange(0.25, 80, 0.5)
    with warnings.catch_warnings(action="ignore"):
        logliks = np.array([rn.filter(model.with_params(k=k), data, "lna").loglik for k in grid])
    weights = np.exp(logliks) * distributions.Normal(20, 20).pdf(grid)
    return model, data, np.average(grid, weights=weights), np.log(weights.sum() * 0.5)


@both
@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
@pytest.mark.slow
def test_pmmh_finds_the_posterior_even_from_an_invalid_start(arrivals, cls):
    model, data, mean, _ = arrivals
    np.random.seed(1)
    ssm = rn.StateSpace(model, data.index)
    pmmh = mcmc.PMMH(
        ssm_cls=ssm.with_params, fk_cls=cls, prior=model.prior, data=data.to_numpy(), Nx=1,
        niter=2200, theta0=np.array([(-3.0,)], dtype=model.prior.dtype), adaptive=False,
        rw_cov=np.array([[80.0]]),
    )  # fmt: skip
    pmmh.run()
    assert np.isfinite(pmmh.chain.lpost).all()
    assert_mean_is(pmmh.chain.theta["k"][200:].reshape(20, -1).mean(axis=1), mean)
    assert "but is -3" in ssm.problems[0]


@both
@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
@pytest.mark.slow
def test_smc2_finds_the_posterior_and_the_evidence(arrivals, cls):
    model, data, mean, evidence = arrivals
    np.random.seed(1)
    ssm, results = rn.StateSpace(model, data.index), []
    for _ in range(8):
        fk = smc_samplers.SMC2(
            ssm_cls=ssm.with_params, fk_cls=cls, prior=model.prior, data=data.to_numpy(),
            init_Nx=1, len_chain=4, wastefree=False,
        )  # fmt: skip
        smc = particles.SMC(fk=fk, N=150)
        smc.run()
        assert any(smc.summaries.rs_flags)
        results.append((np.average(smc.X.theta["k"], weights=smc.W), np.exp(smc.logLt - evidence)))
    # A row left out of the evidence, or counted twice, changes it twentyfold.
    assert_mean_is(results, [mean, 1], within=[1, 0.3])


def test_models_outside_the_support_can_be_built_without_a_word(ssm, y):
    fk = rn.GPF(ssm=ssm.with_params(gamma=-1), data=y)
    assert fk.T == 14
    assert not ssm.problems


@both
def test_a_failure_gives_a_finite_floor_and_keeps_the_reason(ssm, y, cls):
    smc = particles.SMC(fk=cls(ssm=ssm.with_params(I=0), data=y), N=1, collect=[Moments()])
    with pytest.warns(rn.FilterWarning, match="At time 1, in_bed = 3 is impossible"):
        smc.run()
    assert -np.inf < smc.logLt <= -1e100
    assert smc.X[0].failure == ssm.problems[-1]
    assert np.isnan(smc.summaries.moments[-1]["mean"]).all()


def test_many_failures_give_few_warnings(ssm, y):
    with warnings.catch_warnings(record=True, action="always") as caught:
        for gamma in range(-150, 0):
            particles.SMC(fk=rn.LNA(ssm=ssm.with_params(gamma=gamma), data=y[:1]), N=1).run()
    assert (len(caught), len(ssm.problems)) == (3, 100)


def test_algorithms_that_do_not_apply_say_so(ssm, y):
    smc = particles.SMC(fk=rn.LNA(ssm=ssm, data=y), N=2, store_history=True)
    smc.run()
    with pytest.raises(NotImplementedError, match="transition density"):
        smc.hist.backward_sampling_ON2(1)
    with pytest.raises(NotImplementedError, match="qmc"):
        particles.SMC(fk=smc.fk, N=2, qmc=True).run()


@pytest.mark.usefixtures("fresh_workers")
@pytest.mark.slow
def test_multismc_forks_safely_after_threads_have_run(ssm, y, sir, school, monkeypatch):
    monkeypatch.setenv("RN_SSM_THREADS", "2")
    rn.filter(sir, school, "bootstrap:50000", seed=1)
    np.random.seed(1)
    runs = particles.multiSMC(fk=ssms.Bootstrap(ssm=ssm, data=y), N=20_000, nruns=4, nprocs=2)
    logliks = [run["output"].logLt for run in runs]
    assert len(set(logliks)) == 4
    # 1,000 particles scatter with sd 0.28.
    assert np.mean(logliks) == pytest.approx(SCHOOL_LOGLIK, abs=4 * 0.28 / 80**0.5)


def test_data_that_change_in_place_are_read_again(ssm, y):
    rows = y.copy()
    rn.GPF(ssm=ssm, data=rows)
    rows[2] = 2.5
    with pytest.raises(rn.InputError, match="at time 3, column 'in_bed' is 2.5"):
        rn.GPF(ssm=ssm, data=rows)
