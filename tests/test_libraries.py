"""A quick use of each library that we depend on. CI also runs this on their oldest releases."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import rn_ssm as rn
from rn_ssm.cli.main import main

pytestmark = pytest.mark.usefixtures("close_figures")

# X(1) is Poisson(k), and is read with a normal error.
MODEL = "0 -> X @ k\nk = 400\nk ~ LogNormal(6, 1)\nobserve y ~ Normal(X, 15)"
LOGLIK = stats.norm.logpdf(420, 400, 25)
DATA = pd.DataFrame({"time": [1.0], "y": [420.0]})


@pytest.fixture
def command(capsys, tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    write(MODEL, "m.rn")
    DATA.to_excel("d.xlsx", index=False)

    def output(line):
        assert main(shlex.split(f"{line} --json")) == 0
        return json.loads(capsys.readouterr().out)

    return output


def test_workbooks_filters_and_plots(command):
    found = command("filter m.rn d.xlsx --method gpf --out a.xlsx --plot a.png")
    assert found["loglik"] == pytest.approx(LOGLIK, abs=1e-4)
    assert pd.read_excel("a.xlsx")["mean"].item() == pytest.approx(412.8, abs=1e-2)


def test_a_posterior_is_saved_and_used(command):
    line = "sample m.rn d.xlsx --method gpf --chains 2 --draws 200 --seed 1 --workers 1"
    summary = command(f"{line} --out p.nc")["summary"]["k"]
    assert summary["mean"] == pytest.approx(420, abs=5 * summary["mcse_mean"] + 1)
    saved = xr.load_dataset("p.nc", group="posterior", engine="h5netcdf")
    assert saved["k"].mean() == pytest.approx(summary["mean"])
    assert command("forecast m.rn d.xlsx --times 2 --method gpf --posterior p.nc")["time"] == [2]


def test_text_dates_and_labels(tmp_path):
    (tmp_path / "d.csv").write_bytes("town;date;y\nKöln;2024-01-02;1,5\n".encode("utf-16"))
    data = rn.read_data(tmp_path / "d.csv", by="town")
    assert data["y"].to_dict() == {("Köln", pd.Timestamp("2024-01-02")): 1.5}


def test_sigma_points():
    model = rn.parse("0 -> X @ 400\nobserve y ~ Normal(sqrt(X), 1)")
    found = rn.filter(model, DATA.assign(y=20.0), "gpf").loglik
    assert found == pytest.approx(stats.norm.logpdf(0, 0, np.sqrt(1.25)), abs=0.01)


def test_scores():
    data = pd.DataFrame({"time": [0.0, 1.0], "y": [0.0, 400.0]})
    crps = rn.backtest(rn.parse(MODEL), data, 0, 1, "gpf", seed=1).scores["crps"].item()
    assert crps == pytest.approx(25 * (np.sqrt(2) - 1) / np.sqrt(np.pi), abs=0.5)


def test_particles():
    particles = pytest.importorskip("particles")
    smc = particles.SMC(fk=rn.GPF(ssm=rn.StateSpace(rn.parse(MODEL), [1]), data=[[420]]), N=1)
    smc.run()
    assert smc.logLt == pytest.approx(LOGLIK, abs=1e-4)


def test_jobs_on_a_cluster(command):
    from distributed import LocalCluster

    settings = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", protocol="tcp", **settings) as cluster:
        line = "compare m.rn d.xlsx --methods gpf --repeats 2 --reference none"
        found = command(f"{line} --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks > 0
    assert found["summary"]["gpf"]["failures"] == 0
