"""A user's filter works wherever a name does."""

import functools
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.cli.main import main
from tests.oracles import assert_mean_is, table
from tests.own_filters import Arrivals, EnsembleKalman, Kalman

pytestmark = pytest.mark.usefixtures("close_figures")

TEXT = "0 -> X @ k\nk = 30\nk ~ Gamma(3, 0.1)\nobserve y ~ Normal(X, 4)"
MODEL = rn.parse(TEXT)
DATA = table([1, 2, 3, 4], y=[33, 58, np.nan, 125])
COUNTED = rn.parse("0 -> X @ k\nk = 3\nk ~ Gamma(2, 1)\nobserve y ~ Exactly(X)")
COUNTS = table([1, 2, 4], y=[2, 6, 11])


def test_a_filter_gives_what_the_lna_gives_everywhere():
    def results(method):
        fitted = rn.fit(MODEL, DATA, method)
        later = rn.forecast(MODEL, DATA, [5, 6], method, seed=1)
        tracker = rn.Tracker(MODEL, method)
        return np.hstack(
            [
                rn.filter(MODEL, DATA, method, at=[0.5, 4]).quantile(0.9).values.ravel(),
                tracker.update(1, [33]).sd.values.ravel(),
                [fitted.params["k"], fitted.se["k"], fitted.loglik],
                later.observations.sd.values.ravel(),
                rn.check(MODEL, DATA, method, seed=1).cells["residual"],
            ]
        )

    np.testing.assert_allclose(results(Kalman), results("lna"), rtol=2e-3)


def test_its_plots_carry_its_label():
    method = rn.method(Kalman, label="$mine$", steps=1)
    legend = rn.filter(MODEL, DATA, method).plot().axes[0].get_legend()
    assert legend.get_texts()[0].get_text() == r"\$mine\$: mean, 90% band"
    compared = rn.compare(MODEL, DATA, [method, "lna"], 1, seed=1)
    assert compared.summary()["verdict"].to_dict() == {"$mine$": "adequate", "lna": "adequate"}
    compared.plot()
    compared.plot("forest")


def test_a_deterministic_subclass_is_a_method():
    pytest.importorskip("particles")
    expected = stats.poisson.logpmf([2, 4, 5], [3, 3, 6]).sum()
    assert rn.filter(COUNTED, COUNTS, Arrivals).loglik == pytest.approx(expected)
    assert rn.Tracker(COUNTED, Arrivals).update(1, [2]).mean.item() == 2
    assert rn.forecast(COUNTED, COUNTS, [6], Arrivals).mean.item() == 17
    assert rn.fit(COUNTED, COUNTS, Arrivals).params["k"] == pytest.approx(11 / 4, rel=1e-3)
    draws = rn.sample(COUNTED, COUNTS, Arrivals, 400, 2, seed=1).posterior["k"].values
    assert_mean_is(draws.reshape(16, -1).mean(axis=1), 13 / 5)


def test_a_deterministic_subclass_sees_its_own_series_and_options():
    pytest.importorskip("particles")

    class Peeking(Arrivals):
        def __init__(self, ssm, data, scale=1):
            super().__init__(ssm, data)
            self.first = scale * (self.data[-1, 0] + ssm.times[-1])

        def start(self):
            return self.first, 0.0

    assert rn.filter(COUNTED, COUNTS, rn.method(Peeking, scale=1 / 15), at=[0]).mean.item() == 1


def test_the_ensemble_filter_is_near_exact_with_incidence_and_events():
    model = rn.parse(
        "birth: 0 -> X @ 40\nX -> 0 @ 1\nat 1.5: X = X + 20\nobserve y ~ Poisson(birth)"
    )
    data = table([1, 2, 3], y=[47, np.nan, 31])
    found = rn.filter(model, data, rn.method(EnsembleKalman, size=5000), seed=1)
    exact = rn.filter(model, data, "exact")
    # The means' standard errors are about 0.02 sds.
    assert (abs(found.mean - exact.mean) < 0.1 * exact.sd).all()
    assert found.loglik == pytest.approx(exact.loglik, abs=0.08)


