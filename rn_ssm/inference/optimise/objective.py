"""What an optimiser maximises: a sum of terms, each of which reads a few coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.parameters import ParameterSpace
from rn_ssm.model.model import network_of, values_of

# Far above the noise that an adaptive ODE solver leaves in a log-likelihood.
STEP = 1e-4
# The same for a method that truncates, or that chooses its own grid.
_ROUGH_STEP = 1e-3
# A start that is rounded moves in stairs, and a difference must span this many of them.
_STAIRS = 8
_LONGEST_STEP = 0.2


class Objective(NamedTuple):
    """A sum over series, which is slightly noisy, and −∞ in places.

    No term reads two coordinates of one row of `layout`. So a whole row can be stepped at once,
    and the cost of a gradient or a Hessian is linear in the number of series. This is the
    colouring of Curtis, Powell and Reid (1974).

    Attributes:
        terms: All the terms at a point.
        term: One of them, given its position.
        layout: Over (row, term), the coordinate that the term reads.
        steps: For each coordinate, the step of a finite difference.
    """

    terms: Callable[[Floats], Floats]
    term: Callable[[Floats, int], float]
    layout: Ints
    steps: Floats

    @classmethod
    def of(cls, function: Callable[[Floats], float], steps: Floats) -> "Objective":
        """A function that does not fall into terms."""
        return cls(
            terms=lambda point: np.array([function(point)]),
            term=lambda point, _: function(point),
            layout=np.arange(len(steps))[:, None],
            steps=steps,
        )

    def __call__(self, point: Floats) -> float:
        return float(self.terms(point).sum())

    @property
    def blocks(self) -> Ints:
        """Over (term, row), the coordinates that only that term reads."""
        return self.layout[self.layout[:, 0] != self.layout[:, -1]].T

    def gather(self, row: Ints, changes: Floats) -> Floats:
        """Changes of the terms, credited to the coordinates of a row of the layout."""
        return np.bincount(row, changes, len(self.steps)).astype(float)


def log_likelihood(density: LogDensity, tick: Callable[[], object] = lambda: None) -> Objective:
    """The log-likelihood at a point. `tick` is called at each evaluation."""
    space = density.space

    def terms(point: Floats) -> Floats:
        tick()
        return density(space.values(point)).terms

    def term(point: Floats, series: int) -> float:
        tick()
        return density.term(space.values(point), series).total

    return _over_series(space, terms, term, difference_steps(density, space.initial))


def of_values(density: LogDensity, steps: Floats) -> Objective:
    """The log-likelihood as a function of the values themselves, with these steps in them."""
    return _over_series(
        density.space,
        terms=lambda values: density(values).terms,
        term=lambda values, series: density.term(values, series).total,
        steps=steps,
    )


def log_posterior(density: LogDensity) -> Objective:
    """The log posterior density of a point. The shared prior is spread evenly over the terms."""
    space = density.space
    count = len(space.labels)

    def priors(point: Floats) -> Floats:
        shared, own = space.log_priors(point)
        return np.full(count, shared / count) + own

    def terms(point: Floats) -> Floats:
        prior = priors(point)
        if prior.min() == -np.inf:
            return prior
        return prior + density(space.values(point, whole=True)).terms

    def term(point: Floats, series: int) -> float:
        prior = priors(point)[series]
        if prior == -np.inf:
            return -np.inf
        return prior + density.term(space.values(point, whole=True), series).total

    return _over_series(space, terms, term, difference_steps(density, space.initial))


def starting_counts(space: ParameterSpace, point: Floats, series: int) -> Floats:
    """The fixed start of each species in one series, or 0 where it is random."""
    values = values_of(space.model_at(space.values(point), series))
    return np.array([values.get(name, 0.0) for name in network_of(space.model).species])


def difference_steps(density: LogDensity, point: Floats) -> Floats:
    """For each coordinate, a step that sees through any rounding of a start."""
    space = density.space
    steps = np.full(len(point), STEP if density.method.is_cheap else _ROUGH_STEP)
    for series in range(len(space.labels) if space.own else 1):
        here = starting_counts(space, point, series)
        for i in space.layout[:, series].tolist():
            far = point.copy()
            far[i] += _LONGEST_STEP
            change = np.abs(np.nan_to_num(starting_counts(space, far, series) - here))
            stairs = change[(change > 0) & (change == np.rint(change))]
            if len(stairs):
                wanted = _LONGEST_STEP * min(_STAIRS / stairs.min(), 1)
                steps[i] = max(steps[i], wanted)
    return steps


def _over_series(
    space: ParameterSpace,
    terms: Callable[[Floats], Floats],
    term: Callable[[Floats, int], float],
    steps: Floats,
) -> Objective:
    if space.own:
        return Objective(terms, term, space.layout, steps)
    return Objective.of(lambda point: float(terms(point).sum()), steps)
