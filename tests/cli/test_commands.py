import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import rn_ssm as rn
from rn_ssm.cli.main import main

pytestmark = pytest.mark.usefixtures("close_figures")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_demo(command):
    code, out, _ = command("demo")
    assert code == 0
    assert all(word in out for word in ("lna", "gpf", "bootstrap", "-60.67", "-60.65", "Journal"))
    assert Path("rn-ssm-demo.png").read_bytes().startswith(b"\x89PNG")


def test_filter_prints_json_and_nothing_else(command, write, sir, school):
    write(str(sir), "flu.rn")
    code, out, err = command(
        "filter flu.rn boarding_school --method gpf --set beta=2 gamma=0.5 --json"
    )
    expected = rn.filter(sir.with_params(beta=2, gamma=0.5), school, "gpf")
    assert (code, "gpf: " in err) == (0, True)
    assert json.loads(out) == {
        "method": "gpf",
        "loglik": expected.loglik,
        "time": list(range(1, 15)),
        "mean": expected.mean.to_pandas().to_dict("list"),
        "sd": expected.sd.to_pandas().to_dict("list"),
    }


def test_filter_writes_a_table_and_a_plot(command):
    assert (
        command("filter sir boarding_school --method gpf --at 0:1:0.1 --out a.csv --plot a.svg")[0]
        == 0
    )
    written = pd.read_csv("a.csv")
    assert written.columns.tolist() == ["time", "species", "mean", "sd", "mode", "q05", "q95"]
    assert written["time"].unique().tolist() == [i / 10 for i in range(11)]
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "a.svg"]


def test_simulated_tables_can_be_filtered(command, write):
    write('X -> 0 @ 0.1\nX = 50\nobserve X ~ Poisson(X)\nobserve "=2+3" ~ Normal(X, 1)', "m.rn")
    assert command("simulate m.rn --times 1:5 -n 2 --seed 1 --out d.csv")[0] == 0
    assert command("simulate m.rn --times 1:5 -n 2 --seed 1")[1] == Path("d.csv").read_text()
    assert Path("d.csv").read_text().startswith("replicate,time,X_true,X,'=2+3\n")
    result = json.loads(command("filter m.rn d.csv --method gpf --by replicate --json")[1])
    truth = json.loads(command("simulate m.rn --times 1,2,3,4,5 -n 2 --seed 1 --json")[1])
    assert result["series"] == [0, 1]
    assert result["mean"]["X"][1] == pytest.approx(truth["states"]["X"][1], abs=4)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("filter nope.rn boarding_school", 2, "nope.rn: no such file"),
        ("filter sir predator_prey", 2, "The columns found are: prey, predator"),
        ("filter sir boarding_school --set beta", 2, "NAME=VALUE"),
        ("filter sir boarding_school --set bta=1", 2, "Did you mean 'beta'"),
        ("filter sir boarding_school --time date", 2, "needs a start date"),
        ("filter sir boarding_school --plot no/a.png", 2, "folder that exists"),
        ("filter sir boarding_school --plot a.doc", 2, "must end in"),
        ("filter sir kept.csv", 2, "would overwrite"),
        (
            "filter sir boarding_school --method gpf --set I=0",
            1,
            "At time 1, in_bed = 3 is impossible",
        ),
        ("simulate sir --times 1:x", 2, "START:STOP"),
        ("simulate bistable --times 9 --max-events 100", 1, "after 100 events"),
    ],
)
def test_failures_are_short_and_lose_nothing(command, write, line, status, message):
    kept = write("precious", "kept.csv")
    code, out, err = command(f"{line} --out kept.csv")
    assert (code, out, kept.read_text()) == (status, "", "precious")
    assert message in err
    assert len(err.splitlines()) == 1


def test_warnings_go_to_stderr(command):
    code, out, err = command("filter sir boarding_school --method gpf --set gamma=0.1 --json")
    assert (code, json.loads(out)["method"]) == (0, "gpf")
    assert "rn-ssm: warning: gpf: At time" in err


def test_smooth(command, sir, school):
    code, out, _ = command("smooth sir boarding_school --method lna --json --plot a.png")
    expected = rn.smooth(sir, school, "lna").mean.sel(species="I").values.tolist()
    assert (code, json.loads(out)["mean"]["I"]) == (0, expected)


def test_fit_saves_a_model_that_loads(command, school):
    code, out, _ = command(
        "fit sir boarding_school --method gpf --json --save-model a.rn --out a.csv --plot a.png"
    )
    result = json.loads(out)
    assert code == 0
    assert rn.filter(rn.load("a.rn"), school, "gpf").loglik == pytest.approx(result["loglik"])
    assert pd.read_csv("a.csv")["se"].tolist() == pytest.approx([*result["se"].values()])


