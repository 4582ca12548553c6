"""The gamma filters' tuning constants."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Those of the update at a row."""

    # The points of a grid, and how often it may move or zoom.
    points: int = 600
    most_grids: int = 40
    # In nats, below the posterior's peak.
    negligible: float = 30.0
    # The first grid reaches this many sds below and above the mean.
    sds_below: int = 9
    sds_above: int = 40
    # The limits of log(x/μ).
    lowest: int = -600
    highest: int = 50
    # A posterior this narrow is checked against whole counts, which replace it if their log-
    # likelihood differs by this much.
    narrow_variance: float = 0.1
    most_disagreement: float = 3.0


TUNING = Tuning()
