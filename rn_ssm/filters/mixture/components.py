"""The components of a mixture Σ w N(μ, Q): how they are stored, labelled and merged.

A component is a row of numbers and a label. The row holds w, then μ and Q as `Moments` packs them.
The label holds its cell, then its exact count of each discrete species, or CONTINUOUS.

Merging by matching moments is a sum of rows in another form, the *sums* w, w d and w (Q + d dᵀ).
Here d = μ − origin, with the origin at the mixture's mean so that large counts lose no digits.
"""

from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.moments.belief import place_of, positions
from rn_ssm.numerics.hashing import MISSING, look_up

CONTINUOUS = -1
# The failures that a compiled function may return in place of a count. FULL asks for more room.
FULL = -1
UNDEFINED = -2
TOO_FAST = -3
OVER_BUDGET = -4
# Lighter components are dropped, and lighter cells are not made. The weights sum to 1.
NEGLIGIBLE = 1e-12
LIGHTEST_CELL = 1e-9
LAST = -1


class Components(NamedTuple):
    """`rows` is over (component, 1 + unknowns), and `labels` over (component, 1 + discrete)."""

    rows: Floats
    labels: Ints

    @classmethod
    def of(cls, weights: Floats, means: Floats, covariances: Floats, labels: Ints) -> "Components":
        first, second = np.triu_indices(means.shape[1])
        rows = np.column_stack([weights, means, covariances[:, first, second]])
        return cls(np.ascontiguousarray(rows), np.ascontiguousarray(labels))

    @property
    def weights(self) -> Floats:
        return self.rows[:, 0]

    def means(self, size: int) -> Floats:
        """Over (component, variable), for `size` variables."""
        return self.rows[:, 1 : 1 + size]

    def variances(self, size: int) -> Floats:
        return self.rows[:, 1 + positions(size).diagonal()]

    def covariances(self, size: int) -> Floats:
        return self.rows[:, 1 + positions(size)]

    def reset(self, size: int, columns: Ints) -> "Components":
        """With these of its `size` variables at exactly 0."""
        rows = self.rows.copy()
        rows[:, 1 + columns] = 0
        rows[:, 1 + positions(size)[columns]] = 0
        return Components(rows, self.labels)


@compiled
def entry(size: int, a: int, b: int) -> int:
    """Where Q_ab stands in a row."""
    return 1 + place_of(a, b, size)


@compiled
def find_origin(rows: Floats, count: int, origin: Floats) -> None:
    """Write the mixture's mean."""
    for a in range(len(origin)):
        total = 0.0
        for k in range(count):
            total += rows[k, 0] * rows[k, 1 + a]
        origin[a] = total


@compiled
def to_sums(row: Floats, origin: Floats) -> None:
    """Turn a row into its sums, in place."""
    size = len(origin)
    weight = row[0]
    for a in range(size):
        row[1 + a] -= origin[a]
    place = 1 + size
    for a in range(size):
        for b in range(a, size):
            row[place] = weight * (row[place] + row[1 + a] * row[1 + b])
            place += 1
    for a in range(size):
        row[1 + a] *= weight


@compiled
def from_sums(sums: Floats, origin: Floats, row: Floats) -> None:
    """The reverse of `to_sums`. The two arrays may be the same."""
    size = len(origin)
    scale = 1 / sums[0]
    row[0] = sums[0]
    for a in range(size):
        row[1 + a] = sums[1 + a] * scale
    place = 1 + size
    for a in range(size):
        diagonal = place
        for b in range(a, size):
            row[place] = sums[place] * scale - row[1 + a] * row[1 + b]
            place += 1
        row[diagonal] = max(row[diagonal], 0.0)
    for a in range(size):
        row[1 + a] += origin[a]


@compiled
def pin_counts(row: Floats, label: Ints, discrete: Ints, size: int) -> None:
    """Remove what rounding has added to the exact counts."""
    for d in range(len(discrete)):
        if label[1 + d] != CONTINUOUS:
            row[1 + discrete[d]] = label[1 + d]
            for b in range(size):
                row[entry(size, discrete[d], b)] = 0.0


@compiled
def collect(sums: Components, count: int, origin: Floats, discrete: Ints, out: Components) -> int:
    """Turn sums into components, without the negligible. Returns how many there are."""
    kept = 0
    for k in range(count):
        if sums.rows[k, 0] > NEGLIGIBLE:
            from_sums(sums.rows[k], origin, out.rows[kept])
            copy_label(sums.labels, k, out.labels, kept)
            pin_counts(out.rows[kept], out.labels[kept], discrete, len(origin))
            kept += 1
    return kept


@compiled
def copy_label(source: Ints, k: int, target: Ints, place: int) -> None:
    for i in range(source.shape[1]):
        target[place, i] = source[k, i]


@compiled
def copy_component(source: Components, k: int, target: Components, place: int) -> None:
    copy_label(source.labels, k, target.labels, place)
    for i in range(source.rows.shape[1]):
        target.rows[place, i] = source.rows[k, i]


@compiled
def copy_components(source: Components, count: int, target: Components) -> None:
    for k in range(count):
        copy_component(source, k, target, k)


@compiled
def merge_last(sums: Components, count: int, table: Ints) -> int:
    """Add the sums at place `count` to those with the same label. Returns the new count."""
    place = look_up(table, sums.labels, count)
    if place == count:
        return count + 1
    for i in range(sums.rows.shape[1]):
        sums.rows[place, i] += sums.rows[count, i]
    return count


@compiled
def link_equal_counts(labels: Ints, count: int, scratch: Ints, table: Ints, links: Ints) -> None:
    """Chain the components that have the same exact counts. `scratch` is shaped like `labels`.

    links[k, 0] is the next in k's chain, or LAST. links[k, 1] is LAST unless k heads its chain.
    """
    table[:] = MISSING
    for k in range(count):
        copy_label(labels, k, scratch, k)
        scratch[k, 0] = 0
        head = look_up(table, scratch, k)
        links[k, 0] = LAST
        links[k, 1] = LAST
        if head != k:
            links[links[head, 1], 0] = k
        links[head, 1] = k


@compiled
def ramp(value: float, start: float, end: float) -> float:
    """0 up to `start` and 1 from `end` on. Choices fade in, so that results have no jumps."""
    return min(max((value - start) / (end - start), 0.0), 1.0)


@compiled
def load_lanes(rows: Floats, labels: Ints, first: int, count: int, lanes: Floats) -> None:
    """Put a component in each lane: its row, then its counts. Any more repeat the last."""
    width = rows.shape[1]
    for lane in range(lanes.shape[1]):
        k = min(first + lane, count - 1)
        for i in range(width):
            lanes[i, lane] = rows[k, i]
        for d in range(labels.shape[1] - 1):
            lanes[width + d, lane] = labels[k, 1 + d]
