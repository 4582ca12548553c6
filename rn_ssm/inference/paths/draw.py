"""`paths`: whole trajectories given the data, through the past and on into the future."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data.bind import Data, bind_data
from rn_ssm.data.clock import calendar_of, model_times
from rn_ssm.data.panel import Panel, Series
from rn_ssm.errors import InputError, whole_number
from rn_ssm.estimation.averaging import spanning
from rn_ssm.estimation.posterior import PosteriorDraws, over_draws, read_draws, undrawn_names
from rn_ssm.estimation.series_notes import reported, within
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.particle.bootstrap import BootstrapFilter
from rn_ssm.filters.particle.lineages import lineages
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import Finding, as_findings
from rn_ssm.inference.paths.futures import as_in, by_name, futures, scenario_models, with_tallies
from rn_ssm.inference.paths.result import Paths, Stretch
from rn_ssm.jobs import Workers
from rn_ssm.model.instants import slack
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.model.network import Network
from rn_ssm.numerics.seeds import Random, Seed, seed_number
from rn_ssm.simulation.paths import start_states
from rn_ssm.simulation.simulate import simulated_periods
from rn_ssm.verify.choose import Job, Verifier, hardest
from rn_ssm.verify.plans import Particles
from rn_ssm.verify.promise import Promise
from rn_ssm.verify.replicates import REPLICATES

# Filters are added until the paths have so many ancestors for each path, at every time.
_ANCESTORS_PER_PATH = 0.1
# The budget of `auto` may lower the most, but not below the second.
_MOST_FILTERS, _ALWAYS_ALLOWED = 100, 32
_MOST_NUMBERS = 2e8


class _Outcome(NamedTuple):
    """The paths from one run of a filter: for each scenario, and the particles that they were."""

    stretches: dict[Any, Stretch]
    particles: Ints
    loglik: float
    warnings: Sequence[Finding]


def paths(
    model: Model,
    data: Data | None,
    times: ArrayLike,
    n: int = 1000,
    posterior: Any = None,
    scenarios: Mapping[str, str] | None = None,
    *,
    method: MethodLike = "auto",
    seed: Seed = None,
    workers: int | None = None,
    draws: int = 200,
    max_events: int = MAX_EVENTS,
) -> Paths:
    """Draw whole trajectories given all the rows, at times before and after the last.

    Args:
        model: From `load` or `parse`.
        data: As for `filter`. With None, the paths are the model's own.
        times: Numbers or dates.
        n: How many paths, for each series.
        posterior: The result of `sample`, its file, or a DataFrame of draws.
        scenarios: Names, each with model lines that act after the last row. A 'baseline' with no
            lines is added, unless one has none. Path i of each has the same values and past.
        method: 'auto', which verifies the number of particles, or a particle filter.
        seed: Makes the result repeatable, with any number of workers.
        workers: Processes for the filters. None is every core, for long work.
        draws: The most of the posterior's draws to use.
        max_events: The most events on one simulated path between two times.
    """
    chosen, size, own = as_method(method), whole_number(n, "n"), limited(model, max_events)
    if not (chosen.is_auto or issubclass(chosen.filter_class, BootstrapFilter)):
        raise InputError(
            f"{chosen.label!r} cannot give whole paths. Name no method, or one of 'bootstrap', "
            "'bridge' and 'block'."
        )
    network = network_of(own)
    if data is None:
        nothing = Series(np.array([network.start_time]), np.empty((1, 0)))
        model, panel = own, Panel(None, {None: nothing}, calendar_of(network, times))
    else:
        model, panel = bind_data(own, data)
    if panel.has_snapshots:
        raise InputError("paths cannot honour snapshots, which follow no cell. Use simulate.")
    grid = model_times(network, times, "times", sort=True, calendar=panel.calendar)
    if size * len(grid) * len(panel.series) * len(network.variables) > _MOST_NUMBERS:
        raise InputError(f"These paths have more than {_MOST_NUMBERS:.0g} counts. Ask for fewer.")
    table = PosteriorDraws(min(whole_number(draws, "draws"), size), {}, {})
    if posterior is not None:
        table = read_draws(posterior, model, list(panel.series), table.size)
    key = seed_number(chosen.seed(seed))
    job = _Job(own, model, panel, grid, size, scenarios, chosen, table, key, Workers(workers))
    found, methods, findings = {}, {}, []
    for place, label in enumerate(panel.series):
        with within(panel, label):
            found[label], methods[label], doubts = job.outcomes(label, place)
        findings += as_findings(doubts, label)
    return Paths(
        {label: [each.stretches for each in outcomes] for label, outcomes in found.items()},
        size,
        panel,
        grid,
        key,
        free=[*table.shared, *table.own],
        method=", ".join(dict.fromkeys(methods.values())),
        ancestors=min(_ancestors(each, size) for each in found.values()),
        warnings=reported(panel, findings, chosen),
    )


class _Job(NamedTuple):
    """A call's checked arguments. `own` is the user's model, and `model` that for the data."""

    own: Model
    model: Model
    panel: Panel
    grid: Floats
    size: int
    scenarios: Any
    method: Method
    table: PosteriorDraws
    key: int
    pool: Workers

    def outcomes(self, label: Any, place: int) -> tuple[list[_Outcome], str, list[Any]]:
        """Those of one series, with the method that gave them and any doubts."""
        series, table = self.panel.series[label], self.table
        models = scenario_models(self.own, self.scenarios, float(series.times[-1]))
        has_rows = bool(series.rows.size)
        is_fixed = not (table.shared or table.own or undrawn_names(self.model, label, table))
        if is_fixed:
            table = table._replace(size=min(REPLICATES if has_rows else 1, self.size))
        method, most = self.method, _MOST_FILTERS
        if method.is_auto and has_rows:
            rng = np.random.default_rng([self.key, place])
            wishes = {"splits": False, "admits": lambda plan: isinstance(plan, Particles)}
            verifier = Verifier(method, self.panel.series.values(), rng, **wishes)
            jobs = [Job(x, Schedule.of(series)) for x in spanning(self.model, label, table)]
            plan = hardest(verifier.common(jobs)).plan
            runs = Promise.of(method).work_for(len(series.times)) / plan.work * REPLICATES / 2
            method, most = plan.averaged(table.size), int(min(max(runs, _ALWAYS_ALLOWED), most))
        since = _period_starts(network_of(self.model), models, series, self.grid)

        def run(filters: int, total: int) -> tuple[list[_Outcome], list[Any]]:
            each = math.ceil(self.size / total)
            work = functools.partial(_outcome, method, series, models, self.grid, since, each)
            draws, key = table._replace(size=filters), [self.key, place, total]
            found, doubts = over_draws(work, self.model, label, draws, key, self.pool)
            return found, list(doubts)

        found, doubts = run(table.size, table.size)
        shortfall = _ANCESTORS_PER_PATH * self.size / _ancestors(found, self.size)
        total = min(math.ceil(table.size * shortfall), most, self.size)
        if is_fixed and has_rows and total > table.size:
            more, later_doubts = run(total - table.size, total)
            found, doubts = found + more, doubts or later_doubts
        return found, str(method) if has_rows else "simulation", doubts


def _ancestors(outcomes: list[_Outcome], size: int) -> int:
    """The fewest different particles that the paths go through, at any time that was asked for."""
    each = math.ceil(size / len(outcomes))
    changes = (np.diff(np.sort(x.particles[:each], axis=0), axis=0) != 0 for x in outcomes)
    return min(int(np.min(sum(1 + x.sum(axis=0) for x in changes))), size)


def _period_starts(
    network: Network, models: Mapping[Any, Model], series: Series, grid: Floats
) -> Floats:
    """When each count of firings begins, over (time, counter of a scenario)."""
    shown = network_of(next(iter(models.values())))
    since = simulated_periods(shown, grid)[0]
    known = np.union1d(series.times, grid)
    for own, counters in zip(shown.column_counters, network.column_counters, strict=False):
        if not (own and series.periods):
            continue
        edges, last, spacing = series.periods[counters[0]]
        if spacing:
            starts = spacing.moved(grid, -1)
            nearest = known[known.searchsorted(starts - spacing.slack).clip(max=len(known) - 1)]
            starts = np.where(np.abs(nearest - starts) <= spacing.slack, nearest, starts)
        else:
            edges = np.union1d([-np.inf, *edges], grid[grid > last])
            starts = edges[edges.searchsorted(grid - 4 * slack(grid)) - 1]
        since[:, own] = starts[:, None]
    return since.clip(network.start_time)


def _outcome(
    method: Method,
    series: Series,
    scenarios: Mapping[Any, Model],
    grid: Floats,
    since: Floats,
    size: int,
    model: Model,
    rng: Random,
) -> _Outcome:
    """So many paths of one series, at one draw."""
    start, fork = network_of(model).start_time, float(series.times[-1])
    grid, since = (np.where(np.abs(x - fork) <= 4 * slack(fork), fork, x) for x in (grid, since))
    stops = np.unique([*grid, *since[since > start], fork])
    earlier = stops[stops <= fork]
    if series.rows.size:
        engine: Any = method.build(with_tallies(model))
        bound = engine.bound
        past, last, particles, cloud, loglik = lineages(
            engine, Schedule.of(series, earlier), size, rng
        )
        doubts = engine.warnings(cloud)
    else:
        bound = bind(with_tallies(model))
        last, loglik, doubts = start_states(bound, size, rng), 0.0, []
        past, particles = last[:, None], np.arange(size)[:, None]
    models = {name: as_in(each, model) for name, each in scenarios.items()}
    # Particles that had to leap go on in the same leaps.
    stepped = {
        name: x.with_step(bound.step) if bound.step != bind(x).step else x
        for name, x in models.items()
    }
    tallied = {name: with_tallies(x, is_paired=len(models) > 1) for name, x in stepped.items()}
    later = futures(bound, last, tallied, stops[stops >= fork], int(rng.integers(2**62)))
    stretches = {}
    for name, future in later.items():
        own = bind(tallied[name])
        before = by_name(bound, past, own, np.repeat(future[:, :1], len(earlier), axis=1))
        states = np.concatenate([before, future[:, 1:]], axis=1)
        stretches[name] = _stretch(models[name], own.network, states, stops, grid, since, fork)
    return _Outcome(stretches, particles, loglik, doubts)


def _stretch(
    model: Model,
    network: Network,
    states: Floats,
    stops: Floats,
    grid: Floats,
    since: Floats,
    fork: float,
) -> Stretch:
    """From states at the stops, whose tallies add up, to those at the times that were asked for."""
    first, width = len(network.reported), len(network.variables) - len(network.tallied)
    shown = states[:, stops.searchsorted(grid)]
    for i, name in enumerate(network.counted):
        tally = states[..., width + network.tallied.index(name)]
        begun = tally[:, stops.searchsorted(since[:, i])] * (since[:, i] > network.start_time)
        shown[..., first + i] = shown[..., width + network.tallied.index(name)] - begun
    firings = np.diff(shown[..., width:], axis=1, prepend=0)
    return Stretch(model, shown[..., :width], firings, int(np.count_nonzero(grid <= fork)))
