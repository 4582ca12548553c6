"""Each species' distribution at each time. All results are arrays over (time, species)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.numerics.tallies import add_to_bins, moments_and_range

MAX_BINS = 1024
_MAX_EXACT_BINS = 2**20


class Marginals(Protocol):
    def mean(self) -> Floats: ...
    def variance(self) -> Floats: ...
    def mode(self) -> Floats: ...
    def quantile(self, q: float) -> Floats: ...
    def cdf(self, points: Floats) -> Floats:
        """P(count ≤ point), for points over (time, species)."""


class OverTime:
    """Marginals of any kinds, each at one time, laid end to end."""

    def __init__(self, parts: Sequence[Marginals]) -> None:
        self.parts = parts

    def mean(self) -> Floats:
        return np.concatenate([part.mean() for part in self.parts])

    def variance(self) -> Floats:
        return np.concatenate([part.variance() for part in self.parts])

    def mode(self) -> Floats:
        return np.concatenate([part.mode() for part in self.parts])

    def quantile(self, q: float) -> Floats:
        return np.concatenate([part.quantile(q) for part in self.parts])

    def cdf(self, points: Floats) -> Floats:
        pairs = zip(self.parts, points[:, None], strict=True)
        return np.concatenate([part.cdf(point) for part, point in pairs])


class Normals(NamedTuple):
    """Normal distributions. Whatever falls below 0 is reported as 0, except for hidden reals.

    Attributes:
        means: Over (time, reported variable).
        variances: The same.
        reals: How many of the last columns are hidden reals, and not counts.
    """

    means: Floats
    variances: Floats
    reals: int = 0

    def _floors(self) -> Floats:
        floors = np.zeros(self.means.shape[-1])
        floors[len(floors) - self.reals :] = -np.inf
        return floors

    def mean(self) -> Floats:
        return np.maximum(self.means, self._floors())

    def variance(self) -> Floats:
        return np.maximum(self.variances, 0)

    def mode(self) -> Floats:
        return self.mean()

    def quantile(self, q: float) -> Floats:
        return np.maximum(self.means + special.ndtri(q) * np.sqrt(self.variance()), self._floors())

    def cdf(self, points: Floats) -> Floats:
        scores = (points - self.means) / np.sqrt(self.variance() + 1e-30)
        return np.where(points < self._floors(), 0, special.ndtr(scores))


class Gammas(Normals):
    """Gamma distributions with these means and variances."""

    def _shape_and_scale(self) -> tuple[Floats, Floats]:
        mean = self.mean() + 1e-100
        scale = np.maximum(self.variance() / mean, 1e-20 * mean)
        return mean / scale, scale

    def mode(self) -> Floats:
        return np.maximum(self.mean() - self._shape_and_scale()[1], 0)

    def quantile(self, q: float) -> Floats:
        shape, scale = self._shape_and_scale()
        return special.gammaincinv(shape, q) * scale

    def cdf(self, points: Floats) -> Floats:
        shape, scale = self._shape_and_scale()
        return special.gammainc(shape, np.maximum(points, 0) / scale)


class Histogram(NamedTuple):
    """The distribution of one count. Bin i starts at `lowest + i * width`.

    For particles, bins are one count wide unless that would need more than MAX_BINS, so that
    memory does not grow with their number. The mean and variance are taken before binning.
    """

    mean: float
    variance: float
    lowest: float
    width: float
    masses: Floats
    # The number of independent draws behind it, or else the known mode.
    samples: float
    peak: float | None = None

    @classmethod
    def of(cls, counts: Floats, weights: Floats, samples: float) -> "Histogram":
        """`weights` sum to 1, and are worth `samples` independent draws."""
        mean, variance, lowest, highest = moments_and_range(counts, weights)
        width = (highest - lowest) // (MAX_BINS if samples < np.inf else _MAX_EXACT_BINS) + 1
        masses = np.zeros(int((highest - lowest) / width) + 1)
        add_to_bins(counts, weights, lowest, width, masses)
        return cls(mean, variance, lowest, width, masses, samples)

    @classmethod
    def of_states(cls, states: Floats, masses: Floats) -> list["Histogram"]:
        """One for each column of distinct states. The mode is the most probable whole state."""
        masses, peaks = masses / masses.sum(), states[masses.argmax()]
        return [
            cls.of(counts, masses, np.inf)._replace(peak=peak)
            for counts, peak in zip(np.ascontiguousarray(states.T), peaks, strict=True)
        ]

    def centre(self, index: int | np.integer) -> float:
        return float(self.lowest + index * self.width + self.width // 2)

    def mode(self) -> float:
        if self.peak is not None:
            return self.peak
        # A kernel smooths away the sampling noise.
        smooth, sd = self.masses, np.sqrt(self.variance) * self.samples**-0.2 / self.width
        if sd > 0.5:
            from scipy import ndimage  # slow to import

            smooth = ndimage.gaussian_filter1d(smooth, sd, mode="reflect")
        return self.centre(smooth.argmax())

    def quantile(self, q: float) -> float:
        cumulative = np.cumsum(self.masses)
        return self.centre(np.searchsorted(cumulative, q * cumulative[-1]))

    def cdf(self, point: float) -> float:
        bins = max((np.floor(point) + 1 - self.lowest) / self.width, 0)
        whole = int(min(bins, len(self.masses)))
        part = self.masses[whole] * (bins - whole) if whole < len(self.masses) else 0
        return float(self.masses[:whole].sum() + part)


class Histograms:
    def __init__(self, table: Sequence[Sequence[Histogram]]) -> None:
        self.table = table

    def _each(self, read: Callable[[Histogram], float]) -> Floats:
        return np.array([[read(each) for each in row] for row in self.table])

    def mean(self) -> Floats:
        return self._each(lambda each: each.mean)

    def variance(self) -> Floats:
        return self._each(lambda each: each.variance)

    def mode(self) -> Floats:
        return self._each(Histogram.mode)

    def quantile(self, q: float) -> Floats:
        return self._each(lambda each: each.quantile(q))

    def cdf(self, points: Floats) -> Floats:
        flat = iter(points.flat)
        return self._each(lambda each: each.cdf(float(next(flat))))


class Samples(NamedTuple):
    """Real-valued distributions, by their moments and by draws sorted along the first axis."""

    means: Floats
    variances: Floats
    draws: Floats

    def mean(self) -> Floats:
        return self.means

    def variance(self) -> Floats:
        return self.variances

    def mode(self) -> Floats:
        """The middle of the shortest span that holds a fifth of the draws."""
        reach = len(self.draws) // 5
        first = (self.draws[reach:] - self.draws[:-reach]).argmin(axis=0)
        return np.take_along_axis(self.draws, first[None] + reach // 2, axis=0)[0]

    def quantile(self, q: float) -> Floats:
        return self.draws[int(q * len(self.draws))]

    def cdf(self, points: Floats) -> Floats:
        return (self.draws <= points).mean(axis=0)
