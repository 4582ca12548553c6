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

FIRST = Path(__file__).parent / "0.1.0"
SECOND = Path(__file__).parent / "0.2.0"
SURFACES = {x.name: json.loads((x / "surface.json").read_text()) for x in (FIRST, SECOND)}
EXPECTED = json.loads((FIRST / "expected.json").read_text())
EXPECTED_SECOND = json.loads((SECOND / "expected.json").read_text())
# Defaults that have changed, each with an upgrade step in the changelog.
NEW_DEFAULTS = {("method", "'gpf'"): "'auto'", ("draws", "1000"): "None"}


def entries(part):
    return [(version, name) for version, each in SURFACES.items() for name in each[part]]


def is_kept(name, released, current):
    return current in (released, NEW_DEFAULTS.get((name.lstrip("-"), released), released))


def assert_still_takes(released, current):
    """Old arguments keep their places, kinds and defaults, and new ones are optional."""
    by_name = {name: (kind, default) for name, kind, default in current}
    for place, (name, kind, default) in enumerate(released):
        assert by_name[name][0] == kind
        assert default is None or is_kept(name, default, by_name[name][1])
        assert not kind.startswith("POSITIONAL") or current[place][0] == name
    known = {name for name, _, _ in released}
    for name, kind, default in current:
        assert name in known or default is not None or kind.startswith("VAR")


@pytest.mark.parametrize(("version", "path"), entries("names"))
def test_a_released_name_keeps_its_arguments_and_members(version, path):
    released, current = SURFACES[version]["names"][path], surface.describe(path)
    if "_Missing" in str(getattr(surface.resolve(path), "__mro__", "")):
        pytest.skip("needs the particles library")
    assert path.count(".") > 1 or path.removeprefix("rn_ssm.") in rn.__all__
    assert_still_takes(released.get("arguments", []), current.get("arguments", []))
    assert set(released.get("bases", [])) <= set(current.get("bases", []))
    for name, arguments in released.get("members", {}).items():
        assert name in current["members"]
        assert_still_takes(arguments or [], current["members"][name] or [])


@pytest.mark.parametrize(("version", "command"), entries("commands"))
def test_a_released_command_keeps_its_flags(version, command):
    released, current = SURFACES[version]["commands"][command], surface.commands()[command]
    for flag, (default, *usage) in released.items():
        assert is_kept(flag, default, current[flag][0])
        assert current[flag][1:] == usage
    assert not any(current[flag][-1] for flag in current.keys() - released.keys())


@pytest.mark.parametrize("version", SURFACES)
def test_the_catalog_keeps_its_entries(version):
    assert set(SURFACES[version]["catalog"]["models"]) <= set(rn.catalog.models())
    assert set(SURFACES[version]["catalog"]["datasets"]) <= set(rn.catalog.datasets())


def test_a_released_model_file_keeps_its_meaning():
    estimate = rn.filter(rn.load(FIRST / "model.rn"), FIRST / "data.csv", "gpf")
    assert estimate.loglik == pytest.approx(EXPECTED["loglik"], abs=1e-5)


def test_released_pickles_of_models_still_load():
    models = pickle.loads((FIRST / "models.pickle").read_bytes())
    assert models["model"] == rn.load(FIRST / "model.rn").with_params(beta=0.4)
    assert models["model"] == rn.parse(EXPECTED["pickled_text"])
    estimate = rn.filter(models["model"], FIRST / "data.csv", "gpf")
    assert estimate.loglik == pytest.approx(EXPECTED["pickled_loglik"], abs=1e-5)
    assert rn.simulate(models["triggered"], [5], n=200, seed=1).states.max() == 3


def test_a_released_posterior_still_opens(sir, school):
    path = FIRST / "posterior.nc"
    groups = {
        name: xr.load_dataset(path, group=name, engine="h5netcdf")
        for name in EXPECTED["posterior_groups"]
    }
    assert rn.parse(groups["posterior"].attrs["model"]) == sir
    from_file = rn.forecast(sir, school, [15], "gpf", posterior=path, draws=10, seed=1)
    table = groups["posterior"].to_dataframe()
    assert table["beta"].mean() == pytest.approx(EXPECTED["posterior_beta"])
    from_table = rn.forecast(sir, school, [15], "gpf", posterior=table, draws=10, seed=1)
    assert from_file.mean.equals(from_table.mean)


@pytest.mark.parametrize(("release", "expected"), [(FIRST, EXPECTED), (SECOND, EXPECTED_SECOND)])
def test_a_released_checkpoint_is_resumed_and_extended(sir, tmp_path, release, expected):
    path = shutil.copy(release / "checkpoint.jsonl", tmp_path)
    methods = ["lna", "gpf", "bootstrap:100"]
    settings = {"seed": 1, "reference": "bootstrap:1000", "checkpoint": path, "workers": 1}
    resumed = rn.study(sir, range(1, 6), methods, replicates=3, **settings)
    assert resumed.summary()["error"].to_dict() == pytest.approx(expected["study_error"])
    extended = rn.study(sir, range(1, 6), methods, replicates=4, **settings)
    assert extended.runs["seconds"][:9].equals(resumed.runs["seconds"])


def second_loglik(name, model):
    data = SECOND / "y.csv"
    if name in ("model.rn", "panel", "one series"):
        data = rn.read_data(SECOND / "data.csv", by="town")
    return rn.filter(model, data.loc["North"] if name == "one series" else data, "lna").loglik


@pytest.mark.parametrize(("name", "loglik"), EXPECTED_SECOND["files"].items())
def test_a_model_file_of_the_second_release_keeps_its_meaning(name, loglik):
    assert second_loglik(name, rn.load(SECOND / name)) == pytest.approx(loglik, abs=1e-5)


@pytest.mark.parametrize("name", EXPECTED_SECOND["pickles"])
def test_a_pickle_of_the_second_release_opens_whole_and_can_be_stored_again(name):
    expected = EXPECTED_SECOND["pickles"][name]
    opened = pickle.loads((SECOND / "models.pickle").read_bytes())[name]
    for model in (opened, pickle.loads(pickle.dumps(opened))):
        assert str(model) == expected["text"]
        if name == "triggered":
            assert rn.simulate(model, [5], n=200, seed=1).states.sel(species="X").max() == 3
        else:
            assert second_loglik(name, model) == pytest.approx(expected["loglik"], abs=1e-5)


def test_a_released_pickle_keeps_the_places_of_its_lines():
    model = pickle.loads((SECOND / "models.pickle").read_bytes())["sbml"]
    with pytest.raises(rn.InputError, match="decay.xml, line 7: the propensity"):
        rn.simulate(model.with_params(Decay_k=-1), [1])


def test_a_posterior_of_the_second_release_still_opens():
    expected = EXPECTED_SECOND["posterior"]
    path = SECOND / "posterior.nc"
    groups = {x: xr.load_dataset(path, group=x, engine="h5netcdf") for x in expected["groups"]}
    draws = groups["posterior"]
    assert draws["k"].mean(["chain", "draw"]).values == pytest.approx(expected["k"])
    data = rn.read_data(SECOND / "cells.csv", by="well")
    model = rn.parse(draws.attrs["model"])
    later = rn.forecast(model, data, [4], "lna", posterior=path, draws=10, seed=1, workers=1)
    found = later.mean.sel(species="X").values.ravel()
    # A forecast may simulate, so its means are held to a tenth of their sd, which is about 5.
    assert found == pytest.approx(expected["forecast"], abs=0.5)
