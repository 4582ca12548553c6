import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import rn_ssm as rn
from rn_ssm.findings import Finding, Kind
from tests.oracles import table

ARRIVALS = "arrival: 0 -> X @ k\nk = 1\n"
COUNTS = table(range(1, 9), y=[4, 7, 3, 6, 5, 9, 2, 4])
# Nothing happens, so the rows are plain regression data.
UNCHANGING = "X -> 0 @ 0\nX = 10\n"


@pytest.mark.slow
def test_eyam():
    result = rn.fit(rn.catalog.model("eyam"), rn.catalog.data("eyam"), "exact")
    assert result.params == pytest.approx({"alpha": 3.203, "beta": 0.01960}, rel=1e-3)
    assert result.loglik == pytest.approx(-40.5180, abs=1e-4)
    assert rn.filter(result.model, rn.catalog.data("eyam"), "exact").loglik == pytest.approx(
        result.loglik
    )


def test_a_poisson_rate_with_its_error_and_profile():
    result = rn.fit(rn.parse(f"{ARRIVALS}observe y ~ Exactly(arrival)"), COUNTS, "exact", ["k"])
    assert result.params["k"] == pytest.approx(5, rel=1e-3)
    assert result.se["k"] == pytest.approx(np.sqrt(5 / 8), rel=0.01)
    profile = result.profile("k")
    expected = [stats.poisson.logpmf(COUNTS["y"], k).sum() for k in profile.index]
    np.testing.assert_allclose(profile, expected, atol=1e-6)


def test_a_negative_offset_a_noise_level_and_a_profile_over_the_rest(close_figures):
    model = rn.parse(f"{UNCHANGING}b = 1\ns = 1\nobserve y ~ Normal(X + b, s)")
    result, y = rn.fit(model, COUNTS, "gpf", free=["b", "s"]), COUNTS["y"].to_numpy()
    assert result.params == pytest.approx({"b": -5, "s": y.std()}, rel=1e-3)
    assert result.se == pytest.approx({"b": y.std() / 8**0.5, "s": y.std() / 4}, rel=0.02)
    expected = [stats.norm.logpdf(y, m, np.sqrt(np.mean((y - m) ** 2))).sum() for m in (3, 6)]
    np.testing.assert_allclose(result.profile("b", [-7, -4]), expected, atol=1e-4)
    assert [each.get_xlabel() for each in result.plot().axes] == ["b", "s"]


def test_a_reporting_rate_stays_a_probability():
    model = rn.parse(f"{UNCHANGING}rho = 0.9\nobserve y ~ Binomial(X, rho)")
    result = rn.fit(model, COUNTS, "gpf", free="rho")
    assert result.params["rho"] == pytest.approx(0.5, abs=1e-3)
    assert result.se["rho"] == pytest.approx(np.sqrt(0.25 / 80), rel=0.02)


@pytest.mark.parametrize("method", ["gpf", "exact"])
@pytest.mark.parametrize(("start", "free"), [("X = 30", "X"), ("X = n\nn = 30", "n")])
def test_a_starting_count_comes_out_whole(method, start, free):
    model = rn.parse(f"X -> 0 @ 0.1\n{start}\nobserve y ~ Poisson(X)")
    data = table([1, 2, 3, 4], y=[52, 43, 44, 33])
    result = rn.fit(model, data, method, [free])
    tried = {
        n: rn.filter(model.with_params(**{free: n}), data, method).loglik for n in range(45, 66)
    }
    best = max(tried, key=tried.get)
    assert result.params == {free: best}
    bend = 2 * tried[best] - tried[best - 1] - tried[best + 1]
    assert result.se[free] == pytest.approx(bend**-0.5, rel=0.05)
    assert rn.parse(str(result.model)) == model.with_params(**{free: best})


def test_independent_series_share_the_values():
    data = pd.concat({"a": COUNTS, "b": COUNTS[:2] * 3}, names=["cell"])
    result = rn.fit(rn.parse(f"{ARRIVALS}observe y ~ Exactly(arrival)"), data, "exact", ["k"])
    assert result.params["k"] == pytest.approx(data["y"].mean(), rel=1e-3)


