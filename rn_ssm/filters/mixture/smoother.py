"""The mixture's smoother: Rauch–Tung–Striebel steps within each cell.

Time is cut into short spans. Over each, the mixture carries a frozen copy x₀ of the state at its
start, so that every component at its end has a regression of x₀ on the state x₁ there. The filter's
and the smoother's mixtures at that end are regrouped on the same grid. A cell then stands for the
same fictitious reading in both, so the smoother's cell takes the filter's regression back to x₀.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rn_ssm.arrays import Floats, Ints
from rn_ssm.filters.mixture.components import CONTINUOUS, Components
from rn_ssm.filters.mixture.propagator import Mixture, Propagator
from rn_ssm.filters.mixture.system import TALLY_SIZE
from rn_ssm.process.events import event_segments
from rn_ssm.process.steps import step_count

# Over a longer span, x₀ given x₁ would be far from normal.
_STEPS_PER_SPAN = 3
_MOST_SPANS = 256
# Added to Q₁₁ before it is inverted: a share of each variance, and a floor.
_RIDGE = 1e-10
_FLOOR = 1e-12
# The floor where a cell of the smoother may lie a little off the filter's, in counts².
_COUNT_FLOOR = 1e-3


class _Span(NamedTuple):
    """The joint mixture of (x₁, x₀) at a span's end, and the grids that it was regrouped on."""

    time: float
    joint: Components
    grids: Floats | None


class Smoother:
    """Takes a smoothed mixture back over one interval at a time.

    It runs the filter over that interval again, so it keeps only one interval's spans.
    """

    def __init__(self, single: Propagator) -> None:
        self._single = single
        self._size = single.layout.size
        self._double = Propagator(single.bound, single.roles, single.resolution, self._size)
        self._has_cells = single.resolution.cells > 1 and len(single.roles.gridded) > 0

    def back(
        self,
        smoothed: Components,
        filtered: Components,
        interval: tuple[float, float],
        steps: float,
        reset: Ints,
    ) -> Components:
        """The smoothed mixture at an interval's start.

        Args:
            smoothed: That at its end.
            filtered: The filter's at its start, with the counters not yet reset.
            interval: Its start and end.
            steps: How many steps the filter took over it.
            reset: The counters that start again at its start.
        """
        spans = list(self._spans(filtered, self._cuts(*interval, steps), reset))
        for span in reversed(spans):
            smoothed, _ = self._in_cells(self._single, smoothed, span.time, span.grids)
            smoothed = self._regressed(smoothed, span.joint)
        return self._single.with_exact_counts(smoothed, interval[0])

    def _cuts(self, t0: float, t1: float, steps: float) -> list[float]:
        """The ends of the spans, after t0. A stepped model is cut only between its steps."""
        bound = self._single.bound
        cuts = [t0]
        spans = min(steps / _STEPS_PER_SPAN, _MOST_SPANS)
        if not (self._has_cells or len(self._single.roles.discrete)):
            spans = 1
        for begin, end, _ in event_segments(bound, t0, t1):
            count = max(math.ceil(spans * (end - begin) / (t1 - t0 or 1)), 1)
            shares = np.arange(1, count) / count
            if bound.step and end > begin:
                whole = step_count(begin, end, bound.step)
                shares = np.setdiff1d(np.floor(shares * whole), 0) / whole
            cuts += [*(begin + shares * (end - begin)).tolist(), end]
        return cuts

    def _spans(self, filtered: Components, cuts: list[float], reset: Ints) -> Iterator[_Span]:
        size = self._size
        for t0, t1 in itertools.pairwise(cuts):
            means = np.tile(filtered.means(size), 2)
            covariances = np.tile(filtered.covariances(size), (2, 2))
            joint = Components.of(filtered.weights, means, covariances, filtered.labels)
            if t0 == cuts[0]:
                joint = joint.reset(2 * size, reset)
            joint, _ = self._double.predict(Mixture(joint, np.zeros(TALLY_SIZE)), t0, t1)
            covariances = joint.covariances(2 * size)[:, :size, :size]
            filtered = Components.of(joint.weights, joint.means(size), covariances, joint.labels)
            yield _Span(t1, *self._in_cells(self._double, joint, t1, None))

    def _in_cells(
        self, propagator: Propagator, components: Components, time: float, grids: Floats | None
    ) -> tuple[Components, Floats | None]:
        """With labels that depend on where the mass is, and not on how it came there."""
        labels = np.full_like(components.labels, CONTINUOUS)
        labels[:, 0] = np.arange(len(labels)) if self._has_cells else 0
        components = propagator.with_exact_counts(components._replace(labels=labels), time, 1.0)
        if not self._has_cells:
            return components, None
        return propagator.regrouped(components, time, grids), propagator.work.grids.copy()

    def _regressed(self, smoothed: Components, joint: Components) -> Components:
        """With K = Q₀₁ Q₁₁⁻¹, the mean μ₀ + K (μˢ − μ₁) and covariance Q₀₀ − K Q₁₀ + K Qˢ Kᵀ."""
        size = self._size
        partners = self._partners(smoothed, joint)
        means = joint.means(2 * size)[partners]
        Q = joint.covariances(2 * size)[partners]
        floors = np.full(size, _FLOOR)
        if self._has_cells:
            floors[: self._single.roles.counts] = _COUNT_FLOOR
        later = Q[:, :size, :size] * (1 + _RIDGE * np.eye(size)) + np.diag(floors)
        gains = np.linalg.solve(later, Q[:, :size, size:]).transpose(0, 2, 1)
        shifts = gains @ (smoothed.means(size) - means[:, :size])[..., None]
        carried = gains @ smoothed.covariances(size) @ gains.transpose(0, 2, 1)
        covariances = Q[:, size:, size:] - gains @ Q[:, :size, size:] + carried
        labels = np.full_like(smoothed.labels, CONTINUOUS)
        labels[:, 0] = np.arange(len(labels))
        return Components.of(
            smoothed.weights, means[:, size:] + shifts[..., 0], covariances, labels
        )

    def _partners(self, smoothed: Components, joint: Components) -> Ints:
        """For each smoothed component, the joint one with its label, or else the nearest."""
        places = {label: k for k, label in enumerate(map(bytes, joint.labels))}
        partners = np.array([places.get(label, -1) for label in map(bytes, smoothed.labels)])
        unmatched = np.flatnonzero(partners < 0)
        if len(unmatched):
            means = joint.means(self._size)
            scales = means.std(axis=0) + math.sqrt(_FLOOR)
            tree = KDTree(means / scales)
            partners[unmatched] = tree.query(smoothed.means(self._size)[unmatched] / scales)[1]
        return partners
