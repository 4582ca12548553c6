"""`filter` and `smooth`: any method on any data."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.data.bind import bind_data
from rn_ssm.data.clock import model_times
from rn_ssm.data.panel import Data, Panel, Series
from rn_ssm.errors import whole_number
from rn_ssm.estimation.averaging import Averaging
from rn_ssm.estimation.derived import derived_names, joint_at, read_derived
from rn_ssm.estimation.estimate import Derived, Estimate, Track, findings_of
from rn_ssm.estimation.posterior import as_part, read_draws
from rn_ssm.estimation.repeats import pooled_track
from rn_ssm.estimation.series_notes import reported, within
from rn_ssm.estimation.snapshots import SharedPredictions, series_by_model, snapshot_times
from rn_ssm.filters import driver
from rn_ssm.filters.base import Filter
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.filters.snapshots.methods import for_snapshots, solved
from rn_ssm.jobs import Workers
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.numerics.seeds import Random, Seed, seed_number
from rn_ssm.verify.choose import Job, Verifier, hardest
from rn_ssm.verify.search import Answer

_Runner = Callable[[Filter[Any], Schedule, Random], driver.Run]


def filter(
    model: Model,
    data: Data,
    method: MethodLike = "auto",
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
        method: 'auto' chooses one, and checks the answer. A name such as 'gpf' or
            'bootstrap:1000', a Filter class, or a result of `method` runs with no check.
        at: Other times than the data's, between its rows or after the last. The log-likelihood is
            still that of all the rows.
        seed: Makes a random method repeatable. 'auto' is so without one.
        repeats: Independent runs of a named random method to pool. Two or more give `loglik_se`.
        posterior: The result of `sample`, its file, or a DataFrame of draws. The estimate is then
            a mixture over its draws, and `loglik` is their mean.
        draws: How many of the posterior's draws to use.
        workers: Processes for those. None is every core, for long work.
        max_events: The most events on one simulated path between two times.

    Raises:
        InputError: For a bad model, data or argument.
        FilterError: If the method cannot go on. A doubtful result comes with a FilterWarning.
    """
    job = _Job.of(limited(model, max_events), data, method, at, seed, repeats, smooths=False)
    return job.over(posterior, draws, seed, workers).estimate()


