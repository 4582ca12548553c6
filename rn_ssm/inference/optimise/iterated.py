"""Iterated filtering: a particle filter in which each particle carries its own parameters."""

import math
from collections.abc import Iterator

import numpy as np

from rn_ssm.arrays import Flags, Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.particle.weights import reweighted
from rn_ssm.filters.schedule import Schedule
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.differences import inverse_root
from rn_ssm.inference.optimise.maximum import Score
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import names_in
from rn_ssm.model.model import bind
from rn_ssm.model.network import Network
from rn_ssm.numerics.resampling import effective_size, systematic
from rn_ssm.numerics.threads import thread_pool
from rn_ssm.simulation import paths
from rn_ssm.simulation.varied import shared_only, varied

_RESAMPLE_BELOW = 0.5  # of the particles, as in the bootstrap filter
# A row that no particle can produce is passed over, at about this cost in log-likelihood.
_IMPOSSIBLE_ROW = -40.0


def can_iterate(density: LogDensity) -> bool:
    """Whether particles move as the model does, and every free value can differ between them."""
    space = density.space
    moved = space.network.dependents(each.name for each in space.shared + space.own)
    is_plain = getattr(density.method.filter_class, "moves_as_model", False)
    return is_plain and moved.isdisjoint(shared_only(space.network))


def iterated_filtering(
    density: LogDensity,
    start: Floats,
    information: Floats,
    is_moving: Flags,
    scales: Floats,
    rng: np.random.Generator,
) -> Iterator[Score]:
    """IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015), one pass through the data at a time.

    The coordinates take a random walk from row to row, and are resampled with the states. Those
    that only set the start move at the start alone. A series' own coordinates move, and are
    resampled, only while that series is filtered (Bretó, Ionides and King 2020).

    Args:
        density: `can_iterate` holds for it.
        start: A point.
        information: A guess at the information. The walk has the shape of its inverse.
        is_moving: Over the coordinates. The others are held.
        scales: For each pass, how many standard errors the walk covers in all.
        rng: The source of all randomness.

    Yields:
        The swarm's mean after each pass, and the log-likelihood of that pass's perturbed model.
    """
    size = density.method.size
    assert size is not None
    swarm = np.tile(start, (size, 1))
    places = range(len(density.space.labels))
    walks = [_Walk(density, series, start, information, is_moving) for series in places]
    for scale in scales.tolist():
        with thread_pool():
            loglik = sum(walk.filter(swarm, scale, rng) for walk in walks)
        yield Score(np.where(is_moving, swarm.mean(axis=0), start), loglik)


class _Walk:
    """The perturbed filter of one series."""

    def __init__(
        self, density: LogDensity, series: int, start: Floats, information: Floats, is_moving: Flags
    ) -> None:
        space = density.space
        self._bound = bind(space.model_at(space.values(start), series))
        self._schedule = Schedule.of(density.panel.series[space.labels[series]])
        places = space.layout[:, series]
        self._places = places[is_moving[places]]
        self._parameters = [space.parameters[i] for i in self._places]

        # A shared value's walk is spread over all the series.
        shares = np.where(self._places < len(space.shared), len(space.labels) ** -0.5, 1.0)
        block = information[np.ix_(self._places, self._places)]
        network = self._bound.network
        later = np.array([_acts_later(network, each.name) for each in self._parameters], dtype=bool)
        # The starting step and the rows each take half of the walk's variance.
        self._first_root = shares[:, None] * inverse_root(block, np.ones(len(block))) / math.sqrt(2)
        self._row_root = np.zeros((len(block), later.sum()))
        self._row_root[later] = inverse_root(block[np.ix_(later, later)], np.ones(later.sum()))
        self._row_root *= shares[:, None] / math.sqrt(2 * len(self._schedule.times))

    def filter(self, swarm: Floats, scale: float, rng: np.random.Generator) -> float:
        """Filter the series, changing the swarm in place. Returns the log-likelihood."""
        size = len(swarm)
        network = self._bound.network
        even = np.full(size, 1 / size)
        # Over (coordinate, particle), so that each parameter's values are contiguous.
        cloud = swarm[:, self._places].T + _steps(scale * self._first_root, size, rng)
        states = paths.start_states(self._varied(cloud), size, rng)
        weights = even
        total = 0.0
        for t0, t1, row, reset in self._schedule.intervals(network):
            cloud += _steps(scale * self._row_root, size, rng)
            lanes = self._varied(cloud)
            states = paths.advance(lanes, states, np.array([t0, t1]), rng)[:, 0]
            try:
                if row is not None:
                    weights, loglik = reweighted(lanes, states, weights, t1, row)
                    total += loglik
            except (FilterError, InputError):
                total += _IMPOSSIBLE_ROW
            states[:, reset] = 0
            if effective_size(weights) < _RESAMPLE_BELOW * size:
                parents = systematic(weights, size, rng)
                states = states.take(parents, axis=0)
                cloud = cloud.take(parents, axis=1)
                weights = even
        swarm[:, self._places] = cloud.take(systematic(weights, size, rng), axis=1).T
        return total

    def _varied(self, cloud: Floats) -> BoundModel:
        pairs = zip(self._parameters, cloud, strict=True)
        return varied(self._bound, {each.name: each.bijector.value(u) for each, u in pairs})


def _steps(root: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Steps of mean 0 and covariance root · rootᵀ. Uniform ones cost a fifth of normal ones."""
    return (root * math.sqrt(12)) @ (rng.random((root.shape[1], size)) - 0.5)


def _acts_later(network: Network, name: str) -> bool:
    """Whether a name matters after the start."""
    trees = [each.propensity for each in network.reactions]
    trees += [tree for each in network.observations for tree in each.law.arguments]
    trees += [each.sigma for each in network.noises]
    trees += [tree for each in network.reals for tree in (each.mean, each.rate, each.sd)]
    for event in network.events:
        trees += [event.trigger.tree, *(value.tree for _, value in event.changes)]
    moved = network.dependents([name]).difference(network.variables)
    return not moved.isdisjoint(names_in(*trees))
