"""The log-likelihood as a function of the unknowns."""

import math
from collections.abc import Callable, Sequence

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.estimation.run import gathered, within
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.formats.tables.series import Panel
from rn_ssm.inference.parameters import Unknown
from rn_ssm.model.model import Model, loosened
from rn_ssm.numerics.seeds import Seed


class Likelihood:
    """It is −∞ where the model is invalid or the filter fails, and `failure` then says why."""

    def __init__(
        self,
        model: Model,
        panel: Panel,
        method: Method,
        unknowns: Sequence[Unknown],
        on_call: Callable[[], object] | None = None,
    ) -> None:
        self.names = [each.name for each in unknowns]
        self.model = loosened(model, self.names)
        self.panel, self.method, self.unknowns = panel, method, unknowns
        self.on_call = on_call
        self.failure: InputError | FilterError | None = None
        self._schedules = {
            label: Schedule.of(series)._replace(wanted=()) for label, series in panel.series.items()
        }

    def by(self, method: MethodLike) -> "Likelihood":
        return Likelihood(
            self.model,
            self.panel,
            as_method(method),
            self.unknowns,
            self.on_call,
        )

    @property
    def scout(self) -> "Likelihood":
        """A smooth and cheap stand-in, to find the way with."""
        return self if self.method.is_cheap else self.by("gpf")

    def values(self, point: Floats) -> list[float]:
        return [each.scale.value(u) for each, u in zip(self.unknowns, point.tolist(), strict=True)]

    def model_with(self, values: Sequence[float]) -> Model:
        return self.model.with_params(**dict(zip(self.names, values, strict=True)))

    def at(self, point: Floats) -> float:
        """At a point on the unbounded scales."""
        return self(self.values(point))

    def __call__(
        self, values: Sequence[float], seed: Seed = None, doubts: list[str] | None = None
    ) -> float:
        if self.on_call:
            self.on_call()
        model = self.model_with(values)
        total, found = 0.0, {}
        try:
            rng = self.method.generator(seed)
            for label, engine in self.method.build_each(model, self._schedules):
                with within(self.panel, label):
                    logliks, _, belief = engine.filter_series(self._schedules[label], rng)
                total += float(logliks.sum())
                if doubts is not None:
                    found[label] = engine.warnings(belief)
        except (InputError, FilterError) as error:
            self.failure = error.with_traceback(None)
            return -math.inf
        if doubts is not None:
            doubts += gathered(self.panel, found)
        return total

    def no_start(self, values: Sequence[float], seed: Seed = None) -> Exception:
        """The error to raise when no point has a likelihood, with the reason at these values."""
        self(values, seed)
        kind = type(self.failure) if self.failure else FilterError
        return kind(
            f"No starting point has a likelihood under {self.method}. {self.failure or ''}".strip()
        )
