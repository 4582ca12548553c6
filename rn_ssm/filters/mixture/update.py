"""Bayes' rule for a mixture: each component is conditioned, and weighted by its normaliser.

A normal is a poor stand-in for a count of two or three that a law such as Poisson's looks at
closely. There the component's count is taken to follow `counts.whole_counts`, the posterior is
found by summing over it, and the other variables follow by regression.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.gaussian.update import RowUpdate, condition
from rn_ssm.filters.mixture.components import (
    NEGLIGIBLE,
    copy_label,
    copy_row,
    entry,
    inlined,
    pin_counts,
    ramp,
)
from rn_ssm.filters.mixture.counts import set_moments, whole_counts
from rn_ssm.filters.moments.belief import unknowns
from rn_ssm.model.expressions import names_in
from rn_ssm.model.network import Network

# A component whose integral fails is dropped, if those that do so weigh less than this together.
_MOST_UNDEFINED = 1e-4
# Summing gives way to integrating as a count's mean plus its sd goes from the one to the other.
_LOW = 10.0
_HIGH = 20.0
_MOST_COUNTS = 160
_NONE = -1


class Scratch(NamedTuple):
    """A row with some cells blanked, a component, a column of Q, and arrays over whole counts."""

    row: Floats
    component: Floats
    column: Floats
    chances: Floats
    logliks: Floats


def update_scratch(size: int, columns: int) -> Scratch:
    lengths = (columns, 1 + unknowns(size), size, _MOST_COUNTS, 2 * _MOST_COUNTS)
    return Scratch(*map(np.empty, lengths))


@functools.lru_cache(maxsize=128)
def counted_variables(network: Network, is_wanted: bool) -> Ints:
    """For each column, the count that it is summed over, or −1.

    That is where its law depends on that count alone, and is not a normal of fixed spread.
    """
    counted = []
    for columns, law, _ in network.observations:
        used = names_in(*law.arguments).intersection(network.variables)
        is_normal = law.family == "Normal" and network.is_constant(law.arguments[1])
        is_count = used <= {*network.species, *network.counters}
        if is_wanted and len(columns) == len(used) == 1 and is_count and not is_normal:
            counted.append(network.variables.index(min(used)))
        else:
            counted += [_NONE] * len(columns)
    return np.array(counted, np.int64)


@compiled
def observe(
    laws: RowUpdate,
    counted: Ints,
    rows: Floats,
    labels: Ints,
    discrete: Ints,
    time: float,
    row: Floats,
    theta: Floats,
    scratch: Scratch,
) -> tuple[int, float, int, float]:
    """Condition the components on a row, in place, and move those that remain to the front.

    Returns:
        Their count; the row's log-likelihood; the column that is most to blame; and how far in sds
        the row is from the belief, by way of the component that explains it best.
    """
    size = len(scratch.column)
    count = len(rows)
    total = 0.0
    blamed = 0
    surprise = 0.0
    # All the columns that are integrated go first, together. Each that is summed follows alone.
    for turn in range(_NONE, len(row)):
        is_empty = True
        for c in range(len(row)):
            is_due = turn == (_NONE if counted[c] == _NONE else c)
            scratch.row[c] = row[c] if is_due else math.nan
            is_empty &= math.isnan(scratch.row[c])
        if is_empty:
            continue
        a = _NONE if turn == _NONE else counted[turn]
        peak, column, distance = _weigh(laws, rows[:count], a, time, theta, scratch)
        column = max(column, turn)
        if not abs(peak) < math.inf:
            return 0, peak, column, 0.0
        if distance > surprise:
            surprise = distance
            blamed = column

        mass = 0.0
        for k in range(count):
            rows[k, 0] = math.exp(rows[k, 0] - peak)
            mass += rows[k, 0]
        total += peak + math.log(mass)
        kept = 0
        for k in range(count):
            if rows[k, 0] > NEGLIGIBLE * mass:
                copy_row(rows, k, rows, kept)
                copy_label(labels, k, labels, kept)
                rows[kept, 0] /= mass
                pin_counts(rows[kept], labels[kept], discrete, size)
                kept += 1
        count = kept
    return count, total, blamed, surprise


@inlined
def _weigh(
    laws: RowUpdate, rows: Floats, a: int, time: float, theta: Floats, scratch: Scratch
) -> tuple[float, int, float]:
    """Condition on scratch.row, leaving log weights. Returns their peak, a column, a surprise."""
    for i in range(len(scratch.logliks)):
        scratch.logliks[i] = math.nan
    peak = -math.inf
    undefined = 0.0
    blamed = 0
    surprise = 0.0
    for k in range(len(rows)):
        if a == _NONE:
            loglik, column, distance = condition(laws, rows[k, 1:], time, scratch.row, theta)
        else:
            loglik, distance = _condition_count(laws, rows[k], a, time, theta, scratch)
            column = 0
        if not loglik < math.inf:
            undefined += rows[k, 0]
            loglik = -math.inf
        log_weight = math.log(rows[k, 0])
        rows[k, 0] = log_weight + loglik
        if rows[k, 0] >= peak:
            peak = rows[k, 0]
            blamed = column
            surprise = math.sqrt(distance * distance + 2 * abs(log_weight))
    return (math.nan if undefined > _MOST_UNDEFINED else peak), blamed, surprise


@inlined
def _condition_count(
    laws: RowUpdate, component: Floats, a: int, time: float, theta: Floats, scratch: Scratch
) -> tuple[float, float]:
    """Condition on a cell that depends on x_a alone. Returns the log normaliser and a surprise."""
    diagonal = entry(len(scratch.column), a, a)
    mean = component[1 + a]
    variance = max(component[diagonal], 0.0)
    share = ramp(mean + math.sqrt(variance), _HIGH, _LOW)
    summed = -math.inf
    after = spread = 0.0
    if share > 0:
        summed, after, spread = _by_summing(laws, a, (mean, variance), time, theta, scratch)
    distance = abs(after - mean) / math.sqrt(variance + 1)
    if share == 1 and summed > -math.inf:
        set_moments(component, a, after, spread, scratch.column)
        return summed, distance

    # The integral also serves a row that lies beyond the counts that were summed over.
    loglik, _, distance = condition(laws, component[1:], time, scratch.row, theta)
    if not (summed > -math.inf and abs(loglik) < math.inf):
        return loglik, distance
    peak = max(summed, loglik)
    first = share * math.exp(summed - peak)
    total = first + (1 - share) * math.exp(loglik - peak)
    first /= total
    gap = after - component[1 + a]
    spread = first * spread + (1 - first) * (component[diagonal] + first * gap * gap)
    set_moments(component, a, component[1 + a] + first * gap, spread, scratch.column)
    return peak + math.log(total), distance


@inlined
def _by_summing(
    laws: RowUpdate,
    a: int,
    prior: tuple[float, float],
    time: float,
    theta: Floats,
    scratch: Scratch,
) -> tuple[float, float, float]:
    """The log normaliser, and x_a's posterior mean and variance."""
    chances = scratch.chances
    logliks = scratch.logliks
    lowest, pieces = whole_counts(prior[0], prior[1], math.inf, chances)
    peak = -math.inf
    for x in range(lowest, lowest + pieces):
        # The likelihood of a count is the same in every component, so it is kept.
        if math.isnan(logliks[x]):
            point = scratch.component[1:]
            for i in range(len(point)):
                point[i] = 0.0
            point[a] = x
            loglik, _, _ = condition(laws, point, time, scratch.row, theta)
            logliks[x] = loglik if loglik < math.inf else -math.inf
        if chances[x - lowest] > 0:
            peak = max(peak, logliks[x])
    if peak == -math.inf:
        return peak, 0.0, 0.0
    mass = first = second = 0.0
    for i in range(pieces):
        term = chances[i] * math.exp(min(logliks[lowest + i] - peak, 0.0))
        mass += term
        first += term * i
        second += term * i * i
    first /= mass
    return peak + math.log(mass), lowest + first, max(second / mass - first * first, 0.0)
