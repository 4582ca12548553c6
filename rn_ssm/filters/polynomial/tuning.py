"""The polynomial projection filters' tuning constants."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """docs/study.md has the accuracy that these give."""

    # --- Steps
    # A step is this share of the time in which the belief's own shape relaxes.
    relaxation_share: float = 0.25
    steps_per_relaxation: int = 4
    # It also moves at most this much mass, and may lengthen while it moves next to none.
    most_moved: float = 0.15
    at_rest: float = 1e-4
    # The next step is this share of the ideal one, and at most these multiples of the last.
    safety: float = 0.7
    most_growth: float = 4.0
    most_growth_at_rest: float = 2.0
    # The last step is kept while it is this near the ideal, to save a new factorisation.
    shortest_kept: float = 0.7
    longest_kept: float = 1.15
    # Steps may be a little longer than the ideal, if that saves one.
    stretch: float = 0.1

    # --- The lattice
    # It is too short if its top has this mass, or if the mass rises there by this much in all.
    top_mass: float = 1e-10
    most_rise: float = 0.01
    # A lattice grows by a factor, and by some of its longest jumps.
    growth: float = 1.2
    extra_jumps: int = 8

    # --- Moment matching
    # Newton's method ends when each orthonormal polynomial's mean is this near 0.
    tolerance: float = 1e-5
    max_iterations: int = 150
    # Stieltjes' β² is k·σ² for a normal, and falls to 0 when there are only k points.
    least_norm: float = 0.5
    # A step of Newton's method may raise a log-mass by this much, or up to this power of 1 + Σ φ².
    least_allowance: int = 2
    ceiling_power: float = -0.75
    # After a failure it is not tried for as many steps as there have been failures, up to this.
    longest_wait: int = 50


TUNING = Tuning()