@pytest.mark.slow
def test_sample_and_then_forecast(command):
    line = "sample sir boarding_school --method gpf --draws 300 --seed 1"
    line += " --correct bootstrap:300 --weighted 300"
    code, out, _ = command(f"{line} --out a.nc --plot a.png --json")
    assert (code, json.loads(out)["correction"]) == (0, "bootstrap:300")
    code, out, _ = command(
        "forecast sir boarding_school --method gpf --times 15:17 --posterior a.nc --json"
    )
    result = json.loads(out)
    assert result["observations"]["mean"]["in_bed"] == pytest.approx(result["mean"]["I"], rel=0.05)
    assert (
        command("forecast sir boarding_school --method gpf --times 15 --out a.csv --plot a.png")[0]
        == 0
    )
    assert pd.read_csv("a.csv")["name"].tolist() == ["S", "I", "R", "in_bed"]
    assert command("forecast sir boarding_school --times 15 --posterior a.nc --out a.nc")[0] == 2


def test_compare_and_study(command):
    code, out, _ = command("compare eyam eyam --methods exact,qpf bridge --repeats 3 --plot a.png")
    assert code == 0
    assert all(words in out for words in ("reference is exact", "qpf: not adequate", "bridge:200"))
    line = "study bistable --times 1:5 --methods lna --replicates 2 --reference none --seed 1"
    assert command(f"{line} --checkpoint a.jsonl --out a.csv --plot a.png")[0] == 0
    assert pd.read_csv("a.csv")["verdict"].tolist() == ["undecided"]
    assert command(f"{line} --checkpoint a.jsonl --set V=5")[0] == 2


def test_several_series_are_simulated_and_filtered(command, write):
    lines = 'k = 1 per series\nk = 1000 for "fast"\nk = 0 for "still"'
    write(f"0 -> X @ k\n{lines}\nobserve y ~ Exactly(X)", "m.rn")
    assert command("simulate m.rn --times 1,2 --seed 1 --out a.csv")[0] == 0
    written = pd.read_csv("a.csv")
    assert written["X"].tolist() == written["y"].tolist()
    assert (written["X"] > 0).equals(written["series"] == "fast")
    out = command("filter m.rn a.csv --method gpf --by series --json")[1]
    assert np.ravel(json.loads(out)["mean"]["X"]) == pytest.approx(written["X"].tolist())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.slow
def test_a_full_output_gives_a_message():
    with open("/dev/full", "w") as full:
        words = [sys.executable, "-m", "rn_ssm", "simulate", "sir", "--times", "1:3"]
        child = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
    assert child.returncode == 2
    assert child.stderr.endswith("rn-ssm: error: the output: No space left on device.\n")


@pytest.fixture
def on_towns(command, write):
    write("0 -> X @ 5\nobserve y ~ Poisson(X)", "m.rn")
    write("town,time,y\nA,1,4\nB,2,12\nC,1,5\nC,2,7.5\n", "towns.csv")
    return lambda flags: command(f"filter m.rn towns.csv --method gpf --by town --json {flags}")


def test_series_are_selected(on_towns):
    found = json.loads(on_towns("--series B")[1])
    expected = rn.filter(rn.load("m.rn"), pd.DataFrame({"time": [2], "y": [12]}), "gpf")
    assert (found["series"], found["time"], found["loglik"]) == (["B"], [2], expected.loglik)


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--series b", "has no town 'b'. Did you mean 'B'?"), ("--series C", "towns.csv, line 5")],
)
def test_a_fault_in_a_selection_is_placed(on_towns, flags, message):
    code, _, err = on_towns(flags)
    assert (code, message in err) == (2, True)


