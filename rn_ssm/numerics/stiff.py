"""LSODA (Petzold 1983), through scipy, on a generated right-hand side: for stiff segments."""

import ctypes
import threading
from collections.abc import Callable

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.numerics.dormand_prince import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE
from rn_ssm.numerics.stepper import ARRIVED, SHORT_STEP, STUCK, OdeSystem
from rn_ssm.numerics.tuning import CONTROL

_CALLS_PER_CHECK = 256
_NO_LIMIT = 2**30
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_double, *[ctypes.c_void_p] * 4)
# Some releases of scipy keep LSODA's state in globals.
_LSODA_LOCK = threading.Lock()


class _Failed(Exception):
    """Raised inside LSODA before it would warn, since no thread may silence a warning."""


class _Equations:
    """A kernel as a Python function, which never evaluates beyond the time `end`."""

    def __init__(self, system: OdeSystem, size: int, end: float) -> None:
        self._function = _SIGNATURE(system.equations)
        self._point = np.empty(size)
        self._slopes = np.empty(size)
        arrays = (self._point, system.theta, self._slopes, system.scratch)
        self._pointers = [array.ctypes.data for array in arrays]
        self._end = end

    def regime(self, y: Floats, time: float) -> int:
        self._point[:] = y
        return int(self._function(min(time, self._end), *self._pointers))

    def since(self, origin: float) -> Callable[[Floats, float], Floats]:
        """The slopes, given y and the time since `origin`. A call costs more than the kernel."""
        function = self._function
        point = self._point
        slopes = self._slopes
        y_pointer, theta, slopes_pointer, scratch = map(ctypes.c_void_p, self._pointers)
        end = self._end
        calls = 0
        most_calls = CONTROL.implicit_steps * (
            CONTROL.calls_per_step + len(point) // CONTROL.steps_per_jacobian
        )

        def right_hand_side(y: Floats, elapsed: float) -> Floats:
            nonlocal calls
            calls += 1
            if not calls % _CALLS_PER_CHECK and (calls > most_calls or not np.isfinite(y).all()):
                raise _Failed
            point[:] = y
            time = origin + elapsed
            function(time if time < end else end, y_pointer, theta, slopes_pointer, scratch)
            return slopes

        return right_hand_side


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
    equations = _Equations(system, len(y), end)
    length = end - start
    regime = equations.regime(y, start + elapsed)
    stride = length
    while elapsed < length:
        goal = min(elapsed + stride, length)
        try:
            reached = _lsoda(equations.since(start + elapsed), y, goal - elapsed, relative)
        except _Failed:
            return STUCK
        # This also leaves the final propensities in `scratch`.
        next_regime = equations.regime(reached, start + goal)
        # Bisect towards a switch, or a pulse within one step would go unseen.
        if next_regime != regime and stride > SHORT_STEP * length:
            stride = (goal - elapsed) / 2
            continue
        y[:] = reached
        regime = next_regime
        elapsed = goal
        stride *= 2
    return ARRIVED


def _lsoda(
    slopes: Callable[[Floats, float], Floats], y: Floats, span: float, relative: tuple[int, ...]
) -> Floats:
    from scipy.integrate import odeint  # slow to import, and most models never need it

    tolerances = np.full(len(y), ABSOLUTE_TOLERANCE)
    tolerances[[i for i in relative if y[i] > 0]] = CONTROL.implicit_floor
    try:
        with _LSODA_LOCK:
            path, report = odeint(
                slopes,
                y,
                [0, span],
                tcrit=[span],
                mxstep=_NO_LIMIT,
                full_output=True,
                rtol=RELATIVE_TOLERANCE,
                atol=tolerances,
            )
    except Warning:  # scipy's report of a failure, where the user has made warnings errors
        raise _Failed from None
    if "successful" not in report["message"] or not np.isfinite(path[1]).all():
        raise _Failed
    return path[1]
