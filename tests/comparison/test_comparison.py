import json
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import rn_ssm as rn
from rn_ssm.comparison import study as studies
from rn_ssm.comparison.lineup import lineup
from rn_ssm.comparison.result import Comparison
from rn_ssm.comparison.verdict import OwnErrors, judgement
from rn_ssm.reports.costs import label_points
from rn_ssm.reports.style import method_line
from tests.oracles import assert_mean_is, table
from tests.own_filters import Kalman

MODEL = rn.parse("0 -> X @ 30\n2 X -> X @ 0.05\nX ~ Poisson(35)\nobserve y ~ Normal(X, 4)")
TIMES = np.arange(1, 11) / 2
DATA = rn.simulate(MODEL, TIMES, seed=1).data(0)


@pytest.fixture(scope="module")
def compared():
    methods = ["lna", "exact", "bootstrap:50", "bootstrap:800"]
    return rn.compare(MODEL, DATA, methods, repeats=30, seed=1, workers=1)


@pytest.fixture(scope="module")
def studied():
    return rn.study(MODEL, TIMES, ["exact", "lna", "bootstrap:5"], 60, seed=1, workers=1)


def small_study(path, **changes):
    settings = {"methods": ["gpf", "bootstrap:20"], "replicates": 4, "seed": 1, "reference": None}
    return rn.study(MODEL, TIMES, workers=1, checkpoint=path, **settings | changes)


def scores(result):
    return result.runs.drop(columns="seconds")


def test_compare_measures_against_the_exact_filter(compared):
    summary = compared.summary()
    exact, lna = (rn.filter(MODEL, DATA, method) for method in ("exact", "lna"))
    error = float(np.sqrt((((lna.mean - exact.mean) / exact.sd) ** 2).mean()))
    assert compared.reference.startswith("The reference is exact.")
    assert summary.loc["lna", "error"] == pytest.approx(error)
    assert summary.loc["lna", "loglik_bias"] == pytest.approx(lna.loglik - exact.loglik)
    assert summary.loc["exact", ["error", "loglik_sd", "worth"]].tolist() == [0, 0, np.inf]
    runs = compared.runs.xs("bootstrap:50", level="method")
    assert summary.loc["bootstrap:50", "loglik_sd"] == pytest.approx(runs["loglik"].std())


def test_worth_is_the_number_of_particles_with_the_same_error(compared):
    error, worth = compared.summary().loc["lna", ["error", "worth"]]
    equal = rn.compare(MODEL, DATA, [f"bootstrap:{worth:.0f}"], repeats=30, seed=2, workers=1)
    # Each of the two errors is measured to about 5%.
    assert equal.summary()["error"].item() == pytest.approx(error, rel=0.28)


def test_a_particle_reference_knows_its_own_error():
    found = [
        rn.compare(MODEL, DATA, ["exact"], 1, seed=i, workers=1, reference="bootstrap:2000")
        for i in range(40)
    ]
    claimed = np.array([float(each.reference.split("error is ")[1].split()[0]) for each in found])
    actual = np.array([each.summary()["error"].item() for each in found])
    assert_mean_is(actual**2 / np.mean(claimed**2), 1, within=0.6)


def test_where_exact_does_not_fit_particles_are_the_reference(monkeypatch):
    monkeypatch.setattr("rn_ssm.comparison.compare._REFERENCE_BUDGET", 1e7)
    result = rn.compare(rn.catalog.model("limit_cycle"), table([0.2, 0.4], y=450), ["gpf"], 1, 1)
    assert result.reference.startswith("The reference is bootstrap:")
    assert result.summary()["verdict"].item() == "adequate"


def test_failures_are_counted_and_shown(close_figures):
    model = rn.parse("0 -> X @ 10\nobserve y ~ Exactly(X)")
    result = rn.compare(model, table([1], y=[12]), ["exact", "bootstrap:5"], 40, seed=1, workers=1)
    failures = result.summary().loc["bootstrap:5", "failures"]
    chance = (1 - 0.09478) ** 5
    assert abs(failures - 40 * chance) < 4 * np.sqrt(40 * chance * (1 - chance))
    assert f"not adequate. It failed in {failures} of 40 runs. At time 1" in result.verdict
    assert f"bootstrap:5 ({failures} failed)" in [x.get_text() for x in result.plot().axes[0].texts]


