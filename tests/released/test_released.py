"""Programs written against a release keep working, and what it stored still opens.

Each folder here was made by the release that it is named after. Never regenerate one.
"""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import xarray as xr

import rn_ssm as rn
from tests.released import surface

RELEASE = Path(__file__).parent / "0.1.0"
SURFACE = json.loads((RELEASE / "surface.json").read_text())
EXPECTED = json.loads((RELEASE / "expected.json").read_text())


def assert_still_takes(released, current):
    """Old arguments keep their places, kinds and defaults, and new ones are optional."""
    by_name = {name: (kind, default) for name, kind, default in current}
    for place, (name, kind, default) in enumerate(released):
        assert by_name[name][0] == kind
        assert default is None or by_name[name][1] == default
        assert not kind.startswith("POSITIONAL") or current[place][0] == name
    known = {name for name, _, _ in released}
    for name, kind, default in current:
        assert name in known or default is not None or kind.startswith("VAR")


@pytest.mark.parametrize("path", SURFACE["names"])
def test_a_released_name_keeps_its_arguments_and_members(path):
    released, current = SURFACE["names"][path], surface.describe(path)
    if "_Missing" in str(getattr(surface.resolve(path), "__mro__", "")):
        pytest.skip("needs the particles library")
    assert path.count(".") > 1 or path.removeprefix("rn_ssm.") in rn.__all__
    assert_still_takes(released.get("arguments", []), current.get("arguments", []))
    assert set(released.get("bases", [])) <= set(current.get("bases", []))
    for name, arguments in released.get("members", {}).items():
        assert name in current["members"]
        assert_still_takes(arguments or [], current["members"][name] or [])


@pytest.mark.parametrize("command", SURFACE["commands"])
def test_a_released_command_keeps_its_flags(command):
    released, current = SURFACE["commands"][command], surface.commands()[command]
    if command == "sample":  # the flag's absence now leaves its default, 1000, to the function
        released = released | {"--draws": ["None", None, False]}
    assert {flag: current.get(flag) for flag in released} == released
    assert not any(current[flag][-1] for flag in current.keys() - released.keys())


def test_the_catalog_keeps_its_entries():
    assert set(SURFACE["catalog"]["models"]) <= set(rn.catalog.models())
    assert set(SURFACE["catalog"]["datasets"]) <= set(rn.catalog.datasets())


def test_a_released_model_file_keeps_its_meaning():
    estimate = rn.filter(rn.load(RELEASE / "model.rn"), RELEASE / "data.csv")
    assert estimate.loglik == pytest.approx(EXPECTED["loglik"], abs=1e-5)


def test_released_pickles_of_models_still_load():
    models = pickle.loads((RELEASE / "models.pickle").read_bytes())
    assert models["model"] == rn.load(RELEASE / "model.rn").with_params(beta=0.4)
    assert models["model"] == rn.parse(EXPECTED["pickled_text"])
    estimate = rn.filter(models["model"], RELEASE / "data.csv")
    assert estimate.loglik == pytest.approx(EXPECTED["pickled_loglik"], abs=1e-5)
    assert rn.simulate(models["triggered"], [5], n=200, seed=1).states.max() == 3


def test_a_released_posterior_still_opens(sir, school):
    path = RELEASE / "posterior.nc"
    groups = {
        name: xr.load_dataset(path, group=name, engine="h5netcdf")
        for name in EXPECTED["posterior_groups"]
    }
    assert rn.parse(groups["posterior"].attrs["model"]) == sir
    from_file = rn.forecast(sir, school, [15], posterior=path, draws=10, seed=1)
    table = groups["posterior"].to_dataframe()
    assert table["beta"].mean() == pytest.approx(EXPECTED["posterior_beta"])
    from_table = rn.forecast(sir, school, [15], posterior=table, draws=10, seed=1)
    assert from_file.mean.equals(from_table.mean)


def test_a_released_checkpoint_is_resumed_and_extended(sir, tmp_path):
    path = shutil.copy(RELEASE / "checkpoint.jsonl", tmp_path)
    methods = ["lna", "gpf", "bootstrap:100"]
    settings = {"seed": 1, "reference": "bootstrap:1000", "checkpoint": path}
    resumed = rn.study(sir, range(1, 6), methods, replicates=3, **settings)
    assert resumed.summary()["error"].to_dict() == pytest.approx(EXPECTED["study_error"])
    extended = rn.study(sir, range(1, 6), methods, replicates=4, **settings)
    assert extended.runs["seconds"][:9].equals(resumed.runs["seconds"])
