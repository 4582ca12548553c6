"""Moves a mixture between two times: the Python side of `stepping`, with starts and events."""

import functools
import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import Kernel
from rn_ssm.errors import FilterError, InputError, listing
from rn_ssm.filters.mixture import equations, stepping
from rn_ssm.filters.mixture.components import CONTINUOUS, FULL, Components
from rn_ssm.filters.mixture.equations import Layout
from rn_ssm.filters.mixture.jumps import TOO_FAST
from rn_ssm.filters.mixture.regroup import deposit_kernel
from rn_ssm.filters.mixture.stepper import stepper_kernel
from rn_ssm.filters.mixture.system import Kernels, Resolution, Roles, Workspace, workspace
from rn_ssm.model.model import BoundModel
from rn_ssm.model.network import Event
from rn_ssm.process.events import event_segments, new_values, opening_events, smooth_segments
from rn_ssm.process.propensities import propensities
from rn_ssm.process.starts import start_moments

MAX_COMPONENTS = 2**17
MAX_STEPS = 5_000_000
_FIRST_CAPACITY = 256
_REMEDY = "Check the rates, or try 'bootstrap', which makes no such approximation."


class Mixture(NamedTuple):
    """Components whose weights sum to 1, and `stepping`'s tally of the work that led to them."""

    components: Components
    tally: Floats


@functools.lru_cache(maxsize=64)
def _compile(layout: Layout) -> tuple[Kernels, list[Kernel]]:
    """The addresses, and the kernels that keep them valid."""
    kernels = {
        "slopes": equations.slopes_kernel(layout),
        "stepper": stepper_kernel(layout.size, len(layout.discrete)),
        "timescales": equations.timescales_kernel(layout),
        "deposit": deposit_kernel(layout.width),
    }
    if layout.jumps:
        kernels["fluxes"] = equations.fluxes_kernel(layout)
    addresses = {"fluxes": 0} | {name: kernel.address for name, kernel in kernels.items()}
    return Kernels(**addresses), list(kernels.values())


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
        self.kernels, self._code = _compile(self.layout)
        self._settings = (tuple(self.kernels), tuple(roles), tuple(resolution))
        self._allocate(_FIRST_CAPACITY)

    def start(self) -> Mixture:
        bound = self.bound
        time = bound.network.start_time
        means, variances = start_moments(bound)
        labels = np.full((1, 1 + len(self.roles.discrete)), CONTINUOUS)
        start = Components.of(np.ones(1), means[None], np.diag(variances)[None], labels)
        start = self._after_events(self.with_exact_counts(start, time), time, opening_events(bound))
        return Mixture(start, np.zeros(stepping.TALLY_SIZE))

    def predict(self, mixture: Mixture, t0: float, t1: float) -> Mixture:
        for begin, end, events in event_segments(self.bound, float(t0), float(t1)):
            if end > begin:
                segments = np.array(smooth_segments(self.bound, begin, end), dtype=float)
                mixture = self._through(mixture, segments)
            if events:
                mixture = mixture._replace(
                    components=self._after_events(mixture.components, end, events)
                )
        return mixture

    def with_exact_counts(self, components: Components, time: float) -> Components:
        """The same, divided among the counts of the species that should be exact."""
        if not len(self.roles.discrete):
            return components
        while True:
            count = self.load(components)
            count = stepping.make_exact_parts(self._settings, self._arrays, count)
            if count != FULL:
                return self.unload(count)
            self.grow(time)

    def load(self, components: Components) -> int:
        """Copy components into the workspace, and return their count."""
        count = len(components.rows)
        while count >= len(self.work.main.rows):
            self._allocate(2 * len(self.work.main.rows))
        self.work.main.rows[:count] = components.rows
        self.work.main.labels[:count] = components.labels
        return count

    def unload(self, count: int) -> Components:
        """A copy of the workspace's components, with weights that sum to 1."""
        rows = self.work.main.rows[:count].copy()
        rows[:, 0] /= rows[:, 0].sum()
        return Components(rows, self.work.main.labels[:count].copy())

    def grow(self, time: float) -> None:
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
        nodes = np.ceil([resolution.cells, 1 if resolution.axes == 1 else resolution.paired_cells])
        reactions = len(self.bound.network.reactions)
        self.work: Workspace = workspace(capacity, self.layout.size, reactions, self.roles, nodes)
        self._arrays = (tuple(self.work.main), tuple(self.work.spare), tuple(self.work[2:]))

    def _through(self, mixture: Mixture, segments: Floats) -> Mixture:
        segment = 0
        elapsed = 0.0
        most_steps = mixture.tally[stepping.STEPS] + MAX_STEPS
        while segment < len(segments):
            tally = mixture.tally.copy()
            start = (self.load(mixture.components), segment, elapsed)
            count, *reached = stepping.advance_parts(
                self._settings, self._arrays, self.bound.theta, segments, tally, start
            )
            if count > 0 and tally[stepping.STEPS] < most_steps:
                mixture = Mixture(self.unload(count), tally)
                segment, elapsed = reached
                continue
            time = segments[min(reached[0], len(segments) - 1), 0] + reached[1]
            if count != FULL:
                raise self._breakdown(mixture.components, count, time, segments[-1, 1])
            self.grow(time)
        return mixture

    def _after_events(self, components: Components, time: float, events: list[Event]) -> Components:
        """Each component's moments by the cubature rule, which is exact for affine events."""
        if not events:
            return components
        size = self.layout.size
        values, vectors = np.linalg.eigh(components.covariances(size))
        offsets = (vectors * np.sqrt(size * values.clip(0))[:, None]).transpose(0, 2, 1)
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
        return self.with_exact_counts(after, time)

    def _breakdown(self, before: Components, status: int, time: float, end: float) -> FilterError:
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
