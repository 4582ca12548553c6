"""Moves a mixture between two times: the Python side of `stepping`, with starts and events."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import Kernel
from rn_ssm.codegen.pinned import Pinned
from rn_ssm.errors import FilterError, listing
from rn_ssm.filters.mixture import equations, stepping, system
from rn_ssm.filters.mixture.components import CONTINUOUS, FULL, OVER_BUDGET, TOO_FAST, Components
from rn_ssm.filters.mixture.counts import make_exact
from rn_ssm.filters.mixture.equations import Layout
from rn_ssm.filters.mixture.flow import stepper_kernel
from rn_ssm.filters.mixture.regroup import deposit_kernel
from rn_ssm.filters.mixture.start import starting_components
from rn_ssm.filters.mixture.system import Kernels, Resolution, Roles, workspace
from rn_ssm.filters.mixture.tuning import TUNING
from rn_ssm.filters.moments.chain import chain_step
from rn_ssm.filters.moments.checks import invalid_rate
from rn_ssm.filters.moments.events import Normals, through_event
from rn_ssm.filters.moments.expectations import averaged
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.parts import Event
from rn_ssm.numerics.pace import pace
from rn_ssm.process import stationary
from rn_ssm.process.events import event_segments, opening_events, smooth_segments
from rn_ssm.process.steps import step_count
from rn_ssm.process.watchers import switching_variables

MAX_COMPONENTS = 2**17
MAX_STEPS = 5_000_000
_FIRST_CAPACITY = 256
_MARGIN_IN_ULPS = 4
_ROUNDING = 1e-9
_SLOW_REMEDY = "'gpf' is far faster where rates are stiff."
# Time is cut at the switches of this many components, where a switch's time depends on counts.
_SWITCHING_COMPONENTS = 8
_REMEDY = "Check the rates, or try 'bootstrap', which makes no such approximation."


class OverBudget(FilterError):
    """The work has passed the limit that it was given."""


def over_budget(time: float) -> OverBudget:
    return OverBudget(
        f"By time {time:g}, 'mixture' has spent more than its max_series_work allows. Raise that "
        "limit, or use fewer cells, 'gpf' or 'bootstrap'."
    )


class Mixture(NamedTuple):
    """Components whose weights sum to 1, and `stepping`'s tally of the work that led to them."""

    components: Components
    tally: Floats

    def spending(self, work: float) -> "Mixture":
        tally = self.tally.copy()
        tally[system.WORK] += work
        return Mixture(self.components, tally)


