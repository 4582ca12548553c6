"""Proper scores of forecasts that are given as draws, and the flat baseline's draws."""

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.hub import HUB_LEVELS
from rn_ssm.numerics.seeds import Random

COVERAGES = (50, 90)
_BASELINE_DRAWS = 4000


def scores(observed: float, draws: Floats) -> dict[str, float]:
    """Those of one reading under sorted draws, with the median and the central intervals."""
    import scoringrules  # it is slow to import

    levels = np.array(HUB_LEVELS)
    quantiles = draws[(levels * len(draws)).astype(int)]
    found = {"median": quantiles[HUB_LEVELS.index(0.5)]}
    for percent in COVERAGES:
        low, high = (quantiles[HUB_LEVELS.index((100 + x) / 200)] for x in (-percent, percent))
        found |= {f"low_{percent}": low, f"high_{percent}": high}
        found[f"coverage_{percent}"] = float(low <= observed <= high)
    # The WIS is twice the mean quantile score (Bracher et al. 2021). The library's own function
    # for it is wrong under numpy in 0.10, where it adds the median in place of the median's error.
    found["wis"] = (
        2 * scoringrules.quantile_score(observed, quantiles, levels, backend="numpy").mean()
    )
    found["crps"] = scoringrules.crps_ensemble(
        observed, draws, sorted_ensemble=True, backend="numpy"
    )
    return {name: float(value) for name, value in found.items()}


def flat_baseline(times: Floats, readings: Floats, time: float, rng: Random) -> Floats:
    """Sorted draws of a random walk from the last reading, by past changes with either sign."""
    if len(readings) < 2:
        return np.full(_BASELINE_DRAWS, readings[-1] if len(readings) else np.nan)
    gaps = np.diff(times)
    gap = np.median(gaps)
    changes = np.diff(readings) * np.sqrt(gap / gaps)  # a walk's sd grows as the root of time
    steps = max(round((time - times[-1]) / gap), 1)
    walks = np.zeros(_BASELINE_DRAWS // 2)
    for _ in range(steps):
        walks += rng.choice(changes, len(walks)) * rng.choice([-1, 1], len(walks))
    floor = 0 if readings.min() >= 0 else -np.inf
    return np.maximum(readings[-1] + np.sort(np.append(walks, -walks)), floor)
