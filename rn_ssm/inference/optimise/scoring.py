"""A climb by the scores of independent individuals (Berndt, Hall, Hall and Hausman 1974).

Their covariance stands for the curvature, so each gradient also gives a Newton step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Flags, Floats


class _Tuning(NamedTuple):
    difference: float = 1e-5  # one-sided, so it must be far shorter than a peak is wide
    no_gain: float = 5e-4  # it has arrived when a step promises less
    longest: float = 1.5  # a step in any coordinate, so that it meets no wild and costly values
    least_damping: float = 1e-3
    steps: int = 30
    failures: int = 4  # in a row


_TUNING = _Tuning()


class Individuals(NamedTuple):
    """`logs` gives each row's log-likelihood at a point, or None. Rows count `weights` times."""

    logs: Callable[[Floats], Floats | None]
    weights: Floats


def scored_climb(individuals: Individuals, point: Floats, moving: Flags) -> tuple[Floats, float]:
    """A point that is no lower; and its height if that is a peak, or else NaN."""
    logs, weights = individuals
    basis = np.eye(len(point))[moving]
    here, reach = logs(point), _TUNING.longest
    for _ in range(_TUNING.steps if len(basis) else 0):
        ahead = [] if here is None else [logs(point + _TUNING.difference * x) for x in basis]
        if here is None or any(each is None for each in ahead):
            break
        scores = (np.array(ahead) - here) / _TUNING.difference
        slopes = scores @ weights
        scores -= slopes[:, None] / weights.sum()
        strengths, directions = np.linalg.eigh(scores * weights @ scores.T)
        along = slopes @ directions
        strengths = strengths.clip(0) + _TUNING.least_damping
        if along**2 @ (1 / strengths) / 2 < _TUNING.no_gain:
            return point, float(weights @ here)
        for _ in range(_TUNING.failures):
            # Only the directions that would go too far are held back.
            step = (along / strengths).clip(-reach, reach)
            there = logs(trial := point + directions @ step @ basis)
            gain = -np.inf if there is None else weights @ (there - here)
            is_good = gain > (along @ step - strengths @ step**2 / 2) / 4
            reach = min(2 * reach, _TUNING.longest) if is_good else np.abs(step).max() / 3
            if gain > 0:
                point, here = trial, there
                break
        else:
            break
    return point, np.nan
