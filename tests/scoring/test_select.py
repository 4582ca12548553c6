"""Model choice, against conjugate formulas and quadrature."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import rn_ssm as rn
from rn_ssm.cli.main import main
from rn_ssm.reports.arviz_calls import quiet_arviz

pytestmark = pytest.mark.usefixtures("close_figures")

# So few arrivals that a Gaussian filter's likelihood is far from the exact one.
COUNTS = np.array([0, 1, 0, 0, 3])
FIXED = "arrive: 0 -> X @ k\nk = 2\nobserve y ~ Exactly(arrive)"
CONJUGATE = FIXED + "\nk ~ Gamma(2, 1)"
NORMAL = "0 -> X @ 400\nobserve y ~ Normal(X + {}, 15)\n"


def frame(values):
    return pd.DataFrame({"y": values}, pd.Index(range(1, len(values) + 1), name="time"))


def gamma_poisson(counts, shape=2, rate=1):
    after = shape + np.sum(counts)
    logs = (
        special.gammaln(after) - special.gammaln(shape) - special.gammaln(np.add(counts, 1)).sum()
    )
    return logs + shape * np.log(rate) - after * np.log(rate + len(counts))


def assert_evidence(row, exact):
    assert 0 < row["log_evidence_se"] < 0.05
    assert row["log_evidence"] == pytest.approx(exact, abs=4 * row["log_evidence_se"])


@pytest.mark.slow
def test_the_default_gives_the_exact_evidence_of_a_conjugate_model():
    models = {"fixed": rn.parse(FIXED), "free": rn.parse(CONJUGATE)}
    table = rn.select(models, frame(COUNTS), workers=1)
    fixed, free = stats.poisson.logpmf(COUNTS, 2).sum(), gamma_poisson(COUNTS)
    assert table.index.tolist() == ["free", "fixed"]
    assert_evidence(table.loc["free"], free)
    assert table.loc["fixed", "log_evidence"] == pytest.approx(fixed, abs=0.1)
    assert table.loc["free", "probability"] == pytest.approx(special.expit(free - fixed), abs=0.03)
    highest = stats.poisson.logpmf(COUNTS, COUNTS.mean()).sum()
    assert table["aic"].tolist() == pytest.approx([2 - 2 * highest, -2 * fixed], abs=0.2)


def test_the_evidence_of_two_unequal_modes_is_that_of_quadrature():
    model = rn.parse(NORMAL.format("a^2") + "a ~ Normal(3, 15)")
    with pytest.warns(rn.FilterWarning, match="In model 1: The likelihood has 2 peaks"):
        row = rn.select([model], frame([800.0]), "gpf", workers=1).loc["model 1"]
    grid = np.linspace(-40, 40, 8001)
    density = stats.norm.pdf(800, 400 + grid**2, 25) * stats.norm.pdf(grid, 3, 15)
    assert_evidence(row, np.log(integrate.trapezoid(density, grid)))


@pytest.mark.slow
def test_the_default_has_an_evidence_where_paths_cost_too_much():
    model = rn.parse("0 -> X @ k\nk ~ Normal(1e7, 1e4)\nobserve y ~ Normal(X, 1000)")
    readings, times = [1.001e7, 2.0015e7, 3.002e7], np.arange(1, 4)
    covariance = (
        1e7 * np.minimum.outer(times, times) + 1e8 * np.outer(times, times) + 1e6 * np.eye(3)
    )
    exact = stats.multivariate_normal.logpdf(readings, 1e7 * times, covariance)
    assert_evidence(rn.select([model], frame(readings), workers=1).iloc[0], exact)


@pytest.mark.slow
def test_values_for_each_series_are_integrated_out_and_leave_no_terms():
    model = rn.parse(NORMAL.format("a") + "a ~ Normal(0, 30) per series")
    readings = {"a": 380.0, "b": 450.0}
    data = pd.concat({label: frame([y]) for label, y in readings.items()}, names=["well"])
    row = rn.select([model], data, "gpf", workers=1).iloc[0]
    assert row["parameters"] == 2
    assert_evidence(row, stats.norm.logpdf([380, 450], 400, np.hypot(25, 30)).sum())
    with pytest.warns(rn.FilterWarning):
        assert not hasattr(rn.sample(model, data, "gpf", 10, 2, seed=1, tune=20), "log_likelihood")


def test_weights_that_cannot_be_trusted_give_no_evidence(monkeypatch):
    # A proposal that is far too narrow stands for a posterior that no mixture fits.
    narrow = stats.multivariate_t
    monkeypatch.setattr(stats, "multivariate_t", lambda x, shape, _: narrow(x, shape / 100, 100))
    model = rn.parse(NORMAL.format("a") + "a ~ Normal(0, 30)")
    with pytest.warns(rn.FilterWarning, match="no evidence. Importance sampling cannot be trusted"):
        row = rn.select([model], frame([420.0]), "gpf", workers=1).iloc[0]
    assert np.isnan(row["log_evidence"])
    assert np.isfinite(row["aic"])


def test_criteria_count_readings_and_snapshots_count_individuals():
    fitted = rn.fit(rn.parse(CONJUGATE), frame([4, np.nan, 6, 5]), "gpf")
    assert fitted.aic == pytest.approx(2 - 2 * fitted.loglik)
    assert fitted.bic == pytest.approx(np.log(3) - 2 * fitted.loglik)

    text = "0 -> M @ k\nM -> 0 @ 1\nk = 2\nstart stationary\nobserve y ~ Exactly(M)"
    cells = rn.read_data(pd.DataFrame({"y": COUNTS}), snapshots=True)
    table = rn.select(
        {"fixed": rn.parse(text), "free": rn.parse(text)}, cells, free={"free": ["k"]}
    )
    logliks = stats.poisson.logpmf(COUNTS, [[COUNTS.mean()], [2]]).sum(axis=1)
    assert table["bic"].to_numpy() == pytest.approx([np.log(5), 0] - 2 * logliks, abs=1e-3)
    assert table["log_evidence"].tolist() == pytest.approx([np.nan, logliks[1]], 1e-4, nan_ok=True)


def test_likelihoods_of_different_cells_are_refused():
    model, data = rn.parse(FIXED), frame(COUNTS).assign(z=1)
    more = rn.parse(FIXED + "\nobserve z ~ Poisson(X + 1)")
    with pytest.raises(rn.InputError, match="model 1 and model 2 .* different cells of z"):
        rn.select([model, more], data)
    with pytest.raises(rn.InputError, match="free must map"):
        rn.select([model], data, free=["k"])
    with pytest.raises(rn.InputError, match="models must be"):
        rn.select(model, data)
    with pytest.warns(rn.FilterWarning, match="probabilities in one model and densities"):
        rn.select(
            [model, rn.parse(FIXED.replace("Exactly(arrive)", "Normal(arrive, 1)"))], data, "gpf"
        )


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "gpf", "correct": "bootstrap:100", "weighted": 1000},
        pytest.param({"method": "bootstrap:40"}, marks=pytest.mark.slow),
    ],
    ids=["corrected", "PMMH"],
)
def test_leaving_one_series_out_is_right_with_noisy_terms(settings):
    counts = [1, 2, 0, 3, 2, 1]
    data = pd.concat({i: frame([y]) for i, y in enumerate(counts)}, names=["well"])
    posterior = rn.sample(
        rn.parse(CONJUGATE), data, draws=1000, chains=2, seed=1, workers=1, **settings
    )
    terms = posterior["log_likelihood"]["rows"]
    assert terms.sizes == {"chain": 2, "draw": 1000, "series": 6}
    exact = sum(gamma_poisson(counts) - gamma_poisson(np.delete(counts, i)) for i in range(6))
    with quiet_arviz() as az:
        loo = az.loo(posterior)
        assert len(az.compare({"one": posterior, "other": posterior})) == 2
        ratios = np.exp(-terms) / np.exp(-terms).mean(["chain", "draw"])
        error = az.mcse(ratios.sum("series").to_dataset())["rows"].item()
    found = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert found == pytest.approx(exact, abs=4 * error)


def test_the_command(tmp_path, monkeypatch, write, capsys):
    monkeypatch.chdir(tmp_path)
    write(NORMAL.format("a") + "a = 1", "=a.rn")
    write(NORMAL.format(0), "none.rn")
    frame([450.0]).to_csv("d.csv")
    line = "select none.rn =a.rn d.csv --method gpf --free a"
    assert main(shlex.split(f"{line} --out t.csv --plot p.png --json")) == 0
    found = json.loads(capsys.readouterr().out)["models"]
    assert found["none.rn"]["delta_aic"] == pytest.approx(2**2 - 2, abs=1e-3)
    assert pd.read_csv("t.csv")["model"].tolist() == ["'=a.rn", "none.rn"]
    assert (tmp_path / "p.png").stat().st_size
    assert main(shlex.split(f"{line} b")) == 2
