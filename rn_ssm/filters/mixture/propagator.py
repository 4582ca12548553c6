"""Moves a mixture between two times: the Python side of `stepping`, with starts and events."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import Kernel
from rn_ssm.errors import FilterError, InputError, listing
from rn_ssm.filters.mixture import equations, stepping
from rn_ssm.filters.mixture.components import CONTINUOUS, FULL, TOO_FAST, Components
from rn_ssm.filters.mixture.equations import Layout
from rn_ssm.filters.mixture.regroup import deposit_kernel
from rn_ssm.filters.mixture.start import starting_components
from rn_ssm.filters.mixture.stepper import stepper_kernel
from rn_ssm.filters.mixture.system import (
    EVENT_RECORD,
    STEPS,
    TALLY_SIZE,
    Kernels,
    Resolution,
    Roles,
    Workspace,
    workspace,
)
from rn_ssm.filters.moments.chain import chain_step
from rn_ssm.filters.moments.event_checks import (
    SAMPLE_SIZE,
    are_harmless,
    check_events,
    normal_sample,
)
from rn_ssm.filters.moments.expectations import averaged
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.parts import Event
from rn_ssm.numerics.pace import pace
from rn_ssm.process import stationary
from rn_ssm.process.events import event_segments, new_values, opening_events, smooth_segments
from rn_ssm.process.propensities import propensities
from rn_ssm.process.steps import step_count
from rn_ssm.process.watchers import switching_variables

MAX_COMPONENTS = 2**17
MAX_STEPS = 5_000_000
_FIRST_CAPACITY = 256
_MARGIN_IN_ULPS = 4
_SLOW_REMEDY = "'gpf' is far faster where rates are stiff."
# Time is cut at the switches of this many components, where a switch's time depends on counts.
_SWITCHING_COMPONENTS = 8
_REMEDY = "Check the rates, or try 'bootstrap', which makes no such approximation."


class Mixture(NamedTuple):
    """Components whose weights sum to 1, and `stepping`'s tally of the work that led to them."""

    components: Components
    tally: Floats


@functools.lru_cache(maxsize=64)
def _compile(layout: Layout) -> tuple[Kernels, int, list[Kernel]]:
    """The addresses, the room that `chain` needs, and the kernels that keep the addresses valid."""
    kernels = {
        "timescales": equations.timescales_kernel(layout),
        "deposit": deposit_kernel(layout.width),
    }
    scratch = 0
    if layout.network.step is not None:
        kernels["chain"], scratch = chain_step(layout.network, averaged, layout.still)
    else:
        kernels["slopes"] = equations.slopes_kernel(layout)
        kernels["stepper"] = stepper_kernel(layout.size, len(layout.discrete))
        if layout.jumps:
            kernels["fluxes"] = equations.fluxes_kernel(layout)
    addresses = (kernels[name].address if name in kernels else 0 for name in Kernels._fields)
    return Kernels(*addresses), scratch, list(kernels.values())