def test_a_study_scores_against_the_truth(studied):
    runs = studied.runs.xs("exact", level="method")
    # The exact filter's squared error is its variance, on average.
    others = rn.simulate(MODEL, TIMES, n=20, seed=2)
    variance = np.mean([rn.filter(MODEL, others.data(i), "exact").sd ** 2 for i in range(20)])
    assert_mean_is(runs["mse_mean"], variance, slack=0.1, within=variance / 4)
    assert_mean_is(runs["coverage"], 0.92, slack=0.02)  # whole counts widen a band
    assert studied.summary()["verdict"].tolist() == ["adequate", "adequate", "not adequate"]


def test_differences_are_paired(studied):
    mse, intervals = studied.runs["mse_mean"].unstack(), studied.intervals()
    paired, row = mse["lna"] - mse["exact"], intervals.loc["mse_mean_difference", "lna"]
    assert row["mean"] == pytest.approx(paired.mean(), abs=0.1 * paired.sem())
    assert row["sd"] == pytest.approx(paired.sem(), rel=0.1)
    assert row["sd"] < intervals.loc[("mse_mean", "lna"), "sd"] / 5


def test_the_forest_plot_has_each_method_at_its_value(studied, close_figures):
    panel = studied.plot("forest", "mse_mean").axes[0]
    ticks = {each.get_text(): each.get_position()[1] for each in panel.get_yticklabels()}
    for method, value in studied.summary()["mse_mean"].items():
        [bar] = [
            segment[:, 0]
            for each in panel.collections
            for segment in getattr(each, "get_segments", list)()
            if segment[0, 1] == ticks[method]
        ][-1:]
        assert bar[0] < value < bar[1] < 1.5 * bar[0]
    assert len({method_line(method)["color"] for method in ticks}) == 3


def test_inference_data_is_real(studied, tmp_path):
    data = studied.to_inference_data()
    assert data.posterior["error"].dims == ("chain", "draw", "filter")
    assert data.observed_data["mse_mode"].shape == (60, 3)
    data.to_netcdf(str(tmp_path / "a.nc"))
    assert (tmp_path / "a.nc").stat().st_size


def test_incidence_is_simulated_per_row_when_scored_between_rows():
    model = rn.parse("arrival: 0 -> X @ 9\nobserve y ~ Exactly(arrival)")
    result = rn.study(model, [1, 2], ["exact"], 300, 1, 1, at=[0.5, 1, 1.5, 2], reference=None)
    assert_mean_is(result.runs["mse_mean"], 4.5 / 2, within=1)


@pytest.mark.parametrize(
    ("failures", "error", "bias", "own", "expected"),
    [
        (0, 0.2, 0.9, 0, "adequate"),
        (0, 0.2, -1.1, 0, "counts only"),
        (0, 0.3, 0, 0, "not adequate"),
        (1, 0.1, 0, 0, "not adequate"),
        (0, 0.3, 0, 0.2, "undecided"),
        (0, np.nan, np.nan, np.nan, "undecided"),
    ],
)
def test_the_rule(failures, error, bias, own, expected):
    figures = pd.Series({"failures": failures, "error": error, "loglik_bias": bias, "loglik_sd": 0})
    assert judgement(figures, OwnErrors(own, 0)) == expected


def test_an_interrupted_study_resumes(tmp_path, monkeypatch):
    path, replicate, done = tmp_path / "a.jsonl", studies._replicate, []

    def counted(design, key):
        done.append(key[-1])
        if done == [0, 1, 2]:
            raise KeyboardInterrupt
        return replicate(design, key)

    expected = scores(small_study(None))
    monkeypatch.setattr(studies, "_replicate", counted)
    with pytest.raises(KeyboardInterrupt):
        small_study(path)
    path.write_bytes(path.read_bytes() + b'{"replicate": 2, "refer')
    pd.testing.assert_frame_equal(scores(small_study(path, seed=None)), expected)
    assert done == [0, 1, 2, 2, 3]
    assert len([json.loads(line) for line in path.read_text().splitlines()]) == 5


@pytest.mark.parametrize(
    "changes",
    [{"seed": 2}, {"methods": ["gpf"]}, {"at": [1]}, {"truth": MODEL.with_params(X=3)}],
    ids=lambda changes: next(iter(changes)),
)
def test_another_study_is_refused_and_the_file_kept(tmp_path, changes):
    small_study(path := tmp_path / "a.jsonl")
    before = path.read_bytes()
    with pytest.raises(rn.InputError, match=f"differs in its {next(iter(changes))}"):
        small_study(path, **changes)
    assert path.read_bytes() == before


def test_other_files_are_refused(write):
    with pytest.raises(rn.InputError, match="not a study's checkpoint"):
        small_study(write("time,y\n1,2"))
    with pytest.raises(rn.InputError, match="needs a newer rn_ssm"):
        small_study(write('{"kind": "rn_ssm study", "format_version": 2}\n'))


