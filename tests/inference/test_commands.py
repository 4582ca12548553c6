import errno
import io
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from rn_ssm.cli.main import main

SAMPLE = ["sample", "sir", "boarding_school", "--method=gpf", "--tune=50", "--chains=2", "--seed=1"]


def test_a_posterior_that_its_folder_refuses_is_saved_elsewhere(tmp_path, monkeypatch, capsys):
    write_bytes = Path.write_bytes

    def full_disk(path, content):
        if "refused" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_bytes(path, content)

    monkeypatch.setattr(Path, "write_bytes", full_disk)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert main([*SAMPLE, "--draws", "20", "--out", str(tmp_path / "refused.nc")]) == 2
    [fallback] = tmp_path.iterdir()
    assert f"No space left on device. The posterior is in {fallback}" in capsys.readouterr().err
    assert xr.load_dataset(fallback, group="posterior", engine="h5netcdf")["beta"].shape == (2, 20)


def test_draws_go_to_a_table_if_the_ending_names_one(tmp_path):
    assert main([*SAMPLE, "--draws", "20", "--out", str(tmp_path / "a.xlsx")]) == 0
    table = pd.read_excel(tmp_path / "a.xlsx")
    assert (table.columns.tolist(), len(table)) == (["chain", "draw", "beta", "gamma"], 40)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs ulimit")
def test_draws_are_printed_if_no_file_can_take_them(tmp_path):
    command = [sys.executable, "-m", "rn_ssm", *SAMPLE, "--out", str(tmp_path / "a.nc")]
    subprocess.run(command, capture_output=True, check=True)  # the cache needs its files too
    earlier = (tmp_path / "a.nc").read_bytes()
    limited = ["sh", "-c", 'ulimit -f 64; exec "$@"', "sh", *command]
    done = subprocess.run(limited, capture_output=True, text=True)
    assert (done.returncode, "cannot be written: File too large" in done.stderr) == (2, True)
    assert (tmp_path / "a.nc").read_bytes() == earlier
    printed = pd.read_csv(io.StringIO(done.stdout.partition("\n\n")[2]))
    saved = xr.load_dataset(tmp_path / "a.nc", group="posterior", engine="h5netcdf")
    assert printed["beta"].tolist() == pytest.approx(saved["beta"].values.ravel())


def test_fit_reports_each_series_and_a_profile(write, capsys):
    model = write("X -> 0 @ 0\nm = 1 per series\nobserve y ~ Normal(X + m, 1)", "a.rn")
    data = write("time,site,y\n1,7,3\n1,8,-5\n", "a.csv")
    flags = ["--method=gpf", "--by", "site", "--free", "m", "--profile", "m[8]", "--json"]
    assert main(["fit", str(model), str(data), *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["params"]["m"] == pytest.approx({"7": 3, "8": -5}, abs=1e-3)
    assert record["intervals"]["m[8]"] == pytest.approx([-6.96, -3.04], abs=0.05)
