"""The mixture filter against the master equation, the GPF and closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import table

BENCHMARKS = Path(__file__).parents[3] / "comparisons" / "benchmarks"
TIMES = np.arange(1.0, 11)
PROMOTER = "-> G ; {on} * (1 - G)\nG -> @ {off}\nG -> G + M @ 30\nM -> @ 1\n"
SLOW_PROMOTER = PROMOTER.format(on=0.3, off=0.4)
SMALL_SIR = "infection: S + I -> 2 I ; 2 * S * I / 100\nI -> @ 0.8\nS = 98\nI = 2\n"


def distance(estimate, reference):
    """The rms difference of the means, in the reference's sds."""
    return float(np.sqrt((((estimate.mean - reference.mean) / reference.sd.clip(0.1)) ** 2).mean()))


def simulated(text, seed=1, times=TIMES):
    model = rn.parse(text)
    return model, rn.simulate(model, times, seed=seed).data()


def benchmark(name, method="mixture"):
    reference = pd.read_csv(BENCHMARKS / f"{name}_reference.csv")
    result = rn.filter(rn.load(BENCHMARKS / f"{name}.rn"), BENCHMARKS / f"{name}.csv", method)
    errors = [
        (result.mean.sel(species=x).values - reference[f"mean_{x}"]) / reference[f"sd_{x}"]
        for x in result.mean.species.values
    ]
    return result, np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize(
    ("name", "limit", "loglik", "slack", "discrete"),
    [
        ("toggle", 0.01, -198.180, 0.2, []),
        ("toggle_mrna", 0.015, -212.15, 0.2, []),
        ("feedback", 0.01, -322.384, 0.2, ["G"]),
        ("telegraph", 0.03, -320.947, 0.2, ["G"]),
        ("ring", 0.03, -104.32, 0.2, []),
        ("repressilator", 0.15, -197.59, 1.0, []),
    ],
)
def test_the_benchmarks_need_no_options(name, limit, loglik, slack, discrete):
    result, error = benchmark(name)
    assert error < limit
    assert result.loglik == pytest.approx(loglik, abs=slack)
    assert result.choices["discrete"] == discrete
    assert error / 2 < result.diagnostics["mean_error"] < 10 * error


