"""Local maxima of an objective."""

import contextlib
import functools
import math
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from rn_ssm.arrays import Flags, Floats
from rn_ssm.inference.optimise.differences import curvature, gradient, inverse_root
from rn_ssm.inference.optimise.objective import Objective

_FLAT_SLOPE = 2e-3
# The same for a rough search that is scaled by the curvature, where it leaves about 0.005 to gain.
_ROUGHLY_FLAT_SLOPE = 0.1
# A rough surface always has a little more to give, but this much changes no conclusion.
_NO_GAIN = 0.02
_ROUNDS = 6
_PATIENCE = 4
_RESOLUTION = 1e-7
_ROUGH_RESOLUTION = 3e-3
# A line search needs finite values to step back from. This is how far below the start they lie.
_FLOOR = 1e3
_SIMPLEX_SIZE = 0.02
# Beyond this many coordinates, BFGS keeps a limited memory, and Nelder–Mead is of no use.
_MANY = 40
_SAME_POINT = 0.02
# A search is outrun if it is this far below a rival, and its last trials gained so little of that.
_FAR_BELOW = 20.0
_LAST_TRIALS = 12
_SHARE_TO_GAIN = 0.2


class Optimum(NamedTuple):
    height: float
    point: Floats
    converged: bool = True


def maximise(
    objective: Objective,
    start: Floats,
    held: Sequence[int] = (),
    roughly: bool = False,
    information: Floats | None = None,
    rival: Floats | None = None,
) -> Optimum:
    """The nearest maximum, by BFGS. Where that stalls, Nelder–Mead moves it on.

    With values for each series, each series first climbs alone, and then all climb together.

    Args:
        objective: What to maximise.
        start: A point.
        held: The coordinates that stay as they are.
        roughly: Only find which hill it is: take one-sided slopes, and stop when gains slow.
        information: Minus the Hessian near the start, if it is known, to scale the search.
        rival: The peak of another search. This one gives up if it only creeps, far below that.
    """
    to_beat = np.full(objective.layout.shape[1], -math.inf)
    if rival is not None:
        to_beat = objective.terms(rival)
    moving = np.ones(len(start), dtype=bool)
    moving[list(held)] = False
    blocks = objective.blocks
    if not blocks.size:
        return _climb(objective, start, moving, roughly, information, to_beat.sum())

    is_coupled = moving.sum() > moving[blocks].sum()
    point = start
    converged = True
    if information is None or not is_coupled:
        for series, block in enumerate(blocks):
            own = np.zeros(len(start), dtype=bool)
            own[block] = moving[block]
            if own.any():
                term = functools.partial(lambda s, x: objective.term(x, s), series)
                alone = Objective.of(term, objective.steps)
                found = _climb(
                    alone, point, own, roughly or is_coupled, information, to_beat[series]
                )
                if rival is not None and found.height < to_beat[series] - _FAR_BELOW:
                    # One series on a low hill would hold back the climb of all together.
                    borrowed = np.where(own, rival, point)
                    retried = _climb(alone, borrowed, own, True, information, to_beat[series])
                    found = max(found, retried, key=lambda each: each.height)
                point = found.point
                converged &= found.converged
    height = objective(point)
    if not is_coupled or height == -math.inf:
        return Optimum(height, point, converged)
    if information is None:
        information = curvature(objective, point, np.ones(len(point)))
    return _climb(objective, point, moving, roughly, information, to_beat.sum())


def distinct(optima: Sequence[Optimum]) -> list[Optimum]:
    """Those of finite height, highest first, without any that repeats a higher one."""
    kept: list[Optimum] = []
    for each in sorted(optima, key=lambda each: -each.height):
        repeats = any(np.abs(each.point - other.point).max() < _SAME_POINT for other in kept)
        if each.height > -math.inf and not repeats:
            kept.append(each)
    return kept


class _Stalled(Exception):
    """The last few trials were all as good as the best one, or the search is outrun."""


