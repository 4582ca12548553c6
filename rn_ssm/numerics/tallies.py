"""Summaries of weighted counts, which a filter takes of every species at every time."""

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled, summing


@summing
def moments_and_range(counts: Floats, weights: Floats) -> tuple[float, float, float, float]:
    """The mean and variance under weights that sum to 1, and the least and greatest count."""
    mean = variance = 0.0
    lowest = highest = counts[0]
    for i in range(len(counts)):
        mean += weights[i] * counts[i]
    for i in range(len(counts)):
        variance += weights[i] * (counts[i] - mean) ** 2
    for i in range(len(counts)):
        lowest, highest = min(lowest, counts[i]), max(highest, counts[i])
    return mean, variance, lowest, highest


@compiled
def add_to_bins(counts: Floats, weights: Floats, lowest: float, width: float, bins: Floats) -> None:
    for i in range(len(counts)):
        bins[min(int((counts[i] - lowest) / width), len(bins) - 1)] += weights[i]
