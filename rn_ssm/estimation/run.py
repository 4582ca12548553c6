"""`filter` and `smooth`: any method on any data."""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.data.bind import bind_data
from rn_ssm.data.clock import model_times
from rn_ssm.data.panel import Data, Panel
from rn_ssm.errors import whole_number
from rn_ssm.estimation.derived import derived_names, joint_distributions, read_derived
from rn_ssm.estimation.estimate import Derived, Estimate, Track, combined_diagnostics
from rn_ssm.estimation.posterior import PosteriorDraws, as_part, mixture, over_draws, read_draws
from rn_ssm.estimation.repeats import Pooled, pooled_loglik, surviving_runs
from rn_ssm.estimation.series_notes import gathered, warn_of, within
from rn_ssm.estimation.snapshots import SharedPredictions, series_by_model, snapshot_times
from rn_ssm.filters.base import Filter, Pass
from rn_ssm.filters.distributions import Distribution
from rn_ssm.filters.marginals import Marginals, OverTime, Samples
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.jobs import Workers
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.numerics.seeds import Random, Seed, seed_number


def filter(
    model: Model,
    data: Data,
    method: MethodLike = "gpf",
    at: ArrayLike | None = None,
    seed: Seed = None,
    *,
    repeats: int = 1,
    posterior: Any = None,
    draws: int = 200,
    workers: int | None = None,
    max_events: int = MAX_EVENTS,
) -> Estimate:
    """Estimate the counts at each time from the rows up to that time.

    Args:
        model: From `load` or `parse`.
        data: A path, or a DataFrame with time as its index or as a column.
        method: A name such as 'gpf' or 'bootstrap:1000', a Filter class, or a result of `method`.
        at: Other times than the data's, between its rows or after the last. The log-likelihood is
            still that of all the rows.
        seed: Makes a random method repeatable.
        repeats: Independent runs of a random method to pool. Two or more give `loglik_se`.
        posterior: The result of `sample`, its file, or a DataFrame of draws. The estimate is then
            a mixture over its draws, and `loglik` is their mean.
        draws: How many of the posterior's draws to use.
        workers: Processes for those. None is every core, for long work.
        max_events: The most events on one simulated path between two times.

    Raises:
        InputError: For a bad model, data or argument.
        FilterError: If the method cannot go on. A doubtful result comes with a FilterWarning.
    """
    job = _job(limited(model, max_events), data, method, at, seed, repeats, smooths=False)
    if posterior is None:
        return job.estimate()
    return _Averaged.of(job, posterior, draws, seed, workers).estimate()


def smooth(
    model: Model,
    data: Data,
    method: MethodLike = "gpf",
    at: ArrayLike | None = None,
    seed: Seed = None,
    *,
    repeats: int = 1,
    posterior: Any = None,
    draws: int = 200,
    workers: int | None = None,
    max_events: int = MAX_EVENTS,
) -> Estimate:
    """Estimate the counts at each time from all the rows. The arguments are those of `filter`.

    Every built-in method has a smoother but the two gamma filters. A particle filter's is its
    ancestry, and `diagnostics["ancestors"]` says how many particles of the first time survive.
    """
    job = _job(limited(model, max_events), data, method, at, seed, repeats, smooths=True)
    if posterior is None:
        return job.estimate()
    return _Averaged.of(job, posterior, draws, seed, workers).estimate()


def _job(
    model: Model,
    data: Data,
    method: MethodLike,
    at: ArrayLike | None,
    seed: Seed,
    repeats: int,
    smooths: bool,
) -> "_Job":
    chosen = as_method(method)
    runs = whole_number(repeats, "repeats")
    model, panel = bind_data(model, data)
    grid = None
    if at is not None:
        grid = model_times(network_of(model), at, "at", sort=True, calendar=panel.calendar)
    runs = runs if chosen.is_random else 1
    return _Job(model, panel, chosen, grid, chosen.generator(seed), runs, smooths)


