"""The mixture filter's account of its own error, from a second run at another resolution."""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.mixture.components import Components
from rn_ssm.filters.mixture.species import observed_variables
from rn_ssm.filters.mixture.system import Resolution
from rn_ssm.filters.moments.checks import nearest_states
from rn_ssm.filters.row_ceilings import Shortfall
from rn_ssm.findings import Finding, Kind
from rn_ssm.model.bound import BoundModel

# The second run has half the cells and steps twice as long. Too few cells to halve get more.
FEWEST_TO_HALVE = 8
# The second run's distance is usually two to five times the error, so these are a little above the
# limits of `compare`'s verdict.
_LARGE_MEAN_ERROR = 0.3
_LARGE_LOGLIK_ERROR = 2.0
# As in `compare`, a count that is all but known is judged on this scale.
_LEAST_SD = 0.1


class Discrepancy(NamedTuple):
    """How far apart the two runs have been.

    Attributes:
        stops: The number of rows at which their means were compared.
        squares: The sum over those of the mean squared difference, in sds.
        sd_squares: The same for their sds.
        loglik: The difference of their log-likelihoods.
        loglik_squares: The sum of the squares of its terms.
        worst: The largest term of `squares`.
        worst_time: The time of that.
        failure: Why the second run stopped, if it has.
    """

    stops: int = 0
    squares: float = 0.0
    sd_squares: float = 0.0
    loglik: float = 0.0
    loglik_squares: float = 0.0
    worst: float = 0.0
    worst_time: float = 0.0
    failure: str | None = None

    def after(self, time: float, squares: tuple[float, float], loglik: float) -> "Discrepancy":
        """With one more row, whose results differ by this much."""
        square, sd_square = squares
        return Discrepancy(
            stops=self.stops + 1,
            squares=self.squares + square,
            sd_squares=self.sd_squares + sd_square,
            loglik=self.loglik + loglik,
            loglik_squares=self.loglik_squares + loglik * loglik,
            worst=max(self.worst, square),
            worst_time=time if square > self.worst else self.worst_time,
        )

    def figures(self) -> dict[str, float]:
        """The rows' differences may cancel by luck, so their root sum of squares counts too."""
        if self.failure:
            return dict.fromkeys(["mean_error", "sd_error", "loglik_error"], math.inf)
        return {
            "mean_error": math.sqrt(self.squares / max(self.stops, 1)),
            "sd_error": math.sqrt(self.sd_squares / max(self.stops, 1)),
            "loglik_error": max(abs(self.loglik), math.sqrt(self.loglik_squares)),
        }

    def findings(self, more_cells: int) -> list[Finding]:
        """Any finding, which advises a run with so many cells."""
        if self.failure:
            return [Finding(Kind.UNCHECKED_MIXTURE, subject=self.failure)]
        mean_error, _, loglik_error = self.figures().values()
        if mean_error <= _LARGE_MEAN_ERROR and loglik_error <= _LARGE_LOGLIK_ERROR:
            return []
        details = mean_error, loglik_error, more_cells
        return [Finding(Kind.COARSE_MIXTURE, self.worst_time, details=details)]


def shortfall_after(
    before: Shortfall, bound: BoundModel, after: Components, time: float, row: Floats, loglik: float
) -> Shortfall:
    """Only a belief that has shrunk to one state is known to fit a row alike all over."""
    size = len(bound.network.variables)
    heaviest = after.weights.argmax()
    state = after.means(size)[heaviest]
    observed = observed_variables(bound.network)
    squares = after.variances(size) + (after.means(size) - state) ** 2
    if (after.weights @ squares)[observed].min(initial=math.inf) > _LEAST_SD**2:
        return before.ended()
    return before.after(bound, nearest_states(bound.network, state), time, row, loglik)


def checking_resolution(resolution: Resolution) -> Resolution:
    """That of the second run."""
    if resolution.cells < FEWEST_TO_HALVE:
        cells = 2.0 * FEWEST_TO_HALVE
        return resolution._replace(cells=cells, paired_cells=cells)
    return resolution._replace(
        cells=resolution.cells / 2,
        paired_cells=resolution.paired_cells / 2,
        step=2 * resolution.step,
        stride=2 * resolution.stride,
    )


def squared_distances(
    first: Components, second: Components, size: int, reported: int
) -> tuple[float, float]:
    """Of the means and of the sds: mean squares over the reported variables, in the first's sds."""
    moments = np.array([overall_moments(each, size) for each in (first, second)])[..., :reported]
    moments[:, 1] = np.sqrt(moments[:, 1].clip(0))
    gaps = (moments[1] - moments[0]) / np.maximum(moments[0, 1], _LEAST_SD)
    means, sds = (gaps * gaps).sum(axis=1).tolist()
    return means / reported, sds / reported


def overall_moments(components: Components, size: int) -> tuple[Floats, Floats]:
    """The whole mixture's mean and variance, over its `size` variables."""
    means = components.means(size)
    mean = components.weights @ means
    return mean, components.weights @ (components.variances(size) + (means - mean) ** 2)
