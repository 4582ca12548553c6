"""scipy's LSODA on a generated right-hand side, for intervals that are stiff."""

import ctypes
import warnings

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.numerics.dormand_prince import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE
from rn_ssm.numerics.stepper import ARRIVED, STUCK, OdeSystem

_MAX_STEPS = 100_000
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_double, *[ctypes.c_void_p] * 4)


def solve_stiff(system: OdeSystem, y: Floats, t: float, end: float) -> int:
    """Move y in place from t to `end`, and return ARRIVED; or leave it, and return STUCK."""
    from scipy.integrate import odeint  # slow to import, and most models never need it

    point, slopes = np.empty_like(y), np.empty_like(y)
    function = _SIGNATURE(system.equations)
    pointers = [array.ctypes.data for array in (point, system.theta, slopes, system.scratch)]

    def right_hand_side(values: Floats, time: float) -> Floats:
        point[:] = values
        function(time, *pointers)
        return slopes

    with warnings.catch_warnings(action="ignore"):
        path, report = odeint(
            right_hand_side, y, [t, end], tcrit=[end], mxstep=_MAX_STEPS, full_output=True,
            rtol=RELATIVE_TOLERANCE, atol=ABSOLUTE_TOLERANCE,
        )  # fmt: skip
    if "successful" not in report["message"] or not np.isfinite(path[1]).all():
        return STUCK
    y[:] = path[1]
    right_hand_side(y, end)  # leaves the final propensities in `scratch`
    return ARRIVED
