"""Each reported variable's distribution at each time, read as arrays over (time, variable)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.numerics.tallies import add_to_bins, moments_and_range

_MAX_EXACT_BINS = 2**20
_NORMAL_QUARTILE_RANGE = 1.349
# The search for the mode of some draws starts with this share of them, and ends with this many.
_MODAL_SHARE = 0.2
_DRAWS_AT_MODE = 100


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


class SideBySide(NamedTuple):
    """Some of the columns of one or more Marginals, in any order.

    Attributes:
        widths: How many columns each part has.
        columns: Those that are kept, among all the parts' columns in a row.
    """

    parts: Sequence[Marginals]
    widths: Sequence[int]
    columns: Sequence[int]

    @classmethod
    def of(cls, parts: Sequence[Marginals], places: Sequence[Sequence[int]]) -> "SideBySide":
        """All the columns, in the order of their places."""
        return cls(parts, list(map(len, places)), np.argsort(np.concatenate(places)).tolist())

    def _each(self, read: Callable[[Marginals], Floats]) -> Floats:
        return np.hstack(list(map(read, self.parts)))[:, self.columns]

    def mean(self) -> Floats:
        return self._each(lambda part: part.mean())

    def variance(self) -> Floats:
        return self._each(lambda part: part.variance())

    def mode(self) -> Floats:
        return self._each(lambda part: part.mode())

    def quantile(self, q: float) -> Floats:
        return self._each(lambda part: part.quantile(q))

    def cdf(self, points: Floats) -> Floats:
        every = np.zeros((len(points), sum(self.widths)))
        every[:, self.columns] = points
        own = iter(np.split(every, np.cumsum(self.widths), axis=1))
        return self._each(lambda part: part.cdf(next(own)))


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


class Summary(Protocol):
    """The distribution of one variable at one time."""

    @property
    def mean(self) -> float: ...
    @property
    def variance(self) -> float: ...
    def mode(self) -> float: ...
    def quantile(self, q: float) -> float: ...
    def cdf(self, point: float) -> float: ...


class Histogram(NamedTuple):
    """A Summary in even bins. The mean and variance are taken before binning.

    Attributes:
        lowest: Bin i starts at `lowest + i * width`.
        samples: The number of independent draws behind it.
        peak: The mode, if that is known.
        is_whole: Whether the values are whole numbers. Then so is the width.
    """

    mean: float
    variance: float
    lowest: float
    width: float
    masses: Floats
    samples: float
    peak: float | None = None
    is_whole: bool = True

    @classmethod
    def of(
        cls, values: Floats, weights: Floats, samples: float, most_bins: int = _MAX_EXACT_BINS
    ) -> "Histogram":
        """`weights` sum to 1, and `samples` is their effective sample size."""
        mean, variance, lowest, highest, is_whole = moments_and_range(values, weights)
        if is_whole:
            width = (highest - lowest) // most_bins + 1
        else:
            width = max((highest - lowest) / (most_bins - 0.5), 1e-300)
        masses = np.zeros(int((highest - lowest) / width) + 1)
        add_to_bins(values, weights, lowest, width, masses)
        return cls(mean, variance, lowest, width, masses, samples, None, is_whole)

    @classmethod
    def of_states(cls, states: Floats, masses: Floats) -> list["Histogram"]:
        """One for each column of distinct states. The mode is the most probable whole state."""
        masses = masses / masses.sum()
        peaks = states[masses.argmax()]
        return [
            cls.of(counts, masses, np.inf)._replace(peak=peak)
            for counts, peak in zip(np.ascontiguousarray(states.T), peaks, strict=True)
        ]

    def _within(self, index: int | np.integer, share: float) -> float:
        """The value that lies this share of the way through a bin."""
        offset = share * self.width
        if self.is_whole:
            offset = min(offset // 1, self.width - 1)
        return float(self.lowest + index * self.width + offset)

    def mode(self) -> float:
        if self.peak is not None:
            return self.peak
        # A normal kernel smooths away the sampling noise. Its width is by Silverman's rule.
        quartile_range = self.quantile(0.75) - self.quantile(0.25)
        spread = min(np.sqrt(self.variance), quartile_range / _NORMAL_QUARTILE_RANGE)
        bandwidth = spread * self.samples**-0.2 / self.width
        smooth = self.masses
        if bandwidth > 0.5:
            from scipy import ndimage  # slow to import

            smooth = ndimage.gaussian_filter1d(smooth, bandwidth, mode="reflect")
        return self._within(smooth.argmax(), 0.5)

    def quantile(self, q: float) -> float:
        cumulative = np.cumsum(self.masses)
        level = q * cumulative[-1]
        index = np.searchsorted(cumulative, level)
        share_above = (cumulative[index] - level) / self.masses[index]
        return self._within(index, max(1 - share_above, 0))

    def cdf(self, point: float) -> float:
        edge = np.floor(point) + 1 if self.is_whole else point
        bins = max((edge - self.lowest) / self.width, 0)
        if bins >= len(self.masses):
            return float(self.masses.sum())
        whole = int(bins)
        return float(self.masses[:whole].sum() + self.masses[whole] * (bins - whole))


class Histograms:
    """Marginals from a table of summaries, over (time, variable)."""

    def __init__(self, table: Sequence[Sequence[Summary]]) -> None:
        self.table = table

    def _each(self, read: Callable[[Summary], float]) -> Floats:
        return np.array([[read(each) for each in row] for row in self.table])

    def mean(self) -> Floats:
        return self._each(lambda each: each.mean)

    def variance(self) -> Floats:
        return self._each(lambda each: each.variance)

    def mode(self) -> Floats:
        return self._each(lambda each: each.mode())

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
        """The half-sample mode: the shortest span of some of the draws, its shortest half ..."""
        draws = self.draws
        reach = int(_MODAL_SHARE * len(draws))
        while True:
            spans = draws[reach:] - draws[: len(draws) - reach]
            places = np.add.outer(np.arange(reach + 1), spans.argmin(axis=0))
            draws = np.take_along_axis(draws, places, axis=0)
            reach //= 2
            if reach < _DRAWS_AT_MODE:
                return draws[len(draws) // 2]

    def quantile(self, q: float) -> Floats:
        return self.draws[int(q * len(self.draws))]

    def cdf(self, points: Floats) -> Floats:
        return (self.draws <= points).mean(axis=0)