def test_a_checkpoint_in_format_1_still_opens(tmp_path):
    path = Path(shutil.copy(Path(__file__).parent / "checkpoint_format_1.jsonl", tmp_path))
    saved = json.loads(path.read_text().splitlines()[1])["runs"]["gpf"]
    assert small_study(path).runs.loc[(0, "gpf"), "seconds"] == saved["seconds"]


def test_a_collapsed_reference_decides_nothing():
    # The Kalman filter is all but exact here, and the last row is far beyond every particle.
    model = rn.parse("0 -> X @ 5000\nobserve y ~ Normal(X, 5)")
    data = table([1, 2], y=[5000, 10400])
    result = rn.compare(model, data, ["lna"], 1, seed=1, reference="bootstrap:2000")
    assert result.summary()["verdict"].item() == "undecided"
    assert "has collapsed" in result.reference
    assert result.recommended is None
    assert "better reference" in result.verdict


@pytest.mark.parametrize(("collapsed", "expected"), [(1, "adequate"), (3, "undecided")])
def test_replicates_whose_reference_collapsed_are_not_judged(collapsed, expected):
    def made_up(error, **warning):
        reference = {"method": "bootstrap:1000", "error": 0.01, "loglik_error": 0.01, **warning}
        run = {"error": error, "loglik": 0.0, "loglik_error": 0.0, "seconds": 1.0}
        return {"reference": reference, "runs": {"lna": run}, "yardstick": None}

    trials = [made_up(9, warning="Few.")] * collapsed + [made_up(0.1)] * (10 - collapsed)
    result = Comparison(MODEL, [rn.method("lna")], trials, 1)
    assert result.summary().loc["lna", ["error", "verdict"]].tolist() == [
        pytest.approx(0.1),
        expected,
    ]
    assert f"collapsed in {collapsed} replicates" in result.reference


def test_the_cheapest_adequate_method_is_recommended(compared):
    summary = compared.summary()
    adequate = summary[summary["verdict"] == "adequate"]
    assert len(adequate) > 1
    assert summary.loc[compared.recommended, "seconds"] == adequate["seconds"].min()
    assert repr(compared).splitlines()[-1].startswith(f"Use {compared.recommended}:")


def test_all_stands_for_the_methods_that_take_the_model(sir):
    names = {str(each) for each in lineup("all", sir)}
    assert {"lna", "gpf", "exact", "bootstrap:1000", "bridge:200"} <= names
    assert not names & {"qpf", "gamma"}
    triggered = rn.parse("0 -> X @ 5\nwhen X > 3: X = 0\nobserve y ~ Poisson(X)")
    assert [each.name for each in lineup(["all", "bridge"], triggered)] == ["bootstrap", "bridge"]


def test_waiting_does_not_count_as_run_time(monkeypatch):
    clock = [0.0]

    class Busy(Kalman):
        def start(self, rng):
            clock[0] += 0.25
            time.sleep(0.01)
            return super().start(rng)

    monkeypatch.setattr(time, "thread_time", lambda: clock[0])
    result = rn.compare(MODEL, DATA[:2], [Busy], 1, workers=1, reference=None)
    assert result.summary()["seconds"].item() == pytest.approx(0.25)


def test_the_cost_plots_names_do_not_collide(compared, close_figures):
    panel = compared.plot().axes[0]
    panel.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(each) for each in panel.texts if each.get_text()]
    assert len(boxes) == 4
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4


def test_crowded_names_stand_apart_with_lines_to_their_points():
    panel = Figure().subplots()
    points = {f"bootstrap:{i}00": (0.5 + 0.005 * i, 0.5) for i in range(1, 7)}
    label_points(panel, points)
    panel.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(each) for each in panel.texts if each.get_text()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 6
    assert any(each.arrow_patch for each in panel.texts)


def test_a_true_path_that_explodes_is_no_failure_of_the_methods():
    model = rn.parse("X -> 2 X @ 1\nobserve y ~ Poisson(X + 1)")
    truth = rn.parse("X -> 2 X @ 99\nX ~ Binomial(1, 0.3)\nobserve y ~ Poisson(X + 1)")
    result = rn.study(model, [1], ["lna"], 12, 1, truth=truth, max_events=1000)
    assert result.runs["failure"].count() > 0
    assert result.summary().loc["lna", ["failures", "verdict"]].tolist() == [0, "adequate"]
    assert f"{result.runs['failure'].count()} replicates are left out" in result.reference
