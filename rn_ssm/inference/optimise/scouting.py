"""Where the likelihood's peaks roughly lie, by a few particles, when a fast filter may be wrong."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.methods import as_method
from rn_ssm.filters.particle.partition import partition_of
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.emulator import Hill
from rn_ssm.inference.optimise.explore import is_accurate_at
from rn_ssm.inference.optimise.maximum import Score
from rn_ssm.inference.optimise.noisy_search import (
    TYPICAL_SE,
    Cooling,
    likely_starts,
    score,
    search,
)
from rn_ssm.inference.parameters import ParameterSpace
from rn_ssm.jobs import Workers
from rn_ssm.model.model import limited
from rn_ssm.process.observations import NoSurvivor
from rn_ssm.verify.promise import Promise


class _Tuning(NamedTuple):
    particles: int = 300
    # Paths may have this many events between two rows, or tenfold more and more while the best
    # values are near that limit. So poor values cost little.
    fewest_events: int = 1000
    room: int = 10
    share_of_budget: float = 0.2  # of that of `filter`, which one filter never passes
    cooling: Cooling = Cooling(passes=40, first=5.0, last=1.0)
    searches: int = 3
    depth: float = 4.0  # of the lowest peak that is kept, and of a valley that parts two
    halvings: int = 12


_TUNING = _Tuning()


def scouted(
    density: LogDensity,
    fast: LogDensity | None,
    hills: list[Hill],
    starts: int,
    rng: np.random.Generator,
    pool: Workers,
) -> list[Hill]:
    """The hills that iterated filtering finds, the highest first.

    Args:
        density: Its method is `auto`.
        fast: A fast filter's density, if there is one.
        hills: That filter's.
        starts: How many points to search from.
        rng: It scatters those, and drives the particles.
        pool: It shares out the searches.

    Returns:
        Nothing if the fast filter is right at its peak, or if particles cannot do better.
    """
    centres = [each.centre for each in hills]
    points: list[Floats] = []
    for scout, is_cheap_at in _scouts(density, rng):
        if fast and hills:
            if not is_cheap_at(centres[0]):
                continue
            if is_accurate_at(fast, centres[0], score(scout, centres[0], rng, 3).loglik):
                return []
        points = likely_starts(scout, starts, centres, rng)
        if points and is_cheap_at(points[0]):
            break
    points = points[: max(min(starts, _TUNING.searches), len(hills))]
    jobs = [(scout, point, [int(rng.integers(2**62))]) for point in points]
    ends = sorted(pool.collect(_climbed, jobs, "exploring"), key=lambda each: -each.loglik)

    peaks: list[Score] = []
    for end in ends:
        floor = end.loglik - _TUNING.depth
        middles = (score(scout, (end.point + each.point) / 2, rng).loglik for each in peaks)
        if end.loglik > ends[0].loglik - _TUNING.depth and all(x < floor for x in middles):
            peaks.append(end)
    return [_narrowed(scout, each, rng) for each in peaks]


def _scouts(
    density: LogDensity, rng: np.random.Generator
) -> Iterator[tuple[LogDensity, Callable[[Floats], bool]]]:
    """Bootstrap filters with ever higher limits on events, and a test of a point's room in each."""
    space, panel = density.space, density.panel
    free = [each.name for each in space.shared + space.own]
    family = "block" if partition_of(space.network).columns.any() else "bootstrap"

    def within(events: int) -> LogDensity:
        brief = ParameterSpace(limited(space.model, events), space.labels, free)
        return LogDensity(brief, panel, as_method(f"{family}:{_TUNING.particles}"))

    def is_within(events: int, point: Floats) -> bool:
        failure = within(events)(space.values(point), rng).failure
        return not isinstance(failure, FilterError) or isinstance(failure, NoSurvivor)

    rows = max(len(each.times) for each in panel.series.values())
    work = _TUNING.share_of_budget * Promise.of(density.method).work_for(rows)
    most = math.ceil(work / rows / _TUNING.particles)
    events = _TUNING.fewest_events
    while events < most:
        yield within(events), functools.partial(is_within, events // _TUNING.room)
        events *= 10
    yield within(most), functools.partial(is_within, most // 2 + 1)


def _climbed(scout: LogDensity, start: Floats, key: list[int]) -> Score:
    size = len(start)
    information = np.eye(size) / TYPICAL_SE**2
    try:
        return search(scout, start, information, np.ones(size, bool), _TUNING.cooling, key)[-1]
    except (InputError, FilterError):  # some particles' values were invalid, or too costly
        return score(scout, start, np.random.default_rng(key))


def _narrowed(scout: LogDensity, peak: Score, rng: np.random.Generator) -> Hill:
    """A hill that is no wider than the likelihood. Far down its sides, values cost the most."""
    size = len(peak.point)
    root = TYPICAL_SE * np.eye(size)
    for _ in range(_TUNING.halvings):
        points = peak.point + rng.standard_normal((5, size)) @ root.T
        height = np.median([score(scout, point, rng, 2).loglik for point in points])
        if height > peak.loglik - size - _TUNING.depth - 3 * peak.se:
            break
        root = root / 2
    return Hill(peak.point, root)
