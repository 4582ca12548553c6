import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.data.bind import bind_data
from rn_ssm.model.model import bind
from rn_ssm.process.observations import draw_rows
from tests.oracles import table

ARRIVALS = rn.parse(
    "arrival: 0 -> X @ k\nk = 40\nobserve all ~ Exactly(X)\nobserve new ~ Binomial(arrival, 0.5)"
)
ROWS = table([1, 2], all=[38, 81], new=[20, 19])


@pytest.mark.parametrize("method", ["gpf", "exact", "bridge:4000"])
def test_a_forecast_of_a_poisson_process(method, close_figures):
    result = rn.forecast(ARRIVALS, ROWS, [3, 5], method, seed=1)
    np.testing.assert_allclose(result.mean[:, 0], [121, 201], atol=4 * np.sqrt(120 / 4000))
    np.testing.assert_allclose(result.sd[:, 0] ** 2, [40, 120], rtol=4 * np.sqrt(2 / 4000))
    new = result.observations.to_dataset().sel(column="new")
    np.testing.assert_allclose(new["mean"], [20, 20], atol=4 * np.sqrt(40 / 4000))
    np.testing.assert_allclose(new["sd"] ** 2, [20, 20], rtol=4 * np.sqrt(2 / 4000))
    np.testing.assert_allclose(new["q95"], stats.poisson.ppf(0.95, [20, 20]), atol=1)
    assert [each.get_ylabel() for each in result.observations.plot().axes] == ["all", "new"]


def test_a_posterior_widens_a_forecast():
    rates = stats.gamma.ppf((np.arange(200) + 0.5) / 200, 80, scale=0.5)
    result = rn.forecast(ARRIVALS, ROWS, [6], posterior=pd.DataFrame({"k": rates}), seed=1)
    assert result.mean.item() == pytest.approx(81 + 4 * rates.mean(), rel=1e-5)
    assert result.sd.item() ** 2 == pytest.approx(4 * rates.mean() + 16 * rates.var(), rel=1e-4)
    low = 81 + stats.nbinom.ppf(0.05, 80, 1 / 3)
    assert result.quantile(0.05).item() == pytest.approx(low, abs=3)


