"""The log-likelihood of the free values: a parameter space, and one term for each series."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.data.bind import bind_data
from rn_ssm.data.panel import Data, Panel
from rn_ssm.errors import FilterError, InputError
from rn_ssm.estimation.series_notes import gathered, within
from rn_ssm.estimation.snapshots import SharedPredictions, snapshot_times
from rn_ssm.filters.base import Filter, Pass
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.inference.parameters import FreeNames, ParameterSpace
from rn_ssm.model.model import Model, network_of
from rn_ssm.numerics.seeds import Seed

Failure = InputError | FilterError


class Evaluation(NamedTuple):
    """Log-likelihoods, over the series. If any fails, all are −∞, and `failure` says why."""

    terms: Floats
    failure: Failure | None = None

    @property
    def total(self) -> float:
        return math.fsum(self.terms.tolist())


class Report(NamedTuple):
    """What the filter says of its own run."""

    warnings: list[str]
    has_lost_state: bool


class LogDensity:
    """log p(data | values) = Σ_s log p(series s | the shared values, and its own).

    This is all that an optimiser or a sampler sees. It holds nothing about a run, so any worker
    can take a copy. The prior belongs to `space`.
    """

    def __init__(self, space: ParameterSpace, panel: Panel, method: Method) -> None:
        self.space = space
        self.panel = panel
        self.method = method
        self._schedules = [Schedule.of(each)._replace(wanted=()) for each in panel.series.values()]
        self._snapshot_times = snapshot_times(panel.series.values())
        originals = self._originals()
        # Series that have one model come together, so that they share its filter.
        ranks: dict[int, int] = {}
        order = [ranks.setdefault(id(model), len(ranks)) for model in space.series_models]
        self._distinct = sorted(set(originals), key=lambda series: (order[series], series))
        places = {series: place for place, series in enumerate(self._distinct)}
        self._copy_of = np.array([places[series] for series in originals])

    @classmethod
    def of(cls, model: Model, data: Data, method: MethodLike, free: FreeNames) -> "LogDensity":
        """The arguments are those of `fit`."""
        chosen = as_method(method)
        with_data, panel = bind_data(model, data)
        space = ParameterSpace(with_data, list(panel.series), free)
        return cls(space, panel, chosen).accepted()

    def accepted(self) -> "LogDensity":
        """Itself, unless the method refuses a feature of the model, which no value can mend."""
        self.method.require_honoured(network_of(self.space.model))
        return self

    def by(self, method: MethodLike) -> "LogDensity":
        """The same under another method."""
        return LogDensity(self.space, self.panel, as_method(method))

    def __call__(self, values: Floats, seed: Seed = None) -> Evaluation:
        """Every series' term, at a vector of values."""
        try:
            runs = self._runs(values, seed, self._schedules)
            terms = np.array([run.logliks.sum() for _, _, run in runs])
        except (InputError, FilterError) as error:
            return Evaluation(np.full(len(self._schedules), -np.inf), error.with_traceback(None))
        return Evaluation(terms[self._copy_of])

    def term(self, values: Floats, series: int, seed: Seed = None) -> Evaluation:
        """The term of the series at this position, which is the only one that is filtered."""
        try:
            engine = self.method.build(self.space.model_at(values, series))
            with within(self.panel, self.space.labels[series]):
                run = engine.filter_series(self._schedules[series], self.method.generator(seed))
        except (InputError, FilterError) as error:
            return Evaluation(np.full(1, -np.inf), error.with_traceback(None))
        return Evaluation(run.logliks.sum(keepdims=True))

    def report(self, values: Floats, seed: Seed = None) -> Report:
        """The filter's warnings at these values, or else its failure."""
        found = {}
        has_lost_state = False
        try:
            # Some filters check their own error only if they are asked for an estimate.
            schedules = [each._replace(wanted=[len(each.times) - 1]) for each in self._schedules]
            for label, engine, run in self._runs(values, seed, schedules):
                found[label] = engine.warnings_of(run.belief)
                has_lost_state |= "lost_at" in engine.diagnostics(run.belief)
        except (InputError, FilterError) as error:
            return Report([str(error)], has_lost_state=True)
        return Report(gathered(self.panel, found), has_lost_state)

    def no_start(self, seed: Seed = None) -> Exception:
        """The error to raise when no point has a likelihood, with the reason at the first."""
        failure = self(self.space.values(self.space.initial), seed).failure
        kind = type(failure) if failure else FilterError
        message = f"No starting point has a likelihood under {self.method}. {failure or ''}"
        return kind(message.strip())

    def _runs(
        self, values: Floats, seed: Seed, schedules: list[Schedule]
    ) -> Iterator[tuple[Any, Filter[Any], Pass]]:
        """The label, the filter and its run, for each distinct series."""
        space = self.space
        rng = self.method.generator(seed)
        predictions = SharedPredictions(self._snapshot_times)
        built_for = None
        for series in self._distinct:
            if space.own or space.series_models[series] is not built_for:
                engine = self.method.build(space.model_at(values, series))
                built_for = space.series_models[series]
            with within(self.panel, space.labels[series]):
                run = predictions.filter_series(engine, schedules[series], rng)
            yield space.labels[series], engine, run

    def _originals(self) -> list[int]:
        """For each series, the first one that is sure to have the same term."""
        if self.space.own or self.method.is_random:
            return list(range(len(self._schedules)))
        first: dict[Any, int] = {}
        keys = (
            (id(model), schedule.times.tobytes(), schedule.rows.tobytes())
            for model, schedule in zip(self.space.series_models, self._schedules, strict=True)
        )
        return [first.setdefault(key, i) for i, key in enumerate(keys)]
