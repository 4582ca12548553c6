"""`BoundModel`: a model whose values are all there and all valid, as kernels take it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.errors import InputError, listing
from rn_ssm.model.expressions import Values, evaluator
from rn_ssm.model.laws import Law
from rn_ssm.model.series import no_curve

if TYPE_CHECKING:
    from rn_ssm.model.values import Valuation


class BoundModel:
    """A model that is ready to run.

    Args:
        model: The Model of one series.

    Attributes:
        values: The parameters, the starts that are fixed, and each covariate's curve.
        theta: The parameters in the order that kernels expect, then the covariates' tables.
        step: The longest Euler-multinomial step, or None.
        cache: For what others work out once from these values, such as the times of events.
    """

    def __init__(self, model: Any) -> None:
        valuation: Valuation = model._valuation
        self.model = model
        self.max_events: int = model._max_events
        self.network = network = valuation.network
        self.values: Values = model._values
        self.cache: dict[str, Any] = {}
        self._require_values(valuation)
        valuation.check(self.values, tuple(model._overrides))  # the rest was judged on loading
        parameters = [self.values.get(name, math.nan) for name in network.parameters]
        self.theta: Floats = np.array(parameters, dtype=float)
        if network.covariates:
            self.theta = np.concatenate([self.theta, valuation.packed_curves])
        self.step: float | None = None
        if network.step:
            self.step = float(evaluator(network.step.tree)(self.values))

    def _require_values(self, valuation: Valuation) -> None:
        for name, _, where in self.network.priors:
            if name not in self.values and name not in self.network.hyperparameters:
                raise InputError(
                    f"{where}: {name!r} has a prior but no value. Add a line '{name} = ...', "
                    "or set it with with_params or --set."
                )
        for covariate in self.network.covariates:
            if covariate.name not in self.values:
                raise no_curve(covariate, valuation.tables.get(covariate.name))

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