class Propagator:
    """One model at one resolution. Its workspace grows as needed, and never affects a result.

    Args:
        bound: The model.
        roles: Its variables' roles.
        resolution: How finely to work.
        still: How many more variables, which never change, follow the network's own.
    """

    def __init__(
        self, bound: BoundModel, roles: Roles, resolution: Resolution, still: int = 0
    ) -> None:
        self.bound = bound
        self.roles = roles
        self.resolution = resolution
        self.layout = Layout(bound.network, tuple(roles.discrete.tolist()), still)
        self.kernels, self._scratch, self._code = _compile(self.layout)
        self._settings = (tuple(self.kernels), tuple(roles), tuple(resolution))
        self._allocate(_FIRST_CAPACITY)

    def start(self) -> Mixture:
        bound = self.bound
        time = bound.network.start_time
        start = starting_components(bound, len(self.roles.discrete), self.resolution.cells > 1)
        start = self.with_exact_counts(start, time)
        if bound.network.is_stationary:
            start = self._settled(start)
        return self._after_events(Mixture(start, np.zeros(TALLY_SIZE)), time, opening_events(bound))

    def predict(self, mixture: Mixture, t0: float, t1: float) -> Mixture:
        for begin, end, events in event_segments(self.bound, float(t0), float(t1)):
            if end > begin:
                mixture = self._through(mixture, self._segments(mixture.components, begin, end))
            mixture = self._after_events(mixture, end, events)
        return mixture

    def with_exact_counts(
        self, components: Components, time: float, least_keenness: float = 0.0
    ) -> Components:
        """The same, divided among the counts of the species that should be exact."""
        if not len(self.roles.discrete):
            return components
        return self._apply(stepping.divide_among_counts, components, time, least_keenness)

    def regrouped(self, components: Components, time: float, grids: Floats | None) -> Components:
        """The same on these grids, or else on new ones, which are left in `work.grids`."""
        return self._apply(stepping.regroup_once, components, time, grids is not None, grids)

    def _apply(
        self,
        operation: Callable[..., int],
        components: Components,
        time: float,
        argument: float,
        grids: Floats | None = None,
    ) -> Components:
        while True:
            count = self._load(components)
            if grids is not None:
                self.work.grids[...] = grids
            count = operation(self._settings, self._arrays, count, argument)
            if count > 0:
                return self._unload(count)
            if count != FULL:
                raise self._breakdown(components, count, time, time)
            self._grow(time)

    def _settled(self, start: Components) -> Components:
        """The stationary distribution that is reached from a start."""
        network = self.bound.network
        duration = stationary.in_whole_steps(self.bound, stationary.settling_time(self.bound))
        roles = self.roles._replace(varies_in_time=False)
        earlier = Propagator(stationary.before_start(self.bound), roles, self.resolution)
        time = earlier.bound.network.start_time
        settled, _ = earlier.predict(Mixture(start, np.zeros(TALLY_SIZE)), time, time + duration)
        counters = np.arange(len(network.reported), len(network.variables))
        return settled.reset(self.layout.size, counters)

    def _segments(self, components: Components, begin: float, end: float) -> Floats:
        """Those of `stepping.advance`."""
        bound = self.bound
        if bound.step:
            return np.array([[begin, end, (end - begin) / step_count(begin, end, bound.step)]])
        if not bound.network.varies_in_time:
            return np.array([[begin, end, 0.0]])
        states = None
        if switching_variables(bound.network):
            heaviest = np.argsort(-components.weights)[:_SWITCHING_COMPONENTS]
            states = components.means(self.roles.moving)[heaviest]
        segments = np.pad(smooth_segments(bound, begin, end, states), [(0, 0), (0, 1)])
        # Rounding must not take a step's end over the switch at which its segment ends.
        margins = _MARGIN_IN_ULPS * np.spacing(np.abs(segments[:, :2]).max(axis=1))
        margins = np.minimum(margins, (segments[:, 1] - segments[:, 0]) / 4)
        return segments + np.outer(margins, [1, -1, 0])

    def _load(self, components: Components) -> int:
        """Copy components into the workspace, and return their count."""
        count = len(components.rows)
        while count >= len(self.work.main.rows):
            self._allocate(2 * len(self.work.main.rows))
        self.work.main.rows[:count] = components.rows
        self.work.main.labels[:count] = components.labels
        return count

    def _unload(self, count: int) -> Components:
        """A copy of the workspace's components, with weights that sum to 1."""
        rows = self.work.main.rows[:count].copy()
        rows[:, 0] /= rows[:, 0].sum()
        return Components(rows, self.work.main.labels[:count].copy())

    def _grow(self, time: float) -> None:
        capacity = len(self.work.main.rows)
        if capacity >= MAX_COMPONENTS:
            species = self.bound.network.species
            discrete = listing(species[a] for a in self.roles.discrete) or "none"
            raise FilterError(
                f"At time {time:g}, the mixture needs more than {MAX_COMPONENTS:,} components. "
                f"Use fewer cells, one axis or fewer discrete species (now {discrete}), or else "
                "'exact' or 'bootstrap'."
            )
        self._allocate(2 * capacity)

    def _allocate(self, capacity: int) -> None:
        resolution = self.resolution
        is_line = resolution.axes == 1 or len(self.roles.gridded) < 2
        nodes = np.ceil([resolution.cells, 1 if is_line else resolution.paired_cells])
        self.work: Workspace = workspace(
            capacity, self.layout.size, self.roles, nodes, self._scratch
        )
        self._arrays = (*map(tuple, self.work[:3]), self.work[3:])

    def _through(self, mixture: Mixture, segments: Floats) -> Mixture:
        segment = 0
        elapsed = 0.0
        most_steps = mixture.tally[STEPS] + MAX_STEPS
        watch = pace("This prediction by 'mixture'", _SLOW_REMEDY)
        begin, end = segments[0, 0], segments[-1, 1]
        while segment < len(segments):
            if elapsed:
                watch((segments[segment, 0] + elapsed - begin) / (end - begin))
            tally = mixture.tally.copy()
            start = (self._load(mixture.components), segment, elapsed)
            count, *reached = stepping.advance(
                self._settings, self._arrays, self.bound.theta, segments, tally, start
            )
            if count > 0 and tally[STEPS] < most_steps:
                mixture = Mixture(self._unload(count), tally)
                segment, elapsed = reached
                continue
            time = segments[min(reached[0], len(segments) - 1), 0] + reached[1]
            if count != FULL:
                raise self._breakdown(mixture.components, count, time, end)
            self._grow(time)
        return mixture

    def _after_events(self, mixture: Mixture, time: float, events: list[Event]) -> Mixture:
        """Each component's moments by the cubature rule, which is exact for affine events."""
        if not events:
            return mixture
        components = mixture.components
        size = self.layout.size
        values, vectors = np.linalg.eigh(components.covariances(size))
        roots = (vectors * np.sqrt(values.clip(0))[:, None]).transpose(0, 2, 1)
        offsets = math.sqrt(size) * roots
        points = components.means(size)[:, None] + np.concatenate([offsets, -offsets], axis=1)
        labels = components.labels.copy()
        for d, a in enumerate(self.layout.discrete, start=1):
            is_exact = labels[:, d] != CONTINUOUS
            points[is_exact, :, a] = labels[is_exact, d, None]
        moved = new_values(self.bound, points, time, events)
        if not np.isfinite(moved).all():
            raise FilterError(
                f"At time {time:g}, the event ({events[0].where}) is undefined for counts that the "
                f"belief reaches. {_REMEDY}"
            )
        # A count that is known is rounded, as in a simulation. Any other is made whole afresh.
        species = len(self.bound.network.species)
        for d, a in enumerate(self.layout.discrete, start=1):
            is_known = (labels[:, d] != CONTINUOUS) & (np.ptp(moved[:, :, a], axis=1) == 0)
            moved[is_known, :, a] = np.rint(moved[is_known, :, a])
            labels[(moved[:, :, a] != points[:, :, a]).any(axis=1), d] = CONTINUOUS
        means = moved.mean(axis=1)
        lowest = (components.weights @ means)[:species].min()
        if lowest < -0.5:
            raise FilterError(
                f"At time {time:g}, the event ({events[0].where}) takes a mean count to "
                f"{lowest:g}. Check its formula."
            )
        deviations = moved - means[:, None]
        covariances = deviations.transpose(0, 2, 1) @ deviations / (2 * size)
        after = Components.of(components.weights, means, covariances, labels)
        tally = self._tally_of_events(mixture, roots, time, events)
        return Mixture(self.with_exact_counts(after, time), tally)

    def _tally_of_events(
        self, before: Mixture, roots: Floats, time: float, events: list[Event]
    ) -> Floats:
        """The tally with any warning about these events. Each covariance is rootᵀ root."""
        if are_harmless(self.bound, time, events):
            return before.tally
        components = before.components
        size = self.layout.size
        levels = (np.arange(SAMPLE_SIZE) + 0.5) / SAMPLE_SIZE
        chosen = np.searchsorted(components.weights.cumsum(), levels)
        scatter = (normal_sample(size)[:, None] @ roots[chosen])[:, 0]
        sample = components.means(size)[chosen] + scatter
        unrounded = np.ones(len(self.bound.network.species))
        unrounded[self.roles.discrete] = (components.labels[chosen, 1:] == CONTINUOUS).mean(axis=0)
        tally = before.tally.copy()
        check_events(self.bound, sample, time, events, tally[EVENT_RECORD:], unrounded)
        return tally

    def _breakdown(self, before: Components, status: int, time: float, end: float) -> FilterError:
        # The failed call may have left sums in the cells.
        self._allocate(_FIRST_CAPACITY)
        moving = self.roles.moving
        means = before.means(self.layout.size)[:, :moving]
        cause = "exploded or became undefined"
        if status > 0 or status == TOO_FAST:
            cause = "needed too many steps"
        message = (
            f"The mixture {cause} at time {time:g}, on the way to {end:g}, from means "
            f"{self.bound.describe(before.weights @ means)}."
        )
        states = means.copy()
        states[:, : self.roles.counts] = np.rint(means[:, : self.roles.counts].clip(0))
        if math.isfinite(time):
            try:
                propensities(self.bound, states, time, "which the belief reaches")
            except InputError as error:
                message += f" {error}"
        return FilterError(f"{message} {_REMEDY}")
