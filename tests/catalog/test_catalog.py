from pathlib import Path

import numpy as np
import pytest

import rn_ssm as rn


@pytest.mark.parametrize("name", rn.catalog.models())
def test_every_model_filters_its_own_simulation(name):
    model = rn.catalog.model(name)
    paths = rn.simulate(model, np.arange(1, 11) / 5, seed=3)
    result = rn.filter(
        model, paths.data(0), "bootstrap:2000" if name == "consett" else "bridge:2000", seed=1
    )
    assert (np.abs(result.mean - paths.states[0]) < 4 * result.sd + 1).all()


@pytest.mark.parametrize("name", rn.catalog.datasets())
def test_every_data_set_has_its_credit(name):
    assert len(rn.catalog.data(name)) > 5
    assert "licen" in rn.catalog.credit(name).lower()


@pytest.mark.parametrize("name", ["toggle", "telegraph", "repressilator"])
def test_a_benchmark_is_in_the_catalog_with_the_same_rates(name):
    ours = rn.catalog.model(name)
    plain = rn.load(Path(__file__).parents[2] / "comparisons" / "benchmarks" / f"{name}.rn")
    states = np.random.default_rng(1).integers(0, 2, (8, len(plain.species))) * 1.0
    states[:, 1:] *= 37
    np.testing.assert_array_equal(ours.stoichiometry, plain.stoichiometry)
    np.testing.assert_allclose(ours.propensities(states), plain.propensities(states))


def test_unknown_names():
    with pytest.raises(rn.InputError, match="Did you mean 'sir'"):
        rn.catalog.model("SIR")
