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
from rn_ssm.filters.gaussian.readouts import COMBINATIONS
from rn_ssm.filters.gaussian.update import RowUpdate, condition
from rn_ssm.filters.mixture.components import (
    NEGLIGIBLE,
    Components,
    copy_component,
    entry,
    pin_counts,
    ramp,
)
from rn_ssm.filters.mixture.counts import set_moments, whole_counts
from rn_ssm.filters.mixture.tuning import TUNING
from rn_ssm.filters.moments.belief import unknowns
from rn_ssm.model.expressions import names_in
from rn_ssm.model.network import Network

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


def row_work(laws: RowUpdate, components: Components, row: Floats) -> float:
    """The work of `observe`, in the units of `tuning`."""
    axes = laws.laws[~np.isnan(row), COMBINATIONS]
    lines = (TUNING.lines_per_axis ** (axes[axes > 0] - 1)).sum()
    each = TUNING.pass_cost * components.rows.shape[1] + TUNING.quadrature_cost * lines
    return float(TUNING.call_cost + len(components.rows) * each)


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
) -> tuple[int, float, int]:
    """Condition the components on a row, in place, and move those that remain to the front.

    Returns:
        Their count, the row's log-likelihood, and the column to blame if that is not finite.
    """
    size = len(scratch.column)
    components = Components(rows, labels)
    count = len(rows)
    total = 0.0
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
        peak, column = _weigh(laws, rows[:count], a, time, theta, scratch)
        if not abs(peak) < math.inf:
            return 0, peak, max(column, turn)

        mass = 0.0
        for k in range(count):
            rows[k, 0] = math.exp(rows[k, 0] - peak)
            mass += rows[k, 0]
        total += peak + math.log(mass)
        kept = 0
        for k in range(count):
            if rows[k, 0] > NEGLIGIBLE * mass:
                copy_component(components, k, components, kept)
                rows[kept, 0] /= mass
                pin_counts(rows[kept], labels[kept], discrete, size)
                kept += 1
        count = kept
    return count, total, 0


@compiled
def _weigh(
    laws: RowUpdate, rows: Floats, a: int, time: float, theta: Floats, scratch: Scratch
) -> tuple[float, int]:
    """Condition on scratch.row, leaving log weights. Returns their peak, and its worst column."""
    scratch.logliks[:] = math.nan
    peak = -math.inf
    undefined = 0.0
    blamed = column = 0
    for k in range(len(rows)):
        if a == _NONE:
            loglik, column, _ = condition(laws, rows[k, 1:], time, scratch.row, theta)
        else:
            loglik = _condition_count(laws, rows[k], a, time, theta, scratch)
        if not loglik < math.inf:
            undefined += rows[k, 0]
            loglik = -math.inf
        rows[k, 0] = math.log(rows[k, 0]) + loglik
        if rows[k, 0] >= peak:
            peak = rows[k, 0]
            blamed = column
    return (math.nan if undefined > TUNING.most_undefined else peak), blamed


@compiled
def _condition_count(
    laws: RowUpdate, component: Floats, a: int, time: float, theta: Floats, scratch: Scratch
) -> float:
    """Condition on a cell that depends on x_a alone. Returns the log normaliser."""
    diagonal = entry(len(scratch.column), a, a)
    mean = component[1 + a]
    variance = max(component[diagonal], 0.0)
    share = ramp(mean + math.sqrt(variance), TUNING.integrated_above, TUNING.summed_below)
    summed = -math.inf
    after = spread = 0.0
    if share > 0:
        summed, after, spread = _by_summing(laws, a, (mean, variance), time, theta, scratch)
    if share == 1 and summed > -math.inf:
        set_moments(component, a, after, spread, scratch.column)
        return summed

    # The integral also serves a row that lies beyond the counts that were summed over.
    loglik, _, _ = condition(laws, component[1:], time, scratch.row, theta)
    if not (summed > -math.inf and abs(loglik) < math.inf):
        return loglik
    peak = max(summed, loglik)
    first = share * math.exp(summed - peak)
    total = first + (1 - share) * math.exp(loglik - peak)
    first /= total
    gap = after - component[1 + a]
    spread = first * spread + (1 - first) * (component[diagonal] + first * gap * gap)
    set_moments(component, a, component[1 + a] + first * gap, spread, scratch.column)
    return peak + math.log(total)


@compiled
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
            point[:] = 0.0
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
