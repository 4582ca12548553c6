"""The values that a column can take at all, which a normal or a gamma belief cannot know.

Under Exactly(u), and under a law of u trials, a reading is bounded by u = gᵀx + offset. If w ≥ g
and no reaction raises wᵀx, then gᵀx ≤ wᵀx₀ for ever. Such weights are found by linear programming,
once for each network. The bounds travel in the solver state, since an exact reading tightens them.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Flags, Floats
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.moments.checks import IMPOSSIBLE, RECORD_SIZE, note
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import evaluator, symbol
from rn_ssm.model.laws import Law
from rn_ssm.model.network import Network
from rn_ssm.model.polynomials import degree

# What the solver state holds for each bounded column. UNIT is 0 unless the reading is exact.
_COLUMN, _LOW, _HIGH, _ORIGIN, _UNIT, _ONLY_FALLS, _ONLY_RISES, _FIELDS = range(8)
_LAWS_OF_TRIALS = ("Binomial", "BetaBinomial")
# Weights that avoid each of this many species are tried too, as in C ≤ min(A₀, B₀).
_ALTERNATIVES = 4
_AVOIDANCE = 1e4
_ROUNDING = 1e-9
# Finite, so that a weight of 0 removes it.
_UNBOUNDED = 1e200


class _Bounded(NamedTuple):
    """A bounded column. Each row w of `above` has gᵀx ≤ wᵀx₀, and of `below`, −gᵀx ≤ wᵀx₀."""

    column: int
    weights: Floats
    offset: sp.Expr
    unit: float
    only_falls: bool
    only_rises: bool
    above: Floats
    below: Floats


def count_weights(tree: sp.Expr, network: Network) -> Floats | None:
    """g over the variables, if the formula is gᵀx + offset for counts x and plain numbers g."""
    xs = list(map(symbol, network.variables))
    if degree(tree, xs) != 1 or tree.has(*(symbol(real.name) for real in network.reals)):
        return None
    used = tree.free_symbols
    weights = [tree.diff(x) if x in used else sp.S.Zero for x in xs]
    if any(each.free_symbols for each in weights):
        return None
    return np.array([evaluator(each)({}) for each in weights], dtype=float)


def count_spacing(tree: sp.Expr, network: Network) -> float:
    """The spacing of a formula's values over all whole counts; 0 unless they are evenly spaced."""
    g = count_weights(tree, network)
    if g is None or not g.any():
        return 0.0
    smallest = np.abs(g[g != 0]).min()
    if np.allclose(g / smallest, np.rint(g / smallest), rtol=0, atol=_ROUNDING):
        return float(smallest)
    return float(np.gcd.reduce(g.astype(np.int64))) if (g == np.rint(g)).all() else 0.0


def count_unit(law: Law, network: Network) -> float:
    """The spacing of the values that paths give an exact reading of counts; 0 for any other law."""
    spacing = count_spacing(law.arguments[0], network) if law.family == "Exactly" else 0.0
    if not spacing:
        return 0.0
    g = count_weights(law.arguments[0], network)
    assert g is not None
    return spacing * count_stride(np.rint(g / spacing), network)


def count_stride(g: Floats, network: Network) -> int:
    """The step in which gᵀx moves from a known start: 2 for a species that comes in pairs."""
    loose = network.dependents(each.name for each in network.priors).union(network.counters)
    loose |= {name for event in network.timed_events for name, _ in event.changes}
    if any(weight and name in loose for weight, name in zip(g, network.variables, strict=True)):
        return 1
    return int(np.gcd.reduce((g @ network.moves).astype(np.int64))) or 1


