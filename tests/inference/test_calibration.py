"""Simulation-based calibration, on few enough data sets to be a test."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
def test_on_rare_arrivals_gpf_fails_and_its_correction_passes(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "comparisons")
    calibration = importlib.import_module("calibration")

    case, count = calibration.CASES["rare arrivals"], 30
    uniform = stats.randint(0, calibration.RANKED + 1)

    def score(sampler):
        """With so few ranks, their mean has more power against a shift than bins have."""
        ranks = [calibration.ranks(case, sampler, i, weighted=100) for i in range(count)]
        mean = np.mean([each["background"] for each in ranks])
        return abs(mean - uniform.mean()) / uniform.std() * np.sqrt(count)

    assert score("gpf, corrected by bootstrap:200") < 2.6 < score("gpf")
