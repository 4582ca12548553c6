"""`filter` and `smooth`: any method on any data."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from numpy.typing import ArrayLike

from rn_ssm.errors import FilterError, FilterWarning, listing
from rn_ssm.estimation.estimate import Estimate, Track
from rn_ssm.filters.base import Filter, Pass
from rn_ssm.filters.methods import MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.formats.tables.binding import bind_data
from rn_ssm.formats.tables.series import Data, Panel, model_times
from rn_ssm.model.model import MAX_EVENTS, Model, limited, network_of
from rn_ssm.numerics.seeds import Random, Seed

_SERIES_SHOWN = 2


def filter(
    model: Model,
    data: Data,
    method: MethodLike = "gpf",
    at: ArrayLike | None = None,
    seed: Seed = None,
    *,
    max_events: int = MAX_EVENTS,
) -> Estimate:
    """Estimate the counts at each time from the rows up to that time.

    `data` is a path, or a DataFrame with time as its index or as a `time` column. `method` is a
    name such as 'lna', 'gpf' or 'bootstrap:1000'. `at` asks for other times than the data's,
    between its rows or after the last; the log-likelihood is still that of all the rows. `seed`
    and `max_events`, the most events on one path between two times, matter to particle filters.

    Raises InputError for a bad model, data or argument, and FilterError if the method cannot go
    on. A doubtful result comes with a FilterWarning.
    """
    return _estimate(lambda engine: engine.filter_series, model, data, method, at, seed, max_events)


def smooth(
    model: Model,
    data: Data,
    method: MethodLike = "gpf",
    at: ArrayLike | None = None,
    seed: Seed = None,
    *,
    max_events: int = MAX_EVENTS,
) -> Estimate:
    """Estimate the counts at each time from all the rows. The arguments are those of `filter`.

    Every method has a smoother but the two gamma filters. A particle filter's is its ancestry,
    and `diagnostics["ancestors"]` says how many particles of the first time survive in it.
    """
    return _estimate(lambda engine: engine.smooth_series, model, data, method, at, seed, max_events)


@contextmanager
def within(panel: Panel, label: Any) -> Iterator[None]:
    """Puts the name of one of several series before any FilterError."""
    try:
        yield
    except FilterError as error:
        raise FilterError(f"{_naming(panel, label)}{error}") from None


def gathered(panel: Panel, doubts: Mapping[Any, list[str]]) -> list[str]:
    """The doubts about the first few series that have any, and the names of the others."""
    doubtful = [label for label in doubts if doubts[label]]
    shown, others = doubtful[:_SERIES_SHOWN], doubtful[_SERIES_SHOWN:]
    texts = [_naming(panel, label) + doubt for label in shown for doubt in doubts[label]]
    return texts + [f"There are also doubts about {panel.by} {listing(others)}."] * bool(others)


def _naming(panel: Panel, label: Any) -> str:
    return "" if panel.by is None else f"In {panel.by} {label}: "


def warn_of(doubts: list[str], method: object, stacklevel: int = 3) -> None:
    for doubt in doubts:
        warnings.warn(f"{method}: {doubt}", FilterWarning, stacklevel=stacklevel)


def _estimate(
    work_of: Callable[[Filter[Any]], Callable[[Schedule, Random], Pass]],
    model: Model,
    data: Data,
    method: MethodLike,
    at: ArrayLike | None,
    seed: Seed,
    max_events: int,
) -> Estimate:
    chosen = as_method(method)
    model, panel = bind_data(limited(model, max_events), data)
    grid = None if at is None else model_times(network_of(model), at, "at", sort=True)
    rng = chosen.generator(seed)

    tracks: dict[Any, Track] = {}
    found = {}
    for label, engine in chosen.build_each(model, panel.series):
        series = panel.series[label]
        with within(panel, label):
            logliks, marginals, belief = work_of(engine)(Schedule.of(series, grid), rng)
        times = series.times if grid is None else grid
        figures = engine.diagnostics(belief)
        tracks[label] = Track(times, marginals, float(logliks.sum()), series, figures)
        found[label] = engine.warnings(belief)
    doubts = gathered(panel, found)
    warn_of(doubts, chosen, stacklevel=4)
    return Estimate(model, str(chosen), panel.by, tracks, doubts)
