"""What `auto` promises, against the exact filter of the model as written."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats

if TYPE_CHECKING:
    from rn_ssm.filters.methods import Method

# An error counts against at least this many molecules, since a known count has no sd.
LEAST_SD = 0.1
# Work is counted in events of Gillespie's algorithm. One core does about this many in a second.
SECOND = 2.5e8
# The tolerance of the log-likelihood and the budget are those of so many rows, or fewer.
_ROWS = 100
# One stop's error may be so many times the tolerance of their rms.
_LAST_ALLOWANCE = 2.0


class Errors(NamedTuple):
    """Of the means and of the sds, each as an rms share of the sds; and of the log-likelihood."""

    mean: float
    sd: float
    loglik: float

    def __str__(self) -> str:
        return f"{self.mean:.2g} sds in the means and {self.loglik:.2g} in the log-likelihood"

    def excess(self, allowed: "Errors") -> float:
        """The largest, as a multiple of what is allowed. Above 1, the promise is not kept."""
        judged = [x / most for x, most in zip(self, allowed, strict=True) if most < math.inf]
        return math.inf if any(map(math.isnan, judged)) else max(judged)


class Tally(NamedTuple):
    """Squared errors of the means and of the sds, summed over some stops, and at the last one."""

    stops: int = 0
    sums: tuple[float, float] = (0.0, 0.0)
    last: tuple[float, float] = (0.0, 0.0)

    def after(self, mean: float, sd: float) -> "Tally":
        return Tally(self.stops + 1, (self.sums[0] + mean, self.sums[1] + sd), (mean, sd))

    def diagnostics(self, margin: float, loglik_error: float) -> dict[str, float]:
        """The last stop counts by itself too, since a forecast or a tracker has no other."""
        mean, sd = (
            margin * math.sqrt(max(total / max(self.stops, 1), last / _LAST_ALLOWANCE**2))
            for total, last in zip(self.sums, self.last, strict=True)
        )
        return {"mean_error": mean, "sd_error": sd, "loglik_error": loglik_error}


class Promise(NamedTuple):
    """The options of `auto`.

    Attributes:
        tolerance: For the means, in sds. The other tolerances are in proportion to it.
        budget: It multiplies the work allowed.
    """

    tolerance: float = 0.1
    budget: float = 1.0

    @classmethod
    def of(cls, method: "Method") -> "Promise":
        return cls(**method.options)

    @property
    def work(self) -> float:
        """The work allowed for one series of up to 100 rows."""
        return self.budget * 24 * SECOND

    def work_for(self, rows: int) -> float:
        return self.work * max(rows / _ROWS, 1)

    def loglik(self, rows: int) -> float:
        """The error allowed in the log-likelihood of so many rows."""
        return 5 * self.tolerance * math.sqrt(max(rows / _ROWS, 1))

    def errors(self, rows: int, all_rows: int = 0, far_loglik: float = 0.0) -> Errors:
        """Those allowed in one series.

        Args:
            rows: The series' own.
            all_rows: Those of all the series, which share the log-likelihood's tolerance.
            far_loglik: The series' log-likelihood, if its data lie far from the model.
        """
        rows = max(rows, 1)
        all_rows = max(all_rows, rows)
        loglik = self.loglik(all_rows) * math.sqrt(rows / all_rows)
        loglik = max(loglik, 0.2 * self.tolerance * abs(far_loglik))
        return Errors(self.tolerance, 1.5 * self.tolerance, loglik)


def mean_square(differences: Floats, sds: Floats) -> float:
    """Of some differences, in units of these sds. It is 0 if there are none."""
    return float(np.sum((differences / np.maximum(sds, LEAST_SD)) ** 2) / max(differences.size, 1))
