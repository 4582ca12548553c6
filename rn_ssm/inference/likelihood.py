"""`Likelihood`: the log-likelihood as a plain function, for other people's optimisers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.data.panel import Data
from rn_ssm.errors import FilterError, InputError, listing
from rn_ssm.filters.methods import MethodLike
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.differences import gradient
from rn_ssm.inference.optimise.maximum import on_bound
from rn_ssm.inference.optimise.objective import difference_steps, of_values
from rn_ssm.inference.parameters import free_names
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.numerics.seeds import Seed

# A value may lie outside its prior's range, where it has no coordinate to take a step in.
_RELATIVE_STEP = 1e-4
_LEAST_SHARE_OF_RANGE = 1e-7
_NO_CHANGE = 0.01


class Likelihood:
    """The log-likelihood as a picklable function of the free values, for scipy, emcee and PyMC.

    It has no prior in it, and takes the values on their own scales. It is −∞ where the model is
    invalid or the filter fails.

    Args:
        model: It gives the values that are not free.
        data: As for `filter`.
        method: As for `filter`.
        free: The names of parameters, or of species for their starting counts. By default they
            are the parameters that have priors, less those that only priors use.
        max_events: The most events on one simulated path between two rows.

    Attributes:
        names: Those of the values, in order. The shared ones come first, and then each series'
            own, as in "k[London]".
        initial: The model's own values of these, to start a search from.
        failure: The error behind the last call if that gave −∞, and else None.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        method: MethodLike = "gpf",
        free: Sequence[str] | None = None,
        *,
        max_events: int = MAX_EVENTS,
    ) -> None:
        network = network_of(model)
        if free is None:
            free = [x for x in free_names(network, None) if x not in network.hyperparameters]
        self._density = LogDensity.of(limited(model, max_events), data, method, free)
        space = self._density.space
        self.names: list[str] = list(space.names)
        self.initial: Floats = space.values(space.initial)
        self.failure: InputError | FilterError | None = None
        first = space.model_at(self.initial, 0)
        try:
            bind(first)
        except InputError:
            return  # other values may be valid
        self._density.method.build(first)  # a refusal of the model is no matter of values

    def __call__(self, values: ArrayLike | Mapping[str, float], seed: Seed = None) -> float:
        """The log-likelihood.

        Args:
            values: One for each of `names`, in that order or by name.
            seed: For a random method, whose value is an estimate.
        """
        found = self._density(self._vector(values), seed)
        self.failure = found.failure
        return found.total

    def grad(self, values: ArrayLike | Mapping[str, float]) -> Floats:
        """The gradient by central differences, over `names`. It is NaN where the value is −∞.

        Differences also see a switch time's effect, which differentiating the rates would miss.
        They take two likelihoods for each free name, however many series have their own value.
        """
        density = self._density
        if density.method.is_random:
            raise InputError(
                f"The likelihood of {density.method} is random, so it has no gradient."
            )
        vector = self._vector(values)
        height = self(vector)
        if height == -math.inf:
            return np.full(len(vector), np.nan)
        space = density.space
        point = space.point(vector)
        steps = difference_steps(density, point) * space.slopes(point)
        # A step that shrinks with the distance from a bound drowns in rounding, unless that
        # distance itself matters.
        least = _LEAST_SHARE_OF_RANGE * np.array([each.bijector.unit for each in space.parameters])
        for i in np.flatnonzero(space.is_bounded & (steps < least)):
            if abs(density(space.values(on_bound(point, i))).total - height) < _NO_CHANGE:
                steps[i] = least[i]
        is_outside = ~np.isclose(space.values(point), vector, rtol=1e-9, atol=0)
        steps[is_outside] = _RELATIVE_STEP * np.abs(vector[is_outside]).clip(_RELATIVE_STEP)
        return gradient(of_values(density, steps), vector, np.ones(len(vector), dtype=bool))

    def __repr__(self) -> str:
        return f"<Likelihood by {self._density.method} of {listing(self.names)}>"

    def _vector(self, values: Any) -> Floats:
        try:
            if not isinstance(values, np.ndarray | list) and hasattr(values, "keys"):
                values = [values[name] for name in self.names]
            vector = np.array(values, dtype=float, ndmin=1)
            if vector.shape == (len(self.names),):
                return vector
        except (KeyError, TypeError, ValueError):
            pass
        raise InputError(f"values must be one number for each of {listing(self.names)}.")
