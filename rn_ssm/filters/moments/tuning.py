"""The tuning constants of the moment equations, and of events."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # --- Closures
    # The exact expansion of a product of many species has too many terms to compile.
    max_exact_species: int = 5
    max_exact_degree: int = 20
    # A pivot below a share of its variance, plus a floor, is what rounding leaves of 0. A mixture's
    # covariances are differences of sums, and so have more rounding.
    least_pivot: tuple[float, ...] = (1e-10, 1e-22)
    least_mixture_pivot: tuple[float, ...] = (1e-9, 1e-14)
    # The ratio of sd to mean beyond which sigma points are skewed no further.
    max_variation: float = 10.0
    # A reaction fades out as the mean of a species that it uses up falls from 0 to minus this.
    overdraft: float = 0.05
    # A gradient fades out as E[h] falls from 0 to minus this share of Σ |∂h/∂x| (|μ_x| + trace).
    fade: float = 0.25
    trace: float = 1e-6
    # Straight-line code is fastest, but its size, and so the time to compile it, grows as n³.
    max_unrolled: int = 10

    # --- Events
    # An event that is not affine takes 2 to this power of Sobol' points, and their mirror images.
    sobol_power: int = 11
    # Rounding is summed over so many sds, of at most so many points each, to bound the cost.
    reach_of_sum: float = 7.0
    widest_sum: float = 64.0
    # A wide belief on a finer lattice than this, in molecules, skips some of its points.
    finest_spacing: float = 0.03
    # Slopes such as 0.3 and 0.7 are multiples of a third of the least. No finer part is tried.
    most_denominator: int = 1000
    # It warns if over this share of so many draws are taken below 0.
    most_negative_share: float = 0.02
    draws_at_event: int = 256


TUNING = Tuning()