def smooth(
    model: Model,
    data: Data,
    method: MethodLike = "auto",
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

    Every built-in method has a smoother but the two gamma filters. A particle filter's looks a
    fixed lag ahead where its ancestors are few, and `choices["lag"]` then has that lag.
    """
    job = _Job.of(limited(model, max_events), data, method, at, seed, repeats, smooths=True)
    return job.over(posterior, draws, seed, workers).estimate()


class _Job(NamedTuple):
    """A call's checked arguments. The result keeps it, to work out `derived` if that is wanted."""

    model: Model
    panel: Panel
    method: Method
    grid: Floats | None
    rng: Random
    repeats: int
    smooths: bool
    choices: Mapping[str, str]
    averaging: Averaging | None = None
    derives: bool = False

    @classmethod
    def of(
        cls,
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
        model, panel = bind_data(model, data, takes_snapshots=True)
        rng = chosen.generator(seed)
        chosen, choices = for_snapshots(chosen, panel, network_of(model))
        grid = None
        if at is not None:
            grid = model_times(network_of(model), at, "at", sort=True, calendar=panel.calendar)
        runs = runs if chosen.is_random and not chosen.is_auto else 1
        # No individual says anything about another, so there is nothing to smooth.
        smooths &= not panel.has_snapshots
        return cls(model, panel, chosen, grid, rng, runs, smooths, choices)

    def over(self, posterior: Any, most: int, seed: Seed, workers: int | None) -> "_Job":
        """The job at each of so many of a posterior's draws, if there is one."""
        if posterior is None:
            return self
        draws = read_draws(posterior, self.model, list(self.panel.series), most)
        number = seed_number(self.method.seed(seed))
        return self._replace(averaging=Averaging(draws, number, Workers(workers)))

    def estimate(self) -> Estimate:
        again = self._replace(rng=copy.deepcopy(self.rng)) if self.method.is_random else self
        panel = self.panel
        tracks = self._tracks()
        warnings = reported(panel, findings_of(tracks), self.method, stacklevel=4)
        shown = (
            self.averaging.draws.typical(self.model, list(tracks)) if self.averaging else self.model
        )
        name = str(self.method)
        return Estimate(
            shown, name, panel.by, tracks, warnings, calendar=panel.calendar, derive=again.derived
        )

    def derived(self, estimate: Estimate) -> Derived:
        """The same runs again, reading the joint distributions that the first did not keep."""
        derived_names(network_of(self.model))
        again = self._replace(rng=copy.deepcopy(self.rng), derives=True)
        return Derived.beside(estimate, again._tracks())

    def _tracks(self) -> dict[Any, Track]:
        if self.averaging:
            # Each part is sent its own series alone.
            light = self._replace(panel=Panel(None, {}), averaging=None)
            method = self._verify if self.method.is_auto else self.method
            return self.averaging.tracks(self.model, self.panel, light._part, method)
        if self.method.is_auto:
            return self._verified_tracks()
        predictions = SharedPredictions(snapshot_times(self.panel.series.values()))
        is_random = self.method.is_random
        tracks: dict[Any, Any] = dict.fromkeys(self.panel.series)
        for own, labels in series_by_model(self.model, self.panel.series):
            engine = self.method.build(own)
            done: dict[Any, Track] = {}
            for label in labels:
                series = self.panel.series[label]
                # Among thousands of counted cells, most repeat another.
                key = (series.times.tobytes(), series.rows.tobytes())
                key = label if is_random or series.snapshots else key
                if key not in done:
                    with within(self.panel, label):
                        done[key] = self._track(engine, series, self.rng, predictions.run)
                tracks[label] = done[key]
        return tracks

    def _verified_tracks(self) -> dict[Any, Track]:
        verifier = Verifier(self.method, self.panel.series.values(), self.rng, smooths=self.smooths)
        tracks: dict[Any, Any] = dict.fromkeys(self.panel.series)
        for own, labels in series_by_model(self.model, self.panel.series):
            for label in labels:
                series = self.panel.series[label]
                with within(self.panel, label):
                    answer = verifier(Job(own, Schedule.of(series, self.grid)))
                    if self.derives:
                        engine = answer.plan.method.build(own)
                        tracks[label] = self._track(engine, series, self.rng, driver.run)
                    else:
                        times = series.times if self.grid is None else self.grid
                        tracks[label] = Track.of(answer, times, series)
                tracks[label] = tracks[label]._replace(choices=answer.choices)
        return tracks

    def _verify(self, series: Series, models: list[Model], reused: bool) -> list[Answer]:
        verifier = Verifier(
            self.method, self.panel.series.values(), self.rng, smooths=self.smooths, reused=reused
        )
        schedule = Schedule.of(series, self.grid)
        return [hardest(verifier.common([Job(model, schedule) for model in models]))]

    def _track(self, engine: Filter[Any], series: Series, rng: Random, run: _Runner) -> Track:
        """One series' estimate. `run` does what `driver.run` does."""
        schedule = Schedule.of(series, self.grid)
        times = series.times if self.grid is None else self.grid
        if self.derives:
            run = self._derived_run
        elif self.smooths:
            run = driver.smooth

        def track() -> Track:
            # The rows of snapshots are empty, so the run only predicts.
            scores = solved(engine, series, rng) if series.snapshots else []
            found = Track.of(run(engine, schedule, rng), times, series)
            return found._replace(loglik=sum(x.loglik for x in scores)) if scores else found

        pooled = pooled_track(track, self.repeats)
        return pooled._replace(choices=dict(self.choices)) if self.choices else pooled

    def _derived_run(self, engine: Filter[Any], schedule: Schedule, rng: Random) -> driver.Run:
        # A fixed seed, so that a deterministic method's result is the same at every call.
        draws_rng = np.random.default_rng(0)
        read = functools.partial(read_derived, bind(engine.model), rng=draws_rng)
        if self.smooths:
            return driver.smooth(engine, schedule, rng, read)
        return driver.run(
            engine,
            schedule,
            rng,
            read=lambda step: read(joint_at(engine, step, draws_rng), step.t1),
        )

    def _part(
        self, methods: Sequence[Method], series: Series, parts: int, model: Model, rng: Random
    ) -> Track:
        [method] = methods
        track = self._track(method.build(model), series, method.generator(rng), driver.run)
        return track._replace(marginals=as_part(track.marginals, parts, rng))
