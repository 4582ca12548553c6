import copy
import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.model.model import bind, binder
from tests.oracles import assert_follows, assert_mean_is, table


def test_names(sir):
    assert sir.species == ["S", "I", "R"]
    assert sir.params == {"N": 763, "beta": 1.85, "gamma": 0.48}
    assert sir.observed == ["in_bed"]


def test_is_immutable(sir):
    sir.params["beta"] = 0
    sir.species.clear()
    assert sir.with_params(beta=3).params["beta"] == 3
    assert (sir.params["beta"], len(sir.species)) == (1.85, 3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        sir.params = {}


def test_survives_pickling_after_use(sir, school):
    model = sir.with_params(beta=2)
    loglik = rn.filter(model, school, "gpf").loglik
    for clone in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert clone == model != sir
        assert rn.filter(clone, school, "gpf").loglik == loglik


@pytest.mark.parametrize("name", rn.catalog.models())
def test_a_pickle_holds_text_and_no_formula_trees(name):
    model = rn.catalog.model(name)
    stored = pickle.dumps(model)
    assert b"sympy" not in stored
    assert str(pickle.loads(stored)) == str(model)


def test_a_pickle_keeps_the_file_and_line_of_errors(sir):
    clone = pickle.loads(pickle.dumps(sir.with_params(gamma=-1)))
    with pytest.raises(rn.InputError, match="sir.rn, line 3: the rate of 'recovery'"):
        rn.simulate(clone, [1])


def test_a_pickle_keeps_a_covariance_too_large_for_a_formula():
    size = 101
    model = rn.parse("0 -> X @ 1").with_observations(np.ones((size, 1)), np.eye(size) + 0.5)
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize("values", [[2.0, 0.5], [0.0, 0.0], [-2.0, 0.5], [2.0, np.inf]])
def test_the_quick_binding_gives_what_the_plain_one_does(sir, values):
    def outcome(make):
        try:
            return make().theta.tolist()
        except rn.InputError as error:
            return str(error)

    quick = outcome(lambda: binder(sir, ["beta", "gamma"])(values))
    assert quick == outcome(lambda: bind(sir.with_params(beta=values[0], gamma=values[1])))
    assert quick == [763, *values] if min(values) >= 0 and max(values) < 9 else "must be" in quick


def test_derived_values_follow_their_parameters():
    model = rn.parse("S -> 0 @ rate\nS = N - 1\nrate = 1 / days\ndays = 4\nN = 10")
    changed = model.with_params(days=8, N=20)
    assert changed.params["rate"] == 0.125
    assert rn.simulate(changed, [0]).states.item() == 19
    assert changed.with_params(rate=3).params["rate"] == 3


def test_a_set_count_replaces_a_random_start():
    model = rn.catalog.model("bistable").with_params(X=7)
    assert (rn.simulate(model, [0], n=20).states == 7).all()
    assert rn.parse(str(model)) == model


def test_unknown_names_fail_at_once_but_values_only_when_run(sir):
    with pytest.raises(rn.InputError, match="'betta'. Did you mean 'beta'"):
        sir.with_params(betta=1)
    with pytest.raises(rn.InputError, match="must be a number"):
        sir.with_params(beta="fast")
    negative = sir.with_params(gamma=-1)
    with pytest.raises(rn.InputError, match="sir.rn, line 3: the rate of 'recovery'.* is -1"):
        rn.simulate(negative, [1])


def test_a_prior_alone_needs_a_value_before_a_run():
    model = rn.parse("0 -> X @ k\nk ~ Gamma(2, 1)")
    with pytest.raises(rn.InputError, match="line 2: 'k' has a prior but no value"):
        rn.simulate(model, [1])
    assert rn.simulate(model.with_params(k=0), [1]).states.item() == 0


def test_an_inferred_start_may_be_fractional():
    model = rn.parse("X -> 0 @ 1\nX = X0\nX0 = 3\nX0 ~ Gamma(3, 1)")
    assert rn.simulate(model.with_params(X0=2.7), [0]).states.item() == 3


LAWS = {
    "Normal(20, 3)": stats.norm(20, 3),
    "LogNormal(3, 0.5)": stats.lognorm(0.5, scale=np.exp(3)),
    "Poisson(7)": stats.poisson(7),
    "NegativeBinomial(6, 2)": stats.nbinom(2, 0.25),
    "Binomial(10, 0.3)": stats.binom(10, 0.3),
    "Gamma(3, 0.1)": stats.gamma(3, scale=10),
    "Beta(2, 5)": stats.beta(2, 5),
    "Uniform(5, 25)": stats.uniform(5, 20),
    "LogUniform(2, 50)": stats.loguniform(2, 50),
    "Exponential(0.05)": stats.expon(scale=20),
    "HalfNormal(30)": stats.halfnorm(scale=30),
}


@pytest.mark.parametrize(("law", "peer"), LAWS.items(), ids=list(LAWS))
def test_priors_match_scipy(law, peer):
    pytest.importorskip("particles")
    prior = rn.parse(f"0 -> X @ 1\nk ~ {law}").prior
    np.random.seed(1)
    draws = prior.rvs(size=4000)
    density = getattr(peer, "logpmf", None) or peer.logpdf
    np.testing.assert_allclose(prior.logpdf(draws), density(draws["k"]), rtol=1e-9, atol=1e-9)
    assert_mean_is(draws["k"], peer.mean())


@pytest.mark.parametrize(("law", "peer"), LAWS.items(), ids=list(LAWS))
def test_starts_match_scipy(law, peer):
    model = rn.parse(f"X -> 0 @ 1\nX ~ {law}\nobserve y ~ Normal(X, 1)")
    starts = rn.simulate(model, [0], n=20_000, seed=1).states.values.ravel()
    assert_follows(starts, np.diff(peer.cdf(np.arange(2000) + 0.5), prepend=0))
    belief = rn.filter(model, table([0], y=[np.nan]), "lna")
    assert (belief.mean.item(), belief.sd.item()) == pytest.approx((peer.mean(), peer.std()))


def test_prior_fields_keep_the_order_of_the_file():
    pytest.importorskip("particles")
    model = rn.parse("0 -> X @ z * a\nz ~ Gamma(2, 1)\na ~ Gamma(2, 1)")
    assert model.prior.rvs(size=1).dtype.names == ("z", "a")


@pytest.mark.parametrize(
    ("G", "V", "columns", "names"),
    [
        ([0, 1, 0], 4, None, ["y"]),
        ([[1, 0, 0], [0, 0.5, -1]], [4, 0], None, ["y1", "y2"]),
        ([[1, 0, 0], [0, 1, 1]], [[4, 1], [1, 3]], ['a "b" #c', "=d"], ['a "b" #c', "=d"]),
    ],
)
def test_with_observations_prints_as_a_model_file(sir, G, V, columns, names):
    model = sir.with_params(beta=2).with_observations(G, V, columns=columns)
    again = rn.parse(str(model))
    assert again.observed == model.observed == names
    assert again == model
    assert again.params["beta"] == 2


@pytest.mark.parametrize(
    ("G", "V", "columns", "message"),
    [
        ([1, 0], 1, None, "a column for each of S, I, R"),
        ([1, 0, 0], [1, 2], None, "V must be one variance"),
        ([1, 0, 0], -1, None, "cannot be negative"),
        ([1, 0, np.nan], 1, None, "finite"),
        (np.eye(3)[:2], [[1, 2], [2, 1]], None, "positive definite"),
        (np.eye(3)[:2], [[1, 0.5], [0, 1]], None, "symmetric"),
        (np.eye(3)[:2], 1, ["a", "a"], "2 different names"),
    ],
)
def test_with_observations_refuses(sir, G, V, columns, message):
    with pytest.raises(rn.InputError, match=message):
        sir.with_observations(G, V, columns)


def test_a_start_may_use_other_fixed_starts(school):
    text = "S + I -> 2 I @ 0.0024\nI -> R @ 0.48\nS = 763 - I - R\nobserve in_bed ~ Poisson(I)\n"
    model = rn.parse(text + "I = 1")
    for each in (model.with_params(I=5), rn.parse(str(model.with_params(I=5)))):
        assert rn.simulate(each, [0]).states.values.ravel().tolist() == [758, 5, 0]
    fitted = rn.fit(model, school, free=["I"])
    assert rn.simulate(fitted.model, [0]).states.sum() == 763
    with pytest.raises(rn.InputError, match="depends on itself"):
        rn.parse(text + "I = S")


def test_a_start_that_waits_for_a_value_is_not_taken_for_zero(school):
    text = "A -> B @ 1\nA = a\na ~ Poisson(5)\nB = 100 / A\nobserve in_bed ~ Poisson(A)"
    model = rn.parse(text)
    assert rn.simulate(model.with_params(a=4), [0]).states.values.ravel().tolist() == [4, 25]
    with pytest.raises(rn.InputError, match="'B' has no value to start from"):
        rn.fit(model, school, free=["B"])