def test_failed_draws_are_counted():
    with pytest.warns(rn.FilterWarning, match="1 of 3 draws failed"):
        rn.forecast(ARRIVALS, ROWS, [3], posterior=pd.DataFrame({"k": [40, -1, 41]}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [1.5, 3]}, "before the last row"),
        ({"times": [3], "posterior": pd.DataFrame({"kk": [1]})}, "no parameter or species 'kk'"),
        ({"times": [3], "posterior": __file__}, "not a netCDF file"),
        ({"times": [3], "posterior": 5}, "posterior must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(rn.InputError, match=message):
        rn.forecast(ARRIVALS, ROWS, **arguments)


def test_residuals_and_pits_of_known_predictions(close_figures):
    result = rn.check(ARRIVALS, ROWS, "exact", seed=1)
    cells = result.cells.xs("all", level="column")
    np.testing.assert_allclose(cells["residual"], np.array([-2, 3]) / np.sqrt(40), atol=0.01)
    below, upto = stats.poisson.cdf([[37, 42], [38, 43]], 40)
    assert ((below - 0.01 < cells["pit"]) & (cells["pit"] < upto + 0.01)).all()
    expected = stats.poisson.logpmf([38, 43], 40) + stats.binom.logpmf([20, 19], [38, 43], 0.5)
    np.testing.assert_allclose(result.logliks, expected, atol=1e-6)
    assert len(result.plot().axes) == 3


@pytest.mark.parametrize("method", ["exact", "bootstrap:500"])
def test_pits_are_uniform_only_under_the_right_model(method):
    model = rn.parse("0 -> X @ k\nX -> 0 @ 1\nk = 3\nobserve y ~ Poisson(X)")
    data = rn.simulate(model, range(1, 301), seed=1).data(0)
    right, wrong = (rn.check(model.with_params(k=k), data, method, seed=1) for k in (3, 4.5))
    assert wrong.summary().loc["y", "uniform_p"] < 1e-4 < right.summary().loc["y", "uniform_p"]
    assert right.logliks.sum() == pytest.approx(rn.filter(model, data, method, seed=1).loglik)


def test_a_check_of_several_series_with_empty_cells():
    data = pd.concat({"a": ROWS, "b": ROWS.assign(new=np.nan)}, names=["site"])
    result = rn.check(ARRIVALS, data)
    assert result.summary()["cells"].to_dict() == {"all": 4, "new": 2}
    assert result.logliks.index.names == ["site", "time"]


@pytest.mark.parametrize("posterior", [None, pd.DataFrame({"k": [1.0] * 20})], ids=["one", "mixed"])
def test_a_long_tailed_forecast_keeps_its_quantiles(posterior):
    text = "0 -> X ; k * exp(L / 20 - 5)\nL -> 0 @ 0\nL ~ Normal(200, 50)\nk = 1\nstep 1\n"
    model, data = rn.parse(f"{text}observe y ~ Poisson(X)"), table([0], y=[0])
    result = rn.forecast(model, data, [1], "bootstrap:4000", posterior, seed=1)
    # The rate is LogNormal(5, 2.5), so the log of a median of 4,000 has an sd of 0.05.
    for median in (result.quantile(0.5).sel(species="X"), result.observations.quantile(0.5)):
        assert np.log(median.item()) == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize("method", ["gpf", "bootstrap:4000"])
def test_a_hidden_real_is_neither_rounded_nor_clipped(method):
    text = "X -> 0 @ 0\nstep 0.5\nz ~ RandomWalk(0.1)\nz = -2.3\nlevel := 2 * z\n"
    model, data = rn.parse(f"{text}observe y ~ Normal(z, 0.1)"), table([1], y=[-2.2])
    cell = rn.check(model, data, method, seed=1).cells.iloc[0]
    assert cell["pit"] == pytest.approx(stats.norm.cdf(0.1, 0, 0.02**0.5), abs=0.03)
    later = rn.forecast(model, data, [2], method, seed=1)
    expected = stats.norm.ppf(0.05, -2.25, np.sqrt([0.015, 0.025, 0.015]))
    low = later.quantile(0.05).sel(species="z"), later.observations.quantile(0.05)
    found = [each.item() for each in low] + [later.derived.quantile(0.05).item() / 2]
    np.testing.assert_allclose(found, expected, atol=0.025)


def test_replicates_and_censored_cells_are_folded_onto_their_column(write, close_figures):
    model = rn.parse("X -> 0 @ 0\nX = 10\nobserve y ~ Normal(X, 2)")
    text = "time,y\n1,8\n1,14\n" + "".join(f"{time},<8\n" for time in range(2, 40))
    data = rn.read_data(write(text, "a.csv"), replicates=True)
    result = rn.check(model, data, seed=1)
    assert result.summary()["cells"].to_dict() == {"y": 40}
    np.testing.assert_allclose(result.cells["residual"][:3], [-1, 2, np.nan])
    censored = result.cells[result.cells["censored"] == "<"]
    assert stats.kstest(censored["pit"], stats.uniform(0, stats.norm.cdf(-1)).cdf).pvalue > 1e-3
    later = rn.forecast(model, data, [40], seed=1).observations
    assert later.mean.sel(column="y").item() == later.mean.item() == 10
    assert len(later.plot().axes) == 1


def test_a_forecast_keeps_dates():
    model = rn.parse(f"{ARRIVALS}\ntime = 2020-02-27")
    data = ROWS.set_axis(pd.to_datetime(["2020-02-28", "2020-02-29"]))
    result = rn.forecast(model, data, ["2020-03-02"], seed=1)
    for each in (result, result.observations, result.derived):
        assert each.mean["date"].values == np.datetime64("2020-03-02")
    assert result.mean.item() == pytest.approx(81 + 80)


def test_a_gap_in_one_columns_covariate_leaves_the_other_column_its_predictions():
    model = rn.parse(
        "covariate tested\n0 -> X @ 50\nobserve a ~ Poisson(tested * X)\nobserve b ~ Normal(X, 1)"
    )
    data = table([1, 2, 3], a=[50, np.nan, 150], b=[50, 100, 150], tested=[1, np.nan, 1])
    bound = bind(bind_data(model, data)[0].for_series(None))
    rows = draw_rows(bound, np.full((4, 1), 100.0), 2.0, np.random.default_rng(1))
    assert np.isnan(rows).tolist() == [[True, False]] * 4