class _Job(NamedTuple):
    """A call's checked arguments. The result keeps it, to work out `derived` if that is wanted."""

    model: Model
    panel: Panel
    method: Method
    grid: Floats | None
    rng: Random
    repeats: int
    smooths: bool

    def estimate(self) -> Estimate:
        again = self._replace(rng=copy.deepcopy(self.rng)) if self.method.is_random else self
        predictions = SharedPredictions(snapshot_times(self.panel.series.values()))
        is_random = self.method.is_random
        tracks: dict[Any, Any] = dict.fromkeys(self.panel.series)
        found = {}
        for own, labels in series_by_model(self.model, self.panel.series):
            engine = self.method.build(own)
            done: dict[Any, tuple[Track, list[str]]] = {}
            for label in labels:
                times, rows = self.panel.series[label]
                # Among thousands of counted cells, most repeat another.
                key = label if is_random else (times.tobytes(), rows.tobytes())
                if key not in done:
                    with within(self.panel, label):
                        done[key] = self.track(engine, label, predictions)
                tracks[label], found[label] = done[key]
        return self.result(tracks, found, again.derived)

    def result(
        self,
        tracks: dict[Any, Track],
        found: dict[Any, list[str]],
        derive: Callable[[Estimate], Derived],
    ) -> Estimate:
        """The estimate of these tracks, after giving the warnings that were found."""
        warnings = gathered(self.panel, found)
        warn_of(warnings, self.method, stacklevel=5)
        return Estimate(
            self.model,
            str(self.method),
            self.panel.by,
            tracks,
            warnings,
            calendar=self.panel.calendar,
            derive=derive,
        )

    def derived(self, estimate: Estimate) -> Derived:
        """The same runs again, reading the joint distributions that the first did not keep."""
        derived_names(network_of(self.model))
        rng = copy.deepcopy(self.rng)
        marginals: dict[Any, Marginals] = {}
        for label, engine in self.method.build_each(self.model, self.panel.series):
            schedule = Schedule.of(self.panel.series[label], self.grid)
            run = functools.partial(self.derived_run, engine, schedule, rng)
            with within(self.panel, label):
                runs, _ = surviving_runs(run, self.repeats)
            marginals[label] = Pooled(runs)
        return Derived.beside(estimate, marginals)

    def track(
        self, engine: Filter[Any], label: Any, predictions: SharedPredictions
    ) -> tuple[Track, list[str]]:
        series = self.panel.series[label]
        schedule = Schedule.of(series, self.grid)
        work: Callable[[Schedule, Random], Pass] = engine.smooth_series
        if not self.smooths:
            work = functools.partial(predictions.filter_series, engine)
        times = series.times if self.grid is None else self.grid
        error = math.nan if self.method.is_random else 0.0

        def run() -> tuple[Track, list[str]]:
            logliks, marginals, belief = work(schedule, self.rng)
            figures = engine.diagnostics(belief)
            loglik = float(logliks.sum())
            track = Track(times, marginals, loglik, series, figures, error, engine.choices(belief))
            return track, engine.warnings_of(belief)

        if self.repeats == 1:
            return run()
        results, deaths = surviving_runs(run, self.repeats)
        tracks = [track for track, _ in results]
        dead = [-math.inf] * (self.repeats - len(tracks))
        loglik, loglik_se = pooled_loglik([each.loglik for each in tracks] + dead)
        pooled = tracks[-1]._replace(
            marginals=Pooled([each.marginals for each in tracks]),
            loglik=loglik,
            loglik_se=loglik_se,
            diagnostics=combined_diagnostics([each.diagnostics for each in tracks]),
        )
        return pooled, deaths + next((found for _, found in results if found), [])

    def derived_run(self, engine: Filter[Any], schedule: Schedule, rng: Random) -> Marginals:
        bound = bind(engine.model)
        # A fixed seed, so that a deterministic method's result is the same at every call.
        spare = np.random.default_rng(0)

        def read(distribution: Distribution, stop: int) -> Marginals:
            return read_derived(bound, distribution, schedule.times[stop], spare)

        if self.smooths:
            return engine.smooth_series(schedule, rng, read).marginals
        joints = joint_distributions(engine, schedule, rng, spare)
        return OverTime([read(distribution, stop) for stop, distribution in joints])


class _Part(NamedTuple):
    """One series, at one draw of a posterior."""

    loglik: float
    warnings: list[str]
    samples: Samples
    track: Track


class _Averaged(NamedTuple):
    """A job that is run at each of a posterior's draws."""

    job: _Job
    draws: PosteriorDraws
    seed: int
    pool: Workers

    @classmethod
    def of(
        cls, job: _Job, posterior: Any, most: int, seed: Seed, workers: int | None
    ) -> "_Averaged":
        draws = read_draws(posterior, job.model, list(job.panel.series), most)
        return cls(job, draws, seed_number(seed), Workers(workers))

    def estimate(self) -> Estimate:
        tracks = {}
        found = {}
        for label, parts, found[label] in self._parts(derives=False):
            tracks[label] = parts[0].track._replace(
                marginals=mixture([each.samples for each in parts]),
                loglik=float(np.mean([each.loglik for each in parts])),
                loglik_se=math.hypot(*(each.track.loglik_se for each in parts)) / len(parts),
                diagnostics=combined_diagnostics(
                    [each.track.diagnostics for each in parts], add_up=False
                ),
            )
        shown = self.draws.typical(self.job.model, list(tracks))
        return self.job._replace(model=shown).result(tracks, found, self.derived)

    def derived(self, estimate: Estimate) -> Derived:
        derived_names(network_of(self.job.model))
        marginals = {
            label: mixture([each.samples for each in parts])
            for label, parts, _ in self._parts(derives=True)
        }
        return Derived.beside(estimate, marginals)

    def _parts(self, derives: bool) -> Iterator[tuple[Any, list[_Part], list[str]]]:
        job = self.job
        for place, (label, series) in enumerate(job.panel.series.items()):
            alone = job._replace(panel=job.panel._replace(series={label: series}))
            work = functools.partial(_part, alone, self.draws.size, derives)
            with within(job.panel, label):
                found = over_draws(
                    work, job.model, label, self.draws, [self.seed, place], self.pool
                )
            yield label, *found


def _part(job: _Job, parts: int, derives: bool, model: Model, rng: Random) -> _Part:
    """The job's one series under this model, as one of so many parts of a mixture."""
    [(label, series)] = job.panel.series.items()
    job = job._replace(rng=job.method.generator(rng))
    engine = job.method.build(model)
    track, warnings = job.track(engine, label, SharedPredictions(frozenset()))
    marginals = track.marginals
    if derives:
        marginals = job.derived_run(engine, Schedule.of(series, job.grid), job.rng)
    samples = as_part(marginals, parts, rng)
    return _Part(track.loglik, warnings, samples, track._replace(marginals=samples))