@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
def test_the_error_falls_as_the_cells_grow():
    errors = [benchmark("toggle", f"mixture:{cells}")[1] for cells in (1, 8, 16, 32, 64)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < errors[0] / 100


def test_too_few_cells_bring_a_warning():
    # One Gaussian also puts the promoter above 1 copy, which has a warning of its own.
    with pytest.warns(rn.FilterWarning, match="another resolution differs.*'mixture:32'|negative"):
        result, error = benchmark("feedback", "mixture:1")
    [doubt] = [warning for warning in result.warnings if "another resolution differs" in warning]
    assert "'mixture:32'" in doubt
    assert result.diagnostics["mean_error"] > 0.3 < error


@pytest.mark.parametrize("estimate", [rn.filter, rn.smooth])
@pytest.mark.parametrize(
    "text",
    [
        "birth: X -> 2 X @ 0.5\nX + Y -> 2 Y ; 1e-3 * X * Y * (1 + sin(time) / 4)\nY -> @ 0.4\n"
        "X ~ Normal(400, 10)\nY = 900 - X\nat 4.5: X = X / 2 + 200\n"
        "observe y ~ Poisson(birth)\nobserve z ~ Normal(Y, 10)",
        "-> X ; (300 + 20 * z) * w\nX -> @ 1\nw ~ GammaNoise(0.05)\nX = 300\nz = 1\n"
        "z ~ OrnsteinUhlenbeck(-1, 0.5, 1)\nobserve y ~ Normal(X, 10)",
    ],
    ids=["events", "noise"],
)
@pytest.mark.parametrize("step", [None, 0.2])
@pytest.mark.slow
def test_one_cell_is_the_gpf(text, step, estimate):
    model = rn.parse(text)
    data = rn.simulate(model.with_step(0.2), TIMES, seed=2).data()
    at = np.arange(0.3, 11, 0.9)
    ours, theirs = (estimate(model.with_step(step), data, x, at) for x in ("mixture:1", "gpf"))
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-4)
    np.testing.assert_allclose(ours.mean, theirs.mean, rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(ours.sd, theirs.sd, rtol=1e-4)


@pytest.mark.slow
def test_every_species_discrete_approaches_exact():
    model, data = simulated(SMALL_SIR + "observe y ~ Poisson(I)", seed=3, times=TIMES[:5])
    exact = rn.filter(model, data, "exact")
    errors = []
    for step in (None, 0.002):
        result = rn.filter(model, data, rn.method("mixture", discrete=["S", "I"], step=step))
        errors.append(distance(result, exact))
    assert errors[0] < 0.01
    assert errors[1] < errors[0] / 4
    assert result.loglik == pytest.approx(exact.loglik, abs=1e-3)
    assert (result.quantile(0.8) == exact.quantile(0.8)).all()


CASES = {
    "fast promoter": (PROMOTER.format(on=5, off=10) + "observe y ~ Normal(M, 3)", ["G"]),
    "bound promoter": (
        "D + P -> B @ 0.05\nB -> D + P @ 1\nD -> D + P @ 40\nP -> @ 1\nD = 1\n"
        "observe y ~ NegativeBinomial(P, 10)",
        ["D", "B"],
    ),
    "rare repressor": (
        "-> R @ 0.2\nR -> @ 0.3\n-> P ; 60 / (1 + (R / 0.7)^2)\nP -> @ 1\nobserve y ~ Normal(P, 8)",
        ["R below 8"],
    ),
    "incidence": (SMALL_SIR + "observe y ~ Binomial(infection, 0.5)", ["I below 24"]),
    "events and time": (
        PROMOTER.format(on="time / 10", off=0.4)
        + "G ~ Binomial(1, 0.5)\nM ~ Poisson(10)\nat 3.5: G = 1\nat 6: M = M + 20\n"
        "observe y ~ Normal(M, 4)",
        ["G"],
    ),
    "stationary": (SLOW_PROMOTER + "start stationary\nobserve y ~ Normal(M, 6)", ["G"]),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_it_follows_the_master_equation(name):
    text, discrete = CASES[name]
    model, data = simulated(text)
    for estimate, limit in ((rn.filter, 0.05), (rn.smooth, 0.1)):
        ours, exact = estimate(model, data, "mixture"), estimate(model, data, "exact")
        assert distance(ours, exact) < limit
        assert float(np.abs(np.log(ours.sd.clip(0.1) / exact.sd.clip(0.1))).mean()) < limit
        assert ours.loglik == pytest.approx(exact.loglik, abs=0.2)
    assert ours.choices["discrete"] == discrete


def test_outbreaks_die_out_as_often_as_they_should(sir):
    """An outbreak from one case is minor with the chance γ/β, but for the finite population."""
    result = rn.filter(sir, table([6.0], in_bed=[np.nan]), "mixture")
    minor = 0.48 / 1.85
    assert result.quantile(minor - 0.005).sel(species="I") == 0
    assert result.quantile(minor + 0.005).sel(species="I") > 0
    total = result.mean.sum("species")
    np.testing.assert_allclose(total, 763, rtol=1e-9)

    silent = table(TIMES, in_bed=np.zeros(10))
    result = rn.filter(sir, silent, "mixture")
    assert result.mean.sel(species="I")[-1] < 1e-3
    assert result.loglik == pytest.approx(rn.filter(sir, silent, "exact").loglik, abs=0.01)


def test_quantiles_and_modes_see_both_humps():
    model = rn.parse(PROMOTER.format(on=0.02, off=0.03) + "-> M @ 5\nobserve y ~ Normal(M, 5)")
    empty = table([60.0], y=[np.nan])
    ours, exact = rn.filter(model, empty, "mixture"), rn.filter(model, empty, "exact")
    levels = [0.05, 0.3, 0.5, 0.75, 0.95]
    np.testing.assert_allclose(ours.quantile(levels), exact.quantile(levels), atol=1)
    np.testing.assert_allclose(ours.mode, exact.mode, atol=1)
    assert ours.mode.sel(species="M") < 8 < 14 < ours.mean.sel(species="M")


def test_a_skewed_start_keeps_its_shape():
    model = rn.parse(
        "X -> Y @ 1e-9\nX ~ LogNormal(5, 0.6)\nY = 10000 - X\nobserve y ~ Normal(X, 1)"
    )
    result = rn.filter(model, table([1.0], y=[np.nan]), "mixture")
    levels = [0.05, 0.5, 0.95]
    expected = stats.lognorm(0.6, scale=np.exp(5)).ppf(levels)
    np.testing.assert_allclose(result.quantile(levels)[:, 0, 0], expected, rtol=0.05)
    assert result.mean.sum() == pytest.approx(10000)


@pytest.mark.parametrize(
    ("lines", "discrete"),
    [("at 1:9: G = 1", ["G"]), ("at 1:9: G = 1 - G", ["G"]), ("at 1:9: G = G + 1", [])],
)
def test_events_may_leave_a_promoter_few(lines, discrete):
    model = rn.parse(f"{SLOW_PROMOTER}{lines}\nobserve y ~ Normal(M, 3)")
    engine = rn.method("mixture").build(model)
    always = [x for x in engine.choices(engine.start(None))["discrete"] if "below" not in x]
    assert always == discrete


def test_a_hidden_real_has_its_normal_quantiles():
    model = rn.parse("-> X @ 1\nz ~ RandomWalk(2)\nz = -3\nobserve y ~ Normal(X + z, 1)")
    result = rn.filter(model, table([4.0], y=[np.nan]), "mixture")
    expected = stats.norm(-3, 4).ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose(result.quantile([0.1, 0.5, 0.9])[:, 0, 1], expected, atol=0.05)
    assert result.mode[0, 1] == pytest.approx(-3, abs=0.5)


@pytest.mark.slow
def test_a_stepped_outbreak_has_the_published_likelihood():
    result = rn.filter(rn.catalog.model("consett"), rn.catalog.data("consett"), "mixture")
    assert result.loglik == pytest.approx(-104.3, abs=0.4)


def test_a_covariate_is_its_formula():
    data = table(TIMES, y=np.full(10, 10.0))
    text = PROMOTER + "observe y ~ Normal(M, 6)\n"
    plain = rn.parse(text.format(on="(0.1 + time / 10)", off=0.4))
    tabled = rn.parse(text.format(on="c", off=0.4) + "covariate c")
    tabled = tabled.with_covariates(table([0, 10], c=[0.1, 1.1]))
    expected = rn.filter(plain, data, "mixture").loglik
    assert rn.filter(tabled, data, "mixture").loglik == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["toggle", "telegraph"])
def test_the_likelihood_is_smooth_in_the_parameters(name):
    """The range is wide enough to add a step to every interval."""
    model = rn.catalog.model(name)
    data = rn.read_data(BENCHMARKS / f"{name}.csv").iloc[:8]
    rate = {"toggle": "decay", "telegraph": "d_m"}[name]
    models = [model.with_params(**{rate: value}) for value in np.linspace(0.9, 1.15, 20)]
    logliks = [rn.filter(each, data, "mixture").loglik for each in models]
    assert np.abs(np.diff(logliks, 3)).max() < 0.005


def test_forecasts_keep_a_promoter_whole():
    model, data = simulated(SLOW_PROMOTER + "observe y ~ Normal(M, 3)")
    engine = rn.method("mixture").build(model)
    belief = engine.predict(engine.start(None), 0.0, 3.0, None)
    states = engine.distribution(belief).draw(4000, np.random.default_rng(1))
    assert set(states[:, 0]) == {0, 1}
    on = 0.3 / 0.7 * (1 - np.exp(-0.7 * 3))
    assert states[:, 0].mean() == pytest.approx(on, abs=0.005)
    ours, exact = (rn.filter(model, data, x, at=[12, 15]) for x in ("mixture", "exact"))
    assert distance(ours, exact) < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": 3}, "must be 1 or 2, not 3"),
        ({"step": 0}, "length of time above 0"),
        ({"step": "1"}, "length of time above 0"),
        ({"discrete": ["g"]}, "not a species. Did you mean 'G'"),
        ({"discrete": 1}, "list of species"),
        ({"cells": 1000, "axes": 2}, "at most 65,536 cells in all.*'bootstrap'"),
    ],
)
def test_bad_options(options, message):
    model, data = simulated(SLOW_PROMOTER + "observe y ~ Normal(M, 3)")
    with pytest.raises(rn.InputError, match=message):
        rn.filter(model, data, rn.method("mixture", **options))


