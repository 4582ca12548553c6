"""The Discrete Stochastic Models Test Suite, of Evans, Gillespie and Wilkinson (2008)."""

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn


def misses(model, truth, n, seed):
    """The suite's two statistics. The second allows for a kurtosis above the normal's."""
    states, found = rn.simulate(model, truth["time"], n=n, seed=seed).states, []
    for name in (column[:-5] for column in truth if column.endswith("-mean")):
        counts = states.sel(species=name).values.astype(float)
        mean, sd = truth[f"{name}-mean"].to_numpy(), truth[f"{name}-sd"].to_numpy()
        assert np.allclose(counts[:, sd == 0], mean[sd == 0])
        scores = (counts[:, sd > 0] - mean[sd > 0]) / sd[sd > 0]
        spread = np.maximum((scores**2).var(axis=0), 2)
        of_mean = np.sqrt(n) * scores.mean(axis=0)
        of_variance = np.sqrt(n / spread) * ((scores**2).mean(axis=0) - 1)
        if (np.abs(of_mean) > 3).any() or (np.abs(of_variance) > 5).any():
            found.append(name)
    return found


@pytest.mark.parametrize("level", ["l2v4", "l3v2"])
@pytest.mark.slow
def test_every_case(shared_data, level):
    files = sorted((shared_data / "dsmts").glob(f"*-sbml-{level}.xml"))
    assert len(files) >= 27
    for file in files:
        model, case = rn.load(file), file.name[:5]
        truth = pd.read_csv(file.with_name(f"{case}-results.csv"))
        assert rn.parse(str(model)) == model
        # A right simulator misses about one case in ten. A real fault grows with n.
        first = misses(model, truth, 10_000, seed=int(case))
        assert not first or not misses(model, truth, 40_000, seed=1000 + int(case)), case
