"""Summaries of weighted values, which a filter takes of every variable at every time."""

import math

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled, summing

# A bin may hold this share of √(F (1 − F)), where F is the mass below its middle. That is the
# sampling error of F from 1,000 draws.
_COARSENESS = 0.03
_DRAWS_IN_ANY_BIN = 8
COLUMN_FIGURES = 8


@summing
def moments_and_range(values: Floats, weights: Floats) -> tuple[float, float, float, float, bool]:
    """The mean, the variance, the least and greatest value, and whether all are whole numbers.

    The weights sum to 1.
    """
    mean = 0.0
    fractions = 0.0
    for i in range(len(values)):
        mean += weights[i] * values[i]
        fractions += values[i] - np.floor(values[i])
    variance = 0.0
    for i in range(len(values)):
        variance += weights[i] * (values[i] - mean) ** 2
    lowest = values[0]
    highest = values[0]
    for value in values:
        lowest = value if value < lowest else lowest
        highest = value if value > highest else highest
    return mean, variance, lowest, highest, fractions == 0


@compiled
def add_to_bins(values: Floats, weights: Floats, lowest: float, width: float, bins: Floats) -> None:
    """Add each weight to the bin of its value. Bin i starts at lowest + i · width."""
    for i in range(len(values)):
        bins[min(int((values[i] - lowest) / width), len(bins) - 1)] += weights[i]


@compiled
def is_fine_enough(bins: Floats, samples: float) -> bool:
    """Whether no bin holds so much mass that quantiles within it would be lost.

    Args:
        bins: Masses that sum to 1.
        samples: Their effective sample size. A few may share any bin.
    """
    allowance = _DRAWS_IN_ANY_BIN / samples
    below = 0.0
    for mass in bins:
        middle = below + mass / 2
        excess = mass - allowance
        if excess > 0 and excess**2 > _COARSENESS**2 * middle * (1 - middle):
            return False
        below += mass
    return True


@compiled
def tally_columns(
    states: Floats,
    first: int,
    weights: Floats,
    blocks: Ints,
    values: Floats,
    figures: Floats,
    bins: Floats,
) -> None:
    """Put some columns into even bins, as `Histogram.of` does.

    Args:
        states: Over (particle, variable).
        first: The first of the columns.
        weights: Over (block, particle).
        blocks: That of each column.
        values: Room for one column.
        figures: Over (column, figure): the mean, the variance, the least value, a bin's width, the
            bins used, the effective sample size, whether all are whole, and whether bins will do.
        bins: Over (column, bin), with one more than may be used.
    """
    most = bins.shape[1] - 1
    for column in range(len(blocks)):
        own = weights[blocks[column]]
        squares = 0.0
        for i in range(len(values)):
            values[i] = states[i, first + column]
            squares += own[i] * own[i]
        mean, variance, lowest, highest, is_whole = moments_and_range(values, own)
        span = highest - lowest
        width = span // most + 1 if is_whole else max(span / (most - 0.5), 1e-300)
        masses = bins[column, : min(int(span / width) + 1, most + 1)]
        add_to_bins(values, own, lowest, width, masses)
        is_fine = is_whole and width == 1
        is_fine = is_fine or (len(values) > most // 2 and is_fine_enough(masses, 1 / squares))
        found = (
            mean,
            variance,
            lowest,
            width,
            1.0 * len(masses),
            1 / squares,
            1.0 * is_whole,
            1.0 * is_fine,
        )
        for k in range(COLUMN_FIGURES):
            figures[column, k] = found[k]


@compiled
def fill_clusters(values: Floats, weights: Floats, clusters: Floats) -> int:
    """Merge sorted values into clusters of little mass, the least in the tails, as a t-digest does.

    A cluster spans at most one step of arcsin √F (Dunning and Ertl 2019), unless it is one value.
    Equal values are never parted, and those without weight are left out.

    Args:
        values: In rising order.
        weights: For each of them, summing to 1.
        clusters: Over (3, cluster), for each one's least value, greatest value and mass.

    Returns:
        How many clusters are filled.
    """
    # Any two neighbours span more than a step, so there is room for all.
    step = math.pi / (clusters.shape[1] - 4)
    count = 0
    below = 0.0
    limit = -1.0
    i = 0
    while i < len(values):
        value = values[i]
        mass = weights[i]
        i += 1
        while i < len(values) and values[i] == value:
            mass += weights[i]
            i += 1
        if mass == 0:
            continue
        if below + mass > limit and count < clusters.shape[1]:
            angle = math.asin(math.sqrt(min(below, 1.0))) + step
            limit = math.sin(angle) ** 2 if angle < math.pi / 2 else math.inf
            clusters[0, count] = value
            clusters[2, count] = 0.0
            count += 1
        clusters[1, count - 1] = value
        clusters[2, count - 1] += mass
        below += mass
    return count