@pytest.mark.parametrize("rate", ["a * b", "a + b"])
def test_a_ridge_is_named_and_the_rest_keeps_its_error(rate):
    text = f"0 -> X @ {rate}\nX -> 0 @ 1\na = 8\nb = 3\ns = 2\nobserve y ~ Normal(X, s)"
    model = rn.parse(text)
    data = rn.simulate(model, np.arange(1, 400) / 10, seed=1).data(0)
    with pytest.warns(rn.FilterWarning, match="cannot identify '[ab]'"):
        result = rn.fit(model, data, "gpf", free=["a", "b", "s"])
    assert result.se["a"] == result.se["b"] == np.inf
    assert result.se["s"] == pytest.approx(
        rn.fit(model, data, "gpf", free=["a", "s"]).se["s"], rel=0.05
    )


def test_an_unused_parameter_is_named(sir, school):
    with pytest.warns(rn.FilterWarning, match="cannot identify 'unused'"):
        rn.fit(rn.parse(f"{sir}\nunused = 2"), school, "gpf", free=["beta", "unused"])


def test_several_starts_escape_a_local_peak():
    text = f"{UNCHANGING}w = 2.9\nw ~ Uniform(0.1, 3)\nobserve y ~ Normal(X * sin(w * time), 3)"
    times = np.arange(1, 13)
    model, data = rn.parse(text), table(times, y=10 * np.sin(0.8 * times))
    assert rn.fit(model, data, "gpf", starts=1).params["w"] > 2
    assert rn.fit(model, data, "gpf").params["w"] == pytest.approx(0.8, abs=1e-3)


def test_a_far_start_reaches_what_scipy_finds(sir, school):
    def depth(x):
        return -rn.filter(sir.with_params(beta=x[0], gamma=x[1]), school, "lna").loglik

    expected = optimize.minimize(depth, [1.85, 0.48], method="Nelder-Mead", tol=1e-6)
    result = rn.fit(sir.with_params(beta=40, gamma=0.001), school, "lna")
    np.testing.assert_allclose([*result.params.values()], expected.x, rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"starts": 0}, "starts must be"),
        ({"free": ["betta"]}, "Did you mean 'beta'"),
        ({"free": []}, "nothing to infer"),
        ({"method": "qpf"}, "one free species"),
    ],
)
def test_bad_arguments(sir, school, arguments, message):
    with pytest.raises(rn.InputError, match=message):
        rn.fit(sir, school, **arguments)


@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
@pytest.mark.slow
def test_the_egfp_cells(shared_data):
    model = rn.load(Path(__file__).parents[2] / "comparisons" / "egfp.rn")
    cells = rn.read_data(shared_data / "egfp_10_cells.csv", by="cell")
    fitted = rn.fit(model, cells.loc[1], "gpf")
    # The first cell is dark for an hour.
    assert 3000 < fitted.params["delay"] < 4200
    assert fitted.params["background"] == pytest.approx(cells.loc[1].iloc[:5, 0].mean(), rel=0.05)
    assert rn.check(fitted.model, cells.loc[1], "gpf", seed=1).cells["residual"].std() < 1.3
    together = rn.filter(fitted.model, cells, "gpf")
    apart = [rn.filter(fitted.model, cells.loc[cell], "gpf").loglik for cell in range(1, 11)]
    assert together.loglik == pytest.approx(sum(apart))
    assert dict(together.mean.sizes) == {"cell": 10, "time": 180, "species": 2}


def test_a_value_on_a_ridge_gets_the_interval_of_its_profile():
    # The data fix a · b near 5. The prior keeps b in (0.5, 2), so a lies in about (2.5, 10).
    model = rn.parse(
        f"{UNCHANGING}a = 5\nb = 1\nb ~ Uniform(0.5, 2)\nobserve y ~ Normal(a * b, 0.1)"
    )
    with pytest.warns(rn.FilterWarning, match="cannot identify 'b'"):
        result = rn.fit(model, COUNTS * 0 + 5, "gpf", free=["a", "b"])
    margin = 1.96 * 0.1 / 8**0.5
    expected = [(5 - margin) / 2, (5 + margin) / 0.5]
    np.testing.assert_allclose(result.summary().loc["a", ["low", "high"]], expected, rtol=0.01)
    profile = result.profile("a")
    assert profile.index[0] < expected[0] < expected[1] < profile.index[-1]
    assert profile.iloc[[0, -1]].max() < profile.attrs["threshold"]