@pytest.mark.parametrize(
    ("method", "label"),
    [
        (rn.method("Bootstrap"), "bootstrap:1000"),
        (rn.method("bootstrap:5", size=7), "bootstrap:7"),
        (rn.method(rn.GPF), "gpf"),
        (rn.method(rn.Bridge, size=50), "bridge:50"),
        (rn.method(functools.partial(rn.PPF, degree=8)), "ppf:8"),
        (rn.method(rn.method(Kalman, steps=2), noise=1), "Kalman(noise=1, steps=2)"),
        (rn.method(rn.method(Kalman, "mine"), noise=np.sqrt), "mine"),
    ],
)
def test_labels_and_pickles(method, label):
    assert str(method) == label
    assert pickle.loads(pickle.dumps(method)) == method


class Unfinished(rn.Filter):
    def start(self, rng): ...


class NoGenerator(Kalman):
    def start(self): ...


class Undeclared(Kalman):
    def start(self, rng):
        return rng.normal(), 1.0


class Misspelt(Kalman):
    honours = ("incidense",)


class GivesNaN(Kalman):
    def update(self, belief, time, row, rng):
        return belief, np.nan


class GivesATuple(Kalman):
    def distribution(self, belief):
        return belief


class GivesANegativeVariance(Kalman):
    def distribution(self, belief):
        return self.normal(1, -1)


class ForgetsToReturn(Kalman):
    def predict(self, belief, t0, t1, rng): ...


class GivesTooMuch(Kalman):
    def distribution(self, belief):
        return self.ensemble(np.ones((5, 2)))


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        (Unfinished, rn.InputError, "needs the methods predict, update, distribution"),
        (NoGenerator, rn.InputError, r"must define start\(self, rng\)"),
        (Undeclared, rn.InputError, "is_random = True"),
        (Misspelt, rn.InputError, "Did you mean 'incidence'"),
        (GivesNaN, rn.FilterError, "At time 1, the log-likelihood is NaN"),
        (GivesATuple, rn.InputError, r"must return self.normal"),
        (GivesANegativeVariance, rn.FilterError, "At time 1: .* negative variance"),
        (ForgetsToReturn, rn.InputError, "predict must return the new belief"),
        (GivesTooMuch, rn.InputError, r"shape \(5, 1\)"),
        (functools.partial(Kalman, size=3), rn.InputError, "Its options are: noise, steps"),
        ("tests.own_filters:Kalman", rn.InputError, "Unknown method"),
        (int, rn.InputError, "A method is a string"),
    ],
)
def test_mistakes_are_explained(method, error, message):
    with pytest.raises(error, match=message):
        rn.filter(MODEL, DATA, method)


@pytest.mark.parametrize(
    ("line", "feature"),
    [
        ("at 2: X = 0", "timed events"),
        ("when X > 9: X = 0", "when events"),
        ("0 -> X ; time", "varying rates"),
        ("step 0.1", "step"),
    ],
)
def test_what_is_not_declared_is_refused_by_name(line, feature):
    message = f"line 5: 'Kalman' cannot honour .* 'bootstrap'.* add '{feature}' to its `honours`"
    with pytest.raises(rn.InputError, match=message):
        rn.filter(rn.parse(f"{TEXT}\n{line}"), DATA, Kalman)


def test_max_events_holds_inside_a_users_filter():
    with pytest.raises(rn.FilterError, match="after 10 events"):
        rn.filter(MODEL, DATA, EnsembleKalman, max_events=10)


def test_a_checkpoint_notices_other_options_under_one_label(tmp_path):
    def study(*methods):
        return rn.study(MODEL, [1, 2], methods, 2, 1, reference=None, checkpoint=tmp_path / "a")

    first = study(rn.method(Kalman, "mine", steps=1))
    assert study(rn.method(Kalman, "mine", steps=1)).runs.equals(first.runs)
    with pytest.raises(rn.InputError, match="differs in its methods' options or code"):
        study(rn.method(Kalman, "mine", steps=2))
    with pytest.raises(rn.InputError, match="Two different methods are called 'lna'"):
        study(rn.method(Kalman, "lna"), "lna")