def test_a_workbook_holds_numbers_dates_and_text_but_no_formula(command, write):
    write("time = 2024-01-01\n0 -> X @ 5\nobserve y ~ Poisson(X)", "m.rn")
    write("site,date,y\n=1+1,2024-01-02T00:00+02:00,4\n#REF!,2024-01-03T00:00+02:00,9\n", "d.csv")
    for ending in ("xlsx", "csv"):
        assert command(f"filter m.rn d.csv --by site --method gpf --out a.{ending}")[0] == 0
    cells = [cell for row in openpyxl.load_workbook("a.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells} <= {"s", "n", "d"}
    written = pd.read_excel("a.xlsx")
    assert set(written["site"]) == {"=1+1", "#REF!"}
    assert written["mean"].tolist() == pytest.approx(pd.read_csv("a.csv")["mean"].tolist())


@pytest.mark.parametrize(
    "line",
    [
        "filter sir boarding_school --out a.parquet",
        "filter sir boarding_school --out a.nc",
        "simulate sir --times 1 --out a.csv.gz",
        "sample sir boarding_school --out a.json",
        "fit sir boarding_school --save-model a.xml",
    ],
)
def test_an_ending_that_names_another_format_is_refused(command, line):
    code, _, err = command(line)
    assert (code, "must end in one of" in err, list(Path().iterdir())) == (2, True, [])


def test_a_setting_beside_a_posterior_acts_or_is_refused(command, write):
    write("0 -> X @ k * c\nk = 2 * half\nhalf = 1\nc = 1\nmu = 1\nk ~ LogNormal(mu, 1)", "m.rn")
    write(Path("m.rn").read_text() + "\nobserve y ~ Poisson(X)", "m.rn")
    write("time,y\n1,\n", "d.csv")
    draws = xr.Dataset({"k": (("chain", "draw"), [[3.0, 5.0]])})
    draws.to_netcdf("p.nc", group="posterior", engine="h5netcdf")
    line = "filter m.rn d.csv --posterior p.nc --method lna --seed 1 --json --set"
    assert json.loads(command(f"{line} c=10")[1])["mean"]["X"] == pytest.approx([40], rel=0.02)
    for name in ("k", "half", "mu"):
        code, _, err = command(f"{line} {name}=1")
        assert (code, f"--set {name}=1 would be lost" in err) == (2, True)


def test_with_no_method_the_answer_is_checked(command, write):
    write("0 -> X @ 0.1\nobserve y ~ Normal(X, 0.3)", "m.rn")
    write("time,y\n1,2\n", "d.csv")
    joint = stats.poisson.pmf(range(9), 0.1) * stats.norm.pdf(2, range(9), 0.3)
    found = json.loads(command("filter m.rn d.csv --json")[1])
    assert found["loglik"] == pytest.approx(np.log(joint.sum()), abs=0.01)
    assert f"auto chose {found['method']}" in command("filter m.rn d.csv")[1]
    line = "compare m.rn d.csv --methods auto,gpf --tolerance 0.05 --repeats 2 --json"
    summary = json.loads(command(line)[1])["summary"]
    assert {name: row["verdict"] for name, row in summary.items()} == {
        "auto(tolerance=0.05)": "adequate",
        "gpf": "not adequate",
    }


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--budget 1e-9", 1, "within the budget"),
        ("--tolerance 0", 2, "must be above 0"),
        ("--tolerance 0.1 --method gpf", 2, "--tolerance is for the method auto"),
    ],
)
def test_the_options_of_auto_act_or_are_refused(command, flags, status, message):
    code, _, err = command(f"filter sir boarding_school {flags}")
    assert (code, message in err) == (status, True)


LABELS = ["+IPTG", "-IPTG", "=1+1", "@home", "'+x", "#N/A!"]


@pytest.mark.parametrize("ending", ["csv", "tsv", "XLSX"])
def test_our_own_tables_come_back_unchanged(command, write, ending):
    lines = [f'k = {i + 1} for "{label}"' for i, label in enumerate(LABELS)]
    write("\n".join(["0 -> X @ k", "k = 1", *lines, 'observe "=y" ~ Normal(X, 1)']), "m.rn")
    assert command(f"simulate m.rn --times 1,2 --seed 1 --out a.{ending}")[0] == 0
    data = rn.read_data(f"a.{ending}", by="series")
    expected = rn.simulate(rn.load("m.rn"), [1, 2], seed=1).data(0)["=y"]
    assert data["=y"].to_dict() == pytest.approx(expected.to_dict())


def test_the_encoding_can_be_named(command, write):
    write("0 -> X @ 5\nobserve y ~ Poisson(X)", "m.rn")
    Path("d.csv").write_bytes("town,time,y\nŁódź,1,4\n".encode("iso8859_2"))
    out = command("filter m.rn d.csv --by town --encoding iso8859_2 --method gpf --json")[1]
    assert json.loads(out)["series"] == ["Łódź"]


def test_paths_writes_every_array_for_every_scenario(command):
    line = "paths sir boarding_school --method bootstrap:500 --times 13:15 -n 8 --seed 1 --json"
    code, out, _ = command(f"{line} --scenario shut 'S = 0' --out p.csv --plot p.png")
    record, table = json.loads(out), pd.read_csv("p.csv")
    assert (code, record["scenario"]) == (0, ["baseline", "shut"])
    S = table.query("kind == 'states' and name == 'S'")["value"].to_numpy().reshape(2, 8, 3)
    assert S.tolist() == record["states"]["S"]
    assert (S[1, :, 2] == 0).all()
    assert (S[0, :, :2] == S[1, :, :2]).all()
    assert set(table["kind"]) == {"states", "firings", "observations"}