def test_too_many_combinations_are_refused_at_once():
    starts = "".join(f"{x} -> @ 1\n{x} ~ Poisson(1000)\n" for x in "ABC")
    model = rn.parse(starts + "observe y ~ Normal(A, 1)")
    with pytest.raises(rn.FilterError, match="At time 0.*more than 131,072 components.*'exact'"):
        rn.filter(model, table([1.0], y=[400]), rn.method("mixture", discrete=list("ABC")))


def test_a_count_that_was_wrongly_ruled_out_brings_a_warning():
    model = rn.parse("X -> 0 @ 0.1\nX = 1\nobserve y ~ Poisson(1 + 50 * X)")
    with pytest.warns(rn.FilterWarning, match="At time 2 .*y was over 6 sds"):
        rn.filter(model, table(TIMES[:4], y=[1, 50, 52, 48]), "mixture")


def test_what_goes_wrong_is_said():
    model = rn.parse(SLOW_PROMOTER + "observe y ~ Normal(M, 3)")
    with pytest.warns(rn.FilterWarning) as caught:
        rn.filter(model, table([1.0, 2.0], y=[5, 500]), "mixture")
    assert any("At time 2, y was over 6 sds" in str(each.message) for each in caught)

    model = rn.parse(SLOW_PROMOTER + "observe y ~ Exactly(G)")
    with pytest.raises(rn.FilterError, match="At time 1, y = 2 is impossible"):
        rn.filter(model, table([1.0], y=[2]), "mixture")

    model = rn.parse("2 X -> 3 X @ 1\nX = 100\nobserve y ~ Normal(X, 1)")
    with pytest.raises(rn.FilterError, match="exploded.*at time 0.0"):
        rn.filter(model, table([1.0], y=[2]), "mixture")