@functools.lru_cache(maxsize=64)
def _compile(layout: Layout) -> tuple[Kernels, int, list[Kernel]]:
    """The addresses, the room that `chain` needs, and the kernels that keep the addresses valid."""
    kernels = {
        "timescales": equations.timescales_kernel(layout),
        "deposit": deposit_kernel(layout.width),
    }
    scratch = 0
    if layout.network.step is not None:
        kernels["chain"], scratch = chain_step(layout.network, averaged, layout.frozen)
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
        frozen: How many more variables, which never change, follow the network's own.
    """

    def __init__(
        self, bound: BoundModel, roles: Roles, resolution: Resolution, frozen: int = 0
    ) -> None:
        self.bound = bound
        self.roles = roles
        self.resolution = resolution
        self.layout = Layout(bound.network, tuple(roles.discrete.tolist()), frozen)
        self.kernels, self._scratch, self._code = _compile(self.layout)
        self._allocate(_FIRST_CAPACITY)

    def start(self, most_work: float = math.inf) -> Mixture:
        bound = self.bound
        time = bound.network.start_time
        parts = starting_components(bound, len(self.roles.discrete), self.resolution.cells > 1)
        start = Mixture(self.with_exact_counts(parts, time), np.zeros(system.TALLY_SIZE))
        if bound.network.is_stationary:
            start = self._settled(start, most_work)
        return self._after_events(start, time, opening_events(bound))

    def predict(
        self, mixture: Mixture, t0: float, t1: float, most_work: float = math.inf
    ) -> Mixture:
        """The mixture at t1. It raises OverBudget once the tally's work passes `most_work`."""
        for begin, end, events in event_segments(self.bound, float(t0), float(t1)):
            if end > begin:
                segments = self._segments(mixture.components, begin, end)
                mixture = self._through(mixture.spending(TUNING.call_cost), segments, most_work)
            mixture = self._after_events(mixture, end, events)
        return mixture

    def with_exact_counts(
        self, components: Components, time: float, least_readiness: float = 0.0
    ) -> Components:
        """The same, divided among the counts of the species that should be exact."""
        if not len(self.roles.discrete):
            return components
        return self._apply(make_exact, components, time, least_readiness)

    def regrouped(self, components: Components, time: float, grids: Floats | None) -> Components:
        """The same on these grids, or else on new ones, which are left in `work.grids`."""
        return self._apply(stepping.regroup_main, components, time, grids is not None, grids)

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
            count = operation(self._pinned, count, argument)
            if count > 0:
                return self._unload(count)
            if count != FULL:
                raise self._breakdown(components, count, time, time)
            self._grow(time)

    def _settled(self, start: Mixture, most_work: float) -> Mixture:
        """The stationary distribution that is reached from a start."""
        network = self.bound.network
        duration = stationary.in_whole_steps(self.bound, stationary.settling_time(self.bound))
        roles = self.roles._replace(varies_in_time=0)
        earlier = Propagator(stationary.before_start(self.bound), roles, self.resolution)
        time = earlier.bound.network.start_time
        settled, tally = earlier.predict(start, time, time + duration, most_work)
        counters = np.arange(len(network.reported), len(network.variables))
        settled = settled.reset(self.layout.size, counters)
        return Mixture(settled, start.tally).spending(tally[system.WORK])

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
        room = capacity, self.layout.size, self._scratch
        self.work = workspace(self.kernels, self.roles, self.resolution, self.bound.theta, room)
        self._pinned = Pinned(self.work)

    def _through(self, mixture: Mixture, segments: Floats, most_work: float) -> Mixture:
        segment = 0
        elapsed = 0.0
        most_steps = mixture.tally[system.STEPS] + MAX_STEPS
        watch = pace("This prediction by 'mixture'", _SLOW_REMEDY)
        begin, end = segments[0, 0], segments[-1, 1]
        while segment < len(segments):
            if elapsed:
                watch((segments[segment, 0] + elapsed - begin) / (end - begin))
            count = self._load(mixture.components)
            tally = self.work.tally
            tally[:] = mixture.tally
            tally[system.MOST_WORK] = most_work
            count, *reached = stepping.advance(self._pinned, segments, count, segment, elapsed)
            if count > 0 and tally[system.STEPS] < most_steps:
                mixture = Mixture(self._unload(count), tally.copy())
                segment, elapsed = reached
                continue
            time = segments[min(reached[0], len(segments) - 1), 0] + reached[1]
            if count == OVER_BUDGET:
                raise over_budget(time)
            if count != FULL:
                raise self._breakdown(mixture.components, count, time, end)
            self._grow(time)
        return mixture

    def _after_events(self, mixture: Mixture, time: float, events: list[Event]) -> Mixture:
        """An exact count that an event has changed is made whole afresh."""
        size = self.layout.size
        for event in events:
            parts, tally = mixture.spending(TUNING.call_cost)
            before = Normals(parts.weights, parts.means(size), parts.covariances(size))
            after = through_event(self.bound, before, time, event, tally[system.RECORD :])
            lowest = (parts.weights @ after.means)[: self.roles.counts].min()
            if lowest < -0.5:
                raise FilterError(
                    f"At time {time:g}, the event ({event.where}) takes a mean count to "
                    f"{lowest:g}. Check its formula."
                )
            change = np.abs(after.means - before.means) + after.covariances.diagonal(0, 1, 2)
            labels = parts.labels.copy()
            labels[:, 1:][change[:, self.roles.discrete] > _ROUNDING] = CONTINUOUS
            mixture = Mixture(self.with_exact_counts(Components.of(*after, labels), time), tally)
        return mixture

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
        if math.isfinite(time):
            message += invalid_rate(self.bound, means, time)
        return FilterError(f"{message} {_REMEDY}")
