"""Several searches for the hills of an objective, with a fast filter's help where it is sound."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity, has_diverged
from rn_ssm.inference.optimise.differences import curvature
from rn_ssm.inference.optimise.maximise import Optimum, distinct, maximise
from rn_ssm.inference.optimise.maximum import TENFOLD
from rn_ssm.inference.optimise.objective import Objective
from rn_ssm.inference.parameters import ParameterSpace
from rn_ssm.model.expressions import names_in


class _Tuning(NamedTuple):
    tries_per_start: int = 5  # scattered points, of which the best is climbed
    agreement: float = 2.0  # two log-likelihoods agree if they differ by less than this,
    agreement_per_row: float = 0.05  # and a little more for each row
    same_height: float = 0.5  # rough searches of one hill end this close
    valley: float = 0.05  # two peaks are separate if the way between them dips by this much
    most_peaks: int = 24  # the orders of four rates
    symmetric: float = 20.0  # a swap of two values that loses less is always climbed from,
    other_swaps: int = 2  # and so many of the best others, which may need a third value rescaled
    hills_sought: int = 10  # another hill is sought from so many points,
    looks: int = 3  # at so many places on the way to each peak
    sweeps: int = 3  # of a scan through the names
    most_decades: int = 15  # of a scan, on each side
    scan_decline: float = 1.0  # a scan upwards ends when it has lost this much


TUNING = _Tuning()


def is_close_at(surrogate: LogDensity, point: Floats, loglik: float) -> bool:
    """Whether the surrogate gives about this log-likelihood at a point."""
    rows = sum(len(each.times) for each in surrogate.panel.series.values())
    difference = surrogate(surrogate.space.values(point)).total - loglik
    return abs(difference) < TUNING.agreement + TUNING.agreement_per_row * rows


def is_accurate_at(surrogate: LogDensity, point: Floats, loglik: float) -> bool:
    """Whether it does, and its filter does not diverge there."""
    findings = surrogate.findings(surrogate.space.values(point))
    return is_close_at(surrogate, point, loglik) and not has_diverged(findings)


def explore(
    density: LogDensity,
    objective_of: Callable[[LogDensity], Objective],
    starts: int,
    rng: np.random.Generator,
    held: Sequence[int] = (),
    place: Callable[[Floats], Floats] = lambda point: point,
) -> list[Optimum]:
    """Rough local maxima under a deterministic method, highest first.

    A costly method climbs from the model's own values and from the surrogate's best peak. It is
    spared its other starts only if the surrogate is right at that peak, and the climb from the
    model's values finds nothing higher. The other starts are scattered points, the model's values
    once their orders of magnitude are right, and the peaks found with two values exchanged.

    Args:
        density: Its method judges every result.
        objective_of: The log-likelihood or the log posterior of a density.
        starts: How many points to search from, of which the first is the model's own values.
        rng: It scatters the others.
        held: The coordinates that the method's own climbs leave as they are.
        place: Moves a point to one that the method can take.
    """
    space = density.space
    objective = objective_of(density)

    def climb(start: Floats, information: Floats | None = None) -> Optimum:
        return maximise(objective, place(start), held, True, information)

    surrogate = density.surrogate()
    suggested = []
    if surrogate:
        suggested = explore(surrogate, objective_of, starts, rng, space.hyperparameters)
    floor = suggested[0].height - 2 * TUNING.agreement if suggested else 0
    rivals = [x.point for x in suggested[: TUNING.most_peaks] if x.height > floor]
    peak = place(suggested[0].point) if suggested else space.initial
    if (
        surrogate
        and suggested
        and is_accurate_at(surrogate, peak, density(space.values(peak)).total)
    ):
        # Its curvature also keeps the first steps from wild values, which can be very costly.
        information = curvature(objective_of(surrogate), suggested[0].point, np.ones(len(peak)))
        found = [climb(x, information) for x in (space.initial, *rivals)]
        if found[0].height < found[1].height + TUNING.same_height:
            return distinct(found)
    elif starts == 1 or surrogate or (objective.individuals and objective(space.initial) > -np.inf):
        found = [climb(x) for x in (space.initial, *rivals)]
    else:
        found = [climb(rescaled := scanned(space, objective, space.initial, held))]
        if (rescaled != space.initial).any():
            rival = found[0].point
            found.append(maximise(objective, place(space.initial), held, True, rival=rival))

    tries = [place(space.scattered(rng)) for _ in range((starts - 1) * TUNING.tries_per_start)]
    for point in tries:
        point[space.hyperparameters] = space.initial[space.hyperparameters]
    promising = distinct([Optimum(objective(point), point) for point in tries])
    points = [each.point for each in promising[: starts - 1]]

    def climb_from(points: list[Floats]) -> list[Optimum]:
        for point in points:
            rival = max(found, key=lambda x: x.height).point
            found.append(maximise(objective, point, held, roughly=True, rival=rival))
        return _recombined(objective, distinct(found))

    optima = climb_from(points)
    # Rates that act in turn can often be exchanged, so each new peak's swaps are tried too.
    judge = objective_of(surrogate) if surrogate else objective
    seen: list[Optimum] = []
    while starts > 1 and len(seen) < TUNING.most_peaks and (new := _unseen(judge, optima, seen)):
        swaps = distinct([Optimum(judge(x), x) for x in space.swaps(new.point, held)])
        count = sum(x.height > judge(new.point) - TUNING.symmetric for x in swaps)
        count += 0 if seen or surrogate else TUNING.other_swaps
        optima = climb_from([place(x.point) for x in swaps[: min(count, starts)]])
        seen.append(new)
        if space.own:
            break  # each series has tried them, and their combinations are too many
    return optima


def scanned(
    space: ParameterSpace,
    objective: Objective,
    start: Floats,
    held: Sequence[int] = (),
    signs: Sequence[int] = (-1, 1),
) -> Floats:
    """The start, with each name in turn at the best of its values by factors of ten.

    Far from its peak a likelihood is often flat, and a wide prior's draws all lie out there.
    """
    # A tenth of a dwell time takes ten times the ticks.
    dwells = (each.rate.tree for each in space.network.reactions if each.dwell)
    timing = space.network.inputs(names_in(*dwells))
    rows = [
        row
        for row in space.term_layout
        if row[0] not in held and space.parameters[row[0]].bijector.kind != "linear"
        if space.parameters[row[0]].name not in timing
    ]
    # All together first, since rates that are all too fast or too slow hide each other's errors.
    together = [np.concatenate(rows)] if len(rows) > 1 else []
    best = Optimum(objective(start), start)
    for _ in range(TUNING.sweeps):
        before = best.height
        for places in together + rows:
            stride = TENFOLD * np.isin(np.arange(len(start)), places)
            met = [x for sign in signs for x in _along(objective, best, sign * stride)]
            highest = max(met, key=lambda each: each.height)
            best = highest if highest.height > best.height + TUNING.valley else best
        if not best.height > before + TUNING.symmetric:
            break
    return best.point


def _along(objective: Objective, origin: Optimum, stride: Floats) -> Iterator[Optimum]:
    """The points at whole strides from the origin, until two in a row are clearly worse.

    Beyond a dip the way down may still lead to the peak, but the way up soon gets costly.
    """
    slack = TUNING.scan_decline if stride.max() > 0 else abs(origin.height) + TUNING.symmetric
    worse = 0
    for count in range(1, TUNING.most_decades):
        point = origin.point + count * stride
        yield (found := Optimum(objective(point), point))
        worse = worse + 1 if found.height < origin.height - slack else 0
        if worse == 2:
            return


def _unseen(objective: Objective, optima: list[Optimum], seen: list[Optimum]) -> Optimum | None:
    """The first of the highest optima that a dip parts from each of those already seen."""
    for each in optima:
        is_high = each.height > optima[0].height - 2 * TUNING.agreement
        if is_high and all(_dips(objective, each.point, x.point) for x in seen):
            return each
    return None


def on_another_hill(
    space: ParameterSpace, objective: Objective, optima: list[Optimum], rng: np.random.Generator
) -> Floats | None:
    """A scattered point from which the way to each optimum dips. The best may all share a hill."""
    tries = [space.scattered(rng) for _ in range(2 * TUNING.hills_sought)]
    for point in tries:
        point[space.hyperparameters] = space.initial[space.hyperparameters]
    for each in distinct([Optimum(objective(x), x) for x in tries])[: TUNING.hills_sought]:
        if all(_is_beyond_a_dip(objective, each, x.point) for x in optima):
            return each.point
    return None


def _is_beyond_a_dip(objective: Objective, start: Optimum, peak: Floats) -> bool:
    highest = start.height
    for point in np.linspace(start.point, peak, TUNING.looks + 2)[1:-1]:
        if (height := objective(point)) < highest - TUNING.valley:
            return True
        highest = max(highest, height)
    return False


def _dips(objective: Objective, one: Floats, other: Floats) -> bool:
    return objective((one + other) / 2) < min(objective(one), objective(other)) - TUNING.valley


def _recombined(objective: Objective, optima: list[Optimum]) -> list[Optimum]:
    """Where series have their own values, the highest optimum takes the best of each from any.

    A series' other hills then give further optima, each of which differs in that series alone.
    """
    if not (optima and objective.blocks.size):
        return optima
    best = optima[0].point.copy()
    hills = []
    for series, block in enumerate(objective.blocks):
        alone = objective.alone(series)
        is_own = np.isin(np.arange(len(best)), block)
        trials = [np.where(is_own, each.point, best) for each in optima]
        ranked = distinct([Optimum(alone(x), x) for x in trials])
        best = ranked[0].point
        apart = ranked[:1]
        while other := _unseen(alone, ranked, apart):
            apart.append(other)
            hills.append((other.height - ranked[0].height, is_own, other.point))
    height = objective(best)
    others = [Optimum(height + loss, np.where(is_own, x, best)) for loss, is_own, x in hills]
    return distinct([Optimum(height, best), *others, *optima[1:]])