def test_many_reactions_act_as_their_sum():
    data = table([1, 2], y=[30, 41])
    rest = "X -> 0 @ 1\nobserve y ~ Normal(X, 3)"
    many = rn.filter(rn.parse("0 -> X @ 1\n" * 48 + rest), data, "mixture")
    one = rn.filter(rn.parse("0 -> X @ 48\n" + rest), data, "mixture")
    assert many.loglik == pytest.approx(one.loglik, abs=1e-6)


def test_a_negative_rate_is_named():
    model = rn.parse("0 -> X @ 50\nbirth: 0 -> Y ; 20 - X\nY = 500\nobserve y ~ Normal(X, 3)")
    with pytest.warns(rn.FilterWarning, match="propensity of 'birth' .* was negative"):
        rn.filter(model, table([1], y=[50]), "mixture")


@pytest.mark.parametrize(
    "text",
    [
        "0 -> X @ 0.1\nX -> 0 @ 0.1\nobserve y ~ Normal(100 * X, 10)",
        "0 -> X @ 6\nX -> 0 @ 0.5\nobserve y ~ Normal(X, 0.2)",
        "0 -> 20 X @ 0.3\nX -> 0 @ 0.5\nobserve y ~ Normal(X, 2)",
        "0 -> 5 X @ 1\nX -> 0 @ 0.5\nobserve y ~ Poisson(X + 1)",
        "2 X -> 0 @ 0.1\n0 -> 2 X @ 0.3\nX = 11\nobserve y ~ Exactly(X)",
        "0 -> X @ 1\nX ~ Poisson(40)\nat 0.5: X = 0 if X > 40 else X\nobserve y ~ Normal(X, 30)",
    ],
)
@pytest.mark.slow
def test_counts_that_show_singly_are_kept_exact(text):
    model, data = simulated(text, seed=2)
    result, exact = (rn.filter(model, data, method) for method in ("mixture", "exact"))
    assert result.loglik == pytest.approx(exact.loglik, abs=0.2)
    assert distance(result, exact) < 0.05


@pytest.mark.parametrize("clock", [0, 2020, 1.7e9])
def test_a_pulse_acts_whole_on_any_clock(clock):
    pulse = "X -> 0 ; 20 * X * (time > T + 1.3 and time < T + 1.31)"
    model = rn.parse(f"{pulse}\nX = 1\nT = {clock}\ntime = {clock}\nobserve y ~ Poisson(X)")
    result = rn.filter(model, table([clock + 2], y=np.nan), "mixture")
    assert result.mean.item() == pytest.approx(np.exp(-0.2), abs=0.002)


@pytest.mark.parametrize(
    ("text", "y"),
    [
        ("X -> 0 @ 0.1\nX = 20\nobserve y ~ Exactly(X)", [18, 19]),
        ("X -> 0 @ 0.01\nX = 100\nobserve y ~ Binomial(X, 0.98)", [101, 95]),
    ],
)
def test_an_impossible_count_is_reported(text, y):
    with pytest.warns(rn.FilterWarning, match="impossible"):
        rn.filter(rn.parse(text), table([1, 2], y=y), "mixture")


def test_a_budget_of_work_ends_a_series_early_or_changes_nothing():
    model = rn.catalog.model("telegraph")
    data = rn.simulate(model, np.arange(1, 21), seed=1).data()
    free = rn.filter(model, data, "mixture")
    work = free.diagnostics["work"]
    ample = rn.filter(model, data, rn.method("mixture", max_series_work=1.1 * work))
    assert (ample.loglik, ample.diagnostics) == (free.loglik, free.diagnostics)
    with pytest.raises(rn.FilterError, match=r"By time [0-5]\b.*max_series_work"):
        rn.filter(model, data, rn.method("mixture", max_series_work=work / 4))
    with pytest.raises(rn.InputError, match="max_series_work of 'mixture' must be"):
        rn.filter(model, data, rn.method("mixture", max_series_work=0))


@pytest.mark.parametrize("start", ["X = 30", "start stationary"])
def test_a_budget_holds_within_one_stiff_interval(start):
    model = rn.parse(f"0 -> X @ 1e7\nX -> 0 @ 1e5\n{start}\nobserve y ~ Normal(X, 3)")
    with pytest.raises(rn.FilterError, match="max_series_work"):
        rn.filter(model, table([1e3], y=100), rn.method("mixture", max_series_work=1e6))
