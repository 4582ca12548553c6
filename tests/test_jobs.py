"""One seed gives the same numbers on threads, on processes and on a Dask cluster."""

import json
import os
import signal

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import rn_ssm as rn
from rn_ssm.cli.main import main
from rn_ssm.comparison import study as studies
from rn_ssm.jobs import Workers
from rn_ssm.numerics.threads import thread_count

pytestmark = pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")


def small_study(sir, workers):
    result = rn.study(sir, range(1, 8), ["gpf", "bootstrap:50"], 6, 1, workers, reference=None)
    return result.runs.drop(columns="seconds")


def everything(sir, school, workers):
    posterior = rn.sample(sir, school, "gpf", 60, 2, "bootstrap:200", 1, workers, tune=40)
    compared = rn.compare(sir, school, ["bridge:50"], 4, 1, workers, reference="bootstrap:1000")
    return [
        small_study(sir, workers),
        compared.runs.drop(columns="seconds"),
        posterior.posterior["beta"].to_dataframe(),
        posterior.posterior["gamma"].to_dataframe(),
        posterior.posterior_predictive["in_bed"].to_dataframe(),
        rn.forecast(sir, school, [16], "gpf", posterior, 1, workers, draws=6).to_dataframe(),
    ]


def assert_same(found, expected):
    for each, other in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(each, other, check_exact=True)


def killing_once(flag, work):
    def job(*arguments):
        if arguments[-1][-1] == 3 and not flag.exists():
            flag.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return work(*arguments)

    return job


@pytest.fixture(scope="module")
def alone(sir, school):
    return everything(sir, school, 1)


@pytest.fixture(scope="module")
def cluster():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as started:
        yield started


@pytest.mark.slow
def test_two_processes(sir, school, alone):
    assert_same(everything(sir, school, 2), alone)


@pytest.mark.usefixtures("fresh_workers")
def test_workers_do_not_start_threads_of_their_own(monkeypatch):
    monkeypatch.delenv("RN_SSM_THREADS", raising=False)
    assert dict(Workers(2).map(thread_count, {0: (), 1: ()})) == {0: 1, 1: 1}


@pytest.mark.slow
def test_a_killed_process_loses_nothing(sir, alone, tmp_path, monkeypatch):
    monkeypatch.setattr(studies, "_replicate", killing_once(tmp_path / "a", studies._replicate))
    assert_same([small_study(sir, 2)], alone[:1])
    assert (tmp_path / "a").exists()


@pytest.mark.slow
def test_dask(sir, school, alone, cluster):
    with Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert_same(everything(sir, school, None), alone)
        places = {pid for _, pid in Workers(None).map(os.getpid, dict.fromkeys(range(8), ()))}
        assert places <= set(client.run(os.getpid).values())


@pytest.mark.slow
def test_the_scheduler_flag(cluster, alone, capsys):
    line = "study sir --times 1:7 --methods gpf --replicates 6 --seed 1 --reference none --json"
    before = cluster.scheduler.n_tasks
    assert main([*line.split(), "--scheduler", cluster.scheduler_address]) == 0
    found = json.loads(capsys.readouterr().out)["summary"]["gpf"]["mse_mean"]
    assert found == pytest.approx(alone[0].xs("gpf", level="method")["mse_mean"].mean(), rel=1e-12)
    assert cluster.scheduler.n_tasks > before


def test_a_killed_dask_worker_loses_nothing(sir, alone, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(studies, "_replicate", killing_once(tmp_path / "a", studies._replicate))
    with Client(cluster), joblib.parallel_config(backend="dask"):
        assert_same([small_study(sir, None)], alone[:1])
    assert (tmp_path / "a").exists()


@pytest.mark.parametrize("method", ["bootstrap:5000", "bridge:2000"])
def test_any_count_of_threads(sir, school, method, monkeypatch):
    found = []
    for threads in ("1", "2", "5"):
        monkeypatch.setenv("RN_SSM_THREADS", threads)
        result = rn.filter(sir, school, method, seed=1)
        found.append([result.loglik, *result.mean.values.ravel()])
    np.testing.assert_array_equal(found[1:], [found[0]] * 2)
