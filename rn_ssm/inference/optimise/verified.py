"""The maximum under the method `auto`: the cheapest way to it that can be verified.

1. The fast filter's, if that filter's own estimate of its error is nearly the same at the peaks
   and at the ends of every interval. An error that is the same everywhere moves nothing.
2. The exact filter's, if that is cheap enough to climb on.
3. That of an emulator of verified likelihoods, from where a few particles find the peaks.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, ImpossibleData, InputError
from rn_ssm.filters.methods import as_method
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.differences import inverse_root
from rn_ssm.inference.optimise.emulated import emulated_maximum
from rn_ssm.inference.optimise.emulator import Hill
from rn_ssm.inference.optimise.explore import is_accurate_at
from rn_ssm.inference.optimise.maximise import Optimum
from rn_ssm.inference.optimise.maximum import DROP_95
from rn_ssm.inference.optimise.reference import choice_at, exact_terms
from rn_ssm.inference.optimise.scouting import scouted
from rn_ssm.inference.optimise.search import Search
from rn_ssm.inference.optimise.smooth import SmoothMaximum
from rn_ssm.jobs import Workers
from rn_ssm.verify.choose import Choice
from rn_ssm.verify.plans import Exact, Gaussian, Plan
from rn_ssm.verify.promise import SECOND, Promise


class _Tuning(NamedTuple):
    # How far the error may vary, over the tolerance of `auto`. At 0.25, an estimate moves by up to
    # 0.13 standard errors, and a width by up to 7%.
    variation: float = 2.5
    # A check goes this far past an interval's end, to see if that end is only the method's limit.
    beyond: float = 1.05
    # The exact filter is climbed on if so many likelihoods for each name fit `filter`'s budget.
    likelihoods_per_name: int = 300
    # So many series of a panel are checked around the maximum, or more while this work allows.
    fewest_series: int = 8
    check_work: float = 0.5 * SECOND
    # Below the maximum, the region that counts as verified is this likelihood-ratio region, or
    # reaches as far as the error stays small if it grows as the cube of the distance.
    coverage: float = 0.99
    deepest: float = 50.0


_TUNING = _Tuning()


def verified_maximum(
    density: LogDensity, starts: int, rng: np.random.Generator, pool: Workers
) -> SmoothMaximum:
    """The maximum of the exact likelihood, whose `choices` say how it was found.

    Args:
        density: Its method is `auto`.
        starts: How many points to search from.
        rng: It scatters those, and drives any particles.
        pool: It shares out the work of particles.

    Returns:
        A maximum whose density is deterministic, and is verified around it.

    Raises:
        FilterError: If no way can be verified within the budget.
    """
    fast, peaks, hills = None, [], []
    if not as_method("gpf").unhonoured(density.space.network):
        fast = density.by("gpf")
        search = Search(fast)
        with _attempt(), fast.progress("fitting by gpf"):
            peaks = search.peaks(starts, rng)
            widest = np.ones(len(density.space.initial))
            hills = [
                Hill(x.point, inverse_root(search.information(x.point), widest)) for x in peaks
            ]
            choice = choice_at(density, peaks[0].point, admits=_is_gaussian)
            if maximum := _confirmed(density, search, peaks, choice):
                return maximum

    first = hills[0].centre if hills else density.space.initial
    if maximum := _by_exact_filter(density, fast if hills else None, hills, first, starts, rng):
        return maximum
    if found := scouted(density, fast, hills, starts, rng, pool):
        if maximum := _by_exact_filter(density, None, found, found[0].centre, 0, rng):
            return maximum
    elif not hills:
        raise density.by("bootstrap").no_start(rng)
    return emulated_maximum(density, fast, found or hills, rng, pool)


def _by_exact_filter(
    density: LogDensity,
    fast: LogDensity | None,
    hills: list[Hill],
    point: Floats,
    starts: int,
    rng: np.random.Generator,
) -> SmoothMaximum | None:
    """The exact filter's maximum, if that filter is cheap at the point and all around its peak.

    It climbs the hills, and from further starts unless the fast filter is right at the point.
    """
    likelihoods = _TUNING.likelihoods_per_name * len(density.space.term_layout)
    most = Promise.of(density.method).work / (likelihoods * density.predictions)
    with _attempt():
        point = Search(density).nearest_whole(point)
        choice = choice_at(density, point, most_work=most, admits=_is_master_equation)
        exact = density.by(choice.plan.averaged(likelihoods))
        search = Search(exact)
        with exact.progress("fitting by exact"):
            if starts and not (fast and is_accurate_at(fast, point, choice.loglik)):
                peaks = search.peaks(starts, rng)
            else:
                tops = [search.polish(each.centre) for each in hills]
                peaks = search.separate(sorted(tops, key=lambda each: -each.height))
            choice = choice_at(density, peaks[0].point, admits=_is_master_equation, first=choice)
            return _confirmed(density, search, peaks, choice)
    return None


def _confirmed(
    density: LogDensity, search: Search, peaks: list[Optimum], choice: Choice
) -> SmoothMaximum | None:
    """A search's maximum, if its method's error varies too little around it to matter.

    Args:
        density: Its method is `auto`.
        search: That of the method.
        peaks: As it gave them.
        choice: The same method, as it was verified at the first of these.
    """
    candidate, space = search.density, density.space
    candidate.is_exact = True  # or else its maximum is dropped
    maximum = SmoothMaximum(search, peaks)
    count = len(space.labels)
    checked = max(int(_TUNING.check_work / choice.plan.work), _TUNING.fewest_series)
    sample = np.unique(np.linspace(0, count - 1, min(checked, count)).astype(int)).tolist()
    if isinstance(choice.plan, Exact) and not space.own:
        sample = list(range(count))  # they share their predictions

    def errors(point: Floats, series: list[int]) -> Floats:
        found = choice_at(
            density,
            point := search.rounded(point),
            series=series,
            admits=lambda plan: plan.family == choice.plan.family,
            first=choice,
            each=True,
        )
        values = space.values(point)
        if len(series) == count:
            return exact_terms(found) - candidate(values).terms
        return exact_terms(found) - [candidate.term(values, i).total for i in series]

    top = maximum.point
    at_top = errors(top, sample)
    allowed = _TUNING.variation * Promise.of(density.method).tolerance
    variations = []
    for point, series in _checks(maximum, sample):
        beyond = search.rounded(top + _TUNING.beyond * (point - top))
        if isinstance(candidate(space.values(beyond)).failure, FilterError):
            with contextlib.suppress(FilterError):
                choice_at(density, beyond)
                return None  # the interval ends only because the method gave up
        if series is None:
            change = count * np.mean(errors(point, sample) - at_top)
        else:
            change = errors(point, [series]).item() - at_top[sample.index(series)]
        if not abs(change) < allowed:
            return None
        variations.append(abs(change))
    depth = min(DROP_95 * (allowed / (max(variations) + 1e-9)) ** (2 / 3), _TUNING.deepest)
    maximum.floor = maximum.loglik - max(depth, special.chdtri(len(top), 1 - _TUNING.coverage) / 2)
    maximum.findings = choice.findings
    maximum.choices = {
        "method": str(choice.method),
        "evidence": f"its error varies by {max(variations):.1g} over {len(variations)} points "
        f"around the maximum. There, {choice.evidence}",
    }
    return maximum


def _checks(maximum: SmoothMaximum, sample: list[int]) -> Iterator[tuple[Floats, int | None]]:
    """The other peaks and the intervals' ends, each with its series if it concerns only one."""
    space = maximum.density.space
    places: dict[int, int | None] = dict.fromkeys(range(len(space.shared)))
    for series in sample:
        places |= dict.fromkeys(space.layout[len(space.shared) :, series].tolist(), series)
    for each in maximum.peaks[1:]:
        yield each.point, None
    for i, owner in places.items():
        for end in maximum.region.end_points(i):
            yield end, owner


@contextlib.contextmanager
def _attempt() -> Iterator[None]:
    """A method that refuses or fails leaves the work to the next one."""
    try:
        yield
    except ImpossibleData:
        raise
    except (InputError, FilterError):
        pass


def _is_gaussian(plan: Plan) -> bool:
    return isinstance(plan, Gaussian)


def _is_master_equation(plan: Plan) -> bool:
    return isinstance(plan, Exact)
