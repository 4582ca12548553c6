"""Snapshots: many series of one row each, such as cells that are fixed and counted once."""

import collections
import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from rn_ssm.data.panel import Series
from rn_ssm.errors import FilterError
from rn_ssm.filters import driver
from rn_ssm.filters.base import BuiltInFilter, Filter
from rn_ssm.filters.marginals import OverTime
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import as_findings
from rn_ssm.model.model import Model, network_of, series_values_of
from rn_ssm.model.series import label_key
from rn_ssm.numerics.seeds import Random


def series_by_model(model: Model, labels: Iterable[Any]) -> list[tuple[Model, list[Any]]]:
    """Each distinct model among the series, and the labels of those that have it."""
    values = series_values_of(model).values()
    if not (values or network_of(model).covariates):
        return [(model, list(labels))]
    groups: dict[Any, tuple[Model, list[Any]]] = {}
    for label in labels:
        own = model.for_series(label)
        key: Any = id(own)
        if not network_of(model).covariates:
            key = tuple(each.get(label_key(label)) for each in values)
        groups.setdefault(key, (own, []))[1].append(label)
    return list(groups.values())


def snapshot_times(series: Iterable[Series]) -> frozenset[float]:
    """The times at which several series each have their only row."""
    times = [each.times.item() for each in series if len(each.times) == 1]
    if not times:
        return frozenset()
    counts = collections.Counter(times)
    return frozenset(time for time, count in counts.items() if count > 1)


class SharedPredictions:
    """Filters series, with one prediction for all that are a single row at the same time.

    A random filter shares nothing: the product of estimates that come from the same particles is
    biased, and its error does not average out over the series.

    Args:
        times: The result of `snapshot_times`.
    """

    def __init__(self, times: frozenset[float]) -> None:
        self._times = times
        self._engine: Filter[Any] | None = None
        self._predictions: dict[float, Any] = {}

    def run(self, engine: Filter[Any], schedule: Schedule, rng: Random) -> driver.Run:
        """What `driver.run` gives."""
        time = float(schedule.times[0])
        if len(schedule.times) > 1 or time not in self._times or not _can_share(engine):
            return driver.run(engine, schedule, rng)
        if engine is not self._engine:
            self._engine = engine
            self._predictions = {}
        return self._updated(engine, schedule, rng) or driver.run(engine, schedule, rng)

    def _updated(self, engine: Filter[Any], schedule: Schedule, rng: Random) -> driver.Run | None:
        """None if the row needs a run of its own, as an outlier may, or to word its error."""
        time = float(schedule.times[0])
        try:
            if time not in self._predictions:
                start = driver.opening_belief(engine, schedule, rng)
                start_time = network_of(engine.model).start_time
                prediction = driver.predicted(engine, start, start_time, time, rng)
                self._predictions[time] = prediction, as_findings(engine.warnings(prediction))
            prediction, findings = self._predictions[time]
            if not isinstance(engine, BuiltInFilter):
                prediction = copy.deepcopy(prediction)
            belief, loglik = engine.update(prediction, time, schedule.rows[0].copy(), rng)
        except FilterError:
            return None
        if not np.isfinite(loglik) or as_findings(engine.warnings(belief)) != findings:
            return None
        shown = [driver.distribution_at(engine, belief, time).marginals() for _ in schedule.wanted]
        return driver.Run(engine, np.array([float(loglik)]), OverTime(shown), belief)


def _can_share(engine: Filter[Any]) -> bool:
    """A filter with its own `step` may look ahead to the row."""
    predicts_alone = type(engine).step in (Filter.step, BuiltInFilter.step)
    return not engine.is_random and getattr(engine, "shares_predictions", predicts_alone)