def test_the_command_imports_a_method_from_its_flag(write, capsys):
    files = [str(write(TEXT, "a.rn")), str(write(DATA.to_csv(), "a.csv"))]
    assert main(["filter", *files, "--method", "tests.own_filters:Kalman", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == rn.filter(MODEL, DATA, Kalman).loglik
    assert main(["compare", *files, "--methods", "lna,tests.own_filters:Kalman", "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)["summary"]) == ["lna", "Kalman"]
    for wrong in ("tests.nowhere:Kalman", "tests.own_filters:Nothing", "os:getcwd"):
        assert main(["filter", *files, "--method", wrong]) == 2


IN_MAIN = """
import joblib
from distributed import Client, LocalCluster

def study(workers):
    methods = [Kalman, rn.method(EnsembleKalman, size=30)]
    result = rn.study(rn.parse({text!r}), [1, 2], methods, 3, 1, workers, reference=None)
    assert result.runs["failure"].isna().all()
    return result.runs.drop(columns="seconds")

alone = study(1)
assert study(2).equals(alone)
with joblib.parallel_config(backend="multiprocessing"):
    assert study(2).equals(alone)
settings = dict(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
with LocalCluster(**settings) as cluster, Client(cluster), joblib.parallel_config(backend="dask"):
    assert study(None).equals(alone)
"""


@pytest.mark.slow
def test_a_class_with_no_file_reaches_every_kind_of_worker():
    source = (Path(__file__).parent.parent / "own_filters.py").read_text()
    subprocess.run([sys.executable, "-c", source + IN_MAIN.format(text=TEXT)], check=True)


@pytest.mark.parametrize(
    ("cell", "feature"), [([30, 33], "replicates"), ("<30", "censored cells")], ids=str
)
def test_a_filter_that_reads_one_cell_is_not_given_more(cell, feature):
    with pytest.raises(rn.InputError, match=f"add '{feature}' to its `honours`"):
        rn.Tracker(MODEL, Kalman).update(1, {"y": cell})


def test_stops_between_rows_leave_a_users_filter_its_steps():
    # In one step of length 1, each molecule gives one more on average. Two halves would give 1.25.
    model = rn.parse("step 1\nX -> 2 X @ 1\nX = 10000\nobserve y ~ Normal(X, 1e6)")
    found = rn.filter(model, table([1], y=[0]), EnsembleKalman, at=[0.5, 1], seed=1)
    np.testing.assert_allclose(found.mean[:, 0], [15_000, 20_000], atol=4 * 100 / 200**0.5)


class InPlace(Kalman):
    def start(self, rng):
        return list(super().start(rng))

    def predict(self, belief, t0, t1, rng):
        belief[:] = super().predict(belief, t0, t1, rng)
        return belief

    def update(self, belief, time, row, rng):
        belief[:], loglik = super().update(belief, time, row, rng)
        return belief, loglik

    def warnings(self, belief):
        return "careless"


@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
def test_a_filter_that_changes_its_belief_still_gives_right_numbers():
    expected = rn.filter(MODEL, DATA, Kalman).loglik
    assert rn.check(MODEL, DATA, InPlace, seed=1).logliks.sum() == pytest.approx(expected)
    cells = pd.DataFrame({"y": [28, 35]}, pd.MultiIndex.from_product([["a", "b"], [1]]))
    assert rn.filter(MODEL, cells, InPlace).loglik == rn.filter(MODEL, cells, Kalman).loglik
    assert rn.filter(MODEL, DATA, InPlace).warnings == ["careless"]


def test_a_deterministic_subclass_sees_its_own_row_of_a_snapshot():
    pytest.importorskip("particles")

    class Peeking(Arrivals):
        def update(self, belief, time, row):
            return belief, -self.data[0, 0]

    index = pd.MultiIndex.from_product([["a", "b"], [1.0]], names=["cell", "time"])
    cells = pd.DataFrame({COUNTS.columns[0]: [2, 5]}, index)
    assert rn.filter(COUNTED, cells, Peeking).loglik == -7
