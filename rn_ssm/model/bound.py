"""`BoundModel`: a model whose values are all there and all valid, as kernels take it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.errors import listing
from rn_ssm.model.expressions import Values, evaluator
from rn_ssm.model.laws import Law
from rn_ssm.model.values import Valuation


class BoundModel:
    """One series' model, ready to run. Making one raises an InputError if a value is invalid.

    Args:
        valuation: The network, with its covariates' tables.
        overrides: The values that replace those of the model file.
        max_events: The most events on one simulated path between two times.

    Attributes:
        values: The parameters, the starts that are fixed, and each covariate's curve.
        theta: The parameters in the order that kernels expect, then the covariates' tables.
        step: The longest Euler-multinomial step, or None.
        cache: For what others work out once from these values, such as the times of events.
    """

    def __init__(
        self, valuation: Valuation, overrides: Mapping[str, float], max_events: int
    ) -> None:
        self.valuation = valuation
        self.overrides = overrides
        self.max_events = max_events
        self.network = network = valuation.network
        self.values = values = valuation.valid_values(overrides)
        self.cache: dict[str, Any] = {}
        self.theta: Floats = np.array([values.get(name, math.nan) for name in network.parameters])
        if network.covariates:
            self.theta = np.concatenate([self.theta, valuation.packed_curves])
        self.step = float(evaluator(network.step.tree)(values)) if network.step else None

    def limited(self, max_events: int) -> "BoundModel":
        """The same with another limit on a path's events."""
        return BoundModel(self.valuation, self.overrides, max_events)

    def at(self, states: Floats, time: Numeric) -> Values:
        """The value of every name in these states, whose last axis runs over the variables."""
        counts = {name: states[..., i] for i, name in enumerate(self.network.variables)}
        return {**self.values, **counts, "time": np.asarray(time, dtype=float)[()]}

    def random_starts(self) -> Iterator[tuple[int, Law, str]]:
        """The index, law and line of each variable that is drawn at the start."""
        for name, law, where in self.network.start_laws:
            if name not in self.values:
                yield self.network.variables.index(name), law, where

    def describe(self, state: Floats) -> str:
        """A state in words, for messages."""
        return listing(
            f"{name} = {x:g}" for name, x in zip(self.network.variables, state, strict=False)
        )
