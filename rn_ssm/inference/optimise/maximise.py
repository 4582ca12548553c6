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
from rn_ssm.inference.optimise.objective import STEPS, Objective
from rn_ssm.inference.optimise.scoring import scored_climb


class _Tuning(NamedTuple):
    flat_slope: float = 2e-3
    roughly_flat_slope: float = 0.1  # scaled by the curvature, this leaves about 0.005 to gain
    no_gain: float = 0.02  # a rough surface always has more to give, but this changes nothing
    rounds: int = 6  # of BFGS and then Nelder–Mead
    patience: int = 4  # trials in a row that are level to within the resolution end a search
    resolution: float = 1e-7
    rough_resolution: float = 3e-3
    floor: float = 1e3  # a line search needs finite values, so −∞ is this far below the start
    step_sds: float = 0.1  # the longest step of a difference, once the curvature is known
    simplex_size: float = 0.02
    many: int = 40  # coordinates; beyond, BFGS keeps a limited memory, and a simplex is no use
    same_point: float = 0.02
    far_below: float = 20.0  # a search so far below a rival is outrun if,
    last_trials: int = 12  # in so many trials,
    share_to_gain: float = 0.2  # it has gained less than this share of the gap


_BFGS = _Tuning()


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

    With values for each series, each series first climbs alone, and then all climb together. A
    rough climb on snapshots goes by their scores, as far as those lead.

    Args:
        objective: What to maximise.
        start: A point.
        held: The coordinates that stay as they are.
        roughly: Only find which hill it is: take one-sided slopes, and stop when gains slow.
        information: Minus the Hessian near the start, if it is known, to scale the search.
        rival: The peak of another search. This one gives up if it only creeps, far below that.

    Returns:
        The highest point that it met. Its height is −∞ if the start's is.
    """
    blocks = objective.blocks
    to_beat = np.full(len(blocks), -math.inf) if rival is None else objective.terms(rival)
    moving = ~np.isin(np.arange(len(start)), held)
    if roughly and objective.individuals:
        start, height = scored_climb(objective.individuals, start, moving)
        if not math.isnan(height):
            return Optimum(height, start)
    if not blocks.size:
        return _Climb(objective, start, moving, roughly, information, to_beat.sum()).run()

    is_coupled = moving.sum() > moving[blocks].sum()
    point = start
    converged = True
    for series, block in enumerate(blocks if information is None or not is_coupled else []):
        own = moving & np.isin(np.arange(len(start)), block)
        alone = objective.alone(series)
        found = _Climb(alone, point, own, roughly or is_coupled, information, to_beat[series]).run()
        if rival is not None and found.height < to_beat[series] - _BFGS.far_below:
            # One series on a low hill would hold back the climb of all together.
            borrowed = np.where(own, rival, point)
            retried = _Climb(alone, borrowed, own, True, information, to_beat[series]).run()
            found = max(found, retried, key=lambda each: each.height)
        point = found.point
        converged &= found.converged
    height = objective(point)
    if not is_coupled or height == -math.inf:
        return Optimum(height, point, converged)
    if information is None:
        information = curvature(objective, point, np.ones(len(point)))
    return _Climb(objective, point, moving, roughly, information, to_beat.sum()).run()


def distinct(optima: Sequence[Optimum]) -> list[Optimum]:
    """Those of finite height, highest first, without any that repeats a higher one."""
    kept: list[Optimum] = []
    for each in sorted(optima, key=lambda each: -each.height):
        repeats = any(np.abs(each.point - other.point).max() < _BFGS.same_point for other in kept)
        if each.height > -math.inf and not repeats:
            kept.append(each)
    return kept


class _Stalled(Exception):
    """The last few trials were all as good as the best one, or the search is outrun."""


class _Climb:
    """One search. scipy sees the objective negated, finite, and over z in start + basis · z.

    `moving` flags the coordinates that are not held, and `to_beat` is a rival's height.
    """

    def __init__(
        self,
        objective: Objective,
        start: Floats,
        moving: Flags,
        roughly: bool,
        information: Floats | None,
        to_beat: float,
    ) -> None:
        self._start = start
        self._moving = moving
        self._roughly = roughly
        self._is_scaled = information is not None
        self._to_beat = to_beat
        size = int(moving.sum())
        self._basis = np.zeros((len(start), size))
        self._basis[moving] = np.eye(size)
        if information is not None:
            self._basis[moving] = inverse_root(information[np.ix_(moving, moving)], np.ones(size))
            # Under a wide prior, a whole peak can be narrower than the usual step.
            narrow = _BFGS.step_sds / np.sqrt(information.diagonal().clip(1, 1e18))
            is_plain = objective.steps <= STEPS.rough
            steps = np.where(is_plain, np.minimum(objective.steps, narrow), objective.steps)
            objective = objective._replace(steps=steps)
        # The gradient asks again for the terms at the point whose depth was just found.
        terms = functools.lru_cache(maxsize=64)(lambda key: objective.terms(np.frombuffer(key)))
        self._objective = objective._replace(terms=lambda point: terms(point.tobytes()))
        self._best = Optimum(self._objective(start), start)
        self._ceiling = _BFGS.floor - self._best.height
        self._level_trials = 0
        self._last_heights: deque[float] = deque(maxlen=_BFGS.last_trials)

    def run(self) -> Optimum:
        z = np.zeros(self._basis.shape[1])
        if not len(z) or self._best.height == -math.inf:
            return self._best
        flat = _BFGS.roughly_flat_slope if self._roughly and self._is_scaled else _BFGS.flat_slope
        with np.errstate(all="ignore"), contextlib.suppress(_Stalled):
            for _ in range(_BFGS.rounds):
                found = self._quasi_newton(z, flat)
                is_flat = np.abs(found.jac).max() < max(flat, 10 * _BFGS.flat_slope)
                if is_flat or self._to_beat - self._best.height > _BFGS.far_below:
                    break
                is_large = len(z) > _BFGS.many
                nudged = self._quasi_newton(found.x, flat) if is_large else self._simplex(found.x)
                z = nudged.x
                if nudged.fun > found.fun - (1 if self._roughly else _BFGS.no_gain):
                    break
            else:
                return self._best._replace(converged=False)
        return self._best

    def _quasi_newton(self, z: Floats, flat: float) -> Any:
        method, options = ("L-BFGS-B", {}) if len(z) > _BFGS.many else ("BFGS", {"xrtol": 1e-8})
        options |= {"gtol": flat, "maxiter": 100 + 30 * min(len(z), _BFGS.many)}
        return optimize.minimize(self._watched_depth, z, (), method, self._slopes, options=options)

    def _simplex(self, z: Floats) -> Any:
        corners = z + _BFGS.simplex_size * np.vstack([np.zeros(len(z)), np.eye(len(z))])
        options: dict[str, Any] = {"fatol": 1e-3, "xatol": math.inf, "maxfev": 100 * len(z)}
        options["initial_simplex"] = corners
        return optimize.minimize(self._depth, z, method="Nelder-Mead", options=options)

    def _depth(self, z: Floats) -> float:
        point = self._start + self._basis @ z
        height = self._objective(point)
        if height > self._best.height:
            self._best = Optimum(height, point)
        return min(-height, self._ceiling)

    def _watched_depth(self, z: Floats) -> float:
        """Inexact slopes can keep a line search busy among equal heights for dozens of trials."""
        before = self._best.height
        depth = self._depth(z)
        resolution = _BFGS.rough_resolution if self._roughly else _BFGS.resolution
        self._level_trials = self._level_trials + 1 if abs(depth + before) < resolution else 0
        self._last_heights.append(before)
        gap = self._to_beat - self._best.height
        is_creeping = self._best.height - self._last_heights[0] < _BFGS.share_to_gain * gap
        is_outrun = (
            is_creeping and gap > _BFGS.far_below and len(self._last_heights) == _BFGS.last_trials
        )
        if self._level_trials > _BFGS.patience or is_outrun:
            raise _Stalled
        return depth

    def _slopes(self, z: Floats) -> Floats:
        if self._depth(z) == self._ceiling:
            return np.zeros(len(z))
        point = self._start + self._basis @ z
        one_sided = self._roughly and not self._is_scaled
        return -gradient(self._objective, point, self._moving, one_sided) @ self._basis
