"""LSODA (Petzold 1983), through scipy, on a generated right-hand side: for stiff segments."""

import ctypes
import math
import threading

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.numerics.dormand_prince import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE
from rn_ssm.numerics.stepper import ARRIVED, SHORT_STEP, STUCK, OdeSystem

_MAX_STEPS = 100_000
# The absolute tolerance of the unknowns that must keep their relative accuracy when tiny.
_FLOOR = 1e-40
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_double, *[ctypes.c_void_p] * 4)
# Some releases of scipy keep LSODA's state in globals.
_LSODA_LOCK = threading.Lock()


class _Failed(Exception):
    """Raised inside LSODA before it would warn, since no thread may silence a warning."""


class _Equations:
    """A kernel as a Python function of the unknowns and of the time since `start`."""

    def __init__(self, system: OdeSystem, size: int, start: float, end: float) -> None:
        self._function = _SIGNATURE(system.equations)
        self._point = np.empty(size)
        self._slopes = np.empty(size)
        arrays = (self._point, system.theta, self._slopes, system.scratch)
        self._pointers = [array.ctypes.data for array in arrays]
        self._start = start
        self._end = end
        self._elapsed = math.nan
        self._times_left = _MAX_STEPS
        self.regime = 0

    def __call__(self, y: Floats, elapsed: float) -> Floats:
        if elapsed != self._elapsed:
            self._elapsed = elapsed
            self._times_left -= 1
            if self._times_left < 0 or not math.isfinite(y.max()):
                raise _Failed
        self._point[:] = y
        time = self._start + elapsed
        self.regime = self._function(time if time < self._end else self._end, *self._pointers)
        return self._slopes


def solve_stiff(
    system: OdeSystem,
    y: Floats,
    start: float,
    end: float,
    elapsed: float,
    relative: tuple[int, ...] = (),
) -> int:
    """Move y in place to the end of a segment, and return ARRIVED; or return STUCK.

    Args:
        system: The equations.
        y: The unknowns, of shape (size,).
        start: The segment's start.
        end: Its end.
        elapsed: How far into the segment y is.
        relative: The unknowns that must keep their relative accuracy when tiny.
    """
    equations = _Equations(system, len(y), start, end)
    length = end - start
    equations(y, elapsed)
    regime = equations.regime
    stride = length
    while elapsed < length:
        goal = min(elapsed + stride, length)
        try:
            reached = _lsoda(equations, y, elapsed, goal, relative)
            equations(reached, goal)  # leaves the final propensities in `scratch`
        except _Failed:
            return STUCK
        # Bisect towards a switch, or a pulse within one step would go unseen.
        if equations.regime != regime and stride > SHORT_STEP * length:
            stride = (goal - elapsed) / 2
            continue
        y[:] = reached
        regime = equations.regime
        elapsed = goal
        stride *= 2
    return ARRIVED


def _lsoda(
    equations: _Equations, y: Floats, begin: float, goal: float, relative: tuple[int, ...]
) -> Floats:
    from scipy.integrate import odeint  # slow to import, and most models never need it

    tolerances = np.full(len(y), ABSOLUTE_TOLERANCE)
    tolerances[[i for i in relative if y[i] > 0]] = _FLOOR
    span = goal - begin
    try:
        with _LSODA_LOCK:
            path, report = odeint(
                lambda values, time: equations(values, begin + time),
                y,
                [0, span],
                tcrit=[span],
                mxstep=2 * _MAX_STEPS,
                full_output=True,
                rtol=RELATIVE_TOLERANCE,
                atol=tolerances,
            )
    except Warning:  # scipy's report of a failure, where the user has made warnings errors
        raise _Failed from None
    if "successful" not in report["message"] or not np.isfinite(path[1]).all():
        raise _Failed
    return path[1]
