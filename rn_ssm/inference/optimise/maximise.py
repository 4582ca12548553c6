"""Maxima and curvature of a function that is slightly noisy, and −∞ in places."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from rn_ssm.arrays import Floats

Surface = Callable[[Floats], float]

# Steps and drops far above the noise that an adaptive ODE solver leaves in a log-likelihood.
_STEP = 1e-4
_DROP = 0.02
_FLAT = 2e-3
_ROUNDS, _PATIENCE = 6, 4
_STOPPED = 99  # scipy's status after a callback has stopped it
# A rough surface always has a little more to give, but this much changes no conclusion.
_NO_GAIN = 0.02


class Peak(NamedTuple):
    height: float
    point: Floats
    converged: bool = True


def climb(surface: Surface, start: Floats, held: Sequence[int] = (), roughly: bool = False) -> Peak:
    """BFGS over the coordinates that are not held. Where it stalls, Nelder–Mead moves it on.

    `roughly` only finds which hill it is: it takes one-sided slopes, and stops when gains slow.
    """
    moving = [i for i in range(len(start)) if i not in held]

    def placed(part: Sequence[float] | Floats) -> Floats:
        point = start.copy()
        point[moving] = part
        return point

    @functools.lru_cache(maxsize=64)
    def depth(*part: float) -> float:
        return -surface(placed(part))

    part = start[moving]
    if not moving or depth(*part) == math.inf:
        return Peak(-depth(*part), start)
    # A line search needs finite values to step back from.
    ceiling = depth(*part) + 1e3

    def capped(part: Floats) -> float:
        return min(depth(*part), ceiling)

    def slopes(part: Floats) -> Floats:
        here, result = capped(part), np.zeros(len(part))
        for i, step in enumerate(np.eye(len(part)) * _STEP if here < ceiling else ()):
            ahead = depth(*(part + step))
            ends = np.array(
                [ahead, math.inf if roughly and ahead < math.inf else depth(*(part - step))]
            )
            valid = ends < math.inf
            sides = np.where(valid, ends, here)
            result[i] = (sides[0] - sides[1]) / (_STEP * max(valid.sum(), 1))
        return result

    trail: list[float] = []

    def stop_if_slow(part: Floats) -> None:
        trail.append(capped(part))
        if roughly and len(trail) > _PATIENCE and trail[-1 - _PATIENCE] - trail[-1] < _NO_GAIN:
            raise StopIteration

    with warnings.catch_warnings(action="ignore"):
        for _ in range(_ROUNDS):
            options = {"gtol": _FLAT, "xrtol": 1e-8, "maxiter": 100 + 30 * len(part)}
            found = optimize.minimize(
                capped, part, jac=slopes, method="BFGS", options=options, callback=stop_if_slow
            )
            if found.status == _STOPPED or np.abs(found.jac).max() < 10 * _FLAT:
                return Peak(-found.fun, placed(found.x))
            simplex = found.x + 0.02 * np.vstack([np.zeros(len(part)), np.eye(len(part))])
            options = {"fatol": 1e-3, "xatol": math.inf, "maxfev": 100 * len(part)}
            nudged = optimize.minimize(
                capped,
                found.x,
                method="Nelder-Mead",
                options=options | {"initial_simplex": simplex},
            )
            part = nudged.x
            if nudged.fun > found.fun - (1 if roughly else _NO_GAIN):
                return Peak(-nudged.fun, placed(part))
    return Peak(-depth(*part), placed(part), converged=False)


def distinct(peaks: Sequence[Peak]) -> list[Peak]:
    """Those of finite height, highest first, without any that repeats a higher one."""
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda each: -each.height):
        repeats = any(np.abs(peak.point - other.point).max() < 0.02 for other in kept)
        if peak.height > -math.inf and not repeats:
            kept.append(peak)
    return kept


def curvature(surface: Surface, point: Floats, longest: Floats, grain: Floats) -> Floats:
    """Minus the Hessian, by central differences over steps that each lower the surface a little.

    Steps are at most `longest`, and whole multiples of `grain` where that is not 0. A coordinate
    that cannot be stepped both ways has a row and a column of zeros.
    """
    top, size = surface(point), len(point)
    steps, drops = np.zeros((size, size)), np.zeros(size)
    for i, axis in enumerate(np.eye(size)):
        step = longest[i] / 10
        for _ in range(12):
            step = max(round(step / grain[i]), 1) * grain[i] if grain[i] else step
            drop = 2 * top - surface(point + step * axis) - surface(point - step * axis)
            if drop < math.inf:
                steps[i, i], drops[i] = step, drop
            wanted = step * math.sqrt(_DROP / max(drop, 1e-12)) if drop < math.inf else step / 4
            wanted = max(min(wanted, longest[i]), grain[i])
            if 0.5 < wanted / step < 2:
                break
            step = wanted

    matrix = np.diag(drops)
    for i, j in itertools.combinations(np.flatnonzero(steps.diagonal()), 2):
        across = steps[i] + steps[j]
        drop = 2 * top - surface(point + across) - surface(point - across)
        matrix[i, j] = matrix[j, i] = (drop - drops[i] - drops[j]) / 2 if drop < math.inf else 0
    lengths = np.where(steps.diagonal() > 0, steps.diagonal(), 1)
    return matrix / np.outer(lengths, lengths)