class _Descent:
    """An objective as scipy takes it: negated, finite, and over the point start + basis · z.

    Args:
        one_sided: Take slopes by forward differences.
        resolution: Heights that differ by less count as equal. Inexact slopes can keep a line
            search busy among such for dozens of trials, so a few in a row raise _Stalled.
        to_beat: A rival's height.
    """

    def __init__(
        self,
        objective: Objective,
        start: Floats,
        basis: Floats,
        one_sided: bool,
        resolution: float,
        to_beat: float,
    ) -> None:
        self._start = start
        self._basis = basis
        self._one_sided = one_sided
        self._resolution = resolution
        # The gradient asks again for the terms at the point whose depth was just found.
        terms = functools.lru_cache(maxsize=64)(lambda key: objective.terms(np.frombuffer(key)))
        self._objective = objective._replace(terms=lambda point: terms(point.tobytes()))
        self.best = Optimum(self._objective(start), start)
        self._ceiling = _FLOOR - self.best.height
        self._level_trials = 0
        self._to_beat = to_beat
        self._last_heights: deque[float] = deque(maxlen=_LAST_TRIALS)

    def depth(self, z: Floats) -> float:
        point = self._start + self._basis @ z
        height = self._objective(point)
        if height > self.best.height:
            self.best = Optimum(height, point)
        return min(-height, self._ceiling)

    def watched_depth(self, z: Floats) -> float:
        before = self.best.height
        depth = self.depth(z)
        is_level = abs(depth + before) < self._resolution
        self._level_trials = self._level_trials + 1 if is_level else 0
        self._last_heights.append(before)
        if self._level_trials > _PATIENCE or self._is_outrun():
            raise _Stalled
        return depth

    def is_far_below(self) -> bool:
        return self._to_beat - self.best.height > _FAR_BELOW

    def _is_outrun(self) -> bool:
        if len(self._last_heights) < _LAST_TRIALS or not self.is_far_below():
            return False
        gain = self.best.height - self._last_heights[0]
        return gain < _SHARE_TO_GAIN * (self._to_beat - self.best.height)

    def slopes(self, z: Floats) -> Floats:
        if self.depth(z) == self._ceiling:
            return np.zeros(len(z))
        point = self._start + self._basis @ z
        moving = self._basis.any(axis=1)
        return -gradient(self._objective, point, moving, self._one_sided) @ self._basis


def _climb(
    objective: Objective,
    start: Floats,
    moving: Flags,
    roughly: bool,
    information: Floats | None,
    to_beat: float,
) -> Optimum:
    size = int(moving.sum())
    basis = np.zeros((len(start), size))
    basis[moving] = np.eye(size)
    flat = _FLAT_SLOPE
    if information is not None:
        basis[moving] = inverse_root(information[np.ix_(moving, moving)], np.ones(size))
        flat = _ROUGHLY_FLAT_SLOPE if roughly else flat
    resolution = _ROUGH_RESOLUTION if roughly else _RESOLUTION
    one_sided = roughly and information is None
    descent = _Descent(objective, start, basis, one_sided, resolution, to_beat)
    if not size or descent.best.height == -math.inf:
        return descent.best

    z = np.zeros(size)
    with np.errstate(all="ignore"), contextlib.suppress(_Stalled):
        for _ in range(_ROUNDS):
            found = _quasi_newton(descent, z, flat)
            if np.abs(found.jac).max() < max(flat, 10 * _FLAT_SLOPE) or descent.is_far_below():
                break
            if size > _MANY:
                nudged = _quasi_newton(descent, found.x, flat)
            else:
                nudged = _nelder_mead(descent, found.x)
            z = nudged.x
            if nudged.fun > found.fun - (1 if roughly else _NO_GAIN):
                break
        else:
            return descent.best._replace(converged=False)
    return descent.best


def _quasi_newton(descent: _Descent, z: Floats, flat: float) -> Any:
    options = {"gtol": flat, "maxiter": 100 + 30 * min(len(z), _MANY)}
    if len(z) > _MANY:
        method = "L-BFGS-B"
    else:
        method = "BFGS"
        options["xrtol"] = 1e-8
    depth = descent.watched_depth
    return optimize.minimize(depth, z, jac=descent.slopes, method=method, options=options)


def _nelder_mead(descent: _Descent, z: Floats) -> Any:
    simplex = z + _SIMPLEX_SIZE * np.vstack([np.zeros(len(z)), np.eye(len(z))])
    options = {"fatol": 1e-3, "xatol": math.inf, "maxfev": 100 * len(z), "initial_simplex": simplex}
    return optimize.minimize(descent.depth, z, method="Nelder-Mead", options=options)