def test_a_profile_interval_is_where_the_likelihood_has_fallen():
    model = rn.parse(f"{ARRIVALS}observe y ~ Exactly(arrival)")
    result = rn.fit(model, table([1, 2], y=[1, 2]), "exact", ["k"])
    heights = [stats.poisson.logpmf([1, 2], k).sum() for k in result.interval("k")]
    np.testing.assert_allclose(heights, result.loglik - 1.92, atol=0.11)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
def test_consetts_ridge(shared_data):
    model = rn.load(Path(__file__).parents[2] / "comparisons" / "fitting" / "consett.rn")
    model = model.with_step(None).with_params(Beta=3.8, rho=0.067, eta=0.63)
    result = rn.fit(model, shared_data / "consett_1948.csv", "lna")
    low, high = result.summary().loc["Beta", ["low", "high"]]
    assert low < 2.8
    assert high > 13
    assert result.profile("Beta").index[-1] > high


def test_a_fit_that_stops_at_its_priors_bound_says_so():
    model = rn.parse(f"{ARRIVALS}k ~ Uniform(0, 3)\nobserve y ~ Exactly(arrival)")
    with pytest.warns(rn.FilterWarning, match=r"bound 3 of its prior, Uniform\(0, 3\)") as caught:
        result = rn.fit(model, COUNTS, "exact")
    assert len(caught) == 1
    _, _, low, high = result.summary().loc["k"]
    assert high == 3
    assert stats.poisson.logpmf(COUNTS["y"], low).sum() == pytest.approx(
        result.loglik - 1.92, abs=0.11
    )


def test_the_data_are_not_blamed_for_what_an_approximation_misses():
    model = rn.parse(f"{ARRIVALS}unused = 2\nobserve y ~ Exactly(arrival)")
    with pytest.warns(rn.FilterWarning, match="this method cannot identify 'unused'.*more exact"):
        rn.fit(model, COUNTS, "lna", ["k", "unused"])
    with pytest.warns(rn.FilterWarning, match="The data cannot identify 'unused'"):
        rn.fit(model, COUNTS, "exact", ["k", "unused"])


def test_a_filter_that_diverges_gives_no_small_errors():
    class Diverging(rn.method("lna").filter_class):
        def warnings(self, belief):
            return [Finding(Kind.DIVERGENCE, 1.0, subject="X", details=("",))]

    model = rn.parse(f"{ARRIVALS}unused = 2\nobserve y ~ Exactly(arrival)")
    with pytest.warns(rn.FilterWarning, match="diverge") as caught:
        result = rn.fit(model, COUNTS, Diverging, ["k", "unused"])
    assert not any("identify" in str(each.message) for each in caught)
    assert result.summary()[["se", "low", "high"]].isna().all(axis=None)


def test_a_fit_can_be_pickled(sir, school):
    fitted = rn.fit(sir, school, "gpf", starts=1)
    again = pickle.loads(pickle.dumps(fitted))
    assert again.profile("beta", [1.8]).equals(fitted.profile("beta", [1.8]))


@pytest.mark.slow
def test_the_time_of_a_dose_gets_its_interval_from_the_profile():
    """Its likelihood is a sawtooth, whose curvature at a row's time says nothing."""
    lines = "0 -> X @ 5\nX -> 0 @ 1\nat tau: X = X + 30\ntau = 3.5\ntau ~ Uniform(0, 10)\n"
    model = rn.parse(lines + "observe y ~ Normal(X, 3)")
    data = rn.simulate(model.with_params(tau=6.05), range(1, 11), seed=5).data()
    fitted = rn.fit(model, data, "gpf")
    grid = np.arange(5.8, 7.2, 0.01)
    heights = np.array(list(map(rn.Likelihood(model, data, "gpf"), grid)))
    inside = grid[heights > fitted.loglik - 1.92]
    assert fitted.summary().loc["tau", ["low", "high"]].tolist() == pytest.approx(
        [inside[0], inside[-1]], abs=0.02
    )


def test_the_gradient_holds_beside_a_bound():
    lines = "0 -> X @ r\nr = 10\nat tau: r = 40\ntau ~ Uniform(0, 10)\n"
    model = rn.parse(lines + "observe y ~ Normal(X, 3)")
    likelihood = rn.Likelihood(model, table([1], y=[30]), "gpf")
    for tau in (0, 1e-9):
        assert likelihood.grad([tau]) == pytest.approx(likelihood.grad([1e-4]), rel=0.01)
