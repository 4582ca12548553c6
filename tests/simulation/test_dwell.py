"""Dwell times, against the M/G/∞ queue and against chains of stages."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import rn_ssm as rn
from tests.simulation.test_bursts import assert_follows, draws, rows, unseen

LAWS = {
    "2": stats.uniform(2, 1e-9),
    "Gamma(3, 1.5)": stats.gamma(3, scale=1 / 1.5),
    "LogNormal(0.3, 0.8)": stats.lognorm(0.8, scale=np.exp(0.3)),
    "Exponential(0.5)": stats.expon(scale=2),
    "Uniform(1, 2.5)": stats.uniform(1, 1.5),
    "LogUniform(0.5, 4)": stats.loguniform(0.5, 4),
    "HalfNormal(2)": stats.halfnorm(scale=2),
    "Beta(2, 3)": stats.beta(2, 3),
}
SEIR = """
S -> E ; 1.5 * S * I / {N}
{latent}
I -> 0 @ 0.5
S = {N}
I = {N} / 20
observe y ~ Poisson(onset + 0.1)
"""
DWELL = "onset: E -> I after Gamma(2, 1)"
STAGES = "E -> F @ 1\nonset: F -> I @ 1"


def held(law, time, rate=0.0):
    """The mean stay within this time, if another reaction takes molecules at this rate."""
    return integrate.quad(lambda a: law.sf(a) * np.exp(-rate * a), 0, time, points=[1, 2])[0]


@pytest.mark.parametrize("text", LAWS)
def test_steady_arrivals_leave_a_poisson_count(text):
    model = f"0 -> P @ 10\nP -> 0 after {text}\nP -> 0 @ 0.3"
    mean = 10 * held(LAWS[text], 3.1, 0.3)
    assert_follows(draws(rn.parse(model), 3.1, 5000), stats.poisson(mean))
    found = unseen(model, [3.1], "gpf")
    assert [found.mean.item(), found.sd.item() ** 2] == pytest.approx([mean, mean], rel=3e-3)


@pytest.mark.parametrize("text", LAWS)
@pytest.mark.parametrize("step", ["", "step 0.125"])
def test_molecules_at_the_start_have_just_arrived(text, step):
    time = LAWS[text].ppf(0.6) // 0.125 * 0.125 - 0.125
    law = stats.binom(50, LAWS[text].sf(time))
    model = f"P -> 0 after {text}\nP = 50\n{step}"
    found = unseen(model, [time], "lna")
    assert [found.mean.item(), found.sd.item()] == pytest.approx([law.mean(), law.std()], abs=1e-4)
    values = draws(rn.parse(model), time, 2000)
    assert abs(values.mean() - law.mean()) <= 4 * law.std() / 2000**0.5


@pytest.mark.parametrize("start", [0, 1e6])
@pytest.mark.parametrize("step", ["", "step 0.1"])
def test_a_fixed_delay_repeats_a_dose_exactly(start, step):
    text = f"time = {start}\nN -> P after 0.7\nN = 5\nat {start + 0.2}: N = N + 30\n{step}"
    times = start + np.arange(1, 11) / 10
    expected = [0] * 6 + [5, 5, 35, 35]
    paths = rn.simulate(rn.parse(text), times, n=20, seed=1).states.sel(species="P")
    assert (paths.transpose(..., "time").values == expected).all()
    np.testing.assert_allclose(
        unseen(text, times, "gpf").mean.sel(species="P"), expected, atol=1e-4
    )


def test_in_steps_an_exponential_dwell_time_is_a_rate():
    text = "step 0.5\n0 -> A @ 30\nA -> P {}\nP -> 0 @ 1"
    dwell, rate = (
        unseen(text.format(x), [2, 9], "gpf") for x in ("after Exponential(0.7)", "@ 0.7")
    )
    np.testing.assert_allclose([dwell.mean, dwell.sd], [rate.mean, rate.sd], rtol=1e-6)


@pytest.mark.parametrize("step", ["", "step 0.02"])
def test_the_sooner_of_two_dwell_times_wins(step):
    text = f"I -> P after 1\nI -> D after Exponential(0.5)\nI = 40\n{step}"
    law = stats.binom(40, np.exp(-0.5))
    assert abs(draws(rn.parse(text), 2, 1000).mean() - law.mean()) < 4 * law.std() / 1000**0.5
    assert unseen(text, [2], "gpf").mean.sel(species="P").item() == pytest.approx(law.mean(), 0.02)


def test_cells_that_divide_on_time_double_and_burst_and_trigger():
    text = "C -> 2 C + Poisson(3) P after 1\nC = 1\nspecies Q\nwhen C >= 4: Q = C"
    for model in (rn.parse(text), rn.parse(text).with_step(0.25)):
        assert set(draws(model, 3.5, 50, "C")) == {8}
        assert set(draws(model, 3.5, 50, "Q")) == {4}
        assert_follows(draws(model, 3.5, 4000), stats.poisson(21))


def test_a_stationary_start_has_molecules_of_all_ages():
    text = "0 -> P @ k\nP -> 0 after 2\nk = 10\nat 0: k = 0\nstart stationary"
    assert_follows(draws(rn.parse(text), 1.5, 3000), stats.poisson(5))
    assert unseen(text, [1.5], "gpf").mean.item() == pytest.approx(5, rel=1e-4)
    with pytest.raises(rn.FilterError, match="a dwell time in a loop"):
        draws(rn.parse("P -> Q after 2\nQ -> P @ 50\nP = 1\nstart stationary"), 1, 10)


def test_rates_may_vary_in_time():
    model = rn.parse("0 -> P @ 4 * time\nP -> 0 after 1")
    assert_follows(draws(model, 3, 5000), stats.poisson(10))


def epidemic(size):
    dwell, stages = (rn.parse(SEIR.format(N=size, latent=x)) for x in (DWELL, STAGES))
    return dwell, stages, rn.simulate(stages, range(1, 9), seed=2).data()


@pytest.mark.parametrize("job", [rn.filter, rn.smooth])
def test_a_gamma_time_is_a_chain_of_stages_to_gpf(job):
    dwell, stages, data = epidemic(2000)
    found, expected = job(dwell, data, "gpf"), job(stages, data, "gpf")
    assert found.loglik == pytest.approx(expected.loglik, abs=0.05)
    for name in "SI":
        sd = expected.sd.sel(species=name)
        assert (abs(found.mean - expected.mean).sel(species=name) < 0.05 * sd).all()
        np.testing.assert_allclose(found.sd.sel(species=name), sd, rtol=0.02)


@pytest.mark.parametrize("job", [rn.filter, rn.smooth])
def test_the_default_agrees_with_the_master_equation_of_the_stages(job):
    dwell, stages, data = epidemic(20)
    found, expected = job(dwell, data), job(stages, data, "exact")
    assert found.loglik == pytest.approx(expected.loglik, abs=0.3)
    errors = ((found.mean - expected.mean) / expected.sd).sel(species=["S", "I"])
    assert np.sqrt((errors**2).mean()) < 0.1


@pytest.mark.parametrize("method", ["auto", "gpf", "bootstrap:4000"])
@pytest.mark.parametrize("step", ["", "step 0.25"])
def test_a_forecast_remembers_who_is_on_the_way(method, step):
    text = "made: 0 -> N @ 20\nN -> P after 3\nobserve y ~ Normal(made, 2)\n"
    data = rows([1, 2], y=[24, 16])
    found = rn.forecast(rn.parse(text + step), data, [3, 4], method, seed=1)
    first = np.arange(60)
    mean = np.average(first, weights=stats.poisson.pmf(first, 20) * stats.norm.pdf(24, first, 2))
    np.testing.assert_allclose(found.mean.sel(species="P"), [0, mean], atol=0.25)


@pytest.mark.parametrize("step", ["", "step 0.5"])
def test_blocks_keep_their_own_ages(step):
    text = """index g = a, b\ntau[g] = 1, 2\nmade[g]: 0 -> N[g] @ 5\nN[g] -> P[g] after tau[g]
        observe y[g] ~ Exactly(made[g])\n"""
    model = pickle.loads(pickle.dumps(rn.parse(str(rn.parse(text + step)))))
    data = rows([1, 2, 3], a=[3, 8, 5], b=[7, 2, 4])
    for job in (rn.filter, rn.smooth):
        found = job(model, data, "block:2000", seed=1).indexed("P").mean
        np.testing.assert_allclose(found.transpose("g", "time"), [[0, 3, 11], [0, 0, 7]], atol=1e-9)


def test_a_stream_gives_what_the_filter_does():
    dwell, _, data = epidemic(2000)
    stream = rn.Tracker(dwell, "gpf")
    for time, row in data.iterrows():
        stream.update(time, row)
        stream = pickle.loads(pickle.dumps(stream))
    assert stream.loglik == pytest.approx(rn.filter(dwell, data, "gpf").loglik, abs=1e-8)


@pytest.mark.parametrize("method", ["gpf", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_delay_is_fitted(method):
    model = rn.parse("0 -> P @ 10\nP -> 0 after tau\ntau = 3\nobserve y ~ Normal(P, 3)")
    data = rn.simulate(model, np.arange(1, 16), seed=1).data()
    fitted = rn.fit(model.with_params(tau=2), data, method, ["tau"], starts=1, seed=1, workers=1)
    assert fitted.se["tau"] < 0.5
    assert fitted.params["tau"] == pytest.approx(3, abs=3 * fitted.se["tau"])


def test_what_keeps_no_ages_refuses_by_name():
    model, _, data = epidemic(20)
    for method in ("exact", "mixture", "bridge", "qpf"):
        with pytest.raises(rn.InputError, match=r"line 3: .* cannot honour a dwell time"):
            rn.filter(model, data, method)
    with pytest.raises(rn.InputError, match="cannot honour a dwell time"):
        model.advance(model.initial(2), 0, 1)


def test_the_particle_filters_of_particles_refuse_by_name():
    particles = pytest.importorskip("particles")
    models = pytest.importorskip("particles.state_space_models")
    model, _, data = epidemic(20)
    ssm = rn.StateSpace(model, data.index)
    with pytest.raises(rn.InputError, match="cannot honour a dwell time"):
        particles.SMC(fk=models.Bootstrap(ssm, data.to_numpy()), N=10).run()


def test_too_many_leaving_times_are_refused_at_once():
    with pytest.raises(rn.FilterError, match="Add a line such as 'step 0.1'"):
        draws(rn.parse("P -> 0 after 1\nP = 1e9"), 1, 10)


def test_after_is_still_a_name():
    assert rn.parse("after -> sum after 2\nsum -> after @ 1\nsum -> after after 1").reactions == [
        "after -> sum",
        *["sum -> after"] * 2,
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A + B -> C after 1", "times one molecule"),
        ("0 -> C after 1", "times one molecule"),
        ("A -> C after 1 @ 2", "a rate or a dwell time"),
        ("A -> C after Normal(3, 1)", "Try Gamma or LogNormal"),
        ("A -> C after 0", "the dwell time 0 must be above 0"),
        ("A -> C after Uniform(-1, 4)", "the low of"),
        ("A -> C after C", "a dwell time can use parameters"),
        ("A -> C after d\nd = 1\nat 2: d = 3", "a dwell time must not change"),
    ],
)
def test_mistakes_are_named_with_their_line(text, message):
    with pytest.raises(rn.InputError, match=f"line 1: .*{message}"):
        rn.parse(text)