def opening_record(bound: BoundModel, mean: Floats, covariance: Floats) -> Floats:
    """A solver state with nothing noted, given the start's moments before any event."""
    bounded = _bounded_columns(bound.network)
    if not bounded:
        return np.zeros(RECORD_SIZE)
    variances = covariance.diagonal()
    is_random = variances > 0
    # A start that is being fitted may lie between whole numbers.
    lowest = np.where(is_random, 0, np.floor(mean))
    highest = np.where(is_random, _UNBOUNDED, np.ceil(mean))

    def limit(weights: Floats) -> float:
        totals = weights.clip(min=0) @ highest + weights.clip(max=0) @ lowest
        if is_random.any():
            # Random starts can have a fixed total, as in S = 750 − I.
            spread = ((weights @ covariance) * weights).sum(axis=1)
            is_fixed = spread < _ROUNDING * (weights**2 @ variances)
            totals[is_fixed] = np.ceil(weights[is_fixed] @ mean - _ROUNDING)
        return float(totals.min(initial=math.inf))

    fields = []
    for each in bounded:
        offset = float(evaluator(each.offset)(bound.values))
        low = offset - limit(each.below) if each.unit else -math.inf
        high = offset + limit(each.above)
        origin = offset + each.weights @ np.rint(mean)
        fields += [each.column, low, high, origin, each.unit, each.only_falls, each.only_rises]
    return np.append(np.zeros(RECORD_SIZE), fields)


@compiled
def check_support(solver_state: Floats, time: float, row: Floats) -> None:
    """Note any cell that no path can give, and tighten the bounds by the exact ones."""
    for first in range(RECORD_SIZE, len(solver_state), _FIELDS):
        fields = solver_state[first : first + _FIELDS]
        column = int(fields[_COLUMN])
        y = row[column]
        if math.isnan(y):
            continue
        slack = _ROUNDING * (1 + abs(y))
        is_possible = fields[_LOW] - slack <= y <= fields[_HIGH] + slack
        if fields[_UNIT]:
            units = (y - fields[_ORIGIN]) / fields[_UNIT]
            is_possible &= abs(units - np.rint(units)) * fields[_UNIT] <= slack
        if not is_possible:
            note(solver_state, IMPOSSIBLE, time, column)
        if fields[_ONLY_FALLS]:
            fields[_HIGH] = y
        if fields[_ONLY_RISES]:
            fields[_LOW] = y


@functools.lru_cache(maxsize=128)
def _bounded_columns(network: Network) -> list[_Bounded]:
    zeros = dict.fromkeys(map(symbol, network.variables), sp.S.Zero)
    moved = {name for event in network.timed_events for name, _ in event.changes}
    is_moved = np.array([name in moved for name in network.variables])
    is_reset = np.arange(len(network.variables)) >= len(network.reported)
    found = []
    for columns, law, _ in network.observations:
        if law.family not in ("Exactly", *_LAWS_OF_TRIALS):
            continue
        g = count_weights(law.arguments[0], network)
        offset = law.arguments[0].xreplace(zeros)
        unit = count_unit(law, network)
        if g is None or not network.is_constant(offset) or (law.family == "Exactly" and not unit):
            continue
        changes = g @ network.moves
        is_tracked = bool(unit) and not g[is_moved | is_reset].any()
        above, below = (_dominating(network, each, is_moved, is_reset) for each in (g, -g))
        found.append(
            _Bounded(
                column=network.columns.index(columns[0]),
                weights=g,
                offset=offset,
                unit=unit,
                only_falls=is_tracked and all(changes <= 0),
                only_rises=is_tracked and all(changes >= 0),
                above=above,
                below=below,
            )
        )
    return found


def _dominating(network: Network, g: Floats, is_moved: Flags, is_reset: Flags) -> Floats:
    """Rows w ≥ g such that no reaction, event or reset of a counter raises wᵀx."""
    from scipy.optimize import linprog  # slow to import, and most models never need it

    A = network.moves
    low = np.where(is_moved | is_reset, np.maximum(g, 0), g)
    limits = np.column_stack([low, np.where(is_moved, 0, np.inf)])

    def cheapest(costs: Floats) -> Floats | None:
        result = linprog(costs, A_ub=A.T, b_ub=np.zeros(A.shape[1]), bounds=limits)
        return result.x if result.success else None

    costs = np.ones(len(g))
    best = None if low[is_moved].any() else cheapest(costs)
    if best is None:
        return np.empty((0, len(g)))
    avoided = np.flatnonzero(best > low + _ROUNDING)[:_ALTERNATIVES]
    others = [cheapest(costs + _AVOIDANCE * (np.arange(len(g)) == i)) for i in avoided]
    rows = np.array([best, *(each for each in others if each is not None)])
    return np.where(np.abs(rows) < _ROUNDING, 0, rows)
